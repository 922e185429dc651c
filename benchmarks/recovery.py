"""How soon BSDEF finds a truth that it does not have, and what a step costs until then.

A filter is back on track at the first observation from which the mean RMSE of ten is under twice the usual.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd

import models
import pipeline

PROBLEMS = {
    "sakov2008": {"dt": 0.05, "obs_std": 1.0},
    "spantini2019": {"dt": 0.4, "substeps": 20, "observe_every": 2, "obs_std": 0.5**0.5},
}
SETTLING, USUAL, SEARCH = 60, 40, 70  # observations
CLIMATE_MEAN, CLIMATE_STD = 2.3, 3.6


def follow(model, truth, observations, seed):
    """The RMSE and the CPU time of each step."""
    online, steps = pipeline.Online(model, "bsdef", seed), []
    for state, observation in zip(truth, observations, strict=True):
        began = time.process_time()
        estimate = online.update(observation).mean
        steps.append((np.sqrt(np.mean((estimate - state) ** 2)), time.process_time() - began))
    return np.array(steps).T


def trial(problem, seed):
    def simulate(steps, seed):
        settings = {"diffusion": 0, "start": "attractor", "steps": steps, **PROBLEMS[problem]}
        return models.lorenz96(40, "identity", **settings).simulate(seed)

    before, after = simulate(SETTLING + USUAL, seed), simulate(SEARCH, seed + 10**6)
    # The truth jumps to an unrelated point of the attractor.
    truth, observations = (np.concatenate(pair) for pair in zip(before[2:], after[2:], strict=True))
    jumped = follow(before.model, truth, observations, seed)
    usual_error, usual_cost = jumped[:, SETTLING:-SEARCH].mean(axis=1)
    vague = after.model.guessing(np.zeros(40), CLIMATE_STD, np.random.default_rng(seed))
    cold = follow(replace(vague, prior_mean=np.full(40, CLIMATE_MEAN)), *after[2:], seed)
    rows = []
    for start, (errors, costs) in {"jump": jumped[:, -SEARCH:], "climatology": cold}.items():
        good = np.flatnonzero(np.convolve(errors, np.full(10, 0.1), "valid") < 2 * usual_error)
        lost = good[0] + 1 if len(good) else SEARCH
        rows.append((problem, start, lost, costs[:lost].mean() / usual_cost, costs[:lost].max() / usual_cost))
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    with ProcessPoolExecutor() as pool:
        trials = [pool.submit(trial, problem, seed) for problem in PROBLEMS for seed in seeds]
        rows = [row for each in trials for row in each.result()]
    table = pd.DataFrame(rows, columns=["problem", "start", "observations", "mean_cost", "dearest_step"])
    print(table.groupby(["problem", "start"]).agg(["median", "max"]).round(2))
