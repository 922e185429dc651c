"""Steps that have no row, and readings that come late. Both must equal a run with every row in its place."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import models
import pipeline

TIMES = np.array([3.0, 4.0, 5.0, 9.0, 13.0, 14.0, 16.0])


def forced(**more):
    return models.discrete(lambda x, t: 0.8 * x + np.sin(t), 0.5, obs_std=0.5, prior_mean=[2.0], **more)


@pytest.mark.parametrize("method", ["kalman", "ukf", "grid", "pf", "etkf", "ienks", "bsdef"])
@pytest.mark.parametrize(
    "model", [forced, lambda **more: models.discrete(lambda x: 0.8 * x, 0.5, dim=1, **more)]
)
@pytest.mark.parametrize("smooth", [False, True])
def test_by_clock_equals_rows_with_empty_cells(method, model, smooth):
    values, padded = np.random.default_rng(0).normal(size=len(TIMES)), np.full(16, np.nan)
    padded[TIMES.astype(int) - 1] = values
    found = pipeline.assimilate(
        model(by_clock=True, prior_time=0.0), values, method, times=TIMES, smooth=smooth
    )
    expected = pipeline.assimilate(model(), padded, method, smooth=smooth).sel(time=TIMES)
    for name in ("estimate", "spread", "loglik", "smoothed")[: 3 + smooth]:
        np.testing.assert_allclose(found[name], expected[name], atol=1e-9)


@pytest.mark.parametrize("method", ["kalman", "pf"])
def test_a_prior_several_steps_before_the_data(method):
    model = models.discrete(
        lambda x: 0.5 * x, 1e-3, obs_std=1e3, prior_mean=10.0, prior_std=1e-3, prior_time=-4.0
    )
    result = pipeline.assimilate(model, [0.0, 0.0, 0.0], method, times=[1.0, 2.0, 3.0])
    np.testing.assert_allclose(result.estimate[:, 0], [10 / 32, 10 / 64, 10 / 128], atol=1e-3)
    assert pipeline.Online(model, method).update(0.0, time=1.0).mean == pytest.approx(10 / 32, abs=1e-3)


def test_skipped_steps_get_a_warning_and_odd_ones_an_error():
    online = pipeline.Online(forced(), "kalman")
    online.update(0.0, time=1.0)
    with pytest.warns(UserWarning, match="after 7 steps.*by_clock=True"):
        online.update(0.0, time=8.0)
    for times in ([1, 2, 9], [2, 4, 6]):
        with pytest.warns(UserWarning, match="by_clock=True"):
            pipeline.assimilate(forced(), [0.0, 1.0, 0.5], "kalman", times=times)
    with pytest.raises(models.InputError, match=r"2\.5 steps"):
        pipeline.assimilate(forced(by_clock=True), [0.0, 1.0], "kalman", times=[1.0, 3.5])


@pytest.mark.parametrize("method", ["kalman", "etkf"])
@given(st.lists(st.integers(0, 3), min_size=8, max_size=8), st.booleans())
def test_late_readings_give_the_run_in_order(tmp_path_factory, method, delays, saves):
    model = models.sde(lambda x, u: u - x, 1.0, dim=2, input_dim=1, dt=1.0, substeps=8)
    times, rng = np.array([1.0, 2, 2, 3, 4, 6, 7, 8]), np.random.default_rng(0)
    values, inputs = rng.normal(size=(8, 2)), np.sin(times)[:, None]
    values[1, 0] = values[2, 1] = np.nan
    settings = {"samples": 20} if method == "etkf" else {}
    online, path = (
        pipeline.Online(model, method, lateness=3, **settings),
        tmp_path_factory.getbasetemp() / "late",
    )
    for row in np.argsort(times + delays, kind="stable"):
        online.update(values[row], times[row], inputs[row])
        if saves:
            online.save(path)
            online = pipeline.Online.load(path, model)
    batch = pipeline.assimilate(model, values, method, times=times, inputs=inputs, **settings)
    np.testing.assert_array_equal(online.belief.mean, batch.estimate[-1])
    assert online.loglik == pytest.approx(batch.loglik.sum())


def test_a_reading_that_is_too_late_names_the_setting_and_loses_nothing():
    online = pipeline.Online(forced(), "kalman", lateness=1)
    with warnings.catch_warnings(action="error"):  # no step is skipped in the end
        for time in (1.0, 3.0, 2.0, 4.0):
            mean = online.update(0.3, time).mean
    with pytest.raises(models.InputError, match="lateness=2"):
        online.update(0.0, time=2.0)
    assert (online.time, online.belief.mean) == (4.0, mean)
