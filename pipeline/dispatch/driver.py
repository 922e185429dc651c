"""The driver's loop, and the backlog of runs that it hands out."""

import sys
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from tqdm import tqdm

from models.numerics.arrays import Array
from pipeline.cells.cell import Cell
from pipeline.cells.record import FAILED, is_by_time
from pipeline.cells.segments import Checkpoint, Segment
from pipeline.cells.training import COST
from pipeline.dispatch.file_sync import FileSync
from pipeline.dispatch.tasks import Computed, Done, Lost, NextSegment, Task, Training, failed_runs
from pipeline.runtime.exits import say, shielded
from pipeline.store.pieces import Pieces, load_trained, save_trained
from pipeline.store.writer import Writer

# The runs still to do, handed out in batches, longest first.

_BATCH_SECONDS = 0.3  # a Dask task costs about 4 ms
_BATCH_BYTES = 8 * 2**20
_SEGMENT_SECONDS = 20.0  # about the most of one run that a kill can lose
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
        return Task(longest.cell, seeds, NextSegment(_SEGMENT_SECONDS), longest.guarded, self._time_limit)

    def resume(self, cell: Cell, seed: int, checkpoint: Checkpoint, spent: float = 0.0) -> None:
        """The next segment of a run goes first, so that few checkpoints are held."""
        pending = self._cells[cell.name]
        pending.seeds = pending.seeds[pending.seeds != seed]
        work = NextSegment(_SEGMENT_SECONDS, checkpoint, spent)
        self._returned.appendleft(Task(cell, np.array([seed]), work, pending.guarded, self._time_limit))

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


# The driver's loop: keep the workers busy, and stream what they return into the store.

_FLUSH_SECONDS = 2.0  # about the most finished work that a crash can lose
_FLUSH_BYTES = 16 * 2**20
_CHECKPOINT = "checkpoint"
_WRITTEN = "run.written"  # in a checkpoint: the times that are stored, and how many numbers they hold


def _is_whole(writer: Writer, cell: Cell, seed: int, checkpoint: Checkpoint) -> bool:
    """Whether the store still has all that a paused run wrote. A chunk that is lost reads as NaN."""
    times, count = checkpoint[_WRITTEN].tolist()
    if writer.count_numbers(cell, seed, times) == count:
        return True
    say(f"note: {cell.label}, seed {seed}, has lost some of its stored results, so it starts again")
    return False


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
    executor: FileSync,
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
    pieces, written = (
        Pieces(writer.path),
        Counter[tuple[str, int]](),
    )  # the numbers that each paused run has stored
    for cell, seeds in work:
        for seed in np.intersect1d(pieces.seeds(cell.name), seeds).astype(int).tolist():
            checkpoint = pieces.load(cell.name, seed, _CHECKPOINT)
            if checkpoint and _is_whole(writer, cell, seed, checkpoint):
                written[cell.name, seed] = int(checkpoint[_WRITTEN][1])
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

    def take_segment(cell: Cell, seed: int, segment: Segment, spent: float) -> None:
        """Its rows are stored before its checkpoint, so a run never goes on from beyond them."""
        first, record, checkpoint, _, _ = segment
        if time_limit and spent > time_limit:
            reason = f"timed out: over the time limit of {time_limit:g} s"
            return take_runs(cell, np.array([seed]), failed_runs(reason))
        writer.write_segment(cell, seed, first, record, checkpoint is None)
        if checkpoint:
            count = sum(
                int(np.count_nonzero(record[key] == record[key])) for key in filter(is_by_time, record)
            )
            written[cell.name, seed] = count + (written[cell.name, seed] if first else 0)
            extent = np.array([first + len(record["loglik"]), written[cell.name, seed]])
            pieces.save(cell.name, seed, _CHECKPOINT, {**checkpoint, _WRITTEN: extent})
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
                for task, done in executor.collect(timeout=0.2):
                    if isinstance(done, Lost):
                        if not backlog.lost(task):
                            take_runs(task.cell, task.seeds[:1], failed_runs(done.reason))
                            backlog.finished(task, 1, task.cell.seconds)
                        continue
                    count = done.run_count
                    if count:
                        take_runs(task.cell, task.seeds[:count], done.runs)
                    if isinstance(done.partial, Segment) and isinstance(task.work, NextSegment):
                        take_segment(
                            task.cell, int(task.seeds[count]), done.partial, task.work.spent + done.seconds
                        )
                        count += 1
                    backlog.finished(task, count, done.seconds)
    finally:
        buffer.flush()


# Train the methods that learn, side by side, before any of their runs.

Runs = list[tuple[Cell, Array]]


def trained_work(
    work: Sequence[tuple[Cell, Array]], executor: FileSync, writer: Writer
) -> tuple[Runs, Counter[tuple[str, str]]]:
    """The work, with what each cell has learned. The runs of a cell whose training fails are counted as failed."""
    learned = {cell.name: load_trained(writer.path, cell.name) for cell, _ in work if cell.trains}
    seeds, failures = {cell.name: its_seeds for cell, its_seeds in work}, Counter[tuple[str, str]]()
    if untrained := [cell for cell, _ in work if cell.trains and not learned[cell.name]]:
        say(f"Training {len(untrained)} cell(s)…")
    for cell in untrained:
        executor.submit(Task(cell, np.zeros(1, int), Training()))
    while executor.running:
        for task, result in executor.collect(timeout=0.2):
            cell, name = task.cell, task.cell.name
            if isinstance(result, Done) and isinstance(result.partial, Computed):
                learned[name] = result.partial.arrays
                save_trained(writer.path, name, result.partial.arrays)
                continue
            if isinstance(result, Lost):
                cause = result.reason
            else:
                cause = result.runs["reason"][0]
            reason = f"in training: {cause}"
            writer.write([(cell, seeds[name], failed_runs(reason, len(seeds[name])))])
            failures[name, reason.splitlines()[0]] += len(seeds[name])
    for name, arrays in learned.items():
        if arrays:
            writer.note(
                name, training=dict(zip(("cpu_seconds", "model_steps"), arrays[COST].tolist(), strict=True))
            )
    ready = [
        (replace(cell, trained=learned[cell.name]) if cell.trains else cell, its_seeds)
        for cell, its_seeds in work
    ]
    return [(cell, its_seeds) for cell, its_seeds in ready if cell.trained or not cell.trains], failures
