"""A table as plain text, Markdown, LaTeX and CSV. Users' names stay text in each."""

import csv
import io
import json
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from models import InputError
from pipeline.cells.record import OF_PREDICTIONS, SMOOTHED
from pipeline.store.fields import fields
from pipeline.store.reader import Leaf

_BOLD = "Bold marks the best score of each problem, and those that a paired test cannot tell from it."
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': "''", "`": "{`}"},
    **{
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "†": r"$^\dagger$",
        "‡": r"$^\ddagger$",
        "–": "--",
        "←": r"$\leftarrow$",
        "−": "$-$",
    },
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
    "varsigma sigma tau upsilon phi chi psi omega"
)
_LATEX.update(
    {chr(0x3B1 + i): f"$\\{name}$" if name != "o" else "o" for i, name in enumerate(_GREEK.split())}
)
_ACCENTS = {
    "\u0300": "`",
    "\u0301": "'",
    "\u0302": "^",
    "\u0303": "~",
    "\u0308": '"',
    "\u030a": "r",
    "\u030c": "v",
    "\u0327": "c",
}


@dataclass
class Table:
    """Formatted rows for people, and the unrounded `data` for programs. The first `labels` columns are text."""

    name: str
    caption: str
    header: list[str]
    rows: list[list[str]]
    labels: int
    data: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    best: set[tuple[int, int]] = field(default_factory=set)  # the rows and columns of the cells that are bold

    @property
    def notes_with_bold(self) -> list[str]:
        return [*self.notes, *[_BOLD] * bool(self.best)]

    def written(self, write: Callable[[int, str], str], bold: str) -> list[list[str]]:
        """The header and the rows, each cell from its column and its text. `bold` has a {} for that."""
        return [
            [
                (bold if (row, column) in self.best else "{}").format(write(column, cell))
                for column, cell in enumerate(cells)
            ]
            for row, cells in enumerate((self.header, *self.rows), -1)
        ]


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)


def _padded(table: Table, rows: Sequence[Sequence[str]]) -> list[list[str]]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        [
            c.ljust(w) if i < table.labels else c.rjust(w)
            for i, (c, w) in enumerate(zip(row, widths, strict=True))
        ]
        for row in rows
    ]


def as_text(table: Table) -> str:
    header, *rows = (
        "  ".join(row)
        for row in _padded(table, [[_one_line(c) for c in r] for r in (table.header, *table.rows)])
    )
    return "\n".join([_one_line(table.caption), header, "-" * len(header), *rows, *table.notes]) + "\n"


def _markdown(text: str) -> str:
    text = re.sub(r"([\\`*|$~]|(?<![A-Za-z0-9])_|_(?![A-Za-z0-9])|\](?=[(\[:]))", r"\\\1", _one_line(text))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def as_markdown(table: Table) -> str:
    header, *rows = _padded(table, table.written(lambda _, cell: _markdown(cell), "**{}**"))
    rule = ["-" * max(len(cell) - 1, 2) + ("-" if i < table.labels else ":") for i, cell in enumerate(header)]
    lines = [f"| {' | '.join(row)} |" for row in (header, rule, *rows)]
    return (
        "\n".join(
            [
                f"**{_markdown(table.caption)}**",
                "",
                *lines,
                *(f"\n{_markdown(note)}" for note in table.notes_with_bold),
            ]
        )
        + "\n"
    )


def latex(text: str) -> str:
    """In ASCII, so that plain pdflatex compiles it. A character that it has no glyph for shows as U+XXXX."""
    out = []
    for character in _one_line(text):
        base, *marks = list(unicodedata.normalize("NFD", character))
        if character in _LATEX or character.isascii():
            out.append(_LATEX.get(character, character))
        elif base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
            out.append(f"\\{_ACCENTS[marks[0]]}{{{base}}}")
        else:
            out.append(f"(U+{ord(character):04X})")
    return "".join(out)


def as_latex(table: Table) -> str:
    """A bare tabular with no packages, to \\input into a table of your own."""

    def written(column: int, cell: str) -> str:
        return latex(cell if column < table.labels else re.sub(r"(?<![\w])-(?=\d)", "−", cell))

    columns = "l" * table.labels + "r" * (len(table.header) - table.labels)
    notes = [
        rf"\multicolumn{{{len(columns)}}}{{p{{0.9\linewidth}}}}{{\footnotesize {latex(n)}}} \\"
        for n in table.notes_with_bold
    ]
    header, *rows = (" & ".join(cells) + r" \\" for cells in table.written(written, r"\textbf{{{}}}"))
    body = [r"\hline", header, r"\hline", *rows, r"\hline", *notes]
    return (
        "\n".join([f"% {latex(table.caption)}", rf"\begin{{tabular}}{{{columns}}}", *body, r"\end{tabular}"])
        + "\n"
    )


def inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(cell, str):
        if cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in ("\t", "\r"):
            return f"'{cell}"
        return cell
    if pd.isna(cell):
        return ""
    return cell


def as_csv(header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(inert, row) for row in (header, *rows))
    return text.getvalue()


def write_table(table: Table, stem: Path) -> None:
    """As Markdown, LaTeX and CSV, in three files that begin with the `stem`."""
    data = as_csv(table.data.columns, table.data.itertuples(index=False))
    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
        for kind, text in {"md": as_markdown(table), "tex": as_latex(table), "csv": data}.items():
            stem.with_name(f"{stem.name}.{kind}").write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"{stem}.{{md,tex,csv}} cannot be written: {error.strerror}. The store is intact"
        ) from None


# A filter's estimates on a user's data, with the user's own times: as CSV, or as NetCDF if they are fields.


def write_fields(leaf: Leaf, path: Path) -> None:
    """From the lowest finished seed, a few times at once."""
    run = leaf.dataset.sel(seed=leaf.finished_seeds[0], drop=True).chunk(time="auto")
    notes = {key: json.dumps(leaf.notes.get(key)) for key in ("layout", "calendar")}
    laid_out = fields(run.drop_encoding().assign_attrs(notes))
    laid_out.to_netcdf(path, engine="h5netcdf", compute=False).compute(scheduler="synchronous")


def estimates_csv(leaf: Leaf) -> str:
    """From the lowest finished seed."""
    run = leaf.dataset.sel(seed=leaf.finished_seeds[0])
    times = run["time"].to_numpy()
    whole = times.dtype.kind == "f" and (times == np.round(times)).all() and np.abs(times).max() < 2**53
    names = ["estimate", "spread", "lower", "upper"]
    values = {
        name: run[name].to_numpy() for name in names + [SMOOTHED[each] for each in names] * leaf.is_smoothed
    }
    states = leaf.state_names or [str(number + 1) for number in range(run.sizes["state"])]
    columns = {
        f"{name}_{state}": array[:, i] for i, state in enumerate(states) for name, array in values.items()
    }
    for i, channel in enumerate(leaf.notes["channels"] if "predicted" in run else ()):
        columns.update({f"{name}_{channel}": run[name].to_numpy()[:, i] for name in OF_PREDICTIONS})
    index = pd.Index(times.astype(np.int64) if whole else times, name=inert(leaf.notes["time_name"]))
    return pd.DataFrame({**columns, "loglik": run["loglik"].to_numpy()}, index).to_csv(lineterminator="\n")
