from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import models
from pipeline.data.matching import matched
from pipeline.data.options import MOST_BYTES, ReadOptions
from pipeline.data.reading import series_from

CLEAN = "time,débit,level\n1,1120.5,3.25\n2,1160,\n4,NaN,-1.5\n7.5,963.25,0.5\n"
VALUES = np.array([[1120.5, 3.25], [1160, np.nan], [np.nan, -1.5], [963.25, 0.5]])
TIMES = [1, 2, 4, 7.5]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
MODEL = models.linear(2, dt=1.0)


def read(content, name="obs.csv", **options):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return series_from(name, ReadOptions(**options))


SAVED_AS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 without bom": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "semicolons": EUROPEAN,
    "thousands": EUROPEAN.replace("1120", "1.120").replace("1160", "1\xa0160"),
    "declared": "sep=;\n" + EUROPEAN,
    "title": "Gauge 7, 1871\nfrom the archive,,\n\n" + CLEAN,
    "title over semicolons": "Flows, daily\n" + EUROPEAN,
    "preamble": "Station,Aswan,\nDate,2024-01-01,noon\n# t, flow, level\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n  \n") + ",,\n",
    "spaces": CLEAN.replace(",", " , "),
    "quotes": '"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1],
    "other gaps": CLEAN.replace("NaN", "#N/A").replace("1160,", "1160,NA"),
    "capitals": CLEAN.replace("time", "TIME (s)"),
    "units row": CLEAN.replace("level\n", "level\ns,m3/s,m\n"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "savetxt": "# " + CLEAN.replace("1160,", "1160,nan").replace(",", " "),
    "notes": "".join(
        f"{'site' if i == 0 else 'Aswan'},{line}\n" for i, line in enumerate(CLEAN.splitlines())
    ),
    "row numbers": "".join(f"{i - 1 if i else ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
}


@pytest.mark.parametrize("kind", SAVED_AS)
def test_files_as_people_save_them(kind):
    series = read(SAVED_AS[kind])
    np.testing.assert_array_equal(series.values, VALUES)
    assert (series.times.tolist(), series.names) == (TIMES, ("débit", "level"))
    assert series.digest() == read(CLEAN).digest()


def test_names_in_another_code_page():
    assert (
        read(CLEAN.replace("débit", "расход воды в реке").encode("cp1251")).names[0] == "расход воды в реке"
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1160", "about 9"), "obs.csv, line 3: débit holds 'about 9'"),
        (CLEAN.replace("1120.5", "oops"), "line 2: débit holds 'oops'"),
        (CLEAN.replace(",3.25", ",inf"), "line 2: level holds 'inf'"),
        ("Title\n\n" + CLEAN.replace("\n4,", "\n1.5,"), "line 6: time=1.5 goes backward"),
        (CLEAN.replace("\n4,", "\n,"), "line 4: time is empty"),
        (CLEAN.replace("1160,", "1160"), "line 3: expected 3 cells"),
        (CLEAN.replace("1160,", "1160,1,2"), "line 3: expected 3 cells"),
        (CLEAN.replace("1160", '"1160'), "line 3: a quotation mark"),
        (CLEAN.replace("level", "date"), "could be time or date"),
        (EUROPEAN.replace("3,25", "3.25"), "another decimal mark"),
        (
            "time\ta\tb\n1\t1,234\t5\n2\t2,345\t6\n",
            "line 2: the comma in '1,234' could mark decimals or thousands",
        ),
        ("date,a,b\n01/02/2024,1,2\n02/02/2024,1,2\n", "line 2: .* day or the month first"),
        ("date,a,b\n2024-02-28,1,2\n2024-02-30,1,2\n", "line 3: date holds '2024-02-30'"),
        ("date,a,b\n20240131,1,2\n20240201,1,2\n", "looks like a date"),
        ("date,a,b\n20240228,1,2\n20240230,1,2\n", "looks like a date"),
        ("month,a,b\n202312,1,2\n202401,1,2\n", "date_format=%Y%m,"),
        ("t,a,b\n2024013123,1,2\n2024020100,1,2\n", "date_format=%Y%m%d%H,"),
        ("t,a,b\n2024-01-01T00:00+02:00,1,2\n2024-01-01T01:00,1,2\n", "line 3: .* time zone"),
        ("y\nabout 1.5\n3\n4\n", "line 2: y holds 'about"),
        ("y\n<0.1\n3\n4\n", "line 2: y holds '<0.1'"),
        ("a,b\nerr,err\n2,2\n3,3\n", "line 2: a holds 'err'"),
        ("y\n1\n####\n3\n", "line 3: y holds '####'"),
        ("y\n\n1\n2\n", "line 2: .* missing observation or mere spacing"),
        ("date,a,b\n2001-01-01,1,2\n2002-01-01,1,2\n", "unit of time is unclear"),
        ("time,a,b\n0,1,2\n1e9,1,2\n", "same unit"),
        ("time,a\n1,2\n", r"line 1: the model observes 2 channel\(s\), but the data have 1: a"),
        ("a\n1\n\n2\n", "line 3: .* missing observation or mere spacing"),
        ("a\n1\n  \n2\n", "line 3: .* missing observation or mere spacing"),
        ("time,a,b\n", "no rows"),
        ("", "no rows"),
        (b"PK\x03\x04broken", "cannot be read"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(content, message):
    with pytest.raises(models.InputError, match=message):
        matched(read(content), MODEL)


def test_a_file_past_the_limit_is_refused_unread():
    with open("big.csv", "wb") as file:
        file.truncate(MOST_BYTES + 1)
    with pytest.raises(models.InputError, match="over the limit"):
        series_from("big.csv", ReadOptions())


@pytest.mark.parametrize(
    ("dates", "options", "times"),
    [
        (["2024-02-28", "2024-03-01"], {}, [0, 2]),
        (["12.02.2024", "13.02.2024"], {}, [0, 1]),
        (["2/12/2024 6:00 PM", "2/13/2024 6:00 AM"], {}, [0, 0.5]),
        (["01/02/2024", "01/03/2024"], {"dayfirst": True}, [0, 29]),
        (["1 Feb 2024", "3 Feb 2024"], {"time_unit": "12h"}, [0, 4]),
        (["20240131", "20240201"], {"date_format": "%Y%m%d", "time_unit": "hour"}, [0, 24]),
        (["1871-01-01", "1873-01-01"], {"time_unit": "year"}, [0, 2]),
        (["2024-01-31", "2024-02-29"], {"time_unit": "month"}, [0, 1]),
        (["2024-03-31T01:30+01:00", "2024-03-31T03:30+02:00"], {"time_unit": "hour"}, [0, 1]),
        (["10:00", "10:30"], {"time_unit": "minute"}, [600, 630]),
    ],
)
def test_dates(dates, options, times):
    assert read("Date,y\n" + "".join(f"{date},1\n" for date in dates), **options).times.tolist() == times


def test_named_columns():
    series = read("when,x,b,a\n1,9,2,3\n2,8,4,5\n", time="when", channels=["a", "b"], truth="x")
    assert (series.values.tolist(), series.truth.tolist()) == ([[3, 2], [5, 4]], [[9], [8]])


def test_without_times_empty_rows_are_steps_except_at_the_end():
    np.testing.assert_array_equal(read("a,b\n1,2\n,\n\n3,4\n,\n").values, [[1, 2], [np.nan] * 2, [3, 4]])
    assert read("flow\n1,5\n2\n3,25\n").values.tolist() == [[1.5], [2], [3.25]]


def test_every_kind_of_source_gives_the_same_series():
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(TIMES, "D")
    frame = pd.DataFrame(VALUES, pd.Index(dates, name="date"), ["a", "b"])
    array = xr.DataArray(VALUES.T, {"time": dates}, ("channel", "time"), name="y")
    frame.to_excel("o.xlsx", startrow=2)
    frame.to_xarray().to_netcdf("o.nc", engine="h5netcdf")
    array.to_netcdf("classic.nc", engine="scipy")
    np.save("o.npy", VALUES)
    sources = [frame, frame.reset_index(), frame.astype("Float64"), frame.tz_localize("UTC"), array]
    found = [series_from(source, ReadOptions()) for source in (*sources, "o.xlsx", "o.nc", "classic.nc")]
    found += [series_from(source, ReadOptions(), dates) for source in ("o.npy", np.ma.masked_invalid(VALUES))]
    for series in found:
        np.testing.assert_array_equal(series.values, VALUES)
        assert series.times.tolist() == [0, 1, 3, 6.5]
        assert (series.labels == dates).all()


def test_workbooks_with_two_tables_or_uncalculated_formulas():
    with pd.ExcelWriter("o.xlsx") as book:
        pd.DataFrame({"t": [1, 2], "y": [3, 4]}).to_excel(book, sheet_name="old", index=False)
        pd.DataFrame({"t": [1, 2], "y": [3, "=B2*2"]}).to_excel(book, sheet_name="new", index=False)
    assert series_from("o.xlsx", ReadOptions(sheet="old")).values.tolist() == [[3], [4]]
    for sheet, message in ((None, "data.sheet as one of old, new"), ("new", "row 3: y holds '=B2")):
        with pytest.raises(models.InputError, match=message):
            series_from("o.xlsx", ReadOptions(sheet=sheet))


@given(
    hnp.arrays(
        float, st.tuples(st.integers(2, 8), st.integers(1, 3)), elements=st.floats(allow_infinity=False)
    ),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_table_that_pandas_writes_reads_back_exactly(values, dialect, encoding):
    frame = pd.DataFrame(values).add_prefix("é").rename_axis("t")
    frame.to_csv("obs.csv", sep=dialect[0], decimal=dialect[1], encoding=encoding)
    np.testing.assert_array_equal(series_from("obs.csv", ReadOptions(missing=[])).values, values)


def test_what_is_left_out_is_noted():
    assert "line 2; what is above" in read("Flows\ny\n1\n2\n").notes[0]
    assert "comments" in read("y\n1\n# gauge moved\n2\n").notes[0]
    assert "decimal point" in read("t;y\n1;1.234\n2;987\n").notes[0]
    assert read("t,y\n200001,1\n200002,1\n", date_format="number").times.tolist() == [200001, 200002]


def test_times_in_a_text_index_or_one_level_of_an_index():
    dates = ["2024-01-01", "2024-01-04"]
    for index in (dates, pd.MultiIndex.from_arrays([["a", "a"], [0, 3]], names=["site", "time"])):
        assert series_from(pd.Series([1.0, 2.0], index), ReadOptions()).times.tolist() == [0, 3]


def test_a_time_column_comes_before_any_index():
    frame = pd.DataFrame({"t": [0, 3], "y": [1.0, 2.0]}, pd.MultiIndex.from_arrays([["a", "a"], ["b", "c"]]))
    assert series_from(frame, ReadOptions()).times.tolist() == [0, 3]


def test_netcdf_with_a_model_calendar_and_unwritten_records():
    time = ("time", [58.0, 59.0], {"units": "days since 2000-01-01", "calendar": "noleap"})
    data = xr.Dataset({"y": ("time", np.float32([1, 9.96921e36]))}, {"time": time})
    data.to_netcdf("o.nc", engine="scipy", encoding={"y": {"_FillValue": None}})
    series = series_from("o.nc", ReadOptions())
    np.testing.assert_array_equal([series.times, series.values[:, 0]], [[58, 59], [1, np.nan]])
