"""The leaderboard's rows: those that are recorded in the package, and those of a user's store."""

import math
import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pipeline.cells.record import DIVERGED, DONE, FAILED
from pipeline.cells.revisions import revision
from pipeline.scoring.naming import grouped, method_names
from pipeline.scoring.totals import totals_of
from pipeline.store.reader import Leaf, open_leaves
from pipeline.suites.definitions import SUITES, Row, frozen, rows_of
from pipeline.tuning.recorded import Entry, recorded_entries

_COLUMNS = [
    *("suite", "problem", "budget", "method", "track"),
    *("score", "low", "high", "crps", "lost", "runs", "cpu_seconds", "settings", "recorded"),
    *(
        "spread_over_error",
        "suspect",
        "seeds",
        "errors",
        "trials",
        "revisions",
        "version",
        "published",
        "note",
    ),
]
_DIGITS = 6


def _rounded(value: Any) -> float | None:
    """None stands for NaN, which JSON lacks."""
    if not math.isfinite(value):
        return None
    return float(f"{value:.{_DIGITS}g}")


def entry_of(leaf: Leaf, name: str) -> Entry:
    """From a cell that was run for a suite. A run that failed counts as lost."""
    totals, suite, search = totals_of(leaf), leaf.notes["suite"], leaf.notes.get("search", {})
    errors = np.full(len(leaf.seeds), np.nan)
    errors[leaf.status == DONE] = totals.sums.get("rmse", np.nan)
    scores = dict(zip(("score", "low", "high"), totals.score("rmse"), strict=True))
    scores.update({name: totals.score(name)[0] for name in ("crps", "spread_over_error", "cpu_seconds")})
    scores["runs"] = totals.score("model_steps")[0] / suite["steps_of_one_run"]
    notes = [warning.partition(". ")[0] for warning in search.get("warnings", ())]
    if totals.score("model_steps")[0] > suite.get("most_steps", math.inf):
        notes.insert(0, f"overspent: it took {scores['runs']:.0f} model runs for each observation")
    return {
        "problem": suite["problem"],
        "budget": suite["budget"],
        "method": name,
        "track": "tuned" if "trials" in leaf.config else "default",
        **{key: _rounded(value) for key, value in scores.items()},
        "lost": totals.counts["lost"] + totals.counts["failed"],
        "suspect": totals.counts["suspect"],
        "seeds": leaf.seeds.tolist(),
        "errors": list(map(_rounded, errors)),
        "settings": {key: value for key, value in leaf.config["method"].items() if key != "name"},
        "searched": search.get("best", {}),
        "trials": leaf.config.get("trials", 0),
        "revisions": {part: revision(part, leaf.config[part]["name"]) for part in ("method", "model")},
        "version": suite["version"],
        "note": "; ".join(notes),
    }


def refusal(row: Row, method: str, track: str, reason: str) -> Entry:
    """The entry of a method that cannot run on a row. All its runs count as lost."""
    seeds, model = list(range(row.choices["seeds"][0])), row.choices["model"][0]
    return {
        **row._asdict(),
        "method": method,
        "track": track,
        "lost": len(seeds),
        "seeds": seeds,
        "errors": [None] * len(seeds),
        "settings": {},
        "revisions": {"method": revision("method", method), "model": revision("model", model)},
        "version": frozen()["version"],
        "note": f"refused: {reason.partition(': ')[2] or reason}",
    }


def names_of(leaves: list[Leaf]) -> dict[Leaf, str]:
    """What tells an entrant from the others on its row and track. Mostly that is its method's name alone."""
    names = {}
    for cells in grouped(leaves, lambda leaf: "trials" in leaf.config).values():
        names.update({leaf: name.replace(" tuned", "", 1) for leaf, name in method_names(cells).items()})
    return names


def as_frame(entries: Iterable[Entry], is_recorded: bool) -> pd.DataFrame:
    """With a row for each suite that an entry's problem and budget are in."""
    rows, suites = [], {suite: set(rows_of(suite)) for suite in SUITES}
    for entry in entries:
        row = Row(entry["problem"], entry["budget"])
        published = row.published[0] if row.published else None
        for suite in (suite for suite, its_rows in suites.items() if row in its_rows):
            rows.append({**entry, "suite": suite, "recorded": is_recorded, "published": published})
    numbers = "score", "low", "high", "crps", "runs", "cpu_seconds", "spread_over_error", "published"
    frame = pd.DataFrame(rows, columns=_COLUMNS).astype({**dict.fromkeys(numbers, float), "recorded": bool})
    return frame.sort_values("suite", ascending=False, kind="stable", ignore_index=True)


def leaderboard(store: str | os.PathLike | None = None) -> pd.DataFrame:
    """List the rows of the leaderboard. docs/leaderboard.md describes the suites.

    Args:
        store: A store in which `filterbench suite` has been run. Its own rows are added, with `recorded` false.

    Returns:
        A table with a row for each `suite`, `problem`, `budget`, `method` and `track`. `score` is the mean RMSE, with a
        95% interval from `low` to `high`, and `errors` has it for each of the `seeds`. `lost` counts the lost runs,
        and `runs` is the model runs for each observation. A method that refuses a row has no score, and a `note`.

    Examples:
        >>> table = pipeline.leaderboard().query("suite == 'quick' and method == 'letkf' and problem == 'sparse'")
        >>> table.track.tolist()
        ['default', 'tuned']
    """
    recorded = as_frame(recorded_entries().values(), is_recorded=True)
    if store is None:
        return recorded
    leaves = [
        leaf
        for leaf in open_leaves(store)
        if leaf.notes.get("suite", {}).get("version") == frozen()["version"]
        and np.isin(leaf.status, (DONE, DIVERGED, FAILED)).all()
    ]
    entries = []
    for leaf, name in names_of(leaves).items():
        entry = entry_of(
            leaf.only(np.arange(Row(*map(leaf.notes["suite"].get, Row._fields)).choices["seeds"][0])), name
        )
        entries.append(entry)
        if leaf.notes.get("is_also_tuned"):  # it has nothing to search
            entries.append({**entry, "track": "tuned"})
    if not entries:
        return recorded
    return pd.concat([recorded, as_frame(entries, is_recorded=False)], ignore_index=True)
