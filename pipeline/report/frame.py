"""The panels, title and legend of a figure, on new axes or on the caller's."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from models import InputError
from pipeline.report.names import proper
from pipeline.report.style import text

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
    columns = 2 if count == 4 and columns == 3 else max(min(count, columns), 1)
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
