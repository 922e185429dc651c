"""A long table, with a row for each time and station, as a wide one with a column for each station."""

import unicodedata
from dataclasses import replace

import numpy as np
import pandas as pd

from models import InputError
from pipeline.data.cells import is_missing, is_number
from pipeline.data.names import is_label_name
from pipeline.data.options import ReadOptions
from pipeline.data.roles import time_columns
from pipeline.data.tables.table import Table


def _keys(table: Table, options: ReadOptions) -> list[int]:
    """The columns that tell the wide table's rows apart."""
    group = table.find("group", options.group)
    time, _ = time_columns(table, options, group + table.find("station", options.station))
    return time + group if time else []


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
