"""Array conventions and the compiler settings.

A set of points has shape (n, d) and is stored column-major, so that each component is contiguous.
Compiled loops take its transpose, (d, n), and vectorise across the points.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Field = Callable[[Array], Array]
_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile with Numba, keeping NaN and infinity meaningful.

    A compiled function may call only those of its own file: the cache does not see edits elsewhere.
    Those calls are inlined. Otherwise the callee's sums would be ordered in one way when freshly compiled
    and in another when loaded from the cache, and a first run would differ from later ones in its last bits.
    """
    flags = {"contract", "reassoc", "nsz", "arcp"}
    jit = numba.njit(cache=True, nogil=True, fastmath=flags, error_model="numpy", inline="always")
    return cast(_Function, jit(function))


def rows(points: Array) -> Array:
    """(n, d) points as a C-ordered (d, n) array; free when they are column-major already."""
    return np.ascontiguousarray(points.T, dtype=np.float64)
