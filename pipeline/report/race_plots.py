"""A referee's figures: the best error against the budget, the map of a search, and the performance profile."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from models import InputError
from models.numerics.arrays import Array
from pipeline.report.sections import in_words
from pipeline.report.style import (
    MOST_PANELS,
    Frame,
    Where,
    in_scale,
    label,
    log_if_wide,
    lost_note,
    method_styles,
    text,
)
from pipeline.report.tables import TITLES
from pipeline.scoring.comparisons import Map, maps_of, size_of, winners
from pipeline.scoring.naming import grouped, problem_name
from pipeline.scoring.totals import headline, totals_of
from pipeline.store.sources import Source, leaves_of

_MOST_PROFILES = 6  # beside the new ones; the others are grey
_WORST_SHOWN = 2.0  # times the best error; a worse trial has the last colour


def plot_budget(source: Source, *, ax: Where = None) -> Figure:
    """Plot each method's best score against the budget, with one line for each method and 95% intervals.

    At each budget a method is shown with its tuned cell, or else with the best of its cells there. Cells that have no
    `budget` stand at their number of samples. A hollow marker has lost runs.

    Args:
        source: A store's path, a sweep from `load` or any slice of it, or a list of results of `assimilate`.
        ax: Matplotlib Axes to draw on, one for each problem. By default a new figure is made.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> pipeline.plot_budget("outputs/results.zarr").savefig("budget.png")
    """
    leaves = [leaf for leaf in winners(leaves_of(source)) if size_of(leaf)]
    if not leaves:
        raise InputError("none of these runs has a budget or a number of samples")
    tasks = list(grouped(leaves, lambda leaf: leaf.task).values())
    frame, styles, handles = Frame(min(len(tasks), MOST_PANELS), ax, height=2.6), method_styles(leaves), {}
    for panel, cells in zip(frame.axes, tasks, strict=False):
        score = headline(cells[0])
        least, most = in_scale(values := [totals_of(leaf).score(score)[0] for leaf in cells], score)
        for method, line in grouped(sorted(cells, key=size_of), lambda leaf: leaf.method).items():
            sizes = list(map(size_of, line))
            middle, low, high = np.array([totals_of(leaf).score(score) for leaf in line]).T
            middle[(middle < least) | (middle > most)] = np.nan
            bars = np.maximum(np.nan_to_num([middle - low, high - middle]), 0.0)
            panel.errorbar(sizes, middle, bars, color=styles[method]["color"], linewidth=1.4, elinewidth=0.8)
            for leaf, size, value in zip(line, sizes, middle, strict=True):
                face = "white" if lost_note(leaf) else None
                panel.plot(size, value, **styles[method], markersize=5.5, markerfacecolor=face)
            handles[method] = Line2D([], [], **styles[method], markersize=5.5)
        has_budget = any("budget" in leaf.config for leaf in cells)
        panel.set(xlabel=in_words("budget" if has_budget else "samples"), ylabel=TITLES[score])
        panel.set_title(label(problem_name(cells[0], leaves, hide=["budget"]), 38), fontsize=9)
        log_if_wide(panel, "y", [value for value in values if least <= value <= most], 4.0)
        ticks = sorted(set(map(size_of, cells)))
        log_if_wide(panel, "x", ticks, 3.0)
        if len(ticks) <= 7:
            panel.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    return frame.legend(handles)


def plot_search(source: Source, *, ax: Where = None) -> Figure:
    """Plot a map of each search: its trials over the first two settings, coloured by their error.

    A ring marks the best, and a cross a trial that was stopped or diverged. A grid of settings that you have swept
    yourself gets the same map.

    Args:
        source: A store's path, or a sweep from `load` or any slice of it.
        ax: Matplotlib Axes to draw on, one for each search. By default a new figure is made.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> pipeline.plot_search("outputs/results.zarr").savefig("search.png")
    """
    leaves = leaves_of(source)
    if not (maps := maps_of(leaves, fewest=2)):
        raise InputError("no settings were searched or swept here: give trials=24")
    frame = Frame(min(len(maps), MOST_PANELS), ax, columns=2, height=2.5)
    if len(maps) > MOST_PANELS:
        frame.title(f"The first {MOST_PANELS} of {len(maps)} searches")
    for panel, each in zip(frame.axes, maps, strict=False):
        size = (
            f", N = {size_of(each.leaf)}" if "budget" not in each.leaf.config and size_of(each.leaf) else ""
        )
        panel.set_title(label(f"{each.leaf.method}: {problem_name(each.leaf, leaves)}{size}", 44), fontsize=8)
        _draw_map(frame.figure, panel, each)
    best = Line2D([], [], color="k", marker="o", markersize=10, fillstyle="none", linestyle="none")
    return frame.legend(
        {
            "the best": best,
            "stopped or diverged": Line2D([], [], color="#888888", marker="x", linestyle="none"),
        }
    )


def _draw_map(figure: Figure, panel: Axes, found: Map) -> None:
    """With one setting, the error takes the place of the second."""
    names = found.names[:2]
    trials = [
        (settings, error)
        for settings, error in found.trials
        if all(_is_number(settings.get(name)) for name in names)
    ]
    places = np.array([[settings[name] for name in names] for settings, _ in trials], float).reshape(
        -1, len(names)
    )
    errors = np.array([math.nan if error is None else error for _, error in trials])
    is_scored, is_best = (
        np.isfinite(errors),
        np.array([settings == found.best for settings, _ in trials], bool),
    )
    if len(names) == 1:
        top = errors[is_scored].max(initial=0.0)
        places = np.column_stack([places, np.where(is_scored, errors, top)])
        panel.plot(*places[is_scored].T, "o", color="#0072B2", markersize=4)
        panel.set_ylabel(found.score)
    elif is_scored.any():
        least, most = errors[is_scored].min(), errors[is_scored].max()
        scale = Normalize(least, min(most, _WORST_SHOWN * least) if least > 0 else most)
        x, y = places[is_scored].T
        dots = panel.scatter(x, y, c=errors[is_scored], s=28, norm=scale, cmap="viridis")
        bar = figure.colorbar(dots, ax=panel, extend="max" if most > scale.vmax else "neither")
        bar.set_label(found.score, fontsize=8)
        bar.ax.tick_params(labelsize=8)
    panel.plot(*places[~is_scored].T, "x", color="#888888", markersize=5)
    panel.plot(*places[is_best].T, "o", color="k", markersize=10, fillstyle="none")
    for axis, name, values in zip("xy", names, places.T, strict=False):
        panel.set(**{f"{axis}label": text(in_words(name))})
        log_if_wide(panel, axis, values.tolist())
    panel.margins(0.1)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def plot_profile(tracks: Mapping[str, Mapping[str, Array]], new: Collection[str], lost: float) -> Figure:
    """For each track, the share of the rows on which a method is within a ratio of the best (Dolan and Moré, 2002).

    The `new` methods and the best of the others are named. A ratio of `lost` is never reached.
    """
    frame, handles = Frame(len(tracks), height=2.8, is_wide=True), {}
    named = set(new)
    for ratios in tracks.values():
        named.update(
            sorted(ratios.keys() - set(new), key=lambda method: np.log(ratios[method]).mean())[
                :_MOST_PROFILES
            ]
        )
    styles = method_styles(sorted(named, key=lambda method: (method in new, method)))
    for panel, (track, ratios) in zip(frame.axes, tracks.items(), strict=True):
        for method in sorted(ratios, key=lambda method: np.log(ratios[method]).mean()):
            reached = np.sort(ratios[method][ratios[method] < lost])
            shares = np.arange(len(reached) + 1) / len(ratios[method])
            look: dict[str, Any] = {"color": "#CCCCCC", "linewidth": 0.7, "zorder": 1}
            if method in named:
                look = {
                    "color": styles[method]["color"],
                    "linewidth": 2.8 if method in new else 1.3,
                    "zorder": 2,
                }
            (line,) = panel.step([1, *reached, lost], [*shares, shares[-1]], where="post", **look)
            handles[method if method in named else "the others"] = line
        panel.set(
            xscale="log",
            xlim=(0.99, lost),
            ylim=(-0.02, 1.02),
            xlabel="ratio to the row's best",
            ylabel="share of the rows",
        )
        panel.minorticks_off()
        panel.set_xticks([1, 1.25, 1.5, 2, 3, 4], ["1", "1.25", "1.5", "2", "3", "4"])
        panel.set_title(f"{track} track", fontsize=9)
    return frame.legend(dict(sorted(handles.items(), key=lambda entry: entry[0] == "the others")))
