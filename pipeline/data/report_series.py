"""Reports as a series, with a row for each time. Their order in the source has no effect on it."""

import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from models import InputError, Model
from models.dynamics import OFF_CLOCK, Map
from models.layout import Layout
from models.numerics.arrays import Array
from models.sensors.reports import Sites
from pipeline.data.options import ReadOptions, listed
from pipeline.data.report_tables import has_time, rows_of, table_from
from pipeline.data.series import Series
from pipeline.data.spacing import MOST_SUBSTEPS
from pipeline.data.times import times_of

_SAME_PLACE = 1e-3  # of a grid's spacing; single precision rounds a longitude by less
_SPARSEST = 4  # channels for each report of the fullest time, up to which each site has a channel of its own


def in_order(layout: Layout, sites: Sites, values: Array) -> Array:
    """The order in which the reports of one time are taken."""
    return np.lexsort(
        (
            values,
            sites.earlier,
            np.nan_to_num(sites.std),
            *sites.places.T[layout.sorting_columns[::-1]],
            sites.variables,
        )
    )


def _numbered(*columns: Array) -> Array:
    """Equal rows get one number. The numbers rise with the rows."""
    return pd.DataFrame(dict(enumerate(columns))).groupby(list(range(len(columns)))).ngroup().to_numpy()


def _channels(times: Array, sites: Sites) -> Array:
    """For sorted reports. A station keeps its channel, unless there are many stations that seldom report."""
    repeats = pd.Series(times).groupby(_numbered(times, sites.variables, *sites.places.T)).cumcount()
    ordered_rows = _numbered(sites.variables, *sites.places.T, repeats)
    ranks = pd.Series(times).groupby(times).cumcount()
    if ordered_rows.max(initial=0) < _SPARSEST * (ranks.max() + 1):
        return ordered_rows
    return ranks.to_numpy()


def _place_numbers(layout: Layout, places: Array) -> Array:
    """Equal places get one number, on whichever turn of the globe they are given."""
    columns = [
        axis.on_grid(column) / axis.spacing for axis, column in zip(layout.axes, places.T, strict=False)
    ]
    if layout.surface and layout.is_mesh:
        columns += list(places[:, -2:].T % 360 / layout.surface.spacings[0])
    return _numbered(*np.rint(np.array(columns) / _SAME_PLACE))


def are_copies(layout: Layout, times: Array, sites: Sites, values: Array) -> Array:
    """The reports that repeat an earlier one's time, place, variable and value."""
    numbers = _numbered(
        times, sites.variables, _place_numbers(layout, sites.places), values.astype(np.float32)
    )
    return pd.Index(numbers).duplicated()


class _Reports(NamedTuple):
    """Each one's row of the series, its site, its value, its station's number, and whether it is held out."""

    rows: Array
    sites: Sites
    values: Array
    stations: Array
    is_held: Array

    def only(self, which: Array) -> "_Reports":
        rows, sites, *others = self
        return _Reports(rows[which], sites.only(which), *(each[which] for each in others))

    def arranged_in(self, series: Series, has_holdout: bool) -> Series:
        """With a channel for each report of a row."""
        layout = series.layout
        assert layout is not None
        rows, sites, values, stations, is_held = self.only(in_order(layout, self.sites, self.values))
        channels = (
            _channels(rows, sites._replace(places=sites.places[:, layout.sorting_columns]))
            if len(rows)
            else rows
        )
        width = channels.max(initial=0) + 1

        def arranged(column: Array, blank: Any) -> Array:
            out = np.full((len(series.times), width, *column.shape[1:]), blank, column.dtype)
            out[rows, channels] = column
            return out

        return replace(
            series,
            values=arranged(np.where(is_held, np.nan, values), np.nan),
            names=tuple(f"report {index + 1}" for index in range(width)),
            sites=Sites(*map(arranged, sites, (layout.places[0], 0, np.nan, 0.0))),
            held_out=arranged(np.where(is_held, values, np.nan), np.nan) if has_holdout else None,
            stations=arranged(stations, -1),
        )


def _held_stations(stations: Array, names: list[str], holdout: Any, source: str) -> Array:
    """The numbers of a share of the stations, which is the same for all seeds, or of those with these names."""
    known = np.unique(stations)
    if isinstance(holdout, float) and 0 < holdout < 1:
        chosen = np.random.default_rng(0).permutation(known)[: max(round(holdout * len(known)), 1)]
    else:
        wanted = {str(name) for name in listed(holdout)}
        if not wanted or not wanted <= set(names):
            named = f"one is {names[0]}" if names else "no column names the stations"
            raise InputError(
                f"{source}: data.holdout={holdout} must be a share between 0 and 1, or names of stations; {named}"
            )
        chosen = np.array([names.index(name) for name in wanted])
    if np.isin(known, chosen).all():
        raise InputError(f"{source}: data.holdout={holdout} leaves no station to filter with")
    return chosen


def reports_from(source: Any, options: ReadOptions, layout: Layout) -> Series:
    is_file = isinstance(source, str | os.PathLike)
    table = replace(table_from(source, options, layout), is_unordered=True)
    read = rows_of(table, options, layout, is_file)
    if not read.roles.time or not (is_timed := has_time(table, read.roles)).any():
        raise InputError(f"{table.source}: reports need a column of times; data.time can name it")
    times = times_of(table.rows(is_timed), read.roles, options, None)
    distinct, firsts, numbers = np.unique(times.times, return_index=True, return_inverse=True)
    rows = numbers[np.argsort(times.order)][np.cumsum(is_timed)[read.rows] - 1]

    places, names = _place_numbers(layout, read.sites.places), list[str]()
    stations = places
    if read.stations is not None:
        distinct_names, stations = np.unique(read.stations.astype(str), return_inverse=True)
        names = distinct_names.tolist()
    events, is_held = _numbered(rows, read.sites.variables, places), np.zeros(len(rows), bool)
    if options.holdout is not None:
        # What another station reports of the same place and time would give the held-out value away.
        is_held = np.isin(
            events, events[np.isin(stations, _held_stations(stations, names, options.holdout, table.source))]
        )
    reports = _Reports(rows, read.sites, read.values, stations, is_held)
    reports = reports.only(np.lexsort((stations, np.nan_to_num(read.sites.std), *read.sites.places.T)))
    is_copy = are_copies(layout, *reports[:3])
    reports = reports.only(~is_copy)

    series = Series(
        table.source,
        np.zeros((len(distinct), 0)),
        (),
        distinct,
        times.labels[firsts],
        time_name=times.name,
        unit_assumed=times.unit_assumed,
        months=times.months,
        notes=(*read.notes, *(note for note in times.notes if "newest" not in note)),
        cautions=read.cautions,
        channels_named=True,
        is_file=is_file,
        reject=options.reject,
        layout=layout,
        station_names=tuple(names),
        counts={**read.counts, "copies": int(is_copy.sum()), "held out": int(reports.is_held.sum())},
        calendar=times.calendar,
    )
    if is_copy.any():
        series = series.noting(caution=f"{is_copy.sum()} report(s) are copies of others, and are left out")
    if len(np.unique(events)) <= len(reports.rows) / 2 and len(rows):
        series = series.noting(
            caution="many reports share their time, place and variable, and each is used as an independent "
            "measurement. "
            "If they differ in something that the model's layout lacks, such as a level, keep only one kind"
        )
    return reports.arranged_in(series, options.holdout is not None)


def on_steps(series: Series, model: Model) -> Series:
    """If reports lie between a discrete model's steps: with a row for each step, which has those since the last one."""
    times, labels, dt = series.times, series.labels, model.dt
    if series.sites is None or series.months or not isinstance(model.dynamics, Map):
        return series
    first = times[0] if model.prior_time is None else model.prior_time
    gaps = np.diff(np.unique(np.append(first, times))) / dt
    if times[0] < first or (np.abs(gaps - np.maximum(np.rint(gaps), 1)) <= OFF_CLOCK).all():
        return series
    if series.truth is not None or series.inputs is not None:
        raise InputError(
            f"{series.source}: reports between the model's steps go with no inputs, and a truth needs its times"
        )
    origin, is_dated = model.prior_time or 0.0, labels.dtype.kind == "M" and len(times) > 1
    if is_dated:
        unit = (labels[-1] - labels[0]) / np.timedelta64(1, "us") / (times[-1] - times[0])
        if model.prior_time is None:  # the steps count from midnight
            origin = (
                times[0] - (labels[0] - labels[0].astype("datetime64[D]")) / np.timedelta64(1, "us") / unit
            )
    positions = np.round((times - origin) / dt, 9)
    steps = np.ceil(positions).astype(np.int64)
    if steps[-1] - steps[0] > MOST_SUBSTEPS:
        raise InputError(
            f"{series.source}: the reports span over {MOST_SUBSTEPS:,} steps of dt={dt:g}: are both in the same unit?"
        )
    new_labels = new_times = origin + dt * np.arange(steps[0], steps[-1] + 1)
    if is_dated:
        exact = labels[0] + np.rint((new_times - times[0]) * unit).astype("timedelta64[us]")
        new_labels = pd.DatetimeIndex(exact).round("ms").to_numpy().astype(labels.dtype)

    values = series.values if series.held_out is None else np.fmax(series.values, series.held_out)
    made = rows, _ = np.nonzero(~np.isnan(values))
    assert series.stations is not None
    sites = series.sites.only(made)._replace(earlier=(steps - positions)[rows])
    reports = _Reports(
        (steps - steps[0])[rows], sites, values[made], series.stations[made], np.isnan(series.values[made])
    )
    note = (
        f"the reports lie between the model's steps of dt={dt:g}, so the state is interpolated to their times"
    )
    stepped = replace(series, times=new_times, labels=new_labels).noting(note)
    return reports.arranged_in(stepped, series.held_out is not None)
