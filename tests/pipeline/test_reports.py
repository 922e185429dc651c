"""Reports on a linear field, against a Kalman filter that is written out here."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

import models
import pipeline
from models import InputError

LAT, LON = np.array([60.0, 50, 40, 30]), np.array([-20.0, -10, 0, 10, 20])
SHAPE = (len(LAT), len(LON))


def advance(x):
    return 0.6 * x + 0.3 * np.roll(x, 1, axis=-1)


def field_model(**more):
    layout = xr.DataArray(np.zeros(SHAPE), coords={"lat": LAT, "lon": LON}, name="heat", attrs={"units": "K"})
    return models.discrete(advance, layout=layout, noise_std=0.3, obs_std=0.5, dt=1.0, prior_time=0.0, **more)


def some_reports(times=(1, 2, 4, 5), stations=6, seed=0):
    """Each station misses some times."""
    rng = np.random.default_rng(seed)
    places = pd.DataFrame({"lat": rng.uniform(30, 60, stations), "lon": rng.uniform(-20, 20, stations)})
    places["station"] = [f"s{index}" for index in range(stations)]
    frame = pd.DataFrame({"time": np.array(times, float)}).merge(places, how="cross")
    frame = frame.assign(value=rng.standard_normal(len(frame)), std=rng.uniform(0.2, 1, len(frame)))
    return frame[np.arange(len(frame)) % 5 != 3].reset_index(drop=True)


def operator(frame):
    units = np.eye(np.prod(SHAPE)).reshape(*SHAPE, -1)
    return RegularGridInterpolator((LAT, LON), units)(frame[["lat", "lon"]].to_numpy())


def exact_means(frame):
    dim, means = np.prod(SHAPE), []
    step = advance(np.eye(dim).reshape(dim, *SHAPE)).reshape(dim, dim).T
    mean, cov = np.zeros(dim), np.eye(dim)
    for time in range(1, int(frame.time.max()) + 1):
        mean, cov = step @ mean, step @ cov @ step.T + 0.09 * np.eye(dim)
        if len(now := frame[frame.time == time]):
            h = operator(now)
            gain = cov @ h.T @ np.linalg.inv(h @ cov @ h.T + np.diag(now["std"] ** 2))
            mean, cov = mean + gain @ (now.value.to_numpy() - h @ mean), cov - gain @ h @ cov
            means.append(mean)
    return np.array(means)


def estimate(source, method="ekf", **more):
    return pipeline.assimilate(field_model(), source, method, **more).estimate.to_numpy()


@settings(max_examples=10)
@given(st.integers(0, 1000), st.booleans())
def test_any_order_and_either_longitude_give_the_kalman_filter(seed, is_east):
    frame = some_reports(seed=seed)
    if seed % 2:  # every report has a place of its own
        frame["lat"] = np.random.default_rng(seed).uniform(30, 60, len(frame))
    mixed = frame.sample(frac=1, random_state=seed).assign(
        lon=lambda own: own.lon % 360 if is_east else own.lon
    )
    np.testing.assert_allclose(estimate(mixed[mixed.columns[::-1]]), exact_means(frame), atol=1e-6)


def _points(frame):
    dataset = xr.Dataset({name: ("obs", frame[name].to_numpy()) for name in ("time", "value", "std")})
    dataset["Y"] = ("obs", frame.lat.to_numpy(), {"standard_name": "latitude"})
    dataset["X"] = ("obs", frame.lon.to_numpy(), {"units": "degrees_east"})
    return dataset.rename(value="heat", std="heat_std")


def _stations(frame):
    places = frame.groupby("station")[["lat", "lon"]].first().to_xarray()
    return frame.set_index(["station", "time"])[["value", "std"]].to_xarray().assign_coords(places)


def _ragged(frame, is_indexed):
    frame = frame if is_indexed else frame.sort_values("station", kind="stable")
    own = frame.groupby("station")
    dataset = xr.Dataset({name: ("obs", frame[name].to_numpy()) for name in ("time", "value", "std")})
    dataset = dataset.assign({name: ("site", own[name].first().to_numpy()) for name in ("lat", "lon")})
    if is_indexed:
        return dataset.assign(owner=("obs", own.ngroup().to_numpy(), {"instance_dimension": "site"}))
    return dataset.assign(size=("site", own.size().to_numpy(), {"sample_dimension": "obs"}))


def _padded(frame):
    frame = frame.assign(obs=frame.groupby("station").cumcount()).set_index(["station", "obs"])
    return frame[["time", "value", "std", "lat", "lon"]].to_xarray()


WRITERS = {
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "b.csv": lambda frame, path: frame.rename(columns={"lat": "Latitude", "value": "heat"}).to_csv(
        path, sep=";", decimal=","
    ),
    "a.parquet": lambda frame, path: frame.set_index(["time", "station"]).to_parquet(path),
    "points.nc": lambda frame, path: _points(frame).to_netcdf(path),
    "stations.nc": lambda frame, path: _stations(frame).to_netcdf(path),
    "contiguous.nc": lambda frame, path: _ragged(frame, False).to_netcdf(path),
    "indexed.nc": lambda frame, path: _ragged(frame, True).to_netcdf(path),
    "padded.nc": lambda frame, path: _padded(frame).to_netcdf(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_form_of_file_gives_the_kalman_filter(name, tmp_path):
    WRITERS[name](some_reports(), tmp_path / name)
    np.testing.assert_allclose(estimate(tmp_path / name), exact_means(some_reports()), atol=1e-6)


def test_a_grid_is_matched_by_its_coordinates(tmp_path):
    values = np.random.default_rng(0).standard_normal((3, *SHAPE))
    grid = xr.DataArray(values, coords={"time": [1.0, 2, 3], "lat": LAT, "lon": LON}, name="heat")
    turned = grid.assign_coords(lon=LON % 360).sortby(["lon", "lat"]).transpose("lon", "time", "lat")
    turned.to_netcdf(tmp_path / "grid.nc")
    exact = exact_means(grid.to_dataframe("value").reset_index().assign(std=0.5))
    for source in (values, turned, tmp_path / "grid.nc"):
        np.testing.assert_allclose(estimate(source), exact, atol=1e-6)


def test_dates_are_kept_as_labels(tmp_path):
    frame = some_reports()
    dated = frame.assign(time=pd.Timestamp("2024-02-27") + pd.to_timedelta(6 * frame.time, unit="h"))
    _stations(dated).to_netcdf(tmp_path / "dated.nc")
    model = models.discrete(
        advance, layout=xr.DataArray(np.zeros(SHAPE), {"lat": LAT, "lon": LON}), noise_std=0.3
    )
    for source in (dated, tmp_path / "dated.nc"):
        result = pipeline.assimilate(model, source, "ekf", time_unit="6h")
        np.testing.assert_allclose(result.estimate, exact_means(frame), atol=1e-6)
        assert pipeline.fields(result, "estimate").time[-1] == dated.time.max()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.assign(lat=61.0), "row 1: lat=61 is outside .* No report lies inside"),
        (lambda frame: frame.assign(variable="wind"), "'wind' is unknown; the model has heat"),
        (lambda frame: frame.assign(std=0.0), "std=0 is not a positive"),
        (lambda frame: frame.drop(columns="lon"), "no column lon"),
        (lambda frame: frame.drop(columns="time"), "need a column of times"),
        (lambda frame: frame.rename(columns={"value": "reading"}), "data.channels can name"),
    ],
)
def test_bad_reports_get_a_message(change, message):
    with pytest.raises(InputError, match=message):
        estimate(change(some_reports()))


def test_doubtful_reports_get_a_warning():
    frame = some_reports()
    with pytest.warns(UserWarning, match="sigma is left out"):
        estimate(frame.rename(columns={"std": "sigma"}))
    with pytest.warns(UserWarning, match="1 report.* are copies"):
        estimate(pd.concat([frame, frame[:1]]))


def test_held_out_stations_score_the_analysis_and_never_reach_it():
    frame = some_reports()
    is_held = frame.station.isin(["s1", "s4"])
    result, exact = (
        pipeline.assimilate(field_model(), frame, "ekf", holdout=["s1", "s4"]),
        exact_means(frame[~is_held]),
    )
    np.testing.assert_allclose(result.estimate, exact, atol=1e-6)
    errors = [
        np.sqrt(np.mean((operator(now) @ mean - now.value) ** 2))
        for mean, (_, now) in zip(exact, frame[is_held].groupby("time"), strict=True)
    ]
    np.testing.assert_allclose(result.holdout_rmse, errors, atol=1e-6)
    assert pipeline.scores(result).holdout_rmse[0] == pytest.approx(np.mean(errors), abs=1e-6)
    with pytest.raises(InputError, match="names of stations"):
        estimate(frame, holdout=["s9"])


def test_gross_errors_are_left_out_and_counted():
    frame = some_reports()
    bad = frame.assign(value=frame.value.where(frame.index != 7, 40.0))
    result = pipeline.assimilate(field_model(), bad, "ekf", reject=6)
    np.testing.assert_allclose(result.estimate, exact_means(frame.drop(index=7)), atol=1e-6)
    assert result.rejected.values.tolist() == [0, 1, 0, 0]
    with pytest.warns(RuntimeWarning, match="heat at lat=.* deviations"):
        estimate(bad)
    with pytest.warns(RuntimeWarning, match="rejected as gross errors"):
        estimate(frame.assign(value=frame.value + 273), reject=6)


@pytest.mark.parametrize("method", ["ekf", "bsdef", "eakf"])
def test_online_takes_reports_also_late_and_after_saving(method, tmp_path):
    frame, online = some_reports(), pipeline.Online(field_model(), method, lateness=3.0)
    online.update(frame[frame.time == 1].drop(columns="time"))
    online.update(frame[(frame.time > 1) & (frame.index % 2 == 0)])
    online.save(tmp_path / "state.npz")
    online = pipeline.Online.load(tmp_path / "state.npz", field_model())
    online.update(frame[(frame.time > 1) & (frame.index % 2 == 1)])
    np.testing.assert_allclose(online.belief.mean, estimate(frame, method)[-1], atol=1e-9)
    assert online.forecast(2).std.mean() > 0


def test_several_variables_have_their_own_shapes_and_names():
    x = np.arange(6.0)
    layout = xr.Dataset(
        {"u": (("y", "x"), np.zeros((2, 6))), "h": ("x", np.zeros(6))}, {"y": [0.0, 1], "x": x}
    )
    model = models.discrete(lambda s: s, layout=layout, periodic={"x": 6}, obs_std=1.0)
    long = pd.DataFrame(
        {"time": 1.0, "variable": ["h", "u"], "y": [np.nan, 1], "x": [5.5, 2], "value": [3.0, 2]}
    )
    wide = long.assign(h=[3.0, np.nan], u=[np.nan, 2.0]).drop(columns=["variable", "value"])
    for reports in (long, wide):
        laid_out = pipeline.fields(pipeline.assimilate(model, reports, "ekf"), "estimate").isel(time=0)
        np.testing.assert_allclose(laid_out.h, [1, 0, 0, 0, 0, 1], atol=1e-6)
        np.testing.assert_allclose([laid_out.u.sel(y=1, x=2), laid_out.u.sum()], 1, atol=1e-6)


def test_a_labelled_truth_is_matched_by_its_times():
    times = np.arange(6.0)[::-1]
    truth = xr.DataArray(times[:, None, None] * np.ones(SHAPE), {"time": times, "lat": LAT, "lon": LON})
    assert pipeline.assimilate(field_model(), some_reports(), "ekf", truth=truth).truth[
        :, 0
    ].values.tolist() == [1, 2, 4, 5]
    with pytest.raises(InputError, match="all the observations' times"):
        estimate(some_reports(), truth=truth[1:])


def test_places_are_never_taken_for_measurements():
    model = field_model(
        observe=lambda x: x[..., 0, :3], channel_positions=np.column_stack([[60] * 3, LON[:3]])
    )
    with pytest.raises(InputError, match="looks like reports"):
        pipeline.assimilate(model, some_reports().drop(columns=["station", "std"]), "ekf")


def test_a_region_may_cross_the_date_line_and_a_variable_may_be_called_t():
    layout = xr.DataArray(np.zeros((1, 3)), {"lat": [0.0], "lon": [175.0, -180, -175]}, name="T")
    reports = xr.Dataset({"T": ("obs", [2.0])}, {"time": ("obs", [1.0]), "lat": 0.0, "lon": 185.0})
    result = pipeline.assimilate(models.discrete(lambda x: x, layout=layout), reports, "kalman")
    np.testing.assert_allclose(result.estimate[0], [0, 0, 1], atol=1e-12)


def gridded(name="heat", **attrs):
    coords = {"time": [1.0, 2.0], "lat": LAT, "lon": LON}
    return xr.DataArray(np.random.default_rng(0).standard_normal((2, *SHAPE)), coords, name=name, attrs=attrs)


def test_levels_that_the_layout_lacks_are_not_taken_for_repeated_reports():
    levels = xr.concat([gridded(), 2 * gridded()], pd.Index([850, 500], name="level"))
    with pytest.raises(InputError, match="heat varies along level"):
        estimate(levels)
    with pytest.warns(UserWarning, match="share their time, place and variable"):
        estimate(levels.to_dataframe().reset_index())
    np.testing.assert_array_equal(estimate(levels[:1]), estimate(gridded()))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (gridded("humidity"), "humidity is taken for the model's heat"),
        (gridded(units="degF"), "heat is in degF here, but in K"),
        (xr.merge([gridded(), gridded("uncertainty")]), "uncertainty is left out"),
    ],
)
def test_labels_that_do_not_fit_the_model_give_a_warning(source, message):
    with pytest.warns(UserWarning, match=message):
        estimate(source)


def model_on(lat, lon):
    layout = xr.DataArray(np.zeros(SHAPE), coords={"lat": lat, "lon": lon})
    return models.discrete(advance, layout=layout, noise_std=0.3, obs_std=0.5, dt=1.0)


def test_fields_have_the_longitudes_that_the_user_gave():
    result = pipeline.assimilate(model_on(LAT, LON % 360), some_reports(), "ekf")
    np.testing.assert_array_equal(pipeline.fields(result, "estimate").lon, LON % 360)


@pytest.mark.parametrize(("lat", "lon"), [(LAT[::-1], LON), (LAT, LON + 10)])
def test_a_saved_state_refuses_another_grid_of_the_same_size(lat, lon):
    pipeline.Online(model_on(LAT, LON), "ekf").save("state.npz")
    pipeline.Online.load("state.npz", model_on(LAT, LON))
    with pytest.raises(InputError, match="other coordinates or variables"):
        pipeline.Online.load("state.npz", model_on(lat, lon))
