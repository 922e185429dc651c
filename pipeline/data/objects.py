"""The one way in: anything that holds observations, to a `Series`."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from models import InputError
from pipeline.data.files import read_table
from pipeline.data.frames import array_table, as_column, pandas_table, xarray_table
from pipeline.data.options import ReadOptions
from pipeline.data.roles import to_series
from pipeline.data.series import Series
from pipeline.data.times import read_times


def series_from(observations: Any, options: ReadOptions, times: Any = None, truth: Any = None) -> Series:
    """`times` and `truth`, when given, take the place of any that the observations carry."""
    if isinstance(observations, str | os.PathLike):
        table = read_table(Path(observations).expanduser(), options)
    elif isinstance(observations, pd.DataFrame | pd.Series):
        table = pandas_table(
            observations if times is None else observations.reset_index(drop=True), "observations"
        )
    elif hasattr(observations, "dims"):
        table = xarray_table(observations, "observations", options)
    else:
        table = array_table(observations, "observations")
    series = to_series(table, options, isinstance(observations, str | os.PathLike))
    if times is not None:
        if np.shape(times) != (len(series.values),):
            raise InputError(
                f"times must have shape ({len(series.values)},), one a row, but has {np.shape(times)}"
            )
        own, labels, assumed = read_times(
            as_column(times),
            "time",
            "point",
            replace(options, date_format="number"),
            lambda row: f"times[{row}]",
        )
        series = replace(series, times=own, labels=labels, unit_assumed=assumed, months=0)
    if truth is not None:
        series = replace(series, truth=to_series(array_table(truth, "truth"), ReadOptions()).values)
    return series
