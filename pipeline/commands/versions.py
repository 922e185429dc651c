"""Before stored runs are reused: did other code make them, and does this code give the same?

A declared change has a new revision, and so a new cell. For any other change, one stored run is computed again.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from models import InputError
from pipeline.cells.cell import Cell
from pipeline.cells.job import Job
from pipeline.cells.record import FAILED
from pipeline.dispatch.guard import Guard
from pipeline.dispatch.realize import Part
from pipeline.runtime.exits import say
from pipeline.runtime.version import code
from pipeline.store.writer import Writer

_REPLAY_SECONDS, _PATIENCE = 3.0, 300.0  # a longer run is replayed only in part; one that hangs has changed
_SAME = 1e-5  # of a variable's size: far above rounding error, and far below any Monte Carlo error
_COMPARED = ("observation", "estimate", "spread", "loglik", "smoothed", "smoothed_spread")


def _difference(writer: Writer, cell: Cell, guard: Guard) -> tuple[str, str] | None:
    """Whether the "model" or the "method" now gives other results, and how that shows."""
    if (found := writer.finished_run(cell, (*_COMPARED, "fit_estimate"))) is None:
        return None
    seed, stored = found
    part: Part = {"fit_estimate": stored["fit_estimate"]} if cell.fitting else None
    if cell.seconds > _REPLAY_SECONDS and not cell.fitting:
        part = max(math.ceil(len(cell.times) * _REPLAY_SECONDS / cell.seconds), 2)
    fresh = guard.realize(cell, seed, part)
    if fresh["status"] == FAILED:
        return "method", f"seed {seed} now fails ({fresh['reason'].splitlines()[0]})"
    for name in (name for name in _COMPARED if name in stored and name in fresh):
        new, old = fresh[name], stored[name][: len(fresh[name])]
        size = (
            np.nan_to_num(stored["spread"][: len(new)])
            if name in ("estimate", "smoothed")
            else np.abs(np.nan_to_num(old)).mean()
        )
        if not np.isclose(new, old, 1e-12, _SAME * size, equal_nan=True).all():
            return "model" if name == "observation" else "method", f"seed {seed} now gives another {name}"
    return None


def reconcile(jobs: list[Job], writer: Writer, recompute: bool | None) -> None:
    """Point each job at a cell whose runs this code reproduces. Raises if there is none and no choice was made."""
    notes, guard = writer.notes(), Guard()
    guard.time_limit, changed, replayed = _PATIENCE, list[tuple[Job, str, str]](), 0
    with contextlib.closing(guard):
        for job in jobs:
            base = job.cell
            versions = sorted(
                (name for name in notes if notes[name].get("base", name) == base.name),
                key=lambda name: -notes[name]["order"],
            )
            cells = {
                name: replace(base, edited=tuple(notes[name].get("edited", ())) or None) for name in versions
            }  # type: ignore[arg-type]
            if known := [name for name in versions if code() in notes[name].get("codes", ())]:
                job.cell = cells[known[0]]
                continue
            differences = []
            for name, cell in cells.items():
                if not replayed:
                    say(
                        "Other code made some of the stored runs. Computing one of each cell again, to compare…"
                    )
                replayed, difference = replayed + 1, _difference(writer, cell, guard)
                if difference is None or recompute is False:
                    job.cell, job.notes = cell, {"codes": [*notes[name].get("codes", ()), code()]}
                    job.notes.update({"mixed": True} if difference else {})
                    break
                differences.append(difference)
            else:
                changed += [(job, *differences[0])] if differences else []
    if changed and recompute is None:
        lines = "".join(f"\n  {job.cell.name}: {how}" for job, _, how in changed[:10])
        raise InputError(
            f"the code has changed since {len(changed)} cell(s) of store={writer.path} were computed, and it gives "
            f"other results:{lines}\nNothing was reused or written. Add recompute=true to compute them again, in new "
            "cells beside the old ones. Or add recompute=false to keep the stored runs, and mix them with new ones"
        )
    for job, group, _ in changed:
        job.notes = {"base": job.cell.name, "edited": [group, code()]}
        job.cell = replace(job.cell, edited=(group, code()))
    if replayed and not changed and not any(job.notes.get("mixed") for job in jobs):
        say("note: this code gives the same results there, so the stored runs are reused")
