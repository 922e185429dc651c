"""The memory and the threads that a run may use."""

import contextlib
import ctypes
import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

from models import InputError

# Refuse a run that cannot fit, before it starts.

PROCESS_BYTES = 300 * 2**20  # the interpreter and its libraries


def _group_limits() -> Iterator[int]:
    """Of this process's control group and of each one above it, as a container or a Slurm job sets them."""
    groups = [""]
    with contextlib.suppress(OSError):
        groups += [line.split(":", 2)[2] for line in Path("/proc/self/cgroup").read_text().splitlines()]
    for group in {
        folder
        for path_of_group in groups
        for folder in (Path("/", path_of_group), *Path("/", path_of_group).parents)
    }:
        for root, file in (
            ("/sys/fs/cgroup", "memory.max"),
            ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
        ):
            with contextlib.suppress(OSError, ValueError):
                yield int(Path(f"{root}{group}", file).read_text())


@functools.cache
def machine_memory() -> float:
    limits = [psutil.virtual_memory().total, *_group_limits()]
    if hasattr(psutil, "RLIMIT_RSS"):  # which Slurm sets where it has no control groups
        limits += [limit for limit in psutil.Process().rlimit(psutil.RLIMIT_RSS) if limit > 0]
    return float(min(limits))


def require_memory(needed: float, what: str, *, local: bool, limit: float | None = None) -> None:
    """Check against `limit`, or against this machine if the run is local."""
    if local:
        limit = machine_memory()
    if limit and needed + PROCESS_BYTES > limit:
        raise InputError(
            f"{what} needs about {(needed + PROCESS_BYTES) / 1e9:,.1f} GB of memory for one run, but "
            f"{'this machine' if local else 'a worker'} has {limit / 1e9:,.1f} GB: "
            "lower method.samples, dim or model.steps"
        )


# One thread for linear algebra, so that times compare and bits repeat.

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg.cython_blas  # noqa: F401  # Numba's BLAS must be loaded before it can be limited

    return ThreadpoolController()


def one_thread() -> Any:
    return _controller().limit(limits=1)


@functools.cache
def dedicate_process() -> None:
    """For processes that only run filters: one thread for good, and freed arrays are reused.

    Otherwise glibc hands each temporary back to the system, and page faults outweigh the arithmetic.
    """
    one_thread()
    # PyTorch and JAX read these when they start. XLA sizes its pool by NPROC.
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "NPROC"), "1"))
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(1)
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_TRIM_THRESHOLD, 2**28)
            mallopt(_MMAP_THRESHOLD, 2**25)
