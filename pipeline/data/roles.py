"""The second stage: what each column of a table is for."""

import re
from dataclasses import dataclass

from models import InputError
from models.numerics.arrays import Array
from pipeline.data.cells import decimal_mark, grouped_by_points, holds_dates, is_missing, is_number, is_value
from pipeline.data.date_parts import measurements, parts_by_place, unnamed_parts
from pipeline.data.names import Parts, date_parts, is_time_name
from pipeline.data.options import ReadOptions, listed
from pipeline.data.tables.table import Table


@dataclass(frozen=True)
class Roles:
    """The numbers of a table's columns. `date_parts` is empty unless the times are given as year, month and so on."""

    time: list[int]
    date_parts: Parts
    channels: list[int]
    truth: list[int]
    inputs: list[int]
    group: list[int]
    decimal_mark: str
    notes: tuple[str, ...]
    cautions: tuple[str, ...]


def roles_of(table: Table, options: ReadOptions) -> Roles:
    if not table.columns or not len(table.columns[0]):
        raise InputError(f"{table.source} holds no observations")
    named, truth, inputs, group = (
        table.find(key, getattr(options, key)) for key in ("channels", "truth", "inputs", "group")
    )
    time, parts = time_columns(table, options, named + truth + group)
    free = [index for index in range(len(table.names)) if index not in time + truth + inputs + group]
    channels, notes = (named, []) if named else _channels_among(table, free, listed(options.missing))
    cautions = [
        f"{table.titles[index]} looks like dates, but the rows are taken as one dt apart: name it as data.time, or "
        "give data.time=false"
        for index in free
        if not time
        and options.time is None
        and index not in channels
        and _looks_like_dates(table.columns[index])
    ]
    numeric = [table.columns[index] for index in channels + truth + inputs + time]
    mark = options.decimal or decimal_mark(numeric, table.delimiter or "", table.place)
    if table.delimiter == ";" and not options.decimal and (cell := grouped_by_points(list(table.columns))):
        notes.append(f"{cell} is read with a decimal {mark}; data.decimal changes that")
    return Roles(time, parts, channels, truth, inputs, group, mark, tuple(notes), tuple(cautions[:1]))


def time_columns(table: Table, options: ReadOptions, claimed: list[int]) -> tuple[list[int], Parts]:
    """Among the columns that are not `claimed` for something else."""
    if options.time is False:
        return [], {}
    if options.time is None and table.time_column is not None:
        return [table.time_column], {}
    if parts := {} if options.date_format else _date_parts(table, options, claimed):
        return list(parts.values()), parts
    if options.time is not None:
        return table.find("time", options.time), {}
    free = [index for index in range(len(table.names)) if index not in claimed]
    found = [index for index in free if is_time_name(table.names[index])]
    pair = [table.names[index].lower() for index in found]
    if pair == ["date", "hour"] or (pair == ["date", "time"] and ":" in str(table.columns[found[1]][0])):
        return found, {}
    found = found or [index for index in free if holds_dates(table.columns[index])]
    if len(found) > 1:
        choices = " or ".join(table.titles[index] for index in found)
        raise InputError(
            f"{table.at_line(table.header_line)}: the times could be {choices}: say which with data.time"
        )
    return found, {}


def _date_parts(table: Table, options: ReadOptions, claimed: list[int]) -> Parts:
    names, columns = table.names, table.columns
    if options.time is not None:
        given = table.find("time", options.time)
        by_name = date_parts(names, [index for index in range(len(names)) if index not in given])
        parts = by_name if len(by_name) == len(given) else parts_by_place(columns, given)
        return parts if len(parts) == len(given) else {}
    if not any(names):
        parts = unnamed_parts(columns)
        return {} if set(claimed) & set(parts.values()) else parts
    parts = date_parts(names, [*claimed, *measurements(names, columns)])
    rivals = {index for index, name in enumerate(names) if is_time_name(name) and index not in claimed}
    return parts if rivals <= set(parts.values()) else {}


def _channels_among(table: Table, free: list[int], markers: list) -> tuple[list[int], list[str]]:
    channels, notes = [], []
    for index in free:
        name, column = table.names[index], table.columns[index]
        if index == 0 and len(table.names) > 1 and _is_row_number(name, column):
            notes.append("the unnamed first column only counts the rows, and is left out")
        elif _is_channel(name, column, markers):
            channels.append(index)
        elif name:
            notes.append(f"column {name} holds no numbers, and is left out")
    if not channels:
        raise InputError(
            f"{table.source} has no column of numbers; its columns are {', '.join(table.titles)}"
        )
    return channels, notes


def _is_row_number(name: str, column: Array) -> bool:
    if name not in ("", "Unnamed: 0"):
        return False
    texts = [str(cell).removesuffix(".0") for cell in column]
    return any(texts == [str(i + first) for i in range(len(texts))] for first in (0, 1))


def _is_channel(name: str, column: Array, markers: list) -> bool:
    """A column with any number in it is one, so that stray text is an error and not a lost channel."""
    if column.dtype.kind != "O":
        return column.dtype.kind in "fiub"
    return any(map(is_number, column)) or (
        bool(name) and all(is_missing(cell) or cell in markers for cell in column)
    )


def _looks_like_dates(column: Array) -> bool:
    return (
        all(
            (is_value(cell) and not is_number(cell))
            or re.fullmatch(r"\d{4}[- ]?[MQW]\d\d?|[A-Za-z]{3,9}[- ]\d{4}", str(cell))
            for cell in column[:5]
        )
        and len(set(column[:50])) > 1
    )
