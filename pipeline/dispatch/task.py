"""What a worker does: some seeds of one cell."""

import pickle
import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from filters.loop import Track, run
from models.arrays import Array
from pipeline.cell import Cell
from pipeline.record import FAILED, Record, to_record
from pipeline.threads import dedicate_process

_BUDGET_SECONDS = 1.5  # a task returns what it has after this long, so that little can be lost
_built: dict[str, Any] = {}


@dataclass(frozen=True, eq=False)
class Task:
    """A `guarded` task runs in a child process, which can be timed out or crash without its worker."""

    cell: Cell
    seeds: Array
    guarded: bool = False
    time_limit: float | None = None


def failure(reason: str) -> Record:
    return {"status": FAILED, "reason": reason}


def realize(cell: Cell, seed: int) -> Record:
    """One run. An error is a result too, so that it cannot take its neighbours with it."""
    try:
        dedicate_process()
        if (built := _built.get(cell.name)) is None:
            _built.clear()
            built = _built[cell.name] = cell.model.build(), cell.method.build()
        model, method = built
        if cell.data is None:
            model, times, truth, observations = model.simulate(seed)
        else:
            times, truth, observations = cell.data.times, cell.data.truth, cell.data.values
        if cell.data is None and not np.isfinite(truth).all():
            summaries, loglik = np.full((5, *truth.shape), np.nan), np.full(len(times), np.nan)
            track = Track(summaries, {"loglik": loglik}, breakdown="the simulated truth is not finite")
        else:
            track = run(model, method, observations, times, seed, truth)
        return to_record(track, observations, truth, cell.sizes["kernel"])
    except (Exception, SystemExit) as error:
        frames = "".join(traceback.format_tb(error.__traceback__)[-3:])
        return failure(f"{type(error).__name__}: {error}"[:1000] + f"\n{frames}")


def stacked(records: Sequence[Record]) -> dict[str, Array]:
    """Records as arrays over seeds. What one lacks is NaN."""
    results = {}
    for name, example in {name: value for record in records for name, value in record.items()}.items():
        blank = np.full(np.shape(example), np.nan)
        dtype = {"reason": object, "status": np.int8}.get(name, np.float64)
        results[name] = np.array([record.get(name, blank) for record in records], dtype=dtype)
    return results


def perform(task: Task) -> tuple[dict[str, Array], float]:
    """Results for the first seeds, as many as there was time for, and the usual seconds that one took."""
    compute: Callable[[Cell, int], Record] = realize
    if task.guarded:
        from pipeline.dispatch.guard import guard

        compute = guard(task.time_limit).realize
    records, clock = [], [time.perf_counter()]
    for seed in task.seeds.tolist():
        records.append(compute(task.cell, seed))
        clock.append(time.perf_counter())
        if clock[-1] - clock[0] > _BUDGET_SECONDS:
            break
    return stacked(records), float(np.median(np.diff(clock)))


def perform_pickled(payload: bytes) -> tuple[dict[str, Array], float]:
    return perform(pickle.loads(payload))
