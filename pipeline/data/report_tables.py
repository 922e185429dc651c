"""Reports of values at places, from their source to checked rows."""

import functools
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from models import InputError
from models.layout import Layout
from models.numerics.arrays import Array
from models.sensors.reports import Sites, placed, variable_numbers
from pipeline.data.entries import is_missing, is_number, to_numbers
from pipeline.data.files import read_table
from pipeline.data.flags import flag_columns, flagged
from pipeline.data.netcdf_reports import report_table
from pipeline.data.options import (
    STATIONS,
    ReadOptions,
    found,
    listed,
    spellings,
    std_cautions,
    unit_cautions,
    value_names,
)
from pipeline.data.roles import Roles, roles_of, values_of
from pipeline.data.table import Table, pandas_table, with_named_index

# Whatever holds reports, as a table.


def holds_reports(source: Any) -> bool:
    """A bare array has no names, so its columns can only be the channels of the model's own network."""
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.lower() != ".npy"
    return isinstance(source, pd.DataFrame | pd.Series | Mapping) or hasattr(source, "dims")


def table_from(source: Any, options: ReadOptions, layout: Layout) -> Table:
    from_dataset = functools.partial(report_table, layout=layout)
    if isinstance(source, str | os.PathLike):
        return _without_units(read_table(Path(source).expanduser(), options, from_dataset), layout, options)
    if hasattr(source, "dims"):
        return from_dataset(source, "reports", options)
    try:
        frame = pd.DataFrame(source)
    except ValueError as error:
        raise InputError(f"reports must be a table with columns of one length: {error}") from None
    return _without_units(pandas_table(with_named_index(frame), "reports"), layout, options)


def _without_units(table: Table, layout: Layout, options: ReadOptions) -> Table:
    """A header such as `sst (degree_C)` names the column sst, unless a setting gives it in full."""
    names, units = list(table.names), {}
    given = {str(name) for value in vars(options).values() for name in listed(value)}
    for index, title in enumerate(table.names):
        match = re.fullmatch(r"(.+?)\s*(?:\((.*)\)|\[(?:unit=)?\"?(.*?)\"?\])", title)
        if match and title not in given and match[1] not in names and not match[1].endswith("_qc"):
            names[index], units[match[1]] = match[1], match[2] or match[3]
    return replace(table, names=tuple(names), cautions=(*table.cautions, *unit_cautions(units, layout)))


# A table's reports, checked against the layout. A row of the table may hold several, or none.


@dataclass(frozen=True, eq=False)
class Rows:
    """For each report that can be used: its row of the table, its value, its site and its station's name.

    `counts` has the number of those that were read, and of those that are left out for each cause.
    """

    rows: Array
    values: Array
    sites: Sites
    stations: Array | None
    roles: Roles
    counts: dict[str, int]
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
    columns = {key: _numbers_in(table, name, roles, options) for key, name in numeric.items()}

    coordinates = [
        *(numeric[axis] for axis in layout.names if axis in numeric),
        *(titles[i] for i in roles.time),
    ]
    is_flagged, flags, of_flags = _flags(table, valued, coordinates, options)
    is_read = ~np.isnan(read.channels)
    rows, which = np.nonzero(is_read & ~is_flagged)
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
        names = np.array([_variable_of(name, layout, source) for name in valued])[which]
    else:
        names = None
    sites, has_no_place, is_outside, why = placed(
        layout, columns, variable_numbers(layout, names, len(rows), where), where
    )
    if is_outside.any() and (is_outside | has_no_place).all():
        raise InputError(f"{why}. No report lies inside")
    has_no_place = has_no_place | (~has_time(table, roles)[rows] & ~is_outside)
    counts = {
        "read": int(is_read.sum()),
        "flagged": int((is_read & is_flagged).sum()),
        "without a place or time": int(has_no_place.sum()),
        "outside": int(is_outside.sum()),
    }
    is_kept = ~(has_no_place | is_outside)
    of_places = []
    if not is_kept.all():
        left_out = f"{has_no_place.sum()} report(s) without a place or time and {is_outside.sum()} outside are left out"
        of_places.append("; ".join(filter(None, (left_out, why))))
    rows, which = rows[is_kept], which[is_kept]

    station = _station_column(table, options)
    stations = None
    if station:
        stations = _station_names(table, station[0], is_needed=options.holdout is not None)[rows]
    used = {*valued, *numeric.values(), kind, *(titles[index] for index in roles.time + station + flags)}
    unused = [name for name in titles if name not in used]
    notes = [*table.notes, *roles.notes]
    if unused:
        notes.append(f"these columns are left out: {', '.join(unused)}")
    cautions = (*table.cautions, *read.cautions, *of_flags, *of_places, *std_cautions(unused))
    return Rows(
        rows, read.channels[rows, which], sites.only(is_kept), stations, roles, counts, tuple(notes), cautions
    )


def _numbers_in(table: Table, name: str, roles: Roles, options: ReadOptions) -> Array:
    column = table.columns[table.titles.index(name)]
    if column.dtype == object and (markers := list(map(str, listed(options.missing)))):
        column = np.where(np.isin(column, [word for word in markers if not is_number(word)]), "", column)
    return to_numbers(column, name, roles.decimal_mark, table.place)


def _variable_of(column: str, layout: Layout, source: str) -> str:
    """Argo's TEMP_ADJUSTED reports the variable temp."""
    return found(list(layout.variables), source, column, re.sub("(?i)_adjusted$", "", column)) or column


def _flags(
    table: Table, valued: list[str], coordinates: list[str], options: ReadOptions
) -> tuple[Array, list[int], list[str]]:
    """Which values (row, valued) are bad, the columns that say so, and cautions. A bad place spoils a whole row."""
    of_rows = [
        index for name in ("", "position", *coordinates) for index in flag_columns(table, name, "flags?")
    ]
    is_bad, cautions = flagged(table, of_rows, options)
    masks, used = [], list(of_rows)
    for name in valued:
        used += (own := flag_columns(table, name, "flags?"))
        mask, found_here = flagged(table, own, options)
        masks.append(mask | is_bad)
        cautions += found_here
    return np.column_stack(masks), used, cautions


def has_time(table: Table, roles: Roles) -> Array:
    """For each row."""
    is_known = np.ones(len(table.lines), bool)
    for index in roles.time:
        numbers, distinct = pd.factorize(table.columns[index])
        is_known &= ~np.array([*map(is_missing, distinct), True])[numbers]
    return is_known


def _station_names(table: Table, column: int, is_needed: bool) -> Array:
    if is_needed:
        return table.labels("station", [column])
    numbers, distinct = pd.factorize(table.columns[column])
    return np.array([*(str(name).removesuffix(".0") for name in distinct), ""], object)[numbers]


def _station_column(table: Table, options: ReadOptions) -> list[int]:
    return table.find("station", options.station or found(table.titles, table.source, *STATIONS))
