"""Reports: values of a variable at places. The prediction is the interpolated variable, seen through a function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from models.arguments.settings import InputError
from models.axes import Axis
from models.layout import Layout
from models.numerics.arrays import Array, Field


class Sites(NamedTuple):
    """Where r reports are made, (r, k), the number of each one's variable, and its standard deviation or NaN.

    `earlier` is the share of a model's step by which each comes before the time of its row.
    """

    places: Array
    variables: Array
    std: Array
    earlier: Array

    @classmethod
    def of(cls, places: Array, variables: Array, std: Array | float = np.nan) -> "Sites":
        return cls(places, variables, np.broadcast_to(std, len(places)), np.zeros(len(places)))

    def only(self, which: Any) -> "Sites":
        return Sites(*(column[which] for column in self))


@dataclass(frozen=True, eq=False)
class PointOperator:
    """h(x) = function(matrix · x), where the function acts on each value alone."""

    matrix: sparse.csr_array
    function: Field | None

    def direct(self, x: Array) -> Array:
        """The interpolated values (..., r), before the function."""
        return (self.matrix @ x.reshape(-1, x.shape[-1]).T).T.reshape(*x.shape[:-1], -1)

    def __call__(self, x: Array) -> Array:
        if self.function is None:
            return self.direct(x)
        return self.function(self.direct(x))

    def slope(self, x: Array) -> Array:
        """The function's derivative at the interpolated values, (..., r)."""
        values = self.direct(x)
        if self.function is None:
            return np.ones_like(values)
        step = 1e-5 * (np.abs(values) + np.abs(values).mean() / 100) + 1e-300
        return (self.function(values + step) - self.function(values - step)) / (2 * step)


def whole_grid(layout: Layout) -> Sites:
    sizes = [part.stop - part.start for part in layout.slices.values()]
    return Sites.of(layout.places, np.repeat(np.arange(len(sizes)), sizes))


def variable_numbers(layout: Layout, names: Any, count: int, where: Callable[[int], str]) -> Array:
    known = list(layout.variables)
    if names is None and len(known) > 1:
        raise InputError(f"{where(0)}: a column `variable` must say which of {', '.join(known)} is reported")
    if names is None:
        return np.zeros(count, np.intp)
    distinct, firsts, inverse = np.unique(np.broadcast_to(np.asarray(names, str), count), True, True)
    for name, row in zip(distinct.tolist(), firsts, strict=True):
        if name not in known:
            raise InputError(
                f"{where(row)}: the variable {name!r} is unknown; the model has {', '.join(known)}"
            )
    return np.array([known.index(name) for name in distinct], np.intp)[inverse]


class Placed(NamedTuple):
    """The `sites` of some reports. Those that have no place or lie outside cannot be used; `why` names the first."""

    sites: Sites
    has_no_place: Array
    is_outside: Array
    why: str


def placed(
    layout: Layout, columns: Mapping[str, Array], variables: Array, where: Callable[[int], str]
) -> Placed:
    """From a column for each coordinate, and `std` if there is one. `where` names a row in a message."""
    count = len(variables)
    columns = {name: np.broadcast_to(np.asarray(column, float), count) for name, column in columns.items()}
    std = columns.get("std", np.full(count, np.nan))
    if (is_bad := (std <= 0) | np.isinf(std)).any():
        raise InputError(
            f"{where(int(is_bad.argmax()))}: std={std[is_bad][0]:g} is not a positive standard deviation"
        )
    along, located = np.tile(layout.origin, (count, 1)), _located(layout, columns)
    has_no_place, is_outside, reasons = np.zeros(count, bool), np.zeros(count, bool), []
    for number, name in enumerate(layout.variables):
        rows = np.flatnonzero(variables == number)
        for index, axis in (
            zip(layout.columns_of(name), layout.axes_of(name), strict=True) if len(rows) else ()
        ):
            given = [axis.direction]
            if axis.direction in located:
                given = ["lat", "lon"]
            elif axis.direction not in columns:
                raise InputError(
                    f"{where(0)}: there is no column {_wanted(layout, axis)}, which the model's layout has"
                )
            along[rows, index] = {**columns, **located}[axis.direction][rows]
            is_missing = np.isnan(sum(columns[key][rows] for key in given))
            is_beyond = layout.is_outside(axis, along[rows, index]) & ~is_missing
            has_no_place[rows[is_missing]], is_outside[rows[is_beyond]] = True, True
            reasons += [(row, f"{' or '.join(given)} is missing") for row in rows[is_missing][:1]]
            for row in rows[is_beyond][:1]:
                reason = ", ".join(f"{key}={columns[key][row]:g}" for key in given) + " is outside the grid"
                if axis.direction not in located:
                    reason += f", which goes from {axis.values.min():g} to {axis.values.max():g}"
                reasons.append((row, reason))
    is_lost = has_no_place | is_outside
    along[is_lost] = layout.origin
    places = layout.completed(along)
    if located and layout.is_mesh:  # a node's number does not say where between the nodes a report is
        places[~is_lost, -2:] = np.column_stack([columns["lat"], columns["lon"]])[~is_lost]
    if layout.wet is not None:
        is_on_land = (np.diff(layout.interpolation(places, variables).indptr) == 0) & ~is_lost
        reasons += [(row, "the place is on land") for row in np.flatnonzero(is_on_land)[:1]]
        is_outside |= is_on_land
    why = "".join(f"{where(int(row))}: {reason}" for row, reason in sorted(reasons)[:1])
    return Placed(Sites.of(places, variables, std), has_no_place, is_outside & ~has_no_place, why)


def _located(layout: Layout, columns: Mapping[str, Array]) -> dict[str, Array]:
    """The coordinates along a curvilinear grid or a mesh, if the reports have latitudes and longitudes."""
    if layout.surface is None or not {"lat", "lon"} <= columns.keys():
        return {}
    places = np.column_stack([columns["lat"], columns["lon"]])
    along, is_valid = np.full((len(places), len(layout.surface.axes)), np.nan), np.abs(places[:, 0]) <= 90
    is_valid &= np.isfinite(places[:, 1])
    along[is_valid] = layout.surface.located(places[is_valid])
    return {axis.name: column for axis, column in zip(layout.surface.axes, along.T, strict=True)}


def _wanted(layout: Layout, axis: Axis) -> str:
    if layout.surface and layout.is_horizontal(axis):
        return f"lat and lon, or {axis.direction}"
    return axis.direction


def network_sites(layout: Layout, network: Any) -> Sites:
    """From a table of places, or from a number of random grid points."""
    if isinstance(network, int | np.integer):
        if not 1 <= network <= layout.dim:
            raise InputError(f"network={network} must be a number of grid points from 1 to {layout.dim}")
        chosen = np.sort(np.random.default_rng(0).choice(layout.dim, network, replace=False))
        return whole_grid(layout).only(chosen)
    if not hasattr(network, "keys"):
        raise InputError(
            "network must be a number of points, a table of places, or a function of t that gives one"
        )
    columns = {name: np.asarray(network[name], float) for name in (*layout.names, "std") if name in network}

    def where(row: int) -> str:
        return f"network, row {row}"

    count = max(map(np.size, columns.values()), default=1)
    found = placed(layout, columns, variable_numbers(layout, network.get("variable"), count, where), where)
    if found.why:
        raise InputError(found.why)
    return found.sites
