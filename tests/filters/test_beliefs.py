import numpy as np
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import models
from filters import Diverged, Ensemble, Mixture
from filters.bsdef.full.window import draw
from filters.numerics.gaussians import moments
from filters.numerics.weights import log_sum, normalise, resample

MIXTURE = Mixture(
    np.array([0.3, 0.7]),
    np.array([[-2.0, 0.0], [1.0, 1.0]]),
    np.array([[[0.2, 0.1], [0.1, 0.5]], [[1.0, -0.4], [-0.4, 0.3]]]),
)
STDS = np.sqrt(MIXTURE.covs.diagonal(axis1=1, axis2=2))
LOGS = st.lists(st.floats(-2000, 2000), min_size=1, max_size=50).map(np.array)


@given(st.integers(1, 40), st.integers(1, 600))
def test_density_and_moments_match_scipy_in_any_dimension(dim, count):
    rng = np.random.default_rng(dim)
    root, x, weights = rng.normal(size=(dim, 2 * dim + 2)), rng.normal(size=(count, dim)), rng.random(count)
    exact = stats.multivariate_normal(x[0], root @ root.T).logpdf(x)
    np.testing.assert_allclose(Mixture.gaussian(x[0], root @ root.T).logpdf(x), exact)
    cov = moments(x.T.copy(), weights[None])[2][0]
    np.testing.assert_allclose(
        cov, np.cov(x, rowvar=False, aweights=weights, bias=True) * (count > 1), atol=1e-12
    )


@given(st.integers(1, 35), st.booleans())
def test_draws_have_exact_moments(dim, antithetic):
    rng = np.random.default_rng(dim)
    mean, root = rng.normal(size=dim), np.eye(dim) + np.tril(rng.normal(size=(dim, dim))) / dim
    draws = draw(np.array([2 * dim + 3]), dim, models.Stream.of(dim, "x"), antithetic)
    points = draws.placed(Mixture.gaussian(mean, root @ root.T))
    np.testing.assert_allclose(points.mean(axis=1), mean, atol=1e-10)
    np.testing.assert_allclose(np.cov(points, bias=True), root @ root.T, atol=1e-9)


def test_mixture_samples_marginals_and_expectations():
    points = MIXTURE.sample(200_000, 0)
    np.testing.assert_allclose(np.cov(points.T), MIXTURE.cov, atol=0.02)
    grid = np.linspace(-3, 3, 7)
    marginal = MIXTURE.weights @ stats.norm.pdf(grid, MIXTURE.means[:, 1:], STDS[:, 1:])
    np.testing.assert_allclose(MIXTURE.marginal(1).pdf(grid), marginal)
    cosine = MIXTURE.weights @ (np.cos(MIXTURE.means) * np.exp(-(STDS**2) / 2))
    np.testing.assert_allclose(MIXTURE.expect(np.cos), cosine, atol=1e-3)


@given(st.floats(1e-6, 1 - 1e-6))
def test_mixture_quantiles_invert_the_cdf(level):
    np.testing.assert_allclose(
        MIXTURE.weights @ stats.norm.cdf(MIXTURE.quantile(level), MIXTURE.means, STDS), level
    )


@given(st.floats(-8, 8))
def test_mixture_crps_matches_scoringrules(truth):
    summary = MIXTURE.summary(np.full(2, truth))
    exact = [
        scoringrules.crps_mixnorm(truth, MIXTURE.means[:, j], STDS[:, j], MIXTURE.weights) for j in (0, 1)
    ]
    np.testing.assert_allclose(summary[4], np.ravel(exact), atol=1e-9)
    np.testing.assert_allclose(summary[2:4], MIXTURE.quantile([0.025, 0.975]), atol=1e-6)


@given(st.integers(2, 3000), st.floats(-20, 20))
def test_ensemble_summary_matches_libraries(count, truth):
    values = np.random.default_rng(count).standard_t(3, count)
    mean, std, lower, upper, crps = Ensemble(values[:, None]).summary(np.array([truth]))[:, 0]
    assert (mean, std) == pytest.approx((values.mean(), values.std(ddof=1)))
    exact = scoringrules.crps_ensemble(truth, values, estimator="qd")
    assert crps == pytest.approx(exact, abs=1e-9 if count <= 128 else 2e-3 * std)
    if count <= 128:
        np.testing.assert_allclose([lower, upper], np.quantile(values, [0.025, 0.975], method="hazen"))
    else:
        assert np.mean((lower <= values) & (values <= upper)) == pytest.approx(0.95, abs=0.002 + 2 / count)


@pytest.mark.parametrize("count", [100, 5000])
def test_weighted_points_give_a_gaussians_closed_forms(count):
    nodes = np.linspace(-6, 6, count)
    summary = Ensemble(nodes[:, None], normalise(-(nodes**2) / 2)[0]).summary(np.array([0.7]))[:, 0]
    np.testing.assert_allclose(
        summary, [0, 1, -1.96, 1.96, scoringrules.crps_normal(0.7, 0.0, 1.0)], atol=0.01
    )


@given(LOGS)
def test_weights_match_scipy(logs):
    weights, total, ess = normalise(logs)
    np.testing.assert_allclose(weights, special.softmax(logs), atol=1e-12)
    assert total == pytest.approx(special.logsumexp(logs), abs=1e-10)
    assert log_sum(logs[:, None].copy())[0] == pytest.approx(total, abs=1e-10)
    assert ess == pytest.approx(1 / (weights @ weights))


@given(LOGS, st.integers(1, 200))
def test_systematic_resampling_rounds_each_share(logs, count):
    weights = normalise(logs / 300)[0]
    copies = np.bincount(resample(weights, count, np.random.default_rng(count)), minlength=len(weights))
    assert np.abs(copies - count * weights).max() < 1 + 1e-9


@pytest.mark.parametrize("value", [np.nan, -np.inf, np.inf])
def test_no_usable_weight_is_a_divergence(value):
    with pytest.raises(Diverged):
        normalise(np.full(3, value))


@pytest.mark.parametrize("runaway", [1e200, np.inf, np.nan])
def test_a_runaway_without_weight_leaves_the_summary_alone(runaway):
    belief = Ensemble(np.array([[1.0], [3.0], [runaway]]), np.array([0.5, 0.5, 0.0]))
    assert (belief.mean, belief.std) == (2, 1)
