"""The runs still to do, handed out in batches, longest first."""

from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from models.numerics.arrays import Array
from pipeline.cells.cell import Cell
from pipeline.cells.stretches import Checkpoint
from pipeline.dispatch.realize import Onward
from pipeline.dispatch.task import Task

_BATCH_SECONDS = 0.3  # a Dask task costs about 4 ms
_BATCH_BYTES = 8 * 2**20
_STRETCH_SECONDS = 20.0  # about the most of one run that a kill can lose
_MOST_LOSSES = 3  # as in Dask's own default for `allowed-failures`


@dataclass
class _Pending:
    cell: Cell
    seeds: Array
    seconds: float
    guarded: bool


class Backlog:
    def __init__(self, work: Sequence[tuple[Cell, Array]], time_limit: float | None) -> None:
        guarded = time_limit is not None
        self._cells = {cell.name: _Pending(cell, seeds, cell.seconds, guarded) for cell, seeds in work}
        self._time_limit = time_limit
        self._returned: deque[Task] = deque()
        self._losses: Counter[tuple[str, int]] = Counter()

    @property
    def waiting(self) -> int:
        """The runs that have not been handed out."""
        fresh = sum(len(pending.seeds) for pending in self._cells.values())
        return fresh + sum(len(task.seeds) for task in self._returned)

    def next_task(self, slots: int) -> Task | None:
        if self._returned:
            return self._returned.popleft()
        waiting = [pending for pending in self._cells.values() if len(pending.seeds)]
        if not waiting:
            return None
        longest = max(waiting, key=lambda pending: pending.seconds)
        # Batches shrink toward the end, so that the workers finish together.
        left = sum(pending.seconds * len(pending.seeds) for pending in waiting)
        seconds = min(_BATCH_SECONDS, max(left / (2 * slots), _BATCH_SECONDS / 8))
        count = max(int(min(seconds / longest.seconds, _BATCH_BYTES / longest.cell.result_bytes)), 1)
        seeds, longest.seeds = longest.seeds[:count], longest.seeds[count:]
        return Task(longest.cell, seeds, longest.guarded, self._time_limit, Onward(_STRETCH_SECONDS))

    def resume(self, cell: Cell, seed: int, checkpoint: Checkpoint, spent: float = 0.0) -> None:
        """The next stretch of a run goes first, so that few checkpoints are held."""
        pending = self._cells[cell.name]
        pending.seeds, part = (
            pending.seeds[pending.seeds != seed],
            Onward(_STRETCH_SECONDS, checkpoint, spent),
        )
        self._returned.appendleft(Task(cell, np.array([seed]), pending.guarded, self._time_limit, part))

    def finished(self, task: Task, count: int, seconds_each: float) -> None:
        # A task cut short may have been compiling, which says nothing about the next one.
        if count > 2 or count == len(task.seeds):
            pending = self._cells[task.cell.name]
            pending.seconds = min(max(seconds_each, 1e-5), 4 * pending.seconds)
        if count < len(task.seeds):
            self._returned.append(replace(task, seeds=task.seeds[count:]))

    def lost(self, task: Task) -> bool:
        """Queue a task again, under a guard that will find any culprit. False once it is hopeless."""
        self._cells[task.cell.name].guarded = True
        if task.guarded and len(task.seeds) > 1:
            self._returned.extend(replace(task, seeds=part) for part in (task.seeds[::2], task.seeds[1::2]))
            return True
        key = task.cell.name, int(task.seeds[0])
        self._losses[key] += task.guarded
        if self._losses[key] >= _MOST_LOSSES:
            return False
        self._returned.append(replace(task, guarded=True))
        return True
