"""Forecast error against the lead."""

import warnings

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from models import InputError
from models.numerics.arrays import Array
from pipeline.cells.record import DONE
from pipeline.report.frame import Where
from pipeline.report.score_plots import problem_panels
from pipeline.report.style import styles_of
from pipeline.scoring.naming import method_names
from pipeline.store.reader import Leaf
from pipeline.store.sources import Source, leaves_of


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
