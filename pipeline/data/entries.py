"""What the entries of a table hold: numbers, dates, nothing, or markers of missing values."""

import datetime
import numbers
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from models import InputError
from models.numerics.arrays import Array
from pipeline.data.options import listed

# What a cell of a table holds: a number with either decimal mark, a date, or nothing.

_MISSING = re.compile(
    r"[-.–—−?*_…]*|#?n[/.]?a\.?|[-+]?nan|<na>|null|none|nil|nat|#nv|n[/.]?d\.?|missing|no ?data|\\n", re.I
)
_ANY_NUMBER = re.compile(
    r"[-+−]?(\d[\d.,' \xa0\u202f]*|[.,]\d+)([eE][-+]?\d+)?|[-+]?inf(inity)?", re.ASCII | re.I
)
_GROUPED = {
    "point": re.compile(r"[-+]?[1-9]\d{0,2}([,' \xa0\u202f]\d{3})+(\.\d*)?"),
    "comma": re.compile(r"[-+]?[1-9]\d{0,2}([.' \xa0\u202f]\d{3})+(,\d*)?"),
}
_PLAIN = {
    mark: re.compile(rf"[-+]?(\d+[{sign}]?\d*|[{sign}]\d+)([eE][-+]?\d+)?", re.ASCII)
    for mark, sign in (("point", "."), ("comma", ","))
}
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = rf"((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(\d\d?\.?[- ]?{_MONTH}[- ]?|{_MONTH} \d\d?,? )"
_WRITTEN_DATE = re.compile(rf"{_DAY}\d\d(\d\d)?(,? \d\d?:.*)?", re.I)  # 05-JAN-24, or Fri Jan 5, 2024 10:30
Place = Callable[[int], str]


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_MISSING.fullmatch(cell.strip()))
    return bool(np.all(pd.isna(cell)))


def is_value(cell: Any) -> bool:
    """A number, a date or a time of day."""
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta) or is_number(cell):
        return True
    return bool(re.match(r"\d{1,4}([-/.:])\d\d?(\1\d|$)", str(cell)) or _WRITTEN_DATE.fullmatch(str(cell)))


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_ANY_NUMBER.fullmatch(cell.strip()))
    return isinstance(cell, numbers.Number) and not isinstance(cell, complex) and cell == cell


def parse(text: str, mark: str) -> float | None:
    text = text.strip().replace("−", "-")
    if _PLAIN[mark].fullmatch(text):
        return float(text.replace(",", "."))
    if _GROUPED[mark].fullmatch(text):
        kept = "." if mark == "point" else ","
        return float(re.sub(rf"[^-+\d{kept}]", "", text).replace(",", "."))
    return None


def decimal_mark(columns: list[Array], delimiter: str, place: Place) -> str:
    """The mark that the cells prove. 1,234 proves nothing, except between semicolons."""
    proofs: dict[str, tuple[int, str]] = {}
    doubtful = None
    for column in columns:
        if column.dtype.kind != "O":
            continue
        has_comma = any(isinstance(cell, str) and "," in cell for cell in column)
        for row, cell in enumerate(column):
            if not isinstance(cell, str) or not ("," in cell or "." in cell):
                continue
            marks = [mark for mark in ("point", "comma") if parse(cell, mark) is not None]
            if len(marks) == 1:
                proofs.setdefault(marks[0], (row, cell))
                if not has_comma:
                    break
            elif marks and "," in cell:
                doubtful = doubtful or (row, cell)
    if len(proofs) == 2:
        (_, first), (row, second) = sorted(proofs.values())
        raise InputError(f"{place(row)}: {second!r} has another decimal mark than {first!r}: use one kind")
    if doubtful and not proofs and delimiter != ";":
        raise InputError(
            f"{place(doubtful[0])}: the comma in {doubtful[1]!r} could mark decimals or thousands: "
            "give data.decimal=comma or data.decimal=point"
        )
    return next(iter(proofs), "comma" if doubtful else "point")


def grouped_by_points(columns: list[Array]) -> str | None:
    """A cell such as 1.234, if every point in the table could as well mark thousands."""
    cells = (cell for column in columns for cell in column if isinstance(cell, str) and "." in cell)
    first = None
    for cell in filter(is_number, cells):
        if not re.fullmatch(r"[-+]?[1-9]\d{0,2}\.\d{3}", cell):
            return None
        first = first or cell
    return first


def to_numbers(column: Array, name: str, mark: str, place: Place) -> Array:
    if column.dtype.kind in "fiub":
        values = column.astype(np.float64)
    else:
        values = np.full(len(column), np.nan)
        for row, cell in enumerate(column):
            if isinstance(cell, str):
                value = parse(cell, mark)
            elif is_number(cell):
                value = float(cell)
            else:
                value = None
            if value is not None:
                values[row] = value
            elif not is_missing(cell):
                raise InputError(
                    f"{place(row)}: {name} holds {str(cell)[:40]!r}, which is not a finite number; "
                    "if it stands for a missing value, give it as data.missing, or write NaN"
                )
    if np.isinf(values).any():
        raise InputError(
            f"{place(int(np.isinf(values).argmax()))}: {name} is infinite; NaN means not observed"
        )
    return values


def holds_dates(column: Array) -> bool:
    first = str(column[0]) if len(column) else ""
    return column.dtype.kind in "Mm" or bool(re.match(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}", first))


# Numbers that stand for a missing value, such as −99.99.

_LIMITS = (999.25, 32767, 32768, 65535, 2**31 - 1, 2**31)  # of well logs, and of 16-bit and 32-bit integers
_SOMETIMES = (0, -1, -9, -9.9, 9.99, 99, 99.9, 99.99, 255)  # these are also common as measurements
_HUGE = 1e20  # the fill value of climate models' files; others are powers of ten or the largest floats
_ENDS = 3  # distinct values at each end of the range that may be markers


def _is_like(values: Array, marker: float) -> Array:
    """A file of 32-bit floats holds −99.99 only roughly."""
    with np.errstate(over="ignore"):
        return (values == marker) | (values == float(np.float32(marker)))


def without_given(values: Array, missing: Any) -> Array:
    """With NaN for the numbers among `data.missing`."""
    for marker in filter(is_number, listed(missing)):
        if isinstance(marker, str):
            number = parse(marker, "point") or parse(marker, "comma")
        else:
            number = marker
        if number is not None:
            values = np.where(_is_like(values, number), np.nan, values)
    return values


def is_usual_marker(value: float) -> bool:
    if -9.98 < value < 999:
        return False
    if abs(value) < 1e7:
        digits = f"{abs(value):.7g}"
    else:
        digits = f"{abs(value):.0f}"
    is_huge = abs(value) >= 0.99 * _HUGE and bool(
        re.match(r"1e|9\.9[69]|3\.4028|1\.7977", f"{abs(value):.5g}")
    )
    is_run = bool(re.fullmatch(r"9{2,}|8{4,}|7{4,}", digits.replace(".", "")))
    return is_run or abs(value) in _LIMITS or is_huge


def likely_markers(column: Array) -> dict[float, bool]:
    """The values that look like markers and lie far from the others, and whether each is beyond doubt.

    How far is far was chosen by hand, so that 999 among values near 950 is a measurement.
    """
    seen = column[~np.isnan(column)]
    distinct = np.unique(seen)
    ends = sorted({*distinct[:_ENDS].tolist(), *distinct[-_ENDS:].tolist()})
    usual = [value for value in ends if is_usual_marker(value)]
    suspects = [value for value in ends if value in usual or float(f"{value:.7g}") in _SOMETIMES]
    if not suspects:
        return {}
    rest, inner = seen[~np.isin(seen, usual)], seen[~np.isin(seen, ends)]
    # A marker of the file's own, such as −888, must not hide a usual one.
    if usual and len(inner) >= 10:
        floor = min(inner.min() - 10 * np.ptp(inner), -99.0)
    else:
        floor = -np.inf
    found = {value: False for value in ends if value < floor and value not in usual and not value % 1}
    rest = rest[~np.isin(rest, list(found))]
    for value in suspects:
        others = rest[rest != value]
        if value in usual and not len(others):
            found[value] = False
        if not len(others):
            continue
        low, high = float(others.min()), float(others.max())
        gap, spread = max(low - value, value - high), high - low
        if value not in usual:
            if len(others) >= 10 and (gap > 3 * spread > 0 or (value < 0 <= low and not (others % 1).any())):
                found[value] = False
        elif (value < 0 <= low or gap > spread / 4) and gap > 0.1 * abs(value):
            is_far = gap > 3 * spread or (value <= -99 and (low >= 0 or gap > spread / 2))
            found[value] = is_far and len(others) > 1 and abs(value) >= 99
    return found


def without_likely(values: Array, names: list[str], removes: bool) -> tuple[Array, list[str]]:
    """Values (time, column) with a caution for each likely marker. It `removes` those beyond doubt."""
    values, uses = values.copy(), dict[tuple[float, bool], list[tuple[str, int]]]()
    for column, name in zip(values.T, names, strict=True):
        for marker, is_sure in likely_markers(column).items():
            uses.setdefault((marker, is_sure and removes), []).append((name, int((column == marker).sum())))
            if is_sure and removes:
                column[column == marker] = np.nan
    cautions = []
    for (marker, is_removed), places in uses.items():
        where = ", ".join(name for name, _ in places[:5]) + ", …" * (len(places) > 5)
        found = f"{marker:.7g} is far from the other values of {where} ({sum(n for _, n in places)} time(s))"
        cautions.append(
            f"{found}, and is taken as a marker of a missing value; data.missing=[] keeps it as a measurement"
            if is_removed
            else f"{found}, and is used as a measurement. If it marks a missing value, give "
            f"data.missing={marker:.7g}, or NaN in Python"
        )
    return values, cautions
