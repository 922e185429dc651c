"""What each column of a table is for, and the values in it."""

import calendar
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from models import InputError
from models.numerics.arrays import Array
from pipeline.data.entries import (
    Place,
    decimal_mark,
    grouped_by_points,
    holds_dates,
    is_missing,
    is_number,
    is_value,
    parse,
    to_numbers,
    without_given,
    without_likely,
)
from pipeline.data.flags import require_plain_numbers
from pipeline.data.options import Parts, ReadOptions, date_parts, is_label_name, is_time_name, listed
from pipeline.data.table import Table

# Dates whose parts are in separate columns: year and month, day of the year, a date and an hour.

_RANGES = {"year": (1000, 9999), "quarter": (1, 4), "month": (1, 12), "day": (1, 31), "hour": (0, 24)}
_RANGES.update({"day of the year": (1, 366), "minute": (0, 59), "second": (0, 60)})
_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")
_MONTHS = {
    name.lower(): i for names in (calendar.month_abbr, calendar.month_name) for i, name in enumerate(names)
}


def measurements(names: Sequence[str], columns: Sequence[Array]) -> list[int]:
    """The columns called mm or min that hold rain or a minimum, and no part of a date."""
    lower = [name.strip().lower() for name in names]
    return [
        i
        for i, name in enumerate(lower)
        if name in ("mm", "min")
        and (
            (name == "min" and "max" in lower)
            or _mostly_unfit(columns[i], "minute" if i > 2 or name == "min" else "month")
        )
    ]


def _mostly_unfit(column: Array, part: str) -> bool:
    """One wrong cell is a fault to report."""
    return bool(np.isnan(_whole_numbers(column, part)).mean() > 0.2)


def _whole_numbers(column: Array, part: str) -> Array:
    """NaN for a cell that cannot be this part."""

    def number(cell: object) -> float:
        if isinstance(cell, str):
            text = cell.strip().lower().removeprefix("q" if part == "quarter" else "")
            value = _MONTHS[text] if part == "month" and text in _MONTHS else parse(text, "point")
            if value is not None:
                return value
            return np.nan
        return float(cell) if is_number(cell) else np.nan  # type: ignore[arg-type]

    values, (low, high) = np.array([number(cell) for cell in column]), _RANGES[part]
    return np.where((values >= low) & (values <= high) & (values == np.round(values)), values, np.nan)


def parts_by_place(columns: Sequence[Array], places: Sequence[int]) -> Parts:
    """The leading `places` that can be a year, a month, a day and so on, in this order."""
    parts: Parts = {}
    for part, place in zip(_IN_ORDER, places, strict=False):
        if np.isnan(_whole_numbers(columns[place], part)).any():
            break
        parts[part] = place
    if not (len(parts) > 1):
        return {}
    return parts


def unnamed_parts(columns: Sequence[Array]) -> Parts:
    """In a table with no header: the fewest leading columns that make a rising date, with data after them."""
    parts = list(parts_by_place(columns, range(len(columns) - 1)).items())
    for count in range(2, len(parts) + 1):
        numbers = np.array([_whole_numbers(columns[place], part) for part, place in parts[:count]])
        stamps = 100.0 ** np.arange(count)[::-1] @ numbers
        if (
            len(stamps) > 2
            and (np.diff(stamps) > 0).all()
            and 1700 <= numbers[0].min() <= numbers[0].max() < 2200
        ):
            return dict(parts[:count])
    return {}


def assembled(columns: Sequence[Array], parts: Parts, place: Place) -> Array:
    """As datetime64[us]."""
    numbers = {part: _whole_numbers(columns[index], part) for part, index in parts.items()}
    for part, values in numbers.items():
        if np.isnan(values).any():
            row, (low, high) = int(np.isnan(values).argmax()), _RANGES[part]
            cell = str(columns[parts[part]][row])[:40]
            raise InputError(
                f"{place(row)}: the {part} is {cell!r}, but must be a whole number from {low} to {high}"
            )
    whole = {part: values.astype(np.int64) for part, values in numbers.items()}
    month = whole.get("month", 3 * whole.get("quarter", np.int64(1)) - 2)
    starts = (12 * (whole["year"] - 1970) + month - 1).astype("datetime64[M]")
    unit = "M" if "day" in whole else "Y"
    if "day of the year" in whole and unit == "Y":
        starts = starts.astype("datetime64[Y]")
    days = starts.astype("datetime64[D]") + (whole.get("day", whole.get("day of the year", np.int64(1))) - 1)
    if (spilt := days.astype(f"datetime64[{unit}]") != starts.astype(f"datetime64[{unit}]")).any():
        raise InputError(f"{place(int(spilt.argmax()))}: there is no such day in {starts[spilt.argmax()]}")
    seconds = sum(size * whole.get(part, 0) for part, size in (("hour", 3600), ("minute", 60), ("second", 1)))
    return days.astype("datetime64[us]") + np.asarray(seconds, np.int64).astype("timedelta64[s]")


def joined(columns: Sequence[Array]) -> Array:
    """A date and a time of day, as one text. A bare number after the date is its hour."""

    def text(cell: object, is_date: bool) -> str:
        as_text = str(pd.Timestamp(cell) if isinstance(cell, np.datetime64) else cell).removesuffix(
            " 00:00:00"
        )
        hour = None if is_date else re.fullmatch(r"(\d\d?)(\.0)?", as_text)
        if not hour:
            return as_text
        return f"{int(hour[1]):02}:00"

    has_date = len(columns) == 2 and not is_number(columns[0][0])
    rows = zip(*columns, strict=True)
    return np.array(
        [" ".join(text(c, not (i and has_date)) for i, c in enumerate(row)) for row in rows], object
    )


# The second stage: what each column of a table is for.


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
    if not options.decimal:
        require_plain_numbers(table, channels)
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
        if len(by_name) == len(given):
            parts = by_name
        else:
            parts = parts_by_place(columns, given)
        if len(parts) != len(given):
            return {}
        return parts
    if not any(names):
        parts = unnamed_parts(columns)
        if not set(claimed) & set(parts.values()):
            return parts
        return {}
    parts = date_parts(names, [*claimed, *measurements(names, columns)])
    rivals = {index for index, name in enumerate(names) if is_time_name(name) and index not in claimed}
    if not (rivals <= set(parts.values())):
        return {}
    return parts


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


# The third stage, beside that of the times: the numbers and the groups in a table's columns.

_MOST_GROUPS = 1000  # each is a cell of the store
_FEWEST_ROWS = 5  # with fewer, a pattern in a column of any name may be chance


@dataclass(frozen=True, eq=False)
class Values:
    """Arrays with the table's rows. `groups` has each row's place among the `group_labels`."""

    channels: Array
    truth: Array | None
    inputs: Array | None
    groups: Array | None
    group_labels: tuple[str, ...]
    cautions: tuple[str, ...]


def values_of(table: Table, roles: Roles, options: ReadOptions, is_file: bool) -> Values:
    """Only a file loses the values that are clearly no measurements. Other sources get a caution."""
    words, cautions = [marker for marker in map(str, listed(options.missing)) if not is_number(marker)], []

    def numbers(indices: list[int]) -> Array:
        names, columns = [table.titles[i] for i in indices], []
        for name, column in zip(names, (table.columns[i] for i in indices), strict=True):
            if words and column.dtype == object:
                column = np.array(["" if cell in words else cell for cell in column], object)
            columns.append(to_numbers(column, name, roles.decimal_mark, table.place))
        values = without_given(np.column_stack(columns), options.missing)
        values, found = without_likely(values, names, is_file and options.missing is None)
        cautions.extend(found)
        return values

    channels, groups = numbers(roles.channels), _groups(table, roles.group)
    truth, inputs = (numbers(indices) if indices else None for indices in (roles.truth, roles.inputs))
    return Values(channels, truth, inputs, *groups, tuple(cautions))


def _groups(table: Table, columns: list[int]) -> tuple[Array | None, tuple[str, ...]]:
    if not columns:
        return None, ()
    numbers, names = pd.factorize(table.labels("group", columns))
    if len(names) > _MOST_GROUPS:
        raise InputError(
            f"{table.source}: data.group makes {len(names):,} series, over the limit of {_MOST_GROUPS:,}"
        )
    return numbers, tuple(names)


def doubt_about(name: str, parts: list[Array]) -> tuple[str, bool] | None:
    """Why a column looks like no measurement, and whether nothing is lost without it. It has a part a series."""
    is_label, rows = is_label_name(name), sum(map(len, parts))
    steps = np.concatenate([np.diff(part) for part in parts])
    is_whole = not any((part % 1).any() for part in parts)
    if np.isnan(steps).any() or not len(steps) or rows < (2 if is_label else _FEWEST_ROWS):
        return None
    if not steps.any():
        return "is constant", True
    if steps[0] and np.allclose(steps, steps[0], rtol=1e-6, atol=0):
        return "only counts the rows", True
    if is_label and (steps >= 0).all():
        return "looks like a time or a counter", False
    if is_whole and ((steps == 1).mean() > 0.8 or is_label):
        return "looks like a counter or an id", False
    return None
