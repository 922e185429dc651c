"""A filter's estimates on a user's data, as CSV with the user's own times."""

import numpy as np
import pandas as pd

from pipeline.cells.record import DIVERGED, DONE, SMOOTHED
from pipeline.report.formats import inert
from pipeline.store.reader import Leaf


def estimates_csv(leaf: Leaf) -> str | None:
    """From the lowest finished seed, or None if there is none."""
    finished = leaf.seeds[np.isin(leaf.status, (DONE, DIVERGED))]
    if not len(finished):
        return None
    run = leaf.dataset.sel(seed=finished[0])
    times = run["time"].to_numpy()
    whole = times.dtype.kind == "f" and (times == np.round(times)).all() and np.abs(times).max() < 2**53
    names = ["estimate", "spread", "lower", "upper"]
    values = {
        name: run[name].to_numpy() for name in names + [SMOOTHED[each] for each in names] * leaf.is_smoothed
    }
    columns = {
        f"{name}_{i + 1}": array[:, i] for i in range(run.sizes["state"]) for name, array in values.items()
    }
    index = pd.Index(times.astype(np.int64) if whole else times, name=inert(leaf.notes["time_name"]))
    return pd.DataFrame({**columns, "loglik": run["loglik"].to_numpy()}, index).to_csv(lineterminator="\n")
