"""Figures of fitted parameters."""

import numpy as np
from matplotlib.figure import Figure

from models import InputError
from pipeline.fitting.search import Z95
from pipeline.report.style import Frame, Where, log_if_wide, styles_of, text
from pipeline.scoring.naming import by_problem, method_names
from pipeline.scoring.summary import fitted_runs
from pipeline.store.reader import Leaf
from pipeline.store.sources import Source, leaves_of


def _first_problem(source: Source) -> tuple[list[Leaf], list[str], dict[Leaf, str]]:
    leaves = leaves_of(source)
    if not (fitted := [leaf for leaf in leaves if len(fitted_runs(leaf))]):
        raise InputError("there is no finished fit to draw: give fit.NAME=[low,high], or use pipeline.fit")
    cells, names = by_problem(fitted)[0], method_names(leaves)
    parameters = dict.fromkeys(str(name) for leaf in cells for name in leaf.dataset["parameter"].to_numpy())
    return cells, list(parameters), {leaf: names[leaf] for leaf in cells}


def plot_profiles(source: Source, *, ax: Where = None) -> Figure:
    """Plot each parameter's profile log-likelihood, for the first problem and its lowest finished seed.

    The 95% interval is where the profile lies above the dotted line.

    Args:
        source: A store's path, a sweep from `load` or any slice of it, or the `result` of a fit or a list of them.
        ax: Matplotlib Axes to draw on, one for each parameter. By default a new figure is made.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> def build(level):
        ...     return models.discrete(lambda x: 0 * x + level, noise_std=1.0, obs_std=1.0)
        >>> fitted = pipeline.fit(build, [1.0, 3.0], {"level": (-10, 10)}, "kalman")
        >>> pipeline.plot_profiles(fitted.result).savefig("profiles.png")
    """
    cells, parameters, names = _first_problem(source)
    frame, styles, handles = Frame(len(parameters), ax), styles_of(names), {}
    for panel, name in zip(frame.axes, parameters, strict=True):
        reached = []
        for leaf in (leaf for leaf in cells if name in leaf.dataset["parameter"]):
            run = leaf.dataset.isel(seed=fitted_runs(leaf)[0]).sel(parameter=name)
            values = run["profile_value"].to_numpy()
            falls = (run["profile_loglik"] - run["fit_loglik"]).to_numpy()
            known, estimate = np.isfinite(falls), float(run["fit_estimate"])
            values, falls = values[known], falls[known]
            # The signed root of the fall is nearly straight, so few points give a smooth curve.
            fine = np.linspace(values[0], values[-1], 200)
            roots = np.interp(fine, values, np.sign(values - estimate) * np.sqrt(np.maximum(-falls, 0)))
            panel.plot(fine, -(roots**2), **{**styles[leaf], "marker": "none"}, linewidth=1.2)
            (handles[names[leaf]],) = panel.plot(
                values, falls, **{**styles[leaf], "linestyle": "none"}, markersize=4
            )
            reached += values.tolist()
            if "fit_truth" in run and np.isfinite(truth := float(run["fit_truth"])):
                handles["truth"] = panel.axvline(truth, color="k", linestyle="--", linewidth=0.9)
        handles["end of the 95% interval"] = panel.axhline(-(Z95**2) / 2, color="#555555", linestyle=":")
        panel.set(xlabel=text(name), ylabel="log-likelihood less its maximum", ylim=(-4, 0.4))
        panel.locator_params("x", nbins=5)
        log_if_wide(panel, "x", reached, 20.0)
    return frame.legend(handles)


def plot_parameters(source: Source, variable: str) -> Figure:
    """Histograms of "fit_estimate" over the seeds, or of the "posterior" of the lowest finished seed."""
    cells, parameters, names = _first_problem(source)
    frame, styles, handles = Frame(len(parameters)), styles_of(names), {}
    for panel, name in zip(frame.axes, parameters, strict=True):
        for leaf in (
            leaf for leaf in cells if name in leaf.dataset["parameter"] and variable in leaf.dataset
        ):
            runs = leaf.dataset.isel(seed=fitted_runs(leaf)[: 1 if variable == "posterior" else None]).sel(
                parameter=name
            )
            values = runs[variable].to_numpy().ravel()
            bins = int(np.clip(np.sqrt(len(values)), 5, 30))
            look = {"color": styles[leaf]["color"], "histtype": "step", "linewidth": 1.4}
            handles[names[leaf]] = panel.hist(values[np.isfinite(values)], bins, density=True, **look)[2][0]  # type: ignore[index]
            if np.isfinite(truth := float(runs["fit_truth"][0])):
                handles["truth"] = panel.axvline(truth, color="k", linestyle="--", linewidth=0.9)
        panel.set(xlabel=text(name), ylabel="density")
        panel.locator_params("x", nbins=5)
    return frame.legend(handles)
