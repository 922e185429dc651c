"""Before stored runs are reused: did other code make them, and does this code give the same?

A declared change has a new revision, and so a new cell. For any other change, one stored run is computed again.
"""

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from models import InputError
from models.numerics.arrays import Array
from pipeline.cells.cell import Cell, Job
from pipeline.cells.datafiles import digest_of
from pipeline.cells.userfiles import short_digest
from pipeline.dispatch.guard import Guard
from pipeline.dispatch.tasks import Failed, Finished, FirstRows, WholeRun, Work
from pipeline.runtime.exits import say, say_once
from pipeline.runtime.version import code
from pipeline.store.leaf import Notes
from pipeline.store.pieces import load_trained
from pipeline.store.writer import Writer

_REPLAY_SECONDS, _PATIENCE = 3.0, 300.0  # a longer run is replayed only in part; one that hangs has changed
_SAME = 1e-5  # of a variable's size: far above rounding error, and far below any Monte Carlo error
_COMPARED = ("observation", "estimate", "spread", "loglik", "smoothed", "smoothed_spread")


def _difference(writer: Writer, cell: Cell, guard: Guard) -> tuple[str, str] | None:
    """Whether the "model" or the "method" now gives other results, and how that shows."""
    if (found := writer.finished_run(cell, (*_COMPARED, "fit_estimate"))) is None:
        return None
    seed, stored = found
    work: Work = WholeRun()
    if cell.fitting:
        work = WholeRun({"fit_estimate": stored["fit_estimate"]})
    elif cell.seconds > _REPLAY_SECONDS and not cell.giving_up:
        work = FirstRows(max(math.ceil(len(cell.times) * _REPLAY_SECONDS / cell.seconds), 2))
    result = guard.attempt(replace(cell, trained=load_trained(writer.path, cell.name)), seed, work).result
    if isinstance(result, Failed):
        return "method", f"seed {seed} now fails ({result.reason.splitlines()[0]})"
    assert isinstance(result, Finished)
    fresh = result.record
    for name in (name for name in _COMPARED if name in stored and name in fresh):
        new, old = fresh[name], stored[name][: len(fresh[name])]
        if name in ("estimate", "smoothed"):
            size = np.nan_to_num(stored["spread"][: len(new)])
        else:
            size = np.abs(np.nan_to_num(old)).mean()
        if not np.isclose(new, old, 1e-12, _SAME * size, equal_nan=True).all():
            return "model" if name == "observation" else "method", f"seed {seed} now gives another {name}"
    return None


def _with_later_files(cell: Cell, stored: list[tuple[dict[str, Any], Notes]]) -> Cell:
    """Files that are first opened during a run are known only from the store. If they have changed, so has the cell."""
    files = cell.user_files
    for part, file in files.items():
        versions: dict[str, dict[str, str]] = {}
        for config, notes in stored:
            source, _, version = config.get(part, {}).get("source", "").partition("+")
            if source == file.digest:
                versions.setdefault(version, {}).update(notes.get("files", {}).get(part, {}))
        now = {key: digest_of(file.path_of(key)) for digests in versions.values() for key in digests}
        if now:
            same = (
                version for version, digests in reversed(versions.items()) if digests.items() <= now.items()
            )
            version = next(same, short_digest(sorted(now.items())))
            later = tuple((key, digest) for key, digest in now.items() if digest)
            files[part] = replace(file, later=later, later_version=version)
    if files == cell.user_files:
        return cell
    return cell.with_user_files(files)


def reconcile(jobs: list[Job], writer: Writer, recompute: bool | None) -> dict[str, Array]:
    """Point each job at a cell whose runs this code and its files reproduce.

    Raises if there is none and no choice was made. Returns, by cell, the seeds of stored runs that must be
    computed again.
    """
    notes, again = writer.notes(), {}
    stored = [(config, notes[name]) for name, config in writer.configs().items()]
    for job in jobs:
        job.cell = _with_later_files(job.cell, stored)
        for cell in _versions_of(job.cell, notes):
            if (seeds := writer.repair(cell)) is not None:
                say(
                    f"warning: the cell {cell.name} had missing or damaged files. Its lost runs are computed again"
                )
                again[cell.name] = seeds
    _choose_versions(jobs, writer, recompute)
    for job in jobs if recompute else []:
        # One run that agrees does not show that all do.
        again[job.cell.name] = np.union1d(writer.reset(job.cell), again.get(job.cell.name, job.seeds))
        job.notes.update(mixed=False)
    return again


def _versions_of(base: Cell, notes: dict[str, Notes]) -> list[Cell]:
    """The stored cells with this configuration, the newest first."""
    names = [name for name in notes if notes[name].get("base", name) == base.name]
    names.sort(key=lambda name: -notes[name]["order"])
    return [replace(base, edited=tuple(notes[name].get("edited", ())) or None) for name in names]  # type: ignore[arg-type]


def _choose_versions(jobs: list[Job], writer: Writer, recompute: bool | None) -> None:
    notes, guard = writer.notes(), Guard(_PATIENCE)
    changed, has_replayed = list[tuple[Job, str, str]](), False
    with contextlib.closing(guard):
        for job in jobs:
            cells, differences = _versions_of(job.cell, notes), []
            if known := [cell for cell in cells if code() in notes[cell.name].get("codes", ())]:
                job.cell = known[0]
                continue
            for cell in cells:
                say_once(
                    "Other code made some of the stored runs. Computing one of each cell again, to compare…"
                )
                has_replayed, difference = True, _difference(writer, cell, guard)
                if difference is None or recompute is False:
                    job.cell = cell
                    job.notes["codes"] = [*notes[cell.name].get("codes", ()), code()]
                    if difference:
                        job.notes["mixed"] = True
                    break
                differences.append(difference)
            else:
                if differences:
                    changed.append((job, *differences[0]))
    if changed and recompute is None:
        lines = "".join(f"\n  {job.cell.name}: {how}" for job, _, how in changed[:10])
        raise InputError(
            f"the code has changed since {len(changed)} cell(s) of store={writer.path} were computed, and it gives "
            f"other results:{lines}\nNothing was reused or written. Add recompute=true to compute them again, in new "
            "cells beside the old ones. Or add recompute=false to keep the stored runs, and mix them with new ones"
        )
    for job, group, _ in changed:
        job.notes.update(base=job.cell.name, edited=[group, code()])
        job.cell = replace(job.cell, edited=(group, code()))
    if has_replayed and not recompute and not any(job.notes.get("mixed") for job in jobs):
        say("note: this code gives the same results there, so the stored runs are reused")
