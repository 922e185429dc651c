"""The distributions that observation noise can follow, each scaled to mean 0 and variance 1."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from models.numerics.arrays import Array, Field

DistributionName = Literal["gaussian", "laplace", "student"]
_FREEDOM = 5  # the fewest whole degrees of freedom at which Student's distribution has a kurtosis
_STUDENT_CONSTANT = (
    math.lgamma((_FREEDOM + 1) / 2) - math.lgamma(_FREEDOM / 2) - 0.5 * math.log((_FREEDOM - 2) * math.pi)
)


@dataclass(frozen=True)
class Distribution:
    """A symmetric distribution. `log_density` and its derivative `slope` act on each number alone.

    `tail` gives the probability of exceeding a positive number.
    """

    log_density: Field
    slope: Field
    draw: Callable[[np.random.Generator, tuple[int, int]], Array]
    kurtosis: float
    tail: Field


GAUSSIAN = Distribution(
    lambda e: -0.5 * (e * e + math.log(2 * math.pi)),
    np.negative,
    lambda rng, shape: rng.standard_normal(shape),
    kurtosis=3.0,
    tail=lambda e: special.ndtr(-e),
)
DISTRIBUTIONS = {
    "gaussian": GAUSSIAN,
    "laplace": Distribution(
        lambda e: -math.sqrt(2) * np.abs(e) - 0.5 * math.log(2),
        lambda e: -math.sqrt(2) * np.sign(e),
        lambda rng, shape: rng.laplace(0.0, math.sqrt(0.5), shape),
        kurtosis=6.0,
        tail=lambda e: 0.5 * np.exp(-math.sqrt(2) * e),
    ),
    "student": Distribution(
        lambda e: _STUDENT_CONSTANT - (_FREEDOM + 1) / 2 * np.log1p(e * e / (_FREEDOM - 2)),
        lambda e: -(_FREEDOM + 1) * e / (_FREEDOM - 2 + e * e),
        lambda rng, shape: math.sqrt(1 - 2 / _FREEDOM) * rng.standard_t(_FREEDOM, shape),
        kurtosis=3 + 6 / (_FREEDOM - 4),
        tail=lambda e: special.stdtr(_FREEDOM, -e / math.sqrt(1 - 2 / _FREEDOM)),
    ),
}
