"""The one way in: anything that holds observations goes through the stages to a `Series`."""

import contextlib
import os
import unicodedata
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from models import InputError
from models.layout import Layout
from models.numerics.arrays import Array
from pipeline.data.entries import is_missing, is_number
from pipeline.data.files import read_table
from pipeline.data.flags import without_flagged
from pipeline.data.netcdf import xarray_table
from pipeline.data.options import ReadOptions, is_label_name
from pipeline.data.report_series import reports_from
from pipeline.data.report_tables import holds_reports
from pipeline.data.roles import Roles, Values, doubt_about, roles_of, time_columns, values_of
from pipeline.data.series import Series
from pipeline.data.table import Table, array_table, as_column, pandas_table
from pipeline.data.times import Times, times_of


def series_from(
    observations: Any,
    options: ReadOptions,
    times: Any = None,
    truth: Any = None,
    inputs: Array | None = None,
    layout: Layout | None = None,
) -> Series:
    """`times`, `truth` and `inputs` have a row for each of the observations', and replace any that those carry.

    With the `layout` of a model that takes reports, they have a row for each distinct time.
    """
    if layout and holds_reports(observations):
        if times is not None:
            raise InputError("reports have their own times, so they do not go with times=")
        truth = None if truth is None else np.asarray(truth, np.float64)
        return replace(reports_from(observations, options, layout), truth=truth, inputs=inputs)
    for key in ("holdout", "reject"):
        if getattr(options, key) is not None:
            raise InputError(f"{key} is for a table of reports, and a model with a layout and no `observe`")
    is_file = isinstance(observations, str | os.PathLike)
    table = _table_of(observations, options, has_times=times is not None)
    table = without_flagged(table, options)
    if options.station is not None:
        table = widened(table, table.find("station", options.station), options)
        options = replace(options, station=None)
    if truth is not None:
        truth = _series_of(array_table(truth, "truth"), ReadOptions(), False).values
    station = None
    if times is None and truth is None and inputs is None:
        station = likely_station(table, options)
    if station is None:
        return _series_of(table, options, is_file, times, truth, inputs)
    # Rows that share a time may be stations, or else repeated measurements. The model's channels will decide.
    wide = None
    with contextlib.suppress(InputError):
        wide = _series_of(widened(table, [station], options), options, is_file)
    try:
        return replace(_series_of(table, options, is_file), wide=wide)
    except InputError as error:
        if wide is None:
            raise
        return replace(wide, unless_wide=str(error))


def _table_of(observations: Any, options: ReadOptions, has_times: bool) -> Table:
    if isinstance(observations, str | os.PathLike):
        return read_table(Path(observations).expanduser(), options)
    if isinstance(observations, pd.DataFrame | pd.Series):
        return pandas_table(
            observations.reset_index(drop=True) if has_times else observations, "observations"
        )
    if hasattr(observations, "dims"):
        return xarray_table(observations, "observations", options)
    return array_table(observations, "observations")


def _series_of(
    table: Table,
    options: ReadOptions,
    is_file: bool,
    stamps: Any = None,
    truth: Any = None,
    inputs: Any = None,
) -> Series:
    roles = roles_of(table, options)
    if not roles.time:
        table = _with_empty_rows(table)
    values = values_of(table, roles, options, is_file)
    if stamps is None:
        times = times_of(table, roles, options, values.groups)
    else:
        times = _given_times(stamps, len(table.lines), roles, options)
    values = replace(values, truth=values.truth if truth is None else truth)
    values = replace(values, inputs=values.inputs if inputs is None else inputs)
    return _in_order(table, roles, times, values, options.channels is not None, is_file)


def _with_empty_rows(table: Table) -> Table:
    """Without times the rows count the steps, so an empty one matters."""
    inner = [(line, has_cells) for line, has_cells in table.empty_lines if line < table.lines[-1]]
    blank, unobserved = ([line for line, has_cells in inner if has_cells == kind] for kind in (False, True))
    if blank and not any(table.names[1:]) and not any(any(column != "") for column in table.columns[1:]):
        raise InputError(
            f"{table.at_line(blank[0])}: without a time column, an empty line could be a missing "
            "observation or mere spacing: write NaN in it, or delete it"
        )
    notes = list(table.notes)
    if table.delimiter != "sheet" and any(has_cells for _, has_cells in table.empty_lines[len(inner) :]):
        notes.append("rows of empty cells at the end are left out; write NaN in them to forecast")
    if not unobserved:
        return replace(table, notes=tuple(notes))
    notes.append(f"{len(unobserved)} row(s) of empty cells count as steps with nothing observed")
    columns = tuple(
        np.insert(column, np.searchsorted(table.lines, unobserved), "") for column in table.columns
    )
    return replace(
        table, columns=columns, lines=tuple(sorted([*table.lines, *unobserved])), notes=tuple(notes)
    )


def _given_times(stamps: Any, count: int, roles: Roles, options: ReadOptions) -> Times:
    if np.shape(stamps) != (count,):
        raise InputError(f"times must have shape ({count},), one a row, but has {np.shape(stamps)}")
    table = Table.of("times", ["time"], [as_column(stamps)])
    roles = replace(roles, time=[0], date_parts={}, decimal_mark="point")
    return times_of(table, roles, replace(options, date_format="number"), None)


def _in_order(
    table: Table, roles: Roles, times: Times, values: Values, are_named: bool, is_file: bool
) -> Series:
    def ordered(array: Any) -> Any:
        """One with another number of rows is refused when it meets the model."""
        if array is None or len(array) != len(times.order):
            return array
        return array[times.order]

    channels, groups = values.channels[times.order], ordered(values.groups)
    if groups is None:
        parts = [channels]
    else:
        parts = [channels[groups == index] for index in range(len(values.group_labels))]
    names = tuple(table.titles[index] for index in roles.channels)
    if are_named:
        doubts = {}
    else:
        doubts = {i: doubt_about(name, [p[:, i] for p in parts]) for i, name in enumerate(names)}
    return Series(
        table.at_line(table.header_line),
        channels,
        names,
        times.times,
        times.labels,
        truth=ordered(values.truth),
        inputs=ordered(values.inputs),
        time_name=times.name,
        unit_assumed=times.unit_assumed,
        months=times.months,
        calendar=times.calendar,
        notes=table.notes + roles.notes + times.notes,
        cautions=table.cautions + roles.cautions + values.cautions,
        doubts={index: doubt for index, doubt in doubts.items() if doubt},
        channels_named=are_named,
        is_file=is_file,
        groups=groups,
        group_labels=values.group_labels,
    )


# A long table, with a row for each time and station, as a wide one with a column for each station.


def _keys(table: Table, options: ReadOptions) -> list[int]:
    """The columns that tell the wide table's rows apart."""
    group = table.find("group", options.group)
    time, _ = time_columns(table, options, group + table.find("station", options.station))
    if not time:
        return []
    return time + group


def _numbered(table: Table, columns: list[int]) -> np.ndarray:
    """Rows that are equal in these columns get one number."""
    frame = pd.DataFrame({index: table.columns[index] for index in columns})
    return frame.groupby(columns, sort=False, dropna=False).ngroup().to_numpy()


def likely_station(table: Table, options: ReadOptions) -> int | None:
    """The first column of names or ids in which no value comes twice at one time, if times come more than once."""
    keys = _keys(table, options) if len(table.lines) else []
    if not keys or (rows := _numbered(table, keys)).max() + 1 == len(rows):
        return None
    for index, (name, column) in enumerate(zip(table.names, table.columns, strict=True)):
        if (
            index in keys
            or not (is_label_name(name) or not is_number(column[0]))
            or any(map(is_missing, column))
        ):
            continue
        if _numbered(table, [*keys, index]).max() + 1 == len(rows) > len(set(column)):
            return index
    return None


def widened(table: Table, station: list[int], options: ReadOptions) -> Table:
    """The stations are sorted by name, so that the order of the rows does not matter."""
    if not (keys := _keys(table, options)):
        raise InputError(f"{table.source}: data.station needs a column of times: name it as data.time")
    rows, labels = _numbered(table, keys), table.labels("station", station)
    in_file = list(dict.fromkeys(labels))
    stations = sorted(in_file, key=float if all(name.isdigit() for name in in_file) else str.casefold)
    spellings: dict[str, str] = {}
    for name in stations:
        if (
            other := spellings.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        ) != name:
            raise InputError(
                f"{table.source}: the stations {other!r} and {name!r} look like one: spell them alike"
            )
    places = pd.Index(stations).get_indexer(labels)
    if (is_again := pd.Index(rows * len(stations) + places).duplicated()).any():
        row = int(is_again.argmax())
        raise InputError(f"{table.place(row)}: the station {labels[row]} comes twice at one time")
    firsts, shared = np.unique(rows, return_index=True)[1], table.find("inputs", options.inputs)
    names, columns = [], []
    for index, (name, column) in enumerate(zip(table.titles, table.columns, strict=True)):
        if index in keys or (index in shared and _numbered(table, [*keys, index]).max() == rows.max()):
            names.append(table.names[index] or name)
            columns.append(column[firsts])
        elif _numbered(table, [*station, index]).max() + 1 > len(stations):  # else it describes the station
            wide = np.full(
                (len(stations), len(firsts)), np.nan, column.dtype if column.dtype.kind == "f" else object
            )
            wide[places, rows] = column
            names += [f"{name}[{each}]" for each in stations]
            columns += list(wide)
    listed = ", ".join(stations[:12]) + ", …" * (len(stations) > 12)
    order = f"the stations are sorted by name, as {listed}. For another order, give data.station and data.channels"
    is_surprising = stations != in_file and options.channels is None
    return replace(
        table,
        names=tuple(names),
        columns=tuple(columns),
        lines=tuple(table.lines[row] for row in firsts),
        is_unordered=True,
        notes=(*table.notes, f"the rows are one for each time and {table.titles[station[0]]}"),
        cautions=(*table.cautions, order) if is_surprising else table.cautions,
    )
