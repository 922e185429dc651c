"""Figures of scores."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from models import InputError
from models.numerics.arrays import Array
from pipeline.cells.record import DONE
from pipeline.report.sections import in_words, proper
from pipeline.report.style import (
    MOST_PANELS,
    Frame,
    Where,
    in_scale,
    label,
    log_if_wide,
    lost_note,
    method_styles,
    share_scale,
    styles_of,
    text,
)
from pipeline.report.tables import TITLES
from pipeline.scoring.comparisons import is_race
from pipeline.scoring.naming import by_problem, grouped, method_names, problem_name, short, shown
from pipeline.scoring.totals import COSTS, badness, headline, totals_of
from pipeline.store.reader import Leaf, telling_keys
from pipeline.store.sources import Source, leaves_of, smoothed_leaves

_OFF_SCALE = "off the scale"
_MOST_BANDS = 5  # in one panel; more would hide the curves


def problem_panels(leaves: list[Leaf], ax: Where, **size: Any) -> tuple[Frame, list[tuple[Axes, list[Leaf]]]]:
    problems = by_problem(leaves)
    frame = Frame(min(len(problems), MOST_PANELS) if ax is None else len(problems), ax, **size)
    if len(problems) > MOST_PANELS:
        frame.title(f"The first {MOST_PANELS} of {len(problems)} problems")
    for panel, cells in zip(frame.axes, problems, strict=False):
        panel.set_title(label(problem_name(cells[0], leaves), 30 if len(problems) > 2 else 38), fontsize=9)
    return frame, list(zip(frame.axes, problems, strict=False))


def _legend(frame: Frame, handles: dict[str, Any], names: dict[Leaf, str]) -> Figure:
    cells = grouped(names, names.__getitem__)
    entries = sorted(handles.items(), key=lambda entry: entry[0] == _OFF_SCALE)
    return frame.legend({_entry(name, cells.get(name, [])): handle for name, handle in entries})


def _entry(name: str, cells: list[Leaf]) -> str:
    """With the numbers of samples, if the name does not say them."""
    sizes = sorted({leaf.settings.get("method.samples") or 0 for leaf in cells} - {0})
    if sizes and "samples=" not in name:
        name += f", N = {sizes[0]:,}" + f" to {sizes[-1]:,}" * (len(sizes) > 1)
    return name + lost_note(*cells)


def _off_scale(panel: Axes, places: Any, is_above: bool, colour: Any, handles: dict[str, Any]) -> None:
    """Arrows at the panel's edge, in place of values that would flatten the others."""
    if len(places):
        look: dict[str, Any] = {
            "linestyle": "none",
            "marker": 6 if is_above else 7,
            "markersize": 8,
            "clip_on": False,
        }
        panel.plot(
            places,
            [float(is_above)] * len(places),
            color=colour,
            transform=panel.get_xaxis_transform(),
            **look,
        )
        handles[_OFF_SCALE] = Line2D([], [], color="#555555", **look)


def _share(frame: Frame, places: list[tuple[Axes, list[Leaf]]], reached: dict[Axes, list[float]]) -> None:
    """Among panels of one model and score. The caller's own axes stay apart."""
    groups: dict[Any, list[Axes]] = {}
    for panel, (first, *_) in places:
        groups.setdefault((first.settings["model"], headline(first)) if frame.is_new else panel, []).append(
            panel
        )
    for panels in groups.values():
        share_scale(panels, [value for panel in panels for value in reached[panel]])


def windows(leaf: Leaf) -> tuple[np.ndarray, int]:
    """The middle times of at most 200 windows, and how many times each holds."""
    times = leaf.dataset["time"].to_numpy()
    window = math.ceil(len(times) / 200)
    return times[window // 2 :: window][: len(times) // window], window


def _bars(scores: Sequence[tuple[float, float, float]]) -> tuple[np.ndarray, np.ndarray]:
    value, low, high = np.array(scores).T
    return value, np.maximum(np.nan_to_num([value - low, high - value]), 0.0)


def plot_error(source: Source, *, ax: Where = None, smoothed: bool = False) -> Figure:
    """Plot the RMSE over time, with a panel for each problem. From five seeds on, up to five curves have 95% bands.

    Args:
        source: A store's path, a sweep from `load` or any slice of it, or one result of `assimilate` or a
            list of them.
        ax: Matplotlib Axes to draw on, one for each problem. By default a new figure is made.
        smoothed: Whether to draw the smoother's error in place of the filter's.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> model, _, truth, y = models.linear(dim=2, steps=10).simulate(seed=0)
        >>> results = [pipeline.assimilate(model, y, name, truth=truth) for name in ("kalman", "etkf")]
        >>> pipeline.plot_error(results).savefig("error.png")
    """
    leaves = [leaf for leaf in leaves_of(source) if leaf.has_truth]
    if smoothed and leaves:
        leaves = smoothed_leaves(leaves)
    if not leaves:
        raise InputError("an error needs a truth, and none of these runs has one")
    names, handles = method_names(leaves), dict[str, Any]()
    styles = styles_of(names)
    frame, places = problem_panels(leaves, ax)
    reached: dict[Axes, list[float]] = {}
    for panel, cells in places:
        times, window = windows(cells[0])
        curves = [totals_of(leaf).over_time("squared_error", window) for leaf in cells]
        usual = [
            float(np.median(errors[errors == errors])) if (errors == errors).any() else math.nan
            for errors, _, _ in curves
        ]
        top = in_scale(usual, "rmse")[1]
        for index, (leaf, (errors, low, high)) in enumerate(zip(cells, curves, strict=True)):
            # Staggered markers, so that curves which coincide both show.
            gap, kept = max(len(times) // 5, 1), np.where(errors > top, np.nan, errors)
            look = {
                **styles[leaf],
                "markevery": (index * gap // len(cells), gap),
                "markersize": 4,
                "linewidth": 1.2,
            }
            (handles[names[leaf]],) = panel.plot(times, kept, **look)
            if np.isfinite(low).any() and len(cells) <= _MOST_BANDS:
                panel.fill_between(
                    times, low + 0 * kept, np.minimum(high, top), color=look["color"], alpha=0.15, linewidth=0
                )
            _off_scale(panel, times[errors > top][:: max(gap // 4, 1)], True, look["color"], handles)
            reached.setdefault(panel, []).extend(kept.tolist())
        panel.set(xlabel="time", ylabel="RMSE" if window == 1 else f"RMSE over {window} steps")
    _share(frame, places, reached)
    return _legend(frame, handles, names)


def plot_cost(source: Source, cost: str = "cpu_seconds", *, ax: Where = None) -> Figure:
    """Plot the headline score against the cost, with 95% intervals.

    A line joins cells that differ only in their number of samples. A hollow marker has lost runs.

    Args:
        source: A store's path, a sweep from `load` or any slice of it, or one result of `assimilate` or a
            list of them.
        cost: "cpu_seconds" or "model_steps".
        ax: Matplotlib Axes to draw on, one for each problem. By default a new figure is made.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> pipeline.plot_cost("outputs/results.zarr", "model_steps").savefig("cost.png")
    """
    if cost not in COSTS:
        raise InputError(f"cost={cost!r} is not valid: expected one of {', '.join(COSTS)}")
    leaves = leaves_of(source)
    names, handles = method_names(leaves, hide=["method.samples"]), dict[str, Any]()
    styles = styles_of(names)
    frame, places = problem_panels(
        leaves, ax, **({"columns": 2, "height": 3.0, "is_wide": True} if is_race(leaves) else {})
    )
    reached: dict[Axes, list[float]] = {}
    for panel, cells in places:
        name, spent = headline(cells[0]), []
        least, most = in_scale([totals_of(leaf).score(name)[0] for leaf in cells], name)
        for line_name, line in grouped(cells, names.__getitem__).items():
            line.sort(key=lambda leaf: leaf.settings.get("method.samples", 0))
            costs = [totals_of(leaf).score(cost)[0] or math.nan for leaf in line]  # 0 has no logarithm
            values, bars = _bars([totals_of(leaf).score(name) for leaf in line])
            look = {**styles[line[0]], "linestyle": "none", "markersize": 7 if len(line) == 1 else 5}
            is_off = (values < least) | (values > most)
            _off_scale(panel, np.array(costs)[is_off], name != "loglik", look["color"], handles)
            values[is_off] = np.nan
            panel.plot(costs, values, **{**styles[line[0]], "marker": "none"}, linewidth=1)
            for index, leaf in enumerate(line):
                face = "white" if lost_note(leaf) else None
                panel.errorbar(costs[index], values[index], bars[:, [index]], **look, markerfacecolor=face)
            (handles[line_name],) = panel.plot([], [], **look)
            spent += costs
            reached.setdefault(panel, []).extend(values.tolist())
        panel.set(xlabel=TITLES[cost], ylabel=TITLES[name])
        log_if_wide(panel, "x", spent)
        panel.margins(0.1)
    _share(frame, places, reached)
    return _legend(frame, handles, names)


def plot_scores(source: Source, *, ax: Where = None) -> Figure:
    """Plot each cell's headline score with its 95% interval, the best on top.

    Args:
        source: A store's path, a sweep from `load` or any slice of it, or one result of `assimilate` or a
            list of them.
        ax: Matplotlib Axes to draw on, one for each problem. By default a new figure is made.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> pipeline.plot_scores("outputs/results.zarr").savefig("ranking.png")
    """
    leaves = leaves_of(source)
    names, most = method_names(leaves), min(max(map(len, by_problem(leaves)), default=1), 40)
    styles = method_styles(leaves)
    frame, places = problem_panels(leaves, ax, columns=1, height=0.8 + 0.16 * most, is_wide=True)
    for panel, cells in places:
        name, ranked = headline(cells[0]), sorted(cells, key=badness)[:most]
        values, bars = _bars([totals_of(leaf).score(name) for leaf in ranked])
        least, most_shown = in_scale(values.tolist(), name)
        for row, leaf in enumerate(ranked):
            if values[row] < least or values[row] > most_shown:
                where = {
                    "transform": panel.get_yaxis_transform(),
                    "ha": "center",
                    "va": "center",
                    "fontsize": 8,
                }
                panel.text(0.5, row, f"{_OFF_SCALE}: {values[row]:.3g}", **where)  # type: ignore[arg-type]
                values[row] = np.nan
            panel.errorbar(values[row], row, xerr=bars[:, [row]], **styles[leaf.method])
        panel.set_yticks(range(len(ranked)), [label(names[leaf] + lost_note(leaf), 48) for leaf in ranked])
        panel.set(xlabel=TITLES[name], ylim=(len(ranked) - 0.4, -0.6))
        log_if_wide(panel, "x", values.tolist(), 4.0)
    return frame.figure


def swept_keys(leaves: list[Leaf], most_lines: float = math.inf) -> list[str]:
    """The keys along which some lines of cells run, with all else held."""
    keys = [
        key
        for key in telling_keys(leaves)
        if key
        not in (
            "model",
            "method",
            "data",
            "data.group",
            "version",
            "fit",
            "unknown",
            "model.source",
            "method.source",
        )
    ]
    return [
        key for key in keys if 0 < sum(len(line) > 1 for line in _lines(leaves, key).values()) <= most_lines
    ]


def _lines(leaves: list[Leaf], key: str) -> dict[tuple, list[Leaf]]:
    others = [
        other for other in telling_keys(leaves, always=("method", "fit", "unknown", key)) if other != key
    ]
    having = [leaf for leaf in leaves if key in leaf.settings]
    # A log-likelihood is a sum over the scored times, so a line holds those too.
    return grouped(
        having, lambda leaf: (*map(leaf.settings.get, others), None if leaf.has_truth else leaf.burn_in_steps)
    )


def plot_sweep(source: Source, key: str, *, ax: Where = None) -> Figure:
    """Plot the headline score along a swept key. Without a truth, this is a likelihood profile.

    Args:
        source: A store's path, a sweep from `load` or any slice of it, or one result of `assimilate` or a
            list of them.
        key: The key, such as "dim" or "method.samples".
        ax: Matplotlib Axes to draw on, one for each model. By default a new figure is made.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> pipeline.plot_sweep("outputs/results.zarr", "method.inflation").savefig("inflation.png")
    """
    leaves = leaves_of(source)
    if not any(key in leaf.settings for leaf in leaves):
        raise InputError(f"{key} was not swept: these were {', '.join(swept_keys(leaves)) or 'none'}")
    lines = {held: cells for held, cells in _lines(leaves, key).items() if len(cells) > 1}
    by_model = grouped(
        (cells[0] for cells in lines.values()), lambda leaf: (leaf.settings["model"], headline(leaf))
    )
    frame = Frame(len(by_model), ax)
    handles: dict[str, Any] = {}
    for panel, ((model, name), firsts) in zip(frame.axes, by_model.items(), strict=True):
        first_lines = {held: cells for held, cells in lines.items() if cells[0] in firsts}
        varied = [k for k in telling_keys(firsts, always=("method",))[1:] if k != key]
        labels = {
            leaf: " ".join(
                [
                    leaf.method,
                    *(f"{short(k)}={shown(leaf.settings[k])}" for k in varied if k in leaf.settings),
                ]
            )
            for leaf in firsts
        }
        styles, every = styles_of(labels), [leaf for cells in first_lines.values() for leaf in cells]
        ticks = list(dict.fromkeys(leaf.settings[key] for leaf in every))
        numeric = all(isinstance(tick, int | float) and not isinstance(tick, bool) for tick in ticks)
        least, most = in_scale(scores := [totals_of(leaf).score(name)[0] for leaf in every], name)
        for cells in first_lines.values():
            first = cells[0]
            if numeric:
                cells = sorted(cells, key=lambda leaf: leaf.settings[key])
            places = [leaf.settings[key] if numeric else ticks.index(leaf.settings[key]) for leaf in cells]
            values, bars = _bars([totals_of(leaf).score(name) for leaf in cells])
            is_off = (values < least) | (values > most)
            _off_scale(panel, np.array(places)[is_off], name != "loglik", styles[first]["color"], handles)
            values[is_off] = np.nan
            entry = labels[first] + (f", {proper(model)}" if len(by_model) > 1 else "") + lost_note(*cells)
            handles[entry] = panel.errorbar(
                places, values, bars, **styles[first], markersize=6, fillstyle="none"
            )
        panel.set(xlabel=text(in_words(key)), ylabel=TITLES[name])
        panel.set_title(label(model), fontsize=9)
        log_if_wide(panel, "y", [score for score in scores if least <= score <= most], 4.0)
        if numeric:
            log_if_wide(panel, "x", ticks, 20.0)
        if not numeric or (len(ticks) <= 6 and all(isinstance(tick, int) for tick in ticks)):
            panel.set_xticks(
                ticks if numeric else range(len(ticks)), [text(shown(tick), 14) for tick in ticks]
            )
    return frame.legend(handles)


# Forecast error against the lead.


def has_forecasts(leaf: Leaf) -> bool:
    return bool(leaf.settings["forecast"]) and "forecast_rmse" in leaf.dataset and (leaf.status == DONE).any()


def _by_lead(leaf: Leaf, name: str) -> Array:
    """The root mean square over the finished runs and the scored times."""
    values = leaf.read(name, leaf.positions[leaf.status == DONE])[:, leaf.burn_in_steps :]
    return np.sqrt(np.nanmean(values**2, axis=(0, 1)))


def _climatology(leaf: Leaf) -> float:
    """The error of always forecasting the mean over time: that of the truth, or else of the observations."""
    rows = leaf.positions[leaf.status == DONE]
    if leaf.has_truth:
        return float(np.sqrt(np.mean(leaf.read("truth_std", rows) ** 2)))
    values = leaf.read("observation", rows[:1])[0]
    return float(np.sqrt(np.nanmean((values - np.nanmean(values, axis=0)) ** 2)))


def plot_forecasts(source: Source, *, ax: Where = None) -> Figure:
    """Plot the forecasts' error and spread against their lead, beside the error of climatology.

    Args:
        source: A store's path, a sweep from `load` or any slice of it, or one result of `assimilate` or a
            list of them. The runs must have been made with `forecast`.
        ax: Matplotlib Axes to draw on, one for each problem. By default a new figure is made.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> model, _, truth, y = models.linear(dim=2, steps=10).simulate(seed=0)
        >>> result = pipeline.assimilate(model, y, "kalman", truth=truth, forecast=3)
        >>> pipeline.plot_forecasts(result).savefig("forecasts.png")
    """
    if not (leaves := list(filter(has_forecasts, leaves_of(source)))):
        raise InputError("none of these runs has forecasts: give forecast=N")
    names, (frame, places), lines = method_names(leaves), problem_panels(leaves, ax), {}
    styles = styles_of(names)
    with warnings.catch_warnings(
        action="ignore", category=RuntimeWarning
    ):  # a lead may be longer than the run
        for panel, cells in places:
            for leaf in cells:
                leads, look = leaf.dataset["lead"].to_numpy(), {**styles[leaf], "linestyle": "-"}
                (lines[names[leaf]],) = panel.plot(
                    leads, _by_lead(leaf, "forecast_rmse"), markersize=4, **look
                )
                panel.plot(leads, _by_lead(leaf, "forecast_spread"), ":", color=look["color"], linewidth=1.2)
            climatology = panel.axhline(_climatology(cells[0]), color="#888888", linewidth=2, alpha=0.6)
            panel.set(xlabel="lead in observations", ylabel="RMSE and spread", ylim=(0, None))
            panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return frame.legend(
        {**lines, "own spread": Line2D([], [], color="k", linestyle=":"), "climatology": climatology}
    )
