"""The third stage: a table's numbers, dates or durations as the model's time, and the rows' order."""

import datetime
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from models import InputError
from models.numerics.arrays import Array
from pipeline.data.entries import Place, is_missing, is_number, parse, to_numbers
from pipeline.data.options import ReadOptions
from pipeline.data.roles import Roles, assembled, joined
from pipeline.data.table import Calendar, Table

_DAY_AND_MONTH = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{2})\b(.*)")
_CLOCK = re.compile(r"\d+:\d\d(:\d\d(\.\d+)?)?")
_ZONE = re.compile(r":\d\d(\.\d+)?\s*(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)$")
# dateutil reads GMT-0500 with the opposite sign to that which everyone means.
_NAMED_OFFSET = re.compile(r"\s*(?:GMT|UTC) ?([-+])(\d\d?):?(\d\d)?( \(.*\))?$")
_END_OF_DAY = re.compile(r"(?<=[ T])24(?=:00(:00)?($|[^:.\d]))")
_LATEST = 1e100  # a bound that keeps sums and squares of times finite
_MONTHS = {"month": 1, "months": 1, "year": 12, "years": 12}


@dataclass(frozen=True, eq=False)
class Times:
    """The table's rows in the `order` of time have these model `times`. `labels` are the user's own times.

    `months` is the number in one row, if the times are months or quarters for which no unit was given.
    """

    order: Array
    times: Array
    labels: Array
    name: str = "time"
    unit_assumed: bool = False
    months: int = 0
    notes: tuple[str, ...] = ()
    calendar: Calendar | None = None  # of the labels, if they are the dates of a model's calendar


def times_of(table: Table, roles: Roles, options: ReadOptions, groups: Array | None) -> Times:
    """They are empty if the table has none."""
    if not roles.time:
        return Times(np.arange(len(table.lines)), np.zeros(0), np.zeros(0))
    name, column, notes = table.titles[roles.time[0]], table.columns[roles.time[0]], []
    unit, months = options.time_unit, 0
    if parts := roles.date_parts:
        name, column = "date", assembled(table.columns, parts, table.place)
        notes.append(
            "the dates are made of " + ", ".join(f"{table.titles[i]} ({p})" for p, i in parts.items())
        )
        if unit is None and not parts.keys() & {"day", "day of the year"}:
            unit = "month"
            months = 1 if "month" in parts else 3
    elif len(roles.time) > 1:
        column = joined([table.columns[index] for index in roles.time])
    calendar = None
    if roles.time == [table.time_column]:
        calendar = table.calendar
    stamps = _stamps(column, name, roles.decimal_mark, options, table.place, bool(calendar))
    order = _order(stamps, column, name, table, groups)
    if (np.diff(order) < 0).all() and len(order) > 1:
        notes.append("the rows run from the newest to the oldest, and are taken in the order of time")
    stamps, assumed = stamps[order], unit is None and stamps.dtype.kind in "Mm"
    if calendar:
        times, assumed = _in_model_calendar(stamps, calendar, unit, table.source)
        calendar = _counted_in(calendar, unit)
        notes.append(
            f"the times are no real dates ({calendar.name}), and count from {calendar.units.partition('since ')[2]}"
        )
    elif stamps.dtype.kind == "M":
        times = elapsed(stamps, unit)
    else:
        if stamps.dtype.kind == "m":
            times = stamps / _unit(unit)
        else:
            times = stamps
    if assumed:
        notes.append("one unit of the model's time is taken as a day; data.time_unit changes that")
    return Times(
        order,
        times,
        stamps if stamps.dtype.kind == "M" else times,
        name,
        assumed,
        months,
        tuple(notes),
        calendar,
    )


def _stamps(column: Array, name: str, mark: str, options: ReadOptions, place: Place, has_unit: bool) -> Array:
    """As numbers, durations or dates."""
    if column.dtype.kind == "O":
        absent = np.array([is_missing(c) for c in column])
    else:
        absent = pd.isna(column)
    if absent.any():
        raise InputError(f"{place(int(absent.argmax()))}: {name} is empty, and every row needs a time")
    first, is_plain = column[0], has_unit or options.date_format == "number"
    if column.dtype.kind == "m" or isinstance(first, datetime.timedelta) or _CLOCK.fullmatch(str(first)):
        return _durations(column, name, place)
    if isinstance(first, str):
        is_numeric = parse(first, mark) is not None
    else:
        is_numeric = is_number(first)
    if column.dtype.kind == "M" or not is_numeric or (options.date_format and not is_plain):
        return _dates(column, name, options, place)
    times = to_numbers(column, name, mark, place)
    if options.time_unit is not None and not has_unit:
        raise InputError(f"{place(0)}: data.time_unit is for dates, but {name} holds plain numbers")
    if not np.abs(times).max() < _LATEST:
        raise InputError(f"{place(int(np.abs(times).argmax()))}: {name} is too large for a time")
    # Under this name, one mistyped day must not turn the whole column into plain numbers.
    is_named = re.match("date|datum", name, re.I) and ((times > 1e7) & (times < 3e7)).all()
    if not is_plain and (layout := "%Y%m%d" if is_named else _compact_layout(times)):
        raise InputError(
            f"{place(0)}: {name}={first} looks like a date: give data.date_format={layout}, "
            "or data.date_format=number if it is not one"
        )
    return times


def _order(stamps: Array, column: Array, name: str, table: Table, groups: Array | None) -> Array:
    """Times may run forwards or backwards. A change of direction is more likely a mistake than a shuffle."""
    if table.is_unordered:
        return np.argsort(stamps, kind="stable")
    if groups is None:
        groups_of = np.zeros(len(stamps), int)
    else:
        groups_of = groups
    rows = np.argsort(groups_of, kind="stable")
    earlier, later, is_pair = stamps[rows[:-1]], stamps[rows[1:]], np.diff(groups_of[rows]) == 0
    falls, rises = (later < earlier) & is_pair, (later > earlier) & is_pair
    if not (falls.any() and rises.any()):
        return np.arange(len(stamps))[:: -1 if falls.any() else 1]
    is_reversed = falls.sum() > rises.sum()
    before, row = rows[(rises if is_reversed else falls).argmax() :][:2].tolist()
    advice = " within a group"
    if groups is None:
        advice = "; if the file holds several series, give data.group"
    raise InputError(
        f"{table.place(row)}: {name}={column[row]} goes {'forward' if is_reversed else 'backward'} from "
        f"{column[before]}: times must run in one direction{advice}"
    )


def _in_model_calendar(
    numbers: Array, calendar: Calendar, unit: str | None, source: str
) -> tuple[Array, bool]:
    """Times since the calendar's reference date, and whether a day had to be assumed as their unit."""
    import cftime

    theirs = calendar.units.lower().split()[0]
    wanted = _MONTHS.get((unit or "").lower())
    if theirs in _MONTHS and unit is not None and not wanted:
        raise InputError(
            f"{source}: the times are in {theirs}, which have no fixed length: give data.time_unit=month"
        )
    if theirs in _MONTHS:
        return numbers * _MONTHS[theirs] / (wanted or _MONTHS[theirs]), False
    if not wanted:
        return numbers * (_unit(theirs) / _unit(unit)), unit is None and _unit(theirs) != _unit(None)
    origin, *dates = cftime.num2date(np.append(0, numbers), *calendar)
    whole = np.array([12 * (date.year - origin.year) + date.month - origin.month for date in dates])
    days = np.array([date.day - 1 + (date.hour + date.minute / 60) / 24 for date in dates])
    return (whole + (0 if np.ptp(days) == 0 else days / [date.daysinmonth for date in dates])) / wanted, False


def _counted_in(calendar: Calendar, unit: str | None) -> Calendar:
    """With the unit of the model's time."""
    theirs, _, since = calendar.units.partition(" ")
    if unit is None and theirs.lower() in _MONTHS:
        return calendar
    return calendar._replace(units=f"{(unit or 'day').removesuffix('s')}s {since}")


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
    if list(dates.strftime(layout)) != texts:
        return None
    return layout


def _unit(name: str | None) -> np.timedelta64:
    text = re.sub(r"weeks?$", "W", (name or "day").strip())
    text = re.sub(r"(hr|sec|min)s$", r"\1", text)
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
    if layout == "number":
        layout = None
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
        if dayfirst:
            day, month = (match[1], match[3])
        else:
            day, month = (match[3], match[1])
        texts[row] = f"{match[4]}-{int(month):02}-{int(day):02}{match[5]}"
    return texts
