"""Climbing a function on the unit cube, with each coordinate in units of the peak's own width.

Bounds are often thousands of times as wide as the peak, and by another factor for each parameter.
The optimiser is SciPy's COBYQA (Ragonneau and Zhang), which needs no gradient.
"""

import math
from collections.abc import Callable

import numpy as np

from models.numerics.arrays import Array

Function = Callable[[Array], float]
WIDEST = 0.1  # share of the cube; a flat coordinate gets this width
_BENDS = 1.0, 60.0  # second differences that stand clear of the noise, and are still near the peak
_FAR = 50.0  # ratio of the first difference to the second


def climb(
    function: Function, point: Array, level: float, widths: Array, radii: tuple[float, float], most: int
) -> None:
    """The function remembers the points. `level` is its value near the start, and the radii are in widths."""
    from scipy.optimize import Bounds, minimize  # slow to import, and most commands fit nothing

    def cost(z: Array) -> float:
        # Far from the peak it is as steep as a cliff.
        return min(math.asinh((level - function(point + widths * z)) / 10), 50.0)

    options = {"initial_tr_radius": radii[0], "final_tr_radius": radii[1], "maxfev": most}
    bounds = Bounds(-point / widths, (1 - point) / widths)
    minimize(cost, np.zeros(len(point)), method="COBYQA", bounds=bounds, options=options)


def widths_at(function: Function, point: Array, level: float, guesses: Array) -> Array:
    """For each coordinate, the deviation of a Gaussian whose logarithm bends as the function does."""
    return np.array([_width(function, point, level, axis, guess) for axis, guess in enumerate(guesses)])


def _width(function: Function, point: Array, level: float, axis: int, width: float) -> float:
    place, unit = point[axis], np.eye(len(point))[axis]
    for _ in range(10):
        step = min(2 * width, WIDEST)
        first = 0 if place < step else -2 if place > 1 - step else -1
        low, middle, high = (
            function(point + k * step * unit) if k else level for k in range(first, first + 3)
        )
        bend = abs(low - 2 * middle + high)
        if math.isfinite(bend) and _BENDS[0] < bend < abs(high - low) / _FAR:
            # The peak is many widths away, so the top of this parabola is worth a try.
            function(point + (first + 1 + (high - low) / (2 * bend)) * step * unit)
        width = step / math.sqrt(np.clip(bend, 1e-2, 1e4) if math.isfinite(bend) else 100.0)
        if _BENDS[0] <= bend <= _BENDS[1] or (step == WIDEST and bend < _BENDS[0]):
            break
    return float(np.clip(width, 1e-14, WIDEST))
