"""How a flat state is laid out as named variables on a grid.

The state holds one variable after another, each in C order and without its land. A **place** has one coordinate for
each direction. On a curvilinear grid or a mesh, its latitude and its longitude follow those.
"""

import base64
import itertools
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from models.arguments.settings import InputError
from models.axes import (
    VERTICAL,
    Axis,
    checked_axis,
    directions_of,
    grid_points,
    interpolation,
    is_latitude,
    is_longitude,
    require_overlap,
    surface_of,
)
from models.numerics.arrays import Array
from models.surfaces import RADIUS, Surface, unit_vectors

UNNAMED = "field"  # the variable of a DataArray without a name
_KEPT_ATTRIBUTES = ("positive", "standard_name", "long_name", "axis")


@dataclass(frozen=True, eq=False)
class Layout:
    """The variables of a state, and their grid.

    Attributes:
        axes: One for each direction.
        variables: The names of each one's axes.
        is_dataset: Whether users' functions get a dict of the variables.
        units: Of the axes and variables that have any.
        staggered: Axes that run beside the others, with other points.
        vertical_scale: The distance that one unit of the vertical axis counts as, if it is given.
        wet: Which points of all the whole arrays are part of the state. None if all are.
        surface: The latitudes and longitudes of a curvilinear grid or a mesh.
        attrs: The other CF attributes of the axes and variables.
    """

    axes: tuple[Axis, ...]
    variables: dict[str, tuple[str, ...]]
    is_dataset: bool = False
    units: dict[str, str] = field(default_factory=dict)
    staggered: tuple[Axis, ...] = ()
    vertical_scale: float | None = None
    wet: Array | None = None
    surface: Surface | None = None
    attrs: dict[str, dict[str, str]] = field(default_factory=dict)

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
            name: checked_axis(name, direction, layout[name].to_numpy(), periods.get(direction), is_sphere)
            for name, direction in directions.items()
        }
        surface = None
        if not is_sphere and (surface := Surface.among(layout, {name: every[name] for name in names})):
            every.update({axis.name: axis for axis in surface.axes})
        staggered = tuple(axis for name, axis in every.items() if name not in names)
        for axis in staggered:
            require_overlap(axis, every[axis.direction])
        parts = {**arrays, **{name: layout[name] for name in directions}}
        units = {str(name): str(part.attrs["units"]) for name, part in parts.items() if "units" in part.attrs}
        attrs = {
            str(name): {key: str(part.attrs[key]) for key in _KEPT_ATTRIBUTES if key in part.attrs}
            for name, part in parts.items()
        }
        axes, attrs = (
            tuple(every[name] for name in names),
            {name: each for name, each in attrs.items() if each},
        )
        return cls(axes, variables, is_dataset, units, staggered, None, _wet_points(arrays), surface, attrs)

    def __repr__(self) -> str:
        return f"Layout({self.describe()})"

    def describe(self) -> dict[str, Any]:
        """As plain data, for the attributes of results. Lists keep their order where the keys of a dict may not."""
        axes = [
            [axis.name, axis.values.tolist(), axis.period, axis.is_longitude, axis.labels, axis.beside]
            for axis in self.all_axes.values()
        ]
        variables = list(self.variables.items())
        plain = {"axes": axes, "variables": variables, "is_dataset": self.is_dataset, "units": self.units}
        if self.attrs:
            plain["attrs"] = self.attrs
        if self.wet is not None:
            plain["wet"] = _packed(self.wet)
        if surface := self.surface:
            along = [axis.name for axis in surface.axes]
            plain["surface"] = [along, _packed(surface.lat), _packed(surface.lon), surface.names]
        return plain

    @classmethod
    def described(cls, plain: Mapping[str, Any]) -> "Layout":
        every = {name: Axis(name, np.array(values), *rest) for name, values, *rest in plain["axes"]}
        axes = tuple(axis for axis in every.values() if not axis.beside)
        staggered = tuple(axis for axis in every.values() if axis.beside)
        variables = {name: tuple(dims) for name, dims in plain["variables"]}
        layout = cls(
            axes, variables, plain["is_dataset"], plain["units"], staggered, attrs=plain.get("attrs", {})
        )
        if "wet" in plain:
            layout = replace(layout, wet=_unpacked(plain["wet"], bool))
        if "surface" in plain:
            along, *coordinates, names = plain["surface"]
            shape = [len(every[name].values) for name in along]
            lat, lon = (_unpacked(each, float).reshape(shape) for each in coordinates)
            layout = replace(
                layout, surface=Surface(tuple(map(every.__getitem__, along)), lat, lon, tuple(names))
            )
        return layout

    def is_like(self, other: "Layout") -> bool:
        """Whether each component of the state means the same in both."""
        if list(self.variables.items()) != list(other.variables.items()) or self.dim != other.dim:
            return False
        pairs = [(axis.values, other.all_axes[name].values) for name, axis in self.all_axes.items()]
        if self.surface and other.surface:
            pairs += [(self.surface.lat, other.surface.lat), (self.surface.lon, other.surface.lon)]
        is_same_grid = all(a.shape == b.shape and np.allclose(a, b, 1e-6, 0.0) for a, b in pairs)
        return is_same_grid and np.array_equal(self._numbers, other._numbers)

    # The axes.

    @property
    def names(self) -> list[str]:
        """Those of the coordinates of a place."""
        names = [axis.name for axis in self.axes]
        if self.surface:
            names += ["lat", "lon"]
        return names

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

    def attributes_of(self, name: str) -> dict[str, str]:
        """The CF attributes of an axis or a variable."""
        attrs = dict(self.attrs.get(name, {}))
        if name in self.units:
            attrs["units"] = self.units[name]
        return attrs

    @property
    def is_sphere(self) -> bool:
        """Whether two of the axes are the latitude and the longitude."""
        return any(axis.is_longitude for axis in self.axes)

    def is_angle(self, axis: Axis) -> bool:
        return self.is_sphere and (axis.is_longitude or is_latitude(axis.direction))

    def is_horizontal(self, axis: Axis) -> bool:
        """Whether it is known to run along the globe's surface."""
        return self.is_angle(axis) or bool(
            self.surface and axis.direction in (a.name for a in self.surface.axes)
        )

    @property
    def is_mesh(self) -> bool:
        return self.surface is not None and self.surface.is_mesh

    @property
    def is_on_globe(self) -> bool:
        """Whether distances are degrees of arc. Those of a map projection, whose axes have units, are not."""
        if self.surface:
            return self.is_mesh or not all(axis.name in self.units for axis in self.surface.axes)
        return self.is_sphere

    @cached_property
    def main_axis(self) -> Axis:
        """The one with the most points, which on the globe is a horizontal one."""
        return max(self.axes, key=lambda axis: (self.is_horizontal(axis), len(axis.values)))

    def longest_side(self) -> tuple[float, int]:
        """The extent of the direction that has the most points, as a distance, and their number."""
        if self.surface and self.is_on_globe:
            return self.surface.longest_side()
        return self.main_axis.extent, len(self.main_axis.values)

    @cached_property
    def vertical(self) -> Axis | None:
        """The axis with a vertical's attributes or name, or else the shortest of three. A line has none."""
        others = [axis for axis in self.axes if not self.is_horizontal(axis) and len(axis.values) > 1]
        if len(self.axes) == 1 or not others:
            return None
        for axis in others:
            attrs = self.attributes_of(axis.name)
            if VERTICAL.fullmatch(axis.name) or "positive" in attrs or attrs.get("axis") == "Z":
                return axis
        if len(self.axes) < 3 and not self.is_mesh:
            return None
        return min(others, key=lambda axis: len(axis.values))

    # The state, and the whole arrays.

    @cached_property
    def _whole_slices(self) -> dict[str, slice]:
        ends = np.cumsum([0, *(math.prod(self.shape_of(name)) for name in self.variables)]).tolist()
        return {name: slice(ends[index], ends[index + 1]) for index, name in enumerate(self.variables)}

    @cached_property
    def _numbers(self) -> Array:
        """For each point of the whole arrays, its component or −1."""
        if self.wet is None:
            return np.arange(self.dim)
        return np.where(self.wet, np.cumsum(self.wet) - 1, -1)

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each variable lies in the state."""
        if self.wet is None:
            return self._whole_slices
        before = np.append(0, np.cumsum(self.wet)).tolist()
        return {
            name: slice(before[part.start], before[part.stop]) for name, part in self._whole_slices.items()
        }

    @property
    def dim(self) -> int:
        return max(part.stop for part in self.slices.values())

    @cached_property
    def unmasked(self) -> "Layout":
        return replace(self, wet=None)

    def with_land(self, x: Array, fill: float = 0.0) -> Array:
        """States (..., d) as those of the `unmasked` layout."""
        if self.wet is None:
            return x
        return np.where(self.wet, x[..., self._numbers], fill)

    def without_land(self, x: Array) -> Array:
        if self.wet is None:
            return x
        return x[..., self.wet]

    def split(self, x: Array, fill: float = 0.0) -> dict[str, Array]:
        """States (..., d) as a whole array for each variable, which has the `fill` on land."""
        x = self.with_land(x, fill)
        return {
            name: x[..., part].reshape(*x.shape[:-1], *self.shape_of(name))
            for name, part in self._whole_slices.items()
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
        return self.without_land(np.concatenate(parts, axis=-1, dtype=np.float64))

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

    def neighbours(self) -> list[Array]:
        """For each direction, every component's neighbour (d,). One at an edge or a coast is its own."""
        if self.is_mesh:
            return []
        found = []
        axes = [axis for axis in self.axes if len(axis.values) > 3]  # fewer points are levels, and not alike
        for axis, step in itertools.product(axes, (1, -1)):
            parts = []
            for name, part in self._whole_slices.items():
                numbers = self._numbers[part].reshape(self.shape_of(name))
                for index, each in enumerate(self.axes_of(name)):
                    if each.direction == axis.name:
                        places = np.arange(len(each.values)) + step
                        numbers = numbers.take(places, index, mode="wrap" if each.period else "clip")
                parts.append(numbers.ravel())
            beside = self.without_land(np.concatenate(parts))
            found.append(np.where(beside < 0, np.arange(self.dim), beside))
        return found

    # Places and distances.

    @cached_property
    def origin(self) -> Array:
        """Along each axis, where a variable lies that lacks it. That is the surface, however the levels are stored."""
        return np.array([surface_of(axis, self.attributes_of(axis.name)) for axis in self.axes])

    @cached_property
    def places(self) -> Array:
        """Those of the components, (d, k)."""
        along = np.tile(self.origin, (len(self._numbers), 1))
        for name, part in self._whole_slices.items():
            along[part, self.columns_of(name)] = grid_points(self.axes_of(name))
        return self.completed(self.without_land(along.T).T)

    @cached_property
    def sorting_columns(self) -> list[int]:
        """The coordinates by which reports are sorted, whatever the order of the axes."""
        columns = [
            index for index in range(len(self.names)) if not self.surface or index not in self.surface_columns
        ]
        vertical = self.vertical and self.vertical.name

        def rank(index: int) -> tuple[bool, bool, str]:
            name = self.names[index]
            return name != vertical, is_longitude(name) or name.lower().startswith("x"), name

        return sorted(columns, key=rank)

    def in_words(self, place: Array) -> str:
        """A place as a user would give it."""
        hidden = self.surface_columns if self.surface else []
        return ", ".join(
            f"{name}={place[index]:.6g}" for index, name in enumerate(self.names) if index not in hidden
        )

    @property
    def surface_columns(self) -> list[int]:
        assert self.surface is not None
        return [self.names.index(axis.name) for axis in self.surface.axes]

    def completed(self, along: Array) -> Array:
        """Places (n, k), from their coordinates along the axes."""
        if self.surface is None:
            return along
        return np.column_stack([along, self.surface.at(along[:, self.surface_columns])])

    @cached_property
    def scales(self) -> Array:
        """Each axis's factor in distances. One in another unit, such as hPa, gets the spacing of the main axis."""
        main, scales, on_surface = self.main_axis, [], {}
        if self.surface and self.is_on_globe:
            on_surface = dict(
                zip((axis.name for axis in self.surface.axes), self.surface.spacings, strict=True)
            )
        for axis in self.axes:
            units = {self.units.get(each.name) for each in (main, axis)} - {None}
            if self.vertical_scale and axis is self.vertical:
                scales.append(self.vertical_scale)
            elif self.is_angle(axis) or (len(units) < 2 and not self.is_on_globe):
                scales.append(1.0)
            else:
                scales.append(
                    on_surface.get(axis.name, on_surface.get(main.name, main.spacing)) / axis.spacing
                )
        return np.array(scales)

    @property
    def periods(self) -> Array:
        """For each coordinate of `positions`, its period or 0."""
        periods = self.scales * [axis.period or 0.0 for axis in self.axes]
        if not self.is_on_globe:
            return periods
        return np.append(np.zeros(3), periods[[not self.is_horizontal(axis) for axis in self.axes]])

    def _latitude_and_longitude(self) -> list[int]:
        return [list(map(test, self.names)).index(True) for test in (is_latitude, is_longitude)]

    def positions(self, places: Array) -> Array:
        """Places (n, k) as points whose distances are Euclidean. On the globe those are chords."""
        along = places[:, : len(self.axes)] * self.scales
        if not self.is_on_globe:
            return along
        on_globe = RADIUS * unit_vectors(places[:, self._latitude_and_longitude()])
        return np.column_stack([on_globe, along[:, [not self.is_horizontal(axis) for axis in self.axes]]])

    # Interpolation.

    def is_outside(self, axis: Axis, values: Array) -> Array:
        """Along one axis. A grid that goes round the globe also covers the caps beyond its last latitudes."""
        is_outside = axis.is_outside(values)
        for last in self._polar_rows(axis):
            is_outside &= ~((values * np.sign(last) > abs(last)) & (np.abs(values) <= 90))
        return is_outside

    def _polar_rows(self, axis: Axis) -> list[float]:
        """If it is the latitude of such a grid: its ends that lie within a step of a pole, but not on it."""
        goes_round = any(each.is_longitude and each.period for each in self.axes)
        if not (goes_round and is_latitude(axis.direction) and len(axis.values) > 1):
            return []
        step = 1.01 * np.abs(np.diff(axis.values)).max()
        return [end for end in (axis.values.min(), axis.values.max()) if 90 - step <= abs(end) < 90]

    def interpolation(self, places: Array, variables: Array) -> sparse.csr_array:
        """The matrix (n, d) that gives each variable, by its number, at its place.

        Beside a coast, the wet points share the whole weight. A place with none around it has an empty row.
        """
        blocks, order = [], []
        for index, name in enumerate(self.variables):
            order.append(np.flatnonzero(variables == index))
            blocks.append(self._interpolation_of(name, places[order[-1]]))
        matrix = sparse.csr_array(sparse.block_diag(blocks, format="csr"))[np.argsort(np.concatenate(order))]
        if self.wet is None:
            return matrix
        entries = (
            matrix.data * self.wet[matrix.indices],
            np.maximum(self._numbers, 0)[matrix.indices],
            matrix.indptr,
        )
        matrix = sparse.csr_array(entries, shape=(len(places), self.dim))
        matrix.eliminate_zeros()
        matrix.data /= np.repeat(matrix.sum(axis=1), np.diff(matrix.indptr))
        return matrix

    def _interpolation_of(self, variable: str, places: Array) -> sparse.csr_array:
        axes, along = self.axes_of(variable), places[:, self.columns_of(variable)]
        if self.surface and self.surface.is_mesh and self.surface.axes[0].name in self.variables[variable]:
            shares = self.surface.shares(places[:, -2:]).tocoo()
            rows, column = shares.row, self.variables[variable].index(self.surface.axes[0].name)
            return _blend(axes, along, rows, column, axes[column].values[shares.col], shares.data)
        matrix = interpolation(axes, along)
        easts = [index for index, axis in enumerate(axes) if axis.is_longitude]
        for north, axis in enumerate(axes if easts else ()):
            for last in self._polar_rows(axis):
                # The value at a pole is the mean over the last latitude.
                shares = np.maximum((along[:, north] * np.sign(last) - abs(last)) / (90 - abs(last)), 0)
                ring = axes[easts[0]].values
                rows = np.repeat(np.flatnonzero(shares), len(ring))
                if len(rows):
                    at_pole = _blend(
                        axes, along, rows, easts[0], np.resize(ring, len(rows)), shares[rows] / len(ring)
                    )
                    matrix = sparse.csr_array(sparse.diags_array(1 - shares) @ matrix + at_pole)
        return matrix


def _blend(
    axes: list[Axis], along: Array, rows: Array, column: int, values: Array, weights: Array
) -> sparse.csr_array:
    """For each place, the weighted sum of the interpolations to its `rows`, with other `values` in one column."""
    moved = along[rows]
    moved[:, column] = values
    sums = sparse.csr_array((weights, (rows, np.arange(len(rows)))), shape=(len(along), len(rows)))
    return sums @ interpolation(axes, moved)


def _wet_points(arrays: Mapping[Any, Any]) -> Array | None:
    """NaN marks land. An array of nothing but NaN is what xarray makes when it is given no values, and has none."""
    masks = [array.notnull().to_numpy().ravel() for array in arrays.values()]
    wet = np.concatenate([mask | ~mask.any() for mask in masks])
    if wet.all():
        return None
    return wet


def _packed(array: Array) -> str:
    return base64.b64encode(zlib.compress(np.ascontiguousarray(array).tobytes())).decode()


def _unpacked(text: str, kind: type) -> Array:
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), kind)
