"""NetCDF files and xarray objects, read by the CF conventions and the NetCDF User Guide."""

import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import xarray as xr

from models import InputError
from models.layout import LATITUDES, LONGITUDES, UNNAMED, Layout
from models.numerics.arrays import Array
from pipeline.data.options import (
    STATIONS,
    ReadOptions,
    found,
    is_time_name,
    listed,
    spellings,
    std_cautions,
    value_names,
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
    if not is_invalid.any():
        return values
    return np.where(is_invalid, np.nan, values)


def is_time(variable: Any) -> bool:
    return variable.dtype.kind == "M" or " since " in str(variable.attrs.get("units", "")).lower()


def _clock_of(dataset: Any, source: str, given: Any, dims: Collection[Any]) -> str | None:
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


def _time_axis(dataset: Any, source: str, given: Any) -> tuple[str, str | None]:
    """The dimension along which a series runs, and its clock if it has one."""
    if given in dataset.dims and given not in dataset.variables:
        return given, None
    lines = dataset.drop_vars([name for name, each in dataset.variables.items() if each.ndim != 1])
    if clock := _clock_of(lines, source, given, dataset.dims):
        return dataset[clock].dims[0], clock
    for dims in (list(filter(is_time_name, dataset.dims)), list(dataset.dims)):
        if len(dims) == 1:
            return dims[0], dims[0] if dims[0] in dataset.variables else None
    names = ", ".join(map(str, dataset.dims))
    raise InputError(f"{source}: name the time dimension with data.time; there are {names}")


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
    names, columns, cautions, calendar = [], [], [], None
    if clock is not None:
        times, calendar = decoded(dataset[clock], source)
        names, columns = [str(clock)], [times]
    bounds = _bounds_in(dataset)
    for name, variable in dataset.data_vars.items():
        if axis not in variable.dims or name in (clock, *bounds) or is_time(variable):
            continue
        dims = [dim for dim in variable.dims if dim != axis and variable.sizes[dim] > 1]
        dims, caution = _order_of(dataset, str(name), dims, listed(options.dims))
        values = valid_values(variable.transpose(axis, *dims, ...)).reshape(dataset.sizes[axis], -1)
        names += [str(name)] if values.shape[1] == 1 else [f"{name}[{i}]" for i in range(values.shape[1])]
        columns += list(values.T)
        if caution:
            cautions.append(caution)
    time_column = None if clock is None else 0
    return Table.of(
        source, names, columns, time_column=time_column, calendar=calendar, cautions=tuple(cautions[:1])
    )


# Gridded NetCDF data, and CF's forms for points, stations and tracks, with a row for each place and time.

_UNITS = {
    **dict.fromkeys(LATITUDES, r"degrees?_?n(orth)?"),
    **dict.fromkeys(LONGITUDES, r"degrees?_?e(ast)?"),
}


def _unragged(dataset: xr.Dataset) -> xr.Dataset:
    """In a ragged file, each station's own variables are repeated for all its reports."""
    for name, variable in dataset.variables.items():
        if (dim := variable.attrs.get("sample_dimension")) in dataset.dims:
            owners = np.repeat(np.arange(variable.size), variable.to_numpy().astype(int))
            samples = dataset.drop_vars([name]).isel({dim: slice(len(owners))})
            return _unragged(samples.isel({variable.dims[0]: xr.DataArray(owners, dims=dim)}))
        if (dim := variable.attrs.get("instance_dimension")) in dataset.dims:
            is_used = np.isfinite(owners := valid_values(variable).astype(float))
            samples = dataset.drop_vars([name]).isel({variable.dims[0]: is_used})
            return _unragged(
                samples.isel({dim: xr.DataArray(owners[is_used].astype(int), dims=variable.dims)})
            )
    return dataset


def _along(dataset: xr.Dataset, source: str, axis: str) -> str | None:
    """The variable with the coordinates along an axis, by its name or else by its attributes."""
    if name := found(list(map(str, dataset.variables)), source, *spellings(axis)):
        return name
    for key, variable in dataset.variables.items():
        is_named = variable.attrs.get("standard_name") in spellings(axis)
        if is_named or re.fullmatch(_UNITS.get(axis.lower(), "(?!)"), str(variable.attrs.get("units")), re.I):
            return str(key)
    return None


def report_table(data: Any, source: str, options: ReadOptions, layout: Layout) -> Table:
    """Only the variables that describe the values become columns."""
    cautions = []
    if not hasattr(data, "data_vars"):
        known = found(list(layout.variables), source, str(data.name))
        if not known and data.name not in (None, "value") and UNNAMED not in layout.variables:
            cautions.append(f"the array {data.name} is taken for the model's {' or '.join(layout.variables)}")
        data = data.to_dataset(name=known or "value")
    dataset = _unragged(data)
    names = list(map(str, dataset.variables))
    values = value_names(names, source, layout, options)
    dims = {dim for name in values for dim in dataset[name].dims}
    ids = [str(name) for name, each in dataset.variables.items() if "cf_role" in each.attrs]
    wanted = {
        "time": _clock_of(
            dataset.drop_vars(values), source, options.time if isinstance(options.time, str) else None, dims
        ),
        **{axis: _along(dataset, source, axis) for axis in layout.names},
        **{name: found(names, source, name) for name in ("std", "variable", *(f"{v}_std" for v in values))},
        str(options.station or "station"): found(
            names, source, *([str(options.station)] if options.station else [*ids, *STATIONS])
        ),
    }
    others = {key: dataset.variables[name] for key, name in wanted.items() if name}
    cautions += _unit_cautions({**others, **{name: dataset.variables[name] for name in values}}, layout)
    cautions += std_cautions([name for name in names if name not in (*values, *wanted.values())])
    blocks = []
    for name in values:
        variable = dataset.variables[name]
        describing = {**others, **_staggered_coordinates(dataset, variable, layout)}
        _require_all_axes(name, variable, describing, source)
        blocks.append(_columns(name, variable, describing))
    keys = list(dict.fromkeys(key for block in blocks for key in block))
    columns = {
        key: np.concatenate(
            [b.get(key, np.full(len(b[n]), np.nan)) for n, b in zip(values, blocks, strict=True)]
        )
        for key in keys
    }
    calendar = None
    if "time" in columns:
        # Stations with fewer reports than the longest are padded.
        is_padding = np.all([columns[name] != columns[name] for name in ("time", *values)], axis=0)
        columns = {key: column[~is_padding] for key, column in columns.items()}
        distinct, inverse = np.unique(columns["time"], return_inverse=True)
        times, calendar = decoded(xr.Variable("time", distinct, others["time"].attrs), source)
        columns["time"] = times[inverse]
    time_column = keys.index("time") if "time" in keys else None
    more = {"time_column": time_column, "calendar": calendar, "cautions": tuple(cautions)}
    return Table.of(source, keys, list(columns.values()), **more)


def _staggered_coordinates(
    dataset: xr.Dataset, variable: xr.Variable, layout: Layout
) -> dict[str, xr.Variable]:
    """Those of a gridded variable, by their direction."""
    staggered = (
        axis for axis in layout.staggered if axis.name in variable.dims and axis.name in dataset.variables
    )
    return {axis.direction: dataset.variables[axis.name] for axis in staggered}


def _require_all_axes(name: str, variable: xr.Variable, others: dict[str, xr.Variable], source: str) -> None:
    """Otherwise several levels would be taken as repeated reports of one."""
    described = {dim for key, each in others.items() if not key.endswith("std") for dim in each.dims}
    extra = [dim for dim, size in variable.sizes.items() if dim not in described and size > 1]
    if extra and "time" in others:
        raise InputError(
            f"{source}: {name} varies along {extra[0]}, which is not a time, a station or an axis of the "
            "model's layout. Select one part of it, or give it the name of the layout's axis"
        )


def _unit_cautions(variables: dict[str, xr.Variable], layout: Layout) -> list[str]:
    cautions = []
    for name, unit in layout.units.items():
        key = None
        if name.lower() not in _UNITS:
            key = found(list(variables), "", name)
        if key and (given := str(variables[key].attrs.get("units", unit))) != unit:
            cautions.append(
                f"{name} is in {given} here, but in {unit} in the model's layout. Nothing is converted"
            )
    return cautions


def _columns(name: str, variable: xr.Variable, others: dict[str, xr.Variable]) -> dict[str, np.ndarray]:
    columns = {}
    for key, other in {**others, name: variable}.items():
        if set(other.dims) <= set(variable.dims):
            values = valid_values(other)
            if values.dtype.kind == "S":
                values = np.char.strip(np.char.decode(values, "utf-8"))
            spread = xr.Variable(other.dims, values).set_dims(dict(variable.sizes))
            columns[key] = spread.transpose(*variable.dims).to_numpy().ravel()
    return columns
