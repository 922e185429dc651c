"""Dates whose parts are in separate columns: year and month, day of the year, a date and an hour."""

import calendar
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from models import InputError
from models.numerics.arrays import Array
from pipeline.data.cells import Place, is_number, parse
from pipeline.data.names import Parts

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
            return np.nan if value is None else value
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
    return parts if len(parts) > 1 else {}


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
    starts = starts.astype("datetime64[Y]") if "day of the year" in whole and unit == "Y" else starts
    days = starts.astype("datetime64[D]") + (whole.get("day", whole.get("day of the year", np.int64(1))) - 1)
    if (spilt := days.astype(f"datetime64[{unit}]") != starts.astype(f"datetime64[{unit}]")).any():
        raise InputError(f"{place(int(spilt.argmax()))}: there is no such day in {starts[spilt.argmax()]}")
    seconds = sum(size * whole.get(part, 0) for part, size in (("hour", 3600), ("minute", 60), ("second", 1)))
    return days.astype("datetime64[us]") + np.asarray(seconds, np.int64).astype("timedelta64[s]")


def joined(columns: Sequence[Array]) -> Array:
    """A date and a time of day, as one text. A bare number after the date is its hour."""

    def text(cell: object, is_date: bool) -> str:
        own = str(pd.Timestamp(cell) if isinstance(cell, np.datetime64) else cell).removesuffix(" 00:00:00")
        hour = None if is_date else re.fullmatch(r"(\d\d?)(\.0)?", own)
        return f"{int(hour[1]):02}:00" if hour else own

    has_date = len(columns) == 2 and not is_number(columns[0][0])
    rows = zip(*columns, strict=True)
    return np.array(
        [" ".join(text(c, not (i and has_date)) for i, c in enumerate(row)) for row in rows], object
    )
