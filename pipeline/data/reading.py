"""The one way in: anything that holds observations goes through the stages to a `Series`."""

import contextlib
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from models import InputError
from models.fields.layout import Layout
from models.numerics.arrays import Array
from pipeline.data.options import ReadOptions
from pipeline.data.reports.arranging import reports_from
from pipeline.data.reports.sources import holds_reports
from pipeline.data.roles import Roles, roles_of
from pipeline.data.series import Series
from pipeline.data.stations import likely_station, widened
from pipeline.data.tables.arrays import array_table, as_column, pandas_table
from pipeline.data.tables.files import read_table
from pipeline.data.tables.netcdf import xarray_table
from pipeline.data.tables.table import Table
from pipeline.data.times import Times, times_of
from pipeline.data.values import Values, doubt_about, values_of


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
    if options.station is not None:
        table = widened(table, table.find("station", options.station), options)
        options = replace(options, station=None)
    if truth is not None:
        truth = _series_of(array_table(truth, "truth"), ReadOptions(), False).values
    station = likely_station(table, options) if times is None and truth is None and inputs is None else None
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
    table = table if roles.time else _with_empty_rows(table)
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
        return array if array is None or len(array) != len(times.order) else array[times.order]

    channels, groups = values.channels[times.order], ordered(values.groups)
    parts = (
        [channels]
        if groups is None
        else [channels[groups == index] for index in range(len(values.group_labels))]
    )
    names = tuple(table.titles[index] for index in roles.channels)
    doubts = (
        {} if are_named else {i: doubt_about(name, [p[:, i] for p in parts]) for i, name in enumerate(names)}
    )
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
        notes=table.notes + roles.notes + times.notes,
        cautions=table.cautions + roles.cautions + values.cautions,
        doubts={index: doubt for index, doubt in doubts.items() if doubt},
        channels_named=are_named,
        is_file=is_file,
        groups=groups,
        group_labels=values.group_labels,
    )
