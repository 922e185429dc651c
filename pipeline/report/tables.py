"""The tables of one section."""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pipeline.cells.record import DONE
from pipeline.report.formats import Table
from pipeline.report.sections import Section
from pipeline.scoring.comparisons import frontier, is_race, leaders, tune
from pipeline.scoring.naming import (
    by_problem,
    grouped,
    method_names,
    problem_keys,
    problem_name,
    short,
    shown,
)
from pipeline.scoring.summary import fits, fitted_runs, scores, unknowns
from pipeline.scoring.totals import COSTS, FEWEST_SEEDS, badness, headline, is_suspect, totals_of
from pipeline.store.reader import Leaf, telling_keys

_REASONS_SHOWN = 3  # each takes some lines of a terminal
_CORRECTED = (
    "Verdicts among the settings of one method are corrected for their number. The intervals are not."
)
TITLES = {
    "accumulated_rmse": "accumulated RMSE",
    "rmse": "mean RMSE",
    "holdout_rmse": "held-out RMSE",
    "spread_over_error": "spread / error",
    "coverage": "95% coverage",
    "crps": "CRPS",
    "loglik": "log-likelihood",
    "cpu_seconds": "CPU s / run",
    "model_steps": "model steps / run",
}


def number(value: float, like: float | None = None, digits: int = 3) -> str:
    """`value` with the decimals that give `like` so many digits."""
    if math.isnan(value):
        return "–"
    size = abs(value if like is None else like)
    if not 1e-5 < size < 1e9 or abs(value) >= 1e9:
        return f"{value:.{digits}g}"
    return f"{value:.{max(digits - 1 - math.floor(math.log10(size)), 0)}f}"


def with_interval(value: float, low: float, high: float, name: str = "") -> str:
    like = 5.0 if name == "loglik" and abs(value) < 1e4 else value
    text = number(value, like)
    if math.isnan(low):
        return text
    return f"{text} [{number(low, like)}, {number(high, like)}]"


def _score(name: str) -> Callable[[Leaf], str]:
    def cell(leaf: Leaf) -> str:
        totals = totals_of(leaf)
        marks = "†" * bool(totals.counts["diverged"]) + "‡" * is_suspect(leaf)
        return with_interval(*totals.score(name), name) + marks

    return cell


def _lost(leaf: Leaf) -> str:
    counts = totals_of(leaf).counts
    return f"{counts['lost']}/{counts['runs']}"


def _suspect(leaf: Leaf) -> str:
    counts = totals_of(leaf).counts
    checked = counts["runs"] - counts["unchecked"]
    if checked:
        return f"{counts['suspect']}/{checked}"
    return "–"


def _table(
    section: Section,
    name: str,
    caption: str,
    columns: dict[str, Callable[[Leaf], str]],
    only: list[Leaf] | None = None,
) -> Table:
    leaves = only or [leaf for cells in by_problem(section.leaves) for leaf in cells]
    if not any(leaf.has_truth for leaf in leaves):
        series = list(grouped(leaves, lambda leaf: leaf.series))
        leaves.sort(key=lambda leaf: (series.index(leaf.series), leaf.burn_in_steps, badness(leaf)))
    keys = sorted(
        dict.fromkeys([*problem_keys(leaves), "dim"]), key=lambda key: (key != "model", key != "dim")
    )
    names = method_names(section.leaves, hide=["method.samples"])
    columns = {
        "samples": lambda leaf: str(leaf.settings.get("method.samples", "–")),
        **columns,
        "suspect": _suspect,
        "lost": _lost,
    }
    if len({leaf.notes.get("burn_in") for leaf in leaves}) > 1 and not section.experiment:
        columns["burn-in"] = lambda leaf: shown(leaf.notes["burn_in"]) if leaf.burn_in_steps else "–"
    for state in ("failed", "pending"):
        if any(totals_of(leaf).counts[state] for leaf in leaves):
            columns[state] = lambda leaf, state=state: str(totals_of(leaf).counts[state])  # type: ignore[misc]
    rows = [
        [
            *(shown(leaf.settings.get(key, "–")) for key in keys),
            names[leaf],
            *(cell(leaf) for cell in columns.values()),
        ]
        for leaf in leaves
    ]
    data = scores(leaves)
    if any(section.published(leaf) is not None for leaf in leaves):
        data["published"] = [section.published(leaf) for leaf in leaves]
    if any(section.record(leaf) for leaf in leaves):
        data["record"] = [(section.record(leaf) or {}).get("score") for leaf in leaves]
    header, notes = [*map(short, keys), "method", *columns], _suspicions(section, leaves, name == "table")
    table = Table(name, caption, header, rows, len(keys) + 1, data, [*notes, *_notes(leaves)])
    for leaf in (leaf for cells in by_problem(leaves) for leaf in leaders(cells)) if name == "table" else ():
        table.best.add((leaves.index(leaf), header.index(f"{TITLES[headline(leaf)]} [95%]")))
    return table


def _suspicions(section: Section, leaves: list[Leaf], with_reasons: bool) -> list[str]:
    if not (suspects := list(filter(is_suspect, leaves))):
        return []
    notes = ["‡ Has suspect runs: the observations contradict the filter's own predictions."]
    names = method_names(section.leaves)
    for leaf in suspects[:_REASONS_SHOWN] if with_reasons else []:
        done = leaf.status == DONE
        first = int(np.nanargmax(leaf.read("suspect", leaf.positions[done])))
        where = f"{names[leaf]} ({problem_name(leaf, section.leaves)}, seed {leaf.seeds[done][first]})"
        notes.append(f"‡ {where}, {leaf.read('reason', leaf.positions[done][[first]])[0]}.")
    if with_reasons and len(suspects) > _REASONS_SHOWN:
        notes.append(f"‡ The store's `reason` explains {len(suspects) - _REASONS_SHOWN} more cell(s).")
    return notes


def _notes(leaves: list[Leaf]) -> list[str]:
    counts = {
        key: sum(totals_of(leaf).counts[key] for leaf in leaves) for key in ("diverged", "failed", "pending")
    }
    notes = []
    if counts["diverged"]:
        notes.append(
            f"† Leaves out runs that diverged and have no score ({counts['diverged']} in all); they count as lost."
        )
    if any(leaf.has_truth and 0 < totals_of(leaf).groups < FEWEST_SEEDS for leaf in leaves):
        notes.append(f"A score has no interval if fewer than {FEWEST_SEEDS} of its runs have finished.")
    if any(
        len(cells) > 1 and max(totals_of(leaf).groups for leaf in cells) < FEWEST_SEEDS
        for cells in by_problem(leaves)
        if cells[0].has_truth
    ):
        notes.append("There are too few seeds to tell which method is better.")
    if counts["failed"] or counts["pending"]:
        notes.append(f"Unfinished: {counts['pending']} run(s) are pending and {counts['failed']} failed.")
    if any(leaf.version != "current" for leaf in leaves):
        notes.append(
            "An older cell was made by code that gave other results. `filterbench store drop older` removes those."
        )
    if mixed := [leaf.notes["cell"] for leaf in leaves if leaf.notes.get("mixed") and "cell" in leaf.notes]:
        notes.append(
            f"These cells were kept although the code has changed their results: {', '.join(mixed)}."
        )
    for group in ("model", "method"):
        with_origin = [leaf for leaf in leaves if group in leaf.notes.get("origins", {})]
        for cells in grouped(with_origin, lambda leaf, group=group: leaf.settings[group]).values():  # type: ignore[misc]
            versions = {leaf.settings[f"{group}.source"]: leaf.notes["origins"][group] for leaf in cells}
            notes += [f"source={key} is {origin}." for key, origin in versions.items() if len(versions) > 1]
    for truth in {repr(each): each for leaf in leaves if (each := leaf.config.get("truth"))}.values():
        changes = ", ".join(f"{key}={shown(value)}" for key, value in truth.items())
        notes.append(
            f"Model error: the truth {'is ' + truth['name'] if 'name' in truth else 'has ' + changes}."
        )
    if burn_ins := sorted({leaf.notes["burn_in"] for leaf in leaves if leaf.burn_in_steps}):
        notes.append(
            f"Where there is a burn-in, only times after {' or '.join(map(shown, burn_ins))} are scored."
        )
    return notes


def _as_published(score: float | None) -> str:
    if score is None:
        return "–"
    return f"{score:.3f}".removesuffix("0")


def main_table(section: Section) -> Table:
    columns: dict[str, Callable[[Leaf], str]] = {
        TITLES["cpu_seconds"]: lambda leaf: number(totals_of(leaf).score("cpu_seconds")[0])
    }
    if any("training" in leaf.notes for leaf in section.leaves):
        columns["training CPU s"] = lambda leaf: number(
            leaf.notes.get("training", {}).get("cpu_seconds", math.nan)
        )
    headlines = {headline(leaf) for leaf in section.leaves}
    records = [record for leaf in section.leaves if (record := section.record(leaf))]
    if records:  # a record is a mean RMSE, with or without a burn-in
        headlines.add("rmse")
    for name in ("accumulated_rmse", "rmse", "holdout_rmse", "loglik"):
        if name in headlines:
            columns[f"{TITLES[name]} [95%]"] = _score(name)
    if "rmse" in headlines:
        columns["median RMSE"] = lambda leaf: number(totals_of(leaf).median_rmse)
    published = any(section.published(leaf) is not None for leaf in section.leaves)
    if published:
        columns["published"] = lambda leaf: _as_published(section.published(leaf))
    if records:
        columns["record"] = lambda leaf: _as_published((section.record(leaf) or {}).get("score"))
    table = _table(section, "table", section.title, columns)
    if records:
        table.notes.append(f"The record is the best published mean RMSE, by {records[0]['by']}.")
    if published or records:
        table.notes.append(f"Published scores: {section.notes.get('source', 'see the experiment')}.")
    return table


def tables_of(section: Section) -> list[Table]:
    tables = [main_table(section)]
    if any(leaf.has_truth for leaf in section.leaves):
        columns = {
            TITLES[name]: _score(name) for name in ("rmse", "spread_over_error", "coverage", "crps", "loglik")
        }
        tables.append(
            _table(section, "scores", "Error and calibration, with 95% intervals over seeds", columns)
        )
    others = [
        make(section) for make in (groups_table, frontier_table, paired_table, search_table, tuning_table)
    ]
    return tables + [table for table in others if table]


def groups_table(section: Section) -> Table | None:
    """The series of one file are independent, so their log-likelihoods add up."""
    leaves = [leaf for leaf in section.leaves if "group" in leaf.config]
    if not leaves:
        return None
    keys = [key for key in telling_keys(leaves, always=("method",)) if key != "data.group"]
    burn_in = ["burn_in"] * (len({leaf.notes.get("burn_in") for leaf in leaves}) > 1)
    keys, totals = burn_in + keys, []
    for values, cells in grouped(
        leaves, lambda leaf: tuple(map({**leaf.notes, **leaf.settings}.get, keys))
    ).items():
        loglik = sum(totals_of(leaf).score("loglik")[0] for leaf in cells)
        totals.append(
            [*values, len(cells), loglik, sum(totals_of(leaf).counts["suspect"] > 0 for leaf in cells)]
        )
    data = pd.DataFrame(totals, columns=[*keys, "groups", "loglik", "suspect"])
    data = data.sort_values([*burn_in, "groups", "loglik"], ascending=False)
    rows = [
        [
            *map(shown, totals[i][:-3]),
            str(count),
            number(loglik, 5.0) + "‡" * bool(suspect),
            f"{suspect}/{count}",
        ]
        for i in data.index
        for count, loglik, suspect in [totals[i][-3:]]
    ]
    header = [*map(short, keys), "groups", TITLES["loglik"], "suspect"]
    return Table("groups", "The sum over the groups", header, rows, len(keys), data)


def frontier_table(section: Section) -> Table | None:
    races = [cells for cells in by_problem(section.leaves) if is_race(cells)]
    unbeaten = {cost: [leaf for cells in races for leaf in frontier(cells, cost)] for cost in COSTS}
    leaves = [
        leaf
        for cells in races
        for leaf in sorted(cells, key=badness, reverse=True)
        if any(leaf in front for front in unbeaten.values())
    ]
    if not leaves:
        return None
    columns: dict[str, Callable[[Leaf], str]] = {
        TITLES[cost]: partial(_cost, cost=cost, marked=unbeaten[cost]) for cost in COSTS
    }
    columns.update({f"{TITLES[name]} [95%]": _score(name) for name in dict.fromkeys(map(headline, leaves))})
    table = _table(section, "frontier", "The frontier of error against cost", columns, leaves)
    for cost in COSTS:
        table.data[f"on_{cost}_frontier"] = [leaf in unbeaten[cost] for leaf in leaves]
    table.notes.append("* No other cell is both cheaper by this measure and more accurate.")
    return table


def _cost(leaf: Leaf, cost: str, marked: list[Leaf]) -> str:
    value = totals_of(leaf).score(cost)[0]
    return (f"{value:,.0f}" if value >= 1000 else number(value)) + ("*" if leaf in marked else "")


def paired_table(section: Section) -> Table | None:
    data = section.pairs
    if data.empty:
        return None
    rows = [
        [
            r.problem,
            r.first,
            r.second,
            TITLES[r.score],
            r.verdict,
            with_interval(r.difference, r.low, r.high),
            str(r.seeds),
            str(r.diverged),
        ]
        for r in data.itertuples()
    ]
    header = ["problem", "first", "second", "score", "verdict", "first − second [95%]", "seeds", "diverged"]
    note = "Each pair is compared on the seeds that both finished; diverged counts shared seeds left out."
    return Table("paired", "Paired differences", header, rows, 5, data, [note, _CORRECTED])


def search_table(section: Section) -> Table | None:
    """What each search has chosen."""
    names, records, notes = method_names(section.leaves), [], []
    for leaf in section.leaves:
        if section.is_smoothed or not (search := leaf.notes.get("search")):
            continue
        problem = problem_name(leaf, section.leaves)
        best = " ".join(f"{name}={shown(leaf.settings[f'method.{name}'])}" for name in search["space"])
        stopped = sum(error is None for _, error in search["trials"])
        records.append((problem, names[leaf], best, len(search["trials"]), stopped))
        notes += [f"{names[leaf]} ({problem}): {warning}." for warning in search["warnings"]]
    if not records:
        return None
    data = pd.DataFrame(records, columns=["problem", "method", "best settings", "trials", "stopped"])
    notes.insert(
        0,
        "The trials ran on seeds that are never scored. A trial is stopped when it cannot win, or diverges.",
    )
    return Table(
        "search", "The searches", list(data.columns), [list(map(str, row)) for row in records], 3, data, notes
    )


def tuning_table(section: Section) -> Table | None:
    if not section.notes.get("tuning", True) or (data := tune(section.leaves)).empty:
        return None
    rows = [
        [
            r.problem,
            r.best,
            TITLES[r.score],
            str(r.settings_tried),
            with_interval(r.value, r.low, r.high, r.score) + "‡" * bool(r.suspect),
            f"{r.suspect}/{r.scoring_seeds}",
            f"{r.lost}/{r.scoring_seeds}",
        ]
        for r in data.itertuples()
    ]
    header = ["problem", "best setting", "score", "tried", "on held-out seeds [95%]", "suspect", "lost"]
    note = "The setting is chosen on the first, third, fifth… shared seed, and scored on the others."
    few = [f"A score without an interval was taken on fewer than {FEWEST_SEEDS} seeds."] * any(data.note)
    return Table("tuning", "Fair tuning", header, rows, 3, data, [note, *few])


# Tables of estimated parameters.

_NOTES_SHOWN = 6


def _parameter_table(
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
    return _parameter_table("fit", "Fitted parameters", data, columns, notes)


def unknown_table(section: Section) -> Table | None:
    if section.is_smoothed or (data := unknowns(section.leaves)).empty:
        return None
    columns: dict[str, Callable[[Any], str]] = {
        "estimate": lambda r: number(r.estimate, r.spread, 2),
        "spread": lambda r: number(r.spread, digits=2),
    }
    if "truth" in data:
        columns.update(truth=lambda r: number(r.truth), RMSE=lambda r: number(r.rmse, digits=2))
    return _parameter_table(
        "unknown", "Unknown parameters at the last time, as means over the seeds", data, columns, []
    )
