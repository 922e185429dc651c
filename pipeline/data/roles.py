"""Give each column of a table its role, and make the `Series`."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from models import InputError
from models.arrays import Array
from pipeline.data.calendar import assembled, joined
from pipeline.data.columns import doubt_about
from pipeline.data.markers import without_given, without_likely
from pipeline.data.numbers import decimal_mark, grouped_by_points, is_missing, is_number, is_value, to_numbers
from pipeline.data.options import ReadOptions
from pipeline.data.series import Series
from pipeline.data.table import Table
from pipeline.data.times import read_times

_MOST_GROUPS = 1000  # each is a cell of the store


def _is_row_number(name: str, column: Array) -> bool:
    if name not in ("", "Unnamed: 0"):
        return False
    texts = [str(cell).removesuffix(".0") for cell in column]
    return any(texts == [str(i + first) for i in range(len(texts))] for first in (0, 1))


def _is_channel(name: str, column: Array) -> bool:
    """A column with any number in it is one, so that stray text is an error and not a lost channel."""
    if column.dtype.kind != "O":
        return column.dtype.kind in "fiub"
    return any(map(is_number, column)) or (bool(name) and all(map(is_missing, column)))


def _looks_like_dates(column: Array) -> bool:
    return (
        all(
            (is_value(cell) and not is_number(cell))
            or re.fullmatch(r"\d{4}[- ]?[MQW]\d\d?|[A-Za-z]{3,9}[- ]\d{4}", str(cell))
            for cell in column[:5]
        )
        and len(set(column[:50])) > 1
    )


def _other_columns(table: Table, taken: list[int]) -> list[int]:
    channels = []
    for index, (name, column) in enumerate(zip(table.names, table.columns, strict=True)):
        if index in taken:
            continue
        if index == 0 and len(table.names) > 1 and _is_row_number(name, column):
            table.notes.append("the unnamed first column only counts the rows, and is left out")
        elif _is_channel(name, column):
            channels.append(index)
        elif name:
            table.notes.append(f"column {name} holds no numbers, and is left out")
    if not channels:
        raise InputError(
            f"{table.source} has no column of numbers; its columns are {', '.join(table.titles)}"
        )
    return channels


def _groups(table: Table, columns: list[int]) -> tuple[Array | None, tuple[str, ...]]:
    """The number of each row's group, and the groups' labels."""
    if not columns:
        return None, ()
    labels = []
    for row, cells in enumerate(zip(*(table.columns[i] for i in columns), strict=True)):
        if any(cell == "" or cell != cell for cell in cells):
            raise InputError(f"{table.place(row)}: data.group is empty, and every row needs a group")
        labels.append(" ".join(c if isinstance(c, str) else str(c).removesuffix(".0") for c in cells))
    numbers, names = pd.factorize(np.array(labels, object))
    if len(names) > _MOST_GROUPS:
        raise InputError(
            f"{table.source}: data.group makes {len(names):,} series, over the limit of {_MOST_GROUPS:,}"
        )
    return numbers, tuple(names)


def _timed(series: Series, table: Table, claimed: list[int], mark: str, options: ReadOptions) -> Series:
    if not (clock := table.time_columns(options, claimed)):
        return series
    name, column, months = " and ".join(table.titles[i] for i in clock), table.columns[clock[0]], 0
    if parts := table.date_parts(options, claimed):
        column, name = assembled(table.columns, parts, table.place), "date"
        table.notes.append(
            "the dates are made of " + ", ".join(f"{table.titles[i]} ({p})" for p, i in parts.items())
        )
        if options.time_unit is None and not parts.keys() & {"day", "day of the year"}:
            months, options = 1 if "month" in parts else 3, replace(options, time_unit="month")
    elif len(clock) > 1:
        column, name = joined([table.columns[i] for i in clock]), table.titles[clock[0]]
    times, labels, assumed = read_times(column, name, mark, options, table.place, series.groups)
    if assumed:
        table.notes.append("one unit of the model's time is taken as a day; data.time_unit changes that")
    return replace(series, times=times, labels=labels, time_name=name, unit_assumed=assumed, months=months)


def to_series(table: Table, options: ReadOptions, is_file: bool = False) -> Series:
    """Only a file loses the columns and values that are clearly no measurements. Others get a caution."""
    if not table.columns or not len(table.columns[0]):
        raise InputError(f"{table.source} holds no observations")
    named, truths, inputs, grouping = (
        table.find(key, getattr(options, key)) for key in ("channels", "truth", "inputs", "group")
    )
    clock, titles, cautions = table.time_columns(options, named + truths), table.titles, []
    channels = named or _other_columns(table, clock + truths + inputs + grouping)
    if not clock and options.time is None:
        unused = set(range(len(titles))) - {*channels, *truths, *inputs, *grouping}
        cautions += [
            f"{titles[i]} looks like dates, but the rows are taken as one dt apart: name it as data.time, or give "
            "data.time=false"
            for i in sorted(unused)
            if _looks_like_dates(table.columns[i])
        ][:1]
    mark = options.decimal or decimal_mark(
        [table.columns[i] for i in channels + truths + inputs + clock], table.delimiter, table.place
    )
    if table.delimiter == ";" and not options.decimal and (cell := grouped_by_points(table.columns)):
        table.notes.append(f"{cell} is read with a decimal {mark}; data.decimal changes that")

    def numbers(indices: list[int]) -> Array:
        values = np.column_stack(
            [to_numbers(table.columns[i], titles[i], mark, table.place) for i in indices]
        )
        values, found = without_likely(
            without_given(values, options.missing),
            [titles[i] for i in indices],
            is_file and options.missing is None,
        )
        cautions.extend(found)
        return values

    values, (groups, labels) = numbers(channels), _groups(table, grouping)
    parts = [values] if groups is None else [values[groups == index] for index in range(len(labels))]
    doubts = (
        None if named else doubt_about(titles[index], [part[:, place] for part in parts])
        for place, index in enumerate(channels)
    )
    series = Series(
        table.header_place or table.source,
        values,
        tuple(titles[i] for i in channels),
        np.zeros(0),
        np.zeros(0),
        numbers(truths) if truths else None,
        inputs=numbers(inputs) if inputs else None,
        doubts={place: doubt for place, doubt in enumerate(doubts) if doubt},
        channels_named=bool(named),
        is_file=is_file,
        groups=groups,
        group_labels=labels,
    )
    series = _timed(series, table, named + truths, mark, options)
    return replace(series, notes=tuple(table.notes), cautions=tuple(cautions))
