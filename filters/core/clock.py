"""CPU time of one thread, less what Numba spends compiling or loading."""

import functools
import math
import resource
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


def cpu_seconds(with_outside: bool = False) -> float:
    """`with_outside` adds the time of PyTorch's and JAX's own threads, and that of programs which have ended."""
    if not with_outside:
        return _thread_seconds()
    programs = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() - _compile_time().total + programs.ru_utime + programs.ru_stime


def _thread_seconds() -> float:
    compiling, now = _compile_time(), time.perf_counter()
    then, seconds = compiling.reading
    if now - then < _SLICE:
        return seconds + (now - then)
    seconds = time.thread_time() - compiling.total
    compiling.reading = time.perf_counter(), seconds
    return seconds
