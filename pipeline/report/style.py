"""What all figures share: colours, labels, panels and legends."""

import math
import re
import textwrap
import zlib
from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from models import InputError
from pipeline.report.sections import proper
from pipeline.scoring.totals import totals_of
from pipeline.store.reader import Leaf

# Each method's colour and marker, and the labels and scales that all figures share.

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
    "var4d": ("#004488", "4"),
    "lienks": ("#661100", "1"),
    "lgetkf": ("#EE3377", "s"),
    "rhf": ("#EE7733", "2"),
    "lpf": ("#6699CC", "3"),
    "climatology": ("#888888", "+"),
}
_SPARE_COLOURS = ("#661100", "#117733", "#CC6677", "#6699CC", "#997700", "#004488", "#888888")
_PALETTE = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#000000",
    "#56B4E9",
    "#882255",
    "#999933",
    "#888888",
)
_ALIKE = 0.33  # the distance between two colours under which they are hard to tell apart in a thin line
_SPARE_MARKERS = "dH8x+"
_VARIANT_MARKERS = "osv^DP*"
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
MOST_PANELS = 12
_FAR = 30.0  # times the usual score; a filter that has lost track is at about 20


def style(method: str, variant: int = 0, variants: int = 1, hue: str | None = None) -> dict[str, Any]:
    """Variants of one method share its hue, from light to dark, and differ in their dashes and markers."""
    code = zlib.crc32(method.encode())
    colour, marker = _STYLES.get(method, (_SPARE_COLOURS[code % 7], _SPARE_MARKERS[code % 5]))
    colour = hue or colour
    if variants == 1:
        return {"color": colour, "marker": marker}
    tone = 0.5 - 0.9 * variant / (variants - 1)
    rgb = tuple(c + tone * (1 - c) if tone > 0 else c * (1 + tone) for c in to_rgb(colour))
    number, markers = variants - 1 - variant, [marker, *_VARIANT_MARKERS.replace(marker, "")]
    return {
        "color": rgb,
        "marker": markers[number % len(markers)],
        "linestyle": _DASHES[number % len(_DASHES)],
    }


def _apart(first: str, second: str) -> float:
    """Light and dark count for half, since two shades of one hue are read as one method."""
    change = np.subtract(to_rgb(first), to_rgb(second))
    return float(np.linalg.norm(change - change.mean() / 2))


def method_styles(methods: Iterable[Leaf | str]) -> dict[str, dict[str, Any]]:
    """For one figure. Each method keeps its own colour, unless an earlier one has a like colour."""
    styles: dict[str, dict[str, Any]] = {}
    for method in dict.fromkeys(each if isinstance(each, str) else each.method for each in methods):
        colours = style(method)["color"], *_PALETTE
        gaps = [
            min((_apart(colour, used["color"]) for used in styles.values()), default=1.0)
            for colour in colours
        ]
        styles[method] = style(method, hue=colours[0] if gaps[0] > _ALIKE else colours[int(np.argmax(gaps))])
    return styles


def styles_of(names: dict[Leaf, str]) -> dict[Leaf, dict[str, Any]]:
    styles, of_methods = {}, method_styles(names)
    for leaf, name in names.items():
        variants = list(dict.fromkeys(other for cell, other in names.items() if cell.method == leaf.method))
        styles[leaf] = style(
            leaf.method, variants.index(name), len(variants), of_methods[leaf.method]["color"]
        )
        if len(variants) == len(set(names.values())) > 1:  # with no other method, the hues are free
            styles[leaf]["color"] = colormaps["viridis"](
                0.85 * (1 - variants.index(name) / (len(variants) - 1))
            )
    return styles


def text(value: Any, width: int = 44) -> str:
    """Users' text, which Matplotlib must not read as mathematics or as a hidden label."""
    plain = re.sub(r"[\x00-\x1f]", " ", str(value))
    return textwrap.fill(plain, width, max_lines=3, placeholder="…").replace("$", r"\$")


def label(name: str, width: int = 44) -> str:
    """Of a method or a problem."""
    return text(proper(name), width)


def in_scale(values: Sequence[float], score: str) -> tuple[float, float]:
    """The range of scores that a panel shows. One that is far worse than the others would flatten them."""
    finite = sorted(value for value in values if math.isfinite(value))
    if not finite:
        return -math.inf, math.inf
    if score == "loglik":
        return finite[-1] - _FAR * max(finite[-1] - finite[len(finite) // 2], 5.0), math.inf
    return -math.inf, _FAR * finite[(len(finite) - 1) // 2] or math.inf


def share_scale(panels: Sequence[Axes], values: Sequence[float], ratio: float = 4.0) -> None:
    """One vertical axis for panels that are compared."""
    for panel in panels[1:]:
        panel.sharey(panels[0])
    log_if_wide(panels[0], "y", values, ratio)
    panels[0].autoscale(axis="y")


def lost_note(*leaves: Leaf) -> str:
    lost, suspect, runs = (
        sum(totals_of(leaf).counts[key] for leaf in leaves) for key in ("lost", "suspect", "runs")
    )
    counts = [f"{lost}/{runs} lost"] * bool(lost) + [f"{suspect}/{runs} suspect"] * (suspect > lost)
    if not counts:
        return ""
    return f" ({', '.join(counts)})"


def log_if_wide(ax: Axes, axis: str, values: Sequence[float], ratio: float = 8.0) -> None:
    finite = [value for value in values if math.isfinite(value)]
    if not finite or min(finite) <= 0 or max(finite) / min(finite) < ratio:
        return
    ax.set(**{f"{axis}scale": "log"})
    decades = math.log10(max(finite) / min(finite))
    ticks = ax.xaxis if axis == "x" else ax.yaxis
    subs: tuple[int, ...] = (1,)
    if decades < 1.5:
        subs = (1, 2, 5)
    elif decades < 2.3:
        subs = (1, 3)
    ticks.set_major_locator(LogLocator(subs=subs, numticks=7))
    ticks.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ticks.set_minor_formatter(NullFormatter())
    ticks.set_minor_locator(LogLocator(subs=(1,), numticks=2))


# The panels, title and legend of a figure, on new axes or on the caller's.

ONE_COLUMN, TWO_COLUMNS = 3.5, 7.2  # of a journal, in inches
Where = Axes | Sequence[Axes] | np.ndarray | None


class Frame:
    """`count` panels, each `height` inches high. The caller's own figure keeps its size and title.

    A single panel fits one column of a journal, unless it `is_wide`. All other figures fit two.
    """

    def __init__(
        self, count: int, ax: Where = None, columns: int = 3, height: float = 2.2, is_wide: bool = False
    ) -> None:
        self.is_new = ax is None
        if ax is None:
            self.figure, self.axes = _panels(count, columns, height, is_wide)
            return
        self.axes = list(np.ravel(np.array(ax, object)))
        if not self.axes or not all(isinstance(each, Axes) for each in self.axes):
            raise InputError(f"ax must be Matplotlib Axes, or a list or array of them, but is {ax!r}")
        if len(self.axes) != count:
            raise InputError(
                f"this plot has {count} panel(s), but ax holds {len(self.axes)}: give as many, or select less"
            )
        self.figure = cast(Figure, self.axes[0].figure.figure)

    @property
    def characters(self) -> int:
        """How many fit on a line across the figure."""
        return int(12 * self.figure.get_figwidth())

    def title(self, title: str, room: float = 0.0) -> None:
        if self.is_new:
            self.figure.suptitle(text(proper(title), self.characters), fontsize=9)
            self.figure.set_figheight(self.figure.get_figheight() + room)

    def legend(self, entries: dict[str, Any]) -> Figure:
        """Below new panels, where it can hide nothing, or else inside the last one. Returns the figure."""
        figure, labels = self.figure, [text(proper(label), min(self.characters, 44)) for label in entries]
        if not entries:
            return figure
        place: dict[str, Any] = {}
        if self.is_new:
            longest = max(len(line) for label in labels for line in label.split("\n"))
            columns = max(min(int(figure.get_figwidth() / (0.066 * longest + 0.58)), len(labels)), 1)
            rows = math.ceil(len(labels) / columns)
            breaks = sum(label.count("\n") for label in labels)
            figure.set_figheight(
                figure.get_figheight() + 0.1 + 0.18 * rows + 0.13 * math.ceil(breaks / columns)
            )
            place = {"loc": "outside lower center", "ncols": math.ceil(len(labels) / rows), "frameon": False}
        # The texts are set afterwards, because Matplotlib hides a label that starts with an underscore.
        drawn = (figure if self.is_new else self.axes[-1]).legend(
            list(entries.values()), ["-"] * len(labels), fontsize=8, handlelength=2.6, **place
        )
        for entry, label in zip(drawn.get_texts(), labels, strict=True):
            entry.set_text(label)
        return figure


def _panels(count: int, columns: int, height: float, is_wide: bool) -> tuple[Figure, list[Axes]]:
    if count == 4 and columns == 3:
        columns = 2
    else:
        columns = max(min(count, columns), 1)
    rows = max(math.ceil(count / columns), 1)
    width = TWO_COLUMNS if columns > 1 or is_wide else ONE_COLUMN
    figure = Figure(figsize=(width, height * rows * (1.1 if count == 1 else 1)), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.25, linewidth=0.5)
        in_small_type(ax)
    return figure, axes


def in_small_type(ax: Axes) -> None:
    """The 8 points that journals ask for."""
    ax.tick_params(labelsize=8)
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set_fontsize(8)
        axis.get_offset_text().set_fontsize(8)
