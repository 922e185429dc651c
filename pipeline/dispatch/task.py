"""What a worker does: some seeds of one cell."""

import functools
import pickle
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from models.numerics.arrays import Array
from pipeline.cells.cell import Cell
from pipeline.cells.record import TEXTS, Record
from pipeline.dispatch.guard import guard
from pipeline.dispatch.realize import LACKING, MISMATCH, OPENED, STRETCH, TRAINED, Part, realize
from pipeline.dispatch.spreading import spread_over
from pipeline.dispatch.staging import Contents

_BUDGET_SECONDS = 1.5  # a task returns what it has after this long, so that little can be lost


@dataclass(frozen=True, eq=False)
class Task:
    """A `guarded` task runs in a child process, which can be timed out or crash without its worker."""

    cell: Cell
    seeds: Array
    guarded: bool = False
    time_limit: float | None = None
    part: Part = None
    contents: Contents = field(default_factory=dict)
    runs_left: int = 0  # in the whole sweep; workers beyond those may take some of the members


class Remarks(NamedTuple):
    """What the driver must know besides the results. `opened` is `UserFile.opened` for each part of the cell."""

    opened: dict[str, dict[str, str | None]]
    lacks_files: bool
    mismatch: str


Results = tuple[dict[str, Any], float, Remarks]


def stacked(records: Sequence[Record]) -> dict[str, Array]:
    """Records as arrays over seeds. What one lacks is NaN."""
    results = {}
    for name, example in {name: value for record in records for name, value in record.items()}.items():
        blank = np.full(np.shape(example), np.nan)
        dtype = {**dict.fromkeys(TEXTS, object), "status": np.int8}.get(name, np.float64)
        results[name] = np.array([record.get(name, blank) for record in records], dtype=dtype)
    return results


def perform(task: Task) -> Results:
    """Results for the first seeds, as many as there was time for, and the usual seconds that one took.

    If the seed after those gave only a stretch of its run, the results have that record under STRETCH.
    """
    spread = None
    if task.runs_left and task.cell.is_expensive:
        spread = functools.partial(spread_over, task.runs_left, task.cell, task.contents)
    compute: Any = (
        guard(task.time_limit).realize if task.guarded else functools.partial(realize, spread=spread)
    )
    records, clock = [], [time.perf_counter()]
    for seed in task.seeds.tolist():
        records.append(compute(task.cell, seed, task.part, task.contents))
        clock.append(time.perf_counter())
        if clock[-1] - clock[0] > _BUDGET_SECONDS or STRETCH in records[-1]:
            break
    opened: dict[str, dict[str, str | None]] = {}
    for record in records:
        for part, digests in record.pop(OPENED, {}).items():
            opened.setdefault(part, {}).update(digests)
    lacks, mismatches = ([record.pop(key, "") for record in records] for key in (LACKING, MISMATCH))
    apart = {TRAINED: records[-1].pop(TRAINED)} if TRAINED in records[-1] else {}
    apart.update({STRETCH: records.pop()} if STRETCH in records[-1] else {})
    remarks = Remarks(opened, any(lacks), max(mismatches))
    return {**stacked(records), **apart}, float(np.median(np.diff(clock))), remarks


def perform_pickled(payload: bytes) -> Results:
    return perform(pickle.loads(payload))
