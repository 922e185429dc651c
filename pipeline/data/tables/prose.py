"""What surrounds a table in a file: comments, ruled lines and a footer."""

import re
from collections import Counter

from pipeline.data.cells import is_missing, is_value

Rows = list[tuple[int, list]]
_SHEET_ERROR = "#[A-Z/0]+[!?]"
_SIGN = "(?:#+|%+|//|!)"
_SUMMARY = re.compile(r"(total|sum|mean|average|avg|min|max|median|count|source|note|end)\w*\b.*", re.I)
_STATISTIC = re.compile(
    r"(totals?|sum|mean|average|avg|min(imum)?|max(imum)?|median|count|variance|sd|(std?|standard)\.? ?(dev\w*)?)[.:]?",
    re.I,
)


def is_comment(text: str) -> bool:
    """Of a line or its first cell. A spreadsheet's #### and #DIV/0! are cells that are wrong."""
    first = re.split(r"[,;|\t]|(?<=\S) ", text.strip(), maxsplit=1)[0]
    if re.match(_SHEET_ERROR, first) or is_missing(first) or re.fullmatch("#{3,12}", text.strip()):
        return False
    return bool(re.match(rf"{_SIGN}([\s,;|=*-]|$)", text.strip()) or re.match(rf"{_SIGN}.*[^\W\d]", first))


def uncommented(cell: object) -> str:
    return re.sub(f"^{_SIGN}", "", str(cell)).strip()


def without_remark(cells: list) -> list:
    """A row of values between spaces may end in a comment."""
    signs = (
        i
        for i, cell in enumerate(cells)
        if i and re.fullmatch(r"#+([^\W\d]\w*)?", cell) and not is_missing(cell)
    )
    return cells[: next(signs, None)] if cells and is_value(cells[0]) else cells


def is_rule(cells: list) -> bool:
    """A line of dashes or the like. One short run of dashes could be a missing value."""
    text = "".join(map(str, cells))
    return bool(re.fullmatch(r"[-=_*+]{8,}|={3,}", text))


def is_name(cell: object) -> bool:
    """Not what stands in for a number, such as <0.1, about 1.5 or a dash."""
    return not re.fullmatch(rf"[<>≤≥~].*|[\W\d]+|{_SHEET_ERROR}|\w+ -?\d+[.,]\d+", str(cell))


def numeric_columns(rows: Rows, ragged: bool) -> tuple[list[int], int]:
    """The columns that hold values in the later part of the table, and its usual number of cells."""
    valued = [cells for _, cells in rows[-1000:] if any(map(is_value, cells))]
    dense = [cells for cells in valued if 2 * sum(map(is_value, cells)) >= len(cells)]
    usual = dense if 3 * len(dense) >= len(valued) else valued
    width = Counter(map(len, reversed(usual))).most_common(1)[0][0] if usual else 0
    alike = [cells for cells in valued if ragged or len(cells) == width]
    tail = alike[len(alike) // 2 :][-200:]
    counts = Counter(i for cells in tail for i, cell in enumerate(cells) if is_value(cell))
    return sorted([i for i, count in counts.items() if count > len(tail) / 4] or counts), width


def footer_start(rows: Rows, numeric: list[int], width: int) -> int:
    """The index from which all rows are prose. A row of data with one wrong cell is not."""
    # A label that comes again and again is that of a station or a group.
    labels = Counter(cells[0] for _, cells in rows if len(cells) == width and any(map(is_value, cells[1:])))
    end, labels[""] = len(rows), 0
    while (
        end > 1 and numeric and _is_prose(cells := rows[end - 1][1], numeric, width) and labels[cells[0]] < 3
    ):
        end -= 1
    return end


def _is_prose(cells: list, numeric: list[int], width: int) -> bool:
    words = [cell for cell in cells if not (is_value(cell) or is_missing(cell))]
    if not words:
        return False
    if width == 1:
        return is_name(cells[0]) and (" " in str(cells[0]) or bool(_SUMMARY.fullmatch(str(cells[0]))))
    own = [cells[i] for i in numeric if i < len(cells)]
    if not any(map(is_value, own)):
        return len(cells) != width or not all(map(is_missing, own)) or " " in str(cells[0])
    if _STATISTIC.fullmatch(str(cells[0])):
        return True
    is_whole = sum(map(is_value, own)) == len(numeric) > 1  # a row of data with a remark after it
    if len(cells) != width and len(words) > width - len(numeric) + 1 and not is_whole:
        return True
    starts_with_word = 0 in numeric and cells[0] in words
    return starts_with_word and (len(cells) != width or bool(_SUMMARY.fullmatch(str(cells[0]))))
