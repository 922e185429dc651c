"""The small rules that steer the methods, against their definitions."""

import time

import numba
import numpy as np
import pytest
from scipy import stats

import models
import pipeline
from filters import Mixture
from filters.bsdef.learning import floored
from filters.bsdef.monitor import Monitor
from filters.core.clock import cpu_seconds
from filters.numerics.inflation import next_inflation
from models.noise import GAUSSIAN
from models.numerics.counters import Counters


def alarms(variance, count):
    """Whether each step raises one, when ten channels' innovations have this variance."""
    monitor, raised = Monitor(), []
    for square in variance * np.random.default_rng(0).chisquare(10, count) / 10:
        monitor = monitor.after(square, 10, GAUSSIAN)
        raised.append(monitor.excess > 0)
    return np.array(raised)


def test_alarms_are_rare_for_a_sound_filter_and_prompt_for_a_lost_one():
    assert 0 < alarms(1.0, 50_000).mean() < 2e-3
    assert alarms(4.0, 5).any()
    monitor = Monitor().after(1e6, 10, GAUSSIAN)
    for _ in range(15):
        monitor = monitor.after(1.0, 10, GAUSSIAN)
    assert monitor.after(2.0, 10, GAUSSIAN).excess == 0  # one outlier has been forgotten


@pytest.mark.parametrize("missing", [0.0, 1.0, 2.0])
def test_the_model_error_settles_at_the_share_that_the_forecast_lacks(missing):
    monitor, shares = Monitor(), []
    for draw in np.random.default_rng(0).chisquare(10, 3000) / 10:
        monitor = monitor.after(draw * (1 + missing) / (1 + monitor.model_error), 10, GAUSSIAN)
        shares.append(monitor.model_error)
    assert np.mean(shares[1000:]) == pytest.approx(missing, rel=0.15)


def test_a_lag_is_kept_only_where_it_helps():
    def run(model, **settings):
        model, _, truth, y = model.simulate(0)
        return pipeline.assimilate(model, y, truth=truth, **settings)

    chaos = models.lorenz96(
        10, "identity", dt=0.2, substeps=4, diffusion=0, obs_std=1, observe_every=2, steps=100
    )
    lagged = run(chaos)
    assert lagged.rmse[20:].mean() < 0.9 * run(chaos, lag=0).rmse[20:].mean()
    assert 1 < lagged.lag.mean() < 12
    assert run(models.linear(10, diffusion=0, steps=5)).lag.max() == 0


def test_adaptive_inflation_takes_one_step_of_fisher_scoring():
    def loglik(log_factor):
        return stats.norm.logpdf([2.0, -1.0], 0, np.sqrt(1 + np.exp(log_factor) * np.array([1.0, 3.0]))).sum()

    score, information = (loglik(1e-6) - loglik(-1e-6)) / 2e-6, (0.5**2 + 0.75**2) / 2
    factor = next_inflation(1.2, np.array([2.0, -1.0]), np.array([1.0, 3.0]))["inflation"]
    assert np.log(factor / 1.2) == pytest.approx(score / (information + 100))


def test_the_ekf_applies_its_adapted_inflation_to_the_forecast():
    result = pipeline.assimilate(models.discrete(lambda x: x), [9.0, 9.0], "ekf", inflation="adaptive")
    forecast = 0.5 * result.adapted_inflation[1].item() ** 2
    assert forecast > 0.5
    assert result.spread[1].item() ** 2 == pytest.approx(forecast / (forecast + 1))


def test_compiling_is_not_counted_as_cpu_time():
    ours, whole = cpu_seconds(), time.thread_time()
    numba.njit(lambda x: x + 1)(1.0)
    assert 0 <= cpu_seconds() - ours < time.thread_time() - whole


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_undoing_an_euler_step_has_no_scale_and_counts_its_calls(scale):
    calls = []

    def drift(x):
        calls.append(len(x))
        return -scale * np.tanh(x / scale)

    dynamics = models.sde(drift, integrator="euler", prior_std=scale).dynamics
    x = scale * np.linspace(-1, 1, 9)[:, None]
    moved, counters = dynamics.flow(x, 0.5), Counters()
    calls.clear()
    np.testing.assert_allclose(dynamics.invert(moved, 0.5, 1, counters)[0], x, atol=1e-5 * scale)
    assert counters.model_steps == sum(calls[:-2])  # the last two give the Jacobian


def test_the_euler_ablation_agrees_with_the_sound_solve_on_short_steps():
    model = models.double_well(dt=0.2, substeps=20, prior_std=0.5, diffusion=0.1)
    sound, euler = (
        pipeline.Online(model, "bsdef", backward=each).forecast(1).std for each in ("inverse", "euler")
    )
    assert euler == pytest.approx(sound, rel=0.02)


def test_the_floor_lifts_only_the_eigenvalues_below_it():
    flat = Mixture.gaussian(np.zeros(2), 4 * np.array([[1, 0.999], [0.999, 1]]))
    np.testing.assert_allclose(np.linalg.eigvalsh(floored(flat, 0.01).cov / 4), [0.01, 1.999])


@pytest.mark.parametrize("method", ["ienks", "enkf", "ukf", "ekf", "pf", "bsdef"])
def test_each_substep_has_the_noise_of_its_own_time(method):
    model = models.sde(lambda x: 0 * x, lambda t: t, prior_std=0, prior_time=0.0, dt=1, substeps=4)
    settings = {} if method in ("ukf", "ekf") else {"samples": 20_000}
    variance = pipeline.Online(model, method, **settings).forecast().std.item() ** 2
    assert variance == pytest.approx((0.25**2 + 0.5**2 + 0.75**2) / 4, rel=0.04)


def test_several_exact_steps_are_one_long_step():
    model = models.sde(lambda x: -x, integrator="exact")
    assert model.flow(np.ones((1, 1)), 0.0, 0.5, 4).item() == pytest.approx(np.exp(-2))
