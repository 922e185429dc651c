"""The backward solve against known solutions of the Fokker–Planck equation."""

import numpy as np
import pytest
from scipy import linalg, stats

import models
from filters import Mixture
from filters.bsdef.ablated import AblatedSolve
from filters.bsdef.backward import BackwardSolve
from filters.bsdef.forward import propagate
from filters.bsdef.quadrature import BackwardQuadrature


def predict(model, mean, std, x, divergence=True):
    kernel, rng = Mixture.gaussian(np.array([mean]), np.array([[std**2]])), models.Stream.of(0, "x")
    gap = models.Observation(model.sensor, np.array([np.nan]), 0.0, model.dt)
    with np.errstate(all="ignore"):
        if divergence:
            solve = BackwardSolve(model, kernel, propagate(model, kernel, gap, 1000, rng), gap, fallback=True)
        else:
            solve = AblatedSolve(model, kernel, gap, rng, euler=False, draws=0, divergence=False)
        return np.nan_to_num(np.exp(solve.log_terms(x[:, None])[0]), posinf=np.inf), solve


def distance(first, second, x):
    return np.trapezoid(np.abs(first - second), x)


def ornstein_uhlenbeck():
    model, x = models.sde(lambda x: -x, 0.5, dt=0.5, substeps=100), np.linspace(-2, 3, 400)
    variance = 0.09 * np.exp(-1) + 0.125 * (1 - np.exp(-1))
    return model, x, stats.norm.pdf(x, 0.8 * np.exp(-0.5), np.sqrt(variance))


def cubic_without_noise():
    """ẋ = −x³ has x₀ = x/√(1 − 2tx²), and its divergence −3x² varies with x."""
    model, x = models.sde(lambda x: -(x**3), dt=0.2, substeps=20), np.linspace(-1, 1.35, 400)
    shrink = 1 - 0.4 * x * x
    return model, x, stats.norm.pdf(x / np.sqrt(shrink), 0.8, 0.3) * shrink**-1.5


def double_well_with_noise():
    """By central differences in x and an exact exponential in time."""
    model, x = models.sde(lambda x: x - x**3, 0.15, dt=0.2, substeps=20), np.linspace(-1, 2.2, 500)
    cell, up, down = x[1] - x[0], np.eye(500, k=1), np.eye(500, k=-1)
    generator = -(up - down) * (x - x**3) / (2 * cell) + 0.15**2 / 2 * (up + down - 2 * np.eye(500)) / cell**2
    return model, x, linalg.expm(0.2 * generator) @ stats.norm.pdf(x, 0.8, 0.3)


@pytest.mark.parametrize("case", [ornstein_uhlenbeck, cubic_without_noise, double_well_with_noise])
def test_matches_fokker_planck_and_needs_the_divergence(case):
    model, x, exact = case()
    density, solve = predict(model, 0.8, 0.3, x)
    assert solve.fallbacks == 0
    assert distance(density, exact, x) < 0.02
    assert distance(predict(model, 0.8, 0.3, x, divergence=False)[0], exact, x) > 0.15


def one_step(model, mean, std, x):
    """The prediction integral by brute force."""
    starts = np.linspace(mean - 6 * std, mean + 6 * std, 4001)
    centres, noise = (
        model.dynamics.flow(starts[:, None], model.dt)[:, 0],
        np.sqrt(model.dt * model.noise_at(0).cov),
    )
    return np.trapezoid(
        stats.norm.pdf(x[:, None], centres, noise) * stats.norm.pdf(starts, mean, std), starts
    )


def test_large_noise_is_integrated_by_quadrature():
    model, x = models.double_well(), np.linspace(-1, 3, 400)
    density, solve = predict(model, 1.1, 0.15, x)
    assert isinstance(solve.forms[0], BackwardQuadrature)
    assert distance(density, one_step(model, 1.1, 0.15, x), x) < 0.01


@pytest.mark.parametrize(
    ("drift", "integrator", "mean"),
    [
        pytest.param(lambda x: -5 * x**3, "euler", 0.8, id="fold"),
        pytest.param(lambda x: -25 * x, "rk4", 0.5, id="stiff"),
        pytest.param(lambda x: 0.3 / (x + 1e-9), "euler", 0.3, id="pole"),
    ],
)
def test_an_untrustworthy_solve_falls_back(drift, integrator, mean):
    model, x = models.sde(drift, 0.3, integrator=integrator, prior_mean=1.0), np.linspace(-3, 3, 800)
    density, solve = predict(model, mean, 0.2, x)
    assert solve.fallbacks == 1
    assert distance(density, one_step(model, mean, 0.2, x), x) < 0.1
