"""Fits against exact answers: how near BSDEF comes to the grid's maximum, and how often intervals cover."""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from inspect import signature

import pandas as pd
from scipy.optimize import minimize

import models
import pipeline

PROBLEMS = {
    "ricker": (models.ricker, {"log_growth": (2, 5), "noise_std": (0.05, 1), "sampling": (3, 30)}),
    "volatility": (
        models.stochastic_volatility,
        {"mean": (-4, 2), "persistence": (0.5, 0.999), "noise_std": (0.02, 1)},
    ),
}
LINEAR = {"memory": 0.8, "obs_std": 0.6}


def linear(memory=0.0, obs_std=1.0):
    return models.discrete(lambda x: memory * x, 1.0, obs_std=obs_std, steps=200)


def shortfall(problem, seed):
    """The exact log-likelihood at the exact maximum, less that at BSDEF's estimate."""
    build, bounds = PROBLEMS[problem]
    y = build().simulate(seed).observations
    warnings.simplefilter("ignore")
    pipeline.assimilate(build(), y[:3])
    began = time.process_time()
    # A builder's defaults are tried as a start. Here they are the truth, so they are hidden.
    fitted = pipeline.fit(lambda **values: build(**values), y, bounds, "bsdef", seed)
    seconds = time.process_time() - began

    def cost(values):
        model = build(**dict(zip(bounds, values, strict=True)))
        return -float(
            pipeline.assimilate(model, y, "grid", samples=200).loglik.sum(skipna=False).fillna(-1e9)
        )

    # The exact maximum is sought from BSDEF's estimate, and from the truth.
    estimate, truth = (
        list(fitted.estimate.values()),
        [signature(build).parameters[name].default for name in bounds],
    )
    options = {"scale": True, "initial_tr_radius": 0.03, "final_tr_radius": 1e-3}
    best = min(
        minimize(cost, x, method="COBYQA", bounds=list(bounds.values()), options=options).fun
        for x in (estimate, truth)
    )
    return {"shortfall": cost(estimate) - best, "seconds": seconds, "noise": fitted.loglik_std}


def covered(seed):
    warnings.simplefilter("ignore")
    y = linear(**LINEAR).simulate(seed).observations
    fitted = pipeline.fit(linear, y, {"memory": (-1, 1), "obs_std": (0.01, 5)}, "kalman", starts=1)
    return {name: low <= LINEAR[name] <= high for name, (low, high) in fitted.interval.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*PROBLEMS, "coverage"])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, default=20, help="coverage takes ten times as many")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.workers) as pool:
        for part in options.parts:
            count = options.seeds * (10 if part == "coverage" else 1)
            work = covered if part == "coverage" else partial(shortfall, part)
            table = pd.DataFrame(pool.map(work, range(options.first, options.first + count)))
            print(part, table.astype(float).agg(["mean", "median", "max"]).round(3), sep="\n", flush=True)
