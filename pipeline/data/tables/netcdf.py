"""NetCDF files and xarray objects, read by the CF conventions and the NetCDF User Guide."""

import re
from typing import Any

import numpy as np

from models import InputError
from models.numerics.arrays import Array
from pipeline.data.names import is_time_name
from pipeline.data.options import ReadOptions, listed
from pipeline.data.tables.table import Calendar, Table

# What a cell holds if it was never written. Bytes have no such value.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
}
_FLOAT_FILL = 9.969209968386869e36
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
# The order that CF recommends after the time, and the usual names, standard names and units along each axis.
_AXES = {
    "Z": r"z|lev(el)?s?|plev|pressure(_level)?|air_pressure|depth|height|altitude|isobaric\w*",
    "Y": r"y|lat(itude)?|rlat|grid_latitude|projection_y_coordinate|degrees?_?n(orth)?|south_north|northing",
    "X": r"x|lon(gitude)?|rlon|grid_longitude|projection_x_coordinate|degrees?_?e(ast)?|west_east|easting",
}


def _numbers(attribute: Any) -> Array:
    """Those of an attribute. Some programs write them as text, or in another type than the variable's."""
    if isinstance(attribute, str):
        return np.array(re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", attribute), float)
    found = np.ravel(() if attribute is None else attribute)
    return found if found.dtype.kind in "fiu" else np.empty(0)


def valid_values(variable: Any) -> Array:
    """Those of a variable that xarray has unpacked, with NaN where they are invalid or were never written."""
    values, attrs, encoding = variable.to_numpy(), variable.attrs, variable.encoding
    if values.dtype.kind not in "fiu":
        return values
    stored = np.dtype(encoding.get("dtype", float))
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    packed = (values.astype(np.float64) - offset) / scale
    packed = np.rint(packed) if stored.kind in "iu" else packed.astype(stored)
    is_unsigned = str(encoding.get("_Unsigned")).lower() == "true"
    is_invalid = packed == _FLOAT_FILL
    if stored.str[1:] in _DEFAULT_FILLS and encoding.get("_FillValue") is None and not is_unsigned:
        is_invalid |= packed == _DEFAULT_FILLS[stored.str[1:]]
    for marker in _numbers(encoding.get("missing_value", attrs.get("missing_value"))):
        is_invalid |= packed == (marker.astype(stored) if stored.kind == "f" else marker)
    limits = _numbers(attrs.get("valid_range"))
    ends = (next(iter(_numbers(attrs.get(name))), None) for name in ("valid_min", "valid_max"))
    low, high = limits if len(limits) == 2 else ends
    for limit, is_beyond in ((low, np.less), (high, np.greater)):
        if limit is None:
            continue
        if stored.kind == "f":
            is_invalid |= is_beyond(packed, limit.astype(stored))
        elif limit.dtype.kind == "f":  # a limit for packed values should be packed too, but this one is not
            is_invalid |= is_beyond(values, limit) & (np.abs(values - limit) > 1e-3 * abs(scale))
        else:
            is_invalid |= is_beyond(packed, int(limit) % 256**stored.itemsize if is_unsigned else limit)
    return np.where(is_invalid, np.nan, values) if is_invalid.any() else values


def is_time(variable: Any) -> bool:
    return variable.dtype.kind == "M" or " since " in str(variable.attrs.get("units", "")).lower()


def _time_of(dataset: Any, source: str, given: Any) -> tuple[str, str | None]:
    """The dimension of time, and the variable that holds the times if there is one."""
    lines = {name: variable for name, variable in dataset.variables.items() if variable.ndim == 1}
    declared = [
        name
        for name, line in lines.items()
        if line.attrs.get("axis") == "T" or line.attrs.get("standard_name") == "time"
    ]
    dated = [name for name, line in lines.items() if is_time(line)]
    named = [name for name in dict.fromkeys([*lines, *dataset.dims]) if is_time_name(name)]
    guesses = declared, [name for name in dated if name in named], dated, named, list(dataset.dims)
    for names in ([given],) if given in (*lines, *dataset.dims) else guesses:
        if len(axes := {lines[name].dims[0] if name in lines else name for name in names}) == 1:
            held = sorted(
                (name for name in names if name in lines), key=lambda name: name not in dataset.dims
            )
            return axes.pop(), next(iter(held), None)
    dims = ", ".join(map(str, dataset.dims))
    raise InputError(f"{source}: name the time dimension with data.time; there are {dims}")


def decoded(variable: Any, source: str) -> tuple[Array, Calendar | None]:
    """Dates, or else the numbers and their calendar."""
    values, units = valid_values(variable), str(variable.attrs.get("units", ""))
    if variable.dtype.kind not in "fiu" or not is_time(variable):
        return values, None
    units = re.sub(r"(since\s+-?\d{1,4})\s*$", r"\1-01-01", units)
    if units.lower().startswith("week"):
        values, units = 7 * values, re.sub(r"^\w+", "days", units)
    name = str(variable.attrs.get("calendar", "standard")).lower()
    if name in _REAL_CALENDARS and re.search(r"since\s+0+-", units):  # only this calendar has a year 0
        name = "proleptic_gregorian"
    calendar = Calendar(units, name)
    if (
        np.isnan(values).any()
        or calendar.name not in _REAL_CALENDARS
        or units.lower().startswith(("month", "year"))
    ):
        return values, calendar
    import cftime

    if units.startswith("nanosecond"):
        values, units = values // 1000, units.replace("nano", "micro")
    try:  # this also crosses the change from the Julian calendar
        first = cftime.num2date(values[0], units, calendar.name).change_calendar("proleptic_gregorian")
        dates = cftime.num2date(values, units, calendar.name)
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(f"{source}: the times' units, {units!r}, cannot be read: {error}") from None
    return np.datetime64(first.isoformat(), "us") + (dates - dates[0]).astype("timedelta64[us]"), None


def _axis_of(dataset: Any, dim: str) -> str:
    attrs = dataset[dim].attrs
    words = [str(word) for word in (dim, attrs.get("standard_name"), attrs.get("units"))]
    guesses = (
        axis for axis, pattern in _AXES.items() if any(re.fullmatch(pattern, word, re.I) for word in words)
    )
    return str(attrs.get("axis") or ("Z" if "positive" in attrs else next(guesses, "")))


def _order_of(dataset: Any, name: str, dims: list[str], given: list[str]) -> tuple[list[str], str]:
    """The order in which a field's dimensions are flattened, and a caution if the model may expect another."""
    if len(dims) < 2:
        return dims, ""
    if given:
        if missing := [dim for dim in dims if dim not in given]:
            raise InputError(f"data.dims must name {', '.join(missing)}, along which {name} varies")
        return sorted(dims, key=given.index), ""
    ranks = {dim: "ZYX".find(_axis_of(dataset, dim) or "?") for dim in dims}
    is_known = len(set(ranks.values())) == len(dims)
    if is_known and (ordered := sorted(dims, key=lambda dim: ranks[dim])) == dims:
        return dims, ""
    why = (
        "as the CF conventions order them"
        if is_known
        else "as they are stored, since the file does not say what they are"
    )
    ordered = ordered if is_known else dims
    return ordered, (
        f"{name} is flattened over ({', '.join(ordered)}), {why}. If the model's channels have another order, give "
        f"it as data.dims=[{','.join(reversed(ordered))}], or pass an array in Python"
    )


def xarray_table(data: Any, source: str, options: ReadOptions) -> Table:
    """Each variable along time is a channel, or several if it has other dimensions."""
    dataset = data if hasattr(data, "data_vars") else data.to_dataset(name=data.name or "observation")
    axis, clock = _time_of(dataset, source, options.time if isinstance(options.time, str) else None)
    names, columns, cautions, calendar = [], [], [], None
    if clock is not None:
        times, calendar = decoded(dataset[clock], source)
        names, columns = [str(clock)], [times]
    bounds = {each.attrs.get(key) for each in dataset.variables.values() for key in ("bounds", "climatology")}
    for name, variable in dataset.data_vars.items():
        if axis not in variable.dims or name in (clock, *bounds) or is_time(variable):
            continue
        dims = [dim for dim in variable.dims if dim != axis and variable.sizes[dim] > 1]
        dims, caution = _order_of(dataset, str(name), dims, listed(options.dims))
        values = valid_values(variable.transpose(axis, *dims, ...)).reshape(dataset.sizes[axis], -1)
        names += [str(name)] if values.shape[1] == 1 else [f"{name}[{i}]" for i in range(values.shape[1])]
        columns += list(values.T)
        cautions += [caution] if caution else []
    time_column = None if clock is None else 0
    return Table.of(
        source, names, columns, time_column=time_column, calendar=calendar, cautions=tuple(cautions[:1])
    )
