"""Every score of every cell."""

from typing import Any

import pandas as pd

from pipeline.scoring.bootstrap import why_no_interval
from pipeline.scoring.naming import method_names
from pipeline.scoring.totals import SCORES, totals_of
from pipeline.store.reader import telling_keys
from pipeline.store.sources import Source, leaves_of

_SMOOTHED = ("accumulated_rmse", "rmse", "spread_over_error", "coverage", "crps")


def scores(source: Source, *, burn_in: Any = None) -> pd.DataFrame:
    """Compute every score of every cell. docs/scores.md defines them.

    Scores leave out the `diverged` runs, which have none. They keep the other `lost` runs.

    Args:
        source: A store's path, a sweep from `load` or any slice of it, or one result of `assimilate` or a
            list of them.
        burn_in: Score only the times after this one, in place of the store's own burn-in. It is a date if the
            times are dates.

    Returns:
        A table with a row for each cell, whose name in the store is in `cell`. From five seeds on, the 95%
        interval of a score NAME is in NAME_low and NAME_high. Otherwise `note` says why not. A
        smoother's score is in smoothed_NAME.

    Examples:
        >>> model, _, truth, y = models.linear(dim=2, steps=10).simulate(seed=0)
        >>> results = [pipeline.assimilate(model, y, name, truth=truth) for name in ("kalman", "etkf")]
        >>> pipeline.scores(results).method.tolist()
        ['kalman', 'etkf']
    """
    leaves = [leaf if burn_in is None else leaf.scored_after(burn_in) for leaf in leaves_of(source)]
    keys, names = (
        telling_keys(leaves, always=("model", "dim", "method", "method.samples")),
        method_names(leaves),
    )
    rows = []
    for leaf in leaves:
        totals = totals_of(leaf)
        row = {"samples" if key == "method.samples" else key: leaf.settings.get(key) for key in keys}
        row.update(label=names[leaf], **totals.counts, median_rmse=totals.median_rmse)
        for name in (*SCORES, *["holdout_rmse"] * leaf.has_holdout):
            row.update(zip((name, f"{name}_low", f"{name}_high"), totals.score(name), strict=True))
        row.update({f"training_{name}": cost for name, cost in leaf.notes.get("training", {}).items()})
        for name in _SMOOTHED if leaf.is_smoothed else ():
            columns = (f"smoothed_{name}{end}" for end in ("", "_low", "_high"))
            row.update(zip(columns, totals_of(leaf.smoothed).score(name), strict=True))
        rows.append(
            {
                **row,
                "note": why_no_interval(totals.groups),
                "version": leaf.version,
                "cell": leaf.notes.get("cell", ""),
            }
        )
    return pd.DataFrame(rows)
