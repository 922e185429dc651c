"""Where the components and the channels lie, and so who is near whom.

Nearness is the taper of Gaspari and Cohn (1999). It is 1 at distance 0, about exp(−½) at one `radius`, and 0 from
3.64 radii on. What has no place, such as an unknown parameter, has NaN for it and is in full reach of everything.
"""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from models.layout import Layout
from models.numerics.arrays import Array

_HALF_WIDTH = 1.82  # times the radius, where the taper has then fallen to about exp(−½)
_LONGEST_FINE_LINE = 10_000  # components; an analysis for each of more would take seconds for a step


def gaspari_cohn(z: Array) -> Array:
    """The fifth-order taper at distance / half-width: 1 at 0, and 0 from 2 on."""
    far = np.clip(z, 1.0, 2.0)
    inner = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    return np.where(z <= 1, inner, (2 - far) ** 4 * (far * far + 2 * far - 0.5) / (12 * far))


def _by_place(places: Array) -> tuple[Array, Array]:
    """The numbers of those that have one, and of those that have none."""
    is_free = np.isnan(places).any(axis=1)
    return np.flatnonzero(~is_free), np.flatnonzero(is_free)


@functools.lru_cache(maxsize=4)
def _rescaled(layout: Layout, scale: float) -> tuple[Layout, float]:
    """The layout with this vertical scale, and the factor on its vertical positions."""
    assert layout.vertical is not None
    return replace(layout, vertical_scale=scale), scale / layout.scales[layout.axes.index(layout.vertical)]


@dataclass(frozen=True, eq=False)
class Geometry:
    """The places of one model, as points between which distances are Euclidean.

    Attributes:
        states: Those of the components, (d, k).
        channels: Those of the channels, (r, k). If the channels move, a step gets those of its own time.
        period: One for all the coordinates, or else one for each, with 0 for those that do not wrap.
        layout: The variables and their grid, if the components are those of a grid.
        has_earlier: Whether the last components are the layout's fields again, as they were one step before.
        cache: What has been worked out from the `states` alone, and so holds when the channels move.
    """

    states: Array
    channels: Array
    period: float | Array | None = None
    layout: Layout | None = None
    cache: dict[str, Any] = field(default_factory=dict, repr=False)
    has_earlier: bool = False

    def with_channels(self, places: Array) -> "Geometry":
        return replace(self, channels=places)

    @property
    def is_large_grid(self) -> bool:
        """Whether a component has so many neighbours that local analyses are made on a coarser grid."""
        if self.layout is None:
            return False
        return len(self.layout.axes) > 1 or self.layout.is_mesh or len(self.states) > _LONGEST_FINE_LINE

    @property
    def grid_numbers(self) -> Array:
        """For each component, that of the layout at whose place it lies. It is −1 for a parameter."""
        assert self.layout is not None
        numbers, size = np.full(len(self.states), -1), self.layout.dim
        numbers[:size] = np.arange(size)
        if self.has_earlier:
            numbers[-size:] = np.arange(size)
        return numbers

    @property
    def variables(self) -> list[slice]:
        """The parts of the state that have units of their own."""
        if self.layout is None:
            return [slice(None)]
        parts = list(self.layout.slices.values())
        if self.has_earlier:
            first = len(self.states) - self.layout.dim
            parts += [slice(first + part.start, first + part.stop) for part in parts]
        return parts + [slice(index, index + 1) for index in np.flatnonzero(self.grid_numbers < 0)]

    @property
    def neighbours(self) -> list[Array]:
        """For each direction on a grid or a line, every component's neighbour (d,). One at an edge is its own."""
        if "neighbours" not in self.cache:
            self.cache["neighbours"] = (
                self._neighbours_on_grid() if self.layout else self._neighbours_on_line()
            )
        return self.cache["neighbours"]

    def _neighbours_on_grid(self) -> list[Array]:
        assert self.layout is not None
        own, numbers = np.arange(len(self.states)), self.grid_numbers
        return [
            np.where(numbers < 0, own, own - numbers + each[numbers]) for each in self.layout.neighbours()
        ]

    def _neighbours_on_line(self) -> list[Array]:
        if self.states.shape[1] > 1 or np.isnan(self.states).any():
            return []
        order, found = np.argsort(self.states[:, 0]), []
        for step in (1, -1):
            neighbour = np.empty_like(order)
            neighbour[order] = order.take(
                np.arange(len(order)) + step, mode="wrap" if self.period else "clip"
            )
            found.append(neighbour)
        return found

    @property
    def vertical_column(self) -> int | None:
        """Which coordinate of a place is its height, if any is."""
        if self.layout is None or self.layout.vertical is None:
            return None
        return -1 if self.layout.is_on_globe else self.layout.axes.index(self.layout.vertical)

    def with_vertical_scale(self, scale: float) -> "Geometry":
        """In which one unit of the layout's vertical axis counts as this distance."""
        assert self.layout is not None
        (layout, factor), column = _rescaled(self.layout, scale), self.vertical_column
        states, channels = self.states.copy(), self.channels.copy()
        states[:, column] *= factor
        channels[:, column] *= factor
        cache = self.cache.setdefault(f"vertical scale {scale}", {})
        return Geometry(states, channels, layout.periods, layout, cache, self.has_earlier)

    def longest_side(self) -> tuple[float, int]:
        """The extent of the direction that has the most points, and their number."""
        if self.layout is not None:
            return self.layout.longest_side()
        if "longest side" not in self.cache:
            sides, placed = [], self.states[_by_place(self.states)[0]]
            for column, period in zip(placed.T, self._periods, strict=True):
                sides.append((float(period or np.ptp(column)), len(np.unique(column))))
            self.cache["longest side"] = max(sides, key=lambda side: side[1])
        return self.cache["longest side"]

    @functools.cached_property
    def spacing(self) -> float:
        """The mean distance between the points of the longest side."""
        extent, points = self.longest_side()
        return (extent or 1.0) / points

    @functools.cached_property
    def _periods(self) -> Array:
        if self.period is None:
            return np.zeros(self.states.shape[1])
        return np.broadcast_to(self.period, self.states.shape[1])

    def tree(self, places: Array) -> Any:
        """A spatial index of places (n, k), which knows the coordinates that wrap."""
        from scipy.spatial import KDTree

        periods = self._periods
        if not periods.any():
            return KDTree(places)
        turns = np.where(periods > 0, periods, 1.0)
        # Twice, because a tiny negative number is rounded up to the period itself.
        return KDTree(np.where(periods > 0, places % turns % turns, places), boxsize=periods)

    def _tree_of_states(self) -> Any:
        if "tree" not in self.cache:
            self.cache["tree"] = self.tree(self.states)
        return self.cache["tree"]

    def offsets(self, origins: Array, places: Array) -> Array:
        """The shortest ways (n, k) from some places to as many others."""
        turns = np.where(self._periods > 0, self._periods, 1.0)
        return places - origins - self._periods * np.round((places - origins) / turns)

    def distances(self, centres: Array, others: Array, reach: float) -> sparse.coo_array:
        """Those (m, r) between centres (m, k) and other places (r, k) that are within reach. Some of them are 0."""
        shape = len(centres), len(others)
        if not math.isnan(centres.sum() + others.sum()):
            index = self._tree_of_states() if others is self.states else self.tree(others)
            pairs = self.tree(centres).sparse_distance_matrix(index, reach, output_type="ndarray")
            return sparse.coo_array((pairs["v"], (pairs["i"], pairs["j"])), shape=shape)
        (rows, free_rows), (columns, free_columns) = _by_place(centres), _by_place(others)
        placed = self.distances(centres[rows], others[columns], reach)
        of_free_rows = np.meshgrid(free_rows, np.arange(len(others)))
        of_free_columns = np.meshgrid(rows, free_columns)
        parts = zip((rows[placed.row], columns[placed.col]), of_free_rows, of_free_columns, strict=True)
        first, second = (np.concatenate([each.ravel() for each in part]) for part in parts)
        distances = np.append(placed.data, np.zeros(len(first) - len(placed.data)))
        return sparse.coo_array((distances, (first, second)), shape=shape)

    def tapers(self, centres: Array, others: Array, radius: float) -> sparse.csr_array:
        """The tapers (m, r) between centres (m, k) and other places (r, k)."""
        pairs = self.distances(centres, others, 2 * _HALF_WIDTH * radius)
        tapers = gaspari_cohn(pairs.data / (_HALF_WIDTH * radius))
        return sparse.csr_array((tapers, (pairs.row, pairs.col)), shape=pairs.shape)

    def in_reach(self, centres: Array, others: Array, radius: float) -> tuple[Array, Array]:
        """For each centre (m, k), the indices of the nearest `others` and their tapers: (m, most) each."""
        is_everywhere, is_placed = np.isnan(others[:, 0]), ~np.isnan(centres[:, 0])
        if is_everywhere.any() or not is_placed.all():
            near, of_placed = self.in_reach(centres[is_placed], others[~is_everywhere], radius)
            tapers = np.ones((len(centres), len(others)))
            tapers[np.ix_(is_placed, ~is_everywhere)] = 0.0
            tapers[np.flatnonzero(is_placed)[:, None], np.flatnonzero(~is_everywhere)[near]] = of_placed
            return np.tile(np.arange(len(others)), (len(centres), 1)), tapers
        tree = self.tree(others)
        counts = tree.query_ball_point(centres, 2 * _HALF_WIDTH * radius, return_length=True)
        distances, indices = tree.query(centres, k=list(range(1, max(int(counts.max()), 1) + 1)))
        return indices, gaspari_cohn(distances / (_HALF_WIDTH * radius))
