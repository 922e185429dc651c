"""NetCDF by its conventions, and tables as R and agencies write them."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import models
import pipeline
from pipeline.data.options import ReadOptions
from pipeline.data.reading import series_from

NAN = np.nan
PAIR = models.sde(lambda x: 0 * x, 1.0, prior_mean=[1.0, 5.0], dt=1.0)


def read(
    values=(1.0, 2.0, 3.0), attrs=None, times=(0, 1, 2), clock=None, name="time", engine="h5netcdf", **options
):
    stamps = (name, np.array(times), clock or {"units": "days since 2000-01-01"})
    data = xr.Dataset({"y": (name, np.array(values), attrs or {})}, {name: stamps})
    data.to_netcdf("o.nc", engine=engine)
    return series_from("o.nc", ReadOptions(**options))


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize(
    ("values", "attrs", "expected"),
    [
        ([1.0, 61.0, -50.0], {"valid_range": [-40.0, 50.0]}, [1, NAN, NAN]),
        ([0.0, -1.0, 7.0], {"valid_min": 0.0}, [0, NAN, 7]),
        (np.float32([0.1, 0.2, 0.05]), {"valid_max": 0.1}, [0.1, NAN, 0.05]),
        (np.int16([10, -32767, 30]), {"scale_factor": 0.1, "add_offset": 20.0}, [21, NAN, 23]),
        (np.int16([10, 101, 100]), {"scale_factor": 0.1, "valid_range": np.int16([0, 100])}, [1, NAN, 10]),
        (np.int16([10, 101, 100]), {"scale_factor": 0.1, "valid_range": [0.0, 10.0]}, [1, NAN, 10]),
        (np.int32([1, -2147483647, 3]), {}, [1, NAN, 3]),
        (np.int16([1, -32767, 5]), {"_FillValue": np.int16(5)}, [1, -32767, NAN]),
        (np.int8([1, -56, -3]), {"_Unsigned": "true", "valid_max": np.int8(-6)}, [1, 200, NAN]),
        (np.float32([1, 9.96921e36, 3]), {}, [1, NAN, 3]),
    ],
)
def test_invalid_and_unwritten_cells_are_missing(values, attrs, expected, engine):
    np.testing.assert_allclose(
        read(values, attrs, engine=engine, missing=[]).values[:, 0], expected, rtol=1e-6
    )


@pytest.mark.parametrize(
    "calendar", ["standard", "proleptic_gregorian", "noleap", "360_day", "all_leap", "julian"]
)
@pytest.mark.parametrize(
    ("units", "day"),
    [
        ("days since 1-1-1 00:00:0.0", 1),
        ("hours since 1600-01-01", 24),
        ("hr since 2300-1-1", 24),
        ("seconds since 1970-01-01T00:00:00Z", 86400),
    ],
)
@pytest.mark.parametrize(("unit", "length"), [(None, 1), ("6h", 4)])
def test_every_calendar_has_the_same_unit(calendar, units, day, unit, length):
    series = read(
        times=day * np.array([58, 59, 62]), clock={"units": units, "calendar": calendar}, time_unit=unit
    )
    np.testing.assert_allclose(np.diff(series.times), [length, 3 * length])


def test_months_follow_the_files_calendar_and_old_dates_reach_the_store(cli):
    for calendar, days in (("noleap", [14, 45, 73]), ("360_day", [14, 44, 74])):
        clock = {"units": "days since 2000-01-01", "calendar": calendar}
        assert read(times=days, clock=clock, time_unit="month").times.tolist() == [0, 1, 2]
    assert (
        str(
            read(times=[17067072, 17067096, 17067120], clock={"units": "hours since 1-1-1 00:00:0.0"}).labels[
                0
            ]
        )[:10]
        == "1948-01-01"
    )
    read(clock={"units": "days since 1600-02-28"})
    assert cli("model=linear dim=1 model.dt=1 method=kalman data=o.nc report=true").code == 0
    assert str(pipeline.load("s.zarr").time.values[1])[:10] == "1600-02-29"


@pytest.mark.parametrize(
    "clock", [{"units": "days since 2000-01-01"}, {"axis": "T"}, {"standard_name": "time"}]
)
def test_the_time_is_found_by_its_attributes(clock):
    data = xr.Dataset(
        {"y": (("site", "obs"), np.arange(6.0).reshape(2, 3) ** 2), "when": ("obs", [0, 1, 4], clock)}
    )
    data.to_netcdf("o.nc")
    series = series_from("o.nc", ReadOptions())
    assert (series.times.tolist(), series.values[2].tolist()) == ([0, 1, 4], [4, 25])


@given(st.permutations(["time", "level", "lat", "lon"]))
def test_the_order_of_the_dimensions_makes_no_difference(order):
    field = xr.DataArray(
        np.random.default_rng(0).normal(size=(3, 2, 2, 3)), dims=["time", "level", "lat", "lon"]
    )
    np.testing.assert_array_equal(
        series_from(field.transpose(*order), ReadOptions()).values, field.values.reshape(3, -1)
    )


def test_dimensions_of_unknown_meaning_get_a_caution_and_a_setting():
    field = xr.DataArray(np.random.default_rng(0).normal(size=(3, 2, 3)), dims=["time", "a", "b"])
    assert "data.dims=[b,a]" in series_from(field, ReadOptions()).cautions[0]
    given = series_from(field.transpose("b", "time", "a"), ReadOptions(dims=["a", "b"]))
    assert (given.values.tolist(), given.cautions) == (field.values.reshape(3, -1).tolist(), ())


@pytest.mark.parametrize(
    "text",
    [
        "day,temp\n4,2.5\n2,0.5\n1,1.5\n",
        "date,temp\n2024-03-02,2.5\n2024-02-29,0.5\n2024-02-28,1.5\n",
        '"day","temp"\n"1",1,1.5\n"2",2,0.5\n"7",4,2.5\n',
        '"day" "temp"\n"a" 1 1.5\n"b" 2 0.5\n"c" 4 2.5\n',
        '"day";"temp"\n"1";1;1,5\n"2";2;0,5\n"3";4;2,5\n',
        "day temp\n1 1 1.5\n2 2 0.5\n3 4 2.5\n",
        '"temp"\n"2024-02-28" 1.5\n"2024-02-29" 0.5\n"2024-03-02" 2.5\n',
        '"","day","temp"\n"1",1,1.5\n"2",2,0.5\n"3",4,2.5\n',
    ],
)
def test_newest_first_and_rs_row_names(text):
    Path("o.csv").write_text(text)
    series = series_from("o.csv", ReadOptions())
    assert (np.diff(series.times).tolist(), series.values.tolist()) == ([1, 2], [[1.5], [0.5], [2.5]])


def test_inputs_and_truth_turn_round_with_their_rows():
    model, rows = (
        models.sde(lambda x, u: u - x, 1.0, input_dim=1),
        np.random.default_rng(0).normal(size=(3, 5)),
    )
    forwards, backwards = (
        pipeline.assimilate(model, y, "kalman", times=times, inputs=u, truth=x)
        for times, y, u, x in (np.vstack([0.1 * np.arange(5), rows])[:, ::way] for way in (1, -1))
    )
    xr.testing.assert_equal(forwards[["estimate", "rmse"]], backwards[["estimate", "rmse"]])


def test_a_header_that_lacks_its_last_name():
    Path("o.csv").write_text("year,month,mean\n1958,3,315.7,0.1\n1958,4,317.4,0.3\n1958,5,317.5,0.2\n")
    series = series_from("o.csv", ReadOptions(channels="mean"))
    assert (series.values[:, 0].tolist(), "3 names over 4" in series.cautions[0]) == (
        [315.7, 317.4, 317.5],
        True,
    )


@pytest.mark.parametrize("stations", [("north", "south"), (9, 10)])
@given(st.permutations(range(7)))
def test_a_long_table_in_any_order_is_the_wide_one(stations, order):
    wide = np.array([[0.5, 5.5], [NAN, 4.5], [1.5, 6.0], [2.5, 4.0]])
    rows = [
        (day, stations[j], 50.5 + j, wide[day, j]) for day in range(4) for j in (0, 1) if (day, j) != (1, 0)
    ]
    pd.DataFrame([rows[i] for i in order], columns=["day", "station", "lat", "temp"]).to_csv(
        "o.csv", index=False
    )
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_array_equal(pipeline.assimilate(PAIR, "o.csv", "kalman").observation, wide)


def test_stations_by_setting_and_repeated_measurements_as_before(cli, h):
    Path("o.csv").write_text("day,site,temp\n1,b,1\n1,a,2\n2,b,3\n2,a,5\n")
    assert cli("model=linear dim=2 method=kalman data=o.csv data.station=site data.channels=[b,a]").code == 0
    assert h.leaf().observation[0].values.tolist() == [[1, 2], [3, 5]]
    with pytest.warns(UserWarning, match="independent measurement"):
        assert pipeline.assimilate(models.linear(1), "o.csv", "kalman").observation.values.tolist() == [
            [1.5],
            [4],
        ]


def test_a_station_that_is_spelled_in_two_ways_is_refused(cli):
    Path("y.csv").write_text("time,station,y\n1,Oslo,1\n1,Bergen,2\n2,oslo,3\n2,Bergen,1\n")
    assert "look like one" in cli("model=linear dim=2 method=kalman data=y.csv data.station=station").err
