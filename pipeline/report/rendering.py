"""Render figures as PNG and PDF, on all the cores."""

import io
import multiprocessing
import os
import signal
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

from matplotlib.figure import Figure

from pipeline.runtime.exits import end_with_parent

_DPI = 220
_figures: Sequence[Figure] = ()  # in a helper


def _contents(figure: Figure) -> list[bytes]:
    png, pdf = io.BytesIO(), io.BytesIO()
    figure.set_dpi(_DPI)
    # Lay out once: savefig would do it again for each format.
    figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
    figure.set_layout_engine(None)
    figure.savefig(png, format="png", dpi=_DPI)
    figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return [png.getvalue(), pdf.getvalue()]


def _start_helper(figures: Sequence[Figure]) -> None:
    global _figures
    _figures = figures
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command ends its helpers itself
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)
    end_with_parent()


def _contents_in_helper(index: int) -> list[bytes]:
    return _contents(_figures[index])


def rendered(figures: Sequence[Figure]) -> list[list[bytes]]:
    """The PNG and the PDF of each figure.

    Forked helpers have the figures and Matplotlib already. Starting them afresh would take longer than it saves.
    """
    helpers = min(len(os.sched_getaffinity(0)), len(figures)) if sys.platform == "linux" else 1
    if helpers < 2:
        return [_contents(figure) for figure in figures]
    context = multiprocessing.get_context("fork")
    with ProcessPoolExecutor(helpers, context, _start_helper, (figures,)) as pool:
        return list(pool.map(_contents_in_helper, range(len(figures))))
