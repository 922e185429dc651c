"""Smoothers against the joint Gaussian of a whole series, statsmodels and the grid."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from statsmodels.datasets import nile

import models
import pipeline

DRIFT, NOISE = np.array([[-0.2, 1.0], [-0.6, -0.3]]), np.array([0.4, 0.7])
TIMES = np.array([0.5, 1.0, 1.2, 2.5, 3.0, 3.5, 3.7, 4.6, 5.0, 5.5])
LINEAR = models.sde(
    lambda x: x @ DRIFT.T, NOISE, lambda x: x[..., :1], obs_std=0.4, dt=0.5, integrator="exact", steps=10
)
Y = LINEAR.simulate(3).observations
Y[[2, 9]] = np.nan


def exact(y, last):
    """The means and deviations (time, 2) of all states, given the rows up to `last`."""
    size, marginal, cov = len(TIMES), np.eye(2), np.zeros((len(TIMES), 2, len(TIMES), 2))
    for i, gap in enumerate(np.diff(TIMES, prepend=0)):
        block = expm(gap * np.block([[-DRIFT, np.diag(NOISE**2)], [np.zeros((2, 2)), DRIFT.T]]))
        step = block[2:, 2:].T
        cov[i, :, i] = marginal = step @ marginal @ step.T + step @ block[:2, 2:]
        for j in range(i):
            cov[i, :, j] = step @ cov[i - 1, :, j]
            cov[j, :, i] = cov[i, :, j].T
    cov, seen = cov.reshape(2 * size, -1), np.flatnonzero(~np.isnan(y[: last + 1, 0]))
    gain = cov[:, 2 * seen] @ np.linalg.inv(cov[np.ix_(2 * seen, 2 * seen)] + 0.16 * np.eye(len(seen)))
    return (gain @ y[seen, 0]).reshape(-1, 2), np.sqrt((cov - gain @ cov[2 * seen]).diagonal()).reshape(-1, 2)


def exact_with_lag(y, lag):
    return np.array([np.array(exact(y, row + lag))[:, row] for row in range(len(y))]).swapaxes(0, 1)


SMOOTHERS = {
    **dict.fromkeys(("kalman", "ukf", "ekf"), (None, 1e-6)),
    **dict.fromkeys(("enkf", "etkf", "eakf", "letkf", "ienks"), (4000, 0.08)),
    **dict.fromkeys(("pf", "apf", "engmf"), (40_000, 0.08)),
    "bsdef": (4000, 0.06),
    "grid": (2500, 0.002),
}


@pytest.mark.parametrize("smooth", [True, 2])
@pytest.mark.parametrize("method", SMOOTHERS)
def test_every_smoother_meets_the_exact_one(method, smooth):
    samples, slack = SMOOTHERS[method]
    settings = {"times": TIMES, **({"samples": samples} if samples else {})}
    settings.update({"inflation": 1} if method in ("eakf", "ienks") else {})
    result = pipeline.assimilate(LINEAR, Y, method, smooth=smooth, **settings)
    mean, std = exact_with_lag(Y, 99 if smooth is True else smooth)
    assert np.abs((result.smoothed - mean) / std).max() < slack
    assert np.abs(result.smoothed_spread / std - 1).max() < slack
    plain = pipeline.assimilate(LINEAR, Y, method, **settings)
    np.testing.assert_allclose(result.estimate, plain.estimate, atol=1e-9)


@given(st.lists(st.booleans(), min_size=10, max_size=10), st.integers(1, 12))
def test_any_lag_with_any_gaps(gaps, lag):
    y = np.where(np.array(gaps)[:, None], np.nan, Y)
    result = pipeline.assimilate(LINEAR, y, "kalman", times=TIMES, smooth=lag)
    np.testing.assert_allclose([result.smoothed, result.smoothed_spread], exact_with_lag(y, lag), atol=1e-9)


def test_the_nile():
    model = models.discrete(lambda x: x, 1469.1**0.5, obs_std=15099**0.5, prior_std=1e7**0.5, prior_time=1871)
    data = nile.load().data
    result = pipeline.assimilate(model, data.volume, "kalman", times=data.year, smooth=True).sel(
        time=[1871, 1898]
    )
    assert result.smoothed.values.ravel() == pytest.approx([1111.220, 999.585], abs=1e-3)
    assert result.smoothed_spread.values.ravel() ** 2 == pytest.approx([4030.53, 2326.76], abs=1e-2)


@pytest.mark.parametrize("method", ["kalman", "ukf", "bsdef"])
def test_a_vague_prior_smooths_to_the_least_squares_line(method):
    model = models.discrete(
        lambda x: x @ [[1, 0], [1, 1.0]], observe=lambda x: x[..., :1], dim=2, prior_std=1e11
    )
    y = 5 + 0.5 * np.arange(12) + np.random.default_rng(0).normal(size=12)
    slope, level = np.polyfit(np.arange(12), y, 1)
    smoothed = pipeline.assimilate(model, y, method, smooth=True).smoothed.values
    assert smoothed == pytest.approx(np.column_stack([level + slope * np.arange(12), [slope] * 12]), abs=2e-3)


@pytest.mark.parametrize(
    "model",
    [
        models.double_well(steps=40),
        models.ricker(steps=25),
        models.sde(lambda x: 1 - x, lambda x: 0.3 * x, obs_std=0.2, prior_mean=[1], prior_std=0.2, steps=25),
    ],
)
def test_bsdef_and_particles_against_the_grid(model):
    y = model.simulate(2).observations
    grid = pipeline.assimilate(model, y, "grid", smooth=True, samples=300)
    for method in ("bsdef", "pf"):
        result = pipeline.assimilate(model, y, method, smooth=True)
        assert np.abs((result.smoothed - grid.smoothed) / grid.smoothed_spread).mean() < 0.06
        assert np.abs(result.smoothed_spread / grid.smoothed_spread - 1).mean() < 0.05


def test_particles_smooth_a_simulator():
    plain = models.discrete(lambda x: 0.9 * x, 0.5, steps=60)
    simulator = models.discrete(sample_transition=lambda x, rng: rng.normal(0.9 * x, 0.5), dim=1)
    y = plain.simulate(0).observations
    exact, own = (
        pipeline.assimilate(m, y, name, smooth=True) for m, name in ((plain, "kalman"), (simulator, "pf"))
    )
    assert np.abs((own.smoothed - exact.smoothed) / exact.smoothed_spread).mean() < 0.05


def test_whole_paths_keep_both_wells_and_do_not_hop():
    model = models.double_well(steps=30, diffusion=0.3)
    observations = model.simulate(0).observations
    # With the default 1,000 samples, the wells' weights wander by about 0.2 over such a run.
    paths = pipeline.assimilate(model, observations, samples=8000, smooth=True, keep_paths=400).smoothed_path
    signs = np.sign(paths.values[15:, :, 0])
    assert (signs[0] > 0).mean() == pytest.approx(0.5, abs=0.2)
    assert (signs == signs[0]).all(axis=0).mean() > 0.95


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("bsdef", {}),
        ("ienks", {}),
        ("etkf", {"samples": 24, "inflation": 1.04}),
        ("letkf", {"samples": 8, "inflation": 1.05}),
    ],
)
def test_smoothing_chaos_lowers_the_error_and_keeps_an_honest_spread(method, settings):
    model, _, truth, y = models.lorenz96(24, "identity", dt=0.05, diffusion=0, obs_std=1, steps=100).simulate(
        0
    )
    result = pipeline.assimilate(model, y, method, truth=truth, smooth=True, **settings).isel(
        time=slice(20, 85)
    )
    assert result.smoothed_rmse.mean() < 0.8 * result.rmse.mean()
    widest = 2.0 if method == "letkf" else 1.7  # a regression from 8 members has a large error of its own
    assert 0.6 < result.smoothed_rms_spread.mean() / result.smoothed_rmse.mean() < widest


def test_a_fixed_lag_keeps_no_more_for_a_longer_series():
    def peak(steps):
        tracemalloc.start()
        pipeline.assimilate(LINEAR, np.resize(Y, (steps, 1)), "pf", samples=2000, smooth=3)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(5)
    assert peak(200) < 1.2 * peak(20)


def test_paths_that_merge_are_suspect():
    model = models.sde(lambda x: 0 * x, 1.0, obs_std=2.5, dim=7, substeps=2, steps=150)
    with pytest.warns(RuntimeWarning, match="paths have merged"):
        pipeline.assimilate(model, model.simulate(0).observations, "pf", samples=300, smooth=True)


def test_what_cannot_smooth_says_so_and_a_filters_own_word_wins():
    def own(model, belief, observation, rng, smooth=0.0):
        return belief.points * 0 + smooth

    assert pipeline.assimilate(LINEAR, [[np.nan]], own, smooth=2.5).estimate.values.tolist() == [
        pytest.approx([2.5, 2.5])
    ]
    for method, settings in (
        ("var3d", {"smooth": True}),
        ("kalman", {"smooth": -1}),
        ("bsdef", {"keep_paths": 3}),
    ):
        with pytest.raises(models.InputError, match="smooth"):
            pipeline.assimilate(LINEAR, Y, method, **settings)


@pytest.mark.filterwarnings("ignore:.*again at the same time")
@pytest.mark.parametrize(("method", "slack"), [("kalman", 1e-9), ("bsdef", 0.02), ("etkf", 0.1), ("pf", 0.1)])
def test_a_lag_counts_distinct_times(method, slack):
    model = models.sde(lambda x: 0 * x, 0.3, obs_std=1, dim=1, dt=1)
    times, y = [1, 1, 2, 2, 2, 3, 3], [0.2, 0.5, 0.0, 1.4, 1.6, -0.5, 0.1]
    lagged = pipeline.assimilate(model, y, method, times=times, smooth=1).smoothed
    early, whole = (
        pipeline.assimilate(model, y[:n], "kalman", times=times[:n], smooth=True).smoothed for n in (5, 7)
    )
    np.testing.assert_allclose(lagged, [early[0], whole[1], whole[2]], atol=slack)
