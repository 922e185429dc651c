"""Files as agencies and loggers write them, and what is in them that is no measurement."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import gammaln
from scipy.stats import multivariate_normal

import models
import pipeline
from pipeline.data.matching import matched
from pipeline.data.options import ReadOptions
from pipeline.data.reading import series_from

LEVEL = """
    import models
    def build(dt=1.0, n=1, m0=0.0):
        return models.sde(lambda x: 0 * x, 1.0, obs_std=1.0, prior_mean=m0, prior_std=10, dt=dt, dim=n)
"""


def level(dt=1.0, n=1):
    return models.sde(lambda x: 0 * x, 1.0, obs_std=1.0, prior_std=10, dt=dt, dim=n)


def level_loglik(times, values, dt=1.0):
    """Of a random walk, from the joint density of all its observations."""
    elapsed = np.asarray(times, float) - times[0] + dt
    cov = 100 + np.minimum.outer(elapsed, elapsed) + np.eye(len(elapsed))
    return multivariate_normal(cov=cov).logpdf(values)


def read(content, model=None, **options):
    Path("obs.txt").write_text(content, encoding="utf-8")
    return matched(series_from("obs.txt", ReadOptions(**options)), model or level())


AGENCIES = {
    "prose and a header that does not fit": (
        '# A record, free to use; see "terms\n#\n# ------\n#   time    value\n2001 1 3.1\n2001 2 3.4\n2001 4 2.9\n'
    ),
    "commented header": "# Data by us, for you\n# and for all\n# year,month,co2\n2001,1,3.1\n2001,2,3.4\n2001,4,2.9\n",
    "percent signs": "% Made by a model\n%\n% Year, Month, Anomaly\n 2001 1 3.1\n 2001 2 3.4\n 2001 4 2.9\n",
    "commented units": "#YY MM WVHT\n#yr mo m\n2001 01 3.1\n2001 02 3.4\n2001 04 2.9\n",
    "formats": (
        "# Provisional\n#\nagency_cd\tsite_no\tdatetime\t01_00060\t01_00060_cd\n5s\t15s\t20d\t14n\t10s\n"
        + "".join(f"USGS\t0146\t2001-01-0{d}\t{y}\tA\n" for d, y in ((1, 3.1), (2, 3.4), (4, 2.9)))
    ),
    "ruled": "day  level\n---  -----\n1 3.1\n2 3.4\n4 2.9\n==========\n3 rows were printed on day 5\nby us\n",
    "total": "day,level\n1,3.1\n2,3.4\n4,2.9\nTotal,9.4\n\nSource: the station, 2001\n",
    "long footer": "day;level\n1;3,1\n2;3,4\n4;2,9\n" + "These words, and more, are terms of use\n" * 9,
    "month names": "Year,Month,y\n2000,Dec,3.1\n2001,Jan,3.4\n2001,March,2.9\n",
    "decimal date": "year,month,decimal date,y\n2001,1,2001.04,3.1\n2001,2,2001.12,3.4\n2001,4,2001.29,2.9\n",
    "quarters": "year,quarter,y\n2000,Q4,3.1\n2001,Q1,3.4\n2001,Q3,2.9\n",
    "day of the year": "year,doy,y\n2000,366,3.1\n2001,1,3.4\n2001,3,2.9\n",
    "three parts": "y,day,month,year\n3.1,28,2,2001\n3.4,1,3,2001\n2.9,3,3,2001\n",
    "id": "id,t,station,y\n17,1,5,3.1\n25,2,5,3.4\n19,4,5,2.9\n",
}


@pytest.mark.parametrize("kind", AGENCIES)
def test_files_as_they_are_downloaded(kind):
    series = read(AGENCIES[kind])
    assert series.values.tolist() == [[3.1], [3.4], [2.9]]
    assert np.diff(series.times).tolist() == [1, 2]


def test_months_follow_the_models_unit_and_hours_join_their_date():
    text = AGENCIES["month names"]
    assert read(text, level(1 / 12)).times == pytest.approx([0, 1 / 12, 3 / 12])
    assert read(text, level(0.1), time_unit="year").times == pytest.approx([0, 1 / 12, 3 / 12])
    assert read("date,hour,y\n2001-01-01,23,1\n2001-01-02,1,2\n", time_unit="hour").times.tolist() == [0, 2]
    assert read("5 1 7\n6 3 9\n", time=2, channels=-1).values.tolist() == [[7], [9]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year,month,y\n2001,12,1\n2001,13,2\n", "line 3: the month is '13'"),
        ("year,month,day,y\n2001,2,28,1\n2001,2,30,2\n", "line 3: there is no such day in 2001-02"),
        ("t,y\n1,2\n2,3\noops,4\n", "line 4: t holds 'oops'"),
        ("t,y\n1,2\n2,3\n3,Ice\n", "holds 'Ice'.* data.missing"),
        ("y\n1\n2\noops\n", "line 4: y holds 'oops'"),
        ("t,y\n1,2\n2,3\n3\n", "line 4: expected 2 cells"),
        ("week,y\n1,2\n2,3\n5,4\n", "week looks like a time.* data.time"),
        ("ship,t,y\na,1,1\na,2,1\nb,1,1\n", "goes backward.* data.group"),
    ],
)
def test_a_wrong_row_is_no_footer_and_a_doubt_is_no_guess(content, message):
    with pytest.raises(models.InputError, match=message):
        read(content)


def with_gap(marker, values=(401.2, 399.4, 400.2, 398.7)):
    cells = [values[0], marker, *values[1:]]
    return "t,y\n" + "".join(f"{t},{cell}\n" for t, cell in enumerate(cells))


@pytest.mark.parametrize("marker", [".", "-", "--", "—", "?", "***", "n.d.", "missing"])
def test_words_for_missing(marker):
    series = read(with_gap(marker))
    assert np.isnan(series.values[:, 0]).tolist() == [False, True, False, False, False]
    assert not series.cautions


@pytest.mark.parametrize("marker", ["-99.99", "-999", "9999", "-9999.0", "999.9", "-32768", "1e+20", "-99"])
def test_a_likely_marker_is_named_and_can_be_kept(marker):
    series, kept = read(with_gap(marker)), read(with_gap(marker), missing=[])
    assert np.isnan(series.values[1, 0])
    assert kept.values[1, 0] == float(marker)
    for own in (series, kept):
        assert marker.removesuffix(".0") in own.cautions[0]


def test_given_markers_and_values_that_only_look_like_one():
    assert np.isnan(read(with_gap("M").replace("400.2", "-5"), missing=["M", -5]).values).sum() == 2
    assert np.isnan(series_from(np.float32([1, -99.99]), ReadOptions(missing=-99.99)).values[1, 0])
    for marker, others in ((999, (950, 900, 975, 930)), (-99.9, (-120.5, -80, 14, -3))):
        series = read(with_gap(marker, others))
        assert (series.values[1, 0], series.cautions) == (marker, ())


def test_in_python_a_marker_is_used_with_a_warning():
    with pytest.warns(UserWarning, match="-9.99 is far"):
        pipeline.assimilate(level(), [1.5, 2.5, -9.99, 2.0], "kalman")
    online = pipeline.Online(level(), "kalman")
    online.update(1.0)
    with pytest.warns(UserWarning, match="-9.99 is used"):
        online.update(-9.99)
    with pytest.warns(RuntimeWarning, match="-999 of channel 0"):
        online.update(-999.0)


def poisson(read=lambda y: y[0]):
    def log_likelihood(x, y):
        return read(y) * x[..., 0] - np.exp(x[..., 0]) - gammaln(read(y) + 1)

    return models.discrete(lambda x: x, 0.3, log_likelihood=log_likelihood, prior_mean=[1.0])


def test_columns_against_a_models_own_likelihood():
    counts = [6, 4, 0, 1, 3, 9]
    for name in ("week", "n", "sample"):
        series = read(f"{name},cases\n" + "".join(f"{i},{y}\n" for i, y in enumerate(counts)), poisson())
        assert series.values[:, 0].tolist() == counts
        assert f"{name} only counts the rows" in series.notes[0]
    with pytest.raises(models.InputError, match="makes no use of cases"):
        read("heat,cases\n2.5,6\n1.5,4\n", poisson())
    with pytest.raises(models.InputError, match=r"with the 1 channel\(s\) cases.*IndexError"):
        read("cases\n6\n4\n", poisson(lambda y: y[1]))
    assert read("heat,cases\n2.5,6\n1.5,4\n", poisson(), channels=["cases", "heat"]).values.shape == (2, 2)
    rare_flag = np.column_stack([np.arange(99) % 7, np.arange(99) == 70, np.arange(99) % 5])
    censored = poisson(lambda y: y[2] if y[1] > 0.5 else y[0])
    assert matched(series_from(rare_flag, ReadOptions()), censored).values.shape == (99, 3)


def test_a_counter_or_constant_that_fits_the_model_gets_a_warning(cli, h):
    h.write("level.py", LEVEL)
    Path("o.csv").write_text("n,y,k\n" + "".join(f"{i},{i * i % 7},5\n" for i in range(6)))
    result = cli("model=level.py model.n=3 data=o.csv method=kalman")
    assert "warning: o.csv: n only counts the rows; k is constant, but is filtered as data" in result.err
    assert "n is channel 0, y is channel 1, k is channel 2" in result.err


def seasonal(dt, integrator="euler"):
    """One Euler step is a change of sign, and two half steps are something else entirely."""
    return models.sde(
        lambda x: -2 * x / dt, 0.1 / dt**0.5, obs_std=0.3, prior_std=5, dt=dt, integrator=integrator
    )


@pytest.mark.parametrize(
    ("dt", "stamps"),
    [
        (0.1, lambda t: np.round(1.7e9 + t, 1)),
        (0.001, lambda t: 1.7e9 + t),
        (1 / 12, lambda t: np.round(1958 + 1 / 24 + t, 3)),
        (1 / 12, lambda t: np.round(1958 + t, 2)),
        (1 / 365.25, lambda t: np.round(2001 + t, 4)),
        (1000 / 30, lambda t: np.round(5000 + t)),
        (0.1, lambda t: np.float32(1000 + t).astype(float)),
    ],
)
def test_rounded_stamps_are_regular(dt, stamps):
    steps = np.delete(np.arange(40), [7, 20, 21])
    y = 4.0 * (-1) ** steps + 0.3 * np.random.default_rng(0).normal(size=len(steps))
    exact = pipeline.assimilate(seasonal(dt), y, "kalman", times=steps * dt)
    rounded = pipeline.assimilate(seasonal(dt), y, "kalman", times=stamps(steps * dt))
    assert rounded.loglik.values == pytest.approx(exact.loglik.values, abs=1e-8)
    assert rounded.time.values.tolist() == stamps(steps * dt).tolist()


@pytest.mark.parametrize("stamps", [1.7e9 + 0.1 * np.arange(30), np.round(1958 + np.arange(30) / 12, 3)])
def test_rounded_stamps_online(stamps):
    model, y = seasonal(0.1 if stamps[0] > 1e9 else 1 / 12), 4.0 * (-1) ** np.arange(30)
    online = pipeline.Online(model, "kalman")
    for stamp, value in zip(stamps, y, strict=True):
        online.update(value, stamp)
    assert online.loglik == pytest.approx(float(pipeline.assimilate(model, y, "kalman").loglik.sum()))
    assert online.time == stamps[-1]


@given(st.lists(st.integers(1, 30), min_size=1, max_size=12), st.sampled_from([1.0, 0.5, 2.0]))
def test_stamps_that_are_exact_on_the_models_grid_stay(gaps, dt):
    times = np.cumsum([0, *gaps, 1]) / 10
    assert matched(series_from(times, ReadOptions(), times), level(dt)).times.tolist() == times.tolist()


def test_a_step_that_is_not_dt_is_found_and_jitter_is_named():
    stamps = np.round(2000 + np.arange(60) / 52, 3)
    even = matched(series_from(np.sin(stamps), ReadOptions(), stamps), level()).times
    assert np.diff(even) == pytest.approx(np.full(59, 1 / 52), rel=1e-3)
    with pytest.warns(UserWarning, match="takes two Euler steps"):
        pipeline.assimilate(seasonal(1.0), [0.1, -0.1, 0.2], "kalman", times=[0, 1.03, 1.99])


@pytest.mark.parametrize("method", ["kalman", "ukf", "bsdef", "pf", "apf", "etkf", "enkf", "ienks", "grid"])
def test_rows_with_one_time_are_used_together(method):
    times, y = [1, 1, 2, 4, 4, 4], [0.4, 0.9, 1.2, 2.5, 1.9, 2.2]
    with pytest.warns(UserWarning, match=r"3 row\(s\) observe a channel again"):
        result = pipeline.assimilate(level(), y, method, times=times)
    assert result.time.values.tolist() == [1, 2, 4]
    slack = 1e-9 if method in ("kalman", "ukf") else 0.2
    assert float(result.loglik.sum()) == pytest.approx(level_loglik(times, y), abs=slack)
    online = pipeline.Online(level(), method)
    for time, value in zip(times, y, strict=True):
        online.update(value, time)
    assert online.belief.mean == pytest.approx(result.estimate.values[-1], abs=1e-12)


def test_two_sensors_in_rows_of_their_own_are_one_observation():
    rows, times = [[0.4, np.nan], [np.nan, 0.7], [0.9, np.nan], [np.nan, 0.2], [1.1, np.nan]], [1, 1, 2, 3, 3]
    whole = pipeline.assimilate(level(n=2), [[0.4, 0.7], [0.9, np.nan], [1.1, 0.2]], "enkf", inflation=1.1)
    split = pipeline.assimilate(level(n=2), rows, "enkf", times=times, inflation=1.1)
    online = pipeline.Online(level(n=2), "enkf", inflation=1.1)
    for time, row in zip(times, rows, strict=True):
        online.update(row, time)
    np.testing.assert_array_equal(split.estimate, whole.estimate)
    np.testing.assert_array_equal(online.belief.mean, whole.estimate[-1])
    assert online.loglik == pytest.approx(float(whole.loglik.sum()))


def test_several_series_from_one_file(cli, h):
    h.write("level.py", LEVEL)
    tracks = {"=A": ([1, 2, 2, 5], [0.1, 0.8, 1.1, 2.0]), "007": ([0, 3, 4], [5.0, 4.1, 4.4])}
    rows = sorted((t, ship, y) for ship, track in tracks.items() for t, y in zip(*track, strict=True))
    pd.DataFrame(rows, columns=["t", "ship", "y"]).to_csv("o.csv", index=False)
    result = cli("model=level.py data=o.csv data.group=ship method=kalman,ukf report=true")
    logliks = pipeline.load("s.zarr").loglik.sel(filter="kalman").sum("time").squeeze()
    for ship, track in tracks.items():
        assert float(logliks.sel(group=ship)) == pytest.approx(level_loglik(*track))
    assert f"{sum(level_loglik(*track) for track in tracks.values()):.2f}" in result.out
    assert len(list(Path("s.report").glob("estimates_*.csv"))) == 4
    assert Path("s.report/o_checks.png").exists()


PIECES = [
    *[
        "0",
        "1",
        "2",
        "9",
        "12",
        "13",
        "-99.99",
        "2001",
        "1e308",
        "1e-320",
        "1e999",
        ".",
        "-",
        "NaN",
        "2001-02-30",
        "2001-01-01",
        "10:61",
        "01/02/2003",
        "1,5",
        "x",
        "é",
        '"',
        "#",
        "%",
        "sep=",
    ],
    *[
        "time",
        "year",
        "month",
        "day",
        "hour",
        "date",
        "id",
        "5s",
        "(m)",
        "Total",
        "9999999999999999999999",
        "0001-01-01",
        "9999-12-31",
    ],
    *["", " ", ",", ";", "\t", "\n", "\r", "\0", "|", "\n\n"],
]
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        **dict.fromkeys(
            ("time", "channels", "group", "truth"),
            st.sampled_from([1, -1, "y", "year", ["year", "month"], [1, 2], []]),
        ),
        "missing": st.sampled_from([-99.99, "M", [], ["1", None], True]),
        "time_unit": st.sampled_from(["month", "hour", "0h"]),
        "date_format": st.sampled_from(["number", "%Y", "%"]),
    },
)


@st.composite
def damaged(draw):
    text = draw(
        st.sampled_from([*AGENCIES.values(), with_gap("."), "y\n1\n2\n", "t,y\n10:00,1\n10:30,2\n", ""])
    )
    for _ in range(draw(st.integers(0, 4))):
        start = draw(st.integers(0, len(text)))
        text = text[:start] + draw(st.sampled_from(PIECES)) + text[start + draw(st.integers(0, 12)) :]
    return text


def result_or_input_error(path, options):
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        try:
            parts = [matched(part, level()) for part in series_from(path, ReadOptions(**options)).split()]
        except models.InputError:
            return
    for part in parts:
        assert part.values.shape == (len(part.times), 1)
        assert np.isfinite(part.times).all()
        assert (np.diff(part.times) >= 0).all()


@settings(max_examples=600)
@given(damaged(), st.just({}) | OPTIONS)
def test_any_text_gives_a_series_or_an_input_error(text, options):
    Path("obs.txt").write_text(text, encoding="utf-8")
    result_or_input_error("obs.txt", options)


@pytest.mark.parametrize("kind", ["xlsx", "npy", "nc"])
def test_any_damaged_binary_file_gives_a_series_or_an_input_error(kind):
    frame, rng = (
        pd.DataFrame({"y": [1.0, 2.5, 2.0]}, pd.date_range("2001", periods=3, name="time")),
        np.random.default_rng(0),
    )
    writers = {"xlsx": frame.to_excel, "npy": lambda path: np.save(path, frame.y.values)}
    writers.get(kind, lambda path: frame.to_xarray().to_netcdf(path, engine="scipy"))(f"o.{kind}")
    whole = np.fromfile(f"o.{kind}", np.uint8)
    for _ in range(80):
        content = whole[: rng.integers(1, len(whole)) if rng.random() < 0.2 else None].copy()
        content[rng.integers(len(content), size=rng.integers(1, 4))] = rng.integers(256)
        content.tofile("bad")
        result_or_input_error("bad", {})


def test_a_line_may_be_longer_than_the_longest_cell_of_the_csv_module():
    values = np.random.default_rng(0).normal(size=(3, 6000))
    np.savetxt("wide.csv", values, delimiter=",")
    assert (series_from("wide.csv", ReadOptions()).values == values).all()


def lines(header, pattern, last=None):
    """Six rows, with the day or number {n} and the value {y}. The last two may have a pattern of their own."""
    values = 3.1, 3.4, 2.9, 3.3, 3.6, 3.2
    rows = [(last if last and n > 4 else pattern).format(n=n, y=y) for n, y in enumerate(values, 1)]
    return "\n".join([header, *rows, ""])


WHOLE = {
    "a number as a name": (lines(",10", "2024-01-0{n},{y}"), "10"),
    "remarks after spaces": (lines("t y", "{n} {y}", "{n} {y} # new sensor"), "y"),
    "remarks in further cells": (lines("t,y,note,by", "{n},{y},,", "{n},{y},new sensor,checked"), "y"),
    "statistics under labels": (lines("day name,y", "d{n},{y}") + "\nMean,3.25\nStd,0.2\n", "y"),
    "statistics under times": (lines("t,y", "{n},{y}") + "Mean,3.25\nSD,0.2\n", "y"),
    "two rows of units": (lines("TOA5,a,b\nTIMESTAMP,y\nTS,Deg C\n,Avg", "2024-01-0{n},{y}"), "y"),
    "a table of metadata": (lines("lat,lon,height\n52.5,13.4,38\n\ntime,y", "2024-01-0{n},{y}"), "y"),
    "units without a time": (lines("y\nm/s", "{y}"), "y"),
    "units under a split date": (lines("yr,mo,y\n-,-,degC", "2001,{n},{y}"), "y"),
    "rain beside the year": (lines("year,mm", "200{n},{y}"), "mm"),
}


@pytest.mark.parametrize("kind", WHOLE)
def test_every_row_of_data_is_read_and_no_other(kind):
    series = read(WHOLE[kind][0])
    assert (series.names, series.values.ravel().tolist()) == (
        (WHOLE[kind][1],),
        [3.1, 3.4, 2.9, 3.3, 3.6, 3.2],
    )


def test_wavelengths_name_columns_and_a_missing_first_value_does_not():
    assert read(lines("sample,400,500", "s{n},{y},1{y}"), level(n=2)).names == ("400", "500")
    assert len(read(lines(",7", "{y},1{y}"), level(n=2)).values) == 7


@pytest.mark.parametrize("label", ["0{n} Jan 2024", "0{n}-JAN-2024", "Mauna Loa"])
def test_last_rows_that_are_missing_or_wrong_are_no_footer(label):
    header = "date,y" if "{n}" in label else "station,y"
    assert np.isnan(read(lines(header, label + ",{y}", label + ",NA")).values).sum() == 2
    with pytest.raises(models.InputError, match=r"3\.6p"):
        read(lines(header, label + ",{y}", label + ",{y}p"))


@pytest.mark.parametrize(
    "stamp",
    [
        "Sat Mar 09 2024 22:00:00 GMT-0500 (Eastern Standard Time)",
        "2024-03-10 05:00 UTC+2",
        "2024-03-10 08:30 GMT+05:30",
        "2024-03-09 24:00-03:00",
    ],
)
def test_a_named_offset_has_its_usual_sign_and_a_day_may_end_at_24(stamp):
    assert read(f"time,y\n{stamp},1.5\n", time_unit="hour").labels[0] == np.datetime64("2024-03-10T03:00")


@pytest.mark.parametrize("stamp", ["0{n}-Jan-2024", "2024-0{n}", "200{n}-Q1", "{n}0"])
def test_times_under_an_unknown_name_are_not_dropped_in_silence(stamp):
    (caution,) = read(lines("sampled,y", stamp + ",{y}")).cautions
    assert "sampled" in caution
    assert "data.time" in caution


def test_a_minimum_beside_a_maximum_is_no_minute():
    assert read(lines("year,month,day,hour,min,max", "2001,1,{n},0,7,1{y}"), level(n=2)).names == (
        "min",
        "max",
    )


def test_an_unusual_marker_does_not_hide_a_usual_one():
    values = [*np.random.default_rng(0).normal(10, 1, 20), -9999, -7999]
    series = read("y\n" + "\n".join(map(str, values)))
    assert np.isnan(series.values).sum() == 1
    assert sorted(caution.split()[0] for caution in series.cautions) == ["-7999", "-9999"]


def test_a_marker_may_also_be_a_name_or_a_groups_label():
    Path("obs.txt").write_text("sex,t,M\nM,0,1.5\nF,0,M\nM,1,2.5\nF,1,3.5\n")
    series = series_from("obs.txt", ReadOptions(group="sex", missing=["M"]))
    assert (series.group_labels, series.names, np.isnan(series.values).sum()) == (("M", "F"), ("M",), 1)


def test_python_also_says_what_is_left_out_of_a_file(caplog):
    Path("obs.txt").write_text(lines("t,y", "{n},{y}") + "Made by this very test\n")
    pipeline.assimilate(level(), "obs.txt", "kalman")
    assert "taken as a footer" in caplog.text
