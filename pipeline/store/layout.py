"""The arrays and attributes of one leaf."""

import functools
import importlib.metadata
import json
import math
import platform
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import LocalStore

from models.numerics.arrays import Array
from pipeline.cells.cell import Cell
from pipeline.cells.record import (
    OF_DATA,
    OF_KERNELS,
    OF_TRUTH,
    OPTIONAL,
    TEXTS,
    VARIABLES,
    attributes,
    dimensions,
)
from pipeline.runtime.version import __version__, fingerprint
from pipeline.store.notes import first_notes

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
    absent = [*(() if cell.has_truth else OF_TRUTH), *(() if cell.sizes["kernel"] else OF_KERNELS)]
    absent += OPTIONAL  # they are made when their first results come
    absent += () if cell.data else OF_DATA
    return ["seed", *(name for name in VARIABLES if name not in absent)]


def _folder(store: LocalStore, cell: Cell, name: str) -> LocalStore:
    """Given a path inside the store, Zarr would parse the root's metadata, of all cells, for each new array."""
    return LocalStore(store.root / cell.name / name)


def create_variable(store: LocalStore, cell: Cell, name: str, seeds: int) -> None:
    dims = () if name == "seed" else dimensions(name)
    sizes = {**cell.sizes, "state2": cell.dim, "time": len(cell.times)}
    shape = [sizes[dim] for dim in dims]
    chunk = [max(min(shape[0], _LONGEST_CHUNK // math.prod(shape[1:])), 1), *shape[1:]] if shape else []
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
    coordinates["time"] = cell.data.distinct_labels if cell.data else cell.times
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
