"""What a cell of a table holds: a number with either decimal mark, a date, or nothing."""

import datetime
import numbers
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from models import InputError
from models.numerics.arrays import Array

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
    return bool(_MISSING.fullmatch(cell.strip())) if isinstance(cell, str) else bool(np.all(pd.isna(cell)))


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
            value = parse(cell, mark) if isinstance(cell, str) else float(cell) if is_number(cell) else None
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
