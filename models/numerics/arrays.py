"""Array conventions.

A set of points has shape (n, d) and is stored column-major, so that each component is contiguous.
Compiled loops take its transpose, (d, n), and vectorise across the points.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Field = Callable[[Array], Array]


def rows(points: Array) -> Array:
    """(n, d) points as a C-ordered (d, n) array; free when they are column-major already."""
    return np.ascontiguousarray(points.T, dtype=np.float64)


def last_rows(times: Array) -> Array:
    """The index of the last row at each time."""
    return np.flatnonzero(np.append(np.diff(times) > 0, True))
