"""Refuse a run that cannot fit, before it starts."""

import contextlib
import functools
from pathlib import Path

import psutil

from models import InputError

PROCESS_BYTES = 300 * 2**20  # the interpreter and its libraries


@functools.cache
def machine_memory() -> float:
    limits = [psutil.virtual_memory().total]
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return float(min(limits))


def require_memory(needed: float, what: str, *, local: bool, limit: float | None = None) -> None:
    """Check against `limit`, or against this machine if the run is local."""
    limit = machine_memory() if local else limit
    if limit and needed + PROCESS_BYTES > limit:
        raise InputError(
            f"{what} needs about {(needed + PROCESS_BYTES) / 1e9:,.1f} GB of memory for one run, but "
            f"{'this machine' if local else 'a worker'} has {limit / 1e9:,.1f} GB: "
            "lower method.samples, dim or model.steps"
        )
