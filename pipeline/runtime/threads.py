"""One thread for linear algebra, so that times compare and bits repeat."""

import contextlib
import ctypes
import functools
import os
import sys
from typing import Any

from threadpoolctl import ThreadpoolController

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
