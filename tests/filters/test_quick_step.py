"""BSDEF's step in few dimensions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import models
import pipeline
from filters.bsdef.full.cells import cell_kernels, placed
from filters.core.beliefs import Mixture


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 16))
def test_the_cells_keep_the_moments_of_the_points_in_any_units(seed, dim, most):
    rng = np.random.default_rng(seed)
    x, weights, units = (
        rng.normal(size=(dim, 2000)) ** 3,
        rng.dirichlet(np.full(2000, 5.0)),
        1e4 ** np.arange(dim),
    )
    kernels, scaled = (Mixture(*cell_kernels(each, weights, most)) for each in (x, x * units[:, None]))
    assert len(kernels.weights) == most
    np.testing.assert_allclose(kernels.mean, x @ weights, atol=1e-12)
    np.testing.assert_allclose(
        kernels.std**2, np.atleast_2d(np.cov(x, aweights=weights, ddof=0)).diagonal(), rtol=0.05
    )
    np.testing.assert_allclose(scaled.means / units, kernels.means, atol=1e-9)


@given(st.integers(0, 10**6))
def test_each_kernels_paths_have_its_exact_moments(seed):
    rng = np.random.default_rng(seed)
    means, roots = rng.normal(size=(3, 2)), np.tril(rng.normal(size=(3, 2, 2)))
    controls, owners = placed(
        means, roots, np.array([0.9, 0.1, 0.0]), 100, rng.normal(size=(3, 64)), rng.random(3)
    )
    assert 90 < len(owners) <= 100
    for k in range(3):
        cov = np.eye(3)
        cov[:2, :2] = roots[k] @ roots[k].T
        np.testing.assert_allclose(controls[:, owners == k].mean(axis=1), [*means[k], 0], atol=1e-12)
        np.testing.assert_allclose(np.cov(controls[:, owners == k], ddof=0), cov, atol=1e-10)


def test_it_is_nearer_to_the_grid_than_ten_times_as_many_particles():
    model, misses = models.stochastic_volatility(steps=40), {}
    y = model.simulate(0).observations
    exact = pipeline.assimilate(model, y, "grid")
    for method in ("bsdef", "pf"):
        result = pipeline.assimilate(model, y, method)
        misses[method] = float(abs(result.estimate - exact.estimate).mean()), float(result.model_steps)
    assert misses["bsdef"][0] < misses["pf"][0] / 3
    assert misses["bsdef"][1] <= misses["pf"][1] / 10


def test_a_linear_model_gets_kalmans_answer():
    model = models.discrete(
        lambda x: 0.9 * x[..., ::-1], [0.5, 0.1], lambda x: x[..., :1], obs_std=0.3, steps=20
    )
    y = model.simulate(0).observations
    own, exact = (pipeline.assimilate(model, y, method) for method in ("bsdef", "kalman"))
    for name in ("estimate", "spread", "loglik", "predicted", "predicted_upper"):
        np.testing.assert_allclose(own[name], exact[name], atol=1e-9)


@pytest.mark.parametrize("budget", [None, 1000])
def test_a_sharp_likelihood_falls_back_on_learned_proposals(budget):
    model = models.discrete(lambda x: np.sin(x[..., ::-1]), 1.0, obs_std=1e-3, dim=2, steps=10)
    _, _, truth, y = model.simulate(0)
    result = pipeline.assimilate(model, y, truth=truth, budget=budget)
    later = result.isel(
        time=slice(1 if budget else 0, None)
    )  # from the wide prior, a budget has too few passes
    assert later.rmse.mean(skipna=False) < 2e-3
    assert float(later.spread.median()) == pytest.approx(1e-3, rel=0.2)
