"""Weekly CO₂ at Mauna Loa: a trend with a wandering level and slope, and a fixed yearly cycle with two harmonics."""

import numpy as np

import models

NAMES = ["level", "slope", "yearly", "yearly_ahead", "half_yearly", "half_yearly_ahead"]
WEEKS_IN_YEAR = 365.25 / 7


def build(level_std=0.1, slope_std=0.001, obs_std=0.3):
    matrix = np.eye(6)
    matrix[0, 1] = 1.0
    for harmonic in (1, 2):
        angle, pair = 2 * np.pi * harmonic / WEEKS_IN_YEAR, slice(2 * harmonic, 2 * harmonic + 2)
        matrix[pair, pair] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    return models.discrete(
        lambda x: x @ matrix.T,
        noise_std=[level_std, slope_std, 0, 0, 0, 0],
        observe=lambda x: x[..., :1] + x[..., 2:3] + x[..., 4:5],
        obs_std=obs_std,
        prior_std=1000.0,
        prior_time=0.0,  # the first date
        dt=7.0,  # days
        by_clock=True,  # a week with no row is still a step
        state_names=NAMES,
    )
