"""Find the table among a sheet's rows: titles above it, blank rows in it, and its header."""

import datetime
import re
from collections import Counter
from typing import Any

import numpy as np

from models import InputError
from pipeline.data.numbers import is_missing, is_number
from pipeline.data.options import ReadOptions
from pipeline.data.table import Table, is_time_name
from pipeline.data.text import Rows

_MOST_TITLE_ROWS = 200  # a bound on the search for the header
_SHEET_ERROR = "#[A-Z/0]+[!?]"


def _is_value(cell: Any) -> bool:
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta) or is_number(cell):
        return True
    return bool(re.match(r"\d{1,4}([-/.:])\d\d?(\1\d|$)", str(cell)))


def _is_comment(cells: list) -> bool:
    """Words after a #. A spreadsheet's #### and #DIV/0! are cells that are wrong."""
    text = str(cells[0])
    return bool(re.match(rf"(?!{_SHEET_ERROR})#.*[^\W\d]", text)) and not is_missing(text)


def _is_name(cell: Any) -> bool:
    """Not what stands in for a number, such as <0.1, about 1.5 or a dash."""
    return not re.fullmatch(rf"[<>≤≥~].*|[\W\d]+|{_SHEET_ERROR}|\w+ -?\d+[.,]\d+", str(cell))


def _names_a_time(cells: list) -> bool:
    return any(is_time_name(str(cell).lstrip("# ")) for cell in cells)


def _split_header(rows: Rows, source: str, word: str) -> tuple[int | None, int]:
    """The indices of the header, if there is one, and of the first row of data."""
    tail = [cells for _, cells in rows[len(rows) // 2 :][-200:]]
    counts = Counter(i for cells in tail for i, cell in enumerate(cells) if _is_value(cell))
    numeric = [i for i, count in counts.items() if count > len(tail) / 4] or list(counts)
    names: list[int] = []
    for index, (_, cells) in enumerate(rows[:_MOST_TITLE_ROWS]):
        own = [cells[i] if i < len(cells) else "" for i in numeric]
        filled = all(cell != "" or i == 0 for i, cell in zip(numeric, own, strict=True)) and any(
            c != "" for c in own
        )
        if filled and _names_a_time(cells):
            is_preamble = _is_comment(cells) or any(map(_is_value, cells))
            if is_preamble and any(
                _names_a_time(c) and not any(map(_is_value, c)) for _, c in rows[index + 1 : index + 10]
            ):
                continue
            return index, index + 1
        first = next(cell for cell in cells if cell != "")
        has_values = any(map(_is_value, own))
        if not has_values and filled and not all(map(is_missing, own)):
            if not names or (all(map(_is_name, own)) and len(set(own)) == len(own)):
                names.append(index)
        elif all(_is_value(cell) or is_missing(cell) for cell in own) and (has_values or is_missing(first)):
            lone_number = len(numeric) > 1 and len(cells) == 1 and not names
            if not lone_number:
                return _header_above(rows, names, index, source, word)
        elif (
            has_values
            and (names or _is_value(first))
            and not _header_follows(rows[index + 1 : index + 4], numeric)
        ):
            return _header_above(rows, names, index, source, word)
    raise InputError(f"{source} holds no rows of numbers")


def _header_follows(rows: Rows, numeric: list[int]) -> bool:
    return any(
        all(i < len(c) and not _is_value(c[i]) and not is_missing(c[i]) for i in numeric) for _, c in rows
    )


def _header_above(rows: Rows, names: list[int], first: int, source: str, word: str) -> tuple[int | None, int]:
    if names:
        return names[-1], names[-1] + 1
    line, cells = rows[first]
    labels = [str(cell) for cell in cells]
    if labels == ["", *map(str, range(len(labels) - 1))]:
        return first, first + 1
    if len(labels) > 1 and labels == [str(i) for i in range(len(labels))]:
        raise InputError(f"{source}, {word} {line}: 0, 1, … could be names or data: give the columns names")
    if first and any(is_time_name(cell) for cell in rows[first - 1][1]):
        return first - 1, first
    return None, first


def _holds_units(header: list, cells: list) -> bool:
    has_time = any(map(is_time_name, header))
    return has_time and not any(map(_is_value, cells)) and not all(map(is_missing, cells))


def to_table(all_rows: Rows, source: str, delimiter: str, options: ReadOptions) -> Table:
    """`delimiter` is "sheet" for a spreadsheet, where a short row is a row with empty cells."""
    word = "row" if delimiter == "sheet" else "line"
    rows = [(line, cells) for line, cells in all_rows if any(cell != "" for cell in cells)]
    header, first = _split_header(rows, source, word)
    if first >= len(rows):
        raise InputError(f"{source} holds no rows of numbers")
    notes = []
    if (top := first if header is None else header) > 0:
        notes.append(f"the table starts at {word} {rows[top][0]}; what is above it is taken as a title")
    if header is not None and first + 1 < len(rows) and _holds_units(rows[header][1], rows[first][1]):
        notes.append(f"{word} {rows[first][0]} holds no numbers, and is taken as units")
        first += 1
    body = [(line, cells) for line, cells in rows[first:] if not _is_comment(cells)]
    if comments := len(rows) - first - len(body):
        notes.append(f"{comments} {word}(s) that start with # are taken as comments")
    width = max(len(cells) for _, cells in body or rows)
    names = [""] * width if header is None else [str(cell).lstrip("#").strip() for cell in rows[header][1]]
    if delimiter == " " and header is not None and names[0] == "":
        names = names[1:]
    needed = max(
        (i + 1 for i, name in enumerate(names) if name),
        default=Counter(len(c) for _, c in body).most_common(1)[0][0],
    )
    for line, cells in body if delimiter != "sheet" else []:
        if len(cells) < needed or any(cells[needed:]):
            raise InputError(
                f"{source}, line {line}: expected {needed} cells, as in the other lines, but found {len(cells)}"
            )
    names += [""] * (width - len(names))

    def table(body: Rows) -> Table:
        columns = [
            np.array([cells[i] if i < len(cells) else "" for _, cells in body], object)
            for i in range(len(names))
        ]
        place = "" if header is None else f"{source}, {word} {rows[header][0]}"
        return Table(
            source, names, columns, lambda row: f"{source}, {word} {body[row][0]}", delimiter, place, notes
        )

    result = table(body)
    claimed = result.find("channels", options.channels) + result.find("truth", options.truth)
    if not body or result.time_columns(options, claimed):
        return result
    # Without times the rows count the steps, so an empty one matters.
    start = body[0][0] if header is None else rows[header][0]
    empty = [(line, cells) for line, cells in all_rows if line > start and not any(c != "" for c in cells)]
    blank = [line for line, cells in empty if not cells and line < body[-1][0]]
    if needed == 1 and blank:
        raise InputError(
            f"{source}, {word} {blank[0]}: without a time column, an empty line could be a missing "
            "observation or mere spacing: write NaN in it, or delete it"
        )
    unobserved = [(line, cells) for line, cells in empty if cells and line < body[-1][0]]
    if unobserved:
        result = table(sorted(body + unobserved, key=lambda row: row[0]))
        result.notes.append(f"{len(unobserved)} row(s) of empty cells count as steps with nothing observed")
    if delimiter != "sheet" and any(cells and line > body[-1][0] for line, cells in empty):
        result.notes.append("rows of empty cells at the end are left out; write NaN in them to forecast")
    return result
