"""Reports: values of a variable at places. The prediction is the interpolated variable, seen through a function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from models.arguments.settings import InputError
from models.layout import Axis, Layout
from models.numerics.arrays import Array, Field


class Sites(NamedTuple):
    """Where r reports are made, (r, k), the number of each one's variable, and its standard deviation or NaN."""

    places: Array
    variables: Array
    std: Array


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
    return Sites(layout.places, np.repeat(np.arange(len(sizes)), sizes), np.full(layout.dim, np.nan))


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


def _require_inside(axis: Axis, places: Array, rows: Array, where: Callable[[int], str]) -> None:
    if len(missing := rows[np.isnan(places[rows])]):
        raise InputError(
            f"{where(int(missing[0]))}: {axis.direction} is missing, and every report needs a place"
        )
    if len(outside := rows[axis.is_outside(places[rows])]):
        raise InputError(
            f"{where(int(outside[0]))}: {axis.direction}={places[outside[0]]:g} is outside the grid, which goes from "
            f"{axis.values.min():g} to {axis.values.max():g}. In all, {len(outside)} report(s) lie outside"
        )


def checked_sites(
    layout: Layout, columns: Mapping[str, Array], variables: Array, where: Callable[[int], str]
) -> Sites:
    """From a column for each axis, and `std` if there is one. `where` names a row in a message."""
    count = len(variables)
    places = np.tile([axis.values[0] for axis in layout.axes], (count, 1))
    for number, name in enumerate(layout.variables):
        if not len(rows := np.flatnonzero(variables == number)):
            continue
        for index, axis in zip(layout.columns_of(name), layout.axes_of(name), strict=True):
            if axis.direction not in columns:
                raise InputError(
                    f"{where(0)}: there is no column {axis.direction}, which the model's layout has"
                )
            places[rows, index] = np.broadcast_to(columns[axis.direction], count)[rows]
            _require_inside(axis, places[:, index], rows, where)
    std = np.broadcast_to(np.asarray(columns.get("std", np.nan), float), count)
    if (is_bad := (std <= 0) | np.isinf(std)).any():
        raise InputError(
            f"{where(int(is_bad.argmax()))}: std={std[is_bad][0]:g} is not a positive standard deviation"
        )
    return Sites(places, variables, std)


def network_sites(layout: Layout, network: Any) -> Sites:
    """From a table of places, or from a number of random grid points."""
    if isinstance(network, int | np.integer):
        if not 1 <= network <= layout.dim:
            raise InputError(f"network={network} must be a number of grid points from 1 to {layout.dim}")
        chosen = np.sort(np.random.default_rng(0).choice(layout.dim, network, replace=False))
        return Sites(*(column[chosen] for column in whole_grid(layout)))
    if not hasattr(network, "keys"):
        raise InputError(
            "network must be a number of points, a table of places, or a function of t that gives one"
        )
    columns = {name: np.asarray(network[name], float) for name in (*layout.names, "std") if name in network}

    def where(row: int) -> str:
        return f"network, row {row}"

    count = max(map(np.size, columns.values()), default=1)
    return checked_sites(
        layout, columns, variable_numbers(layout, network.get("variable"), count, where), where
    )
