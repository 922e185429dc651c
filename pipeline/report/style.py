"""One colour and marker a method, and the frame that every figure shares."""

import math
import re
import textwrap
import zlib
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from pipeline.scoring.totals import totals_of
from pipeline.store.reader import Leaf

# Okabe and Ito's palette, then Paul Tol's: both are safe for colour-blind readers.
_STYLES = {
    "bsdef": ("#0072B2", "o"),
    "apf": ("#E69F00", "s"),
    "enkf": ("#009E73", "^"),
    "bsdef_paper": ("#CC79A7", "D"),
    "pf": ("#D55E00", "v"),
    "etkf": ("#56B4E9", "<"),
    "letkf": ("#332288", ">"),
    "engmf": ("#882255", "P"),
    "ensf": ("#999933", "X"),
    "ukf": ("#44AA99", "p"),
    "kalman": ("#555555", "*"),
    "grid": ("#AA4499", "h"),
    "ienks": ("#000000", "d"),
    "eakf": ("#117733", "H"),
    "ekf": ("#CC6677", "8"),
    "var3d": ("#997700", "x"),
    "climatology": ("#888888", "+"),
}
_SPARE_COLOURS = ("#661100", "#117733", "#CC6677", "#6699CC", "#997700", "#004488", "#888888")
_SPARE_MARKERS = "dH8x+"
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
MOST_PANELS = 12


def style(method: str, variant: int = 0, variants: int = 1) -> dict[str, Any]:
    """Variants of one method share its hue, from light to dark, and differ in their dashes."""
    code = zlib.crc32(method.encode())
    colour, marker = _STYLES.get(method, (_SPARE_COLOURS[code % 7], _SPARE_MARKERS[code % 5]))
    if variants == 1:
        return {"color": colour, "marker": marker}
    tone = 0.5 - 0.9 * variant / (variants - 1)
    rgb = tuple(c + tone * (1 - c) if tone > 0 else c * (1 + tone) for c in to_rgb(colour))
    return {"color": rgb, "marker": marker, "linestyle": _DASHES[(variants - 1 - variant) % len(_DASHES)]}


def styles_of(names: dict[Leaf, str]) -> dict[Leaf, dict[str, Any]]:
    styles = {}
    for leaf, name in names.items():
        variants = list(dict.fromkeys(other for cell, other in names.items() if cell.method == leaf.method))
        styles[leaf] = style(leaf.method, variants.index(name), len(variants))
    return styles


def text(value: Any, width: int = 44) -> str:
    """Users' text, which Matplotlib must not read as mathematics or as a hidden label."""
    plain = re.sub(r"[\x00-\x1f]", " ", str(value))
    return textwrap.fill(plain, width, max_lines=3, placeholder="…").replace("$", r"\$")


def lost_note(*leaves: Leaf) -> str:
    lost, runs = (sum(totals_of(leaf).counts[key] for leaf in leaves) for key in ("lost", "runs"))
    return f" ({lost}/{runs} lost)" if lost else ""


def panels(
    count: int, columns: int = 3, width: float = 3.4, height: float = 2.7
) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 and columns == 3 else max(min(count, columns), 1)
    rows = max(math.ceil(count / columns), 1)
    figure = Figure(
        figsize=(max(width * columns, 6.0), height * rows * (1.2 if count == 1 else 1)), layout="constrained"
    )
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.25, linewidth=0.5)
        ax.tick_params(labelsize=9)
    return figure, axes


def legend(figure: Figure, entries: dict[str, Any]) -> None:
    """Below the panels, where it can hide nothing. The figure grows to hold it."""
    if not entries:
        return
    labels = [text(label, 60) for label in entries]
    longest = max(len(line) for label in labels for line in label.split("\n"))
    columns = max(min(int(figure.get_figwidth() / (0.078 * longest + 0.65)), len(labels)), 1)
    rows = math.ceil(len(labels) / columns)
    figure.set_figheight(figure.get_figheight() + 0.1 + 0.21 * rows)
    drawn = figure.legend(
        list(entries.values()),
        ["-"] * len(labels),
        loc="outside lower center",
        ncols=math.ceil(len(labels) / rows),
        frameon=False,
        fontsize=9,
        handlelength=2.6,
    )
    for entry, label in zip(drawn.get_texts(), labels, strict=True):
        entry.set_text(label)


def log_if_wide(ax: Axes, axis: str, values: Sequence[float], ratio: float = 8.0) -> None:
    finite = [value for value in values if math.isfinite(value)]
    if not finite or min(finite) <= 0 or max(finite) / min(finite) < ratio:
        return
    ax.set(**{f"{axis}scale": "log"})
    decades = math.log10(max(finite) / min(finite))
    ticks = ax.xaxis if axis == "x" else ax.yaxis
    ticks.set_major_locator(
        LogLocator(subs=(1, 2, 5) if decades < 1.5 else (1, 3) if decades < 2.3 else (1,), numticks=7)
    )
    ticks.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ticks.set_minor_formatter(NullFormatter())
    ticks.set_minor_locator(LogLocator(subs=(1,), numticks=2))
