"""Write the report's folder."""

import base64
import contextlib
import hashlib
import json
import logging
import os
import re
import warnings
from collections.abc import Callable, Collection, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock

from models import InputError
from pipeline.cells.record import FAILED
from pipeline.fitting.posterior import posterior_tree
from pipeline.report.findings import finding_of
from pipeline.report.formats import as_csv, as_latex, as_markdown, as_text, estimates_csv, write_fields
from pipeline.report.observations import observation_tables
from pipeline.report.provenance import commands_of, references_of
from pipeline.report.sections import Section, proper, sections_of
from pipeline.report.tables import (
    fit_table,
    frontier_table,
    groups_table,
    main_table,
    search_table,
    tables_of,
    tuning_table,
    unknown_table,
)
from pipeline.runtime.version import __version__, fingerprint
from pipeline.scoring.naming import method_names, problem_name
from pipeline.scoring.summary import fitted_runs
from pipeline.scoring.totals import totals_of
from pipeline.store.reader import Leaf

_PIXELS_PER_INCH = 140  # on the page
_MANIFEST = ".files.json"


def print_tables(leaves: Sequence[Leaf], experiments: Collection[str] | None = None) -> None:
    for section in sections_of(leaves, experiments):
        if section.is_smoothed and not any(leaf.has_truth for leaf in section.leaves):
            continue  # without a truth, a smoother has no score of its own
        for table in (
            main_table(section),
            groups_table(section),
            frontier_table(section),
            search_table(section),
            tuning_table(section),
            *observation_tables(section)[:2],
            fit_table(section),
            unknown_table(section),
        ):
            if table:
                print(f"\n{as_text(table)}", end="", flush=True)
    print(flush=True)


class _Folder:
    """Replaces files whole, and removes only what an earlier report put there."""

    def __init__(self, path: Path) -> None:
        self.path, self.names = path, list[str]()

    def kept(self, name: str) -> str:
        """The text of a file of the last report, or nothing."""
        with contextlib.suppress(OSError, ValueError):
            return (self.path / name).read_text(encoding="utf-8")
        return ""

    def write(self, name: str, content: str | bytes | Callable[[Path], None]) -> None:
        """`content` may be a function that writes a file."""
        draft = self.path / ".partial"
        if callable(content):
            content(draft)
        else:
            draft.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
        os.replace(draft, self.path / name)
        self.names.append(name)

    def tidy(self) -> None:
        try:
            earlier = json.loads((self.path / _MANIFEST).read_text())
        except (FileNotFoundError, ValueError):
            earlier = []
        for name in set(earlier) - set(self.names):
            (self.path / Path(name).name).unlink(missing_ok=True)
        self.write(_MANIFEST, json.dumps(self.names))


def write_report(store: Path | str, leaves: Sequence[Leaf], output: Path | None = None) -> Path:
    """Returns the page's path."""
    import jinja2

    source = store
    if isinstance(store, str):  # a URL is only read, so its report goes into the working folder
        store = Path(re.sub(r"[^\w.-]", "_", store.partition("?")[0].rpartition("/")[2]) or "store")
    if store.name in ("", ".."):
        store = Path(os.path.abspath(store))
    folder = _Folder(output or store.with_name(store.name.removesuffix(".zarr") + ".report"))
    environment = jinja2.Environment(autoescape=True)
    template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    failed = [(leaf, leaf.positions[leaf.status == FAILED]) for leaf in leaves]
    try:
        folder.path.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.path / ".lock"):
            page = template.render(
                store=store.name,
                version=__version__,
                cells=len(leaves),
                counts={
                    key: sum(totals_of(leaf).counts[key] for leaf in leaves)
                    for key in ("runs", "lost", "suspect", "pending", "failed")
                },
                failures=[
                    (leaf.name, str(leaf.read("reason", rows[:1])[0])) for leaf, rows in failed if len(rows)
                ],
                parts=[_write_section(section, folder) for section in sections_of(leaves)],
            )
            folder.write("index.html", page)
            folder.tidy()
    except OSError as error:
        raise InputError(
            f"the report cannot be written to {folder.path}: {error.strerror}. The store is intact; "
            f"try python -m pipeline.report {source} --output DIR"
        ) from None
    return folder.path / "index.html"


def _write_section(section: Section, folder: _Folder) -> dict[str, Any]:
    is_scored = not section.is_smoothed or any(leaf.has_truth for leaf in section.leaves)
    tables = []
    if is_scored:
        tables = [*tables_of(section), *observation_tables(section)]
        tables += filter(None, (fit_table(section), unknown_table(section)))
    for table in tables:
        stem = f"{section.slug}_{table.name}"
        folder.write(f"{stem}.md", as_markdown(table))
        folder.write(f"{stem}.tex", as_latex(table))
        folder.write(f"{stem}.csv", as_csv(table.data.columns, table.data.itertuples(index=False)))
    estimates, names = [], method_names(section.leaves)
    for leaf in [] if section.is_smoothed else section.leaves:
        if "draws" in leaf.config.get("fit", {}) and len(runs := fitted_runs(leaf)):
            estimates.append((f"posterior by {names[leaf]}, for ArviZ", f"posterior_{leaf.name}.nc"))
            tree = posterior_tree(leaf.dataset.isel(seed=runs[0]))
            folder.write(estimates[-1][1], bytes(tree.to_netcdf(engine="h5netcdf")))
        if leaf.config["data"] and len(leaf.finished_seeds):
            name = f"estimates_{leaf.name}.{'nc' if leaf.layout else 'csv'}"
            estimates.append((f"{names[leaf]} ({problem_name(leaf, section.leaves)})", name))
            folder.write(name, partial(write_fields, leaf) if leaf.layout else estimates_csv(leaf))
    return {
        "section": section,
        "title": proper(section.title)
        if not (section.experiment or section.leaves[0].series)
        else section.title,
        "finding": finding_of(section),
        "commands": commands_of(section.leaves),
        "references": references_of(section.leaves),
        "tables": tables,
        "estimates": estimates,
        "figures": _write_figures(section, folder),
    }


class _Picture(NamedTuple):
    """A figure as the page shows it. `width` is in pixels."""

    name: str
    caption: str
    width: int
    is_animated: bool

    def files(self, slug: str) -> list[str]:
        return [f"{slug}_{self.name}.{kind}" for kind in ("png", "pdf", *["gif"] * self.is_animated)]


def _digest(section: Section) -> str:
    """Of all that its figures depend on. A run that is computed again has another CPU time."""
    digest = hashlib.sha256(repr([fingerprint(), section.title, section.notes]).encode())
    for leaf in section.leaves:
        digest.update(repr([leaf.name, leaf.notes, leaf.seeds.tolist(), leaf.status.tolist()]).encode())
        digest.update(leaf.read("cpu_seconds", leaf.positions).tobytes())
    return digest.hexdigest()


def _write_figures(section: Section, folder: _Folder) -> list[tuple[_Picture, str]]:
    """Each with its PNG as base64. Those of the last report are used again if nothing has changed."""
    note, digest = f".{section.slug}.figures", _digest(section)
    former, _, listed = folder.kept(note).partition("\n")
    if former == digest:
        pictures = [_Picture(*each) for each in json.loads(listed)]
    else:
        pictures = []
    files = [name for picture in pictures for name in picture.files(section.slug)]
    if former == digest and all((folder.path / name).is_file() for name in files):
        folder.names += files
    else:
        (folder.path / note).unlink(missing_ok=True)
        pictures = _drawn(section, folder)
    folder.write(note, f"{digest}\n{json.dumps(pictures)}")
    images = ((folder.path / picture.files(section.slug)[0]).read_bytes() for picture in pictures)
    return [
        (picture, base64.b64encode(image).decode()) for picture, image in zip(pictures, images, strict=True)
    ]


def _drawn(section: Section, folder: _Folder) -> list[_Picture]:
    import matplotlib

    from pipeline.report.figures import drawings_of, rendered

    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    pictures = []
    # Type 42 embeds real fonts, which publishers ask for.
    with matplotlib.rc_context({"pdf.fonttype": 42, "text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Data has no positive|.*encountered in")
        drawings = drawings_of(section)
        figures = [drawing.draw() for drawing in drawings]
        for drawing, figure, contents in zip(drawings, figures, rendered(figures), strict=True):
            if drawing.animate:
                contents.append(drawing.animate())
            width = int(_PIXELS_PER_INCH * figure.get_figwidth())
            pictures.append(_Picture(drawing.name, drawing.caption, width, bool(drawing.animate)))
            for name, content in zip(pictures[-1].files(section.slug), contents, strict=True):
                folder.write(name, content)
    return pictures
