"""Figures of scores. Each takes a store's path or `load`'s Dataset, and returns a Matplotlib Figure."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from models import InputError
from pipeline.report.style import MOST_PANELS, legend, log_if_wide, lost_note, panels, style, styles_of, text
from pipeline.report.tables import TITLES
from pipeline.scoring.frontier import is_race
from pipeline.scoring.naming import by_problem, grouped, method_names, problem_name, short, shown
from pipeline.scoring.totals import COSTS, badness, headline, totals_of
from pipeline.store.labelled import Source, leaves_of
from pipeline.store.reader import Leaf, telling_keys


def _problem_panels(leaves: list[Leaf], **size: Any) -> tuple[Figure, list[tuple[Axes, list[Leaf]]]]:
    problems = by_problem(leaves)
    figure, axes = panels(min(len(problems), MOST_PANELS), **size)
    if len(problems) > MOST_PANELS:
        figure.suptitle(f"The first {MOST_PANELS} of {len(problems)} problems", fontsize=10)
    for ax, cells in zip(axes, problems, strict=False):
        ax.set_title(text(problem_name(cells[0], leaves), 38), fontsize=10)
    return figure, list(zip(axes, problems, strict=False))


def _legend(figure: Figure, handles: dict[str, Any], names: dict[Leaf, str]) -> None:
    cells = grouped(names, names.__getitem__)
    legend(figure, {name + lost_note(*cells[name]): handle for name, handle in handles.items()})


def _bars(scores: Sequence[tuple[float, float, float]]) -> tuple[np.ndarray, np.ndarray]:
    value, low, high = np.array(scores).T
    return value, np.maximum(np.nan_to_num([value - low, high - value]), 0.0)


def plot_error(source: Source) -> Figure:
    """RMSE over time, a panel a problem."""
    leaves = [leaf for leaf in leaves_of(source) if leaf.has_truth]
    names, handles = method_names(leaves), {}
    styles = styles_of(names)
    figure, places = _problem_panels(leaves)
    for ax, cells in places:
        reached: list[float] = []
        for index, leaf in enumerate(cells):
            times, errors = leaf.dataset["time"].to_numpy(), totals_of(leaf).rmse_over_time()
            if (window := math.ceil(len(times) / 200)) > 1:
                count = len(times) // window
                times = times[window // 2 :: window][:count]
                errors = np.sqrt(np.square(errors[: count * window]).reshape(count, window).mean(axis=1))
            # Staggered markers and narrowing lines, so that curves which coincide both show.
            gap = max(len(times) // 5, 1)
            (handles[names[leaf]],) = ax.plot(
                times,
                errors,
                **styles[leaf],
                markevery=(index * gap // len(cells), gap),
                markersize=4,
                linewidth=2.2 - 1.3 * index / max(len(cells) - 1, 1),
            )
            reached += errors.tolist()
        ax.set(xlabel="time", ylabel="RMSE" if window == 1 else f"RMSE over {window} steps")
        log_if_wide(ax, "y", reached, 4.0)
    _legend(figure, handles, names)
    return figure


def plot_cost(source: Source, cost: str = "cpu_seconds") -> Figure:
    """Accuracy against a `cost`, "cpu_seconds" or "model_steps", with 95% intervals.

    A line joins cells that differ only in their sample count. A hollow marker has lost runs.
    """
    if cost not in COSTS:
        raise InputError(f"cost={cost!r} is not valid: expected one of {', '.join(COSTS)}")
    leaves = leaves_of(source)
    names, handles = method_names(leaves, hide=["method.samples"]), {}
    styles = styles_of(names)
    figure, places = _problem_panels(leaves, **({"width": 4.8, "height": 4.0} if is_race(leaves) else {}))
    for ax, cells in places:
        name, spent, reached = headline(cells[0]), [], []
        for label, line in grouped(cells, names.__getitem__).items():
            line.sort(key=lambda leaf: leaf.settings.get("method.samples", 0))
            costs = [totals_of(leaf).score(cost)[0] or math.nan for leaf in line]  # 0 has no logarithm
            values, bars = _bars([totals_of(leaf).score(name) for leaf in line])
            look = {**styles[line[0]], "linestyle": "none", "markersize": 7 if len(line) == 1 else 5}
            ax.plot(costs, values, **{**styles[line[0]], "marker": "none"}, linewidth=1)
            for index, leaf in enumerate(line):
                face = "white" if lost_note(leaf) else None
                ax.errorbar(costs[index], values[index], bars[:, [index]], **look, markerfacecolor=face)
            (handles[label],) = ax.plot([], [], **look)
            spent += costs
            reached += values.tolist()
        ax.set(xlabel=TITLES[cost], ylabel=TITLES[name])
        log_if_wide(ax, "x", spent)
        log_if_wide(ax, "y", reached, 4.0)
        ax.margins(0.1)
    _legend(figure, handles, names)
    return figure


def plot_scores(source: Source) -> Figure:
    """Every cell's headline score with its 95% interval, the best on top."""
    leaves = leaves_of(source)
    names, most = method_names(leaves), min(max(map(len, by_problem(leaves)), default=1), 40)
    figure, places = _problem_panels(leaves, columns=2, width=5.4, height=1.1 + 0.22 * most)
    for ax, cells in places:
        name, ranked = headline(cells[0]), sorted(cells, key=badness)[:most]
        values, bars = _bars([totals_of(leaf).score(name) for leaf in ranked])
        for row, leaf in enumerate(ranked):
            ax.errorbar(values[row], row, xerr=bars[:, [row]], **style(leaf.method))
        ax.set_yticks(range(len(ranked)), [text(names[leaf] + lost_note(leaf), 48) for leaf in ranked])
        ax.set(xlabel=TITLES[name], ylim=(len(ranked) - 0.4, -0.6))
        log_if_wide(ax, "x", values.tolist(), 4.0)
    return figure


def swept_keys(leaves: list[Leaf]) -> list[str]:
    """The keys along which some line of cells runs, with all else held."""
    keys = [
        key
        for key in telling_keys(leaves)
        if key not in ("model", "method", "data", "model.source", "method.source")
    ]
    return [key for key in keys if any(len(line) > 1 for line in _lines(leaves, key).values())]


def _lines(leaves: list[Leaf], key: str) -> dict[tuple, list[Leaf]]:
    others = [other for other in telling_keys(leaves, always=("method", key)) if other != key]
    having = [leaf for leaf in leaves if key in leaf.settings]
    return grouped(having, lambda leaf: tuple((other, leaf.settings.get(other)) for other in others))


def plot_sweep(source: Source, key: str) -> Figure:
    """The headline score along a swept key, such as "dim" or "method.samples". On data, a likelihood profile."""
    leaves = leaves_of(source)
    if not any(key in leaf.settings for leaf in leaves):
        raise InputError(f"{key} was not swept: these were {', '.join(swept_keys(leaves)) or 'none'}")
    lines = {held: cells for held, cells in _lines(leaves, key).items() if len(cells) > 1}
    by_model = grouped(
        (cells[0] for cells in lines.values()), lambda leaf: (leaf.settings["model"], headline(leaf))
    )
    figure, axes = panels(len(by_model))
    handles = {}
    for ax, ((model, name), firsts) in zip(axes, by_model.items(), strict=True):
        own = {held: cells for held, cells in lines.items() if cells[0] in firsts}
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
        styles, every = styles_of(labels), [leaf for cells in own.values() for leaf in cells]
        ticks = list(dict.fromkeys(leaf.settings[key] for leaf in every))
        numeric = all(isinstance(tick, int | float) and not isinstance(tick, bool) for tick in ticks)
        for cells in own.values():
            first, cells = cells[0], sorted(cells, key=lambda leaf: leaf.settings[key]) if numeric else cells
            places = [leaf.settings[key] if numeric else ticks.index(leaf.settings[key]) for leaf in cells]
            values, bars = _bars([totals_of(leaf).score(name) for leaf in cells])
            label = labels[first] + (f", {model}" if len(by_model) > 1 else "") + lost_note(*cells)
            handles[label] = ax.errorbar(
                places, values, bars, **styles[first], markersize=6, fillstyle="none"
            )
        ax.set(xlabel=text(key), ylabel=TITLES[name])
        ax.set_title(text(model), fontsize=10)
        log_if_wide(ax, "y", [totals_of(leaf).score(name)[0] for leaf in every], 4.0)
        if numeric:
            log_if_wide(ax, "x", ticks, 20.0)
        if not numeric or (len(ticks) <= 6 and all(isinstance(tick, int) for tick in ticks)):
            ax.set_xticks(ticks if numeric else range(len(ticks)), [text(shown(tick), 14) for tick in ticks])
    legend(figure, handles)
    return figure
