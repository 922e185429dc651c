"""The places where local analyses are made, and how their weights reach the components.

On a large grid the analyses are made on a coarser one, and their weights are interpolated (Yang and others, 2009).
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from models import Model
from models.axes import grid_points, interpolation
from models.geometry import Geometry
from models.layout import Layout
from models.numerics.arrays import Array
from models.numerics.jit import compiled

_SPACING = 1.0  # radii between analyses; half of that gives the same scores on the flows
_BLENDED = 4  # patches for each node of a mesh, as for a point of a grid
_MOST_KEPT = 4  # radii whose patches are kept
_BATCH_NUMBERS = 200_000  # 1.6 MB for each array of a batch, so that memory does not grow with d
_LEAST_BATCH = 32  # patches, which `batched_eigh` takes in one pass


@compiled
def _sums(starts: Array, channels: Array, tapers: Array, anomalies: Array, precision: Array) -> Array:
    size = anomalies.shape[1]
    out = np.zeros((len(starts) - 1, size, size))
    for patch in range(len(out)):
        first, count = starts[patch], starts[patch + 1] - starts[patch]
        near = np.empty((count, size))
        for k in range(count):
            channel = channels[first + k]
            weight = np.sqrt(max(tapers[first + k], 0.0) * precision[channel])
            for i in range(size):
                near[k, i] = weight * anomalies[channel, i]
        if count:
            out[patch] = near.T @ near
    return out


@compiled
def _mix(starts: Array, patches: Array, shares: Array, weights: Array, anomalies: Array) -> Array:
    out = np.zeros((len(anomalies), weights.shape[2]))
    for component in range(len(out)):
        row = out[component]
        for k in range(starts[component], starts[component + 1]):
            for i in range(weights.shape[1]):
                amount, patch_weights = shares[k] * anomalies[component, i], weights[patches[k], i]
                for j in range(len(row)):
                    row[j] += amount * patch_weights[j]
    return out


@compiled
def _add(starts: Array, components: Array, shares: Array, values: Array, total: Array) -> None:
    for patch in range(len(values)):
        for k in range(starts[patch + 1] - starts[patch]):
            share, row = shares[starts[patch] + k], total[components[starts[patch] + k]]
            for i in range(len(row)):
                row[i] += share * values[patch, k, i]


def information_sums(tapers: sparse.csr_array, anomalies: Array, precision: Array) -> Array:
    """Yᵀ diag(taper · precision) Y for each patch, (P, n, n), from the channels' anomalies Y (r, n)."""
    return _sums(tapers.indptr, tapers.indices, tapers.data, np.ascontiguousarray(anomalies), precision)


def in_batches(tapers: sparse.csr_array, width: int) -> Iterator[tuple[slice, Array, Array]]:
    """Some patches at a time, with the channels in reach of each (b, most) and the roots of their tapers.

    A patch with fewer channels is padded with tapers of 0. `width` is the number of values that each channel has.
    """
    counts = np.diff(tapers.indptr)
    batch = max(_BATCH_NUMBERS // (width * max(counts.max(), width)), _LEAST_BATCH)
    for first in range(0, len(counts), batch):
        part = slice(first, min(first + batch, len(counts)))
        near, values = _padded(tapers, part)
        yield part, near, np.sqrt(np.maximum(values, 0.0))


def _padded(matrix: sparse.csr_array, part: slice) -> tuple[Array, Array]:
    """The columns and the values of some rows' entries, with zeros up to the length of the longest."""
    starts = matrix.indptr[part.start : part.stop + 1]
    counts, entries = np.diff(starts), slice(starts[0], starts[-1])
    is_used = np.arange(max(counts.max(), 1)) < counts[:, None]
    columns, values = np.zeros(is_used.shape, np.intp), np.zeros(is_used.shape)
    columns[is_used], values[is_used] = matrix.indices[entries], matrix.data[entries]
    return columns, values


@dataclass(frozen=True, eq=False)
class Patches:
    """`centres` (P, k) are the positions of the analyses. `shares` (d, P) is each one's part in each component."""

    centres: Array
    shares: sparse.csr_array

    def tapers(self, geometry: Geometry | None, seen: Array, radius: float) -> sparse.csr_array:
        """(P, seen channels)."""
        if geometry is None:
            return sparse.csr_array(np.ones((1, np.count_nonzero(seen))))
        tapers = _all_tapers(self, geometry, radius)
        if seen.all():
            return tapers
        return tapers[:, np.flatnonzero(seen)]

    def mix(self, weights: Array, anomalies: Array) -> Array:
        """Each component's anomalies (d, n) times its own blend of the patches' weights (P, n, m)."""
        shares = self.shares.indptr, self.shares.indices, self.shares.data
        return _mix(*shares, np.ascontiguousarray(weights), np.ascontiguousarray(anomalies))

    @functools.cached_property
    def _by_patch(self) -> sparse.csr_array:
        return sparse.csr_array(self.shares.T)

    def components(self, part: slice) -> Array:
        """Those in which each of some patches has a share, (b, m). The shorter rows are padded."""
        return _padded(self._by_patch, part)[0]

    def add(self, part: slice, values: Array, total: Array) -> None:
        """Add each patch's share of the `values` (b, m, N) of its components to their `total` (d, N)."""
        shares = self._by_patch
        _add(shares.indptr[part.start : part.stop + 1], shares.indices, shares.data, values, total)


@functools.lru_cache(maxsize=3)
def _all_tapers(patches: Patches, geometry: Geometry, radius: float) -> sparse.csr_array:
    return geometry.tapers(patches.centres, geometry.channels, radius)


def grid_patches(geometry: Geometry, radius: float) -> Patches:
    """About one radius apart. The parameters share a patch that has no place."""
    kept = geometry.cache.setdefault("patches", {})
    if radius not in kept:
        if len(kept) >= _MOST_KEPT:
            del kept[next(iter(kept))]
        assert geometry.layout is not None
        make = _scattered if geometry.layout.is_mesh else _along_axes
        centres, shares = make(geometry.layout, radius)
        centres = np.vstack([centres, np.full(centres.shape[1], np.nan)])
        shares = sparse.csr_array(sparse.block_diag([shares, [[1.0]]], format="csr"))[geometry.grid_numbers]
        used = np.unique(shares.indices)  # not those on land
        kept[radius] = Patches(centres[used], _with_columns(shares, used))
    return kept[radius]


def _with_columns(matrix: sparse.csr_array, used: Array) -> sparse.csr_array:
    entries = matrix.data, np.searchsorted(used, matrix.indices).astype(matrix.indices.dtype), matrix.indptr
    return sparse.csr_array(entries, shape=(matrix.shape[0], len(used)))


def _along_axes(layout: Layout, radius: float) -> tuple[Array, sparse.csr_array]:
    axes = [
        axis.thinned(_SPACING * radius / scale)
        for axis, scale in zip(layout.axes, layout.scales, strict=True)
    ]
    centres = layout.positions(layout.completed(grid_points(axes)))
    return centres, interpolation(axes, layout.places[:, : len(axes)])


def _scattered(layout: Layout, radius: float) -> tuple[Array, sparse.csr_array]:
    """A mesh has one for each cube that holds nodes. A node blends the nearest, by Shepard's (1968) weights."""
    from scipy.spatial import KDTree

    states = layout.positions(layout.places)
    _, cubes, counts = np.unique(
        np.floor(states / (_SPACING * radius)), axis=0, return_inverse=True, return_counts=True
    )
    centres = np.column_stack([np.bincount(cubes.ravel(), column) / counts for column in states.T])
    distances, nearest = KDTree(centres).query(states, k=list(range(1, min(_BLENDED, len(centres)) + 1)))
    weights = 1 / (distances**2 + (1e-3 * radius) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    entries = weights.ravel(), nearest.ravel(), nearest.shape[1] * np.arange(len(states) + 1)
    return centres, sparse.csr_array(entries, shape=(len(states), len(centres)))


def patches_for(model: Model, radius: float) -> Patches:
    """Each component has an analysis of its own, unless the grid is large. Without places there is one for all."""
    geometry = model.geometry
    if geometry is None:
        return Patches(np.zeros((1, 1)), sparse.csr_array(np.ones((model.dim, 1))))
    if geometry.is_large_grid:
        return grid_patches(geometry, radius)
    return _patch_for_each(geometry)


@functools.lru_cache(maxsize=3)
def _patch_for_each(geometry: Geometry) -> Patches:
    return Patches(geometry.states, sparse.eye_array(len(geometry.states), format="csr"))
