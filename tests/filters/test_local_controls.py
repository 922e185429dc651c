"""`lgetkf`, the controls that the local methods share, and the tapers that a user's filter gets."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

import filters
import models
import pipeline
from filters.local import cross_validation, transform
from filters.numerics.series import analysed_by_series
from filters.numerics.subspace import left_out_shares
from pipeline.cells.record import DIVERGED

EXAMPLE = Path(__file__).parents[2] / "examples/local_enkf.py"


def line(size):
    return xr.DataArray(np.zeros(size), {"x": np.arange(float(size))}, name="u")


def half_gain(x, y):
    """The square-root gain of Whitaker and Hamill for whitened predictions y, in Andrews' form."""
    cov = y @ y.T / (y.shape[1] - 1) + np.eye(len(y))
    root = linalg.sqrtm(cov).real
    return x @ y.T / (y.shape[1] - 1) @ np.linalg.inv(cov + root)


@given(st.integers(0, 999), st.integers(4, 12), st.integers(1, 15), st.sampled_from([0, 2, 4]))
def test_the_series_gives_the_textbook_analysis(seed, count, channels, groups):
    rng = np.random.default_rng(seed)
    x, y = (
        each - each.mean(axis=1, keepdims=True)
        for each in np.split(rng.normal(size=(3 + channels, count)), [3])
    )
    innovations, tapers = rng.normal(size=channels), rng.uniform(size=(3, channels)).round(1)
    edges = np.linspace(0, count, groups + 1).astype(np.int64) if groups else None
    found = x.copy()
    assert analysed_by_series(found, y, innovations, sparse.csr_array(tapers), edges)
    for row, taper, result in zip(x, tapers, found, strict=True):
        near = np.sqrt(taper)[:, None] * y
        gain = np.linalg.solve(near @ near.T + (count - 1) * np.eye(channels), near @ row)
        moved = row - half_gain(row, near) @ near
        for group in np.split(np.arange(count), edges[1:-1]) if groups else ():
            x_out, y_out = (np.delete(each, group, axis=-1) for each in (row, near))
            gain_out = half_gain(x_out - x_out.mean(), y_out - y_out.mean(axis=1, keepdims=True))
            moved[group] = row[group] - gain_out @ near[:, group]
        expected = moved - moved.mean() + gain @ (np.sqrt(taper) * innovations)
        np.testing.assert_allclose(result, expected, atol=1e-10)


@pytest.mark.parametrize(("samples", "groups"), [(9, 3), (20, 10), (21, 21)])
def test_lgetkf_is_the_same_by_series_and_by_decomposition(monkeypatch, samples, groups):
    """The small groups take Woodbury's formula."""
    run = models.lorenz96(24, "identity", obs_std=1, steps=4).simulate(0)
    settings = {"samples": samples, "groups": groups}
    by_series = pipeline.assimilate(run.model, run.observations, "lgetkf", **settings)
    monkeypatch.setattr(transform, "analysed_by_series", lambda *_: False)
    by_decomposition = pipeline.assimilate(run.model, run.observations, "lgetkf", **settings)
    for name in ("estimate", "spread"):
        np.testing.assert_allclose(by_series[name], by_decomposition[name], atol=1e-10)


@given(st.integers(0, 999), st.integers(3, 12), st.integers(1, 15))
def test_the_left_out_error_needs_no_vectors_for_what_no_channel_sees(seed, size, channels):
    x, y = np.split(np.random.default_rng(seed).normal(size=(2 + channels, size)), [2])
    y[1:2] = 0  # as a batch is padded
    spectrum, vectors = np.linalg.eigh(y.T @ y)
    expected = np.sum((x @ vectors) ** 2 * left_out_shares(spectrum))
    assert cross_validation._left_out_error(x[None], y[None]) == pytest.approx(expected)


def ring(seed, **settings):
    settings = {"obs_std": 1, "diffusion": 0, "dt": 0.05, "start": "attractor", "prior_std": 1, **settings}
    return models.lorenz96(40, "identity", **settings).simulate(seed)


@pytest.mark.filterwarnings("ignore:.*suspect")
def test_cross_validation_keeps_a_small_ensemble_on_track_without_inflation():
    run = ring(3, steps=400)
    plain, validated = (
        pipeline.assimilate(run.model, run.observations, method, truth=run.truth, samples=8, inflation=1)
        for method in ("letkf", "lgetkf")
    )
    assert validated.rmse[200:].mean() < 0.27
    assert plain.spread[200:].mean() < 0.8 * plain.rmse[200:].mean()
    assert validated.spread[200:].mean() > 0.9 * validated.rmse[200:].mean()


def smooth_noise(size=48):
    """Each step forgets the last, and its covariance is the same everywhere. So the blends have the right guess."""
    gaps = np.minimum(np.arange(size), size - np.arange(size))
    cov = linalg.circulant(0.7 * np.exp(-0.5 * (gaps / 5) ** 2) + 0.3 * np.exp(-gaps / 0.7))
    return models.discrete(
        lambda u: 0 * u,
        np.linalg.cholesky(cov),
        lambda u: u[:, ::2],
        dim=size,
        obs_std=0.5,
        steps=150,
        positions=np.arange(size),
        channel_positions=np.arange(0, size, 2),
        period=size,
    )


@pytest.mark.filterwarnings("ignore:.*suspect")
@pytest.mark.parametrize("method", ["letkf", "lgetkf", "eakf", "rhf", "lpf", "lienks"])
@pytest.mark.parametrize("control", [{"averaging": 0.6}, {"hybrid": 0.6}])
def test_a_blend_brings_a_small_ensemble_nearer_to_the_kalman_filter(method, control):
    model = smooth_noise()
    y = model.simulate(0).observations
    exact = pipeline.assimilate(model, y, "kalman").estimate
    plain, blended = (
        pipeline.assimilate(model, y, method, samples=6, radius=2, inflation=1, **more).estimate - exact
        for more in ({}, control)
    )
    assert (blended[40:] ** 2).mean() < 0.97 * (plain[40:] ** 2).mean()


def test_the_large_scales_reach_further_and_the_spread_stays():
    model, y = smooth_noise(), np.full((1, 24), np.nan)
    y[0, 0] = 2.0
    plain, by_scale = (
        pipeline.assimilate(model, y, "letkf", samples=400, radius=1, large_scale=factor) for factor in (1, 3)
    )
    exact = pipeline.assimilate(model, y, "kalman").estimate[0, 4]
    assert abs(plain.estimate[0, 4]) < 0.15 * exact
    assert 0.35 * exact < by_scale.estimate[0, 4] < exact
    np.testing.assert_allclose(by_scale.spread, plain.spread)


@pytest.mark.parametrize("method", ["letkf", "lgetkf", "eakf", "rhf"])
def test_the_vertical_radius_decides_how_deep_a_report_reaches(method):
    layout = xr.DataArray(np.zeros((3, 6)), {"depth": [0.0, 100.0, 200.0], "x": np.arange(6.0)}, name="u")
    model = models.discrete(
        lambda u: np.repeat(u[:, :1], 3, axis=1), layout=layout, prior_std=1, obs_std=0.3, dt=1.0
    )
    report = pd.DataFrame({"time": [1.0], "depth": 0.0, "x": 2.0, "value": 2.0})

    def column(vertical_radius):
        settings = {
            "samples": 200,
            "radius": 1,
            "rtps": 0,
            "inflation": 1,
            "vertical_radius": vertical_radius,
        }
        return (
            pipeline.fields(pipeline.assimilate(model, report, method, **settings))
            .u_estimate.sel(x=2)
            .values.ravel()
        )

    np.testing.assert_allclose(column(1e4), 2 / 1.09, atol=0.15)
    np.testing.assert_allclose(column(10), [2 / 1.09, 0, 0], atol=0.2)


@pytest.mark.parametrize("method", ["eakf", "letkf"])
def test_adaptive_inflation_leaves_a_region_without_reports_alone(method):
    """The points are independent, so the far ones keep the spread of the climate."""
    climate = 0.1 / np.sqrt(1 - 0.98**2)
    model = models.discrete(
        lambda u: 0.98 * u,
        0.1,
        layout=line(60),
        prior_std=climate,
        obs_std=0.1,
        dt=1.0,
        steps=250,
        network=lambda t: {"x": np.arange(15.0)},
    )
    result = pipeline.assimilate(
        model, model.simulate(0).observations, method, radius=3, inflation="adaptive"
    )
    assert result.spread[-1, 40:].mean() == pytest.approx(climate, rel=0.15)


@pytest.mark.parametrize("method", ["eakf", "rhf"])
def test_the_serial_filters_need_memory_in_proportion_to_the_reports(method):
    layout = xr.DataArray(np.zeros((16, 16)), {"y": np.arange(16.0), "x": np.arange(16.0)}, name="u")

    def peak(count):
        places = dict(zip("yx", np.random.default_rng(0).uniform(0, 15, (2, count)), strict=True))
        model = models.discrete(
            lambda u: u, layout=layout, prior_std=1, obs_std=3, network=lambda t: places, steps=1
        )
        y = model.simulate(0).observations
        tracemalloc.start()
        pipeline.assimilate(model, y, method, samples=10, radius=3)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(10)  # it may compile
    assert peak(8000) < 4.5 * peak(2000)


@pytest.mark.parametrize("background", ["ensemble", "static"])
def test_var4d_does_not_depend_on_the_units(background):
    """Powers of two change no rounding in the model."""
    plain, units = models.lorenz63(steps=12), 2.0 ** np.array([17, 0, -40])

    def drift(state):
        x, y, z = np.moveaxis(state, -1, 0)
        return np.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], axis=-1)

    def estimate(units):
        model = models.sde(
            lambda x: drift(x / units) * units,
            0.0,
            lambda x: x / units,
            obs_std=1.0,
            prior_mean=plain.prior_mean * units,
            prior_std=units,
            dt=0.25,
            substeps=25,
        )
        y = plain.simulate(0).observations
        return pipeline.assimilate(model, y, "var4d", background=background).estimate / units

    np.testing.assert_allclose(estimate(units), estimate(np.ones(3)), atol=1e-3)


def tapers_seen_by_a_step(model, observations, radius):
    seen = []

    def step(model, belief, observation, rng):
        seen.append(observation.tapers(radius).toarray())
        return filters.Step(belief.points, innovations=np.zeros(observation.count))

    pipeline.assimilate(model, observations, step, samples=4)
    return seen


def test_a_step_gets_the_tapers_of_the_seen_channels_on_any_geometry():
    """Gaspari and Cohn's function is 5/24 at its half-width."""
    gaps = np.array([[1.0, np.nan, 1.0, np.nan]])
    (on_ring,) = tapers_seen_by_a_step(models.lorenz96(8, observe_every=2), gaps, 1 / 1.82)
    np.testing.assert_allclose(on_ring[:, 0], [1, 5 / 24, 0, 0, 0, 0, 0, 5 / 24], atol=1e-12)
    np.testing.assert_allclose(on_ring[:, 1], np.roll(on_ring[:, 0], 4), atol=1e-12)

    model = models.discrete(lambda u: u, layout=line(6), prior_std=1, obs_std=1, dt=1.0)
    reports = pd.DataFrame({"time": [1, 2, 2], "x": [1.0, 4.0, 0.0], "value": 0.0})
    first, second = tapers_seen_by_a_step(model, reports, 1 / 1.82)
    np.testing.assert_allclose(first.T, [[5 / 24, 1, 5 / 24, 0, 0, 0]], atol=1e-12)
    assert sorted(second.argmax(axis=0)) == [0, 4]

    (without_places,) = tapers_seen_by_a_step(models.lorenz63(), np.zeros((1, 3)), 1.0)
    np.testing.assert_array_equal(without_places, np.ones((3, 3)))


def test_the_example_of_a_local_filter_is_as_good_as_letkf():
    run = ring(1, steps=300)
    own, built_in = (
        pipeline.assimilate(run.model, run.observations, method, truth=run.truth, samples=10, inflation=1.04)
        for method in (EXAMPLE, "letkf")
    )
    assert 0.85 < own.rmse[100:].mean() / built_in.rmse[100:].mean() < 1.15


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["letkf", "lgetkf", "eakf", "rhf", "lpf", "lienks"])
@pytest.mark.parametrize("growth", [1e100, 1e160])
def test_an_overflow_in_the_analysis_ends_the_run_as_diverged(method, growth):
    layout = xr.DataArray(np.zeros((8, 8)), dims=("y", "x"))
    model = models.discrete(lambda x: growth * x, layout=layout, compile=False)
    result = pipeline.assimilate(model, np.zeros((6, 64)), method, samples=20, radius=2)
    assert result.status == DIVERGED
