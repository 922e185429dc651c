"""A column of numbers, dates or durations as the model's time."""

import datetime
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from models import InputError
from models.arrays import Array
from pipeline.data.numbers import Place, is_missing, is_number, parse, to_numbers
from pipeline.data.options import ReadOptions

_DAY_AND_MONTH = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{2})\b(.*)")
_CLOCK = re.compile(r"\d+:\d\d(:\d\d(\.\d+)?)?")
_ZONE = re.compile(r":\d\d(\.\d+)?\s*(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)$")
# dateutil reads GMT-0500 with the opposite sign to that which everyone means.
_NAMED_OFFSET = re.compile(r"\s*(?:GMT|UTC) ?([-+])(\d\d?):?(\d\d)?( \(.*\))?$")
_END_OF_DAY = re.compile(r"(?<=[ T])24(?=:00(:00)?($|[^:.\d]))")
_LATEST = 1e100  # a bound that keeps sums and squares of times finite
_MONTHS = {"month": 1, "months": 1, "year": 12, "years": 12}


def read_times(
    column: Array, name: str, mark: str, options: ReadOptions, place: Place, groups: Array | None = None
) -> tuple[Array, Array, bool]:
    """Model times, the user's own times, and whether the unit had to be assumed."""
    absent = np.array([is_missing(c) for c in column]) if column.dtype.kind == "O" else pd.isna(column)
    if absent.any():
        raise InputError(f"{place(int(absent.argmax()))}: {name} is empty, and every row needs a time")
    first = column[0]
    numeric = parse(first, mark) is not None if isinstance(first, str) else is_number(first)
    plain = options.date_format == "number"
    if column.dtype.kind not in "Mm" and numeric and (plain or not options.date_format):
        times = labels = to_numbers(column, name, mark, place)
        if options.time_unit is not None:
            raise InputError(f"{place(0)}: data.time_unit is for dates, but {name} holds plain numbers")
        # Under this name, one mistyped day must not turn the whole column into plain numbers.
        named = re.match("date|datum", name, re.I) and ((times > 1e7) & (times < 3e7)).all()
        if not plain and (layout := "%Y%m%d" if named else _compact_layout(times)):
            raise InputError(
                f"{place(0)}: {name}={first} looks like a date: give data.date_format={layout}, "
                "or data.date_format=number if it is not one"
            )
        assumed = False
    elif column.dtype.kind == "m" or isinstance(first, datetime.timedelta) or _CLOCK.fullmatch(str(first)):
        times = labels = _durations(column, name, place) / _unit(options.time_unit)
        assumed = options.time_unit is None
    else:
        labels = _dates(column, name, options, place)
        times, assumed = elapsed(labels, options.time_unit), options.time_unit is None
    _check_order(times, column, name, place, groups)
    return times, labels, assumed


def _check_order(times: Array, column: Array, name: str, place: Place, groups: Array | None) -> None:
    rows = np.arange(len(times)) if groups is None else np.argsort(groups, kind="stable")
    if not np.abs(times).max() < _LATEST:
        raise InputError(f"{place(int(np.abs(times).argmax()))}: {name} is too large for a time")
    wrong = (np.diff(times[rows]) < 0) & (groups is None or groups[rows[1:]] == groups[rows[:-1]])
    if wrong.any():
        before, row = rows[wrong.argmax() :][:2].tolist()
        advice = (
            "; if the file holds several series, give data.group" if groups is None else " within a group"
        )
        raise InputError(
            f"{place(row)}: {name}={column[row]} goes backward from {column[before]}: times must not decrease{advice}"
        )


def _compact_layout(times: Array) -> str | None:
    """The format in which all these numbers are dates, such as 202401 or 2024013123."""
    digits = len(f"{times[0]:.0f}")
    if (
        digits not in (6, 8, 10, 12, 14)
        or (times % 1).any()
        or not 1600 <= times[0] / 10 ** (digits - 4) < 2200
    ):
        return None
    layout = "%Y%m%d%H%M%S"[: digits - 2]
    texts = [f"{time:.0f}" for time in times[:1000]]
    dates = pd.to_datetime(texts, format=layout, errors="coerce")
    return layout if list(dates.strftime(layout)) == texts else None


def _unit(name: str | None) -> np.timedelta64:
    text = re.sub(r"weeks?$", "W", (name or "day").strip())
    try:
        with warnings.catch_warnings(action="ignore"):
            unit = pd.Timedelta(text if text[:1].isdigit() else f"1{text}")
        if unit > pd.Timedelta(0) and text[-1:].isalpha() and text[-1] != "M":
            return unit.to_timedelta64()
    except ValueError:
        pass
    raise InputError(
        f"data.time_unit={name} is not valid: expected second, minute, hour, day, week, month, year or 6h"
    )


def _durations(column: Array, name: str, place: Place) -> Array:
    if column.dtype.kind != "m":
        texts = [f"{cell}:00" if str(cell).count(":") == 1 else str(cell) for cell in column]
        column = _all_read(pd.to_timedelta(texts, errors="coerce"), column, name, place).to_numpy()
    return column


def elapsed(dates: Array, unit: str | None) -> Array:
    """Time since the first date. Months and years follow the calendar, so yearly data are 1 apart."""
    if (months := _MONTHS.get((unit or "").lower())) is None:
        return (dates - dates[0]) / _unit(unit)
    if pd.DatetimeIndex(dates).is_month_end.all():
        dates = dates + np.timedelta64(1, "D")
    whole = dates.astype("datetime64[M]")
    into, length = dates - whole, (whole + np.timedelta64(1, "M")).astype(dates.dtype) - whole
    count = whole.astype(np.int64) + (0.0 if (into == into[0]).all() else into / length)
    return (count - count[0]) / months


def _all_read(parsed: Any, column: Array, name: str, place: Place) -> Any:
    if parsed.isna().any():
        row = int(parsed.isna().argmax())
        raise InputError(
            f"{place(row)}: {name} holds {str(column[row])[:40]!r}, which is not a number or a date like the "
            "others; write dates as 2024-12-31, or give data.date_format"
        )
    return parsed


def _dates(column: Array, name: str, options: ReadOptions, place: Place) -> Array:
    """As datetime64[us]. Dates that carry a time zone are put in UTC."""
    if column.dtype.kind == "M":
        return column.astype("datetime64[us]")
    texts, layout = [str(cell).strip() for cell in column], options.date_format
    layout = None if layout == "number" else layout
    if layout is None:
        texts = [_NAMED_OFFSET.sub(lambda m: f" {m[1]}{int(m[2]):02}:{m[3] or '00'}", text) for text in texts]
    late = np.array([bool(_END_OF_DAY.search(text)) for text in texts])
    texts = [_END_OF_DAY.sub("00", text) for text in texts]
    zoned = [bool(_ZONE.search(text)) for text in texts]
    if any(zoned) and not all(zoned):
        row = zoned.index(not zoned[0])
        raise InputError(f"{place(row)}: only one of {texts[0]!r} and {texts[row]!r} has a time zone")
    if layout is None and any(map(_DAY_AND_MONTH.match, texts)):
        texts = _year_first(texts, name, options.dayfirst, place)
    try:
        parsed = pd.to_datetime(texts, format=layout or "ISO8601", errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"data.date_format={layout} is not valid: {error}") from None
    if layout is None and parsed.isna().any():
        # Month names and AM/PM are safe to read loosely once there is a four-digit year.
        loose = [
            text if re.search(r"\b\d{4}\b", text) and re.search("[A-Za-z]{2}", text) else "" for text in texts
        ]
        with warnings.catch_warnings(action="ignore"):
            parsed = parsed.where(
                parsed.notna(), pd.to_datetime(loose, format="mixed", errors="coerce", utc=True)
            )
    dates = _all_read(parsed, column, name, place).tz_localize(None).to_numpy().astype("datetime64[us]")
    return dates + late * np.timedelta64(1, "D")


def _year_first(texts: list[str], name: str, dayfirst: bool | None, place: Place) -> list[str]:
    found = {row: match for row, text in enumerate(texts) if (match := _DAY_AND_MONTH.match(text))}
    first = next(iter(found))
    if any(len(match[4]) == 2 for match in found.values()):
        raise InputError(
            f"{place(first)}: {texts[first]!r} has no four-digit year: give data.date_format=%d/%m/%y or the like"
        )
    if dayfirst is None:
        proofs = [(int(m[1]) > 12) for m in found.values() if max(int(m[1]), int(m[3])) > 12]
        if not proofs and any(int(m[1]) != int(m[3]) for m in found.values()):
            raise InputError(
                f"{place(first)}: in {name}, {texts[first]!r} could have the day or the month first: "
                "give data.dayfirst=true or data.dayfirst=false"
            )
        dayfirst = bool(proofs and proofs[0])
    texts = list(texts)
    for row, match in found.items():
        day, month = (match[1], match[3]) if dayfirst else (match[3], match[1])
        texts[row] = f"{match[4]}-{int(month):02}-{int(day):02}{match[5]}"
    return texts
