"""Which figures a section gets."""

import io
import math
import multiprocessing
import os
import re
import signal
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

from matplotlib.figure import Figure

from pipeline.report.calibration_plots import plot_checks, plot_ranks, plot_space_time, plot_spread
from pipeline.report.fit_plots import plot_parameters, plot_profiles
from pipeline.report.maps import animation, has_maps, plot_fields, plot_spectra
from pipeline.report.race_plots import plot_budget, plot_search
from pipeline.report.score_plots import (
    has_forecasts,
    plot_cost,
    plot_error,
    plot_forecasts,
    plot_scores,
    plot_sweep,
    swept_keys,
)
from pipeline.report.sections import Section
from pipeline.report.state_plots import (
    plot_estimates,
    plot_kernels,
    plot_path,
    plot_predictions,
    representatives,
    shown_seed,
    with_kernels,
    with_predictions,
)
from pipeline.runtime.exits import end_with
from pipeline.scoring.comparisons import is_race, maps_of, size_of, winners
from pipeline.scoring.naming import by_problem, grouped
from pipeline.scoring.summary import fitted_runs
from pipeline.scoring.totals import totals_of
from pipeline.store.reader import Leaf

_MOST_SWEEPS = 4  # figures; the tables hold the rest
_LARGE = 16  # components; with more, three curves say little of the state
# From so many settings of one method at one size, a map shows them, and other figures only the best.
_GRID = 4
_MOST_LINES = 4  # along one key of a grid
_MOST_CURVES = 20  # a legend with more cannot be read


@dataclass
class Drawing:
    name: str
    caption: str
    draw: Callable[[], Figure]
    animate: Callable[[], bytes] | None = None


def drawings_of(section: Section) -> list[Drawing]:
    leaves = section.leaves
    if not any(totals_of(leaf).counts["runs"] for leaf in leaves):
        return []
    drawings = []
    on_truth = any(leaf.has_truth for leaf in leaves)
    if section.is_smoothed and not on_truth:
        return _of_one_run(section)
    if not section.is_smoothed and (fitted := [leaf for leaf in leaves if len(fitted_runs(leaf))]):
        caption = "Profile log-likelihoods of the first problem, for its lowest finished seed."
        drawings.append(Drawing("profiles", caption, partial(plot_profiles, leaves)))
        if fitted[0].config["data"] is None and len(fitted_runs(fitted[0])) > 1:
            caption = "The estimates over the seeds, for the first problem."
            drawings.append(Drawing("parameters", caption, partial(plot_parameters, leaves, "fit_estimate")))
        if "draws" in fitted[0].config["fit"]:
            caption = "The posterior for the first problem and its lowest finished seed."
            drawings.append(Drawing("posterior", caption, partial(plot_parameters, leaves, "posterior")))
    maps = [] if section.is_smoothed else maps_of(leaves, _GRID)
    is_grid = any("trials" not in each.leaf.config for each in maps)
    best = winners(leaves) if is_grid else leaves
    lines = grouped(best, lambda leaf: (leaf.task, leaf.method)).values()
    is_tuned = bool(maps) or any("budget" in leaf.config for leaf in leaves)
    if is_tuned and any(len(set(map(size_of, line))) > 1 for line in lines):
        caption = "Each method's best score at each size, with 95% intervals. Hollow markers have lost runs."
        drawings.append(Drawing("budget", caption, partial(plot_budget, leaves)))
    if maps:
        drawings.append(
            Drawing("search", "The error of each setting that was tried.", partial(plot_search, leaves))
        )
    most = max(map(len, by_problem(leaves)))
    race = any(map(is_race, by_problem(leaves)))
    if on_truth:
        caption = (
            "RMSE over time, across seeds and components. From five seeds on, a panel with up to five curves has 95% "
            "bands. Diverged runs are left out, and counted as lost."
        )
        shown = leaves
        if (race and most > _MOST_CURVES) or (is_grid and most > 2 * _GRID):
            shown = [leaf for cells in by_problem(leaves) for leaf in representatives(cells)]
            caption += " Each method is shown with its most samples and best setting."
        drawings.append(Drawing("error", caption, partial(plot_error, shown)))
    if not section.is_smoothed and any(map(has_forecasts, leaves)):
        target = "the truth" if on_truth else "the later observations"
        caption = f"The forecasts' error against {target}, and their own spread."
        drawings.append(Drawing("forecasts", caption, partial(plot_forecasts, leaves)))
    if most > 1:
        caption = "Accuracy against CPU time, with 95% intervals. Hollow markers have lost runs."
        drawings.append(Drawing("cost", caption, partial(plot_cost, best)))
    if race:
        caption = "Accuracy against model steps, which is the cost when the model is expensive."
        drawings.append(Drawing("steps", caption, partial(plot_cost, best, "model_steps")))
    if most > 4:
        drawings.append(
            Drawing("ranking", "Cells from best to worst, with 95% intervals.", partial(plot_scores, leaves))
        )
    one_model = len({leaf.settings["model"] for leaf in leaves}) == 1
    keys = [
        key
        for key in swept_keys(leaves, _MOST_LINES if is_grid else math.inf)
        if key not in ("budget", "trials")
    ]
    for key in keys[:_MOST_SWEEPS] if one_model or not section.experiment else []:
        if on_truth:
            caption = f"The score along {key}."
        else:
            caption = f"The likelihood profile of {key}."
        drawings.append(
            Drawing(
                "by_" + re.sub(r"\W", "_", key, flags=re.ASCII), caption, partial(plot_sweep, leaves, key)
            )
        )
    if one_model or not section.experiment:
        drawings += _of_one_run(section)
    # The first of these that there is leads the section.
    leading = (
        ["budget", "maps"] + ["cost"] * race + ["ranking"] * (on_truth and most > 4) + ["profiles", "error"]
    )
    leading = ["predictions"] * (not on_truth) + leading
    leading += [each.name for each in drawings if each.name.startswith("by_model")] + ["estimates"]
    main = next((each for name in leading for each in drawings if each.name == name), None)
    return sorted(drawings, key=lambda each: each is not main)


def _of_calibration(cells: list[Leaf], leaves: list[Leaf], seed: int, which: str) -> list[Drawing]:
    if not (scored := [leaf for leaf in cells if leaf.has_truth and totals_of(leaf).groups]):
        return []
    caption = "Each filter's own spread against its error. For a calibrated filter they agree."
    drawings = [Drawing("spread", caption, partial(plot_spread, scored, leaves))]
    if ranked := [leaf for leaf in scored if "truth_rank" in leaf.dataset]:
        caption = "Rank histograms. A U shape means too little spread, a hump too much, and a slope a bias."
        drawings.append(Drawing("ranks", caption, partial(plot_ranks, ranked, leaves)))
    is_large = cells[0].settings["dim"] >= _LARGE and not cells[0].layout
    if is_large and any(seed in leaf.seeds for leaf in representatives(scored)):
        caption = f"The state in space and time, over at most the last 300 times. {which}"
        drawings.append(Drawing("fields", caption, partial(plot_space_time, scored, seed)))
    return drawings


def _of_fields(cells: list[Leaf], seed: int, which: str) -> list[Drawing]:
    caption = f"The fields at the last time. Dots mark the reports, unless they would hide the map. {which}"
    drawings = [
        Drawing("maps", caption, partial(plot_fields, cells, seed=seed), partial(animation, cells, seed))
    ]
    if cells[0].has_truth and cells[0].layout and not cells[0].layout.is_mesh:
        caption = (
            f"The error at each scale. Where it meets the truth's curve, that scale is not known. {which}"
        )
        drawings.append(Drawing("spectra", caption, partial(plot_spectra, cells, seed)))
    return drawings


def _of_one_run(section: Section) -> list[Drawing]:
    problems = grouped(section.leaves, lambda leaf: leaf.series or leaf.problem).values()
    cells = next(cells for cells in problems if representatives(cells))
    seed, rule = shown_seed(representatives(cells), section.notes.get("kick"))
    which = f"Seed {seed}: {rule}. Each method with its most samples and best setting."
    if "group" in cells[0].config:
        which = f"Group {cells[0].config['group']}. {which}"
    kind = "Smoothed estimates" if section.is_smoothed else "Estimates"
    drawings = [Drawing("estimates", f"{kind} with 95% bands. {which}", partial(plot_estimates, cells, seed))]
    if (
        any(seed in leaf.seeds for leaf in representatives(with_predictions(cells)))
        and not section.is_smoothed
    ):
        caption = (
            f"The data, each as the best method predicted it from the earlier ones. Seed {seed}: {rule}."
        )
        drawings.insert(0, Drawing("predictions", caption, partial(plot_predictions, cells, seed)))
    if cells[0].layout:
        if has_maps(cells, seed):
            drawings = _of_fields(cells, seed, which)
        else:
            drawings = []
    drawings += _of_calibration(cells, section.leaves, seed, which)
    checked = [leaf for leaf in cells if "normalised_innovation" in leaf.dataset and not section.is_smoothed]
    if any(seed in leaf.seeds for leaf in representatives(checked)):
        caption = (
            "Each observation against the filter's own prediction. For a sound filter, about 95% of the points "
            f"and bars lie in the grey bands. {which}"
        )
        drawings.append(Drawing("checks", caption, partial(plot_checks, checked, seed)))
    if cells[0].settings["dim"] == 2 and cells[0].has_truth:
        drawings.append(Drawing("path", f"The path in the plane. {which}", partial(plot_path, cells, seed)))
    if count := len(cells[0].config.get("unknown", ())):
        draw = partial(plot_estimates, cells, seed, range(cells[0].settings["dim"])[-count:])
        drawings.append(Drawing("unknown", f"The unknown parameters. {which}", draw))
    if not section.is_smoothed and any(seed in leaf.seeds for leaf in representatives(with_kernels(cells))):
        draw = partial(plot_kernels, cells, seed, section.notes.get("kernel_times"))
        drawings.append(
            Drawing("kernels", f"Kernel centres with their 95% ellipses, where these fit. {which}", draw)
        )
    return drawings


# Render figures as PNG and PDF, on all the cores.

_DPI = 220
_figures: Sequence[Figure] = ()  # in a helper


def _contents(figure: Figure) -> list[bytes]:
    png, pdf = io.BytesIO(), io.BytesIO()
    figure.set_dpi(_DPI)
    # Lay out once: savefig would do it again for each format.
    figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
    figure.set_layout_engine(None)
    figure.savefig(png, format="png", dpi=_DPI)
    figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return [png.getvalue(), pdf.getvalue()]


def _start_helper(figures: Sequence[Figure], parent: int) -> None:
    global _figures
    _figures = figures
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command ends its helpers itself
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)
    end_with(parent)


def _contents_in_helper(index: int) -> list[bytes]:
    return _contents(_figures[index])


def rendered(figures: Sequence[Figure]) -> list[list[bytes]]:
    """The PNG and the PDF of each figure.

    Forked helpers have the figures and Matplotlib already. Starting them afresh would take longer than it saves.
    """
    helpers = 1
    if sys.platform == "linux":
        helpers = min(len(os.sched_getaffinity(0)), len(figures))
    if helpers < 2:
        return [_contents(figure) for figure in figures]
    context = multiprocessing.get_context("fork")
    with ProcessPoolExecutor(helpers, context, _start_helper, (figures, os.getpid())) as pool:
        return list(pool.map(_contents_in_helper, range(len(figures))))
