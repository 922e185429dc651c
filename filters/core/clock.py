"""CPU time of one thread, less what Numba spends compiling or loading."""

import functools
import math
import threading
import time
from typing import Any

from numba.core import event

# The CPU clock is a system call, which can cost more than a small filter's step. Over a time that is
# shorter than a scheduler's slice, the wall clock shows the same.
_SLICE = 5e-4


class _CompileTime(event.Listener, threading.local):
    reading = (-math.inf, 0.0)  # the wall clock and the result, when the CPU clock was last read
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
    own, now = _compile_time(), time.perf_counter()
    then, seconds = own.reading
    if now - then < _SLICE:
        return seconds + (now - then)
    seconds = time.thread_time() - own.total
    own.reading = time.perf_counter(), seconds
    return seconds
