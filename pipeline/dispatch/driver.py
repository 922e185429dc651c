"""The driver's loop: keep the workers busy, and stream what they return into the store."""

import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm import tqdm

from models.numerics.arrays import Array
from pipeline.cells.cell import Cell
from pipeline.cells.record import FAILED, Record
from pipeline.dispatch.backlog import Backlog
from pipeline.dispatch.courier import Courier
from pipeline.dispatch.realize import STRETCH, Onward, failure
from pipeline.dispatch.task import stacked
from pipeline.runtime.exits import shielded
from pipeline.store.pieces import Pieces
from pipeline.store.writer import Writer

_FLUSH_SECONDS = 2.0  # about the most finished work that a crash can lose
_FLUSH_BYTES = 16 * 2**20
_CHECKPOINT = "checkpoint"


class Buffer:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._held: dict[tuple[Cell, tuple[str, ...]], list[dict[str, Array]]] = defaultdict(list)
        self._bytes, self._flushed = 0, time.monotonic()

    def add(self, cell: Cell, seeds: Array, results: dict[str, Array]) -> None:
        self._held[cell, tuple(sorted(results))].append({**results, "seed": seeds})
        self._bytes += len(seeds) * cell.result_bytes

    @property
    def is_due(self) -> bool:
        return self._bytes > _FLUSH_BYTES or time.monotonic() - self._flushed > _FLUSH_SECONDS

    def flush(self) -> None:
        with shielded():
            held, self._held, self._bytes = self._held, defaultdict(list), 0
            batches = []
            for (cell, _), parts in held.items():
                joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
                batches.append((cell, joined.pop("seed"), joined))
            if batches:
                self._writer.write(batches)
            self._flushed = time.monotonic()


def progress_bar(total: int, unit: str) -> tqdm:
    interval = 0.2 if sys.stderr.isatty() else 10.0
    return tqdm(total=total, unit=unit, mininterval=interval, maxinterval=3 * interval)


def drive(
    work: Sequence[tuple[Cell, Array]],
    executor: Courier,
    writer: Writer,
    time_limit: float | None,
    prepare: Callable[[], None],
    show: Callable[[int, int], None] | None = None,
) -> Counter[tuple[str, str]]:
    """Run everything. Returns how many runs failed, by cell and reason.

    `prepare` readies the store, while the workers are already busy with the first tasks. `show` is told how
    many runs are done, and how many there are.
    """
    backlog, buffer, failures = Backlog(work, time_limit), Buffer(writer), Counter[tuple[str, str]]()
    pieces = Pieces(writer.path)
    for cell, seeds in work:
        for seed in np.intersect1d(pieces.seeds(cell.name), seeds).astype(int).tolist():
            if checkpoint := pieces.load(cell.name, seed, _CHECKPOINT):
                backlog.resume(cell, seed, checkpoint)

    def top_up() -> None:
        while len(executor.running) < executor.window and (task := backlog.next_task(executor.slots)):
            executor.submit(replace(task, runs_left=len(executor.running) + 1 + backlog.waiting))

    def take_runs(cell: Cell, seeds: Array, results: dict[str, Array]) -> None:
        buffer.add(cell, seeds, results)
        reasons = results["reason"][results["status"] == FAILED]
        failures.update((cell.name, reason.splitlines()[0]) for reason in reasons)
        for seed in seeds[results["status"] == FAILED].tolist():
            pieces.clear(cell.name, seed)
        progress.update(len(seeds))

    def take_stretch(cell: Cell, seed: int, record: Record, spent: float) -> None:
        """Its rows are stored before its checkpoint, so a run never goes on from beyond them."""
        first, checkpoint = record.pop(STRETCH)
        if time_limit and spent > time_limit:
            reason = f"timed out: over the time limit of {time_limit:g} s"
            return take_runs(cell, np.array([seed]), stacked([failure(reason)]))
        writer.write_stretch(cell, seed, first, record, checkpoint is None)
        if checkpoint:
            pieces.save(cell.name, seed, _CHECKPOINT, checkpoint)
            backlog.resume(cell, seed, checkpoint, spent)
        else:
            pieces.clear(cell.name, seed)
        done = f"{cell.label}, seed {seed}: time {first + len(record['loglik']):,} of {len(cell.times):,}"
        progress.set_postfix_str(done if checkpoint else "")
        progress.update(checkpoint is None)

    top_up()
    prepare()
    try:
        with progress_bar(sum(len(seeds) for _, seeds in work), "run") as progress:
            while True:
                top_up()
                if show:
                    show(progress.n, progress.total)
                if not executor.running:
                    return failures
                if buffer.is_due:
                    buffer.flush()
                for task, outcome in executor.collect(timeout=0.2):
                    if isinstance(outcome, str):
                        if backlog.lost(task):
                            continue
                        outcome = stacked([failure(outcome)]), task.cell.seconds
                    results: dict[str, Any] = outcome[0]
                    seconds = outcome[1]
                    stretch, count = results.pop(STRETCH, None), len(results.get("status", ()))
                    if count:
                        take_runs(task.cell, task.seeds[:count], results)
                    if stretch and isinstance(task.part, Onward):
                        take_stretch(task.cell, int(task.seeds[count]), stretch, task.part.spent + seconds)
                    backlog.finished(task, count + bool(stretch), seconds)
    finally:
        buffer.flush()
