"""What a column's name says about it."""

import re
from collections.abc import Sequence
from typing import Any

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
            parts.update({part: found[0]} if found else {})
    if "day" in parts and "month" not in parts:
        parts["day of the year"] = parts.pop("day")
    return parts if len(parts) > 1 else {}
