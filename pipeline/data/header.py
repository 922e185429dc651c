"""Find the table among a sheet's rows: titles above it, blank rows in it, and its header."""

import re
from collections import Counter

import numpy as np

from models import InputError
from pipeline.data.entries import is_missing, is_number, is_value, parse
from pipeline.data.options import ReadOptions, date_parts, is_time_name, listed
from pipeline.data.table import Table
from pipeline.data.text import (
    Rows,
    footer_start,
    is_comment,
    is_name,
    is_rule,
    numeric_columns,
    uncommented,
    without_remark,
)

_MOST_TITLE_ROWS = 200  # a bound on the search for the header
_MOST_UNIT_ROWS = 3
_FORMAT = re.compile(r"\d*[sdn]", re.I)  # a column's width and type, as in the tables of the USGS
_UNIT = r"(deg ?|[°º] ?)[CF]?|[kmcµunhM]?(m|s|g|Pa|V|A|W|N|Hz|[lL]|bar|mol)|K|h|min|sec|rad|ft|pp[mb]|%"
_UNITS = re.compile(rf"({_UNIT})(\^?-?\d|[²³])?([/ ·*]({_UNIT})(\^?-?\d|[²³])?)*|-")


def _names_a_time(cells: list) -> bool:
    return any(is_time_name(cell) for cell in cells)


def _after_metadata(rows: Rows, width: int) -> int:
    """The index of a header that names a time, if all that is above it has other widths. Or else 0."""
    index = next((i for i, (_, cells) in enumerate(rows[:_MOST_TITLE_ROWS]) if len(cells) == width), 0)
    cells = rows[index][1] if rows else []
    if _names_a_time(cells) and not any(map(is_value, cells)):
        return index
    return 0


def _split_header(
    rows: Rows, numeric: list[int], start: int, source: str, word: str
) -> tuple[int | None, int]:
    """The indices of the header, if there is one, and of the first row of data."""
    names: list[int] = []
    for index, (_, cells) in enumerate(rows[start:_MOST_TITLE_ROWS], start):
        above_numbers = [cells[i] if i < len(cells) else "" for i in numeric]
        filled = all(cell != "" or i == 0 for i, cell in zip(numeric, above_numbers, strict=True)) and any(
            c != "" for c in above_numbers
        )
        if filled and _names_a_time(cells):
            if any(map(is_value, cells)) and any(
                _names_a_time(c) and not any(map(is_value, c)) for _, c in rows[index + 1 : index + 10]
            ):
                continue
            return index, index + 1
        first = next(cell for cell in cells if cell != "")
        has_values = any(map(is_value, above_numbers))
        if not has_values and filled and not all(map(is_missing, above_numbers)):
            if not names or (
                all(map(is_name, above_numbers)) and len(set(above_numbers)) == len(above_numbers)
            ):
                names.append(index)
        elif all(is_value(cell) or is_missing(cell) for cell in above_numbers) and (
            has_values or is_missing(first)
        ):
            lone_number = len(numeric) > 1 and len(cells) == 1 and not names
            if not lone_number:
                return _header_above(rows, names, index, source, word)
        elif (
            has_values
            and (names or is_value(first))
            and not _header_follows(rows[index + 1 : index + 4], numeric)
        ):
            return _header_above(rows, names, index, source, word)
    raise InputError(f"{source} holds no rows of numbers")


def _header_follows(rows: Rows, numeric: list[int]) -> bool:
    return any(
        all(i < len(c) and not is_value(c[i]) and not is_missing(c[i]) for i in numeric) for _, c in rows
    )


def _header_above(rows: Rows, names: list[int], first: int, source: str, word: str) -> tuple[int | None, int]:
    if names:
        has_units = len(names) > 1 and names[-2] == names[-1] - 1 and _are_units(rows[names[-1]][1])
        return names[-1 - has_units], names[-1 - has_units] + 1
    line, cells = rows[first]
    labels = [str(cell) for cell in cells]
    if labels == ["", *map(str, range(len(labels) - 1))] or _are_numbered(
        cells, rows[first + 1 : first + 200]
    ):
        return first, first + 1
    if len(labels) > 1 and labels == [str(i) for i in range(len(labels))]:
        raise InputError(f"{source}, {word} {line}: 0, 1, … could be names or data: give the columns names")
    if first and any(is_time_name(cell) for cell in rows[first - 1][1]):
        return first - 1, first
    return None, first


def _are_numbered(cells: list, below: Rows) -> bool:
    """Whether these are names such as depths or wavelengths, beside the name of an index."""
    index = [row[0] for _, row in below]
    if len(index) < 3 or "" in index or is_value(cells[0]) or not all(map(is_number, cells[1:] or [""])):
        return False
    if cells[0] == "":  # as pandas writes it
        return not any(map(is_number, index)) or _are_rising(index)
    decimals = [bool(re.search(r"[.,]\d*[1-9]", str(cell))) for _, row in below for cell in row[1:]]
    is_whole = all(str(cell).isdigit() for cell in cells[1:])
    return is_whole and _are_rising(cells[1:]) and sum(decimals) > 0.8 * len(decimals)


def _are_rising(cells: list) -> bool:
    numbers = np.array([parse(str(cell), "point") for cell in cells], float)
    return len(cells) > 1 and bool((np.diff(numbers) > 0).all())


def _are_units(cells: list) -> bool:
    """Whatever the header is: formats such as 10s, units in brackets, or the commonest units."""
    texts = [str(cell) for cell in cells if cell != ""]
    formats = all(map(_FORMAT.fullmatch, texts)) and any(text[0].isdigit() for text in texts)
    plain = all(map(_UNITS.fullmatch, texts)) and not all(map(is_missing, texts))
    return formats or plain or all(re.fullmatch(r"\(.*\)|\[.*\]", text) for text in texts)


def _holds_units(header: list, cells: list) -> bool:
    has_time = _names_a_time(header) or bool(date_parts(header))
    if any(is_time_name(name) and cell == "UTC" for name, cell in zip(header, cells, strict=False)):  # ERDDAP
        return True
    return _are_units(cells) or (has_time and not any(map(is_value, cells)))


def _commented_header(comments: Rows, width: int, spaced: bool) -> tuple[int, list] | None:
    """The last comment above the table, if it has a name for each column. A line of units may follow it."""
    fitting = []
    for line, cells in reversed(
        [row for row in comments if re.search(r"\w", "".join(map(str, row[1])))][-2:]
    ):
        names = [uncommented(cells[0]), *map(str, cells[1:])]
        forms = ([] if spaced else names, " ".join(names).replace(",", " ").split())
        fitting_form = next(
            (form for form in forms if len(form) == width and not any(map(is_value, form))), None
        )
        if fitting_form is None:
            break
        fitting.append((line, fitting_form))
    named = [row for row in fitting if _names_a_time(row[1]) or date_parts(row[1])]
    if named:
        return named[-1]
    if not fitting:
        return None
    if _are_units(fitting[0][1]):
        return fitting[-1]
    return fitting[0]


def _parts(
    all_rows: Rows, source: str, word: str, delimiter: str
) -> tuple[tuple[int, list] | None, Rows, list[str]]:
    """The header if there is one, the rows of data, and a note on each thing that is left out."""
    filled = [(line, cells) for line, cells in all_rows if any(c != "" for c in cells) and not is_rule(cells)]
    comments = [row for row in filled if isinstance(row[1][0], str) and is_comment(row[1][0])]
    commented = {line for line, _ in comments}
    rows = [row for row in filled if row[0] not in commented]
    numeric, width = numeric_columns(rows, delimiter == "sheet")
    top, first = _split_header(
        rows, numeric, 0 if delimiter == "sheet" else _after_metadata(rows, width), source, word
    )
    end, notes = footer_start(rows, numeric, width), []
    if first >= end:
        raise InputError(f"{source} holds no rows of numbers")
    if (start := first if top is None else top) > 0:
        notes.append(f"the table starts at {word} {rows[start][0]}; what is above it is taken as a title")
    header = None if top is None else rows[top]
    while (
        header
        and first + 1 < end
        and first < start + _MOST_UNIT_ROWS + 1
        and _holds_units(header[1], rows[first][1])
    ):
        notes.append(f"{word} {rows[first][0]} holds no numbers, and is taken as units")
        first += 1
    if header is None:
        header = _commented_header(
            [row for row in comments if row[0] < rows[first][0]], width, delimiter == " "
        )
    if count := len(commented - {header and header[0]}):
        notes.append(f"{count} {word}(s) are taken as comments")
    if end < len(rows):
        text = " ".join(str(cell) for cell in rows[end][1] if cell != "")
        notes.append(
            f"the table ends before {word} {rows[end][0]}, {text[:40]!r}; the rest is taken as a footer"
        )
    return header, rows[first:end], notes


def _names(header: list | None, body: Rows, source: str, delimiter: str) -> tuple[list[str], str]:
    """A name for each column, and a caution if the header seems to lack one. Raises at a row of another width."""
    widths = Counter(len(cells) for _, cells in body)
    names = [str(cell).strip() for cell in header or []]
    if delimiter == " " and names[:1] == [""] and len(names) > max(widths):
        names = names[1:]
    needed = max((i + 1 for i, name in enumerate(names) if name), default=widths.most_common(1)[0][0])
    caution = ""
    # Decimal commas would also make more cells than names.
    if (
        set(widths) == {needed + 1}
        and needed > 2
        and all(c[-1] and "." in "".join(map(str, c)) for _, c in body)
    ):
        caution = (
            f"the header has {needed} names over {needed + 1} columns. The last column is taken to have none"
        )
        needed += 1
    for line, cells in body if delimiter != "sheet" else []:
        if len(cells) < needed or any(cells[needed:]):
            raise InputError(
                f"{source}, line {line}: expected {needed} cells, as in the other lines, but found {len(cells)}"
            )
    return names + [""] * (max(widths) - len(names)), caution


def _marked(cells: list, markers: list[str]) -> list:
    """A comment may be the header, in which MM is the month even if it also marks a missing value."""
    if cells and isinstance(cells[0], str) and is_comment(cells[0]) and cells[0] not in markers:
        return cells
    return ["NaN" if cell in markers else cell for cell in cells]


def to_table(rows: Rows, source: str, delimiter: str, options: ReadOptions) -> Table:
    """`delimiter` is "sheet" for a spreadsheet, where a short row is a row with empty cells."""
    if delimiter == " ":
        rows = [(line, without_remark(cells)) for line, cells in rows]
    # The user's words for a missing value must not be taken for prose.
    markers = [marker for marker in map(str, listed(options.missing)) if not is_number(marker)]
    if markers:
        marked = [(line, _marked(cells, markers)) for line, cells in rows]
    else:
        marked = rows
    header, body, notes = _parts(marked, source, "row" if delimiter == "sheet" else "line", delimiter)
    written = dict(rows)
    if header and header in marked:
        header = (header[0], written[header[0]])
    body = [(line, written[line]) for line, _ in body]
    names, caution = _names(header and header[1], body, source, delimiter)
    start = header[0] if header else body[0][0]
    return Table(
        source,
        tuple(names),
        tuple(np.array([c[i] if i < len(c) else "" for _, c in body], object) for i in range(len(names))),
        tuple(line for line, _ in body),
        delimiter,
        header[0] if header else None,
        tuple((line, bool(cells)) for line, cells in rows if line > start and all(c == "" for c in cells)),
        notes=tuple(notes),
        cautions=(caution,) if caution else (),
    )
