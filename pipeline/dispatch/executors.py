"""Two ways to get a task done: on a Dask cluster, or here."""

import contextlib
import functools
import pickle
import queue
import time
import uuid
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from models import InputError
from pipeline.dispatch.guard import guard
from pipeline.dispatch.sharing import flow_shared_among_workers
from pipeline.dispatch.tasks import Done, Failed, Finished, Lost, Opened, Outcome, Task, stacked
from pipeline.dispatch.work import attempt
from pipeline.runtime.exits import ClusterLost, say, say_once
from pipeline.runtime.resources import require_memory
from pipeline.runtime.version import fingerprint

_SILENT_SECONDS = 15.0  # three of Dask's slowest heartbeats
_MOST_COPIES = 3  # of one task
_BUDGET_SECONDS = 1.5  # a task returns what it has after this long, so that little can be lost


def perform(task: Task) -> Done:
    """Wherever the task has been sent: its first seeds, as many as there is time for."""
    compute: Any = attempt
    if task.guarded:
        compute = guard(task.time_limit).attempt
    elif task.runs_left and task.cell.is_expensive:
        shared = functools.partial(flow_shared_among_workers, task.runs_left, task.cell, task.contents)
        compute = functools.partial(attempt, shared_flow=shared)
    records, partial, clock = [], None, [time.perf_counter()]
    opened: Opened = {}
    lacks_files, mismatch = False, ""
    for seed in task.seeds.tolist():
        made = compute(task.cell, seed, task.work, task.contents)
        clock.append(time.perf_counter())
        for part, digests in made.opened.items():
            opened.setdefault(part, {}).update(digests)
        lacks_files, mismatch = lacks_files or made.lacks_files, mismatch or made.mismatch
        if not isinstance(made.result, Finished | Failed):
            partial = made.result
            break
        records.append(made.result.record)
        if clock[-1] - clock[0] > _BUDGET_SECONDS:
            break
    return Done(stacked(records), partial, float(np.median(np.diff(clock))), opened, lacks_files, mismatch)


def perform_pickled(payload: bytes) -> Done:
    return perform(pickle.loads(payload))


class SerialExecutor:
    slots = 1
    window = 1

    def __init__(self) -> None:
        self.running: deque[Task] = deque()

    def submit(self, task: Task) -> None:
        self.running.append(task)

    def collect(self, timeout: float) -> list[Outcome]:
        task = self.running.popleft()
        return [(task, perform(task))]


def _worker_side() -> Callable[..., Any]:
    """A function that travels by value, so that a worker without our package can still say so."""

    def filterbench_task(expected: str, payload: bytes | None) -> Any:
        try:
            from pipeline.runtime.version import fingerprint as own
        except ImportError:
            return "no filterbench"
        if own() != expected or payload is None:
            return own()
        from pipeline.dispatch.executors import perform_pickled

        return perform_pickled(payload)

    return filterbench_task


class Connection(NamedTuple):
    """A Dask client. `tend` is told how many tasks have finished, and `revive` which worker is silent.

    `show` is told how many runs are done, and how many there are.
    """

    client: Any
    tend: Callable[[int], None] = lambda finished: None
    revive: Callable[[str], None] = lambda address: None
    show: Callable[[int, int], None] = lambda done, total: None


class DaskExecutor:
    """Keeps a few tasks a worker in flight, so that the driver's memory does not grow with the sweep.

    A silent worker may be frozen, or merely busy in one long call. So its tasks are also given to the others,
    and the first result counts.
    """

    def __init__(self, connection: Connection, memory: float, is_local: bool) -> None:
        self._connection, self._client, self._function = connection, connection.client, _worker_side()
        self._memory, self._is_local = memory, is_local
        self._finished: queue.SimpleQueue = queue.SimpleQueue()
        self.running: dict[Task, list[Any]] = {}
        self._tasks: dict[Any, Task] = {}
        self._heard: dict[
            str, tuple[float, float]
        ] = {}  # each worker's last sign of life, and when we saw it
        self._preferred: list[str] | None = None
        self.slots, self._looked, self._submitted, self._returned, self._waiting = 1, 0.0, 0, 0, False
        with contextlib.suppress(OSError):
            if link := self._client.dashboard_link:
                say(f"Dashboard: {link}")
        self._look_at_workers()

    @property
    def window(self) -> int:
        return 3 * self.slots

    def _ask(self, question: str, **arguments: Any) -> Any:
        try:
            if self._client.status != "running":
                raise OSError
            return self._client.sync(
                getattr(self._client.scheduler, question), callback_timeout=30, **arguments
            )
        except (OSError, TimeoutError, AttributeError):
            raise ClusterLost("the connection to the Dask scheduler was lost") from None

    def _look_at_workers(self) -> None:
        self._connection.tend(self._returned)
        workers, self._looked = self._ask("identity", n_workers=-1)["workers"], time.monotonic()
        new, silent = sorted(workers.keys() - self._heard.keys()), set()
        for address, worker in workers.items():
            if self._heard.get(address, (None,))[0] != worker["last_seen"]:
                self._heard[address] = worker["last_seen"], self._looked
            if self._looked - self._heard[address][1] > _SILENT_SECONDS or worker.get("status") == "paused":
                silent.add(address)
        sound = sorted(workers.keys() - silent)
        self.slots = max(sum(workers[each]["nthreads"] for each in sound), 1)
        self._preferred = sound if silent and sound else None
        if silent:
            self._work_around(silent, bool(sound))
        if self._is_local:
            return
        if not workers and not self._waiting:
            say("Waiting for workers to join the scheduler…")
        self._waiting = not workers
        if new:
            with contextlib.suppress(OSError, KeyError):  # it may have left again, or be frozen
                asked = {"workers": new, "on_error": "ignore", "callback_timeout": _SILENT_SECONDS}
                for address, version in self._client.run(
                    self._function, fingerprint(), None, **asked
                ).items():
                    _require_same_code(f"the worker at {address}", version)
            limit = min(workers[address]["memory_limit"] or float("inf") for address in new)
            require_memory(self._memory, "the largest cell", local=False, limit=limit)

    def _work_around(self, silent: set[str], has_others: bool) -> None:
        for address in silent:
            say_once(f"note: the worker at {address} is frozen or paused; other workers will take its runs")
            self._connection.revive(address)
        places = (self._ask(question) for question in ("processing", "has_what")) if has_others else ()
        stuck = {key for by_worker in places for address in silent for key in by_worker.get(address, ())}
        for task, futures in list(self.running.items()):
            if len(futures) < _MOST_COPIES and all(future.key in stuck for future in futures):
                self.submit(task)

    def submit(self, task: Task) -> None:
        self._submitted += 1
        if self._client.status != "running":
            raise ClusterLost("the connection to the Dask scheduler was lost")
        # The dashboard groups tasks by what comes before the hyphen.
        options: dict[str, Any] = {
            "key": f"{task.cell.name.rpartition('_')[0]}-{uuid.uuid4().hex}",
            "priority": -self._submitted,
        }
        if self._preferred:
            options.update({"workers": self._preferred, "allow_other_workers": True})
        future = self._client.submit(self._function, fingerprint(), pickle.dumps(task), **options)
        self.running.setdefault(task, []).append(future)
        self._tasks[future] = task
        future.add_done_callback(self._finished.put)

    def _ended(self, future: Any) -> Task:
        task = self._tasks[future]
        for copy in self.running.pop(task):
            del self._tasks[copy]
            copy.release()
        return task

    def collect(self, timeout: float) -> list[Outcome]:
        if time.monotonic() - self._looked > 1:
            self._look_at_workers()
        try:
            future = self._finished.get(timeout=timeout)
        except queue.Empty:
            return []
        if future not in self._tasks:
            return []
        try:
            result = future.result(timeout=5 * timeout if future.status != "finished" else _SILENT_SECONDS)
        except TimeoutError:  # its worker has frozen or left with the result
            future.add_done_callback(self._finished.put)
            return []
        except Exception as error:
            self._look_at_workers()
            if len(copies := self.running[self._tasks[future]]) > 1:
                copies.remove(future)
                del self._tasks[future]
                return []
            killed = type(error).__name__ == "KilledWorker"
            return [(self._ended(future), Lost("its worker was killed or lost" if killed else repr(error)))]
        if isinstance(result, str):
            _require_same_code("a worker", result)
        self._returned += 1
        return [(self._ended(future), result)]


def _require_same_code(who: str, version: str) -> None:
    if version != fingerprint():
        raise InputError(
            f"{who} is refused: it has {version}, and this is filterbench version {fingerprint()}. "
            "Install the same version on every worker, then run the same command again to resume"
        )
