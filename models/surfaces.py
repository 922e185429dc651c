"""Horizontal grids whose points each have a latitude and a longitude: curvilinear grids and unstructured meshes.

All the arithmetic is done on unit vectors, so the poles and the date line are places like any other.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from models.arguments.settings import InputError
from models.axes import Axis, interpolation
from models.numerics.arrays import Array

RADIUS = 180 / math.pi  # of the sphere, so that short distances are in degrees of arc
# The usual names, and the units by which CF knows each.
SIGNS = {
    "latitude": (r"(nav_|geo|x)?lat(itude)?(_\w+)?", r"degrees?_?n(orth)?"),
    "longitude": (r"(nav_|geo|x)?lon(g|gitude)?(_\w+)?", r"degrees?_?e(ast)?"),
}
_NEWTON_STEPS = 12  # from the nearest point; a cell that is nearly flat needs three
_SLACK = 1e-3  # of a cell, by which a place may lie outside: files hold coordinates in single precision
_NEIGHBOURS = 6  # of a node in a mesh of triangles


def unit_vectors(places: Array) -> Array:
    """From latitudes and longitudes (n, 2) in degrees, to (n, 3)."""
    north, east = np.radians(places).T
    return np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def _degrees(vectors: Array) -> Array:
    x, y, z = vectors.T
    return np.degrees(np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]))


def _triple(a: Array, b: Array, c: Array) -> Array:
    return np.einsum("ij,ij->i", np.cross(a, b), c)


@dataclass(frozen=True, eq=False)
class Surface:
    """`lat` and `lon` have the shape of the `axes`: two for a curvilinear grid, and one for a mesh."""

    axes: tuple[Axis, ...]
    lat: Array
    lon: Array
    names: tuple[str, str]

    @classmethod
    def among(cls, layout: Any, axes: dict[str, Axis]) -> "Surface | None":
        """From the coordinates of a user's layout, if it has a latitude and a longitude along these axes."""
        found = [_coordinate(layout, axes, kind) for kind in SIGNS]
        if found[0] is None or found[1] is None or set(found[0].dims) != set(found[1].dims):
            return None
        lat, lon = (each.transpose(*found[0].dims).to_numpy().astype(float) for each in found)
        if np.isnan(lat + lon).any():
            lat, lon = _filled(layout, found[0].isnull() | found[1].isnull(), lat, lon)
        if np.abs(lat).max() > 90:
            raise InputError(f"the layout's {found[0].name} must be in degrees from -90 to 90")
        surface = cls(tuple(axes[dim] for dim in found[0].dims), lat, lon, (found[0].name, found[1].name))
        if not surface.is_mesh:
            return surface._wrapped()
        is_line = np.linalg.matrix_rank(surface.vectors - surface.vectors.mean(axis=0), rtol=1e-6) < 3
        if lat.size > 3 and (is_line or surface.axes[0].period):  # a section or a ring, and no mesh
            return None
        return surface

    def _wrapped(self) -> "Surface":
        """With a period on an axis whose last points are the neighbours of its first."""
        axes, vectors = list(self.axes), self.vectors.reshape(*self.lat.shape, 3)
        for index, axis in enumerate(axes):
            first, last = vectors.take(0, index), vectors.take(-1, index)
            gap, step = (np.linalg.norm(last - other, axis=1) for other in (first, vectors.take(-2, index)))
            if not axis.period and len(axis.values) > 4 and np.mean(gap < 1.5 * step) > 0.9:
                axes[index] = replace(axis, period=axis.spacing * len(axis.values))
        return replace(self, axes=tuple(axes))

    @property
    def is_mesh(self) -> bool:
        return len(self.axes) == 1

    @cached_property
    def vectors(self) -> Array:
        """Those of the points, (points, 3)."""
        return unit_vectors(np.column_stack([self.lat.ravel(), self.lon.ravel()]))

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.vectors)

    @cached_property
    def _reaches(self) -> Array:
        """From each node of a mesh to the farthest of its neighbours."""
        return self._tree.query(self.vectors, k=[min(_NEIGHBOURS + 1, len(self.vectors))])[0][:, 0]

    @cached_property
    def spacings(self) -> list[float]:
        """The usual distance between neighbours along each axis, in degrees of arc."""
        if self.is_mesh:
            return [RADIUS * float(np.median(self._reaches)) / 1.5]
        vectors = self.vectors.reshape(*self.lat.shape, 3)
        return [RADIUS * float(np.linalg.norm(np.diff(vectors, axis=k), axis=2).mean()) for k in (0, 1)]

    def longest_side(self) -> tuple[float, int]:
        """Its extent in degrees of arc, and the number of points along it."""
        if self.is_mesh:
            extent = RADIUS * float(np.linalg.norm(np.ptp(self.vectors, axis=0)))
            return extent, max(round(extent / self.spacings[0]), 2)
        index = int(np.argmax(self.lat.shape))
        return self.spacings[index] * self.lat.shape[index], self.lat.shape[index]

    def at(self, along: Array) -> Array:
        """The latitudes and longitudes (n, 2) of places that are given along the axes."""
        return _degrees(interpolation(self.axes, along) @ self.vectors)

    def located(self, places: Array) -> Array:
        """The reverse of `at`, with NaN for a place outside. On a mesh it gives the nearest node."""
        targets = unit_vectors(places)
        nearest = self._tree.query(targets)[1]
        if self.is_mesh:
            is_inside = self.shares(places).sum(axis=1) > 0
            return np.where(is_inside, self.axes[0].values[nearest], np.nan)[:, None]
        indices = self._fractional_indices(targets, nearest)
        columns = []
        for axis, index in zip(self.axes, indices.T, strict=True):
            values = axis.values
            if axis.period:
                values = np.append(values, values[0] + np.sign(values[1] - values[0]) * axis.period)
                index = index % len(axis.values)
            is_inside = (index > -_SLACK) & (index < len(values) - 1 + _SLACK)
            columns.append(np.where(is_inside, np.interp(index, np.arange(len(values)), values), np.nan))
        return np.column_stack(columns)

    def _fractional_indices(self, targets: Array, nearest: Array) -> Array:
        """Where the bilinear surface through the points meets each target's ray, by Newton's method: (n, 2)."""
        shape, grid = np.array(self.lat.shape), self.vectors.reshape(*self.lat.shape, 3)
        wraps = np.array([bool(axis.period) for axis in self.axes])
        indices = np.column_stack(np.unravel_index(nearest, self.lat.shape)).astype(float)
        for _ in range(_NEWTON_STEPS):
            corners = np.where(wraps, np.floor(indices), np.clip(np.floor(indices), 0, shape - 2)).astype(
                np.intp
            )
            (j, i), (next_j, next_i) = (corners % shape).T, ((corners + 1) % shape).T
            down, across = (indices - corners).T[:, :, None]
            top, bottom = grid[j, next_i] - grid[j, i], grid[next_j, next_i] - grid[next_j, i]
            by_down = grid[next_j, i] - grid[j, i] + across * (bottom - top)
            by_across = top + down * (bottom - top)
            value = grid[j, i] + across * top + down * by_down
            with np.errstate(all="ignore"):
                steps = np.column_stack(
                    [_triple(by_across, value, targets), _triple(value, by_down, targets)]
                )
                steps = np.nan_to_num(steps / _triple(by_down, by_across, targets)[:, None], nan=1.0)
            indices += np.clip(steps, -1, 1)
            if np.abs(steps).max(initial=0.0) < 1e-9:
                break
        is_found = (np.abs(steps).max(axis=1) < _SLACK) & (np.einsum("ij,ij->i", value, targets) > 0)
        return np.where(is_found[:, None], indices, np.nan)

    @cached_property
    def _charts(self) -> list[tuple[Array, Array, Any]]:
        """A mesh's triangles in stereographic projection: one for each hemisphere that has nodes."""
        from scipy.spatial import Delaunay

        mean = self.vectors.mean(axis=0) + 1e-9
        frame = np.linalg.svd(mean[None])[2]  # its first row is the mean's direction, or the opposite
        charts = []
        for side in (frame, -frame):
            heights = self.vectors @ side[0]
            if (heights > 0).sum() > 2:
                nodes = np.flatnonzero(heights > -0.8)  # those nearer to the far pole would be torn apart
                charts.append((side, nodes, Delaunay(_projected(self.vectors[nodes], side))))
        return charts

    def shares(self, places: Array) -> sparse.csr_array:
        """The matrix (n, nodes) that interpolates linearly in a mesh's triangles. A place outside has an empty row."""
        targets = unit_vectors(places)
        distances, nearest = self._tree.query(targets)
        nodes, weights = np.tile(nearest[:, None], 3), np.zeros((len(places), 3))
        closest = np.argmax([targets @ side[0] for side, _, _ in self._charts], axis=0)
        for number, (side, numbers, triangles) in enumerate(self._charts):
            # A triangle across a bay is far larger than its neighbours, and is no part of the mesh.
            rows = np.flatnonzero((closest == number) & (distances < self._reaches[nearest] / 1.5))
            points = _projected(targets[rows], side)
            found = triangles.find_simplex(points, tol=_SLACK)
            rows, points, found = rows[found >= 0], points[found >= 0], found[found >= 0]
            maps = triangles.transform[found]
            first_two = np.einsum("nij,nj->ni", maps[:, :2], points - maps[:, 2])
            weights[rows] = np.column_stack([first_two, 1 - first_two.sum(axis=1)])
            nodes[rows] = numbers[triangles.simplices[found]]
        is_on_node = distances < _SLACK * self._reaches[nearest]
        nodes[is_on_node, 0], weights[is_on_node] = nearest[is_on_node], [1.0, 0.0, 0.0]
        entries = weights.ravel(), nodes.ravel(), 3 * np.arange(len(places) + 1)
        matrix = sparse.csr_array(entries, shape=(len(places), len(self.vectors)))
        matrix.eliminate_zeros()
        return matrix


def _projected(vectors: Array, frame: Array) -> Array:
    turned = vectors @ frame.T
    return turned[:, 1:] / (1 + turned[:, :1])


def _coordinate(layout: Any, axes: Sequence[str] | dict[str, Axis], kind: str) -> Any:
    """The first that is known by its attributes, or else by its name."""
    name, units = SIGNS[kind]
    candidates = [
        each
        for key, each in layout.coords.items()
        if key not in layout.dims and 1 <= each.ndim <= 2 and set(each.dims) <= set(axes)
    ]
    for each in candidates:
        if each.attrs.get("standard_name") == kind or re.fullmatch(units, str(each.attrs.get("units")), re.I):
            return each
    return next((each for each in candidates if re.fullmatch(name, str(each.name), re.I)), None)


def _filled(layout: Any, is_missing: Any, lat: Array, lon: Array) -> tuple[Array, Array]:
    """Some models give no coordinates on land. Those points take the nearest ones that are known."""
    from scipy.ndimage import distance_transform_edt

    arrays = layout.data_vars.values() if hasattr(layout, "data_vars") else [layout]
    if is_missing.all() or any((each.notnull() & is_missing).any() for each in arrays):
        raise InputError("the layout's latitude or longitude is NaN at a point that is part of the state")
    nearest = distance_transform_edt(np.isnan(lat + lon), return_distances=False, return_indices=True)
    return lat[tuple(nearest)], lon[tuple(nearest)]
