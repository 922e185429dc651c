"""Land, curvilinear grids, meshes, the poles, surface variables, parameters and smoothers on a layout."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import models
import pipeline
from models.layout import Layout
from models.sensors.reports import network_sites

LOCAL = ["letkf", "lgetkf", "eakf", "rhf", "lpf", "lienks", "bsdef"]


def on_sphere(lat, lon):
    north, east = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)


def turned(lat, lon, north, east):
    """Places near (0, 0), carried to another part of the globe."""
    a, b = np.radians([north, east])
    up = np.array([[np.cos(a), 0, -np.sin(a)], [0, 1, 0], [np.sin(a), 0, np.cos(a)]])
    round_ = np.array([[np.cos(b), -np.sin(b), 0], [np.sin(b), np.cos(b), 0], [0, 0, 1]])
    x, y, z = np.moveaxis(on_sphere(lat, lon) @ (round_ @ up).T, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def grid(kind, north=40.0, east=179.0):
    """About 9 × 11 degrees. By default it lies across the date line."""
    j, i = np.mgrid[-4.0:5, -5.0:6]
    if kind == "regular":
        return xr.DataArray(0 * j, {"lat": north + j[:, 0], "lon": east + i[0]}, name="t")
    lat, lon = turned(j + 0.2 * i + 0.02 * i**2, i - 0.2 * j, north, east)
    if kind == "curvilinear":
        return xr.DataArray(0 * j, {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}, ("y", "x"), "t")
    order = np.random.default_rng(0).permutation(lat.size)
    coords = {"lat": ("node", lat.ravel()[order]), "lon": ("node", lon.ravel()[order])}
    return xr.DataArray(np.zeros(lat.size), coords, "node", "t")


def vectors_of(layout):
    lat, lon = (each.broadcast_like(layout).transpose(*layout.dims) for each in (layout.lat, layout.lon))
    return on_sphere(lat.values.ravel(), lon.values.ravel())


def interpolated(layout, values, lat, lon):
    layout = Layout.of(layout, None)
    sites = network_sites(layout, {"lat": lat, "lon": lon})
    return layout.interpolation(sites.places, sites.variables) @ layout.flat("values", values)


@given(st.sampled_from(["curvilinear", "mesh"]), st.floats(-90, 90), st.floats(-180, 180), st.integers(0, 99))
def test_a_smooth_field_is_interpolated_anywhere_on_the_globe(kind, north, east, seed):
    rng, layout = np.random.default_rng(seed), grid(kind, north, east)
    slope, (lat, lon) = rng.normal(size=3), turned(*rng.uniform(-2.5, 2.5, (2, 20)), north, east)
    field = (vectors_of(layout) @ slope).reshape(layout.shape)
    found = interpolated(layout, field, lat, lon + 360 * rng.integers(-1, 2, 20))
    np.testing.assert_allclose(found, on_sphere(lat, lon) @ slope, atol=4e-4)  # the cells are 0.02 wide
    for outside in (turned(0.0, 9.0, north, east), (-north, east + 180)):
        with pytest.raises(models.InputError, match="outside"):
            interpolated(layout, field, *outside)


@pytest.mark.parametrize("kind", ["regular", "curvilinear", "mesh"])
def test_a_global_grid_has_no_seam(kind):
    rng, lat, lon = np.random.default_rng(0), np.arange(-87.5, 90, 5), np.arange(0.0, 360, 5)
    layout, reach = xr.DataArray(np.zeros((36, 72)), {"lat": lat, "lon": lon}), 90
    lon, lat = np.meshgrid(lon, lat)
    if kind == "curvilinear":
        coords = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon + lat / 9)}
        layout, reach = xr.DataArray(layout.values, coords, ("y", "x")), 87
    if kind == "mesh":  # Fibonacci's spiral
        lat, lon = np.degrees(np.arcsin(np.linspace(-1, 1, 3002)[1:-1])), 137.50776 * np.arange(3000) % 360
        layout = xr.DataArray(np.zeros(3000), {"lat": ("node", lat), "lon": ("node", lon)}, "node")
    lat, lon = np.append(rng.uniform(-reach, reach, 400), [reach, -reach]), rng.uniform(-180, 180, 402)
    found = interpolated(layout, (vectors_of(layout) @ [1, 2, 3]).reshape(layout.shape), lat, lon)
    np.testing.assert_allclose(found, on_sphere(lat, lon) @ [1, 2, 3], atol=0.01)


def coastal_problem(kind):
    """With the Kalman analysis of reports on some wet points."""
    rng, layout = np.random.default_rng(1), grid(kind)
    vectors = vectors_of(layout)
    is_wet = vectors[:, 1] > -0.03
    wet = vectors[is_wet]
    cov = np.exp(-np.square(wet[:, None] - wet).sum(axis=2) / (2 * np.radians(1.5) ** 2)) + 0.01 * np.eye(
        len(wet)
    )
    seen = rng.choice(len(wet), 15, replace=False)
    values = (np.linalg.cholesky(cov) @ rng.normal(size=len(wet)))[seen] + 0.7 * rng.normal(size=15)
    exact = np.full(len(vectors), np.nan)
    exact[is_wet] = cov[:, seen] @ np.linalg.solve(cov[np.ix_(seen, seen)] + 0.49 * np.eye(15), values)
    x, y, z = wet[seen].T
    reports = pd.DataFrame({"time": 1, "lat": np.degrees(np.arcsin(z)), "lon": np.degrees(np.arctan2(y, x))})

    def step(t):
        assert t.shape[-layout.ndim :] == layout.shape
        return np.where(is_wet.reshape(layout.shape), t, np.nan)

    masked = layout.where(is_wet.reshape(layout.shape))
    model = models.discrete(step, layout=masked, prior_cov=cov, obs_std=0.7, dt=1.0)
    return model, reports.assign(value=values), exact.reshape(layout.shape)


@pytest.mark.parametrize("kind", ["regular", "curvilinear", "mesh"])
@pytest.mark.parametrize("method", ["kalman", *LOCAL])
def test_each_local_method_nears_the_kalman_filter_beside_a_coast(kind, method):
    model, reports, exact = coastal_problem(kind)
    settings = {"kalman": {}, "bsdef": {"samples": 100, "localise": True}}.get(
        method, {"samples": 100, "radius": 2.5, "rtps": 0, "inflation": 1}
    )
    if method == "lpf":
        settings.update(samples=200, ess_target=0.05, radius=1.5)
    field = pipeline.fields(pipeline.assimilate(model, reports, method, **settings), "estimate")[0].values
    np.testing.assert_array_equal(np.isnan(field), np.isnan(exact))
    distance = np.sqrt(np.nanmean((field - exact) ** 2) / np.nanmean(exact**2))
    assert distance < {"kalman": 1e-3, "lpf": 0.55}.get(method, 0.4)


@pytest.mark.parametrize("kind", ["regular", "curvilinear", "mesh"])
def test_the_maps_leave_the_land_blank_and_mark_the_reports(kind):
    model, reports, exact = coastal_problem(kind)
    panels = pipeline.plot_fields(pipeline.assimilate(model, reports, "kalman")).axes
    drawn = np.ma.filled(panels[0].collections[0].get_array(), np.nan)
    np.testing.assert_allclose(drawn.ravel(), exact.ravel(), atol=1e-3)
    lon, lat = panels[1].lines[0].get_data()
    np.testing.assert_allclose(np.sort(lat), np.sort(reports.lat), atol=1e-6)
    assert np.ptp(lon) < 20


def test_a_coastal_report_sees_only_the_sea_and_one_on_land_is_counted():
    layout = xr.DataArray([0, 0, np.nan, np.nan], {"x": np.arange(4.0)})
    model = models.discrete(lambda u: u, layout=layout, prior_mean=10.0, prior_std=1.0, obs_std=1.0, dt=1.0)
    reports = pd.DataFrame({"time": 1, "x": [1.7, 2.5], "value": 12.0})
    with pytest.warns(UserWarning, match="1 outside.*row 2: the place is on land"):
        result = pipeline.assimilate(model, reports, "kalman")
    np.testing.assert_allclose(result.estimate[0], [10, 11])


def test_a_layout_without_values_has_no_land():
    layout = xr.DataArray(coords={"x": np.arange(5.0)}, dims="x")
    assert models.discrete(lambda u: u, layout=layout, obs_std=1.0).dim == 5


@pytest.mark.parametrize(
    ("name", "levels", "attrs", "surface"),
    [
        ("level", [1000, 700, 400, 100], {"units": "hPa"}, 1000),
        ("level", [1000, 700, 400, 100], {}, 1000),
        ("depth", [5, 50, 200, 1000], {"units": "m", "positive": "down"}, 5),
        ("z", [-900, -300, -80, -2], {"units": "m", "positive": "up"}, -2),
        ("pres", [4, 100, 500, 1000], {"units": "dbar"}, 4),
    ],
)
@pytest.mark.parametrize("direction", [1, -1])
def test_a_surface_variable_lies_at_the_surface(name, levels, attrs, surface, direction):
    coords = {name: (name, np.array(levels, float)[::direction], attrs), "x": np.arange(6.0)}
    layout = Layout.of(
        xr.Dataset({"air": ((name, "x"), np.zeros((4, 6))), "ground": ("x", np.zeros(6))}, coords), None
    )
    assert set(layout.places[layout.slices["ground"], layout.names.index(name)]) == {surface}


@pytest.mark.parametrize("kind", ["regular", "curvilinear"])
@pytest.mark.parametrize("method", ["letkf", "eakf"])
def test_the_order_and_direction_of_the_axes_change_no_mean(kind, method):
    rng, layout = np.random.default_rng(0), grid(kind)
    members = layout + xr.DataArray(
        rng.normal(size=(12, *layout.shape)), dims=("member", *layout.dims)
    ).cumsum(layout.dims)
    reports = pd.DataFrame({"time": 1, "lat": [39.3, 41.1], "lon": [178.2, -179.6], "value": [3.0, -2.0]})

    def analysis(members):
        model = models.discrete(
            lambda t: t, layout=members.isel(member=0), sample_prior=members, obs_std=0.5, dt=1.0
        )
        return pipeline.fields(pipeline.assimilate(model, reports, method, samples=12, radius=2), "estimate")[
            0
        ]

    first, second = layout.dims
    reverse = {first: slice(None, None, -1)}
    plain = analysis(members.transpose("member", first, second))
    other = (
        analysis(members.isel(reverse).transpose("member", second, first))
        .isel(reverse)
        .transpose(first, second)
    )
    increment = np.abs(plain - members.mean("member")).max()
    assert np.abs(other.values - plain.values).max() < 0.1 * increment


@pytest.mark.parametrize("method", ["letkf", "eakf", "bsdef", "ekf"])
def test_an_unknown_parameter_follows_the_fields(method):
    layout = grid("regular", east=0.0)
    layout = layout.where(layout.lat + layout.lon < 46)

    def build(source=0.5):
        return models.discrete(
            lambda t: 0.7 * t + source, 0.2, layout=layout, obs_std=0.3, network=12, dt=1.0, steps=25
        )

    model = models.with_unknown(build, {"source": (0.0, 0.5)})
    result = pipeline.assimilate(model, model.simulate(0).observations, method)
    assert abs(result.estimate[-1, -1] - 0.5) < 0.07
    assert pipeline.fields(result, "estimate")[-1].mean() == pytest.approx(0.5 / 0.3, rel=0.15)


@pytest.mark.parametrize("method", ["letkf", "lgetkf", "eakf", "bsdef"])
@pytest.mark.parametrize("shape", [(96,), (12, 12)])
def test_a_smoother_on_a_field_beats_its_filter_and_covers_the_truth(method, shape):
    periods = dict(zip("xy", shape, strict=False))
    layout = xr.DataArray(np.zeros(shape), {name: np.arange(float(size)) for name, size in periods.items()})
    gaps = [
        size / np.pi * np.sin(np.pi * (x[:, None] - x) / size)
        for x, size in zip(np.indices(shape).reshape(len(shape), -1), shape, strict=True)
    ]
    cov = np.exp(-np.sum(np.square(gaps), axis=0) / (2 * 2.5**2)) + 1e-3 * np.eye(layout.size)
    settings = {
        "noise_cov": 0.09 * cov,
        "prior_cov": cov,
        "obs_std": 0.3,
        "network": 24,
        "dt": 1.0,
        "steps": 40,
    }
    model = models.discrete(
        lambda u: 0.95 * (0.3 * u + 0.7 * np.roll(u, 1, -1)), layout=layout, periodic=periods, **settings
    )
    run = model.simulate(2)
    result = pipeline.assimilate(model, run.observations, method, truth=run.truth, smooth=True)
    assert result.smoothed_rmse.mean() < 0.98 * result.rmse.mean()
    assert min(0.9, result.coverage.mean() - 0.02) < result.smoothed_coverage.mean() < 0.99
