"""Which column or NetCDF variable holds what. Case does not matter, unless two names differ only in it."""

import re
from collections.abc import Sequence

from models import InputError
from models.fields.layout import LATITUDES, LONGITUDES, Layout, is_latitude, is_longitude
from pipeline.data.options import ReadOptions, listed

STATIONS = ("station", "station_id", "station_name", "site", "id")
_LIKE_STD = re.compile(
    r"(obs_?)?(sd|sigma|std_?dev|stdev|deviation|err(or)?|uncertainty|variance)|.*_std", re.I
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
    return axis, *(LATITUDES if is_latitude(axis) else (*LONGITUDES, "long") if is_longitude(axis) else ())


def value_names(names: Sequence[str], source: str, layout: Layout, options: ReadOptions) -> list[str]:
    """`data.channels`, or else `value`, or else the names of the layout's variables."""
    for name in map(str, listed(options.channels)):
        if not found(names, source, name):
            raise InputError(f"{source}: data.channels={name} is not a column; there are {', '.join(names)}")
    for wanted in (map(str, listed(options.channels)), ["value"], layout.variables):
        if own := list(filter(None, (found(names, source, each) for each in wanted))):
            return own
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
