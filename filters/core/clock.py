"""CPU time of one thread, less what Numba spends compiling or loading."""

import functools
import threading
import time
from typing import Any

from numba.core import event


class _CompileTime(event.Listener, threading.local):
    depth = 0
    began = 0.0
    total = 0.0

    def on_start(self, _: Any) -> None:
        if self.depth == 0:
            self.began = time.thread_time()
        self.depth += 1

    def on_end(self, _: Any) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.total += time.thread_time() - self.began


@functools.cache
def _compile_time() -> _CompileTime:
    listener = _CompileTime()
    event.register("numba:compiler_lock", listener)
    return listener


def cpu_seconds() -> float:
    return time.thread_time() - _compile_time().total
