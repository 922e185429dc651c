"""Figures of fields: maps at one time, their animation, and the error at each scale."""

import io
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from scipy import fft

from models import InputError
from models.axes import Axis, grid_points
from models.layout import Layout
from models.numerics.arrays import Array
from pipeline.report.state_plots import chosen_runs
from pipeline.report.style import TWO_COLUMNS, Frame, in_small_type, label, log_if_wide, styles_of, text
from pipeline.scoring.totals import badness
from pipeline.store.reader import Leaf
from pipeline.store.sources import Source

_MOST_METHODS = 3  # rows that fit on a page
_MOST_MARKS = 0.3  # reports for each grid point, beyond which the marks would hide the map
_LAND = "#D9D4C7"
_MOST_TIMES = 24  # in an animation, and in the mean of a spectrum


@dataclass(frozen=True)
class Plane:
    """A variable over two axes, over a mesh, or over its only axis. `levels` has the index along any other."""

    layout: Layout
    variable: str
    levels: dict[str, int]

    @classmethod
    def of(cls, layout: Layout | None, variable: str | None, at: Mapping[str, float]) -> "Plane":
        if layout is None:
            raise InputError("maps need all the components of a model with a layout")
        variable = variable or next(iter(layout.variables))
        if variable not in layout.variables:
            raise InputError(f"variable={variable} is not one of {', '.join(layout.variables)}")
        axes = layout.axes_of(variable)
        # The vertical is cut, unless the user cuts another axis.
        ordered = sorted(
            axes,
            key=lambda axis: (axis.name not in at, layout.is_horizontal(axis), axis is not layout.vertical),
        )
        cut = ordered[: -1 if layout.is_mesh else -2]
        if set(at) - {axis.name for axis in cut}:
            raise InputError(f"at={dict(at)} is not valid: it chooses along one of three axes")
        wanted = {**dict(zip(layout.names, layout.origin, strict=False)), **at}
        levels = {
            axis.name: int(np.abs(axis.values - wanted.get(axis.name, wanted[axis.direction])).argmin())
            for axis in cut
        }
        return cls(layout, variable, levels)

    @property
    def axes(self) -> list[Axis]:
        return [axis for axis in self.layout.axes_of(self.variable) if axis.name not in self.levels]

    @property
    def is_curved(self) -> bool:
        """Whether it is drawn at the latitudes and longitudes of a curvilinear grid or a mesh."""
        if (surface := self.layout.surface) is None:
            return False
        return {axis.direction for axis in self.axes} == {axis.name for axis in surface.axes}

    @property
    def is_map(self) -> bool:
        return self.is_curved or len(self.axes) == 2

    @cached_property
    def coordinates(self) -> Array:
        """The latitudes and longitudes (2, *shape) of a curved plane."""
        assert self.layout.surface is not None
        directions = [axis.direction for axis in self.axes]
        along = grid_points(self.axes)[:, [directions.index(axis.name) for axis in self.layout.surface.axes]]
        return self._on_one_turn(self.layout.surface.at(along)).T.reshape(
            2, *(len(axis.values) for axis in self.axes)
        )

    def _on_one_turn(self, places: Array) -> Array:
        """With the longitudes round the middle of the grid, which may lie on the date line."""
        assert self.layout.surface is not None
        x, y, _ = self.layout.surface.vectors.mean(axis=0)
        middle = np.degrees(np.arctan2(y, x))
        return np.column_stack([places[:, 0], middle + (places[:, 1] - middle + 180) % 360 - 180])

    @property
    def title(self) -> str:
        levels = (
            f" at {name} = {self.layout.all_axes[name].values[index]:g}"
            for name, index in self.levels.items()
        )
        return self.named(self.variable) + "".join(levels)

    def named(self, name: str) -> str:
        if name not in self.layout.units:
            return name
        return f"{name} ({self.layout.units[name]})"

    def values(self, state: Any) -> Array:
        return self.layout.split(np.asarray(state), np.nan)[self.variable][
            tuple(self.levels.get(name, slice(None)) for name in self.layout.variables[self.variable])
        ]

    def marks(self, now: xr.Dataset) -> Array:
        """The places (n, axes) of the reports of this variable that are nearest to this plane."""
        if "report_place" not in now:
            return np.zeros((0, 1 + self.is_map))
        is_own = now["report_variable"].to_numpy() == list(self.layout.variables).index(self.variable)
        columns = dict(zip(self.layout.names, now["report_place"].to_numpy()[is_own].T, strict=False))
        is_near = np.ones(is_own.sum(), bool)
        for name, index in self.levels.items():
            axis = self.layout.all_axes[name]
            is_near &= np.abs(columns[axis.direction][:, None] - axis.values).argmin(axis=1) == index
        if self.is_curved:
            return self._on_one_turn(np.column_stack([columns["lat"], columns["lon"]])[is_near])
        return np.column_stack([axis.on_grid(columns[axis.direction][is_near]) for axis in self.axes])


def _kept_times(run: xr.Dataset) -> Array:
    """The numbers of the times that have an estimate."""
    return np.flatnonzero(run["estimate"].isel(state=0).notnull().to_numpy())


def _some(indices: Array) -> Array:
    return indices[np.unique(np.linspace(0, len(indices) - 1, _MOST_TIMES).round().astype(int))]


def _number_of(run: xr.Dataset, time: Any) -> int:
    """That of the nearest time which has an estimate."""
    kept, times = _kept_times(run), run["time"].to_numpy()
    if not len(kept):
        raise InputError("the run has no estimate to draw")
    if time is None:
        return int(kept[-1])
    try:
        wanted = np.datetime64(time) if times.dtype.kind == "M" else float(time)
    except (TypeError, ValueError):
        wanted = None
    slack = (times[-1] - times[0]) / (2 * len(times))
    if wanted is None or not times[0] - slack <= wanted <= times[-1] + slack:
        raise InputError(f"time={time} is not valid: the run goes from {times[0]} to {times[-1]}")
    return int(kept[np.abs(times[kept] - wanted).argmin()])


def _pictures(plane: Plane, now: xr.Dataset) -> dict[str, Array]:
    planes = {name: plane.values(now[name]) for name in ("truth", "estimate", "spread") if name in now}
    if "truth" not in planes:
        return planes
    return {**planes, "error": planes["estimate"] - planes["truth"]}


def _known(values: Array) -> Array:
    if np.isnan(values).all():
        return np.zeros(1)
    return values[~np.isnan(values)]


def _scales(rows: Sequence[dict[str, Array]]) -> dict[str, dict[str, Any]]:
    """One for the states, and one for the sizes of the error and the spread, so that these can be compared."""
    state = rows[0].get("truth", rows[0]["estimate"])
    low, high = np.quantile(_known(state), [0.002, 0.998])
    sizes = [np.quantile(np.abs(_known(row.get("error", row["spread"]))), 0.995) for row in rows]
    reach = float(np.median(sizes)) or 1.0
    of_state = {"cmap": "viridis", "vmin": low, "vmax": high}
    return {
        "truth": of_state,
        "estimate": of_state,
        "error": {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach},
        "spread": {"cmap": "magma_r", "vmin": 0, "vmax": reach},
    }


def _draw(panel: Axes, plane: Plane, values: Array, scale: dict[str, Any]) -> Any:
    across = plane.axes[-1]
    panel.tick_params(labelsize=7)
    if plane.is_map:
        panel.set_facecolor(_LAND)
    if plane.is_curved:
        return _draw_curved(panel, plane.coordinates, values, scale)
    panel.set_xlabel(text(plane.named(across.name)), fontsize=8)
    if values.ndim == 1:
        return panel.plot(across.values, values, linewidth=1.2)[0]
    up = plane.axes[0]
    panel.set_ylabel(text(plane.named(up.name)), fontsize=8)
    panel.set_box_aspect(float(np.clip((up.extent or 1) / (across.extent or 1), 0.4, 1.5)))
    return panel.pcolormesh(across.values, up.values, values, shading="nearest", rasterized=True, **scale)


def _draw_curved(panel: Axes, coordinates: Array, values: Array, scale: dict[str, Any]) -> Any:
    """As cells, or as dots on a mesh and on a grid that the map's edge cuts."""
    lat, lon = coordinates
    panel.set_xlabel("longitude", fontsize=8)
    panel.set_ylabel("latitude", fontsize=8)
    panel.set_box_aspect(
        float(np.clip(np.ptp(lat) / (np.ptp(lon) * np.cos(np.radians(lat.mean())) or 1), 0.4, 1.5))
    )
    if values.ndim == 1 or max(np.abs(np.diff(lon, axis=k)).max() for k in (0, 1)) > 180:
        size = float(np.clip(15_000 / values.size, 0.3, 60))
        return panel.scatter(
            lon, lat, size, values, linewidths=0, plotnonfinite=True, rasterized=True, **scale
        )
    with warnings.catch_warnings(action="ignore"):  # that a turned grid's coordinates do not only rise
        return panel.pcolormesh(lon, lat, values, shading="nearest", rasterized=True, **scale)


def _when(run: xr.Dataset, number: int) -> str:
    time = run["time"].to_numpy()[number]
    if time.dtype.kind == "M":
        return str(np.datetime_as_string(time, "auto"))
    return f"time {time:g}"


def _maps(runs: dict[str, xr.Dataset], plane: Plane, number: int) -> tuple[Figure, dict[str, Any]]:
    """A row for each run. Also returns what is drawn in the last row, by name."""
    rows = [_pictures(plane, run.isel(time=number)) for run in runs.values()]
    names = [name for name in ("truth", "estimate", "error", "spread") if name in rows[0]]
    scales = _scales(rows)
    figure = Figure(figsize=(TWO_COLUMNS, 0.9 + 6.6 / max(len(names), 3) * len(rows)), layout="constrained")
    panels = figure.subplots(len(rows), len(names), squeeze=False, sharex=True, sharey=plane.is_map)
    drawn: dict[str, Any] = {}
    for row_panels, (method, run), row in zip(panels, runs.items(), rows, strict=True):
        for panel, name in zip(row_panels, names, strict=True):
            drawn[name] = _draw(panel, plane, row[name], scales[name])
            panel.set_title("Truth" if name == "truth" else label(f"{method}: {name}", 24), fontsize=8)
            in_small_type(panel)
            if plane.is_map:
                panel.label_outer()
        if len(marks := plane.marks(run.isel(time=number))) <= _MOST_MARKS * row["spread"].size:
            if plane.is_map:
                heights = marks[:, 0]
            else:
                heights = np.zeros(len(marks))
            size = float(np.clip(60 / (len(marks) + 1) ** 0.5, 2, 6))
            look = {"color": "#0072B2", "markeredgewidth": 0, "markersize": size}
            drawn["marks"] = row_panels[-1].plot(
                marks[:, -1], heights, ".", scalex=False, scaley=False, **look
            )[0]
    for column, name in zip(panels.T, names, strict=True) if plane.is_map else ():
        figure.colorbar(drawn[name], ax=column, location="bottom", aspect=14, shrink=0.9).ax.tick_params(
            labelsize=7
        )
    return figure, drawn


def _best(
    source: Source, seed: int | None, count: int
) -> tuple[dict[Leaf, xr.Dataset], dict[Leaf, str], str]:
    runs, names, title = chosen_runs(source, seed)
    return {leaf: runs[leaf] for leaf in sorted(runs, key=badness)[:count]}, names, title


def has_maps(source: Source, seed: int) -> bool:
    leaf, run = next(iter(_best(source, seed, 1)[0].items()))
    return leaf.layout is not None and len(_kept_times(run)) > 0


def plot_fields(
    source: Source,
    time: Any = None,
    variable: str | None = None,
    seed: int | None = None,
    *,
    at: Mapping[str, float] | None = None,
) -> Figure:
    """Draw maps of the truth, the estimate, its error and its spread. Dots on the last map mark the reports.

    It draws the first problem, with a row for each of the three best methods.

    Args:
        source: A store's path, a sweep from `load` or any slice of it, or one result of `assimilate` or a
            list of them.
        time: A number, or a date if the times are dates. The nearest time that was kept is drawn. By default
            the last.
        variable: One of the layout's variables. By default the first.
        seed: The run to draw. By default the lowest seed that has finished.
        at: For a variable with three axes, the place along one of them, as in {"z": 10}. By default the surface.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> model, _, truth, y = models.kolmogorov(size=16, steps=3).simulate(seed=0)
        >>> result = pipeline.assimilate(model, y, "letkf", truth=truth)
        >>> pipeline.plot_fields(result, time=2.0).savefig("maps.png")
    """
    runs, names, title = _best(source, seed, _MOST_METHODS)
    leaf, run = next(iter(runs.items()))
    plane, number = Plane.of(leaf.layout, variable, at or {}), _number_of(run, time)
    figure, _ = _maps({names[leaf]: run for leaf, run in runs.items()}, plane, number)
    figure.suptitle(label(f"{title}: {plane.title}, {_when(run, number)}", 100), fontsize=9)
    return figure


def animation(source: Source, seed: int) -> bytes:
    """The best method's maps over time, as a GIF."""
    runs, names, _ = _best(source, seed, 1)
    ((leaf, run),) = runs.items()
    plane, numbers = Plane.of(leaf.layout, None, {}), _kept_times(run)[-_MOST_TIMES:]
    run = run[
        [name for name in ("truth", "estimate", "spread", "report_place", "report_variable") if name in run]
    ]
    run = run.isel(time=numbers).load()
    figure, drawn = _maps({names[leaf]: run}, plane, len(numbers) - 1)
    canvas, title, frames = FigureCanvasAgg(figure), figure.suptitle("-", fontsize=9), []
    canvas.draw()
    figure.set_layout_engine(None)
    for number in range(len(numbers)):
        for name, values in _pictures(plane, now := run.isel(time=number)).items():
            drawn[name].set(**{"array" if plane.is_map else "ydata": values.ravel()})
        if "marks" in drawn:
            marks = plane.marks(now)
            drawn["marks"].set_data(marks[:, -1], marks[:, 0] * (plane.is_map))
        title.set_text(text(f"{plane.title}, {_when(run, number)}", 100))
        canvas.draw()
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    frames[0].save(file := io.BytesIO(), "GIF", save_all=True, append_images=frames[1:], duration=250, loop=0)
    return file.getvalue()


def spectrum(values: Array, axes: Sequence[Axis]) -> Array:
    """The mean square of a field in each band of whole waves across the grid. The bands add up to all of it."""
    coefficients, squares = values, np.zeros(values.shape)
    for index, axis in enumerate(axes):
        size = len(axis.values)
        if axis.period:
            coefficients, waves = fft.fft(coefficients, axis=index, norm="ortho"), fft.fftfreq(size, 1 / size)
        else:  # cosines, so that the jump between the two edges adds no short waves
            coefficients, waves = fft.dct(coefficients, axis=index, norm="ortho"), np.arange(size) / 2
        squares += np.expand_dims(waves**2, tuple(other for other in range(len(axes)) if other != index))
    bands = np.floor(np.sqrt(squares) + 0.5).astype(int)
    return np.bincount(bands.ravel(), np.abs(coefficients.ravel()) ** 2) / values.size


def plot_spectra(source: Source, seed: int) -> Figure:
    """The truth's spectrum, and that of each method's error, over some of the scored times."""
    runs, names, title = _best(source, seed, 2 * _MOST_METHODS)
    plane = Plane.of(next(iter(runs)).layout, None, {})
    frame, styles, lines = Frame(1), styles_of(names), dict[str, Any]()
    (panel,), most_waves = frame.axes, max(len(axis.values) for axis in plane.axes) // 2

    def drawn(states: Array, **look: Any) -> Any:
        power = np.mean(
            [spectrum(np.nan_to_num(plane.values(state)), plane.axes) for state in states], axis=0
        )
        waves = np.arange(1, most_waves + 1)[: len(power) - 1]
        return panel.semilogy(waves, power[waves], markevery=0.2, markersize=4, **look)[0]

    for leaf, run in runs.items():
        if len(kept := _kept_times(run)) and kept[-1] >= leaf.burn_in_steps:
            snapshots = run[["truth", "estimate"]].isel(time=_some(kept[kept >= leaf.burn_in_steps])).load()
            lines["the truth"] = lines.get("the truth") or drawn(
                snapshots["truth"].to_numpy(), color="k", linestyle=":"
            )
            lines[f"{names[leaf]}: error"] = drawn(
                (snapshots["estimate"] - snapshots["truth"]).to_numpy(), **styles[leaf]
            )
    panel.set(xlabel="waves across the domain", ylabel="mean square in each band")
    log_if_wide(panel, "x", [1, most_waves], ratio=1.0)
    panel.set_ylim(bottom=max(panel.get_ylim()[0], 1e-7 * panel.get_ylim()[1]))
    frame.title(f"{title}: {plane.title}")
    return frame.legend(lines)
