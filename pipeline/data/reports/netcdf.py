"""Gridded NetCDF data, and CF's forms for points, stations and tracks, with a row for each place and time."""

import re
from typing import Any

import numpy as np
import xarray as xr

from models import InputError
from models.fields.layout import LATITUDES, LONGITUDES, UNNAMED, Layout
from pipeline.data.names import is_time_name
from pipeline.data.options import ReadOptions
from pipeline.data.reports.names import STATIONS, found, spellings, std_cautions, value_names
from pipeline.data.tables.netcdf import decoded, is_time, valid_values
from pipeline.data.tables.table import Table

_UNITS = {
    **dict.fromkeys(LATITUDES, r"degrees?_?n(orth)?"),
    **dict.fromkeys(LONGITUDES, r"degrees?_?e(ast)?"),
}


def _unragged(dataset: xr.Dataset) -> xr.Dataset:
    """In a ragged file, each station's own variables are repeated for all its reports."""
    for name, variable in dataset.variables.items():
        if (dim := variable.attrs.get("sample_dimension")) in dataset.dims:
            owners = np.repeat(np.arange(variable.size), variable.to_numpy().astype(int))
            own = dataset.drop_vars([name]).isel({dim: slice(len(owners))})
            return _unragged(own.isel({variable.dims[0]: xr.DataArray(owners, dims=dim)}))
        if (dim := variable.attrs.get("instance_dimension")) in dataset.dims:
            is_used = np.isfinite(owners := valid_values(variable).astype(float))
            own = dataset.drop_vars([name]).isel({variable.dims[0]: is_used})
            return _unragged(own.isel({dim: xr.DataArray(owners[is_used].astype(int), dims=variable.dims)}))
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


def _clock(dataset: xr.Dataset, source: str, dims: set[Any], given: Any) -> str | None:
    own = {str(name): each for name, each in dataset.variables.items() if set(each.dims) <= dims}
    guesses = (
        [name for name in own if name == given],
        [name for name, each in own.items() if each.attrs.get("standard_name") == "time"],
        [name for name, each in own.items() if each.attrs.get("axis") == "T"],
        list(filter(is_time_name, own)),
        [name for name, each in own.items() if is_time(each)],
    )
    if len(names := next(filter(None, guesses), [])) > 1:
        raise InputError(f"{source}: the times could be {' or '.join(names)}: say which with data.time")
    return next(iter(names), None)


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
        "time": _clock(dataset.drop_vars(values), source, dims, options.time),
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
        own = {**others, **_staggered_coordinates(dataset, variable, layout)}
        _require_all_axes(name, variable, own, source)
        blocks.append(_columns(name, variable, own))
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
    own = (axis for axis in layout.staggered if axis.name in variable.dims and axis.name in dataset.variables)
    return {axis.direction: dataset.variables[axis.name] for axis in own}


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
        key = None if name.lower() in _UNITS else found(list(variables), "", name)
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
            values = np.char.strip(np.char.decode(values, "utf-8")) if values.dtype.kind == "S" else values
            spread = xr.Variable(other.dims, values).set_dims(dict(variable.sizes))
            columns[key] = spread.transpose(*variable.dims).to_numpy().ravel()
    return columns
