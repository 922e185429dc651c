"""The small rules that steer the methods, against their definitions."""

import time
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from scipy import stats

import models
import pipeline
from filters import Mixture
from filters.bsdef.lag import informed_lag, next_lag
from filters.bsdef.learning import floored
from filters.bsdef.widening import TRUSTING, Distrust, watch
from filters.core.clock import cpu_seconds
from filters.numerics.inflation import next_inflation
from models.dynamics import TALLY
from models.laws import GAUSSIAN


def test_the_running_surprise_and_its_limit():
    limit = stats.chi2.isf(1e-3, 90) / 90  # nine observations of ten channels
    assert watch(1.0, 1.5, 10, GAUSSIAN) == pytest.approx((1.1, 0))
    assert watch(2.0, 4.0, 10, GAUSSIAN) == pytest.approx((2.4, 2.4 - limit))
    assert watch(3.0, 1.0, 10, GAUSSIAN) == pytest.approx((2.6, 0))
    assert watch(1.0, 1e6, 10, GAUSSIAN)[0] == pytest.approx(4 * limit)


def test_model_error_needs_nine_alarms_in_a_row_and_fades():
    states = [TRUSTING]
    for _ in range(9):
        states.append(states[-1].after(2.0, True, 8, GAUSSIAN))
    assert [state.model_error for state in states[-2:]] == pytest.approx([0, 0.03 * 2 * 0.1])
    assert Distrust(0, 0.002).after(0.5, False, 8, GAUSSIAN).model_error == 0
    assert [Distrust(0, share).lag(5) for share in (0, 0.01, 0.09, 0.5)] == [5, 5, 3, 0]


@pytest.mark.parametrize(
    ("dim", "width", "share", "bend", "expected"),
    [
        (40, 0, 0.41, 1, 5),
        (40, 0, 0.3, 1, 4),
        (40, 0, 0.24, 1, 3),
        (40, 0, 0.9, 0, 0),
        (40, 40, 0.9, 0.2, 0),
        (40, 40, 0.9, 1, 1),  # 8 samples for each of 120 variables
        (1, 1, 0.9, 1, 2),  # 16 kernels in three variables need 960 samples
        (3, 3, 0.9, 1, 0),
    ],
)
def test_the_next_lag(dim, width, share, bend, expected):
    window = SimpleNamespace(model=SimpleNamespace(dim=dim), widths=[width], lag=4)
    assert next_lag(window, share, bend, 1000, 16) == expected


def test_the_lag_ends_where_the_observations_have_said_enough():
    assert [informed_lag([1.0, 1.0, 0.5, 0.5, 1.9], dim) for dim in (1, 10, 14)] == [1, 3, 4]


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
    moved, before = dynamics.flow(x, 0.5), TALLY.steps
    calls.clear()
    np.testing.assert_allclose(dynamics.invert(moved, 0.5, 1)[0], x, atol=1e-5 * scale)
    assert TALLY.steps - before == sum(calls[:-2])  # the last two give the Jacobian


def test_the_euler_ablation_agrees_with_the_sound_solve_on_short_steps():
    model = models.double_well(dt=0.2, substeps=20, prior_std=0.5, diffusion=0.1)
    sound, euler = (
        pipeline.Online(model, "bsdef", backward=each).forecast(1).std for each in ("inverse", "euler")
    )
    assert euler == pytest.approx(sound, rel=0.02)


def test_a_fixed_component_starts_with_a_tiny_positive_variance():
    model = models.sde(lambda x: -x, prior_std=[1, 0])
    assert 0 < pipeline.Online(model, "bsdef").belief.covs[0, 1, 1] < 1e-14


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
