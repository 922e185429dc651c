"""BSDEF's local form: its sweep against Kalman's update and brute force, and its step against exact filters."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.ndimage import gaussian_filter

import models
import pipeline
from filters.bsdef.local.spending import resized
from filters.bsdef.local.sweep import Channels, Rows, sweep
from filters.bsdef.local.tapers import Tapers, pairs_of
from filters.numerics.subspace import Subspace, moved_copy
from models.geometry import Geometry

RING = {"obs": "identity", "obs_std": 1, "diffusion": 0, "dt": 0.05, "start": "attractor", "prior_std": 1}


def swept(state, channels, precision, pull, left_out, copies=0):
    """With all the rows at one place, and the members' own taper at 1."""
    size, dim = state.shape[1] // (1 + copies), len(state)
    geometry = Geometry(np.zeros((dim, 1)), np.zeros((len(channels), 1)))
    tapers, sums = np.zeros((3, 3, 96, 2)), Tapers.blank().sums
    tapers[..., 0] = 1.0
    shares = np.full(dim, left_out)
    rows = Rows(
        np.zeros((1, dim)), state[None].copy(), np.zeros(1, int), np.ones((1, dim)), shares, size, copies
    )
    pairs = pairs_of(geometry, 0, len(channels), 3)
    return rows, sweep(rows, Channels(channels.copy(), precision, pull), pairs, tapers, sums), sums[0, 0, 0]


def test_a_great_surprise_moves_what_the_channel_sees_but_not_what_is_loosely_tied_to_it():
    z, other = np.sqrt(8) * np.eye(8)[:2]
    x, y = np.array([z, 0.5 * z + np.sqrt(0.75) * other]), 20.0
    rows, *_ = swept(x, z[None], np.array([100.0]), np.array([100 * y]), 0.0)
    seen, loose = rows.means[0]
    assert seen == pytest.approx(y / 1.01)
    assert 0.5 * 3.4 < loose < 0.5 * 5


@given(st.integers(0, 10**6), st.integers(1, 5))
def test_with_no_taper_and_no_member_left_out_the_sweep_is_kalmans_update(seed, count):
    rng = np.random.default_rng(seed)
    x, z, noise = rng.normal(size=(3, 8)), rng.normal(size=(count, 8)), rng.uniform(0.1, 2, count)
    total = z @ z.T / 8 + np.diag(noise)
    y = np.linalg.cholesky(total) @ rng.uniform(
        -3.4, 3.4, count
    )  # no channel is a surprise after those before
    rows, evidence, _ = swept(x, z, 1 / noise, y / noise, 0.0)
    gain = x @ z.T / 8 @ np.linalg.inv(total)
    np.testing.assert_allclose(rows.means[0], gain @ y, atol=1e-10)
    np.testing.assert_allclose(rows.columns[0] @ rows.columns[0].T, x @ x.T - gain @ z @ x.T, atol=1e-10)
    at_mean = stats.norm.logpdf(y, 0, noise**0.5).sum()
    assert evidence + at_mean == pytest.approx(stats.multivariate_normal(cov=total).logpdf(y))


@given(st.integers(0, 10**6))
def test_the_sums_give_the_error_of_leaving_each_member_and_its_copy_out(seed):
    rng = np.random.default_rng(seed)
    (x, z), tapers, noise = rng.normal(size=(2, 2, 6)), rng.random(2), 0.7
    sums = swept(x.reshape(1, -1), z.reshape(1, -1), np.array([1 / noise]), np.ones(1), 1.0, copies=1)[2]
    expected = 0.0
    for member in range(6):
        others = np.arange(6) != member
        gain = tapers @ ((x * z)[:, others].mean(axis=1) / (np.square(z[:, others]).mean(axis=1) + noise))
        expected += (x[0, member] - gain * z[0, member]) ** 2 + gain**2 * noise - x[0, member] ** 2
    expected *= 1 + np.square(z[0]).mean() / noise  # at the channel's place, it counts against what is left
    matrix = np.array([[sums[0], sums[1]], [sums[1], sums[2]]])
    assert tapers @ matrix @ tapers - 2 * sums[3:] @ tapers == pytest.approx(expected)


@given(st.integers(3, 8), st.integers(2, 20))
def test_more_members_keep_the_covariance_and_any_number_keeps_the_mean(size, count):
    members = np.random.default_rng(size).normal(size=(4, size))
    other = resized(members, count, models.Stream.of(0, "filter"))
    assert other.shape == (4, count)
    np.testing.assert_allclose(other.mean(axis=1), members.mean(axis=1), atol=1e-12)
    if count >= size:
        np.testing.assert_allclose(np.cov(other), np.cov(members), atol=1e-12)


def renewed(signs=1.0, obs_std=0.2, width=1.5, steps=12):
    """A smooth field, times the `signs`, that is drawn afresh at each step. So the exact posterior is known."""
    points = np.eye(256).reshape(256, 16, 16)
    root = np.reshape(signs, (-1, 1)) * gaussian_filter(points, (0, width, width), mode="wrap").reshape(
        256, 256
    )
    return models.discrete(
        lambda x: 0 * x,
        layout=xr.DataArray(np.zeros((16, 16)), dims=("y", "x")),
        periodic={"y": 16, "x": 16},
        noise_cov=30 * root @ root.T + 1e-4 * np.eye(256),
        obs_std=obs_std,
        network=80,
        steps=steps,
    )


def test_the_learned_radius_follows_the_correlations_and_copies_count_only_where_neighbours_are_alike():
    def learned(model):
        return pipeline.assimilate(model, model.simulate(0).observations, budget=12).isel(time=-1)

    wide, narrow = learned(renewed(width=2.5, steps=40)), learned(renewed(width=0.7, steps=40))
    assert wide.chosen_radius > 1.4 * narrow.chosen_radius
    unlike = learned(renewed(np.random.default_rng(0).choice([-1.0, 1.0], 256), width=2.5, steps=40))
    assert unlike.averaged_share < 0.1 < 0.25 < wide.averaged_share


def test_few_members_come_nearer_to_the_exact_mean_than_the_best_letkf():
    model = renewed()
    y = model.simulate(0).observations
    exact = pipeline.assimilate(model, y, "ekf").estimate
    rivals = [
        pipeline.assimilate(model, y, "letkf", samples=10, radius=radius) for radius in (0.7, 1, 1.5, 2.5)
    ]
    best = min((rival.estimate - exact).std() for rival in rivals)
    assert (pipeline.assimilate(model, y, budget=10).estimate - exact).std() < 0.9 * best


def line(noise=0.5, memory=0.8, **more):
    layout = xr.DataArray(np.zeros(80), {"x": np.arange(80.0)}, name="u")
    settings = {"obs_std": 0.5, "network": 40, "steps": 20, "periodic": {"x": 80}, **more}
    return models.discrete(lambda x: memory * (x + np.roll(x, 1, -1)) / 2, noise, layout=layout, **settings)


@pytest.mark.parametrize("sensor", [None, lambda x: x])
def test_the_log_likelihood_of_a_field_is_near_kalmans(sensor):
    y = line().simulate(0).observations
    exact, own = (
        pipeline.assimilate(line(), y, "kalman"),
        pipeline.assimilate(line(sensor=sensor), y, samples=150),
    )
    assert float(own.loglik.sum()) == pytest.approx(float(exact.loglik.sum()), abs=0.01 * y.size)


def test_few_members_do_not_favour_too_little_process_noise():
    y = line(steps=30).simulate(0).observations
    noises = [0.35, 0.42, 0.5, 0.6]
    for method, settings in (("kalman", {}), ("bsdef", {"samples": 20})):
        logliks = [pipeline.assimilate(line(noise), y, method, **settings).loglik.sum() for noise in noises]
        assert noises[np.argmax(logliks)] == 0.5


def test_a_fit_on_a_field_finds_kalmans_estimate():
    y, bounds = line(steps=10).simulate(0).observations, {"noise": (0.1, 2.0)}
    with warnings.catch_warnings(action="ignore"):
        own = pipeline.fit(line, y, bounds, starts=1, samples=200)
    low, high = pipeline.fit(line, y, bounds, "kalman", starts=1).interval["noise"]
    assert low < own.estimate["noise"] < high


def test_a_models_own_likelihood_is_obeyed_on_a_field_or_refused():
    model = line(0.0, 1.0, network=None, prior_std=3.0, observe=lambda x: x, log_likelihood=shifted)
    with pytest.raises(models.InputError, match="own log_likelihood"):
        pipeline.assimilate(model, np.zeros((1, 80)), localise=True)
    with pytest.raises(models.InputError, match="too small"):
        pipeline.assimilate(model, np.zeros((1, 80)), budget=20)


def shifted(x, y):
    return -2.0 * ((x - y - 3) ** 2).sum(-1)


def test_correlated_noise_and_unknown_parameters_run_at_a_small_budget():
    places = {"positions": np.arange(30), "period": 30, "dim": 30, "steps": 30}
    cov = 0.25 * 0.5 ** abs(np.arange(30)[:, None] - np.arange(30))

    def build(push=0.5):
        return models.discrete(lambda x: 0.7 * x + push, 0.3, obs_cov=cov, **places)

    model, _, truth, y = build().simulate(0)
    exact, own = (
        pipeline.assimilate(model, y, m, truth=truth, **s)
        for m, s in (("kalman", {}), ("bsdef", {"budget": 20}))
    )
    assert own.rmse.mean() < 1.15 * exact.rmse.mean()
    learning = pipeline.assimilate(models.with_unknown(build, {"push": (0.0, 0.5)}), y, budget=20)
    assert float(learning.estimate[-1, -1]) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("budget", [5, 40, 400, None])
def test_a_void_keeps_the_spread_of_its_climate(budget):
    model, _, truth, y = models.lorenz96(40, observed=20, steps=150, **RING).simulate(0)
    with warnings.catch_warnings(action="ignore"):
        later = pipeline.assimilate(model, y, truth=truth, budget=budget).isel(time=slice(75, None))
    assert later.rmse.mean(skipna=False) < 2.9  # the climate's deviation is 3.6
    assert 2.5 < later.spread[:, 25:35].mean(skipna=False) < 4.5


def test_a_curved_interval_gets_passes_and_a_straight_one_a_lag():
    def run(budget, **settings):
        model, _, truth, y = models.lorenz96(40, **{**RING, "steps": 40, **settings}).simulate(0)
        result = pipeline.assimilate(model, y, truth=truth, budget=budget, smooth=2)
        assert result.model_steps <= budget * 40 * model.substeps
        assert result.smoothed_rmse[20:].mean(skipna=False) < result.rmse[20:].mean()
        return result.isel(time=slice(20, None))

    curved, straight = run(100, dt=0.4, substeps=8, observe_every=2, obs_std=0.7), run(200)
    assert (curved.iterations.min() > 1, curved.lag.max(), curved.rmse.mean() < 0.8) == (True, 0, True)
    assert (straight.iterations.max(), straight.lag.min(), straight.rmse.mean() < 0.25) == (1, 3, True)


def test_the_units_of_the_state_do_not_matter():
    def estimate(unit):
        model = line(0.5 * unit, obs_std=0.5 * unit, prior_std=unit, steps=6)
        return pipeline.assimilate(model, model.simulate(0).observations, budget=10).estimate / unit

    np.testing.assert_allclose(estimate(1e-9), estimate(1e6), atol=1e-5)


@pytest.mark.parametrize("budget", [10, 120])
def test_a_saved_state_goes_on_with_the_same_bits(tmp_path, budget):
    model, _, _, y = models.lorenz96(40, steps=10, **RING).simulate(0)
    y[4] = np.nan
    online = pipeline.Online(model, budget=budget)
    for row in y:
        online.update(row)
        online.save(tmp_path / "s.npz")
        online = pipeline.Online.load(tmp_path / "s.npz", model)
    np.testing.assert_array_equal(
        online.belief.mean, pipeline.assimilate(model, y, budget=budget).estimate[-1]
    )


@pytest.mark.parametrize("form", ["ensemble", "banded", "lagged"])
def test_a_state_that_the_last_release_saved_goes_on(form):
    model, _, truth, y = released_problem(form).simulate(0)
    online = pipeline.Online.load(Path(__file__).with_name(f"online_{form}.npz"), model)
    for row in y[6:]:
        belief = online.update(row)
    assert np.sqrt(np.mean((belief.mean - truth[-1]) ** 2)) < 2 * np.sqrt(np.mean(belief.std**2)) < 2


def released_problem(form):
    """Each state was saved by 056d8ed, after six observations of seed 0."""
    if form == "ensemble":
        return line(steps=12)
    if form == "banded":
        return models.lorenz96(20, "identity", dt=0.05, diffusion=0, obs_std=1, steps=12)
    return models.lorenz63(steps=12, dt=0.1, substeps=10)


def test_neighbours_wrap_only_on_a_periodic_axis_and_stay_in_their_variable():
    grid = (("y", "x"), np.zeros((4, 5)))
    model = models.discrete(
        lambda x: x, layout=xr.Dataset({"u": grid, "v": grid}), periodic={"x": 5}, obs_std=1.0
    )
    north, south, east, west = model.geometry.neighbours
    assert (north[19], south[0], east[4], west[20], north[20]) == (19, 0, 0, 24, 25)


def test_a_point_among_constant_ones_gets_no_copy_in_any_units():
    forecast = Subspace(np.zeros(3), np.array([[0.0, 0.0], [1e9, -1e9], [0.0, 0.0]]))
    assert not moved_copy(forecast, [np.array([1, 2, 2]), np.array([0, 0, 1])], 0).any()
