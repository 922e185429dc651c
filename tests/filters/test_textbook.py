"""One step of each method against its published equations, written out here without any of the package's code."""

import numpy as np
import pytest
from scipy import optimize, stats

import models
import pipeline
from filters import Ensemble, Mixture
from filters.ensemble.engmf import EnsembleMixtureFilter
from filters.ensemble.ienks import IterativeEnsembleSmoother
from filters.gaussian.ekf import ExtendedKalmanFilter
from filters.gaussian.ukf import UnscentedKalmanFilter
from filters.local.eakf import EnsembleAdjustmentFilter
from filters.local.letkf import LocalEnsembleTransformFilter
from filters.particle.pf import offspring

RING = models.lorenz96(16, "identity", obs_std=0.7, observe_every=2)
PLACES = np.arange(0, 16, 2)


def rng():
    return models.Stream.of(0, "textbook")


def taper(first, second, radius):
    """Gaspari and Cohn (1999), equation 4.10, on the ring."""
    z = np.minimum(abs(first - second), 16 - abs(first - second)) / (1.82 * radius)
    inner = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    outer = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * np.maximum(z, 1))
    return np.where(z <= 1, inner, np.where(z < 2, outer, 0))


def analysed(method, members, y, model=RING):
    step = method.analyse(model, members.copy(), models.Observation(model.sensor, y, 0.0, 0.1), rng())
    return step.belief.points.T, step.diagnostics["loglik"]


@pytest.mark.parametrize("count", [4, 12])
@pytest.mark.parametrize("radius", [0.9, 2.0])
def test_letkf_is_that_of_hunt_and_others(radius, count):
    members, y = rng().normal(size=(16, count)), np.linspace(-1, 2, 8)
    mean = members.mean(axis=1)
    anomalies, expected = members - mean[:, None], np.empty_like(members)
    for i in range(16):
        weighted = anomalies[PLACES].T * taper(i, PLACES, radius) / 0.49
        cov = np.linalg.inv((count - 1) * np.eye(count) + weighted @ anomalies[PLACES])
        values, vectors = np.linalg.eigh((count - 1) * cov)
        transform = vectors * np.sqrt(values) @ vectors.T + (cov @ weighted @ (y - mean[PLACES]))[:, None]
        expected[i] = mean[i] + anomalies[i] @ transform
    ours, _ = analysed(LocalEnsembleTransformFilter(radius=radius, rotate=False), members, y)
    np.testing.assert_allclose(ours, expected, atol=1e-9)


def test_eakf_is_andersons():
    members, y = rng().normal(size=(16, 9)), np.linspace(-1, 2, 8)
    expected, loglik = members.copy(), 0.0
    for place, value in zip(PLACES, y, strict=True):
        z = expected[place].copy()
        variance = z.var(ddof=1)
        loglik += stats.norm.logpdf(value, z.mean(), np.sqrt(variance + 0.49))
        posterior = 1 / (1 / variance + 1 / 0.49)
        adjusted = posterior * (z.mean() / variance + value / 0.49) + np.sqrt(posterior / variance) * (
            z - z.mean()
        )
        expected += np.outer(
            taper(np.arange(16), place, 1.5) * np.cov(expected)[place] / variance, adjusted - z
        )
    ours, evidence = analysed(EnsembleAdjustmentFilter(radius=1.5, rotate=False), members, y)
    np.testing.assert_allclose(ours, expected, atol=1e-9)
    assert evidence == pytest.approx(loglik)


@pytest.mark.parametrize("linearise", ["kernel", "ensemble"])
def test_engmf_has_the_mixtures_likelihood_and_moments(linearise):
    members = rng().exponential(size=(1, 40_000))
    width = 9 * (4 / (3 * 40_000)) ** 0.4 * members.var(ddof=1)
    densities = stats.norm.pdf(2.0, members[0], np.sqrt(width + 0.25))
    gain = width / (width + 0.25)
    centres = members[0] + gain * (2 - members[0])
    method = EnsembleMixtureFilter(bandwidth=9, linearise=linearise)
    ours, loglik = analysed(method, members, np.array([2.0]), models.linear(1))
    assert loglik == pytest.approx(np.log(densities.mean()))
    assert ours.mean() == pytest.approx(np.average(centres, weights=densities), abs=0.005)
    assert ours.var() == pytest.approx(np.cov(centres, aweights=densities) + (1 - gain) * width, rel=0.02)


def one_step(method, model, belief, y):
    return method.step(model, belief, models.Observation(model.sensor, np.array(y), 0.0, model.dt), rng())


@pytest.mark.parametrize(
    ("method", "predicted", "extra"),
    [
        (ExtendedKalmanFilter(), 1.0, 0.0),
        (UnscentedKalmanFilter(beta=0), 1.3, 2 * 0.09),  # the exact moments of x²
        (UnscentedKalmanFilter(), 1.3, 4 * 0.09),
        (UnscentedKalmanFilter(alpha=0.5, beta=1, kappa=1), 1.3, 1.25 * 0.09),  # (α²κ + β) P²
    ],
)
def test_gaussian_filters_on_a_squared_sensor(method, predicted, extra):
    model = models.sde(lambda x: 0 * x, observe=np.square, obs_std=0.5)
    belief, diagnostics = one_step(method, model, Mixture.gaussian(np.ones(1), np.array([[0.3]])), [2.0])
    variance = 4 * 0.3 + extra + 0.25
    assert belief.mean.item() == pytest.approx(1 + 0.6 / variance * (2 - predicted))
    assert belief.cov.item() == pytest.approx(0.3 - 0.36 / variance)
    assert diagnostics["loglik"] == pytest.approx(stats.norm.logpdf(2, predicted, np.sqrt(variance)))


def test_ienks_finds_the_minimum_of_the_cost():
    model = models.sde(np.sin, obs_std=1e-3, dt=1.0, substeps=10)
    points = 1 + 0.2 * np.array([[-1.0], [0.0], [1.0]])
    method = IterativeEnsembleSmoother(samples=3, inflation=1, tolerance=1e-12, iterations=30, rotate=False)
    belief, _ = one_step(method, model, Ensemble(points), [2.4])
    best = optimize.minimize_scalar(
        lambda x: ((x - 1) / 0.2) ** 2 + ((2 * np.arctan(np.e * np.tan(x / 2)) - 2.4) / 1e-3) ** 2, (1, 1.5)
    )
    assert belief.carried["origins"].mean() == pytest.approx(best.x, abs=1e-5)


def test_var3d_finds_the_minimum_of_the_cost():
    model = models.sde(lambda x: -x, 1.0, lambda x: x**3, obs_std=0.3, prior_mean=1.0)
    online = pipeline.Online(model, "var3d", scale=0.4)
    climate = online.belief.carried["climate"].item()
    best = optimize.minimize_scalar(
        lambda x: (x - np.exp(-0.1)) ** 2 / (0.4 * climate) + ((x**3 - 4) / 0.3) ** 2
    )
    assert climate == pytest.approx(0.1 / (1 - np.exp(-0.2)), rel=0.08)
    assert online.update(4.0).mean.item() == pytest.approx(best.x, abs=1e-4)


@pytest.mark.parametrize("noise", [0.0, 0.01, 1.0])
def test_jitter_spreads_duplicates_by_the_stated_share(noise):
    points, weights = rng().normal(size=(30_000, 1)), np.full(30_000, 1 / 30_000)
    ancestors = np.append(np.zeros(29_999, int), 1)
    children = offspring(points, weights, ancestors, 1.5, np.array([[noise]]), rng())
    wanted = (1.5 * 30_000**-0.2) ** 2 * points.var()
    assert children[:-1].var() == pytest.approx(max(wanted - noise, 0), rel=0.03, abs=1e-12)
    assert children[-1] == points[1]
