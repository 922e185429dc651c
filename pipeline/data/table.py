"""Named columns, wherever they came from, and which of them hold the time."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from models import InputError
from models.arrays import Array
from pipeline.data.calendar import Parts, date_parts, measurements, parts_by_place, unnamed_parts
from pipeline.data.options import ReadOptions, listed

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

    @cached_property
    def titles(self) -> list[str]:
        """The names, with its number for a column that has none."""
        return [name or f"column {index + 1}" for index, name in enumerate(self.names)]

    def find(self, key: str, wanted: Any) -> list[int]:
        """A column is given by its name. In a table with no header, it is given by its number."""
        found, titles = [], self.titles
        for name in listed(wanted):
            text, count = str(name).strip(), len(titles)
            if not any(self.names) and re.fullmatch(r"-?[1-9]\d{0,8}", text):
                text = f"column {int(text) + (count + 1) * (int(text) < 0)}"
            exact = [i for i, own in enumerate(titles) if own == text]
            loose = [i for i, own in enumerate(titles) if own.casefold() == text.casefold()]
            parts = [i for i, own in enumerate(titles) if re.fullmatch(rf"{re.escape(text)}\[\d+\]", own)]
            if len(exact or loose) != 1 and not parts:
                cause = "matches several columns" if loose else "is not a column"
                raise InputError(f"{self.source}: data.{key}={name} {cause}; there are {', '.join(titles)}")
            found += exact or loose or parts
        return found

    def date_parts(self, options: ReadOptions, claimed: Sequence[int]) -> Parts:
        """The columns of the year, the month and so on, if the times are given in that way."""
        if options.time is False or options.date_format:
            return {}
        if options.time is not None:
            given = self.find("time", options.time)
            parts = date_parts(self.names, [i for i in range(len(self.names)) if i not in given])
            parts = parts if len(parts) == len(given) else parts_by_place(self.columns, given)
            return parts if len(parts) == len(given) else {}
        claimed = [*claimed, *self.find("group", options.group)]
        if not any(self.names):
            parts = unnamed_parts(self.columns)
            return {} if set(claimed) & set(parts.values()) else parts
        parts = date_parts(self.names, [*claimed, *measurements(self.names, self.columns)])
        rivals = (i for i, name in enumerate(self.names) if is_time_name(name) and i not in claimed)
        return parts if set(rivals) <= set(parts.values()) else {}

    def time_columns(self, options: ReadOptions, claimed: Sequence[int]) -> list[int]:
        if parts := self.date_parts(options, claimed):
            return list(parts.values())
        if options.time is not None:
            return [] if options.time is False else self.find("time", options.time)
        taken = {*claimed, *self.find("group", options.group)}
        free = [i for i in range(len(self.names)) if i not in taken]
        named = [i for i in free if is_time_name(self.names[i])]
        pair = [self.names[i].lower() for i in named]
        if pair == ["date", "hour"] or (pair == ["date", "time"] and ":" in str(self.columns[named[1]][0])):
            return named
        named = named or [i for i in free if holds_dates(self.columns[i])]
        if len(named) > 1:
            choices = " or ".join(self.titles[i] for i in named)
            raise InputError(
                f"{self.header_place or self.source}: the times could be {choices}: say which with data.time"
            )
        return named


def holds_dates(column: Array) -> bool:
    first = str(column[0]) if len(column) else ""
    return column.dtype.kind in "Mm" or bool(re.match(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}", first))
