"""Fits and likelihoods of real series, beside statsmodels and pypomp. One thread each.

python benchmarks/real_series.py co2 regression commands
python benchmarks/real_series.py cholera --pypomp ENV/bin/python
"""

import argparse
import json
import os
import runpy
import subprocess
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import statsmodels.api as sm
from commands import command, save, scratch
from scipy.special import logsumexp
from threadpoolctl import threadpool_limits

import models
import pipeline
from pipeline.fitting import search

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
BOUNDS = {"level_std": (1e-3, 3), "slope_std": (1e-5, 0.1), "obs_std": (0.01, 3)}
PYPOMP = """
import json, time, jax, numpy as np, pypomp
model, runs = pypomp.models.dhaka(), []
for seed in range(9):
    began = time.process_time()
    model.pfilter(J=10_000, key=jax.random.key(seed))
    loglik = float(np.ravel(model.results_history[-1].logLiks)[0])
    runs.append([loglik, time.process_time() - began])
print(json.dumps(runs[1:]))
"""


def timed(work, *arguments, **options):
    began = time.process_time()
    return work(*arguments, **options), time.process_time() - began


def own_maximum(build, series, bounds, **more):
    """The fit, and the seconds of one search. statsmodels makes one too, and no profiles."""
    seconds, start = [], search.start

    def timed_start(*arguments, **options):
        result, spent = timed(start, *arguments, **options)
        seconds.append(spent)
        return result

    with mock.patch.object(search, "start", timed_start):
        return pipeline.fit(build, series, bounds, "kalman", **more), float(np.median(seconds))


def co2(_):
    build, weekly = (
        runpy.run_path(str(EXAMPLES / "co2/model.py"))["build"],
        sm.datasets.co2.load_pandas().data.co2,
    )
    cycle = [{"period": 365.25 / 7, "harmonics": 2}]
    lines = []
    thinned = weekly.where(np.append(True, np.random.default_rng(0).random(len(weekly) - 1) < 0.5))
    for name, series in (("All weeks", weekly), ("Half of them, at random", thinned)):
        theirs = sm.tsa.UnobservedComponents(
            series, "lltrend", freq_seasonal=cycle, stochastic_freq_seasonal=[False]
        )
        theirs.loglikelihood_burn = 0
        found, their_seconds = timed(theirs.fit, disp=False)
        series.dropna().rename_axis("date").to_csv("co2.csv")
        fitted, seconds = own_maximum(build, "co2.csv", BOUNDS)
        obs, level, slope = np.sqrt(found.params)
        lines.append([name, "filterbench", f"{fitted.loglik:.2f}", *fitted.estimate.values(), seconds])
        lines.append(["", "statsmodels", f"{found.llf:.2f}", level, slope, obs, their_seconds])
    names = [f"`{name}`" for name in BOUNDS]
    return pd.DataFrame(lines, columns=["Data", "Tool", "Log-likelihood", *names, "CPU s of one search"])


def regression(_):
    """A wandering level and one regressor, on 2,000 simulated days of which a third are missing."""

    def build(noise=1.0, obs_std=1.0, effect=0.0):
        return models.discrete(
            lambda x: x,
            noise,
            observe=lambda x, u: x + effect * u[0],
            obs_std=obs_std,
            dim=1,
            input_dim=1,
            prior_std=1000.0,
            prior_time=0.0,
            dt=1.0,
            by_clock=True,
        )

    rng, dates = np.random.default_rng(0), pd.date_range("2000", periods=2000, name="date")
    u, steps, errors = rng.normal(size=(3, len(dates)))
    is_seen = np.append(True, rng.random(len(dates) - 1) < 2 / 3)
    y = pd.Series(0.2 * steps.cumsum() + 0.7 * u + 0.5 * errors, dates).where(is_seen)
    theirs = sm.tsa.UnobservedComponents(y, "llevel", exog=u)
    theirs.loglikelihood_burn = 0
    found, their_seconds = timed(theirs.fit, disp=False)
    bounds = {"noise": (0.01, 3), "obs_std": (0.01, 3), "effect": (-5, 5)}
    fitted, seconds = own_maximum(build, y.dropna(), bounds, inputs=u[is_seen])
    lines = [
        ["filterbench", f"{fitted.loglik:.2f}", seconds],
        ["statsmodels", f"{found.llf:.2f}", their_seconds],
    ]
    return pd.DataFrame(lines, columns=["Tool", "Log-likelihood", "CPU s of one search"])


def commands(_):
    runpy.run_path(str(EXAMPLES / "co2/data.py"))
    returns = models.stochastic_volatility(steps=750).simulate(0).observations
    pd.DataFrame(returns, columns=["return"]).to_csv("returns.csv", index=False)
    fits = " ".join(f"fit.{name}=[{low},{high}]" for name, (low, high) in BOUNDS.items())
    lines = {
        "The CO₂ study, with `kalman`": f"model={EXAMPLES}/co2/model.py data=co2.csv method=kalman horizon=104 {fits}",
        "Volatility from 750 simulated returns, with `bsdef`": "model=stochastic_volatility data=returns.csv "
        "fit.mean=[-4,2] fit.persistence=[0.5,0.999] fit.noise_std=[0.02,1]",
    }
    rows = [
        [name, command(f"{line} store={place}.zarr").seconds]
        for place, (name, line) in enumerate(lines.items())
    ]
    return pd.DataFrame(rows, columns=["A fit of three parameters, with profiles and report", "Seconds"])


def cholera(options):
    runpy.run_path(str(EXAMPLES / "cholera/data.py"))
    model = runpy.run_path(str(EXAMPLES / "cholera/model.py"))["build"]()
    own = [timed(pipeline.assimilate, model, "cholera.csv", "pf", seed) for seed in range(9)][
        1:
    ]  # the first compiles
    one_thread = {
        **os.environ,
        "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
    }
    runs = {
        "filterbench": [[float(result.loglik.sum()), seconds] for result, seconds in own],
        "pypomp": json.loads(subprocess.check_output([options.pypomp, "-c", PYPOMP], env=one_thread)),
    }
    lines = []
    for name, pairs in runs.items():
        logliks, seconds = np.transpose(pairs)
        lines.append(
            [name, f"{logsumexp(logliks, b=1 / len(logliks)):.1f}", logliks.std(ddof=1), np.median(seconds)]
        )
    return pd.DataFrame(lines, columns=["Tool", "Log-likelihood", "Deviation of one run", "CPU s of one run"])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (co2, regression, commands, cholera)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--pypomp", default=sys.executable, help="a Python that has pypomp and JAX")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with scratch(), threadpool_limits(1):
        for name in options.parts:
            save(name, parts[name](options))
