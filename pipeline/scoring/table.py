"""Every score of every cell."""

import pandas as pd

from pipeline.scoring.naming import method_names
from pipeline.scoring.totals import SCORES, totals_of
from pipeline.store.labelled import Source, leaves_of
from pipeline.store.reader import telling_keys


def scores(source: Source) -> pd.DataFrame:
    """One row a cell, from a store's path or from `load`'s Dataset.

    Each score has its 95% interval in NAME_low and NAME_high. Scores leave out the `diverged` runs, which
    have none, and keep the other `lost` ones.
    """
    leaves = leaves_of(source)
    keys, names = (
        telling_keys(leaves, always=("model", "dim", "method", "method.samples")),
        method_names(leaves),
    )
    rows = []
    for leaf in leaves:
        totals = totals_of(leaf)
        row = {"samples" if key == "method.samples" else key: leaf.settings.get(key) for key in keys}
        row.update(label=names[leaf], **totals.counts, median_rmse=totals.median_rmse)
        for name in SCORES:
            row.update(zip((name, f"{name}_low", f"{name}_high"), totals.score(name), strict=True))
        rows.append(row)
    return pd.DataFrame(rows)
