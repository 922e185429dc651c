"""Figures of one run: estimates with their bands, paths in the plane, and learned kernels."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from models import InputError
from pipeline.api.assimilate import density
from pipeline.cells.record import DIVERGED, OF_PREDICTIONS
from pipeline.report.style import Frame, Where, label, lost_note, styles_of, text
from pipeline.scoring.naming import by_problem, grouped, method_names, problem_name
from pipeline.scoring.totals import badness
from pipeline.store.reader import Leaf
from pipeline.store.sources import Source, leaves_of, smoothed_leaves

_MOST_TIMES = 1000  # about the pixels across a figure
_MOST_OF_DATA = 20_000  # times; a longer series would make a PDF slow to open
_MOST_METHODS = 4  # columns that fit on a page
_DIFFUSE = 3.0  # times the widest band after the first tenth of the times
_TIME_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7")
_FORECAST = "#D55E00"


def representatives(cells: Sequence[Leaf]) -> list[Leaf]:
    """Of each method that has a finished run, its best cell among those with most samples."""
    ready = [leaf for leaf in cells if len(leaf.finished_seeds)]
    return [
        min(rivals, key=lambda leaf: (-leaf.settings.get("method.samples", 0), badness(leaf)))
        for rivals in grouped(ready, lambda leaf: (leaf.method, leaf.version)).values()
    ]


def shown_seed(cells: Sequence[Leaf], kick: float | None = None) -> tuple[int, str]:
    """A seed picked without a look at the estimates, and the rule that picked it."""
    finished = [leaf.finished_seeds for leaf in cells]
    shared = functools.reduce(np.intersect1d, finished)
    if kick and cells[0].has_truth:
        for seed in shared[:200]:
            steps = np.diff(cells[0].dataset["truth"].sel(seed=seed).to_numpy(), axis=0)
            if (np.linalg.norm(steps, axis=1) > kick).sum() >= 2:
                return int(seed), f"the lowest whose truth jumps by over {kick:g} at least twice"
    return int(shared[0] if len(shared) else finished[0][0]), "the lowest finished"


def chosen_runs(source: Source, seed: int | None) -> tuple[dict[Leaf, Any], dict[Leaf, str], str]:
    leaves = leaves_of(source)
    chosen = representatives(leaves)
    if not chosen:
        raise InputError("there is no finished run to draw")
    if leaves[0].config["data"] is None or len({leaf.series for leaf in leaves}) > 1:
        chosen = representatives(next(cells for cells in by_problem(leaves) if representatives(cells)))
    if seed is None:
        seed = shown_seed(chosen)[0]
    runs = {leaf: leaf.dataset.sel(seed=seed) for leaf in chosen if seed in leaf.seeds}
    if not runs:
        raise InputError(f"seed={seed} was not run")
    names = method_names(leaves)
    return runs, {leaf: names[leaf] for leaf in runs}, f"{problem_name(chosen[0], leaves)}, seed {seed}"


def label_times(panel: Axes, leaf: Leaf, times: np.ndarray, named: bool = True) -> None:
    if named:
        panel.set_xlabel(text(leaf.notes.get("time_name", "time")))
    if times.dtype.kind == "M":
        panel.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=5))
        panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def _share_row(panels: list[Axes]) -> None:
    """One scale for all methods. A method that has run away, or a diffuse first band, leaves it."""
    curves = [np.asarray(line.get_ydata(), float) for panel in panels for line in panel.lines]
    ranges = [(curve.min(), curve.max()) for curve in (c[np.isfinite(c)] for c in curves) if len(curve)]
    for panel in panels[1:]:
        panel.sharey(panels[0])
    panels[0].autoscale(axis="y")
    if not ranges:
        return
    low, high = sorted(ranges, key=lambda ends: ends[1] - ends[0])[(len(ranges) - 1) // 2]
    bands = [
        np.ptp(np.asarray(path.vertices)[:, 1])
        for panel in panels
        for band in panel.collections
        for path in band.get_paths()[:1]
    ]
    reach, (bottom, top) = 1.5 * (high - low) + min(bands, default=0.0), panels[0].get_ylim()
    if reach > 0:
        panels[0].set_ylim(max(bottom, low - reach), min(top, high + reach))


def _line_width(times: np.ndarray) -> float:
    return 1.3 if len(times) < _MOST_TIMES / 2 else 0.7


def _with_band(panel: Axes, times: np.ndarray, curves: list[Any], colour: str) -> tuple[Any, Any]:
    """Draw a mean and its two ends. The first times are left out while the band still shows a diffuse prior."""
    mean, lower, upper = (np.array(curve, float) for curve in curves)
    widths = upper - lower
    if np.isfinite(widths).any():
        later = slice(len(widths) // 10, None)
        usual = np.nanmax(np.append(widths[later], np.nanmedian(widths)))
        is_diffuse = np.logical_or.accumulate((widths > _DIFFUSE * usual)[::-1])[::-1]
        mean[is_diffuse] = lower[is_diffuse] = np.nan
    band = panel.fill_between(times, lower, upper, color=colour, alpha=0.3, linewidth=0)
    return band, panel.plot(times, mean, color=colour, linewidth=_line_width(times))[0]


def component_label(leaf: Leaf, component: int) -> str:
    priors = leaf.config.get("unknown", {})
    names = dict(enumerate(leaf.state_names)) | dict(enumerate(priors, leaf.config["dim"] - len(priors)))
    return text(names[component], 18) if component in names else f"$x_{{{component + 1}}}$"


def plot_estimates(
    source: Source,
    seed: int | None = None,
    components: Sequence[Any] | None = None,
    *,
    ax: Where = None,
    smoothed: bool = False,
) -> Figure:
    """Plot one run's means and 95% bands over the truth or the data.

    It draws the first problem, and the four best methods, each with its best setting.

    Args:
        source: A store's path, a sweep from `load` or any slice of it, or one result of `assimilate` or a
            list of them.
        seed: The run to draw. By default the lowest seed that has finished.
        components: Names of the components, or their indices, counted from 0. Labels count from 1. By default up
            to three are drawn.
        ax: An array of Matplotlib Axes, with a row for each component and a column for each method. A single
            Axes gets all the methods, for one component. By default a new figure is made.
        smoothed: Whether to draw the smoother's estimates in place of the filter's.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> model, _, truth, y = models.linear(dim=2, steps=10).simulate(seed=0)
        >>> results = [pipeline.assimilate(model, y, name, truth=truth) for name in ("kalman", "etkf")]
        >>> pipeline.plot_estimates(results, components=[0]).savefig("estimates.png")
    """
    runs, names, title = chosen_runs(smoothed_leaves(leaves_of(source)) if smoothed else source, seed)
    runs = {leaf: runs[leaf] for leaf in runs if leaf in sorted(runs, key=badness)[:_MOST_METHODS]}
    first = next(iter(runs))
    states = first.dataset["state"].to_numpy().tolist()
    overlaid = isinstance(ax, Axes)
    if overlaid:
        usual = states[:1]
    elif len(states) >= 9:
        usual = states[2:9:3]
    else:
        usual = states[:3]
    if components is None:
        components = usual
    else:
        numbers = {name: number for number, name in enumerate(first.state_names)}
        components = [numbers.get(each, each) for each in np.ravel(np.array(components, object))]
    if not components or not set(components) <= set(states):
        raise InputError(f"components must be some of {states[0]} to {states[-1]}")
    direct = first.notes["direct"]
    if first.has_truth or ax is not None or "layout" in first.notes:
        indirect = []
    else:
        indirect = [
            c
            for c in first.dataset["channel"].to_numpy().tolist()
            if c >= len(direct) or direct[c] not in components
        ][:2]
    columns = 1 if overlaid else len(runs)
    frame = Frame((len(components) + len(indirect)) * columns, ax, columns, 1.4, is_wide=True)
    grid = np.array(frame.axes, object).reshape(-1, columns).repeat(len(runs) // columns, axis=1)
    styles, handles, kind = (
        styles_of(names),
        dict[str, Any](),
        "smoothed mean" if first.shows_smoother else "mean",
    )
    for column, (leaf, run) in zip(grid.T, runs.items(), strict=True):
        every = leaf.settings["keep_every"]
        run = run.isel(time=slice(every - 1, None, every)).isel(
            time=slice(_MOST_OF_DATA if leaf.config["data"] else 150)
        )
        times, colour = run["time"].to_numpy(), styles[leaf]["color"]
        dots = {"linestyle": "none", "marker": ".", "markersize": 3, "color": "#555555"}
        for panel, component in zip(column, components, strict=False):
            of_component = run.sel(state=component)
            curves = [of_component[name] for name in ("estimate", "lower", "upper")]
            handles[f"{names[leaf]}: {kind}, 95% band"] = _with_band(panel, times, curves, colour)
            if leaf.has_truth:
                (handles["truth"],) = panel.plot(times, of_component["truth"], "k--", linewidth=0.9)
            if leaf.config["data"] and component in direct:
                (handles["data"],) = panel.plot(
                    times, run["observation"].sel(channel=direct.index(component)), **dots
                )
        for panel, channel in zip(column[len(components) :], indirect, strict=True):
            (handles["data"],) = panel.plot(times, run["observation"].sel(channel=channel), **dots)
        diverged = ", diverged here" if run["status"] == DIVERGED else ""
        column[0].set_title(label(names[leaf] + lost_note(leaf) + diverged, 84 // columns), fontsize=9)
        for panel in column:
            if frame.is_new and panel is not column[0]:
                panel.sharex(column[0])
            label_times(panel, leaf, times, panel is column[-1])
    labels = [component_label(first, component) for component in components]
    labels += [text(first.notes["channels"][channel], 18) for channel in indirect]
    for row, name in zip(grid, labels, strict=True):
        row[0].set_ylabel(name)
        if frame.is_new:
            _share_row(list(row))
    cut = ", smoothed" if first.shows_smoother else ""
    if len(times) < first.dataset.sizes["time"]:
        cut += f", first {len(times):,} times"
    frame.title(title + cut, room=0.8)
    if overlaid:
        frame.axes[0].set_title(label(title + cut), fontsize=9)
    return frame.legend(handles)


def plot_predictions(
    source: Source, seed: int | None = None, channels: Sequence[Any] | None = None, *, ax: Where = None
) -> Figure:
    """Plot the data with their predictions and 95% intervals, and any forecast past them, on one time axis.

    Each prediction was made before its observation was seen. It draws the best method of the first problem.

    Args:
        source: A store's path, a sweep from `load` or any slice of it, or one result of `assimilate` or a
            list of them.
        seed: The run to draw. By default the lowest seed that has finished.
        channels: Names of the channels, or their indices, counted from 0. By default up to three are drawn.
        ax: Matplotlib Axes, one for each channel. By default a new figure is made.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> result = pipeline.assimilate(models.linear(dim=1), [0.3, 0.1, 0.4], "kalman", horizon=5)
        >>> pipeline.plot_predictions(result).savefig("predictions.png")
    """
    leaves = with_predictions(leaves_of(source))
    if not leaves:
        raise InputError("no run has predictions to draw: they come with data=, or with a horizon")
    runs, names, title = chosen_runs(leaves, seed)
    leaf = min(runs, key=badness)
    run, numbers = (
        runs[leaf].isel(time=slice(-_MOST_OF_DATA, None)),
        runs[leaf]["channel"].to_numpy().tolist(),
    )
    titles = dict(enumerate(leaf.notes.get("channels", ())))
    by_title = {name: number for number, name in titles.items()}
    chosen = (
        numbers[:3]
        if channels is None
        else [by_title.get(each, each) for each in np.ravel(np.array(channels, object))]
    )
    if not chosen or not set(chosen) <= set(numbers):
        raise InputError(f"channels must be some of {numbers[0]} to {numbers[-1]}, or their names")
    frame, times = (
        Frame(len(chosen), ax, 1, 2.6 if len(chosen) == 1 else 1.6, is_wide=True),
        run["time"].to_numpy(),
    )
    last, handles = len(times) - leaf.config.get("horizon", 0), dict[str, Any]()
    for panel, channel in zip(frame.axes, chosen, strict=True):
        curves = [run[name].sel(channel=channel).to_numpy() for name in OF_PREDICTIONS]
        fit = _with_band(panel, times[:last], [curve[:last] for curve in curves], _TIME_COLOURS[0])
        handles[f"{names[leaf]}: prediction, 95% interval"] = fit
        if last < len(times):
            ahead = [curve[max(last - 1, 0) :] for curve in curves]
            band = panel.fill_between(
                times[max(last - 1, 0) :], *ahead[1:], color=_FORECAST, alpha=0.3, linewidth=0
            )
            (line,) = panel.plot(
                times[max(last - 1, 0) :], ahead[0], color=_FORECAST, linewidth=_line_width(times)
            )
            handles["forecast, 95% interval"] = band, line
        size = 2.5 * _line_width(times)
        observed = run["observation"].sel(channel=channel)
        (handles["data"],) = panel.plot(times, observed, ".", markersize=size, color="#333333", zorder=1.5)
        name = titles.get(channel, str(channel))
        panel.set_ylabel(f"channel {name}" if name.isdigit() else text(name, 18))
        label_times(panel, leaf, times, panel is frame.axes[-1])
    frame.title(title, room=0.3)
    return frame.legend(handles)


def with_predictions(leaves: Sequence[Leaf]) -> list[Leaf]:
    """Reports are left out, because each of their channels is at another place at each time."""
    return [
        leaf
        for leaf in leaves
        if "predicted" in leaf.dataset and not leaf.layout and len(leaf.finished_seeds)
    ]


def plot_path(source: Source, seed: int | None = None) -> Figure:
    """The truth and the estimates in the plane of the first two components."""
    runs, names, title = chosen_runs(source, seed)
    frame = Frame(1, height=2.8)
    (panel,) = frame.axes
    styles, handles = styles_of(names), {}
    for leaf, run in runs.items():
        path = run["estimate"].to_numpy()[:_MOST_TIMES, :2].T
        (handles[names[leaf] + lost_note(leaf)],) = panel.plot(
            *path, **styles[leaf], markersize=4, linewidth=0.8, fillstyle="none"
        )
    if leaf.has_truth:
        (handles["truth"],) = panel.plot(
            *run["truth"].to_numpy()[:_MOST_TIMES, :2].T, "k.--", markersize=3, linewidth=0.8
        )
    panel.set(xlabel=component_label(leaf, 0), ylabel=component_label(leaf, 1))
    panel.set_title(label(title, 40), fontsize=9)
    return frame.legend(handles)


def with_kernels(leaves: Sequence[Leaf]) -> list[Leaf]:
    return [leaf for leaf in leaves if leaf.settings.get("method.keep_kernels") and leaf.settings["dim"] >= 2]


def plot_kernels(
    source: Source, seed: int | None = None, times: Sequence[Any] | None = None, *, ax: Where = None
) -> Figure:
    """Plot the kernels of one run in the first two components, as centres and 95% ellipses.

    The run must have been made with `keep_kernels`. A centre's size shows its weight.

    Args:
        source: A store's path, a sweep from `load` or any slice of it, or one result of `assimilate` or a
            list of them.
        seed: The run to draw. By default the lowest seed that has finished.
        times: The times to draw. By default four, evenly spaced.
        ax: Matplotlib Axes to draw on, one for each method. By default a new figure is made.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> model, _, _, y = models.synthetic().simulate(seed=0)
        >>> result = pipeline.assimilate(model, y, "bsdef", keep_kernels=True)
        >>> pipeline.plot_kernels(result, times=[0.5, 1.0]).savefig("kernels.png")
    """
    leaves = with_kernels(leaves_of(source))
    if not leaves:
        raise InputError(
            "no cell has kernels to draw: run with method.keep_kernels=true and dim of at least 2"
        )
    runs, names, title = chosen_runs(leaves, seed)
    frame = Frame(len(runs), ax, columns=2, height=3.0)
    circle = 2.448 * np.array([f(np.linspace(0, 2 * np.pi, 60)) for f in (np.cos, np.sin)])
    handles: dict[str, Any] = {}
    for panel, (leaf, run) in zip(frame.axes, runs.items(), strict=True):
        every = run["time"].to_numpy()
        if times is None:
            wanted = every[np.linspace(0, len(every) - 1, 5).astype(int)[1:]]
        else:
            wanted = times
        if leaf.has_truth:
            (handles["true path"],) = panel.plot(
                *run["truth"].to_numpy()[:, :2].T, color="#777777", linewidth=0.8
            )
        for index, time in enumerate(wanted):
            at, colour = run.sel(time=time, method="nearest"), _TIME_COLOURS[index % len(_TIME_COLOURS)]
            if not (at["kernel_weight"] > 0).any():
                continue
            plane = density(at).marginal([0, 1])
            for mean, root in zip(plane.means, plane.factors[0], strict=True):
                # As an artist, so that a very wide kernel does not stretch the axes.
                panel.add_artist(Line2D(*(mean[:, None] + root @ circle), color=colour, linewidth=0.7))
            when = at["time"].to_numpy()
            if when.dtype.kind == "f":
                name = f"t = {when:g}"
            else:
                name = str(when.astype("datetime64[s]"))
            handles[name] = panel.scatter(
                plane.means[:, 0], plane.means[:, 1], 8 + 22 * plane.weights, color=colour, zorder=3
            )
            if leaf.has_truth:
                (handles["truth then"],) = panel.plot(
                    *at["truth"].to_numpy()[:2], "k+", markersize=7, zorder=4
                )
        panel.set(xlabel=component_label(leaf, 0), ylabel=component_label(leaf, 1))
        panel.set_title(label(names[leaf] + lost_note(leaf)), fontsize=9)
    frame.title(title)
    return frame.legend(handles)
