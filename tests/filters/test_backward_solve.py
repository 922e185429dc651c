"""A step with nothing observed, against known solutions of the Fokker–Planck equation."""

import numpy as np
import pytest
from scipy import linalg, stats

import models
import pipeline


def predict(model, x, **settings):
    return pipeline.Online(model, "bsdef", samples=4000, **settings).forecast(1).pdf(x[:, None])


def distance(first, second, x):
    """The largest difference of two densities' distribution functions."""
    return np.abs(np.cumsum(first - second)).max() * (x[1] - x[0])


START = {"prior_mean": [0.8], "prior_std": 0.3}


def ornstein_uhlenbeck():
    model, x = models.sde(lambda x: -x, 0.5, dt=0.5, substeps=100, **START), np.linspace(-2, 3, 400)
    variance = 0.09 * np.exp(-1) + 0.125 * (1 - np.exp(-1))
    return model, x, stats.norm.pdf(x, 0.8 * np.exp(-0.5), np.sqrt(variance))


def cubic_without_noise():
    """ẋ = −x³ has x₀ = x/√(1 − 2tx²), and its divergence −3x² varies with x."""
    model, x = models.sde(lambda x: -(x**3), dt=0.2, substeps=20, **START), np.linspace(-1, 1.35, 400)
    shrink = 1 - 0.4 * x * x
    return model, x, stats.norm.pdf(x / np.sqrt(shrink), 0.8, 0.3) * shrink**-1.5


def double_well_with_noise():
    """By central differences in x and an exact exponential in time."""
    model, x = models.sde(lambda x: x - x**3, 0.15, dt=0.2, substeps=20, **START), np.linspace(-1, 2.2, 500)
    cell, up, down = x[1] - x[0], np.eye(500, k=1), np.eye(500, k=-1)
    generator = -(up - down) * (x - x**3) / (2 * cell) + 0.15**2 / 2 * (up + down - 2 * np.eye(500)) / cell**2
    return model, x, linalg.expm(0.2 * generator) @ stats.norm.pdf(x, 0.8, 0.3)


@pytest.mark.parametrize("case", [ornstein_uhlenbeck, cubic_without_noise, double_well_with_noise])
def test_matches_fokker_planck(case):
    model, x, exact = case()
    assert distance(predict(model, x), exact, x) < 0.015


@pytest.mark.parametrize("case", [cubic_without_noise, double_well_with_noise])
def test_a_divergence_that_varies_is_needed(case):
    model, x, exact = case()
    assert distance(predict(model, x, divergence=False), exact, x) > 0.06


@pytest.mark.parametrize(
    ("drift", "integrator", "mean", "limit"),
    [
        pytest.param(lambda x: -5 * x**3, "euler", 0.8, 0.02, id="fold"),
        pytest.param(lambda x: -25 * x, "rk4", 0.5, 0.02, id="stiff"),
        pytest.param(lambda x: 0.3 / (x + 1e-9), "euler", 0.3, 0.06, id="pole"),  # tails like Cauchy's
    ],
)
def test_a_step_that_cannot_be_undone(drift, integrator, mean, limit):
    """Against the prediction integral by brute force."""
    model = models.sde(drift, 0.3, integrator=integrator, prior_mean=[mean], prior_std=0.2)
    x, starts = np.linspace(-3, 3, 800), np.linspace(mean - 1.2, mean + 1.2, 4001)
    centres = model.dynamics.flow(starts[:, None], model.dt)[:, 0]
    transition = stats.norm.pdf(x[:, None], centres, 0.3 * np.sqrt(model.dt))
    exact = np.trapezoid(transition * stats.norm.pdf(starts, mean, 0.2), starts)
    assert distance(predict(model, x), exact, x) < limit
