"""NetCDF files and xarray objects, read by the CF conventions and the NetCDF User Guide."""

import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import xarray as xr

from models import InputError
from models.numerics.arrays import Array
from models.program import FLOAT_FILL
from pipeline.data.flags import by_meanings, flagged, is_flag_of
from pipeline.data.options import (
    ReadOptions,
    is_time_name,
    listed,
)
from pipeline.data.table import Calendar, Table

# What a cell holds if it was never written. Bytes have no such value.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
}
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
    if found.dtype.kind in "fiu":
        return found
    return np.empty(0)


def valid_values(variable: Any) -> Array:
    """Those of a variable that xarray has unpacked, with NaN where they are invalid or were never written."""
    values, attrs, encoding = variable.to_numpy(), variable.attrs, variable.encoding
    if values.dtype.kind not in "fiu":
        return values
    stored = np.dtype(encoding.get("dtype", float))
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    packed = (values.astype(np.float64) - offset) / scale
    if stored.kind in "iu":
        packed = np.rint(packed)
    else:
        packed = packed.astype(stored)
    is_unsigned = str(encoding.get("_Unsigned")).lower() == "true"
    is_invalid = packed == FLOAT_FILL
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
    if not is_invalid.any():
        return values
    return np.where(is_invalid, np.nan, values)


def _holds_cftime(variable: Any) -> bool:
    return variable.dtype == object and variable.size > 0 and hasattr(variable.values.flat[0], "calendar")


def with_numbers(variable: Any) -> Any:
    """Dates that xarray has decoded in a model's calendar, as a file holds them."""
    if not _holds_cftime(variable):
        return variable
    import cftime

    dates = variable.to_numpy()
    first = dates.min()
    units = variable.encoding.get("units", f"days since {first.year:04}-{first.month:02}-{first.day:02}")
    numbers = np.asarray(cftime.date2num(dates, units, first.calendar), float)
    return xr.Variable(variable.dims, numbers, {**variable.attrs, "units": units, "calendar": first.calendar})


def is_time(variable: Any) -> bool:
    return (
        variable.dtype.kind == "M"
        or _holds_cftime(variable)
        or " since " in str(variable.attrs.get("units", "")).lower()
    )


def clock_of(dataset: Any, source: str, given: Any, dims: Collection[Any]) -> str | None:
    """The variable that holds the times, among those along `dims`. Channels and reports are given the same one.

    Each sign in turn narrows the candidates, unless none of them shows it.
    """
    variables = {str(name): each for name, each in dataset.variables.items() if set(each.dims) <= set(dims)}
    if given in variables:
        return str(given)
    signs: list[Callable[[str], bool]] = [
        lambda name: variables[name].attrs.get("standard_name") == "time",
        lambda name: variables[name].attrs.get("axis") == "T",
        lambda name: is_time(variables[name]),
        is_time_name,
    ]
    bounds = _bounds_in(dataset)
    names = [name for name in variables if name not in bounds and any(sign(name) for sign in signs)]
    # A scalar is most often the time at which a forecast began.
    for sign in (lambda name: variables[name].ndim > 0, *signs, lambda name: name in dataset.dims):
        names = list(filter(sign, names)) or names
    if len(names) > 1:
        raise InputError(f"{source}: the times could be {' or '.join(names)}: say which with data.time")
    return next(iter(names), None)


def _bounds_in(dataset: Any) -> set[Any]:
    """The names of the variables that hold the edges of others."""
    return {each.attrs.get(key) for each in dataset.variables.values() for key in ("bounds", "climatology")}


def declared(dataset: Any, variable: Any, key: str) -> list[str]:
    """The variables that an attribute names. xarray moves `coordinates` to the encoding."""
    names = str(variable.attrs.get(key) or variable.encoding.get(key) or "").split()
    return [name for name in names if name in dataset.variables]


def flags_of(dataset: Any, name: str, options: ReadOptions) -> dict[str, xr.Variable]:
    """The flags that a variable declares or that are named after it, on the usual scale where they give meanings."""
    names = list(map(str, dataset.variables))
    ancillary = declared(dataset, dataset.variables[name], "ancillary_variables") if name in names else []
    flags = {}
    for key in names:
        flag = dataset.variables[key]
        is_declared = key in ancillary and (
            "flag_meanings" in flag.attrs or "flag" in flag.attrs.get("standard_name", "")
        )
        if (is_declared or is_flag_of(key, name)) and set(flag.dims) <= set(
            dataset.variables.get(name, flag).dims
        ):
            codes = valid_values(flag)
            flags[key] = xr.Variable(
                flag.dims, codes if options.good_flags else by_meanings(codes, flag.attrs)
            )
    return flags


def _time_axis(dataset: Any, source: str, given: Any) -> tuple[str, str | None]:
    """The dimension along which a series runs, and its clock if it has one."""
    if given in dataset.dims and given not in dataset.variables:
        return given, None
    lines = dataset.drop_vars([name for name, each in dataset.variables.items() if each.ndim != 1])
    if clock := clock_of(lines, source, given, dataset.dims):
        return dataset[clock].dims[0], clock
    for dims in (list(filter(is_time_name, dataset.dims)), list(dataset.dims)):
        if len(dims) == 1:
            return dims[0], dims[0] if dims[0] in dataset.variables else None
    names = ", ".join(map(str, dataset.dims))
    raise InputError(f"{source}: name the time dimension with data.time; there are {names}")


def decoded(variable: Any, source: str) -> tuple[Array, Calendar | None]:
    """Dates, or else the numbers and their calendar."""
    variable = with_numbers(variable)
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
    why = "as they are stored, since the file does not say what they are"
    if is_known:
        why = "as the CF conventions order them"
    if not is_known:
        ordered = dims
    return ordered, (
        f"{name} is flattened over ({', '.join(ordered)}), {why}. If the model's channels have another order, give "
        f"it as data.dims=[{','.join(reversed(ordered))}], or pass an array in Python"
    )


def xarray_table(data: Any, source: str, options: ReadOptions) -> Table:
    """Each variable along time is a channel, or several if it has other dimensions."""
    if hasattr(data, "data_vars"):
        dataset = data
    else:
        dataset = data.to_dataset(name=data.name or "observation")
    axis, clock = _time_axis(dataset, source, options.time if isinstance(options.time, str) else None)
    names, columns, cautions, of_flags, calendar = [], [], [], [], None
    if clock is not None:
        times, calendar = decoded(dataset[clock], source)
        names, columns = [str(clock)], [times]
    bounds, wanted = _bounds_in(dataset), listed(options.channels)
    ancillary = {
        name for each in dataset.variables.values() for name in declared(dataset, each, "ancillary_variables")
    }
    all_flags = {flag for name in dataset.data_vars for flag in flags_of(dataset, str(name), options)}
    for name, variable in dataset.data_vars.items():
        if axis not in variable.dims or name in (clock, *bounds) or is_time(variable):
            continue
        if name not in wanted and (name in ancillary or name in all_flags):
            continue
        dims = [dim for dim in variable.dims if dim != axis and variable.sizes[dim] > 1]
        dims, caution = _order_of(dataset, str(name), dims, listed(options.dims))
        values = valid_values(variable.transpose(axis, *dims, ...)).reshape(dataset.sizes[axis], -1)
        for flag, codes in flags_of(dataset, str(name), options).items():
            spread = codes.set_dims(dict(variable.sizes)).transpose(
                *variable.transpose(axis, *dims, ...).dims
            )
            is_bad, remarks = flagged(Table.of(source, [flag], [spread.to_numpy().ravel()]), [0], options)
            values = np.where(is_bad.reshape(values.shape), np.nan, values)
            of_flags += remarks
        names += [str(name)] if values.shape[1] == 1 else [f"{name}[{i}]" for i in range(values.shape[1])]
        columns += list(values.T)
        if caution:
            cautions.append(caution)
    time_column = None if clock is None else 0
    return Table.of(
        source,
        names,
        columns,
        time_column=time_column,
        calendar=calendar,
        cautions=(*cautions[:1], *of_flags),
    )
