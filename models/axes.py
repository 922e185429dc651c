"""One axis of a grid, linear interpolation along axes, and which axes run in one direction."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np
from scipy import sparse

from models.arguments.settings import InputError, Positive, check
from models.numerics.arrays import Array

LATITUDES, LONGITUDES = ("lat", "latitude"), ("lon", "longitude")
VERTICAL = re.compile(
    r"z|lev(el)?s?|plev|pres(sure)?|depth|height|altitude|sigma|layer|surface", re.IGNORECASE
)
_ROUNDING = 1e-6  # of an axis, by which a place may lie outside: files hold single precision


def is_latitude(name: str) -> bool:
    return str(name).lower() in LATITUDES


def is_longitude(name: str) -> bool:
    return str(name).lower() in LONGITUDES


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
        if self.labels is None:
            return self.values
        return np.array(self.labels)

    @property
    def spacing(self) -> float:
        """The mean distance between neighbours."""
        if self.extent:
            return self.extent / (len(self.values) - (not self.period))
        return 1.0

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
        return Axis(self.name, np.sort(self.values)[chosen], self.period, self.is_longitude)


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


# Which of a layout's axes run in the same direction, as `x` and `x_u` do on a staggered grid.


def _shared_start(first: str, second: str) -> int:
    pairs = zip(first.lower(), second.lower(), strict=False)
    return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))


def directions_of(variables: dict[str, tuple[str, ...]]) -> dict[str, str]:
    """For each axis, the one with the shortest name in its direction.

    Two axes can share a direction if no variable has both. They do if their names begin alike.
    """
    names = list(dict.fromkeys(dim for dims in variables.values() for dim in dims))
    directions: dict[str, str] = {}
    for name in sorted(names, key=len):
        crossing = {directions.get(dim) for dims in variables.values() if name in dims for dim in dims}
        alike = {other: _shared_start(name, other) for other in directions.values() if other not in crossing}
        if any(alike.values()):
            directions[name] = max(alike, key=alike.__getitem__)
        else:
            directions[name] = name
    if max(map(len, variables.values())) < len(set(directions.values())):
        raise InputError(
            f"one of a layout's variables must have an axis in each direction, but they have {variables}. "
            "Axes in one direction need names that begin alike, such as x and x_u"
        )
    return {name: directions[name] for name in names}


def checked_axis(name: str, direction: str, values: Array, period: float | None, is_sphere: bool) -> Axis:
    given, is_east = values, is_sphere and is_longitude(direction)
    if is_east and values.dtype.kind in "fi":  # a region may reach across 0 or 180
        values = np.unwrap(values, period=360)
    if values.dtype.kind in "fi":
        steps = np.diff(values)
    else:
        steps = np.zeros(1)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(f"the layout's coordinate {name} must hold numbers that rise or fall")
    values, period = values.astype(np.float64), check(f"periodic[{name}]", Positive | None, period)
    if is_east and len(steps) and np.ptp(values) + 1.01 * np.abs(steps).max() >= 360:
        period = period or 360.0
    if is_sphere and is_latitude(direction) and np.abs(values).max() > 90:
        raise InputError(f"the layout's {name} must be in degrees from -90 to 90")
    if period and np.ptp(values) >= period:
        raise InputError(
            f"{name} spans its whole period of {period:g}, so one point comes twice: leave out the last"
        )
    labels = None if np.array_equal(values, given) else given.tolist()
    return Axis(name, values, period, is_east, labels, None if direction == name else direction)


def require_overlap(axis: Axis, main: Axis) -> None:
    places, slack = main.on_grid(axis.values), 1.01 * max(axis.spacing, main.spacing)
    is_within = main.values.min() - slack <= places.min() and places.max() <= main.values.max() + slack
    if not is_within:
        raise InputError(
            f"the layout's {axis.name} seems to run beside {main.name}, but reaches far beyond it: use one unit"
        )


# Which way is up.

_AIR_PRESSURE = ("pa", "hpa", "kpa", "mb", "mbar", "millibar", "millibars")


def positive_of(name: str, attrs: Mapping[str, Any]) -> str | None:
    """ "up" or "down": where the values of a vertical coordinate grow, if its attributes or its name say so."""
    by_name = {"depth": "down", "height": "up", "altitude": "up"}.get(name.lower())
    return str(attrs.get("positive", "")).lower() or by_name


def surface_of(axis: Axis, attrs: Mapping[str, Any]) -> float:
    """The value at the ground or at the sea's surface: the greatest of the air's levels, or else that nearest to 0."""
    unit, name = str(attrs.get("units", "")).lower(), axis.name.lower()
    is_of_air = unit in _AIR_PRESSURE or re.match(
        "air_pres|atmosphere_.*(sigma|pres)", attrs.get("standard_name", "")
    )
    if is_of_air or (not unit and _is_like_pressure(name, axis.values)):
        return float(axis.values.max())
    ordered = np.sort(axis.values)
    return float(ordered[np.abs(ordered).argmin()])


def _is_like_pressure(name: str, values: Array) -> bool:
    if name in ("plev", "pressure", "sigma"):
        return values.min() > 0
    return name.startswith("lev") and values.min() > 0 and 850 <= values.max() <= 1100
