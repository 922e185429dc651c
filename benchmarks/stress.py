"""Default BSDEF under stress.

grid: 126 chaotic problems, against the better of a large EnKF and a large particle filter.
networks: random networks, gaps, starts, wrong models and budgets, against the best of several local filters.
rings: the same for Lorenz-96 with voids and sharp channels.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from chaotic import BURN_IN_STEPS, INTERVALS, NOISES, SYSTEMS
from commands import command, save
from networks import random_problem, sparse_ring

import pipeline

KEYS = {"system": SYSTEMS, "interval": INTERVALS, "observe_every": ("1", "3"), "noise": NOISES}
METHODS = ("bsdef", "enkf method.samples=2000", "pf method.samples=10000")


def mean_errors(store):
    """A row a problem and a column a method. A rival with a diverged run has no score there."""
    results = pipeline.load(store)
    errors = results.rmse.where(results.has_time.cumsum("time") > BURN_IN_STEPS).mean("time")
    errors = errors.where(results.status == 1).mean("seed", skipna=False).to_series().dropna()
    return errors.groupby([*KEYS, "method"]).first().unstack("method")


def grid(seeds, store):
    keys = " ".join(f"model.{key}={','.join(values)}" for key, values in KEYS.items())
    shared = f"model={Path(__file__).with_name('chaotic.py')} {keys} store={store} report=false"
    for method in METHODS:
        command(f"{shared} seeds={seeds} method={method}")
    table = mean_errors(store)
    table["ratio"] = table["bsdef"] / table[["enkf", "pf"]].min(axis=1)
    print(table.sort_values("ratio", ascending=False).round(3).to_string())
    by_system = table["ratio"].groupby("system").agg(["min", "median", "max"]).reset_index()
    save("stress_grid", by_system.set_axis(["System", "Best", "Median", "Worst"], axis=1))


def later_error(problem, method, **settings):
    """The mean RMSE of the last two thirds. It is infinite if the run is lost, as the manual defines that."""
    with warnings.catch_warnings(action="ignore"):
        run = pipeline.assimilate(
            problem.model,
            problem.observations,
            method,
            truth=problem.truth,
            budget=problem.budget,
            **settings,
        )
    later = run.isel(time=slice(len(problem.truth) // 3, None))
    is_off = (later.rmse > 5 * later.rms_spread) & (later.rmse > 0.1 * run.truth_std)
    return np.inf if run.status != 1 or is_off.mean() > 0.1 else float(later.rmse.mean())


def against_local_filters(name, draw, seeds):
    rows = []
    for seed in seeds:
        problem = draw(seed)
        radii = [problem.model.geometry.spacing * each for each in (1.5, 3.0, 6.0)]
        rivals = [later_error(problem, "eakf", radius=radius) for radius in radii]
        rivals += [later_error(problem, "lgetkf", radius=radius, rtps=0.2) for radius in radii]
        rows.append(
            {**problem.traits, "seed": seed, "bsdef": later_error(problem, "bsdef"), "rival": min(rivals)}
        )
        print(rows[-1], flush=True)
    table = pd.DataFrame(rows).assign(ratio=lambda each: each.bsdef / each.rival)
    lines = []
    for network, part in [*table.groupby("network"), ("all", table)]:
        ratios, is_lost = part.ratio[np.isfinite(part.bsdef + part.rival)], np.isinf(part.bsdef)
        lost = [is_lost.sum(), (is_lost & np.isfinite(part.rival)).sum(), np.isinf(part.rival).sum()]
        lines.append([network, len(part), *lost, ratios.median(), ratios.max()])
    lost = ["`bsdef` lost", "Of those, a rival kept", "All rivals lost"]
    save(
        name,
        pd.DataFrame(lines, columns=["Network", "Runs", *lost, "Median ratio", "Worst ratio"]),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["grid", "networks", "rings"])
    parser.add_argument("--seeds", type=int, default=3, help="of each problem of the grid")
    parser.add_argument(
        "--problems", type=int, nargs=2, default=[0, 60], help="the range of the networks' seeds"
    )
    parser.add_argument("--store", default="outputs/stress.zarr", help="a second run of the grid resumes it")
    options = parser.parse_args()
    if "grid" in options.parts:
        grid(options.seeds, options.store)
    if "networks" in options.parts:
        against_local_filters("stress_networks", random_problem, range(*options.problems))
    if "rings" in options.parts:
        against_local_filters("stress_rings", sparse_ring, range(*options.problems))
