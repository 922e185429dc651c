"""Flat results, laid out on the model's grid."""

import json
import os
from typing import Any

import xarray as xr

from models import InputError
from models.fields.layout import Layout
from pipeline.cells.record import VARIABLES
from pipeline.cells.storage import is_field
from pipeline.store.labelled import load

_USUAL = ("estimate", "spread", "lower", "upper", "truth", "smoothed", "smoothed_spread")


def fields(source: xr.Dataset | str | os.PathLike, name: str | None = None) -> Any:
    """Lay results out on the model's grid. `to_netcdf` writes them to a file, with their coordinates and units.

    The times that `keep_every` has left out are dropped.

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
    results = load(source) if isinstance(source, str | os.PathLike) else source
    layout = _layout_of(results)
    if "time" in results.dims and _is_thinned(results):
        is_kept = results["estimate"].isel(state=0).notnull()
        results = results.isel(time=is_kept.any([dim for dim in is_kept.dims if dim != "time"]).to_numpy())
    if name is not None:
        laid_out = on_grid(layout, _variable(results, name))
        return laid_out if layout.is_dataset else laid_out[next(iter(layout.variables))]
    parts = {
        f"{variable}_{each}": array
        for each in _USUAL
        if each in results and (each != "truth" or "rmse" in results)
        for variable, array in on_grid(layout, results[each]).items()
    }
    return xr.Dataset(
        parts, attrs={key: results.attrs[key] for key in ("model", "method") if key in results.attrs}
    )


def _layout_of(results: Any) -> Layout:
    if not isinstance(results, xr.Dataset):
        raise InputError(
            "expected a result of pipeline.assimilate, a sweep from pipeline.load, or a store's path"
        )
    if "notes" in results.coords:
        texts = filter(None, results["notes"].to_numpy().ravel())
        layouts = {json.dumps(json.loads(text).get("layout")) for text in texts}
    else:
        layouts = {results.attrs.get("layout", "null")}
    if len(layouts) != 1:
        raise InputError("these cells have several layouts: select one model, as in load(store, model=...)")
    if (plain := json.loads(layouts.pop())) is None:
        raise InputError("these results have no fields, because their model has no layout")
    layout = Layout.described(plain)
    if results.sizes.get("state", 0) < layout.dim:
        raise InputError("fields need all the components: select by coordinates afterwards")
    return layout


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
        attrs = {"units": layout.units[axis.name]} if axis.name in layout.units else {}
        if layout.is_angle(axis):
            kind = ("longitude", "degrees_east") if axis.is_longitude else ("latitude", "degrees_north")
            attrs = dict(zip(("standard_name", "units"), kind, strict=True))
        coords[axis.name] = (axis.name, axis.coordinates, attrs)
    arrays = {}
    for name, values in layout.split(flat.data).items():
        has_unit = name in layout.units and not str(flat.name).endswith("rank")
        attrs = {**flat.attrs, **({"units": layout.units[name]} if has_unit else {})}
        arrays[name] = (*flat.dims[:-1], *layout.variables[name]), values, attrs
    return xr.Dataset(arrays, coords)
