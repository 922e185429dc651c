"""A whole sweep as one lazy Dataset."""

import itertools
import json
import logging
import math
import os
import uuid
from typing import Any

import numpy as np
import xarray as xr

from models import InputError
from pipeline.cells.record import OWN_DIMENSIONS, PENDING, TEXTS
from pipeline.store.reader import Leaf, open_leaves, telling_keys

_SPARSEST = 30  # grid points a cell, beyond which the minor keys fold into one `variant` dimension
_CHUNK_VALUES = 2**21  # 16 MB in a Dask chunk
_SEL_KEYWORDS = ("method", "tolerance", "drop", "indexers")
_FILLS = {"status": np.int8(PENDING), **dict.fromkeys(TEXTS, ""), "has_seed": False, "has_time": False}


def load(
    store: str | os.PathLike, *, storage_options: dict[str, Any] | None = None, **selection: Any
) -> xr.Dataset:
    """Open a store as one Dataset. Nothing is read until it is used.

    Select methods with `.sel(filter="enkf")`. Do not write `.sel(method="enkf")`: xarray takes that keyword
    as an option of its own, and returns all the methods.

    Args:
        store: The store's path, or any URL that fsspec can read, such as s3://bucket/results.zarr.
        storage_options: What fsspec needs for that URL, such as an endpoint or a key.
        **selection: Keeps some cells only, by `model`, `method`, `dim`, `obs`, `experiment` or `version`.
            A value may be a list.

    Returns:
        The variables of docs/store.md, over `method`, `dim` and whatever else varied, and then `seed`, `time`
        and so on. Combinations that were not run are NaN. A method without a swept setting is repeated along
        it. The coordinate `version` is "current", or says that older code made a cell.

    Examples:
        >>> sweep = pipeline.load("outputs/results.zarr", model="linear")
        >>> sweep.rmse.sel(filter="enkf", dim=2, inflation=1).dims
        ('seed', 'time')
    """
    leaves = [leaf for leaf in open_leaves(store, storage_options) if _matches(leaf, selection)]
    if not leaves:
        raise InputError(f"{store} holds no cells" + (f" with {selection}" if selection else ""))
    if older := [leaf.name for leaf in leaves if leaf.version != "current" and "version" not in selection]:
        logging.getLogger("filterbench").warning(
            "note: older code made %d cell(s); see the coordinate `version`", len(older)
        )
    if len({leaf.dataset["time"].dtype.kind for leaf in leaves}) > 1:
        raise InputError(
            f"{store} mixes dates with plain times: select one kind, as in load(store, model=...)"
        )
    keys = telling_keys(leaves, always=("method", "dim"))
    # A cell with no separate truth is a point of its own on such an axis, and must not be repeated along it.
    points = [
        {
            key: leaf.settings.get(key)
            for key in keys
            if key in leaf.settings
            or key.startswith("truth.")
            or key in ("smooth", "fit", "unknown", "horizon")
        }
        for leaf in leaves
    ]
    if math.prod(len(values) for values in _axes(points).values()) > _SPARSEST * len(leaves):
        minor = [key for key in keys if "." in key]
        variants = [" ".join(f"{key}={p[key]}" for key in minor if key in p) for p in points]
        points = [
            {**{k: v for k, v in p.items() if k not in minor}, "variant": name}
            for p, name in zip(points, variants, strict=True)
        ]
    axes = _axes(points)
    grid: dict[tuple, int] = {}
    for index, point in enumerate(points):
        grid.update(
            dict.fromkeys(
                itertools.product(*([point[k]] if k in point else v for k, v in axes.items())), index
            )
        )
    return _stacked(leaves, axes, [grid.get(place) for place in itertools.product(*axes.values())])


def _matches(leaf: Leaf, selection: dict[str, Any]) -> bool:
    for key, wanted in selection.items():
        if key == "experiment":
            held = list(leaf.notes["experiments"])
        else:
            held = [leaf.settings.get(key)]
        if not any(value in held for value in (wanted if isinstance(wanted, list | tuple) else [wanted])):
            return False
    return True


def _axes(points: list[dict[str, Any]]) -> dict[str, list[Any]]:
    axes: dict[str, list[Any]] = {}
    for key in dict.fromkeys(key for point in points for key in point):
        values = list(dict.fromkeys(point[key] for point in points if key in point))
        if all(isinstance(value, int | float) for value in values):
            axes[key] = sorted(values)
        else:
            axes[key] = values
    return axes


def _stacked(leaves: list[Leaf], axes: dict[str, list[Any]], cells: list[int | None]) -> xr.Dataset:
    import dask.array as da

    datasets = [_marked(_chunked(leaf.dataset)) for leaf in leaves]
    indexes = {
        dim: np.unique(np.concatenate([d[dim] for d in datasets if dim in d.dims]))
        for dim in OWN_DIMENSIONS
        if any(dim in d.dims for d in datasets)
    }
    datasets = [
        d.reindex({dim: indexes[dim] for dim in OWN_DIMENSIONS if dim in d.dims}, fill_value=_FILLS)
        for d in datasets
    ]
    templates = {name: variable for dataset in datasets for name, variable in dataset.data_vars.items()}
    short = [key.replace("truth.", "truth_").split(".")[-1] for key in axes]
    taken = {*OWN_DIMENSIONS, *templates, "config", "notes", "version"}
    dims = [
        s if s == key or (short.count(s) == 1 and s not in taken) else key.replace(".", "_")
        for key, s in zip(axes, short, strict=True)
    ]
    shape = tuple(len(values) for values in axes.values())
    variables = {}
    for name, template in templates.items():
        blank = da.full(
            template.shape, _FILLS.get(str(name), np.nan), dtype=template.dtype, chunks=template.chunks or -1
        )
        parts = [
            blank if i is None or name not in datasets[i] else da.asarray(datasets[i][name].data)
            for i in cells
        ]
        for size in reversed(shape):
            parts = [da.stack(parts[start : start + size]) for start in range(0, len(parts), size)]
        variables[name] = ((*dims, *template.dims), parts[0], template.attrs)
    coords: dict[Any, Any] = {
        **indexes,
        **{dim: _labels(v) for dim, v in zip(dims, axes.values(), strict=True)},
    }
    if "version" not in coords:
        coords["version"] = (
            dims,
            np.array(["" if i is None else leaves[i].version for i in cells], object).reshape(shape),
        )
    for field in ("config", "notes"):
        texts = ["" if i is None else json.dumps(getattr(leaves[i], field)) for i in cells]
        coords[field] = (dims, np.array(texts, object).reshape(shape))
    if leaves[0].state_names and all(leaf.state_names == leaves[0].state_names for leaf in leaves):
        coords["state"] = leaves[0].state_names
    names, *others = {tuple(leaf.notes.get("channels", ())) for leaf in leaves}
    if not others and len(names) == len(indexes["channel"]):
        coords["channel_name"] = "channel", list(names)
    # .sel(method="enkf") sets an option of xarray's and selects everything, so such names get a second one.
    for key, dim in zip(axes, dims, strict=True):
        alias = "filter" if key == "method" else key.replace(".", "_")
        if dim in _SEL_KEYWORDS and alias not in {*coords, *variables}:
            coords[alias] = (dim, coords[dim])
    return xr.Dataset(variables, coords)


def _labels(values: list[Any]) -> np.ndarray:
    return np.array(
        values,
        dtype=None if len({isinstance(v, str) for v in values}) == 1 and None not in values else object,
    )


def _chunked(dataset: xr.Dataset) -> xr.Dataset:
    """With a token of its own: open_groups(chunks=...) gives all groups the same one, and Dask mixes them up."""
    seeds = max(_CHUNK_VALUES // math.prod(dataset["estimate"].shape[1:]), 1)
    return dataset.chunk({**dict.fromkeys(dataset.dims, -1), "seed": seeds}, token=uuid.uuid4().hex)


def _marked(dataset: xr.Dataset) -> xr.Dataset:
    """With flags that tell its own seeds and times from the padding that joining adds."""
    dataset = dataset.assign_coords(
        {
            dim: np.arange(dataset.sizes[dim])
            for dim in OWN_DIMENSIONS
            if dim in dataset.dims and dim not in dataset.coords
        }
    )
    if dataset["time"].dtype.kind == "f":  # 3·0.1 and 15·0.02 are one time
        rounded = np.array([float(f"{time:.14g}") for time in dataset["time"].to_numpy()])
        if (np.diff(rounded) > 0).all():
            dataset = dataset.assign_coords(time=rounded)
    flags = {f"has_{dim}": (dim, np.ones(dataset.sizes[dim], bool)) for dim in ("seed", "time")}
    return dataset.assign(flags).assign(
        {name: dataset[name].astype(object) for name in (*TEXTS, "parameter") if name in dataset}
    )
