"""A child process for runs that may hang or crash. Its death fails one run and says why."""

import atexit
import contextlib
import faulthandler
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from typing import Any

from numba.core import event

from pipeline.cells.cell import Cell
from pipeline.dispatch.tasks import Attempt, Contents, Failed, Work
from pipeline.dispatch.work import attempt
from pipeline.runtime.exits import end_with
from pipeline.runtime.pinning import ROOT

_guards = threading.local()


class Guard:
    def __init__(self, time_limit: float | None = None) -> None:
        self.time_limit = time_limit
        self._child: Any = None
        atexit.register(self.close)

    def _start(self) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115  # lives as long as the child
        # This very code must run there, even if another copy is installed.
        code = (
            f"import sys; sys.path.insert(0, {str(ROOT)!r}); import pipeline; sys.path.append(sys.path.pop(0)); "
            f"from pipeline.dispatch.guard import serve; serve({os.getpid()})"
        )
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-c", code],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
        )

    def attempt(self, cell: Cell, seed: int, work: Work, contents: Contents | None = None) -> Attempt:
        if self._child is None or self._child.poll() is not None:
            self._start()
        try:
            pickle.dump((cell, seed, work, contents, self.time_limit), self._child.stdin)
            self._child.stdin.flush()
            return pickle.load(self._child.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            code = self._child.wait()
        self._log.seek(0)
        log = self._log.read().decode(errors="replace")
        self.close()
        if "Timeout (" in log:
            where = list(filter(None, log.rsplit("most recent call first):\n", 1)[-1].splitlines()))
            reason = "\n".join([f"timed out: over the time limit of {self.time_limit:g} s, in", *where[:4]])
        else:
            if code < 0:
                how = f"signal {signal.Signals(-code).name}"
            else:
                how = f"exit status {code}"
            reason = f"the run killed its worker process ({how})\n{log[-1000:]}"
        return Attempt(Failed(reason), {})

    def close(self) -> None:
        if self._child is not None:
            self._child.kill()
            with contextlib.suppress(OSError), self._child:
                self._log.close()
            self._child = None


def guard(time_limit: float | None) -> Guard:
    if not hasattr(_guards, "guard"):
        _guards.guard = Guard()
    _guards.guard.time_limit = time_limit
    return _guards.guard


class _Deadline(event.Listener):
    """Ends the process when time is up, even inside compiled code. Compiling restarts the clock."""

    limit: float | None = None
    depth = 0

    def arm(self, limit: float | None) -> None:
        self.limit = limit
        faulthandler.cancel_dump_traceback_later()
        if limit:
            faulthandler.dump_traceback_later(limit, exit=True)

    def on_start(self, _: Any) -> None:
        self.depth += 1
        faulthandler.cancel_dump_traceback_later()

    def on_end(self, _: Any) -> None:
        self.depth -= 1
        if not self.depth:
            self.arm(self.limit)


def serve(parent: int) -> None:
    from pipeline.runtime.resources import dedicate_process

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what users' code prints must not mix with the replies
    end_with(parent)
    faulthandler.enable()
    deadline = _Deadline()
    event.register("numba:compiler_lock", deadline)
    dedicate_process()
    with contextlib.suppress(EOFError):
        while True:
            cell, seed, work, contents, limit = pickle.load(sys.stdin.buffer)
            deadline.arm(limit)
            made = attempt(cell, seed, work, contents)
            deadline.arm(None)
            pickle.dump(made, replies)
            replies.flush()
