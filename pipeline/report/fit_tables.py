"""Tables of estimated parameters."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import pandas as pd

from pipeline.report.formats import Table
from pipeline.report.sections import Section
from pipeline.report.tables import number, with_interval
from pipeline.scoring.fits import fits, fitted_runs, unknowns
from pipeline.scoring.naming import method_names

_NOTES_SHOWN = 6


def _table(
    name: str, caption: str, data: pd.DataFrame, columns: dict[str, Callable[[Any], str]], notes: list[str]
) -> Table:
    labels = ["problem"] * (data.problem.nunique() > 1) + ["method", "parameter"]
    columns = {**columns, "suspect": lambda r: f"{r.suspect}/{r.runs}"}
    rows = [
        [*(getattr(r, key) for key in labels), *(cell(r) for cell in columns.values())]
        for r in data.itertuples()
    ]
    return Table(name, caption, [*labels, *columns], rows, len(labels), data, notes)


def fit_table(section: Section) -> Table | None:
    if section.is_smoothed or (data := fits(section.leaves)).empty:
        return None
    columns: dict[str, Callable[[Any], str]] = {
        "estimate [95%]": lambda r: with_interval(r.estimate, r.low, r.high),
        "log-likelihood": lambda r: (
            number(r.loglik, 5.0) + f" ± {number(r.loglik_std, digits=2)}" * bool(r.loglik_std)
        ),
        "AIC": lambda r: number(r.aic, 5.0),
    }
    notes = ["± is the Monte Carlo standard deviation of one log-likelihood."] * bool(data.loglik_std.any())
    if "truth" in data:
        columns = {
            "truth": lambda r: number(r.truth),
            "bias ± its error": lambda r: f"{number(r.bias, r.rmse)} ± {number(r.bias_std, r.rmse)}",
            "RMSE": lambda r: number(r.rmse),
            "95% coverage": lambda r: number(r.coverage, 1.0),
        }
        notes = []
    elif (data.runs > 1).any():
        notes.append("Each number is a mean over the seeds.")
    if "rhat" in data:
        columns["posterior"] = lambda r: (
            f"{number(r.posterior_mean)} ± {number(r.posterior_std, r.posterior_mean)}"
        )
        columns.update({"R-hat": lambda r: number(r.rhat), "effective size": lambda r: number(r.ess, 100.0)})
    names, found = method_names(section.leaves), Counter[tuple[str, str]]()
    for leaf in section.leaves:
        texts: Any = leaf.read("fit_notes", runs) if len(runs := fitted_runs(leaf)) else []
        found.update((names[leaf], note) for text in texts for note in str(text).splitlines())
    notes += [
        f"Caution, in {count} fit(s) by {name}: {note}."
        for (name, note), count in found.most_common(_NOTES_SHOWN)
    ]
    notes += ["The store's `fit_notes` has further cautions."] * (len(found) > _NOTES_SHOWN)
    return _table("fit", "Fitted parameters", data, columns, notes)


def unknown_table(section: Section) -> Table | None:
    if section.is_smoothed or (data := unknowns(section.leaves)).empty:
        return None
    columns: dict[str, Callable[[Any], str]] = {
        "estimate": lambda r: number(r.estimate, r.spread, 2),
        "spread": lambda r: number(r.spread, digits=2),
    }
    if "truth" in data:
        columns.update(truth=lambda r: number(r.truth), RMSE=lambda r: number(r.rmse, digits=2))
    return _table(
        "unknown", "Unknown parameters at the last time, as means over the seeds", data, columns, []
    )
