"""Flat results, laid out on the model's grid by the CF conventions."""

import json
import os
from typing import Any

import numpy as np
import xarray as xr

from models import InputError
from models.axes import Axis, positive_of
from models.layout import Layout
from pipeline.cells.record import VARIABLES, is_field
from pipeline.runtime.version import __version__
from pipeline.store.labelled import load

_CONVENTIONS = "CF-1.11"
_LATITUDE = {"standard_name": "latitude", "units": "degrees_north"}
_LONGITUDE = {"standard_name": "longitude", "units": "degrees_east"}
# What each adds to the standard name of its variable.
_OF_THE_QUANTITY = {
    "estimate": "",
    "truth": "",
    "smoothed": "",
    "spread": " standard_error",
    "smoothed_spread": " standard_error",
}
_USUAL = ("estimate", "spread", "lower", "upper", "truth", "smoothed", "smoothed_spread")


def fields(source: xr.Dataset | str | os.PathLike, name: str | None = None) -> Any:
    """Lay results out on the model's grid. `to_netcdf` writes them to a file, with their coordinates and units.

    The times that `keep_every` has left out are dropped. Land is NaN.

    Args:
        source: A result of `assimilate`, a sweep from `load` or a slice of it, or a store's path. All its cells
            must have one layout.
        name: A variable over the state, such as "estimate", "spread" or "truth", or else "error", which is the
            estimate less the truth. By default the estimate, its spread and band, and the truth, with names such
            as `vorticity_estimate`.

    Returns:
        A DataArray or a Dataset like the model's layout, with `time` in front of the grid's axes. A sweep keeps
        its other dimensions, such as `seed`. Without a name it is always a Dataset.

    Examples:
        >>> model, _, truth, y = models.kolmogorov(size=16, steps=3).simulate(seed=0)
        >>> pipeline.fields(pipeline.assimilate(model, y, "letkf"), "estimate").dims
        ('time', 'y', 'x')
    """
    if isinstance(source, str | os.PathLike):
        results = load(source)
    else:
        results = source
    layout = _layout_of(results)
    if "time" in results.dims and _is_thinned(results):
        is_kept = results["estimate"].isel(state=0).notnull()
        results = results.isel(time=is_kept.any([dim for dim in is_kept.dims if dim != "time"]).to_numpy())
    results = _with_calendar(results)
    if name is not None:
        laid_out = on_grid(layout, _variable(results, name)).assign_attrs(_attributes_of_file(results))
        if layout.is_dataset:
            return laid_out
        return laid_out[next(iter(layout.variables))]
    parts = {
        f"{variable}_{each}": array
        for each in _USUAL
        if each in results and (each != "truth" or "rmse" in results)
        for variable, array in on_grid(layout, results[each]).items()
    }
    return xr.Dataset(parts, attrs=_attributes_of_file(results))


def _attributes_of_file(results: xr.Dataset) -> dict[str, str]:
    return {
        **{key: results.attrs[key] for key in ("model", "method") if key in results.attrs},
        "Conventions": _CONVENTIONS,
        "title": "Estimates of a filter",
        "history": f"Made by filterbench {__version__}",
    }


def _noted(results: xr.Dataset, key: str) -> list[Any]:
    """The distinct values that the cells have for one of their notes."""
    if "notes" in results.coords:
        cells = map(json.loads, filter(None, results["notes"].to_numpy().ravel()))
        return list(map(json.loads, {json.dumps(notes.get(key)) for notes in cells}))
    return [json.loads(results.attrs.get(key, "null"))]


def _layout_of(results: Any) -> Layout:
    if not isinstance(results, xr.Dataset):
        raise InputError(
            "expected a result of pipeline.assimilate, a sweep from pipeline.load, or a store's path"
        )
    if len(layouts := _noted(results, "layout")) != 1:
        raise InputError("these cells have several layouts: select one model, as in load(store, model=...)")
    if layouts[0] is None:
        raise InputError("these results have no fields, because their model has no layout")
    layout = Layout.described(layouts[0])
    if results.sizes.get("state", 0) < layout.dim:
        raise InputError("fields need all the components: select by coordinates afterwards")
    return layout


def _with_calendar(results: xr.Dataset) -> xr.Dataset:
    """The times of a model's calendar are numbers, whose attributes say which dates they are."""
    if "time" not in results.coords:
        return results
    attrs, calendars = {"long_name": "time"}, _noted(results, "calendar")
    if len(calendars) == 1 and calendars[0]:
        attrs.update(zip(("units", "calendar"), calendars[0], strict=True))
    if "units" in attrs or results["time"].dtype.kind == "M":
        attrs.update(standard_name="time", axis="T", units_metadata="leap_seconds: none")
    if "calendar" in attrs:
        del attrs["units_metadata"]
    return results.assign_coords(time=results["time"].assign_attrs(attrs))


def _is_thinned(results: xr.Dataset) -> bool:
    texts = results["config"].to_numpy().ravel() if "config" in results.coords else [results.attrs["config"]]
    return any(json.loads(text).get("keep_every", 1) > 1 for text in texts if text)


def _variable(results: xr.Dataset, name: str) -> xr.DataArray:
    known = [each for each in VARIABLES if is_field(each) and each in results and "kernel" not in each]
    known += ["error"] * ("truth" in known)
    if name not in known:
        raise InputError(f"{name!r} is not a field of these results: there are {', '.join(known)}")
    if name == "error":
        return (results["estimate"] - results["truth"]).assign_attrs(long_name="estimate less truth")
    return results[name]


def on_grid(layout: Layout, flat: xr.DataArray) -> xr.Dataset:
    """From values along `state`. They are read only when they are used."""
    flat = flat.drop_vars(["state", "config", "notes"], errors="ignore").transpose(..., "state")
    if clashes := set(flat.dims[:-1]) & set(layout.all_axes):
        flat = flat.rename({name: f"swept_{name}" for name in clashes})
    coords: dict[Any, Any] = dict(flat.coords)
    for axis in layout.all_axes.values():
        coords[axis.name] = (axis.name, axis.coordinates, _attributes_of_axis(layout, axis))
    if surface := layout.surface:
        along = [axis.name for axis in surface.axes]
        coords.update(
            zip(
                surface.names,
                ((along, surface.lat, _LATITUDE), (along, surface.lon, _LONGITUDE)),
                strict=True,
            )
        )
    arrays = {}
    for name, values in layout.split(flat.data, fill=np.nan).items():
        attrs = dict(flat.attrs)
        if name in layout.units and not str(flat.name).endswith("rank"):
            attrs["units"] = layout.units[name]
        if flat.name in _OF_THE_QUANTITY and "standard_name" in layout.attributes_of(name):
            attrs["standard_name"] = (
                layout.attributes_of(name)["standard_name"] + _OF_THE_QUANTITY[str(flat.name)]
            )
        arrays[name] = (*flat.dims[:-1], *layout.variables[name]), values, attrs
    dataset = xr.Dataset(arrays, coords).copy()
    for coordinate in dataset.coords.values():
        coordinate.encoding = {"_FillValue": None}
    return dataset


def _attributes_of_axis(layout: Layout, axis: Axis) -> dict[str, str]:
    if layout.is_angle(axis):
        return _LONGITUDE if axis.is_longitude else _LATITUDE
    attrs = {"long_name": axis.name, **layout.attributes_of(axis.name)}
    if positive := positive_of(axis.name, attrs):
        attrs.update(positive=positive, axis="Z")
    if axis.name in ("depth", "height", "altitude"):
        attrs.setdefault("standard_name", axis.name)
    return attrs
