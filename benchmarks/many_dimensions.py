"""BSDEF's band and its local form at equal runs, on two models with positions."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
from commands import save

import models
import pipeline
from filters.bsdef.banded_kernel import BandedKernel

HARD = {"obs": "identity", "dt": 0.4, "substeps": 20, "obs_std": 0.5**0.5, "observe_every": 2, "diffusion": 0}
SPARSE = {"observe_every": 8, "obs_std": 1, "prior_std": 1, "substeps": 4}
# The budget, the seeds and the model.
PROBLEMS = {
    "Lorenz-96, d=300": (800, 2, models.lorenz96(300, start="attractor", steps=60, **HARD)),
    "`ks_sparse`": (400, 6, models.kuramoto_sivashinsky(steps=250, **SPARSE)),
}


def measured(budget, seeds, problem):
    """The mean RMSE of the last three quarters, and the model runs and the CPU seconds for one observation."""
    runs, steps = [], problem.steps
    for seed in range(seeds):
        model, _, truth, y = problem.simulate(seed)
        result = pipeline.assimilate(model, y, seed=seed, truth=truth, budget=budget)
        costs = result.model_steps / (steps * model.substeps), result.cpu_seconds / steps
        runs.append([result.rmse[steps // 4 :].mean(), *costs])
    return np.mean(runs, axis=0).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    lines = []
    for name, problem in PROBLEMS.items():
        lines.append([name, "The band", *measured(*problem)])
        with mock.patch.object(BandedKernel, "obstacle", return_value="the local form is measured"):
            lines.append([name, "The local form", *measured(*problem)])
    names = ["Problem", "Form", "Mean RMSE", "Runs for one observation", "CPU s for one observation"]
    save("many_dimensions", pd.DataFrame(lines, columns=names))
