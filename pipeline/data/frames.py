"""Arrays, pandas and xarray objects as tables."""

from typing import Any

import numpy as np
import pandas as pd

from models import InputError
from models.arrays import Array
from pipeline.data.options import ReadOptions
from pipeline.data.table import Table, holds_dates, is_time_name

_NEVER_WRITTEN = 9.969209968386869e36  # NetCDF's default fill value, which no attribute announces


def _table(source: str, names: list[str], columns: list[Array]) -> Table:
    columns = [column.astype(object) if column.dtype.kind in "UST" else column for column in columns]
    return Table(source, names, columns, lambda row: f"{source}, row {row + 1}")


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
        return _table(source, list(array.dtype.names), [array[name] for name in array.dtype.names])
    if array.ndim not in (1, 2):
        raise InputError(f"{source} must have shape (time, channel), but has shape {array.shape}")
    columns = [array] if array.ndim == 1 else list(array.T)
    return _table(source, [str(index) for index in range(len(columns))], columns)


def _time_level(index: pd.MultiIndex, source: str) -> pd.Index:
    levels = map(index.get_level_values, range(index.nlevels))
    clocks = [level for level in levels if is_time_name(level.name) or holds_dates(as_column(level))]
    if len(clocks) != 1:
        raise InputError(f"{source}: one level of the index must hold the times; or give times=")
    return clocks[0]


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
            return _table(
                source,
                [str(labels.name) if is_time_name(labels.name) else "time", *names],
                [index, *columns],
            )
        if index.dtype.kind in "iu" and (np.diff(index) != 1).any():
            raise InputError(
                f"{source}: the index skips numbers, so it could be the times or left-over row labels: "
                "name it with .rename_axis('time'), or drop it with .reset_index(drop=True)"
            )
    return _table(source, names, columns)


def xarray_table(data: Any, source: str, options: ReadOptions) -> Table:
    """Each variable along time is a channel, or several if it has a second dimension."""
    dataset = data if hasattr(data, "data_vars") else data.to_dataset(name=data.name or "observation")
    named = [
        name
        for name in (*dataset.dims, *dataset.variables)
        if str(name) == options.time or (not options.time and is_time_name(name))
    ]
    axes = {name if name in dataset.dims else next(iter(dataset[name].dims), None) for name in named} - {None}
    axes = axes or set(dataset.dims)
    if len(axes) != 1:
        raise InputError(
            f"{source}: name the time dimension with data.time; there are {', '.join(map(str, dataset.dims))}"
        )
    (axis,) = axes
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    clock = [
        name
        for name in dict.fromkeys([*named, axis])
        if name in dataset.coords and dataset[name].dims == (axis,)
    ][:1]
    names, columns = [], []
    for name in [*clock, *(name for name in dataset.data_vars if name not in bounds)]:
        variable = dataset[name]
        if axis not in variable.dims:
            continue
        values = variable.transpose(axis, ...).to_numpy().reshape(dataset.sizes[axis], -1)
        if values.dtype.kind == "f":
            values = np.where(values == _NEVER_WRITTEN, np.nan, values)
        label = "time" if name in clock and not named else str(name)
        names += [label] if values.shape[1] == 1 else [f"{label}[{i}]" for i in range(values.shape[1])]
        columns += list(values.T)
    return _table(source, names, columns)
