"""Share the members of one run among idle Dask workers, when the model is expensive.

Only the noise-free flow is shared, so the random numbers are drawn where they always are. The first shared flow of
a model is also made here in one piece. If that differs in any bit, as a matrix product may, nothing more is shared.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable

import numpy as np

from filters.core.clock import cpu_seconds
from models import Model
from models.building.trials import is_program
from models.numerics.arrays import Array
from models.numerics.counters import Counters
from models.program import ProgramError
from pipeline.cells.cell import Cell
from pipeline.dispatch.staging import staged
from pipeline.dispatch.tasks import Contents
from pipeline.dispatch.work import built_parts
from pipeline.runtime.resources import dedicate_process

# Seconds for one member and interval. Twenty of them take longer than a Dask task's round trip.
_EXPENSIVE = 0.002
_LOOK_SECONDS = 1.0  # between two questions to the scheduler about its workers
_PATIENCE, _FIRST_PATIENCE = 5.0, 30.0  # seconds, beyond the time that all members would take here
_IS_SAME: dict[str, bool] = {}  # by cell, once that is known


@functools.lru_cache(maxsize=8)
def is_expensive(model: Model) -> bool:
    """By what a second point adds to the time of one, so that a fixed cost for each call does not count."""
    if is_program(model):
        return True
    if model.is_simulator or not (model.layout or model.name == "custom"):
        return False
    example, start, seconds = model.example, model.prior_time or 0.0, []
    with np.errstate(all="ignore"), contextlib.suppress(Exception):  # a run will report it
        for count in (1, 1, 2):
            began = time.perf_counter()
            example.flow(
                np.tile(example.prior_mean, (count, 1)), start, *example.schedule(start, start + example.dt)
            )
            seconds.append(time.perf_counter() - began)
    return len(seconds) == 3 and seconds[2] - seconds[1] > _EXPENSIVE


def flow_of_members(
    cell: Cell, contents: Contents, x: Array, step: float, steps: int, start: float, u: Array | None
) -> tuple[Array, float, int]:
    """On another worker: the points after the flow, and the CPU seconds and the steps that it took."""
    dedicate_process()
    with staged(cell, contents) as here, np.errstate(all="ignore"):
        model, counters = built_parts(here)[0], Counters()
        began = cpu_seconds(model.runs_outside)
        moved = model.dynamics.flow(x, step, steps, start, u, counters)
        return moved, cpu_seconds(model.runs_outside) - began, counters.model_steps


def flow_shared_among_workers(
    runs_left: int, cell: Cell, contents: Contents, model: Model
) -> Callable[..., Array]:
    """A function like `dynamics.flow`. If a helper does not give its part in time, the flow is made here."""
    from distributed import get_client, get_worker

    flow = model.dynamics.flow
    try:
        address, client = get_worker().address, get_client()
    except ValueError:  # there is no cluster
        return flow
    if is_program(model):
        _IS_SAME[cell.name] = True
    is_first, others, next_look = True, list[str](), 0.0

    def shared(x: Array, step: float, steps: int, start: float, u: Array | None, counters: Counters) -> Array:
        nonlocal is_first, others, next_look
        arguments = step, steps, start, u
        if time.monotonic() >= next_look:  # workers join while a run is under way, as on Slurm
            others = [each for each in client.scheduler_info(n_workers=-1)["workers"] if each != address]
            next_look = time.monotonic() + _LOOK_SECONDS
        count = min((len(others) + 1) // runs_left, len(x))
        if not (count > 1 and x.ndim == 2 and _IS_SAME.get(cell.name, True)):
            return flow(x, *arguments, counters)
        edges = (np.arange(count + 1) * len(x) // count).tolist()
        parts = [slice(*edges[index : index + 2]) for index in range(1, count)]
        futures = [
            client.submit(flow_of_members, cell, contents, x[part], *arguments, pure=False, workers=others)
            for part in parts
        ]
        began, is_trial = time.monotonic(), cell.name not in _IS_SAME
        counted = counters.model_steps
        try:
            results = [flow(x if is_trial else x[: edges[1]], *arguments, counters)]
        except ProgramError:  # whether too many members fail is judged among all of them
            client.cancel(futures)
            counters.model_steps = counted
            return flow(x, *arguments, counters)
        deadline = began + count * (time.monotonic() - began) + (_FIRST_PATIENCE if is_first else _PATIENCE)
        is_first = False
        for part, future in zip(parts, futures, strict=True):
            try:
                moved, seconds, their_steps = future.result(timeout=max(deadline - time.monotonic(), 0.01))
            except Exception:  # the helper is busy or lost, or the model has failed and will do so here too
                future.cancel()
                others, next_look = [], math.inf
                if is_trial:
                    return results[0]
                counters.model_steps = counted
                return flow(x, *arguments, counters)
            if is_trial:
                _IS_SAME[cell.name] = _IS_SAME.get(cell.name, True) and np.array_equal(
                    moved, results[0][part], True
                )
            else:
                results.append(moved)
                counters.helper_seconds += seconds
                counters.model_steps += their_steps
        return _joined(results)

    return shared


def _joined(parts: list[Array]) -> Array:
    """In the layout that one call gives, because the order of later sums depends on that."""
    return np.asarray(np.concatenate(parts), order="F" if parts[0].flags.f_contiguous else "C")
