"""Models whose posterior has several modes."""

import numpy as np

import models


def _pair(*components):
    return np.stack(components, axis=-1)


# name: drift, diffusion, observe, other settings
PROBLEMS = {
    "folded": (lambda x: 0.1 - 0.3 * x, 0.5, np.abs, {"prior_mean": [0.3], "prior_std": 1.5}),
    "deep_well": (lambda x: 4 * (x - x**3), 0.6, lambda x: x**2 + 0.05 * x, {"dt": 0.1, "substeps": 4}),
    "growth": (
        lambda x: 25 * x / (1 + x * x) - 0.5 * x,
        10**0.5,
        lambda x: x * x / 20,
        {"obs_std": 1, "prior_std": 2, "dt": 1, "integrator": "euler"},
    ),
    "range_only": (
        lambda x: _pair(-0.1 * x[..., 0] - x[..., 1], 0.5 * x[..., 0] - 0.1 * x[..., 1] + 0.1),
        0.3,
        lambda x: np.hypot(x[..., :1], x[..., 1:]),
        {"obs_std": 0.1, "prior_mean": [0.3, 0], "prior_std": 1.5},
    ),
    "duffing": (
        lambda x: _pair(x[..., 1], x[..., 0] - x[..., 0] ** 3 - 0.4 * x[..., 1]),
        [0.15, 0.5],
        lambda x: x[..., :1] ** 2 + 0.08 * x[..., :1],
        {"prior_std": 0.8, "substeps": 2},
    ),
    "product": (
        lambda x: 0.05 - 0.2 * x,
        0.3,
        lambda x: _pair(x[..., 0] * x[..., 1], x[..., 0] ** 2),
        {"obs_std": 0.1, "prior_mean": [0.1, 0], "prior_std": 1.2},
    ),
}


def build(problem="folded"):
    drift, diffusion, observe, settings = PROBLEMS[problem]
    return models.sde(drift, diffusion, observe, **{"obs_std": 0.2, "dt": 0.2, "steps": 50, **settings})
