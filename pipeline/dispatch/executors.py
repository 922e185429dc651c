"""Two ways to get a task done: on a Dask cluster, or here."""

import contextlib
import pickle
import queue
import time
import uuid
from collections import deque
from collections.abc import Callable
from typing import Any

from models import InputError
from pipeline.dispatch.task import Task, perform
from pipeline.runtime.exits import ClusterLost, say
from pipeline.runtime.memory import require_memory
from pipeline.runtime.version import fingerprint

# A task and its results, or the reason that it gave none.
Outcome = tuple[Task, tuple[dict, float] | str]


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
        from pipeline.dispatch.task import perform_pickled

        return perform_pickled(payload)

    return filterbench_task


class DaskExecutor:
    """Keeps a few tasks a worker in flight, so that the driver's memory does not grow with the sweep."""

    def __init__(self, client: Any, memory: float, is_local: bool) -> None:
        self._client, self._function = client, _worker_side()
        self._memory, self._is_local = memory, is_local
        self._finished: queue.SimpleQueue = queue.SimpleQueue()
        self.running: dict[Any, Task] = {}
        self.slots, self._known, self._looked, self._submitted = 1, set[str](), 0.0, 0
        self._waiting = False
        with contextlib.suppress(OSError):
            if link := client.dashboard_link:
                say(f"Dashboard: {link}")
        self._look_at_workers()

    @property
    def window(self) -> int:
        return 3 * self.slots

    def _look_at_workers(self) -> None:
        self._looked = time.monotonic()
        try:
            if self._client.status != "running":
                raise OSError
            workers = self._client.sync(self._client.scheduler.identity, n_workers=-1, callback_timeout=30)[
                "workers"
            ]
        except (OSError, TimeoutError, AttributeError):
            raise ClusterLost("the connection to the Dask scheduler was lost") from None
        self.slots = max(sum(worker["nthreads"] for worker in workers.values()), 1)
        if self._is_local:
            return
        if not workers and not self._waiting:
            say("Waiting for workers to join the scheduler…")
        self._waiting = not workers
        if new := sorted(workers.keys() - self._known):
            self._known.update(new)
            with contextlib.suppress(OSError, KeyError):  # it may have left again
                found = self._client.run(self._function, fingerprint(), None, workers=new, on_error="ignore")
                for address, version in found.items():
                    _require_same_code(f"the worker at {address}", version)
            limit = min(workers[address]["memory_limit"] or float("inf") for address in new)
            require_memory(self._memory, "the largest cell", local=False, limit=limit)

    def submit(self, task: Task) -> None:
        self._submitted += 1
        if self._client.status != "running":
            raise ClusterLost("the connection to the Dask scheduler was lost")
        # The dashboard groups tasks by what comes before the hyphen.
        key = f"{task.cell.label}-{uuid.uuid4().hex}"
        future = self._client.submit(
            self._function, fingerprint(), pickle.dumps(task), key=key, priority=-self._submitted
        )
        self.running[future] = task
        future.add_done_callback(self._finished.put)

    def collect(self, timeout: float) -> list[Outcome]:
        if time.monotonic() - self._looked > 1:
            self._look_at_workers()
        try:
            future = self._finished.get(timeout=timeout)
        except queue.Empty:
            return []
        try:
            result = future.result(timeout=5 * timeout if future.status != "finished" else None)
        except TimeoutError:  # its worker left with the result, and Dask is computing it again
            future.add_done_callback(self._finished.put)
            return []
        except Exception as error:
            self._look_at_workers()
            killed = type(error).__name__ == "KilledWorker"
            return [(self.running.pop(future), "its worker was killed or lost" if killed else repr(error))]
        if isinstance(result, str):
            _require_same_code("a worker", result)
        return [(self.running.pop(future), result)]


def _require_same_code(who: str, version: str) -> None:
    if version != fingerprint():
        raise InputError(
            f"{who} is refused: it has {version}, and this is filterbench version {fingerprint()}. "
            "Install the same version on every worker, then run the same command again to resume"
        )
