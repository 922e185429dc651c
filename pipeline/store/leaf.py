"""One leaf of a store: its arrays, its attributes and its notes."""

import datetime
import functools
import importlib.metadata
import json
import math
import platform
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import LocalStore

from models.numerics.arrays import Array
from pipeline.cells.cell import Cell, named_settings
from pipeline.cells.record import (
    OF_DATA,
    OF_KERNELS,
    OF_TRUTH,
    OPTIONAL,
    TEXTS,
    VARIABLES,
    Storage,
    attributes,
    dimensions,
)
from pipeline.cells.revisions import revision
from pipeline.cells.userfiles import UserFile
from pipeline.runtime.version import __version__, code, fingerprint

# What a leaf remembers for the report, apart from its results.

Notes = dict[str, Any]
_NOT_OF_PROBLEM = (
    "method",
    "method_version",
    "smooth",
    "fit",
    "forecast",
    "budget",
    "trials",
    "trial",
    *Storage._fields,
)


def first_notes(cell: Cell, order: int) -> Notes:
    notes: Notes = {"order": order, "has_truth": cell.has_truth, "direct": cell.direct, "experiments": {}}
    notes["codes"] = [code()]
    if cell.state_names:
        notes["state_names"] = list(cell.state_names)
    if cell.state_angles:
        notes["state_angles"] = list(cell.state_angles)
    if cell.layout:
        notes.update(layout=cell.layout, has_holdout=bool(cell.data and cell.data.held_out is not None))
    notes["origins"] = {
        part.group: _origin(
            [*(Path(path) for _, path, _ in file.sources), *(file.path_of(key) for key, _ in file.data)]
        )
        for part in (cell.model, cell.method)
        if isinstance(file := part.source, UserFile)
    }
    if cell.data:
        path = Path(cell.data.file)
        notes.update(
            file=path.name, channels=() if cell.data.sites else cell.data.names, time_name=cell.data.time_name
        )
        notes.update(cell.data.described())
        notes["origins"]["data"] = ", ".join([_origin([path]), *cell.data.options])
    return notes


def _origin(paths: list[Path]) -> str:
    """Enough to tell two versions of one file apart."""
    name = "/".join(paths[0].absolute().parts[-2:])
    if not (changes := [path.stat().st_mtime for path in paths if path.exists()]):
        return name
    return f"{name} as saved at {datetime.datetime.fromtimestamp(max(changes)):%Y-%m-%d %H:%M:%S}"


def problem_of(config: dict[str, Any]) -> str:
    """Equal for cells that meet the same truths and observations. They share one burn-in, so that they compare."""
    model = named_settings(config["model"])
    model = {key: value for key, value in model.items() if key not in assumed_only(config)}
    of_problem = {key: value for key, value in config.items() if key not in _NOT_OF_PROBLEM}
    return json.dumps({**of_problem, "model": model}, sort_keys=True)


def versionless(config: dict[str, Any]) -> str:
    return json.dumps(
        {key: value for key, value in config.items() if not key.endswith("_version")}, sort_keys=True
    )


def version_labels(configs: list[dict[str, Any]]) -> list[str]:
    """For cells in the order of their making: "current", or "older" with what tells such cells apart."""
    newest, labels = {versionless(config): config for config in configs}, []
    for config in configs:
        versions = {group: config.get(f"{group}_version", "1") for group in ("method", "model")}
        is_behind = any(
            int(v.partition("+")[0]) < revision(g, config[g]["name"]) for g, v in versions.items()
        )
        of_leaf = (
            "/".join([*versions.values(), config.get("truth_version", "1")])
            .removesuffix("/1")
            .removesuffix("/1")
        )
        labels.append(
            f"older v{of_leaf}" if is_behind or newest[versionless(config)] is not config else "current"
        )
    return labels


def assumed_only(config: dict[str, Any]) -> list[str]:
    """The entries of the filter's model that the truth does not share."""
    truth = config.get("truth", {})
    return [key for key in config["model"] if key in truth or "name" in truth]


def burn_in_notes(cell: Cell, burn_in: float) -> Notes:
    skipped = int((cell.times <= burn_in + 1e-9).sum())
    if not skipped:
        return {"burn_in": None, "scored_from": None}
    # Between the last skipped time and the first scored one, in the leaf's own kind of time.
    labels = cell.data.distinct_labels if cell.data else cell.times
    edge = labels[skipped - 1] + (labels[skipped] - labels[skipped - 1]) / 2
    return {"burn_in": burn_in, "scored_from": str(edge) if labels.dtype.kind == "M" else float(edge)}


# The arrays and attributes of one leaf.

_CHUNK_VALUES = 2**16  # a flush rewrites whole chunks, so they stay small
_MOST_SEEDS_A_CHUNK = 4096
_LONGEST_CHUNK = 2**22
_CODECS = (BloscCodec(cname="lz4", clevel=1), Crc32cCodec())
WHOLE: Any = {"write_empty_chunks": True}  # so that a chunk which is not there is known to be lost
_TYPES: dict[str, tuple[Any, Any]] = {
    "status": ("int8", 0),
    **dict.fromkeys(TEXTS, (str, "")),
    "seed": ("int64", -1),
}


@functools.cache
def _libraries() -> dict[str, str]:
    names = ("numpy", "scipy", "numba", "xarray", "zarr", "dask", "hydra-core")
    return {"python": platform.python_version(), **{name: importlib.metadata.version(name) for name in names}}


def leaf_attributes(cell: Cell, order: int) -> dict[str, Any]:
    attrs = {
        "model": cell.model.name,
        "method": cell.method.name,
        "dim": cell.dim,
        "config": json.dumps(cell.config),
        "filterbench_version": __version__,
        "filterbench_source": fingerprint(),
        **{f"{name.removesuffix('-core')}_version": version for name, version in _libraries().items()},
    }
    return {**attrs, "notes": json.dumps(first_notes(cell, order))}


def usual_variables(cell: Cell) -> list[str]:
    absent: list[str] = []
    if not cell.has_truth:
        absent += OF_TRUTH
    if not cell.sizes["kernel"]:
        absent += OF_KERNELS
    absent += OPTIONAL  # they are made when their first results come
    if not cell.data:
        absent += OF_DATA
    return ["seed", *(name for name in VARIABLES if name not in absent)]


def _folder(store: LocalStore, cell: Cell, name: str) -> LocalStore:
    """Given a path inside the store, Zarr would parse the root's metadata, of all cells, for each new array."""
    return LocalStore(store.root / cell.name / name)


def create_variable(store: LocalStore, cell: Cell, name: str, seeds: int) -> None:
    dims = () if name == "seed" else dimensions(name)
    sizes = {**cell.sizes, "state2": cell.dim, "time": len(cell.times)}
    shape = [sizes[dim] for dim in dims]
    if shape:
        chunk = [max(min(shape[0], _LONGEST_CHUNK // math.prod(shape[1:])), 1), *shape[1:]]
    else:
        chunk = []
    dtype, fill = _TYPES.get(name, (cell.storage.dtype_of(name), np.nan))
    zarr.create_array(
        _folder(store, cell, name),
        shape=(seeds, *shape),
        chunks=(min(max(_CHUNK_VALUES // math.prod(shape), 1), _MOST_SEEDS_A_CHUNK), *chunk),
        dtype=dtype,
        fill_value=fill,
        compressors=_CODECS,
        dimension_names=("seed", *dims),
        attributes={} if name == "seed" else attributes(name),
        overwrite=True,
    )


def create_coordinates(store: LocalStore, cell: Cell) -> list[str]:
    coordinates: dict[str, Array] = {name: np.arange(cell.sizes[name]) for name in ("state", "channel")}
    if cell.data:
        coordinates["time"] = cell.data.distinct_labels
    else:
        coordinates["time"] = cell.times
    if cell.forecast:
        coordinates["lead"] = np.arange(1, cell.forecast + 1)
    if cell.fitting:
        coordinates["parameter"] = np.array(list(cell.fitting.bounds), np.dtypes.StringDType())
    for name, values in coordinates.items():
        attrs: dict[str, Any] = {}
        if values.dtype.kind == "M":
            attrs = {"units": "microseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
            values = values.astype(np.int64)
        zarr.create_array(
            _folder(store, cell, name),
            data=values,
            compressors=_CODECS,
            config=WHOLE,
            dimension_names=(name,),
            attributes=attrs,
            overwrite=True,
        )
    return list(coordinates)
