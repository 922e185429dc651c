"""BSDEF in few dimensions, against the grid filter and beside the particle filter with 10,000 particles."""

import warnings

import numpy as np
import pandas as pd
import two_modes
from commands import save

import models
import pipeline

SEEDS, METHODS = range(10), ("bsdef", "pf")


def runs(model, method, **options):
    twins = [model.simulate(seed) for seed in SEEDS]
    pipeline.assimilate(twins[0].model, twins[0].observations[:10], method)  # loads the code
    return [
        pipeline.assimilate(run.model, run.observations, method, truth=run.truth, **options) for run in twins
    ]


def distance(results, exact, mean="estimate", spread="spread"):
    """The RMS distance from the grid's mean, in its deviations."""
    return float(
        np.sqrt(
            np.mean([((a[mean] - b[mean]) / b[spread]) ** 2 for a, b in zip(results, exact, strict=True)])
        )
    )


def filtering(name, model):
    own, rival = (runs(model, method) for method in METHODS)
    line = {"Problem": f"`{name}`", "d": model.dim}
    for score, label in (("cpu_seconds", "Time"), ("rmse", "RMSE")):
        ours, theirs = (np.mean([run[score].mean() for run in each]) for each in (own, rival))
        line[f"{label}, `bsdef` / `pf`"] = ours / theirs
    exact = runs(model, "grid") if model.dim <= 2 else None
    for method, results in zip(METHODS, (own, rival), strict=True):
        line[f"Distance of `{method}`"] = distance(results, exact) if exact else "–"
    return line


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    problems = {
        "double_well": models.double_well(),
        "stochastic_volatility": models.stochastic_volatility(),
        **{name: two_modes.build(name) for name in ("folded", "growth", "range_only")},
        "lorenz63": models.lorenz63(steps=300),
    }
    save("few_dimensions", pd.DataFrame([filtering(*each) for each in problems.items()]))
    exact = runs(models.double_well(), "grid", samples=400, smooth=True)
    smoothed = {method: runs(models.double_well(), method, smooth=True) for method in METHODS}
    lines = [
        [f"`{name}`", distance(each, exact, "smoothed", "smoothed_spread")] for name, each in smoothed.items()
    ]
    save("smoothers", pd.DataFrame(lines, columns=["Method", "Distance"]))
