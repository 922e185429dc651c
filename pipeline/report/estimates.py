"""A filter's estimates on a user's data, with the user's own times: as CSV, or as NetCDF if they are fields."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from pipeline.cells.record import SMOOTHED
from pipeline.report.formats import inert
from pipeline.store.fields import fields
from pipeline.store.reader import Leaf


def write_fields(leaf: Leaf, path: Path) -> None:
    """From the lowest finished seed, a few times at once."""
    run = leaf.dataset.sel(seed=leaf.finished_seeds[0], drop=True).chunk(time="auto")
    laid_out = fields(run.assign_attrs(layout=json.dumps(leaf.notes["layout"])))
    laid_out.drop_encoding().to_netcdf(path, engine="h5netcdf", compute=False).compute(
        scheduler="synchronous"
    )


def estimates_csv(leaf: Leaf) -> str:
    """From the lowest finished seed."""
    run = leaf.dataset.sel(seed=leaf.finished_seeds[0])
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
