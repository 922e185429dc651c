"""Delimited text files, and the rows of sheets."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from pathlib import Path

import numpy as np
from charset_normalizer import from_bytes

from models import InputError
from pipeline.data.entries import holds_dates, is_missing, is_value, parse
from pipeline.data.options import is_time_name

# What surrounds a table in a file: comments, ruled lines and a footer.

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
    if cells and is_value(cells[0]):
        return cells[: next(signs, None)]
    return cells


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
    width = 0
    if usual:
        width = Counter(map(len, reversed(usual))).most_common(1)[0][0]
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
    in_numeric = [cells[i] for i in numeric if i < len(cells)]
    if not any(map(is_value, in_numeric)):
        return len(cells) != width or not all(map(is_missing, in_numeric)) or " " in str(cells[0])
    if _STATISTIC.fullmatch(str(cells[0])):
        return True
    is_whole = sum(map(is_value, in_numeric)) == len(numeric) > 1  # a row of data with a remark after it
    if len(cells) != width and len(words) > width - len(numeric) + 1 and not is_whole:
        return True
    starts_with_word = 0 in numeric and cells[0] in words
    return starts_with_word and (len(cells) != width or bool(_SUMMARY.fullmatch(str(cells[0]))))


# The bytes of a delimited text file to rows of cells.

_SAMPLED_LINES = 1000
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(raw: bytes, path: Path, encoding: str | None) -> str:
    encoding = encoding or next((name for bom, name in _BOMS.items() if raw.startswith(bom)), None)
    head = raw[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-be"
        if head[1::2].count(0) > head[::2].count(0):
            encoding = "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except (LookupError, UnicodeError) as error:
        if encoding:
            raise InputError(f"{path} cannot be read as text in {encoding}: {error}") from None
        text = _legacy(raw)
    if re.search(r"[\x00-\x08]", text):
        raise InputError(f"{path} is not a text file: expected CSV, TSV, .xlsx, .npy or NetCDF")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _legacy(raw: bytes) -> str:
    """Code pages differ only in names, never in numbers. Lone accents say too little, and are Western."""
    if re.search(rb"[\x80-\xff]{3}", raw):
        telling = b"\n".join(itertools.islice((line for line in raw.splitlines() if not line.isascii()), 200))
        pages = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 936, 949, 950)]
        if best := from_bytes(telling, cp_isolation=pages).best():
            return raw.decode(best.encoding, errors="replace")
    return raw.decode("cp1252", errors="replace")


def _delimiter(lines: list[str]) -> str:
    """The first of tab, semicolon, bar and comma that splits most lines; else spaces, or nothing."""
    # Titles and footers must not outvote a short table.
    numbered = [line for line in lines if re.search(r"\d", line)]
    rows = [line for line in numbered if re.match(r"\W*\d", line)]
    sample = (rows if 3 * len(rows) >= len(numbered) else numbered)[-200:] or lines[-200:]
    for delimiter in "\t;|,":
        inner = (
            line.strip("\t ") if delimiter == "\t" and re.search("[;,]\t|\t[;,]", line) is None else line
            for line in sample
        )
        if delimiter == "\t" and any(re.search(r"\S[;,]\t+\S", line) for line in sample[-3:]):
            continue
        split = sum(
            len(row) > 1
            for line in inner
            for row in csv.reader(
                [line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True
            )
        )
        trailing = delimiter == "\t" and split and all("\t" in line for line in sample[-3:])
        if split > len(sample) / 2 or trailing:
            if delimiter == "," and _is_one_column(lines):
                return ""
            return delimiter
    widths = Counter(len(line.split()) for line in sample)
    spaced = widths and widths.most_common(1)[0][0] > 1
    if not spaced:
        return ""
    return " "


def _is_one_column(lines: list[str]) -> bool:
    """One name above numbers with decimal commas."""
    first, *rest = (line.strip() for line in lines)
    is_name = "," not in first and not re.fullmatch(r"-?\d+", first)
    return is_name and all(re.fullmatch(r"-?\d+(,\d+)?|NA|NaN|#N/A", line) for line in rest)


def read_rows(path: Path, encoding: str | None) -> tuple[Rows, str]:
    """(line number, cells) for each line, with [] for an empty one; and the delimiter."""
    text = re.sub(r"\r\r\n|\r\n|\r", "\n", decode(path.read_bytes(), path, encoding))
    # A quotation mark in a comment opens nothing.
    lines = [
        line.replace('"', "") if line.count('"') % 2 and is_comment(line) else line
        for line in text.split("\n")
    ]
    plain = (line for line in lines if line.strip() and not is_comment(line))
    try:
        declared = re.match(r'"?sep=([^"\n])"?\n', text)
        if declared:
            delimiter = declared[1]
        else:
            delimiter = _delimiter(list(itertools.islice(plain, _SAMPLED_LINES)))
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}") from None
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter or "\x1f", skipinitialspace=True)
    rows: Rows = []
    line = 1
    try:
        for cells in reader:
            if reader.line_num - line > 20 or (reader.line_num > line and "\n" in cells[-1][-1:]):
                raise InputError(f"{path}, line {line}: a quotation mark is opened and not closed")
            raw = lines[line - 1]
            blank = not raw.strip() and not (delimiter == "\t" and set(raw) == {"\t"})
            if not (declared and line == 1):
                rows.append((line, [] if blank else [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}") from None
    return _without_row_names(rows, lines), delimiter


def _without_row_names(rows: Rows, lines: list[str]) -> Rows:
    """R writes a name in front of each row, and no heading above those names. Names that are dates are kept."""
    filled = [(line, cells) for line, cells in rows if any(cells) and not is_comment(cells[0])]
    first = next((i for i, (_, cells) in enumerate(filled) if any(map(is_value, cells[1:]))), 0)
    if not first:
        return rows
    (top, header), width = filled[first - 1], len(filled[first][1])
    if lines[top - 1].startswith('"",'):  # write.csv leaves an empty heading
        header = header[1:]
    body = dict(row for row in filled[first:] if len(row[1]) == width)
    labels = [cells[0] for cells in body.values()]
    if len(header) != width - 1 or any(map(is_value, header)) or len(set(labels)) < len(labels):
        return rows
    is_quoted = all(lines[line - 1].lstrip().startswith('"') for line in (top, *body))
    # Without quotes, a title or a header that lacks its last name could look the same.
    are_counted = labels == [str(number) for number in range(1, len(labels) + 1)]
    has_times = is_time_name(header[0]) and _never_falls([cells[1] for cells in body.values()])
    if not (is_quoted or (are_counted and width > 2 and has_times)):
        return rows
    if holds_dates(np.array(labels[:1])):
        return [(line, ["", *header] if line == top else cells) for line, cells in rows]
    trimmed = []
    for line, cells in rows:
        if line == top:
            cells = header
        elif line in body:
            cells = cells[1:]
        trimmed.append((line, cells))
    return trimmed


def _never_falls(cells: list[str]) -> bool:
    """Whether these can be the times."""
    numbers = [parse(cell, "point") for cell in cells]
    if None in numbers:
        return holds_dates(np.array(cells[:1]))
    return bool((np.diff(np.array(numbers)) >= 0).all())
