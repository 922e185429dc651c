"""The health check against the truth: false alarms on sound runs, lost runs that it catches, and its time."""

import argparse
import itertools
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pandas as pd

import models
import pipeline
from filters.core.collectors import HealthCheck, Summaries
from filters.core.run import Rows, RunState, advance
from pipeline.cells.components import named_method
from pipeline.runtime.resources import one_thread

CHAOS = partial(models.lorenz96, obs="identity", diffusion=0, obs_std=1, steps=300)
PROBLEMS = {
    "paper 10": partial(models.lorenz96, 10),
    "paper 20": partial(models.lorenz96, 20),
    "chaos": partial(CHAOS, 20, dt=0.05),
    "hard chaos": partial(CHAOS, 10, dt=0.2, substeps=4, observe_every=2),
    "heavy tails": partial(CHAOS, 10, dt=0.05, obs_noise="student"),
    "lorenz63": partial(models.lorenz63, steps=200),
    "linear": partial(models.linear, 4),
    "synthetic": models.synthetic,
    "atoms": models.lennard_jones,
    "bearings": models.bearings,
    "ricker": models.ricker,
    "volatility": models.stochastic_volatility,
    "double well": models.double_well,
}
MIRRORED = "double well"  # its sensor cannot tell x from −x, so no observation contradicts the wrong well
# Few samples lose the truth, and many keep it.
METHODS = [
    *((name, {}) for name in ("kalman", "ekf", "ukf", "var3d")),
    *((name, {"samples": count}) for name in ("enkf", "etkf") for count in (6, 100)),
    *((name, {"samples": 12}) for name in ("eakf", "letkf", "ienks")),
    *((name, {"samples": count}) for name, count in (("pf", 30), ("pf", 1000), ("apf", 300))),
    *((name, {"samples": 200}) for name in ("bsdef", "engmf")),
]
CALIBRATED = 0.67  # the least spread over error of a sound run
TIMED = {
    "linear": ("kalman", "ukf", "etkf", "pf", "bsdef"),
    "paper 10": ("enkf", "apf", "letkf", "ienks", "bsdef"),
    "ricker": ("pf", "bsdef"),
}


def outcomes(seeds, case):
    problem, (method, settings) = case
    rows = []
    for seed in seeds:
        model, _, truth, y = PROBLEMS[problem]().simulate(seed)
        try:
            with warnings.catch_warnings(action="ignore"):
                run = pipeline.assimilate(model, y, method, seed, truth=truth, **settings)
        except models.InputError:
            break
        error, spread = run.rmse.values, run.rms_spread.values
        is_lost = ((error > 5 * spread) & (error > 0.1 * float(run.truth_std))).mean() > 0.1
        is_sound = (spread**2).mean() > CALIBRATED**2 * (error**2).mean()
        kind = "lost" if is_lost else "sound" if is_sound else "too confident"
        kind = (
            "diverged"
            if run.status == 2
            else kind + " in the mirror" * (bool(is_lost) and problem == MIRRORED)
        )
        rows.append({"problem": problem, "kind": kind, "suspect": int(run.suspect)})
    return rows


def extra_time(problem, method):
    """The time of the check outside the method's step, as a share of the rest of the run."""
    model, times, truth, y = PROBLEMS[problem](steps=300).simulate(0)
    made, seconds = named_method(method, model, {})[1], []
    for is_checked in (True, True, False):  # the first run compiles
        summaries, began = Summaries(truth), time.perf_counter()
        collectors = [summaries, HealthCheck(summaries)] if is_checked else [summaries]
        advance(model, made, RunState.first(made, 0, 0.0), Rows(y, times), collectors)
        seconds.append(time.perf_counter() - began)
    return seconds[1] / seconds[2] - 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=100, help="the first seed")
    parser.add_argument("--seeds", type=int, default=25)
    options = parser.parse_args()
    with one_thread():
        for name, methods in TIMED.items():
            print(name, {method: f"{extra_time(name, method):.1%}" for method in methods}, flush=True)
    work = partial(outcomes, range(options.first, options.first + options.seeds))
    with ProcessPoolExecutor() as pool:
        runs = pd.DataFrame(itertools.chain(*pool.map(work, itertools.product(PROBLEMS, METHODS))))
    print(runs.pivot_table("suspect", "problem", "kind", ["sum", "count"], fill_value=0).to_string())
    print(runs.groupby("kind").suspect.agg(["sum", "size", "mean"]).round(4))
