"""Everything around a run: config, tasks, cluster, store, scores, data files and report."""

import importlib
from typing import TYPE_CHECKING, Any

from pipeline.runtime import pinning
from pipeline.runtime.version import __version__

if TYPE_CHECKING:
    from pipeline.api.assimilate import assimilate, density, train
    from pipeline.api.fit import Fit, fit
    from pipeline.api.online import Online
    from pipeline.api.tuned import search
    from pipeline.config.plan import Experiment, experiment
    from pipeline.report.fit_plots import plot_profiles
    from pipeline.report.maps import plot_fields
    from pipeline.report.race_plots import plot_budget, plot_search
    from pipeline.report.score_plots import plot_cost, plot_error, plot_forecasts, plot_scores, plot_sweep
    from pipeline.report.state_plots import plot_estimates, plot_kernels, plot_predictions
    from pipeline.scoring.comparisons import compare, tune
    from pipeline.scoring.summary import fits, scores
    from pipeline.store.fields import fields
    from pipeline.store.labelled import load
    from pipeline.suites.rows import leaderboard

pinning.install()

# Imported on first use, so that --help and the workers do not wait for xarray or Matplotlib.
_HOMES = {
    "api.assimilate": ["assimilate", "density", "train"],
    "api.fit": ["Fit", "fit"],
    "api.online": ["Online"],
    "api.tuned": ["search"],
    "suites.rows": ["leaderboard"],
    "report.race_plots": ["plot_budget", "plot_search"],
    "config.plan": ["Experiment", "experiment"],
    "report.fit_plots": ["plot_profiles"],
    "report.maps": ["plot_fields"],
    "report.score_plots": ["plot_cost", "plot_error", "plot_forecasts", "plot_scores", "plot_sweep"],
    "report.state_plots": ["plot_estimates", "plot_kernels", "plot_predictions"],
    "scoring.comparisons": ["compare", "tune"],
    "scoring.summary": ["fits", "scores"],
    "store.fields": ["fields"],
    "store.labelled": ["load"],
}
__all__ = [
    "Experiment",
    "Fit",
    "Online",
    "__version__",
    "assimilate",
    "compare",
    "density",
    "experiment",
    "fields",
    "fit",
    "fits",
    "leaderboard",
    "load",
    "plot_budget",
    "plot_cost",
    "plot_error",
    "plot_estimates",
    "plot_fields",
    "plot_forecasts",
    "plot_kernels",
    "plot_predictions",
    "plot_profiles",
    "plot_scores",
    "plot_search",
    "plot_sweep",
    "scores",
    "search",
    "train",
    "tune",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            pinning.check()
            return getattr(importlib.import_module(f"pipeline.{module}"), name)
    raise AttributeError(f"module 'pipeline' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
