"""Open a data file of any supported kind."""

import importlib.util
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from models import InputError
from pipeline.data.header import to_table
from pipeline.data.netcdf import xarray_table
from pipeline.data.options import MOST_BYTES, MOST_VALUES, ReadOptions
from pipeline.data.table import Table, array_table, pandas_table, with_named_index
from pipeline.data.text import Rows, read_rows

FromDataset = Callable[[Any, str, ReadOptions], Table]
_KINDS = "CSV, TSV, .xlsx, Parquet, .npy or NetCDF"


def read_table(path: Path, options: ReadOptions, from_dataset: FromDataset = xarray_table) -> Table:
    """The kind is told from the first bytes, since files are often misnamed."""
    try:
        if not path.is_file():
            raise InputError(f"data={path}: {'not a file' if path.exists() else 'no such file'}")
        _limit(path, path.stat().st_size, MOST_BYTES, "bytes")
        with path.open("rb") as file:
            magic = file.read(6)
        if magic.startswith(b"PK\x03\x04"):
            return _workbook(path, options)
        if magic == b"\x93NUMPY":
            array = np.load(path, mmap_mode="r", allow_pickle=False)
            _limit(path, array.size, MOST_VALUES, "values")
            return array_table(np.array(array), str(path))
        if magic.startswith((b"CDF\x01", b"CDF\x02", b"\x89HDF")):
            return _netcdf(path, "scipy" if magic.startswith(b"CDF") else "h5netcdf", options, from_dataset)
        if magic.startswith(b"CDF\x05"):
            if not importlib.util.find_spec("netCDF4"):
                raise InputError(
                    f"{path} is a NetCDF file in the format CDF-5, which needs: pip install netCDF4"
                )
            return _netcdf(path, "netcdf4", options, from_dataset)
        if magic.startswith(b"PAR1\x15"):
            return _parquet(path)
        if magic.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{path} is an old or password-protected Excel file: save it as .xlsx or CSV")
        rows, delimiter = read_rows(path, options.encoding)
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"{path} cannot be read as {_KINDS}: {type(error).__name__}: {error}") from None
    return to_table(rows, str(path), delimiter, options)


def _limit(path: Path, size: int, most: int, unit: str) -> None:
    if size > most:
        raise InputError(f"{path} holds {size:,} {unit}, over the limit of {most:,}: split or thin it")


def _workbook(path: Path, options: ReadOptions) -> Table:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        _limit(path, sum(entry.file_size for entry in archive.infolist()), MOST_BYTES, "bytes once unpacked")
    sheets = {}
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        values, formulas = (
            openpyxl.load_workbook(file, read_only=True, data_only=flag) for flag in (True, False)
        )
        for sheet in values.worksheets:
            if str(options.sheet) == sheet.title or (
                options.sheet is None and sheet.sheet_state == "visible"
            ):
                rows = _sheet_rows(sheet, formulas[sheet.title])
                if any(_starts_with_digit(cell) for _, row in rows for cell in row):
                    sheets[sheet.title] = rows
    if len(sheets) != 1:
        cause = "several sheets hold numbers"
        if not sheets:
            cause = f"no sheet {options.sheet or 'with numbers'} was found"
        raise InputError(
            f"{path}: {cause}; give data.sheet as one of {', '.join(sheets or values.sheetnames)}"
        )
    return to_table(next(iter(sheets.values())), str(path), "sheet", options)


def _starts_with_digit(cell: Any) -> bool:
    return isinstance(cell, int | float) or (isinstance(cell, str) and cell[:1].isdigit())


def _sheet_rows(sheet: Any, formulas: Any) -> Rows:
    """A formula that was never calculated stays as its text, so that it is not taken for a gap."""
    sheet.reset_dimensions()
    formulas.reset_dimensions()
    rows = []
    for number, (cells, written) in enumerate(zip(sheet.iter_rows(), formulas.values, strict=True), 1):
        row = [
            raw if cell.value is None and cell.data_type == "n" else cell.value
            for cell, raw in zip(cells, written, strict=True)
        ]
        rows.append((number, list(map(_sheet_entry, row)) or [""]))
    return rows


def _parquet(path: Path) -> Table:
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError(
            f"{path} is a Parquet file, which needs: pip install 'filterbench[parquet]'"
        ) from None
    with parquet.ParquetFile(path) as file:
        _limit(path, file.metadata.num_rows * file.metadata.num_columns, MOST_VALUES, "values")
        return pandas_table(with_named_index(file.read().to_pandas()), str(path))


def _netcdf(path: Path, engine: str, options: ReadOptions, from_dataset: FromDataset) -> Table:
    import xarray as xr

    with xr.open_dataset(path, engine=engine, decode_timedelta=False, decode_times=False) as dataset:
        _limit(path, sum(variable.size for variable in dataset.variables.values()), MOST_VALUES, "values")
        return from_dataset(dataset, str(path), options)


def _sheet_entry(cell: Any) -> Any:
    if cell is None:
        return ""
    if isinstance(cell, str):
        return cell.strip()
    return cell
