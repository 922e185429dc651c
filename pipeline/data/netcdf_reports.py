"""Gridded NetCDF data, and CF's forms for points, stations and tracks, with a row for each place and time."""

import re
from typing import Any

import numpy as np
import xarray as xr

from models import InputError
from models.axes import is_latitude, is_longitude, positive_of
from models.layout import UNNAMED, Layout
from models.surfaces import SIGNS
from pipeline.data.netcdf import clock_of, declared, decoded, flags_of, valid_values, with_numbers
from pipeline.data.options import (
    STATIONS,
    ReadOptions,
    found,
    spellings,
    std_cautions,
    unit_cautions,
    value_names,
)
from pipeline.data.table import Table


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


def _is_along(layout: Layout, axis: str, variable: xr.Variable) -> bool:
    """Whether its attributes say that it holds the coordinates along this axis."""
    attrs = variable.attrs
    for kind, is_kind in (("latitude", is_latitude), ("longitude", is_longitude)):
        if is_kind(axis) and re.fullmatch(SIGNS[kind][1], str(attrs.get("units")), re.I):
            return True
    if layout.vertical and axis == layout.vertical.name and "positive" in attrs:
        return attrs.get("units") == layout.units.get(axis) and bool(
            positive_of(axis, layout.attributes_of(axis))
        )
    return attrs.get("standard_name") in spellings(axis)


def _along(dataset: xr.Dataset, source: str, layout: Layout, axis: str, value: str) -> str | None:
    """The variable with a value's coordinates along an axis. Those that the value declares come first."""
    variable = dataset.variables[value]
    beside = [str(name) for name, each in dataset.variables.items() if set(each.dims) <= set(variable.dims)]
    staggered = [
        each.name for each in layout.staggered if each.direction == axis and each.name in variable.dims
    ]
    for names in ([name for name in declared(dataset, variable, "coordinates") if name in beside], beside):
        if name := found(names, source, *staggered, *spellings(axis)):
            return name
        fitting = [name for name in names if _is_along(layout, axis, dataset.variables[name])]
        if len(fitting) > 1:
            raise InputError(
                f"{source}: the {axis} of {value} could be {' or '.join(fitting)}: name one in its `coordinates`"
            )
        if fitting:
            return fitting[0]
    return None


def _as_in_layout(layout: Layout, axis: str, name: str, coordinate: xr.Variable) -> xr.Variable:
    """A depth becomes a height, or the reverse, if the layout counts the other way."""
    ours, theirs = positive_of(axis, layout.attributes_of(axis)), positive_of(name, coordinate.attrs)
    if ours and theirs and ours != theirs:
        return xr.Variable(
            coordinate.dims, -valid_values(coordinate).astype(float), {"units": coordinate.attrs.get("units")}
        )
    return coordinate


def _describing(
    dataset: xr.Dataset, value: str, source: str, options: ReadOptions, layout: Layout
) -> tuple[dict[str, xr.Variable], list[str]]:
    """The variables that become columns beside one of the values, and their names in the file."""
    variable, names = dataset.variables[value], list(map(str, dataset.variables))
    ids = [str(name) for name, each in dataset.variables.items() if "cf_role" in each.attrs]
    stations = [str(options.station)] if options.station else [*ids, *STATIONS]
    errors = [
        name
        for name in declared(dataset, variable, "ancillary_variables")
        if str(dataset.variables[name].attrs.get("standard_name")).endswith("standard_error")
    ]
    given = options.time if isinstance(options.time, str) else None
    clocks = dataset[[name for name in declared(dataset, variable, "coordinates") if given is None]]
    wanted = {
        "time": clock_of(clocks, source, given, variable.dims)
        or clock_of(dataset.drop_vars(value), source, given, variable.dims),
        **{axis: _along(dataset, source, layout, axis, value) for axis in layout.names},
        **{name: found(names, source, name) for name in ("std", "variable")},
        f"{value}_std": found(names, source, f"{value}_std", *errors),
        str(options.station or "station"): found(names, source, *stations),
    }
    used = {key: name for key, name in wanted.items() if name}
    columns = {key: with_numbers(dataset.variables[name]) for key, name in used.items()}
    for axis in set(layout.names) & set(used):
        columns[axis] = _as_in_layout(layout, axis, used[axis], columns[axis])
    _require_all_axes(value, variable, columns, source)
    for judged in (value, "position", *(used[key] for key in ("time", *layout.names) if key in used)):
        for name, flag in flags_of(dataset, judged, options).items():
            columns[f"{value}_qc ({name})"] = flag
    return columns, list(used.values())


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
    blocks, used, clock = [], list(values), {}
    for name in values:
        variable = dataset.variables[name]
        describing, its_names = _describing(dataset, name, source, options, layout)
        units = {key: each.attrs.get("units") for key, each in {**describing, name: variable}.items()}
        cautions += unit_cautions(units, layout)
        if adjusted := found(names, source, f"{name}_adjusted"):
            cautions.append(f"{name} is read, and not {adjusted}. data.channels chooses")
        if "time" in describing:
            clock = describing["time"].attrs
        blocks.append(_columns(name, variable, describing))
        used += its_names
    cautions = [*dict.fromkeys(cautions), *std_cautions([name for name in names if name not in used])]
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
        has_time = columns["time"] == columns["time"]
        lost = np.any([columns[name] == columns[name] for name in values], axis=0) & ~has_time
        columns = {key: column[has_time | lost] for key, column in columns.items()}
        has_time = has_time[has_time | lost]
        if not has_time.any():
            raise InputError(f"{source}: no report has a time")
        distinct, inverse = np.unique(columns["time"][has_time], return_inverse=True)
        times, calendar = decoded(xr.Variable("time", distinct, clock), source)
        columns["time"] = np.full(
            len(has_time),
            "NaT" if times.dtype.kind == "M" else np.nan,
            times.dtype if times.dtype.kind == "M" else float,
        )
        columns["time"][has_time] = times[inverse]
    time_column = keys.index("time") if "time" in keys else None
    more = {"time_column": time_column, "calendar": calendar, "cautions": tuple(cautions)}
    return Table.of(source, keys, list(columns.values()), **more)


def _require_all_axes(name: str, variable: xr.Variable, others: dict[str, xr.Variable], source: str) -> None:
    """Otherwise several levels would be taken as repeated reports of one."""
    described = {dim for key, each in others.items() if not key.endswith("std") for dim in each.dims}
    extra = [dim for dim, size in variable.sizes.items() if dim not in described and size > 1]
    if extra and "time" in others:
        raise InputError(
            f"{source}: {name} varies along {extra[0]}, which is not a time, a station or an axis of the "
            "model's layout. Select one part of it, or give it the name of the layout's axis"
        )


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
