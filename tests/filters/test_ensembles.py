import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import models
import pipeline
from filters.ensemble.enkf import EnsembleKalmanFilter
from filters.ensemble.etkf import EnsembleTransformFilter
from filters.local.letkf import LocalEnsembleTransformFilter
from filters.numerics.eigen import batched_eigh
from models.geometry import gaspari_cohn


@given(st.integers(1, 32), st.integers(2, 40))
def test_analyses_are_kalmans_on_the_sample_moments(dim, count):
    """With fewer members than dimensions too."""
    rng, model = np.random.default_rng([dim, count]), models.linear(dim)
    members, y = 5 + rng.normal(size=(dim, count)), 5 + rng.normal(size=dim)
    mean, cov = members.mean(axis=1), np.atleast_2d(np.cov(members))
    spread = cov + 0.25 * np.eye(dim)
    gain = cov @ np.linalg.inv(spread)
    loglik = -0.5 * (
        np.linalg.slogdet(2 * np.pi * spread)[1] + (y - mean) @ np.linalg.solve(spread, y - mean)
    )
    observation = models.Observation(model.sensor, y, 0.0, 0.1)
    wide = LocalEnsembleTransformFilter(radius=1e7, rotate=False)
    for method in (EnsembleKalmanFilter(), EnsembleTransformFilter(), wide):
        step = method.analyse(model, members.copy(), observation, models.Stream.of(0, "x"))
        analysed, evidence = step.belief.points.T, step.diagnostics["loglik"]
        np.testing.assert_allclose(analysed.mean(axis=1), mean + gain @ (y - mean), atol=1e-7)
        if method is not wide:
            assert evidence == pytest.approx(loglik)
        if not isinstance(method, EnsembleKalmanFilter):
            np.testing.assert_allclose(np.cov(analysed), cov - gain @ cov, atol=1e-7)


def test_taper_is_the_published_polynomial():
    z = np.linspace(1, 2, 9)
    outer = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    np.testing.assert_allclose(gaspari_cohn(z), outer, atol=1e-12)
    np.testing.assert_allclose(gaspari_cohn(np.array([0, 0.5, 3])), [1, 263 / 384, 0])


@pytest.mark.parametrize("method", ["enkf", "etkf", "letkf", "engmf", "ensf", "ukf"])
def test_inflation_multiplies_the_anomalies(method):
    plain, wide = (
        pipeline.assimilate(models.linear(3), np.ones((1, 3)), method, inflation=f) for f in (1, 1.5)
    )
    np.testing.assert_allclose(wide.spread, 1.5 * plain.spread)
    np.testing.assert_allclose(wide.estimate, plain.estimate)


def test_letkf_tracks_a_thousand_dimensions():
    model, _, truth, y = models.lorenz96(
        1000, "identity", obs_std=1.0, dt=0.05, diffusion=0.0, steps=40
    ).simulate(0)
    result = pipeline.assimilate(model, y, "letkf", truth=truth, samples=10, inflation=1.04)
    assert result.rmse[-10:].mean() < 0.35


@pytest.mark.parametrize("method", ["pf", "apf", "bsdef", "grid"])
def test_undefined_likelihoods_are_counted(method):
    model = models.sde(lambda x: 0 * x, 0.1, np.sqrt, obs_std=0.3, prior_mean=1.0)
    result = pipeline.assimilate(model, [0.5, 0.4], method)
    assert result.invalid.sum() > 0
    assert (result.estimate > 0).all()


def test_the_grid_resolves_sharp_modes_far_apart():
    model = models.sde(lambda x: 0 * x, 0.1, np.square, obs_std=0.02, prior_std=3.0, dim=2)
    result = pipeline.assimilate(model, np.full((3, 2), 4.0), "grid")
    np.testing.assert_allclose(result.estimate, 0, atol=0.02)
    np.testing.assert_allclose(result.spread, 2, atol=0.01)


@given(st.integers(1, 70), st.integers(1, 26), st.integers(1, 30), st.sampled_from([1e-4, 1.0, 1e3]))
def test_batched_eigenvectors_rebuild_their_matrices(count, size, rank, scale):
    roots = scale * np.random.default_rng([count, size]).normal(size=(count, size, rank))
    grams = roots @ roots.mT
    values, vectors = batched_eigh(grams)
    np.testing.assert_allclose(vectors * values[:, None] @ vectors.mT, grams, atol=1e-9 * (1 + grams.max()))
    np.testing.assert_allclose(vectors @ vectors.mT - np.eye(size), 0, atol=1e-9)
