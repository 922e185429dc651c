"""The local methods on fields, against the Kalman filter, quadrature and brute force."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import models
import pipeline
from filters.bsdef.local.channels import weighed
from filters.local.lpf import covariance_root, tempered
from filters.local.rhf import rank_histogram_update
from filters.numerics.subspace import left_out_shares
from models.layout import Layout


def drifting(shape=(6, 8), **more):
    """A linear field that drifts to the east."""
    layout = xr.DataArray(np.zeros(shape), dims=("y", "x"))

    def advance(x):
        return 0.5 * x + 0.3 * np.roll(x, 1, -1) + 0.15 * np.roll(x, 1, -2)

    settings = {"noise_std": 0.4, "obs_std": 0.5, "network": 16, "steps": 12, "dt": 1.0, **more}
    return models.discrete(advance, layout=layout, periodic=dict(zip("yx", shape, strict=True)), **settings)


@pytest.mark.parametrize(
    ("method", "settings", "tolerance"),
    [
        ("letkf", {"rtps": 0}, 0.2),
        ("lgetkf", {"groups": 3}, 0.2),
        ("lienks", {"rtps": 0, "inflation": 1}, 0.2),
        ("eakf", {"rtps": 0, "inflation": 1}, 0.2),
        ("rhf", {"rtps": 0, "inflation": 1}, 0.2),
        ("lpf", {"rtps": 0, "inflation": 1, "radius": 1, "ess_target": 0.05}, 0.35),
        ("bsdef", {"localise": True}, 0.2),
    ],
)
def test_many_members_come_near_the_kalman_filter(method, settings, tolerance):
    model = drifting(
        steps=5, network=lambda t: {"y": (np.arange(12) * 0.5 + t) % 6, "x": np.arange(12) * 1.7 % 8}
    )
    y = model.simulate(0).observations
    exact, result = (
        pipeline.assimilate(model, y, "ekf"),
        pipeline.assimilate(model, y, method, samples=150, **settings),
    )
    assert np.sqrt((((result.estimate - exact.estimate) / exact.spread) ** 2).mean()) < tolerance
    assert (result.spread / exact.spread).mean() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("budget", [None, 600])
def test_bsdef_is_exact_on_a_small_linear_field(budget):
    model = drifting((4, 4), steps=4, network=5)
    y = model.simulate(0).observations
    exact, result = pipeline.assimilate(model, y, "ekf"), pipeline.assimilate(model, y, budget=budget)
    np.testing.assert_allclose(result.estimate, exact.estimate, atol=0.03)


@pytest.mark.parametrize("method", ["bsdef", "letkf"])
def test_smoothing_a_field_lowers_its_error(method):
    model, _, truth, y = models.kolmogorov(size=16, steps=20, observe_every=3).simulate(0)
    result = pipeline.assimilate(model, y, method, truth=truth, smooth=3)
    assert result.smoothed_rmse.mean() < 0.9 * result.rmse.mean()


@pytest.mark.parametrize(("dt", "iterates"), [(0.25, False), (4.0, True)])
def test_bsdef_iterates_only_when_the_interval_is_not_linear_and_keeps_its_budget(dt, iterates):
    model, _, truth, y = models.kolmogorov(size=16, dt=dt, steps=8, observe_every=2).simulate(0)
    result = pipeline.assimilate(model, y, "bsdef", truth=truth, samples=30, budget=92)
    assert (result.iterations[3:].mean() > 1) == iterates
    assert result.model_steps <= 92 * 8
    assert result.rmse[-1] < 0.5


def test_a_lost_field_is_suspect_and_idle_settings_get_a_warning():
    model = models.kolmogorov(size=16, steps=30)
    other = model.simulate(0, truth=models.kolmogorov(size=16, steps=30, forcing=-4.0))
    with pytest.warns(RuntimeWarning, match="suspect"):
        pipeline.assimilate(other.model, other.observations, "bsdef", budget=10)
    with pytest.warns(UserWarning, match="no use for neighbours"):
        pipeline.assimilate(other.model, other.observations[:1], "bsdef", neighbours=3)


def test_a_channel_is_weighed_as_by_importance_sampling():
    model = drifting(network={"y": [0.0], "x": [0.0]}, sensor=np.arctan, obs_std=0.4)
    members = 1 + 2 * np.random.default_rng(0).standard_normal((48, 20))
    _, *moments, evidence = weighed(members, models.Observation(model.sensor, np.array([0.3]), 0.0, 1.0))
    z = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    weights = stats.norm.pdf(0.3, np.arctan(members[0].mean() + members[0].std(ddof=1) * z), 0.4)
    shift = np.average(z, weights=weights)
    np.testing.assert_allclose(
        np.ravel(moments), [shift, np.average((z - shift) ** 2, weights=weights)], atol=1e-3
    )
    assert evidence == pytest.approx(np.log(weights.mean()), abs=1e-3)


def test_the_left_out_error_is_the_true_error_of_a_sampled_gain():
    """One variable, seen by 30 noisy channels whose slopes the 20 members must estimate."""
    rng, size, predicted, true = np.random.default_rng(0), 19, [], []
    cov = 0.5 * np.eye(31) + 0.5
    for _ in range(400):
        x, y = np.split(rng.multivariate_normal(np.zeros(31), cov, size).T, [1])
        spectrum, vectors = np.linalg.eigh(y.T @ y)
        gain, shares = 1 / (size + spectrum), left_out_shares(spectrum)
        predicted.append(np.sum((x @ vectors) ** 2 * shares) / size)
        error = np.append(1, -(x @ vectors * gain @ vectors.T @ y.T))
        true.append(error @ cov @ error + error[1:] @ error[1:])
    assert np.mean(predicted) == pytest.approx(np.mean(true), rel=0.1)


def test_the_rank_histogram_keeps_two_branches():
    prior = stats.norm.ppf((np.arange(400) + 1) / 401)
    moved = rank_histogram_update(prior, prior.argsort(), -0.5 * ((prior**2 - 1) / 0.1) ** 2, 1.0)
    assert np.mean(moved > 0) == 0.5
    assert np.median(np.abs(moved)) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("count", [2, 10, 1000])
@pytest.mark.parametrize("side", [1, -1])
def test_the_rank_histogram_has_gaussian_tails(count, side):
    prior = side * np.arange(count, dtype=float)
    moved = rank_histogram_update(prior, prior.argsort(), np.where(prior == 0, 0.0, -1e3), 2.0)
    levels = 1.5 * np.arange(1, count + 1) / (count + 1)  # the tail has the mass 1, and the first gap has ½
    expected = 2 * (stats.norm.ppf(levels / (count + 1)) - stats.norm.ppf(1 / (count + 1)))
    np.testing.assert_allclose(side * moved[levels < 1], expected[levels < 1], atol=1e-10)


@given(st.integers(2, 60), st.floats(0, 300), st.integers(0, 1000))
def test_the_root_of_a_weighted_covariance_is_that_of_a_decomposition(count, sharpness, seed):
    weights = special.softmax(sharpness * np.random.default_rng(seed).standard_normal(count))
    values, vectors = np.linalg.eigh(np.diag(weights) - np.outer(weights, weights))
    expected = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    np.testing.assert_allclose(covariance_root(weights[None])[0], expected, atol=1e-7)


@given(st.floats(0.1, 1000), st.floats(0.1, 0.9))
def test_tempering_leaves_just_enough_members(scale, share):
    log_weights = scale * np.random.default_rng(0).standard_normal((1, 40))
    effective = 1 / np.sum(tempered(log_weights, share) ** 2) / 40
    untempered = 1 / np.sum(tempered(log_weights, 1e-9) ** 2) / 40
    assert effective == pytest.approx(max(share, untempered), rel=0.02)


def test_distances_on_the_sphere_cross_the_date_line_and_the_pole():
    layout = Layout.of(xr.DataArray(np.zeros((2, 4)), {"lat": [0.0, 89], "lon": [0.0, 90, 180, 270]}), None)
    points = layout.positions(np.array([[0, 179.0], [0, -179], [89, 0], [89, 180]]))
    np.testing.assert_allclose(np.linalg.norm(points[::2] - points[1::2], axis=1), 2, rtol=1e-3)
    assert layout.interpolation(np.array([[0, -45.0]]), np.zeros(1, int)).toarray()[0, :4].tolist() == [
        0.5,
        0,
        0,
        0.5,
    ]


def test_ensf_tracks_a_field_in_any_unit():
    errors = []
    for unit in (1.0, 1000.0):
        model = drifting(network=None, noise_std=0.4 * unit, obs_std=0.2 * unit, prior_std=unit)
        _, _, truth, y = model.simulate(0)
        errors.append(
            float(pipeline.assimilate(model, y, "ensf", truth=truth, samples=20).rmse.mean()) / unit
        )
    assert errors[0] == pytest.approx(errors[1], rel=1e-6)
    assert errors[0] < 0.3


@pytest.mark.parametrize(("noise", "value"), [(0.4, 0.3), (1e-3, 0.3), (1e-5, -2.0), (1.0, 25.0)])
def test_a_channel_that_is_precise_or_far_away_is_weighed_exactly(noise, value):
    members = 1 + 2 * np.random.default_rng(0).standard_normal((48, 20))
    found = []
    for sensor in (None, lambda x: x):
        model = drifting(network={"y": [0.0], "x": [0.0]}, sensor=sensor, obs_std=noise)
        observation = models.Observation(model.sensor, np.array([value]), 0.0, 1.0)
        found.append(np.hstack(weighed(members, observation)[1:]))
    np.testing.assert_allclose(*found, rtol=0.02)


def test_precise_reports_through_a_sensor_are_used_in_full():
    model, _, truth, y = drifting((8, 10), network=None, sensor=np.sinh, obs_std=0.005, steps=6).simulate(0)
    assert pipeline.assimilate(model, y, truth=truth).rmse[2:].mean() < 0.01


def test_levels_in_another_unit_are_as_far_apart_as_the_grid_points():
    def positions(levels, names, **units):
        coords = {"level": levels, names[0]: [0.0, 2.0], names[1]: [0.0, 2.0, 4.0, 6.0]}
        array = xr.DataArray(np.zeros((3, 2, 4)), coords)
        for name, unit in units.items():
            array[name].attrs["units"] = unit
        layout = Layout.of(array, None)
        return np.linalg.norm(np.diff(layout.positions(layout.places[::8]), axis=0), axis=1)

    np.testing.assert_allclose(positions([900.0, 700, 500], ("Lat", "Lon")), 2)
    np.testing.assert_allclose(positions([0.0, 50, 100], "yx", level="m", x="km"), 2)
    np.testing.assert_allclose(positions([0.0, 50, 100], "yx"), 50)


def c_grid(**names):
    """Two velocities on the faces of a height's cells."""
    y, x, xu, yv = ({"y": "y", "x": "x", "xu": "x_u", "yv": "y_v", **names}).values()
    coords = {y: np.arange(5.0), x: np.arange(6.0), xu: np.arange(6) + 0.5, yv: np.arange(6) - 0.5}
    variables = {"u": (y, xu), "v": (yv, x), "h": (y, x)}
    return xr.Dataset(
        {name: (dims, np.zeros([len(coords[dim]) for dim in dims])) for name, dims in variables.items()},
        coords,
    )


def test_staggered_variables_lie_at_their_own_places():
    layout = Layout.described(Layout.of(c_grid(), {"x": 6}).describe())
    assert (layout.names, layout.all_axes["x_u"].period) == (["y", "x"], 6)
    firsts = [layout.places[part.start + 7].tolist() for part in layout.slices.values()]
    assert firsts == [[1, 1.5], [0.5, 1], [1, 1]]
    places, plane = np.array([[1.2, 2.1], [-0.4, 3.3], [3.5, 0.7]]), [2.0, 3.0]
    np.testing.assert_allclose(
        layout.interpolation(places, np.arange(3)) @ layout.places @ plane, places @ plane
    )


def test_a_staggered_grid_is_filtered_from_gridded_reports():
    def advance(fields):
        return {name: 0.9 * np.roll(each, 1, -1) for name, each in fields.items()}

    model = models.discrete(advance, 0.4, layout=c_grid(), periodic={"x": 6}, obs_std=0.3, dt=1.0, steps=4)
    _, _, truth, y = model.simulate(0)
    exact = pipeline.assimilate(model, y, "kalman")
    reports = pipeline.fields(exact.assign(estimate=exact.estimate.copy(data=y)), "estimate")
    assert reports.u.dims == ("time", "y", "x_u")
    np.testing.assert_allclose(pipeline.assimilate(model, reports, "ekf").estimate, exact.estimate, atol=1e-6)
    result = pipeline.assimilate(model, reports, "bsdef", truth=truth)
    assert result.rmse.mean() < 0.4  # the prior's deviation is 1, and the Kalman filter's 0.26
    assert len(pipeline.plot_fields(result, variable="v").axes) >= 4


def test_axes_that_cannot_be_matched_are_refused():
    with pytest.raises(models.InputError, match="names that begin alike"):
        Layout.of(c_grid(xu="face"), None)
    with pytest.raises(models.InputError, match="reaches far beyond it"):
        Layout.of(c_grid().assign_coords(x_u=1000 * np.arange(6)), None)


@given(st.integers(0, 999), st.integers(1, 30))
def test_a_sensor_needs_only_the_components_that_it_reads(seed, reports):
    rng = np.random.default_rng(seed)
    network = {"y": rng.uniform(0, 39, reports), "x": rng.uniform(0, 39, reports)}
    layout = xr.DataArray(np.zeros((40, 40)), dims=("y", "x"))
    whole = models.discrete(lambda x: x, layout=layout, network=network, sensor=np.arctan).sensor
    sensor, read = whole.on_components_read()
    states = rng.standard_normal((3, 1600))
    assert len(read) <= 4 * reports
    np.testing.assert_allclose(sensor.observe(states[:, read]), whole.observe(states))
