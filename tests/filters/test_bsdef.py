import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import models
import pipeline
from filters.bsdef.printed import loss_gradients


def runs(model, method, seeds, **settings):
    simulations = ((seed, *model.simulate(seed)) for seed in seeds)
    return [pipeline.assimilate(m, y, method, seed, truth=x, **settings) for seed, m, _, x, y in simulations]


def miss(results, references):
    pairs = zip(results, references, strict=True)
    return np.sqrt(np.mean([((a.estimate - b.estimate) / b.spread) ** 2 for a, b in pairs]))


def mean_rmse(results):
    return np.mean([result.rmse for result in results])


@pytest.mark.parametrize("dim", [1, 2])
def test_two_modes_follow_the_grid_filter(dim):
    model = models.double_well(dim, steps=30)
    results, exact = runs(model, "bsdef", range(3)), runs(model, "grid", range(3))
    assert miss(results, exact) < 0.12
    assert miss(runs(model, "bsdef", range(3), kernels=1), exact) > 2 * miss(results, exact)


def test_two_modes_need_the_density_values():
    model = models.double_well(steps=30, diffusion=0.5, prior_std=0.6, substeps=4)
    exact = runs(model, "grid", range(5))
    with_values, without = (runs(model, "bsdef", range(5), density_values=each) for each in (True, False))
    assert miss(without, exact) > 3 * miss(with_values, exact)


def test_error_falls_as_samples_grow():
    model = models.double_well(steps=25)
    exact = runs(model, "grid", range(5))
    few, some, many = (miss(runs(model, "bsdef", range(5), samples=n), exact) for n in (40, 250, 4000))
    assert few > some > many
    assert many < few / 3


def test_a_weak_mode_is_kept_until_it_is_needed():
    model = models.sde(
        lambda x: 0 * x,
        0.05,
        lambda x: np.concatenate([x * x, x], axis=-1),
        obs_std=[0.1, 0.5],
        prior_std=1.5,
    )
    observations = np.full((30, 2), [1.0, np.nan])
    observations[3, 1], observations[25:27, 1] = 1.0, -1.0
    result = pipeline.assimilate(model, observations, keep_kernels=True)
    weak = pipeline.density(result, time=2.4).expect(lambda x: x[:, 0] < 0)
    assert 1e-4 < weak < 1e-3
    assert result.estimate[-1] < -0.95


def test_lorenz96_is_as_good_as_the_enkf_and_calibrated():
    results = runs(models.lorenz96(), "bsdef", range(900, 920))
    assert mean_rmse(results) < mean_rmse(runs(models.lorenz96(), "enkf", range(900, 920)))
    assert 0.92 < np.mean([result.coverage for result in results]) < 0.97
    assert np.mean([result.fallbacks for result in results]) < 0.01


@pytest.mark.parametrize("switch", [{"backward": "euler"}, {"backward": "none"}, {"covariance": "diagonal"}])
def test_lorenz96_needs_each_part(switch):
    model = models.lorenz96(20)
    assert mean_rmse(runs(model, "bsdef", range(3), **switch)) > 1.05 * mean_rmse(
        runs(model, "bsdef", range(3))
    )


def test_the_kicks_of_lennard_jones_are_followed():
    model, seeds = models.lennard_jones(), range(4)
    results = runs(model, "bsdef", seeds)
    assert miss(results, runs(model, "pf", seeds)) < 0.15


def test_a_thin_attractor_is_tracked():
    assert mean_rmse(runs(models.lorenz63(steps=150), "bsdef", range(2), samples=800)) < 0.42


def test_a_component_that_the_prior_fixes():
    model = models.sde(
        lambda x: -0.5 * x, [0.4, 0.0], obs_std=0.3, prior_mean=[0, 2], prior_std=[1, 0], steps=8
    )
    (result,), (exact,) = runs(model, "bsdef", [0]), runs(model, "kalman", [0])
    np.testing.assert_allclose(result.estimate, exact.estimate, atol=0.01)
    np.testing.assert_allclose(result.loglik, exact.loglik, atol=0.05)


@given(st.integers(1, 4), st.integers(1, 5))
def test_printed_gradients_match_finite_differences(count, dim):
    rng = np.random.default_rng([count, dim])
    point, centres = rng.normal(size=dim), rng.normal(size=(count, dim))
    parameters = rng.uniform(0.8, 2.0, count * (dim + 1))

    def loss(flat):
        kernels = np.exp(-(((centres - point) / flat[count:].reshape(count, dim)) ** 2).sum(axis=1))
        return (flat[:count] @ kernels - 0.3) ** 2

    differences = [
        (loss(parameters + h) - loss(parameters - h)) / 2e-6 for h in 1e-6 * np.eye(len(parameters))
    ]
    by_alpha, by_width = loss_gradients(
        point, 0.3, centres, parameters[:count], parameters[count:].reshape(count, dim)
    )
    np.testing.assert_allclose(np.concatenate([by_alpha, by_width.ravel()]), differences, atol=1e-7)


def test_printed_error_falls_as_samples_grow():
    few, many = (mean_rmse(runs(models.synthetic(), "bsdef_paper", range(5), samples=n)) for n in (20, 500))
    assert many < few / 2


def test_a_breakdown_of_the_printed_iteration_is_recorded():
    # With Δt·div b = 3, one iteration gives a negative density everywhere.
    model = models.sde(lambda x: 30 * x, 0.1, prior_mean=np.zeros(1), prior_std=1e-3, steps=3)
    with pytest.warns(RuntimeWarning, match="diverged"):
        result = pipeline.assimilate(model, np.zeros(3), "bsdef_paper", iterations=1)
    assert result.status == 2
    assert "fixed-point" in result.reason.item()


def test_kernels_that_overflow_are_a_divergence_and_no_error():
    # The second component is 1e200 after two steps, so its variance overflows while every path is finite.
    sensor = {"log_likelihood": lambda x, y: -((x[..., 0] - y[0]) ** 2)}
    model = models.discrete(lambda x: x * [1, 1e100], 1.0, dim=2, **sensor)
    with pytest.warns(RuntimeWarning, match="diverged at time 2"):
        result = pipeline.assimilate(model, [0.3, 0.1, 0.2])
    assert result.status == 2
    assert np.isfinite(result.estimate).all("state").values.tolist() == [True, False, False]


def test_a_small_budget_buys_a_lag_where_the_weights_would_add_nothing():
    model = models.lorenz96(
        20, "identity", diffusion=0, obs_std=1, dt=0.05, steps=40, start="attractor", prior_std=1
    )
    run = model.simulate(0)
    result = pipeline.assimilate(run.model, run.observations, "bsdef", budget=200)
    assert result.lag[-10:].min() >= 2
    assert 150 * 40 < result.model_steps <= 200 * 40
