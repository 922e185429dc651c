"""Run the pieces of many fits side by side, and then each fit's run at its estimate."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from models.numerics.arrays import Array
from pipeline.cells.cell import Cell
from pipeline.cells.record import FAILED
from pipeline.dispatch.driver import Buffer, progress_bar
from pipeline.dispatch.file_sync import FileSync
from pipeline.dispatch.tasks import Computed, Done, Lost, Task, WholeRun, failed_runs
from pipeline.fitting.plan import Piece, Plan, piece_count, plan
from pipeline.store.pieces import Pieces
from pipeline.store.writer import Writer


@dataclass
class _Fit:
    """One cell and seed. `round` has the results of the present pieces, with None for those still out."""

    task: Task
    plan: Plan
    due: int  # pieces that the progress bar still expects
    followers: list[Task]  # the other series that share its parameters
    round: dict[str, Any] = field(default_factory=dict)


class _Fits:
    def __init__(self, work: Sequence[tuple[Cell, Array]], writer: Writer, time_limit: float | None) -> None:
        self.pieces, self.buffer = Pieces(writer.path), Buffer(writer)
        self.ready: deque[Task] = deque()
        self.active: dict[tuple[str, int], _Fit] = {}
        self.failures, self.finished = Counter[tuple[str, str]](), list[tuple[str, int]]()
        shared: dict[tuple[str, int], list[Task]] = defaultdict(list)
        for cell, seeds in work:
            if cell.pool:
                problem = repr({**cell.config, "group": None})
            else:
                problem = cell.name
            for seed in seeds.tolist():
                shared[problem, seed].append(
                    Task(cell, np.array([seed]), WholeRun(), time_limit is not None, time_limit)
                )
        self._waiting: Iterator[list[Task]] = iter(shared.values())
        total = sum(
            piece_count(first.cell.fitting) + 1 for first, *_ in shared.values() if first.cell.fitting
        )
        self.progress = progress_bar(total, "piece")

    def next_task(self) -> Task | None:
        """A new fit begins only when those under way have nothing ready, so that few are left unfinished."""
        while not self.ready and (tasks := next(self._waiting, None)):
            task, *followers = tasks
            assert task.cell.fitting is not None
            fitting = task.cell.fitting
            # In a simulation the model's own values are the truth, which the search must not know.
            first = fitting.point_of(task.cell.model.settings if task.cell.data else {})
            self.active[_key(task)] = fit = _Fit(
                task, plan(fitting, first), piece_count(fitting) + 1, followers
            )
            self._advance(fit)
        if not self.ready:
            return None
        return self.ready.popleft()

    def _advance(self, fit: _Fit) -> None:
        while all(results is not None for results in fit.round.values()):
            try:
                pieces = fit.plan.send(list(fit.round.values()) or None)  # type: ignore[arg-type]
            except StopIteration as end:
                self.active.update({_key(task): _Fit(task, fit.plan, 0, []) for task in fit.followers})
                self.ready.extendleft(
                    replace(task, work=WholeRun(end.value)) for task in (*fit.followers, fit.task)
                )
                fit.followers = []
                return
            fit.round = {piece.name: self.pieces.load(*_key(fit.task), piece.name) for piece in pieces}
            self.ready.extend(
                replace(fit.task, work=piece) for piece in pieces if fit.round[piece.name] is None
            )
            self._count(fit, sum(results is not None for results in fit.round.values()))

    def _count(self, fit: _Fit, pieces: int) -> None:
        self.progress.update(counted := min(pieces, fit.due))
        fit.due -= counted

    def take(self, task: Task, result: Done | Lost) -> None:
        if (fit := self.active.get(key := _key(task))) is None:  # another of its pieces has failed
            return
        if isinstance(result, Lost) and not task.guarded:
            self.ready.appendleft(replace(task, guarded=True))
            return
        if isinstance(task.work, Piece) and isinstance(result, Done) and isinstance(result.partial, Computed):
            fit.round[task.work.name] = result.partial.arrays
            self.pieces.save(*key, task.work.name, result.partial.arrays)
            self._count(fit, 1)
            self._advance(fit)
            return
        if isinstance(result, Lost):
            results = failed_runs(result.reason)
        else:
            results = result.runs
        for each in (task, *fit.followers):
            self.buffer.add(each.cell, each.seeds, results)
        self._count(self.active.pop(key), fit.due)
        if results["status"][0] == FAILED:
            self.failures[key[0], results["reason"][0].splitlines()[0]] += 1
        else:
            self.finished.append(key)

    def flush(self) -> None:
        self.buffer.flush()
        while self.finished:
            self.pieces.clear(*self.finished.pop())


def _key(task: Task) -> tuple[str, int]:
    return task.cell.name, int(task.seeds[0])


def drive_fits(
    work: Sequence[tuple[Cell, Array]],
    executor: FileSync,
    writer: Writer,
    time_limit: float | None,
) -> Counter[tuple[str, str]]:
    """As `drive`, for cells that have a fit. The time limit holds for each piece."""
    fits = _Fits(work, writer, time_limit)
    with fits.progress:
        try:
            while True:
                while len(executor.running) < executor.window and (task := fits.next_task()):
                    executor.submit(task)
                if not executor.running:
                    return fits.failures
                for task, outcome in executor.collect(timeout=0.2):
                    fits.take(task, outcome)
                if fits.buffer.is_due:
                    fits.flush()
        finally:
            fits.flush()
