"""Arrays and pandas objects as tables."""

from typing import Any

import numpy as np
import pandas as pd

from models import InputError
from models.numerics.arrays import Array
from pipeline.data.cells import holds_dates
from pipeline.data.names import is_time_name
from pipeline.data.tables.table import Table


def as_column(values: Any) -> Array:
    index = pd.Index(values)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        index = index.tz_convert("UTC").tz_localize(None)
    return np.asarray(index)


def array_table(values: Any, source: str) -> Table:
    try:
        array: Any = (
            np.ma.filled(values.astype(np.float64), np.nan)
            if np.ma.isMaskedArray(values)
            else np.asarray(values)
        )
    except ValueError as error:
        raise InputError(f"{source} must be (time, channel), with rows of one length: {error}") from None
    if array.dtype.names:
        return Table.of(source, list(array.dtype.names), [array[name] for name in array.dtype.names])
    if array.ndim not in (1, 2):
        raise InputError(f"{source} must have shape (time, channel), but has shape {array.shape}")
    columns = [array] if array.ndim == 1 else list(array.T)
    return Table.of(source, [str(index) for index in range(len(columns))], columns)


def _time_level(index: pd.MultiIndex, source: str) -> pd.Index:
    levels = map(index.get_level_values, range(index.nlevels))
    clocks = [level for level in levels if is_time_name(level.name) or holds_dates(as_column(level))]
    if len(clocks) != 1:
        raise InputError(f"{source}: one level of the index must hold the times; or give times=")
    return clocks[0]


def with_named_index(frame: pd.DataFrame) -> pd.DataFrame:
    """The index's named levels become columns. An index of dates is the time; any other only counts the rows."""
    if frame.index.name is None and isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.rename_axis("time")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return (frame.reset_index(named) if named else frame).reset_index(drop=True)


def pandas_table(frame: pd.DataFrame | pd.Series, source: str) -> Table:
    """The index gives the times if it holds dates or floats, or is named like a time."""
    frame = (
        frame.to_frame(name="0" if frame.name is None else frame.name)
        if isinstance(frame, pd.Series)
        else frame
    )
    names = [str(name).strip() for name in frame.columns]
    columns = [as_column(frame.iloc[:, i]) for i in range(len(names))]
    if not any(map(is_time_name, names)):
        labels = _time_level(frame.index, source) if isinstance(frame.index, pd.MultiIndex) else frame.index
        index = as_column(labels)
        if is_time_name(labels.name) or index.dtype.kind == "f" or holds_dates(index):
            return Table.of(
                source,
                [str(labels.name) if is_time_name(labels.name) else "time", *names],
                [index, *columns],
            )
        if index.dtype.kind in "iu" and (np.diff(index) != 1).any():
            raise InputError(
                f"{source}: the index skips numbers, so it could be the times or left-over row labels: "
                "name it with .rename_axis('time'), or drop it with .reset_index(drop=True)"
            )
    return Table.of(source, names, columns)
