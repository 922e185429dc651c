"""Derivatives by central differences, with steps that suit the rounding error of the function.

A step h leaves an error of about (h/σ)² from curvature, where σ is the scale on which the function is used. It
leaves one of ε·size/h from rounding, where ε is the precision. Their sum is least near h = σ·(ε·size/σ)^(1/3).
"""

import numpy as np

from models.numerics.arrays import Array, Field

DOUBLE, SINGLE = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)
_SHORT = 1e-7  # share of a number: about one step of single precision
_ROUGH = 1e-13  # share of a result: some hundred roundings in double precision


def relative_rounding(centre: Array, std: Array, precision: float, least_ratio: float = 1.0) -> float:
    """ε·size/σ. Any component's rounding may show in any result, so the worst ratio counts for all."""
    varies = std > 0
    ratio = max(np.max(np.abs(centre[varies]) / std[varies], initial=1.0), least_ratio)
    return min(precision * ratio, 1.0)


def _steps(centre: Array, std: Array, precision: float, least_ratio: float) -> Array:
    rounding = relative_rounding(centre, std, precision, least_ratio)
    steps = np.where(std > 0, std, np.abs(centre) + 1) * rounding ** (1 / 3)
    steps = np.maximum(steps, 4 * precision * np.abs(centre))  # a shorter one would be lost in the rounding
    return np.exp2(np.round(np.log2(steps)))  # a power of two is added without rounding


def jacobian(
    function: Field, mean: Array, std: Array, precision: float = DOUBLE, ratio: float = 1.0
) -> tuple[Array, Array]:
    """A function's value and Jacobian at the mean. `ratio` is the size of its results over their noise, if known."""
    steps = _steps(mean, std, precision, ratio)
    values = function(np.vstack([mean, mean + np.diag(steps), mean - np.diag(steps)]))
    above, below = np.split(np.asarray(values[1:], np.float64), 2)
    return values[0], (above - below).T / (2 * steps)


def typical_size(values: Array) -> float:
    """About the median of |values|. A mean would let one runaway point set the scale for all."""
    sizes = np.sort(np.abs(values[:: len(values) // 64 + 1]))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if len(sizes):
        return float(sizes[len(sizes) // 2])
    return 0.0


def partial_derivative(function: Field, x: Array, axis: int, precision: float = DOUBLE) -> Array:
    """∂function/∂x[axis] at points (n, d), on the scale of their own spread."""
    column = x[:, axis]
    size, spread = typical_size(column), typical_size(column - np.roll(column, 1))
    (step,) = _steps(np.array([size]), np.array([spread]), precision, 1.0)
    step = np.maximum(step, 1e3 * DOUBLE * np.abs(column))  # for a point far from the others
    above, below = x.copy(order="F"), x.copy(order="F")
    above[:, axis] += step
    below[:, axis] -= step
    return ((function(above) - function(below)).T / (2 * step)).T


def precision_of(function: Field, points: Array) -> float:
    """SINGLE if some part of the function rounds to single precision.

    Along short moves of the points, the differences of a smooth function fall with their order. Those of rounding grow.
    """
    moved = points + _SHORT * np.arange(10)[:, None, None] * (np.abs(points) + np.ptp(points, axis=0))
    with np.errstate(all="ignore"):
        values = np.reshape(
            function(moved.reshape(-1, points.shape[1]).copy()), (len(moved), len(points), -1)
        )
        if values.dtype != np.float64:
            if values.dtype == np.float32:
                return SINGLE
            return DOUBLE
        # Large terms may cancel in the result, but their size shows in its slope.
        size = np.abs(values[0]) + np.abs(values[-1] - values[0]) / _SHORT
        third, sixth = (np.abs(np.diff(values, order, axis=0)).max(axis=0) for order in (3, 6))
        is_rough = (third > _ROUGH * size) & (sixth > third)
    if (is_rough.mean(axis=0) > 0.5).any():
        return SINGLE
    return DOUBLE
