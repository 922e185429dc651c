"""Named columns, wherever they came from, to a `Series`."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from models import InputError
from models.arrays import Array
from pipeline.data.numbers import decimal_mark, grouped_by_points, is_missing, is_number, to_numbers
from pipeline.data.options import ReadOptions
from pipeline.data.series import Series
from pipeline.data.times import read_times

_TIME_NAME = re.compile(
    r"(t|times?|dates?|date[ _]?time|time[ _]?stamp|time[ _]?step|step|years?|months?|days?|hours?|zeit|datum"
    r"|temps|tiempo|fecha)(\s*[(\[].*[)\]])?|(time|date|timestamp)[ _/](s|sec|ms|min|h|hours?|days?|years?|utc)",
    re.IGNORECASE,
)


def is_time_name(name: Any) -> bool:
    return bool(_TIME_NAME.fullmatch(str(name).strip()))


@dataclass
class Table:
    """Columns of numbers, dates or text. `place(row)` says where a row is, for messages."""

    source: str
    names: list[str]
    columns: list[Array]
    place: Callable[[int], str]
    delimiter: str = ""
    header_place: str = ""
    notes: list[str] = field(default_factory=list)

    def find(self, key: str, wanted: Any) -> list[int]:
        found = []
        for name in [] if wanted is None else wanted if isinstance(wanted, list | tuple) else [wanted]:
            exact = [i for i, own in enumerate(self.names) if own == str(name).strip()]
            loose = [i for i, own in enumerate(self.names) if own.casefold() == str(name).strip().casefold()]
            parts = [
                i for i, own in enumerate(self.names) if re.fullmatch(rf"{re.escape(str(name))}\[\d+\]", own)
            ]
            if len(exact or loose) != 1 and not parts:
                cause = "matches several columns" if loose else "is not a column"
                raise InputError(
                    f"{self.source}: data.{key}={name} {cause}; there are {', '.join(self.names)}"
                )
            found += exact or loose or parts
        return found

    def time_columns(self, options: ReadOptions, claimed: Sequence[int]) -> list[int]:
        if options.time is not None:
            return [] if options.time is False else self.find("time", options.time)
        free = [i for i in range(len(self.names)) if i not in claimed]
        named = [i for i in free if is_time_name(self.names[i])]
        if [self.names[i].lower() for i in named] == ["date", "time"] and ":" in str(
            self.columns[named[1]][0]
        ):
            return named
        named = named or [i for i in free if holds_dates(self.columns[i])]
        if len(named) > 1:
            choices = " or ".join(self.names[i] for i in named)
            raise InputError(
                f"{self.header_place or self.source}: the times could be {choices}: say which with data.time"
            )
        return named


def holds_dates(column: Array) -> bool:
    first = str(column[0]) if len(column) else ""
    return column.dtype.kind in "Mm" or bool(re.match(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}", first))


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


def to_series(table: Table, options: ReadOptions) -> Series:
    if not table.columns or not len(table.columns[0]):
        raise InputError(f"{table.source} holds no observations")
    channels, truths, inputs = (
        table.find(key, getattr(options, key)) for key in ("channels", "truth", "inputs")
    )
    clock = table.time_columns(options, channels + truths)
    if not channels:
        for index, (name, column) in enumerate(zip(table.names, table.columns, strict=True)):
            if index in clock + truths + inputs:
                continue
            if index == 0 and len(table.names) > 1 and _is_row_number(name, column):
                table.notes.append("the unnamed first column only counts the rows, and is left out")
            elif _is_channel(name, column):
                channels.append(index)
            elif name:
                table.notes.append(f"column {name} holds no numbers, and is left out")
    if not channels:
        raise InputError(f"{table.source} has no column of numbers; its columns are {', '.join(table.names)}")
    mark = options.decimal or decimal_mark(
        [table.columns[i] for i in channels + truths + inputs + clock], table.delimiter, table.place
    )
    if table.delimiter == ";" and not options.decimal and (cell := grouped_by_points(table.columns)):
        table.notes.append(f"{cell} is read with a decimal {mark}; data.decimal changes that")
    names = [name or f"column {index + 1}" for index, name in enumerate(table.names)]

    def numbers(indices: list[int]) -> Array:
        return np.column_stack([to_numbers(table.columns[i], names[i], mark, table.place) for i in indices])

    times, labels, assumed = np.zeros(0), np.zeros(0), False
    if clock:
        column = table.columns[clock[0]]
        if len(clock) > 1:
            parts = zip(*(table.columns[i] for i in clock), strict=True)
            column = np.array(
                [" ".join(str(c).removesuffix(" 00:00:00") for c in cells) for cells in parts], object
            )
        times, labels, assumed = read_times(column, names[clock[0]], mark, options, table.place)
    if assumed:
        table.notes.append("one unit of the model's time is taken as a day; data.time_unit changes that")
    return Series(
        table.header_place or table.source,
        numbers(channels),
        tuple(names[i] for i in channels),
        times,
        labels,
        numbers(truths) if truths else None,
        names[clock[0]] if clock else "time",
        assumed,
        tuple(table.notes),
        inputs=numbers(inputs) if inputs else None,
    )
