"""Adaptive inflation: a factor on the forecast's variance, learned from the innovations.

The factor's logarithm takes one step of Fisher scoring at each observation, with a prior of fixed width
around its last value, in the manner of Anderson (2007) and Miyoshi (2011). A local method has a factor for each
place, which also learns from the channels in its reach, as in Anderson (2009).
"""

import math
from typing import Literal

import numpy as np
from scipy import sparse

from models.arguments.settings import Positive
from models.numerics.arrays import Array

Inflation = Positive | Literal["adaptive"]
PRIOR_STD = 0.1  # of the factor's logarithm; chosen by hand, so that the factor can double in seven steps
# Of a place's change, that its own channels decide. On Lorenz-96, 0 is 10% worse with a void, and 1 is 3% worse
# without one.
_LOCAL_SHARE = 0.5
_FADING = 0.1  # of the logarithm in a step, where no channel is in reach; it is DART's usual damping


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
    return {"inflation": np.array(max(adapted(factor, innovations, variances, PRIOR_STD), 1.0))}


def next_local_factors(
    factors: Array, tapers: sparse.csr_array, shares: sparse.csr_array, innovations: Array, variances: Array
) -> Array:
    """One for each component (d,), from the patches' `tapers` (P, r) and their `shares` (d, P). They never deflate.

    A few channels are slow to show a lack of spread. So a place also follows the change that all the channels ask for,
    as far as it has any in reach. Where it has none, its factor fades.
    """
    gains = variances / (variances + 1)
    scores = 0.5 * gains * (innovations**2 / (variances + 1) - 1)
    sums = shares @ (tapers @ np.column_stack([scores, 0.5 * gains**2, np.ones(len(gains))]))
    local, coverage = sums[:, 0] / (sums[:, 1] + PRIOR_STD**-2), np.minimum(sums[:, 2], 1.0)
    common = math.log(adapted(1.0, innovations, variances, PRIOR_STD))
    changes = np.clip(
        np.nan_to_num(coverage * common + _LOCAL_SHARE * (local - coverage * common)), -PRIOR_STD, PRIOR_STD
    )
    return np.maximum(factors ** (1 - _FADING * (1 - coverage)) * np.exp(changes), 1.0)
