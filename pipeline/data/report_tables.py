"""Reports of values at places, from their source to a series."""

import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from models import InputError
from models.layout import Layout
from models.numerics.arrays import Array
from models.sensors.reports import Sites, checked_sites, variable_numbers
from pipeline.data.entries import to_numbers
from pipeline.data.files import read_table
from pipeline.data.netcdf import report_table
from pipeline.data.options import STATIONS, ReadOptions, found, listed, spellings, std_cautions, value_names
from pipeline.data.roles import Roles, roles_of, values_of
from pipeline.data.series import Series
from pipeline.data.table import Table, pandas_table, with_named_index
from pipeline.data.times import times_of

# Whatever holds reports, as a table.


def holds_reports(source: Any) -> bool:
    """A bare array has no names, so its columns can only be the channels of the model's own network."""
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.lower() != ".npy"
    return isinstance(source, pd.DataFrame | pd.Series | Mapping) or hasattr(source, "dims")


def table_from(source: Any, options: ReadOptions, layout: Layout) -> Table:
    from_dataset = functools.partial(report_table, layout=layout)
    if isinstance(source, str | os.PathLike):
        return read_table(Path(source).expanduser(), options, from_dataset)
    if hasattr(source, "dims"):
        return from_dataset(source, "reports", options)
    try:
        frame = pd.DataFrame(source)
    except ValueError as error:
        raise InputError(f"reports must be a table with columns of one length: {error}") from None
    return pandas_table(with_named_index(frame), "reports")


# A table's reports, checked against the layout. A row of the table may hold several, or none.


@dataclass(frozen=True, eq=False)
class Rows:
    """For each report: its row of the table, its value and its site. And its station's name, if that is needed."""

    rows: Array
    values: Array
    sites: Sites
    stations: Array | None
    roles: Roles
    notes: tuple[str, ...]
    cautions: tuple[str, ...]


def rows_of(table: Table, options: ReadOptions, layout: Layout, is_file: bool) -> Rows:
    for key in ("group", "truth", "inputs", "dims"):
        if getattr(options, key) is not None:
            raise InputError(f"{table.source}: data.{key} does not go with reports")
    titles, source = table.titles, table.source
    valued = value_names(titles, source, layout, options)
    wanted = {axis: found(titles, source, *spellings(axis)) for axis in layout.names}
    wanted.update({key: found(titles, source, key) for key in ("std", *(f"{name}_std" for name in valued))})
    numeric = {key: name for key, name in wanted.items() if name}
    roles = roles_of(table, replace(options, channels=[*valued, *numeric.values()]))
    read = values_of(table, replace(roles, channels=list(map(titles.index, valued))), options, is_file)
    columns = {
        key: to_numbers(table.columns[titles.index(name)], name, roles.decimal_mark, table.place)
        for key, name in numeric.items()
    }

    rows, which = np.nonzero(~np.isnan(read.channels))
    columns = {key: column[rows] for key, column in columns.items()}
    for index, name in enumerate(valued):
        if f"{name}_std" in columns:
            columns["std"] = np.where(which == index, columns[f"{name}_std"], columns.get("std", np.nan))

    def where(report: int) -> str:
        if not len(rows):
            return source
        return table.place(rows[report])

    kind = found(titles, source, "variable")
    if kind:
        names = table.labels("variable", [titles.index(kind)])[rows]
    elif len(valued) > 1 or found(list(layout.variables), source, valued[0]):
        names = np.array([found(list(layout.variables), source, name) or name for name in valued])[which]
    else:
        names = None
    sites = checked_sites(layout, columns, variable_numbers(layout, names, len(rows), where), where)

    station = _station_column(table, options)
    stations = None
    if station and options.holdout is not None:
        stations = table.labels("station", station)[rows]
    used = {*valued, *numeric.values(), kind, *(titles[index] for index in roles.time + station)}
    unused = [name for name in titles if name not in used]
    if unused:
        notes = [f"these columns are left out: {', '.join(unused)}"]
    else:
        notes = []
    remarks = (*table.notes, *roles.notes, *notes), (*table.cautions, *read.cautions, *std_cautions(unused))
    return Rows(rows, read.channels[rows, which], sites, stations, roles, *remarks)


def _station_column(table: Table, options: ReadOptions) -> list[int]:
    return table.find("station", options.station or found(table.titles, table.source, *STATIONS))


# Reports as a series, with a row for each time. Their order in the source has no effect on it.

_SPARSEST = 4  # channels for each report of the fullest time, up to which each site has a channel of its own


def in_order(sites: Sites, values: Array) -> Array:
    """The order in which the reports of one time are taken."""
    return np.lexsort((values, np.nan_to_num(sites.std), *sites.places.T[::-1], sites.variables))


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


def _is_held_out(reports: Rows, holdout: Any, source: str) -> Array:
    """A share of the stations, which is the same for all seeds, or those with these names."""
    if reports.stations is None:
        stations = _numbered(*reports.sites.places.T)
    else:
        stations = reports.stations
    known = np.unique(stations)
    if isinstance(holdout, float) and 0 < holdout < 1:
        chosen = np.random.default_rng(0).permutation(known)[: max(round(holdout * len(known)), 1)]
    else:
        chosen = np.array([str(name) for name in listed(holdout)], object)
        if reports.stations is None or not len(chosen) or not set(chosen) <= set(known):
            named = "no column names the stations"
            if reports.stations is not None:
                named = f"one is {known[0]}"
            raise InputError(
                f"{source}: data.holdout={holdout} must be a share between 0 and 1, or names of stations; {named}"
            )
    if len(set(chosen)) == len(known):
        raise InputError(f"{source}: data.holdout={holdout} leaves no station to filter with")
    return pd.Index(stations).isin(chosen)


def reports_from(source: Any, options: ReadOptions, layout: Layout) -> Series:
    is_file = isinstance(source, str | os.PathLike)
    table = replace(table_from(source, options, layout), is_unordered=True)
    reports = rows_of(table, options, layout, is_file)
    if not reports.roles.time:
        raise InputError(f"{table.source}: reports need a column of times; data.time can name it")
    times = times_of(table, reports.roles, options, None)
    distinct, firsts, numbers = np.unique(times.times, return_index=True, return_inverse=True)
    order = in_order(reports.sites, reports.values)
    rows = numbers[np.argsort(times.order)][reports.rows][order]
    sites, values = Sites(*(column[order] for column in reports.sites)), reports.values[order]
    channels = _channels(rows, sites) if len(rows) else rows

    def arranged(column: Array, blank: Any) -> Array:
        out = np.full((len(distinct), channels.max(initial=0) + 1, *column.shape[1:]), blank, column.dtype)
        out[rows, channels] = column
        return out

    is_held = (
        False if options.holdout is None else _is_held_out(reports, options.holdout, table.source)[order]
    )
    used = arranged(np.where(is_held, np.nan, values), np.nan)
    series = Series(
        table.source,
        used,
        tuple(f"report {index + 1}" for index in range(used.shape[1])),
        distinct,
        times.labels[firsts],
        time_name=times.name,
        unit_assumed=times.unit_assumed,
        months=times.months,
        notes=(*reports.notes, *(note for note in times.notes if "newest" not in note)),
        cautions=reports.cautions,
        channels_named=True,
        is_file=is_file,
        sites=Sites(*map(arranged, sites, (layout.places[0], 0, np.nan))),
        held_out=None if options.holdout is None else arranged(np.where(is_held, values, np.nan), np.nan),
        reject=options.reject,
        layout=layout,
    )
    if copies := len(rows) - len(np.unique(_numbered(rows, sites.variables, *sites.places.T, values))):
        caution = f"{copies} report(s) are copies of others. Each is used as an independent measurement"
        return series.noting(caution=caution)
    if len(np.unique(_numbered(rows, sites.variables, *sites.places.T))) <= len(rows) / 2 and len(rows):
        caution = (
            "many reports share their time, place and variable, and each is used as an independent measurement. "
            "If they differ in something that the model's layout lacks, such as a level, keep only one kind"
        )
        return series.noting(caution=caution)
    return series
