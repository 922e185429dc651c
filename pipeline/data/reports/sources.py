"""Whatever holds reports, as a table."""

import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from models import InputError
from models.fields.layout import Layout
from pipeline.data.options import ReadOptions
from pipeline.data.reports.netcdf import report_table
from pipeline.data.tables.arrays import pandas_table, with_named_index
from pipeline.data.tables.files import read_table
from pipeline.data.tables.table import Table


def holds_reports(source: Any) -> bool:
    """A bare array has no names, so its columns can only be the channels of the model's own network."""
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.lower() != ".npy"
    return isinstance(source, pd.DataFrame | pd.Series | Mapping) or hasattr(source, "dims")


def table_from(source: Any, options: ReadOptions, layout: Layout) -> Table:
    from_dataset = functools.partial(report_table, layout=layout)
    if isinstance(source, str | os.PathLike):
        return read_table(Path(source).expanduser(), options, from_dataset)
    if hasattr(source, "dims"):
        return from_dataset(source, "reports", options)
    try:
        frame = pd.DataFrame(source)
    except ValueError as error:
        raise InputError(f"reports must be a table with columns of one length: {error}") from None
    return pandas_table(with_named_index(frame), "reports")
