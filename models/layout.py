"""States that are fields on a grid: its axes, their staggering, and the layout of the flat state."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np
from scipy import sparse

from models.arguments.settings import InputError, Positive, check
from models.numerics.arrays import Array

# One axis of a grid, and linear interpolation along axes.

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


# How a flat state is laid out as named variables on a grid.
#
# The state holds one variable after another, each in C order. A place has one coordinate for each direction.

LATITUDES, LONGITUDES = ("lat", "latitude"), ("lon", "longitude")
UNNAMED = "field"  # the variable of a DataArray without a name
_VERTICAL = re.compile(r"z|lev(el)?s?|plev|pressure|depth|height|altitude|sigma|layer|surface", re.IGNORECASE)
_RADIUS = 180 / math.pi  # of the sphere, so that short distances are in degrees of arc


def is_latitude(name: str) -> bool:
    return str(name).lower() in LATITUDES


def is_longitude(name: str) -> bool:
    return str(name).lower() in LONGITUDES


@dataclass(frozen=True, eq=False)
class Layout:
    """`variables` gives the names of each one's axes. Users' functions get a dict of them if it `is_dataset`.

    `axes` has one for each direction. The `staggered` ones run beside those, with other points.
    """

    axes: tuple[Axis, ...]
    variables: dict[str, tuple[str, ...]]
    is_dataset: bool = False
    units: dict[str, str] = field(default_factory=dict)  # of the axes and variables that have any
    staggered: tuple[Axis, ...] = ()
    vertical_scale: float | None = (
        None  # the distance that one unit of the vertical axis counts as, if it is given
    )

    @classmethod
    def of(cls, layout: Any, periodic: Mapping[str, float] | None) -> "Layout":
        """From a user's DataArray or Dataset."""
        if not hasattr(layout, "dims"):
            raise InputError(
                f"layout must be an xarray DataArray or Dataset, but is a {type(layout).__name__}"
            )
        is_dataset = hasattr(layout, "data_vars")
        if is_dataset:
            arrays = dict(layout.data_vars)
        else:
            arrays = {layout.name or UNNAMED: layout}
        variables = {str(name): tuple(array.dims) for name, array in arrays.items()}
        directions = directions_of(variables) if variables else {}
        names = list(dict.fromkeys(directions.values()))
        if not 1 <= len(names) <= 3 or not all(variables.values()) or "time" in directions:
            raise InputError(
                f"a layout's variables need one to three axes, without time, but they have {variables}"
            )
        if not isinstance(periodic, Mapping | None) or set(periodic or ()) - set(directions):
            raise InputError(
                f"periodic must give the periods of some of the axes {names}, but is {periodic!r}"
            )
        periods = {directions[name]: period for name, period in (periodic or {}).items()}
        is_sphere = any(map(is_latitude, names)) and any(map(is_longitude, names))
        every = {
            name: _axis(name, direction, layout[name].to_numpy(), periods.get(direction), is_sphere)
            for name, direction in directions.items()
        }
        staggered = tuple(axis for name, axis in every.items() if name not in names)
        for axis in staggered:
            _require_overlap(axis, every[axis.direction])
        parts = {**arrays, **{name: layout[name] for name in directions}}
        units = {str(name): str(part.attrs["units"]) for name, part in parts.items() if "units" in part.attrs}
        return cls(tuple(every[name] for name in names), variables, is_dataset, units, staggered)

    def __repr__(self) -> str:
        return f"Layout({self.describe()})"

    def describe(self) -> dict[str, Any]:
        """As plain data, for the attributes of results. Lists keep their order where the keys of a dict may not."""
        axes = [
            [axis.name, axis.values.tolist(), axis.period, axis.is_longitude, axis.labels, axis.beside]
            for axis in self.all_axes.values()
        ]
        variables = list(self.variables.items())
        return {"axes": axes, "variables": variables, "is_dataset": self.is_dataset, "units": self.units}

    @classmethod
    def described(cls, plain: Mapping[str, Any]) -> "Layout":
        every = [Axis(name, np.array(values), *rest) for name, values, *rest in plain["axes"]]
        axes, staggered = tuple(a for a in every if not a.beside), tuple(a for a in every if a.beside)
        variables = {name: tuple(dims) for name, dims in plain["variables"]}
        return cls(axes, variables, plain["is_dataset"], plain["units"], staggered)

    def is_like(self, other: "Layout") -> bool:
        """Whether each component of the state means the same in both."""
        is_named_alike = list(self.variables.items()) == list(other.variables.items())
        return is_named_alike and self.dim == other.dim and np.allclose(self.places, other.places, 1e-6, 0.0)

    @property
    def names(self) -> list[str]:
        """Those of the directions."""
        return [axis.name for axis in self.axes]

    @cached_property
    def all_axes(self) -> dict[str, Axis]:
        return {axis.name: axis for axis in (*self.axes, *self.staggered)}

    def axes_of(self, variable: str) -> list[Axis]:
        return [self.all_axes[name] for name in self.variables[variable]]

    def columns_of(self, variable: str) -> list[int]:
        """Where a place has the coordinate along each of the variable's axes."""
        return [self.names.index(axis.direction) for axis in self.axes_of(variable)]

    def shape_of(self, variable: str) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes_of(variable))

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each variable lies in the state."""
        ends = np.cumsum([0, *(math.prod(self.shape_of(name)) for name in self.variables)]).tolist()
        return {name: slice(ends[index], ends[index + 1]) for index, name in enumerate(self.variables)}

    @property
    def dim(self) -> int:
        return max(part.stop for part in self.slices.values())

    @cached_property
    def places(self) -> Array:
        """Those of the components, (d, k). A variable that lacks an axis lies at its first point."""
        places = np.tile([axis.values[0] for axis in self.axes], (self.dim, 1))
        for name, part in self.slices.items():
            places[part, self.columns_of(name)] = grid_points(self.axes_of(name))
        return places

    @property
    def is_sphere(self) -> bool:
        return any(axis.is_longitude for axis in self.axes)

    def is_angle(self, axis: Axis) -> bool:
        return self.is_sphere and (axis.is_longitude or is_latitude(axis.direction))

    @cached_property
    def main_axis(self) -> Axis:
        """The one whose unit measures distances: that with the most points, which on the sphere is an angle."""
        return max(self.axes, key=lambda axis: (self.is_angle(axis), len(axis.values)))

    @cached_property
    def vertical(self) -> Axis | None:
        """The axis with a vertical's name, or else the shortest of three. A line has none."""
        others = [axis for axis in self.axes if not self.is_angle(axis) and len(axis.values) > 1]
        if len(self.axes) == 1 or not others:
            return None
        for axis in others:
            if _VERTICAL.fullmatch(axis.name):
                return axis
        if len(self.axes) < 3:
            return None
        return min(others, key=lambda axis: len(axis.values))

    def neighbours(self) -> list[Array]:
        """For each direction, every component's neighbour (d,). One at an edge is its own."""
        found = []
        axes = [axis for axis in self.axes if len(axis.values) > 3]  # fewer points are levels, and not alike
        for axis, step in itertools.product(axes, (1, -1)):
            parts = []
            for name, part in self.slices.items():
                numbers = np.arange(part.start, part.stop).reshape(self.shape_of(name))
                for index, each in enumerate(self.axes_of(name)):
                    if each.direction == axis.name:
                        places = np.arange(len(each.values)) + step
                        numbers = numbers.take(places, index, mode="wrap" if each.period else "clip")
                parts.append(numbers.ravel())
            found.append(np.concatenate(parts))
        return found

    @cached_property
    def scales(self) -> Array:
        """Each axis's factor in distances. One in another unit, such as hPa, gets the spacing of the main axis."""
        main, scales = self.main_axis, []
        for axis in self.axes:
            units = {self.units.get(each.name) for each in (main, axis)} - {None}
            if self.is_sphere:
                is_alike = self.is_angle(axis)
            else:
                is_alike = len(units) < 2
            if self.vertical_scale and axis is self.vertical:
                scales.append(self.vertical_scale)
            else:
                scales.append(1.0 if is_alike else main.spacing / axis.spacing)
        return np.array(scales)

    @property
    def periods(self) -> Array:
        """For each coordinate of `positions`, its period or 0."""
        periods = self.scales * [axis.period or 0.0 for axis in self.axes]
        if not self.is_sphere:
            return periods
        return np.append(np.zeros(3), periods[[not self.is_angle(axis) for axis in self.axes]])

    def positions(self, places: Array) -> Array:
        """Places (n, k) as points whose distances are Euclidean. On the sphere those are chords."""
        places = places * self.scales
        if not self.is_sphere:
            return places
        lat, lon = (list(map(test, self.names)).index(True) for test in (is_latitude, is_longitude))
        north, east = np.radians(places[:, lat]), np.radians(places[:, lon])
        unit = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
        return np.column_stack([_RADIUS * unit, np.delete(places, [lat, lon], axis=1)])

    def interpolation(self, places: Array, variables: Array) -> sparse.csr_array:
        """The matrix (n, d) that gives each variable, by its number, at its place."""
        blocks, order = [], []
        for index, name in enumerate(self.variables):
            order.append(np.flatnonzero(variables == index))
            along_axes = places[order[-1]][:, self.columns_of(name)]
            blocks.append(interpolation(self.axes_of(name), along_axes))
        return sparse.csr_array(sparse.block_diag(blocks, format="csr"))[np.argsort(np.concatenate(order))]

    def split(self, x: Array) -> dict[str, Array]:
        """States (..., d) as an array for each variable."""
        return {
            name: x[..., part].reshape(*x.shape[:-1], *self.shape_of(name))
            for name, part in self.slices.items()
        }

    def shaped(self, x: Array) -> Any:
        """States (..., d) as a user's function gets them. It may write into them."""
        fields = self.split(np.array(x, order="C"))
        if self.is_dataset:
            return fields
        return next(iter(fields.values()))

    def flat(self, what: str, fields: Any, leading: tuple[int, ...] = ()) -> Array:
        """The reverse of `shaped`. A number stands for a whole field. Labelled arrays are matched by coordinate."""
        if not isinstance(fields, Mapping):
            if len(self.variables) == 1 or not np.ndim(fields):
                fields = dict.fromkeys(self.variables, fields)
            else:
                fields = {}
        if set(fields) != set(self.variables):
            raise InputError(f"{what} must be a dict with the variables {', '.join(self.variables)}")
        parts = []
        for name in self.variables:
            shape, values = (*leading, *self.shape_of(name)), self._aligned(what, name, fields[name])
            if values.shape not in ((), shape):
                raise InputError(f"{what} must have shape {shape} for {name}, but has {values.shape}")
            parts.append(np.broadcast_to(values, shape).reshape(*leading, math.prod(self.shape_of(name))))
        return np.concatenate(parts, axis=-1, dtype=np.float64)

    def _aligned(self, what: str, variable: str, array: Any) -> Array:
        if not hasattr(array, "dims") or not array.ndim:
            return np.asarray(array)
        for axis in self.axes_of(variable):
            if axis.name not in array.dims:
                raise InputError(f"{what} has no axis {axis.name}, but has {', '.join(array.dims)}")
            if axis.name in array.coords:
                given = array[axis.name].to_numpy().astype(float)
                indices, weights = axis.brackets(given)
                nearest = np.where(weights[0] > 0.5, *indices)
                is_same = weights.max(axis=0).min() > 0.999 and not axis.is_outside(given).any()
                if not is_same or sorted(nearest) != list(range(len(axis.values))):
                    raise InputError(f"{what} has other values of {axis.name} than the layout")
                array = array.isel({axis.name: np.argsort(nearest)})
        return array.transpose(..., *self.variables[variable]).to_numpy()


def _axis(name: str, direction: str, values: Array, period: float | None, is_sphere: bool) -> Axis:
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


def _require_overlap(axis: Axis, main: Axis) -> None:
    places, slack = main.on_grid(axis.values), 1.01 * max(axis.spacing, main.spacing)
    is_within = main.values.min() - slack <= places.min() and places.max() <= main.values.max() + slack
    if not is_within:
        raise InputError(
            f"the layout's {axis.name} seems to run beside {main.name}, but reaches far beyond it: use one unit"
        )
