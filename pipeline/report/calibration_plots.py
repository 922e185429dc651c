"""Figures of whether a filter knows its own error, with a truth and without one."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtr

from models.numerics.angles import nearest
from pipeline.cells.record import DONE, Storage
from pipeline.report.score_plots import windows
from pipeline.report.state_plots import chosen_runs, label_times, representatives
from pipeline.report.style import (
    MOST_PANELS,
    TWO_COLUMNS,
    Frame,
    in_small_type,
    label,
    lost_note,
    share_scale,
    styles_of,
)
from pipeline.scoring.naming import method_names, problem_name
from pipeline.scoring.totals import badness, totals_of
from pipeline.store.reader import Leaf
from pipeline.store.sources import Source

# Figures of whether a filter knows its own error, and of where in a large state that error is.

_BINS = 10
_MOST_RANKS = 2_000_000  # read for one histogram, whose bars are then good to under 1%
_MOST_PICTURED, _MOST_TIMES = 3, 300


def _panels(cells: Sequence[Leaf], leaves: Sequence[Leaf]) -> tuple[Frame, list[Leaf], dict[Leaf, str]]:
    """A panel for each method's best cell."""
    chosen, names = sorted(representatives(cells), key=badness)[:MOST_PANELS], method_names(leaves)
    frame = Frame(len(chosen), columns=4 if len(chosen) > 3 else 3, height=1.8)
    for panel, leaf in zip(frame.axes, chosen, strict=True):
        panel.set_title(label(names[leaf] + lost_note(leaf), 22), fontsize=9)
    frame.title(problem_name(chosen[0], leaves), room=0.3)
    return frame, chosen, {leaf: names[leaf] for leaf in chosen}


def rank_counts(leaf: Leaf) -> np.ndarray:
    """The share of the true values in each tenth of the filter's own distribution, after the burn-in."""
    rows = leaf.positions[leaf.status == DONE][: max(_MOST_RANKS // leaf.dataset["truth_rank"][0].size, 1)]
    every = leaf.settings["keep_every"]
    times = np.arange(leaf.dataset.sizes["time"])[leaf.burn_in_steps :]
    times = times[(times + 1) % every == 0][-max(_MOST_RANKS // leaf.settings["dim"], 1) :]
    ranks = leaf.dataset["truth_rank"].isel(seed=rows, time=times).to_numpy()
    ranks, members = ranks[np.isfinite(ranks)], leaf.settings.get("method.samples") or np.inf
    # N members give N + 1 ranks, which do not fall evenly into the bins unless each is spread over its own share.
    ranks = ranks + (np.random.default_rng(0).random(len(ranks)) - ranks) / (members + 1)
    return np.histogram(np.clip(ranks, 0, 1), _BINS, (0, 1))[0] / max(len(ranks), 1)


def plot_ranks(cells: Sequence[Leaf], leaves: Sequence[Leaf]) -> Figure:
    frame, chosen, names = _panels(cells, leaves)
    styles = styles_of(names)
    for panel, leaf in zip(frame.axes, chosen, strict=True):
        panel.bar(
            np.arange(_BINS) / _BINS,
            rank_counts(leaf),
            0.92 / _BINS,
            align="edge",
            color=styles[leaf]["color"],
            alpha=0.8,
        )
        flat = panel.axhline(1 / _BINS, color="k", linestyle="--", linewidth=0.9)
        panel.set(xlabel="rank of the truth", xlim=(0, 1))
    frame.axes[0].set_ylabel("share")
    share_scale(frame.axes, [])
    return frame.legend({"a calibrated filter": flat})


def plot_spread(cells: Sequence[Leaf], leaves: Sequence[Leaf]) -> Figure:
    frame, chosen, names = _panels(cells, leaves)
    styles, reached = styles_of(names), []
    for panel, leaf in zip(frame.axes, chosen, strict=True):
        (times, window), totals, colour = windows(leaf), totals_of(leaf), styles[leaf]["color"]
        (errors, low, high) = totals.over_time("squared_error", window)
        spreads = totals.over_time("squared_spread", window)[0]
        panel.fill_between(times, low, high, color=colour, alpha=0.2, linewidth=0)
        panel.plot(times, errors, color=colour, linewidth=1.2)
        (spread,) = panel.plot(times, spreads, "k--", linewidth=1.2)
        panel.set_xlabel("time")
        reached += [*errors, *spreads]
    frame.axes[0].set_ylabel("RMSE and spread")
    share_scale(frame.axes, reached)
    if usual := [value for value in reached if 0 < value < np.inf]:
        bottom, top = frame.axes[0].get_ylim()
        frame.axes[0].set_ylim(max(bottom, np.median(usual) / 100), min(top, np.median(usual) * 100))
    return frame.legend({"the filter's own spread; the coloured curve is its RMSE": spread})


def plot_space_time(cells: Sequence[Leaf], seed: int) -> Figure:
    """Components against time: the truth, and each method's estimate and error."""
    runs, names, title = chosen_runs(list(cells), seed)
    chosen = sorted(runs, key=badness)[:_MOST_PICTURED]
    count = runs[chosen[0]].sizes["time"]
    kept = np.flatnonzero(Storage(chosen[0].settings["keep_every"]).is_kept(0, count, count))
    shown = {leaf: runs[leaf].isel(time=kept[-_MOST_TIMES:]) for leaf in chosen}
    first = shown[chosen[0]]
    truth, times = first["truth"].to_numpy().T, first["time"].to_numpy()
    angles = np.flatnonzero(np.isin(first["state"], next(iter(shown)).notes.get("state_angles", [])))
    errors = {
        leaf: nearest(run["estimate"].to_numpy() - truth.T, 0.0, angles).T for leaf, run in shown.items()
    }
    reaches = sorted(np.nanquantile(np.abs(np.nan_to_num(error)), 0.99) for error in errors.values())
    reach, (low, high) = reaches[len(reaches) // 2] or 1.0, np.nanquantile(truth, [0.005, 0.995])
    figure = Figure(figsize=(TWO_COLUMNS, 3.6), layout="constrained")
    axes = figure.subplots(2, len(chosen) + 1, sharex=True, sharey=True)
    pictures = [(axes[0, 0], "Truth", truth, True)]
    for column, leaf in enumerate(chosen, 1):
        pictures += [
            (axes[0, column], names[leaf], errors[leaf] + truth, True),
            (axes[1, column], f"{names[leaf]}: error", errors[leaf], False),
        ]
    for panel, name, values, is_state in pictures:
        if is_state:
            look = {"cmap": "viridis", "vmin": low, "vmax": high}
        else:
            look = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
        mesh = panel.pcolormesh(times, first["state"] + 1, values, shading="nearest", rasterized=True, **look)
        panel.set_title(label(name, 20), fontsize=9)
        in_small_type(panel)
        if panel in axes[:, -1]:
            figure.colorbar(mesh, ax=panel, extend="both").ax.tick_params(labelsize=7)
    axes[1, 0].set_axis_off()
    for panel in (axes[0, 0], *axes[1, 1:]):
        panel.set_xlabel("time")
    for panel in (axes[0, 0], axes[1, 1]):
        panel.set_ylabel("component")
        panel.tick_params(labelbottom=True, labelleft=True)
    figure.suptitle(label(title, 80), fontsize=9)
    return figure


# Figures of the checks that need no truth.

_MOST_METHODS, _MOST_CHANNELS = 4, 8  # that fit on a page, and in a panel
_LAGS = 20
_Z95 = 1.96


def plot_checks(source: Source, seed: int | None = None) -> Figure:
    """One run's normalised innovations: over time, as a histogram of their Φ, and their autocorrelation."""
    runs, names, title = chosen_runs(source, seed)
    leaves = sorted(runs, key=badness)[:_MOST_METHODS]
    frame, styles = Frame(3 * len(leaves), columns=3, height=1.7), styles_of(names)
    for leaf, (series, histogram, memory) in zip(
        leaves, np.array(frame.axes, object).reshape(-1, 3), strict=True
    ):
        run, colour = runs[leaf], styles[leaf]["color"]
        times, z = run["time"].to_numpy(), run["normalised_innovation"].to_numpy()
        known = z[np.isfinite(z)]
        if len(known):
            shown = z[:, :_MOST_CHANNELS]
        else:
            shown = np.sqrt(run["mean_square_innovation"].to_numpy())
        series.axhspan(-_Z95 * bool(len(known)), _Z95, color="#dddddd", linewidth=0)
        series.plot(times, shown, ".", color=colour, markersize=3, rasterized=len(times) > 2000)
        if np.abs(np.nan_to_num(shown)).max() > 8:
            series.set_yscale("symlog", linthresh=4, linscale=1.5)
        series.set_ylabel("innovation" if len(known) else "shift of the mean")
        series.set_title(label(names[leaf] + lost_note(leaf), 36), fontsize=9, loc="left")
        label_times(series, leaf, times)
        if not len(known):
            histogram.set_axis_off()
            memory.set_axis_off()
            histogram.text(
                0, 0.5, "A likelihood alone predicts no values.\nGive the model sample_observation."
            )
            continue
        noise = _Z95 * np.sqrt((_BINS - 1) / len(known))
        histogram.axhspan(max(1 - noise, 0), 1 + noise, color="#dddddd", linewidth=0)
        histogram.hist(
            ndtr(known), _BINS, range=(0, 1), density=True, histtype="step", color=colour, linewidth=1.5
        )
        histogram.set(xlabel="probability integral transform", ylabel="density")
        # Clipped, so that one outlier does not hide the rest.
        clipped, lags = np.nan_to_num(np.clip(z, -4, 4)), np.arange(1, min(_LAGS, len(z) // 2) + 1)
        correlations = [
            np.vdot(clipped[lag:], clipped[:-lag]) / (np.vdot(clipped, clipped) or 1.0) for lag in lags
        ]
        memory.axhspan(*(sign * _Z95 / np.sqrt(len(known)) for sign in (-1, 1)), color="#dddddd", linewidth=0)
        memory.vlines(lags, 0, correlations, color=colour)
        memory.set(xlabel="lag in observations", ylabel="autocorrelation")
        memory.xaxis.get_major_locator().set_params(integer=True)
    frame.title(title, room=0.4)
    return frame.figure
