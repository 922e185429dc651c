"""One axis of a grid, and linear interpolation along axes."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from models.numerics.arrays import Array

_ROUNDING = (
    1e-6  # share of an axis by which a place may lie outside it: files hold coordinates in single precision
)


@dataclass(frozen=True, eq=False)
class Axis:
    """`values` rise or fall. With a `period`, the axis wraps. A longitude repeats every 360 even if it does not.

    `labels` are the user's own coordinates, if they jump across 0 or 180 where the `values` go on. A staggered
    axis names the one that it runs `beside`.
    """

    name: str
    values: Array
    period: float | None = None
    is_longitude: bool = False
    labels: list[float] | None = None
    beside: str | None = None

    @property
    def direction(self) -> str:
        return self.beside or self.name

    @property
    def coordinates(self) -> Array:
        """As the user gave them."""
        return self.values if self.labels is None else np.array(self.labels)

    @property
    def spacing(self) -> float:
        """The mean distance between neighbours."""
        return self.extent / (len(self.values) - (not self.period)) if self.extent else 1.0

    @property
    def extent(self) -> float:
        return self.period or float(np.ptp(self.values))

    def on_grid(self, places: Array) -> Array:
        """Each place, on the turn where the grid is."""
        low = self.values.min()
        if self.period:
            return low + (places - low) % self.period
        if self.is_longitude:
            return places - 360 * np.rint((places - low - self.extent / 2) / 360)
        return places

    def is_outside(self, places: Array) -> Array:
        if self.period:
            return ~np.isfinite(places)
        places, slack = self.on_grid(places), _ROUNDING * (self.extent + np.abs(self.values).max() / 8)
        return ~((places >= self.values.min() - slack) & (places <= self.values.max() + slack))

    def brackets(self, places: Array) -> tuple[Array, Array]:
        """The indices (2, n) of the grid points on both sides of each place, and their weights (2, n)."""
        order = np.argsort(self.values)
        nodes = self.values[order]
        if self.period:
            order, nodes = np.append(order, order[0]), np.append(nodes, nodes[0] + self.period)
        position = np.interp(self.on_grid(places), nodes, np.arange(len(nodes)))
        below = np.floor(position).astype(np.intp)
        above = np.minimum(below + 1, len(nodes) - 1)
        share = position - below
        return order[np.array([below, above])], np.array([1 - share, share])

    def thinned(self, spacing: float) -> "Axis":
        """With some of the points, about `spacing` apart. Both ends stay, unless they are closer than that."""
        count = min(int(np.ceil(self.extent / spacing)), len(self.values))
        if count <= 1:
            chosen = np.array([len(self.values) // 2])
        elif self.period:
            chosen = np.arange(count) * len(self.values) // count
        else:
            chosen = np.unique(np.rint(np.linspace(0, len(self.values) - 1, count + 1)).astype(np.intp))
        return Axis(self.name, self.values[chosen], self.period, self.is_longitude)


def grid_points(axes: Sequence[Axis]) -> Array:
    """All the places (n, k) of a grid, in C order."""
    return np.stack(np.meshgrid(*(axis.values for axis in axes), indexing="ij"), axis=-1).reshape(
        -1, len(axes)
    )


def interpolation(axes: Sequence[Axis], places: Array) -> sparse.csr_array:
    """The matrix (n, grid points) that interpolates a field linearly to places (n, k)."""
    shape = [len(axis.values) for axis in axes]
    brackets = [axis.brackets(column) for axis, column in zip(axes, places.T, strict=True)]
    columns, weights = [], []
    for corner in itertools.product((0, 1), repeat=len(axes)):
        sides = list(zip(brackets, corner, strict=True))
        columns.append(np.ravel_multi_index([indices[side] for (indices, _), side in sides], shape))
        weights.append(np.prod([shares[side] for (_, shares), side in sides], axis=0))
    starts = len(columns) * np.arange(len(places) + 1)
    entries = np.stack(weights, axis=1).ravel(), np.stack(columns, axis=1).ravel(), starts
    matrix = sparse.csr_array(entries, shape=(len(places), int(np.prod(shape))))
    matrix.eliminate_zeros()
    return matrix
