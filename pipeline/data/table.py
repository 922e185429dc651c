"""Named columns, wherever they came from."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from models import InputError
from models.numerics.arrays import Array
from pipeline.data.entries import holds_dates
from pipeline.data.options import is_time_name, listed


class Calendar(NamedTuple):
    """That of times which are no real dates, in the words of the CF conventions."""

    units: str
    name: str


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of numbers, dates or text.

    Attributes:
        lines: Each row's number in its source.
        delimiter: That of a text file, or "sheet". None if the table was not written as text.
        empty_lines: Those below the header that hold nothing, and whether each has delimiters.
        time_column: The column that the source itself declares to be the time.
        is_unordered: Whether the order of the rows means nothing, so that they may be sorted by time.
        notes: How it was read.
        cautions: What may have been read wrongly.
    """

    source: str
    names: tuple[str, ...]
    columns: tuple[Array, ...]
    lines: tuple[int, ...]
    delimiter: str | None = None
    header_line: int | None = None
    empty_lines: tuple[tuple[int, bool], ...] = ()
    time_column: int | None = None
    calendar: Calendar | None = None
    is_unordered: bool = False
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()

    @classmethod
    def of(cls, source: str, names: list[str], columns: list[Array], **more: Any) -> "Table":
        """With its rows numbered from 1."""
        arrays = tuple(column.astype(object) if column.dtype.kind in "UST" else column for column in columns)
        return cls(source, tuple(names), arrays, tuple(range(1, len(arrays[0]) + 1 if arrays else 0)), **more)

    @cached_property
    def titles(self) -> list[str]:
        """The names, with its number for a column that has none."""
        return [name or f"column {index + 1}" for index, name in enumerate(self.names)]

    def at_line(self, line: int | None) -> str:
        word = "row" if self.delimiter in (None, "sheet") else "line"
        if line is None:
            return self.source
        return f"{self.source}, {word} {line}"

    def place(self, row: int) -> str:
        return self.at_line(self.lines[row])

    def rows(self, which: Array) -> "Table":
        """Only those of a mask."""
        lines = tuple(np.array(self.lines)[which].tolist())
        return replace(self, columns=tuple(column[which] for column in self.columns), lines=lines)

    def find(self, key: str, wanted: Any) -> list[int]:
        """A column is given by its name. In a table with no header, it is given by its number.

        A name such as temp stands for all of temp[north] and temp[south], and so does north for all of its own.
        """
        found, titles = [], self.titles
        for name in listed(wanted):
            text = str(name).strip()
            if not any(self.names) and re.fullmatch(r"-?[1-9]\d{0,8}", text):
                text = f"column {int(text) + (len(titles) + 1) * (int(text) < 0)}"
            exact = [i for i, title in enumerate(titles) if title == text]
            loose = [i for i, title in enumerate(titles) if title.casefold() == text.casefold()]
            parts = [
                i
                for i, title in enumerate(titles)
                if title.startswith(f"{text}[") or title.endswith(f"[{text}]")
            ]
            if len(exact or loose) != 1 and not parts:
                cause = "matches several columns" if loose else "is not a column"
                raise InputError(f"{self.source}: data.{key}={name} {cause}; there are {', '.join(titles)}")
            found += exact or loose or parts
        return found

    def labels(self, key: str, columns: list[int]) -> Array:
        """Each row's cells in these columns, as one text. `key` is the setting that names the columns."""
        labels = []
        for row, cells in enumerate(zip(*(self.columns[index] for index in columns), strict=True)):
            if any(cell == "" or cell != cell for cell in cells):
                raise InputError(f"{self.place(row)}: data.{key} is empty, and every row needs a {key}")
            labels.append(" ".join(c if isinstance(c, str) else str(c).removesuffix(".0") for c in cells))
        return np.array(labels, object)


# Arrays and pandas objects as tables.


def as_column(values: Any) -> Array:
    index = pd.Index(values)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        index = index.tz_convert("UTC").tz_localize(None)
    return np.asarray(index)


def array_table(values: Any, source: str) -> Table:
    try:
        array: Any = (
            np.ma.filled(values.astype(np.float64), np.nan)
            if np.ma.isMaskedArray(values)
            else np.asarray(values)
        )
    except ValueError as error:
        raise InputError(f"{source} must be (time, channel), with rows of one length: {error}") from None
    if array.dtype.names:
        return Table.of(source, list(array.dtype.names), [array[name] for name in array.dtype.names])
    if array.ndim not in (1, 2):
        raise InputError(f"{source} must have shape (time, channel), but has shape {array.shape}")
    columns = [array] if array.ndim == 1 else list(array.T)
    return Table.of(source, [str(index) for index in range(len(columns))], columns)


def _time_level(index: pd.MultiIndex, source: str) -> pd.Index:
    levels = map(index.get_level_values, range(index.nlevels))
    clocks = [level for level in levels if is_time_name(level.name) or holds_dates(as_column(level))]
    if len(clocks) != 1:
        raise InputError(f"{source}: one level of the index must hold the times; or give times=")
    return clocks[0]


def with_named_index(frame: pd.DataFrame) -> pd.DataFrame:
    """The index's named levels become columns. An index of dates is the time; any other only counts the rows."""
    if frame.index.name is None and isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.rename_axis("time")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return (frame.reset_index(named) if named else frame).reset_index(drop=True)


def pandas_table(frame: pd.DataFrame | pd.Series, source: str) -> Table:
    """The index gives the times if it holds dates or floats, or is named like a time."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame(name="0" if frame.name is None else frame.name)
    names = [str(name).strip() for name in frame.columns]
    columns = [as_column(frame.iloc[:, i]) for i in range(len(names))]
    if not any(map(is_time_name, names)):
        if isinstance(frame.index, pd.MultiIndex):
            labels = _time_level(frame.index, source)
        else:
            labels = frame.index
        index = as_column(labels)
        if is_time_name(labels.name) or index.dtype.kind == "f" or holds_dates(index):
            return Table.of(
                source,
                [str(labels.name) if is_time_name(labels.name) else "time", *names],
                [index, *columns],
            )
        if index.dtype.kind in "iu" and (np.diff(index) != 1).any():
            raise InputError(
                f"{source}: the index skips numbers, so it could be the times or left-over row labels: "
                "name it with .rename_axis('time'), or drop it with .reset_index(drop=True)"
            )
    return Table.of(source, names, columns)
