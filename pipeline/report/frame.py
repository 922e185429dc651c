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

Where = Axes | Sequence[Axes] | np.ndarray | None


class Frame:
    """`count` panels, each `width` by `height` inches. The caller's own figure keeps its size and title."""

    def __init__(
        self, count: int, ax: Where = None, columns: int = 3, width: float = 3.4, height: float = 2.7
    ) -> None:
        self.is_new = ax is None
        if ax is None:
            self.figure, self.axes = _panels(count, columns, width, height)
            return
        self.axes = list(np.ravel(np.array(ax, object)))
        if not self.axes or not all(isinstance(each, Axes) for each in self.axes):
            raise InputError(f"ax must be Matplotlib Axes, or a list or array of them, but is {ax!r}")
        if len(self.axes) != count:
            raise InputError(
                f"this plot has {count} panel(s), but ax holds {len(self.axes)}: give as many, or select less"
            )
        self.figure = cast(Figure, self.axes[0].figure.figure)

    def title(self, title: str, room: float = 0.0) -> None:
        if self.is_new:
            self.figure.suptitle(text(proper(title), 80), fontsize=10)
            self.figure.set_figheight(self.figure.get_figheight() + room)

    def legend(self, entries: dict[str, Any]) -> Figure:
        """Below new panels, where it can hide nothing, or else inside the last one. Returns the figure."""
        figure, labels = self.figure, [text(proper(label), 60) for label in entries]
        if not entries:
            return figure
        place: dict[str, Any] = {}
        if self.is_new:
            longest = max(len(line) for label in labels for line in label.split("\n"))
            columns = max(min(int(figure.get_figwidth() / (0.078 * longest + 0.65)), len(labels)), 1)
            rows = math.ceil(len(labels) / columns)
            figure.set_figheight(figure.get_figheight() + 0.1 + 0.21 * rows)
            place = {"loc": "outside lower center", "ncols": math.ceil(len(labels) / rows), "frameon": False}
        # The texts are set afterwards, because Matplotlib hides a label that starts with an underscore.
        drawn = (figure if self.is_new else self.axes[-1]).legend(
            list(entries.values()), ["-"] * len(labels), fontsize=9, handlelength=2.6, **place
        )
        for entry, label in zip(drawn.get_texts(), labels, strict=True):
            entry.set_text(label)
        return figure


def _panels(count: int, columns: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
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
