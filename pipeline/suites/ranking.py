"""One number for each method: the geometric mean of its ratios to the best score of each row."""

from typing import Any

import numpy as np
import pandas as pd

from models.numerics.arrays import Array
from pipeline.scoring.totals import RESAMPLES
from pipeline.suites.definitions import Row

LOST = 4.0  # the ratio of a lost row, and the greatest that any counts as


def is_lost(entry: Any) -> bool:
    """Whether a run has no score, most of the runs have lost track, or they have spent more than the budget."""
    return None in entry.errors or entry.lost > len(entry.errors) / 2 or entry.note.startswith("overspent")


def best_of(entries: pd.DataFrame) -> Any:
    """Of one row and track. None if all have lost it."""
    kept = [entry for entry in entries.itertuples() if not is_lost(entry)]
    return min(kept, key=lambda entry: entry.score, default=None)


def entries_at(entries: pd.DataFrame, row: Row) -> pd.DataFrame:
    return entries[(entries.problem == row.problem) & (entries.budget == row.budget)]


def ratios_of(entries: pd.DataFrame, rows: list[Row]) -> dict[str, Array]:
    """For each method in the entries of one track, its ratios (1 + resamples, rows). The first are the measured ones.

    The others are those of seeds that are drawn again, in the same way for all methods and budgets of a problem.
    """
    ratios = {method: np.full((1 + RESAMPLES, len(rows)), LOST) for method in entries.method}
    problems = list(dict.fromkeys(row.problem for row in rows))
    for column, row in enumerate(rows):
        at_row = entries_at(entries, row)
        if (best := best_of(at_row)) is None:
            continue
        count, rng = len(best.errors), np.random.default_rng(problems.index(row.problem))
        picks = np.vstack([np.arange(count), rng.integers(count, size=(RESAMPLES, count))])
        least = np.array(best.errors)[picks].mean(axis=1)
        for entry in at_row.itertuples():
            if not is_lost(entry):
                ratios[entry.method][:, column] = np.minimum(
                    np.array(entry.errors)[picks].mean(axis=1) / least, LOST
                )
    return ratios


def ranking(ratios: dict[str, Array]) -> pd.DataFrame:
    """The `aggregate` of each method with its 95% interval, the best first."""
    rows = []
    for method, its_ratios in ratios.items():
        value, *resampled = np.exp(np.log(its_ratios).mean(axis=1))
        low, high = np.quantile(resampled, [0.025, 0.975])
        counts = {"best": int((its_ratios[0] == 1).sum()), "lost": int((its_ratios[0] == LOST).sum())}
        rows.append(
            {"method": method, "aggregate": value, "low": min(low, value), "high": max(high, value), **counts}
        )
    frame = pd.DataFrame(rows, columns=["method", "aggregate", "low", "high", "best", "lost"])
    return frame.sort_values("aggregate", kind="stable", ignore_index=True)


def complete_rows(recorded: pd.DataFrame, rows: list[Row]) -> list[Row]:
    """Those on which every competitor is recorded, among the entries of one track."""
    return [row for row in rows if set(row.competitors) <= set(entries_at(recorded, row).method)]
