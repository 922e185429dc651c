"""BSDEF's band and its local form on a long ring, of which half is observed at intervals of 0.4."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
from commands import save

import models
import pipeline
from filters.bsdef.banded_kernel import BandedKernel

HARD = {"obs": "identity", "dt": 0.4, "substeps": 20, "obs_std": 0.5**0.5, "observe_every": 2, "diffusion": 0}
DIM, STEPS, BURN_IN, SEEDS = 300, 60, 15, 2


def measured(budget):
    """The mean RMSE after the burn-in, and the model runs and the CPU seconds for one observation."""
    runs = []
    for seed in range(SEEDS):
        model, _, truth, y = models.lorenz96(DIM, start="attractor", steps=STEPS, **HARD).simulate(seed)
        result = pipeline.assimilate(model, y, seed=seed, truth=truth, budget=budget)
        costs = result.model_steps / (STEPS * model.substeps), result.cpu_seconds / STEPS
        runs.append([result.rmse[BURN_IN:].mean(), *costs])
    return np.mean(runs, axis=0).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    lines = [["The band", *measured(800)]]
    with mock.patch.object(BandedKernel, "obstacle", return_value="the local form is measured"):
        lines.append(["The local form", *measured(800)])
    names = [f"d={DIM}, budget 800", "Mean RMSE", "Runs for one observation", "CPU s for one observation"]
    save("many_dimensions", pd.DataFrame(lines, columns=names))
