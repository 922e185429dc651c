"""Figures of the checks that need no truth."""

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtr

from pipeline.report.frame import Frame
from pipeline.report.state_plots import chosen_runs, label_times
from pipeline.report.style import label, lost_note, styles_of
from pipeline.scoring.totals import badness
from pipeline.store.sources import Source

_MOST_METHODS, _MOST_CHANNELS = 4, 8  # that fit on a page, and in a panel
_BINS, _LAGS = 10, 20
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
        shown = z[:, :_MOST_CHANNELS] if len(known) else np.sqrt(run["mean_square_innovation"].to_numpy())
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
