"""The `data.KEY` settings, and what the names of columns say where those are silent."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from models import InputError
from models.arguments.settings import Positive
from models.axes import LATITUDES, LONGITUDES, is_latitude, is_longitude
from models.layout import Layout

# The `data.KEY` settings.

MOST_BYTES = 100 * 2**20
MOST_VALUES = 20_000_000


@dataclass(frozen=True)
class ReadOptions:
    """Columns are given by name, singly or as a list. docs/own-data.md describes each setting."""

    time: Any = None
    channels: Any = None
    truth: Any = None
    inputs: Any = None
    group: Any = None
    missing: Any = None
    station: Any = None
    dims: Any = None
    time_unit: str | None = None
    date_format: str | None = None
    dayfirst: bool | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    holdout: Any = None
    reject: Positive | None = None
    good_flags: Any = None


def listed(value: Any) -> list[Any]:
    """A setting that may be given singly or as a list."""
    if value is None:
        return []
    if isinstance(value, list | tuple):
        return list(value)
    return [value]


# What a column's name says about it.

Parts = dict[str, int]  # the column of each part of a date
_NAMES = {
    "year": "year|yr|yy|yyyy|jahr|année|año",
    "quarter": "quarter|qtr",
    "month": "month|mon|mo|mm|monat|mois|mes",
    "day": "day|dy|dd|da|tag|jour|día",
    "day of the year": "doy|day[ _]of[ _]year|[jy]day",
    "hour": "hour|hr|hh|stunde",
    "minute": "minute|min|mn|mm|mi",
    "second": "second|sec|ss",
}
# A part counts only beside one of these. So "min" alone is a minimum, and "mm" alone is rain.
_NEEDS = {
    "quarter": ["year"],
    "month": ["year"],
    "day": ["year"],
    "day of the year": ["year"],
    "hour": ["day", "day of the year"],
    "minute": ["hour"],
    "second": ["minute"],
}
_LABEL = re.compile(
    r"(.*[ _.])?(id|idx|index|key|code|no|nr|num|number|row|record|seq|week|wk|period|epoch|frame|station|site"
    r"|mmsi|year|month|day|date|time)\.?|#|unnamed: \d+",
    re.IGNORECASE,
)
_TIME_NAME = re.compile(
    r"(t|times?|dates?|date[ _]?time|time[ _]?stamp|time[ _]?step|step|years?|months?|days?|hours?|zeit|datum"
    r"|temps|tiempo|fecha)(\s*[(\[].*[)\]])?|(time|date|timestamp)[ _/](s|sec|ms|min|h|hours?|days?|years?|utc)",
    re.IGNORECASE,
)


def is_time_name(name: Any) -> bool:
    return bool(_TIME_NAME.fullmatch(str(name).strip()))


def is_label_name(name: str) -> bool:
    """Of an id, a counter or a part of a date."""
    return bool(_LABEL.fullmatch(name))


def date_parts(names: Sequence[str], taken: Sequence[int] = ()) -> Parts:
    """The column of each part, if the names show a year and something finer."""
    parts: Parts = {}
    for part, pattern in _NAMES.items():
        if part == "year" or any(other in parts for other in _NEEDS[part]):
            free = (i for i in range(len(names)) if i not in (*taken, *parts.values()))
            found = [i for i in free if re.fullmatch(pattern, str(names[i]).strip(), re.I)]
            # Rain in mm may stand anywhere, but a month in MM follows its year.
            found = [i for i in found if names[i].lower() != "mm" or i - 1 in parts.values()]
            if found:
                parts[part] = found[0]
    if "day" in parts and "month" not in parts:
        parts["day of the year"] = parts.pop("day")
    if not (len(parts) > 1):
        return {}
    return parts


# Which column or NetCDF variable holds what. Case does not matter, unless two names differ only in it.

STATIONS = ("station", "station_id", "station_name", "site", "id")
_LIKE_STD = re.compile(
    r"(obs_?)?(sd|sigma|std_?dev|stdev|deviation|err(or)?|uncertainty|variance)|.*_(std|error)", re.I
)


def found(names: Sequence[str], source: str, *wanted: str) -> str | None:
    """The name that is the first of the `wanted` ones."""
    for name in wanted:
        same = [each for each in names if each == name] or [
            n for n in names if n.casefold() == name.casefold()
        ]
        if len(same) > 1:
            raise InputError(f"{source}: several columns are called {name}")
        if same:
            return same[0]
    return None


def spellings(axis: str) -> tuple[str, ...]:
    if is_latitude(axis):
        return axis, *LATITUDES
    if is_longitude(axis):
        return axis, *LONGITUDES, "long"
    return (axis,)


def value_names(names: Sequence[str], source: str, layout: Layout, options: ReadOptions) -> list[str]:
    """`data.channels`, or else `value`, or else the names of the layout's variables."""
    for name in map(str, listed(options.channels)):
        if not found(names, source, name):
            raise InputError(f"{source}: data.channels={name} is not a column; there are {', '.join(names)}")
    for wanted in (map(str, listed(options.channels)), ["value"], layout.variables):
        if by_variable := list(filter(None, (found(names, source, each) for each in wanted))):
            return by_variable
    raise InputError(
        f"{source}: a model with a layout takes reports, with a time, {', '.join(layout.names)} and `value`, or with "
        f"a column for each of {', '.join(layout.variables)}. There are {', '.join(names[:12])}; data.channels can "
        "name the column of the values"
    )


def std_cautions(unused: Sequence[str]) -> list[str]:
    """On the columns that are left out, although they seem to hold the noise."""
    return [
        f"the column {name} is left out. If it holds each report's standard deviation, call it std"
        for name in filter(_LIKE_STD.fullmatch, unused)
    ]


def unit_cautions(units: Mapping[str, Any], layout: Layout) -> list[str]:
    """On the columns whose `units` are not those of the layout's axis or variable."""
    cautions = []
    for name, unit in layout.units.items():
        key = found(list(units), "", name)
        if key and units[key] not in (None, unit) and not (is_latitude(name) or is_longitude(name)):
            cautions.append(
                f"{name} is in {units[key]} here, but in {unit} in the model's layout. Nothing is converted"
            )
    return cautions
