"""Adaptive inflation: one factor on the forecast's variance, learned from the innovations.

The factor's logarithm takes one step of Fisher scoring at each observation, with a prior of fixed width
around its last value, in the manner of Anderson (2007) and Miyoshi (2011).
"""

import math
from typing import Literal

import numpy as np

from models.arguments.settings import Positive
from models.numerics.arrays import Array

Inflation = Positive | Literal["adaptive"]
_PRIOR_STD = 0.1  # of the factor's logarithm; chosen by hand, so that the factor can double in seven steps


def adapted(factor: float, innovations: Array, variances: Array, prior_std: float) -> float:
    """The next factor, given whitened innovations (r,) and their forecast variances, with the factor in."""
    shares = variances / (variances + 1)
    score = 0.5 * shares @ (innovations**2 / (variances + 1) - 1)
    change = score / (0.5 * shares @ shares + prior_std**-2)
    # The bound keeps one outlier from deciding.
    if not math.isfinite(change):
        return factor
    return factor * math.exp(np.clip(change, -prior_std, prior_std))


def carried_factor(carried: dict[str, Array]) -> float:
    return float(carried.get("inflation", 1.0))


def next_inflation(factor: float, innovations: Array, variances: Array) -> dict[str, Array]:
    """What to carry to the next step. The factor never deflates."""
    return {"inflation": np.array(max(adapted(factor, innovations, variances, _PRIOR_STD), 1.0))}
