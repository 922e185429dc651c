"""Flags, conventions, copies and reports between steps, and what the report says of them."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import models
import pipeline

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
OCEAN = Path(__file__).parents[2] / "examples/ocean.py"
LAYOUT = xr.DataArray(np.zeros((3, 3)), {"lat": [30.0, 31, 32], "lon": [-70.0, -69, -68]}, name="temp")
MODEL = models.discrete(lambda t: t, layout=LAYOUT, prior_mean=12.0, prior_std=1.0, obs_std=1.0, dt=1.0)
TABLE = pd.DataFrame({"time": [1, 2, 3, 4], "lat": 31.0, "lon": -69.0, "temp": [13.0, 14.0, 30.0, 15.0]})
WITHOUT_THIRD = (12 + 13 + 14 + 15) / 4  # the prior and each report weigh the same


def filtered(data, model=MODEL, **options):
    """The last estimate in the middle, and the counts of the reports."""
    if isinstance(data, xr.Dataset):
        data.to_netcdf(data := "reports.nc")
    result = pipeline.assimilate(model, data, "kalman", **options)
    return result.estimate.values[-1, 4], json.loads(result.attrs["report_counts"])


def with_flag(values, **attrs):
    dataset = TABLE.to_xarray().assign(check=("index", values, attrs))
    dataset.temp.attrs["ancillary_variables"] = "check"
    return dataset


@pytest.mark.parametrize(
    "data",
    [
        TABLE.assign(TEMP_QC=[1, 2, 4, 1]),
        TABLE.assign(temp_qc_agg=[1, 1, 3, np.nan]),
        TABLE.assign(POSITION_QC=[1, 1, 4, 1]),
        TABLE.assign(flag=["good", "", "Bad", "pass"]),
        TABLE.rename(columns={"temp": "value"}).assign(qc=[1, 1, 9, 1]),
        TABLE.to_xarray().assign(TEMP_QC=("index", np.array([b"1", b"1", b"4", b" "]))),
        with_flag(np.int8([4, 4, 1, 4]), flag_values=np.int8([1, 4]), flag_meanings="sensor_failed good"),
        with_flag(np.int8([0, 1, 3, 1]), flag_masks=np.int8([1, 2]), flag_meanings="night spike"),
    ],
)
def test_a_flagged_value_is_left_out_and_counted(data):
    estimate, counts = filtered(data)
    assert estimate == pytest.approx(WITHOUT_THIRD)
    assert (counts["read"], counts["flagged"]) == (4, 1)


def test_flags_of_an_unknown_scale_need_their_meaning():
    with pytest.raises(models.InputError, match=r"temp_qc holds 100.*good_flags"):
        filtered(TABLE.assign(temp_qc=[100, 100, 20, 100]))
    with pytest.warns(UserWarning, match="temp_qc holds 0 and 1"):
        filtered(TABLE.assign(temp_qc=[0, 0, 1, 0]))
    assert filtered(TABLE.assign(temp_qc=[0, 0, 1, 0]), good_flags=[0])[0] == pytest.approx(WITHOUT_THIRD)


@pytest.mark.parametrize("kind", ["table", "dataset"])
def test_flags_hold_for_a_model_without_a_layout(kind):
    data = TABLE[["time", "temp"]].assign(temp_qc=[1, 1, 4, 1])
    if kind == "dataset":
        data = with_flag(np.int8([0, 0, 1, 0]), flag_values=[0, 1], flag_meanings="good bad")
        data = data.swap_dims(index="time")[["temp", "check"]].drop_vars("index")
    model = models.discrete(lambda x: x, prior_mean=[12.0], prior_std=1.0, obs_std=1.0)
    assert pipeline.assimilate(model, data, "kalman").estimate[-1, 0] == pytest.approx(WITHOUT_THIRD)


def test_a_number_with_a_quality_code_is_refused():
    TABLE.assign(temp=["+0130,1", "+0140,1", "+0300,3", "+0150,1"]).to_csv("isd.csv", index=False)
    with pytest.raises(models.InputError, match="quality flag"):
        filtered("isd.csv")


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("lat", np.nan, "without a place or time"),
        ("time", np.nan, "without a place or time"),
        ("lon", 10, "outside"),
    ],
)
@pytest.mark.parametrize("convert", [lambda table: table, pd.DataFrame.to_xarray])
def test_a_report_that_cannot_be_placed_is_skipped_and_counted(column, value, cause, convert):
    table = TABLE.astype(float)
    table.loc[2, column] = value
    with pytest.warns(UserWarning, match="are left out"):
        estimate, counts = filtered(convert(table))
    assert estimate == pytest.approx(WITHOUT_THIRD)
    assert counts[cause] == 1


@pytest.mark.parametrize(
    "header",
    [
        "time (UTC),latitude (degrees_north),longitude (degrees_east),temp (degree_C),ice (1)",
        "time,latitude,longitude,temp,ice\nUTC,degrees_north,degrees_east,degree_C,1",
    ],
)
def test_erddap_files_are_read(header):
    rows = [f"2022-06-0{day}T00:00:00Z,31.0,-69.0,{12 + day},0.0" for day in (1, 2, 3)]
    Path("erddap.csv").write_text("\n".join([header, *rows]))
    assert filtered("erddap.csv")[0] == pytest.approx(WITHOUT_THIRD)


def test_the_month_of_an_ndbc_file_is_no_missing_value(cli, h):
    h.write(
        "buoy.py", "import models\ndef build():\n    return models.discrete(lambda x: x, 0.2, dim=2, dt=1.0)"
    )
    rows = [
        f"2023 06 14 {hour} 00  5.{hour % 7} {'MM' if hour == 20 else hour / 3}" for hour in (22, 21, 20, 19)
    ]
    Path("buoy.txt").write_text(
        "\n".join(["#YY  MM DD hh mm WSPD WTMP", "#yr  mo dy hr mn  m/s degC", *rows])
    )
    assert cli("model=buoy.py data=buoy.txt data.missing=MM data.time_unit=hour method=kalman").code == 0
    np.testing.assert_array_equal(h.leaf().time, pd.date_range("2023-06-14 19:00", periods=4, freq="h"))


def test_an_argo_file_is_read_with_its_flags():
    by_level = ("N_PROF", "N_LEVELS")

    def flags(*rows):
        return np.array([list(row) for row in rows], "S1").squeeze()

    argo = xr.Dataset(
        {
            "JULD": (
                "N_PROF",
                [27000.0, 27001, 27002],
                {"units": "days since 1950-01-01 00:00:00 UTC", "standard_name": "time"},
            ),
            "JULD_LOCATION": (
                "N_PROF",
                [27000.1, 27001.1, 27002.1],
                {"units": "days since 1950-01-01 00:00:00 UTC"},
            ),
            "LATITUDE": ("N_PROF", [31.0, 31, 31]),
            "LONGITUDE": ("N_PROF", [-69.0, -69, -69]),
            "POSITION_QC": ("N_PROF", flags("141")),
            "PRES": (by_level, [[5.0, 100], [5, 100], [5, np.nan]], {"units": "decibar"}),
            "TEMP": (by_level, [[14.0, 30], [30, 30], [16, np.nan]]),
            "TEMP_QC": (by_level, flags("14", "11", "1 ")),
        }
    )
    argo.to_netcdf("argo.nc", engine="scipy")
    layout = LAYOUT.expand_dims(pres=[5.0, 100.0])
    model = models.discrete(lambda t: t, layout=layout, prior_mean=12.0, prior_std=1.0, obs_std=1.0, dt=1.0)
    column = pipeline.fields(pipeline.assimilate(model, "argo.nc", "kalman"), "estimate")[-1].sel(
        lat=31, lon=-69
    )
    np.testing.assert_allclose(column, [14, 12])


def test_declared_coordinates_directions_and_errors_are_obeyed():
    north, east = {"units": "degrees_north"}, {"units": "degrees_east"}
    layout = LAYOUT.expand_dims(z=[-10.0, 0, 10])
    layout.z.attrs.update(units="m", positive="up")
    declared = {"coordinates": "time obs_lat obs_lon depth", "ancillary_variables": "sigma"}
    variables = {
        "lat": ([32.0], north),
        "lon": ([-68.0], east),
        "obs_lat": ([31.0], north),
        "obs_lon": ([-69.0], east),
        "depth": ([10.0], {"units": "m", "positive": "down"}),
        "time": ([1.0], {}),
        "sigma": ([0.5], {"standard_name": "sea_water_temperature standard_error"}),
        "temp": ([5.0], declared),
    }
    xr.Dataset({name: ("obs", *rest) for name, rest in variables.items()}).to_netcdf("reports.nc")
    model = models.discrete(lambda t: t, layout=layout, prior_std=1.0, obs_std=9.0, dt=1.0)
    estimate = pipeline.fields(pipeline.assimilate(model, "reports.nc", "kalman"), "estimate")[0]
    assert estimate.sel(z=-10, lat=31, lon=-69) == estimate.sum() == pytest.approx(5 / 1.25)


def test_a_models_calendar_is_read_and_written_back():
    dates = xr.date_range("2001-02-28", periods=4, calendar="360_day", use_cftime=True)
    data = TABLE.drop(columns="time").to_xarray().assign(time=("index", dates))
    layout = LAYOUT.expand_dims(depth=[5.0]).copy()
    model = models.discrete(lambda t: t, layout=layout, prior_mean=12.0, obs_std=1.0, dt=1.0)
    pipeline.fields(pipeline.assimilate(model, data.assign(depth=5.0), "kalman")).to_netcdf("out.nc")
    with xr.open_dataset("out.nc") as written:
        assert list(written.time.values) == list(dates)
        assert written.attrs["Conventions"].startswith("CF-")
        assert written.depth.attrs["positive"] == "down"
        assert not any("_FillValue" in each.encoding for each in written.coords.values())


@given(st.integers(0, 99))
def test_copies_count_once_and_never_give_a_held_out_value_away(seed):
    rng = np.random.default_rng(seed)
    clean = (
        LAYOUT.expand_dims(time=[1, 2]).copy(data=rng.normal(12, 1, (2, 3, 3))).to_dataframe().reset_index()
    )
    clean["station"] = [f"s{index % 9}" for index in range(18)]
    copies = clean.sample(10, random_state=seed).assign(
        lon=lambda t: t.lon + 360, station=lambda t: t.station + "b"
    )
    doubled = pd.concat([clean, copies]).sample(frac=1, random_state=seed).reset_index(drop=True)
    held = [copies.station.iloc[0][:-1]]
    plain, with_copies = (
        pipeline.assimilate(MODEL, each, "kalman", holdout=held) for each in (clean, doubled)
    )
    names = ["estimate", "spread", "holdout_rmse"]
    xr.testing.assert_allclose(plain[names], with_copies[names])
    assert json.loads(with_copies.attrs["report_counts"])["copies"] == 10


def between_steps(is_simulator=False, size=8):
    """A model, reports at any time, and the Kalman filter on both ends of each step."""
    rng, eye = np.random.default_rng(0), np.eye(size)
    shift, mean, cov, rows, exact = 0.9 * np.roll(eye, 3, axis=0), np.zeros(size), eye, [], []
    both = np.vstack([eye, shift])
    for time in range(1, 7):
        mean, cov = both @ mean, both @ cov @ both.T + np.kron(np.diag([0, 0.25]), eye)
        for share, place in (
            zip(rng.uniform(size=5), rng.integers(size, size=5), strict=True) if time != 4 else ()
        ):
            row = np.kron([1 - share, share], eye[place])
            variance = row @ cov @ row + 0.09
            rows.append((time - 1 + share, place, row @ mean + np.sqrt(variance) * rng.normal()))
            gain = cov @ row / variance
            mean, cov = mean + gain * (rows[-1][2] - row @ mean), cov - np.outer(gain, row @ cov)
        mean, cov = mean[size:], cov[size:, size:]
        exact.append(mean)
    motion = {"transition": lambda u: u @ shift.T, "noise_std": 0.5}
    if is_simulator:
        motion = {"sample_transition": lambda u, rng: u @ shift.T + 0.5 * rng.standard_normal(u.shape)}
    layout = xr.DataArray(np.zeros(size), {"x": np.arange(size)})
    model = models.discrete(**motion, layout=layout, prior_std=1.0, obs_std=0.3, dt=1.0, prior_time=0.0)
    return model, pd.DataFrame(rows, columns=["time", "x", "value"]), np.array(exact)


@pytest.mark.parametrize(
    ("method", "settings", "tolerance"),
    [
        ("kalman", {}, 1e-8),
        ("ukf", {}, 1e-8),
        ("etkf", {"samples": 4000}, 0.05),
        ("eakf", {"samples": 4000, "radius": 50, "inflation": 1}, 0.05),
        ("bsdef", {"localise": False}, 0.05),
        ("bsdef", {"localise": True, "samples": 400}, 0.18),
    ],
)
def test_a_report_between_steps_meets_the_state_at_its_own_time(method, settings, tolerance):
    model, reports, exact = between_steps(is_simulator=method == "etkf")
    result = pipeline.assimilate(model, reports, method, smooth=True, forecast=1, **settings)
    assert np.sqrt(np.mean((result.estimate.sel(time=np.arange(1.0, 7)).values - exact) ** 2)) < tolerance
    assert result.smoothed.shape == exact.shape


@pytest.mark.slow
def test_the_ocean_goes_from_its_file_to_maps_and_an_account_of_the_reports(cli):
    shutil.copy(OCEAN, "ocean.py")
    floats = runpy.run_path(str(OCEAN.with_name("floats.py")))["floats"](
        runpy.run_path("ocean.py")["build"]()
    )
    floats["temperature"][7] += 2  # one float has a bias
    floats.to_netcdf("floats.nc")
    result = cli("model=ocean.py data=floats.nc method=letkf budget=30 data.holdout=[F01,F02] report=true")
    assert result.code == 0
    is_made = floats.temperature.notnull()
    (counts,) = pd.read_csv("s.report/floats_reports.csv").to_dict("records")
    assert (counts["read"], counts["flagged"]) == (is_made.sum(), (is_made & (floats.quality == 4)).sum())
    assert counts["used"] == (is_made & (floats.quality == 1)).drop_isel(float=[1, 2]).sum()
    assert pd.read_csv("s.report/floats_innovations.csv").estimated[0] == pytest.approx(0.2, rel=0.25)
    assert pd.read_csv("s.report/floats_stations.csv").station[0] == "F07"
    with xr.open_dataset(next(Path("s.report").glob("estimates_*.nc"))) as estimates:
        np.testing.assert_array_equal(estimates.time, pd.date_range("2024-06-03", "2024-06-16"))
        assert estimates.lat.dims == ("y", "x")
    assert Path("s.report/floats_maps.png").exists()
