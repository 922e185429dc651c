"""Each method's colour and marker, and the labels and scales that all figures share."""

import math
import re
import textwrap
import zlib
from collections.abc import Sequence
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from pipeline.report.names import proper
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
    "var4d": ("#004488", "4"),
    "lienks": ("#661100", "1"),
    "rhf": ("#EE7733", "2"),
    "lpf": ("#6699CC", "3"),
    "climatology": ("#888888", "+"),
}
_SPARE_COLOURS = ("#661100", "#117733", "#CC6677", "#6699CC", "#997700", "#004488", "#888888")
_SPARE_MARKERS = "dH8x+"
_VARIANT_MARKERS = "osv^DP*"
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
MOST_PANELS = 12
_FAR = 30.0  # times the usual score; a filter that has lost track is at about 20


def style(method: str, variant: int = 0, variants: int = 1) -> dict[str, Any]:
    """Variants of one method share its hue, from light to dark, and differ in their dashes and markers."""
    code = zlib.crc32(method.encode())
    colour, marker = _STYLES.get(method, (_SPARE_COLOURS[code % 7], _SPARE_MARKERS[code % 5]))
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


def styles_of(names: dict[Leaf, str]) -> dict[Leaf, dict[str, Any]]:
    styles = {}
    for leaf, name in names.items():
        variants = list(dict.fromkeys(other for cell, other in names.items() if cell.method == leaf.method))
        styles[leaf] = style(leaf.method, variants.index(name), len(variants))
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
    return f" ({', '.join(counts)})" if counts else ""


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
