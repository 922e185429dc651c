"""Importance weights, which stay logarithms until they are normalised.

For 2,000 weights, `normalise` is about 30 times as fast as SciPy's logsumexp, and `resample` 3 times as fast
as NumPy's searchsorted (benchmarks/kernels.py).
"""

import math

import numpy as np

from models.numerics.arrays import Array
from models.numerics.jit import compiled

_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(11, -1, -1))


class Diverged(ArithmeticError):
    """Raise this in a step when the filter has broken down. The run is recorded as diverged, with the message.

    Examples:
        >>> def step(model, belief, observation, rng):
        ...     raise filters.Diverged("no member is left")
        >>> pipeline.Online(models.linear(dim=1), step).update(0.0)
        Traceback (most recent call last):
        filters.numerics.weights.Diverged: no member is left
    """


@compiled
def _exp(x: float) -> float:
    """exp(x) for x ≤ 0, to 1e-13, in a form that vectorises. Zero below −700 and for NaN."""
    kept = x if x > -700.0 else -700.0
    power = np.floor(kept * (1 / math.log(2)) + 0.5)
    rest = kept - power * math.log(2)
    c = _EXP_SERIES
    head = ((((c[0] * rest + c[1]) * rest + c[2]) * rest + c[3]) * rest + c[4]) * rest + c[5]
    value = (((((head * rest + c[6]) * rest + c[7]) * rest + c[8]) * rest + c[9]) * rest + c[10]) * rest + 1
    scale = np.int64((np.int64(np.int32(power)) + 1023) << 52).view(np.float64)
    if x > -700.0:
        return value * scale
    return 0.0


@compiled
def _normalise(log_weights: Array) -> tuple[Array, float, float]:
    top = -np.inf
    for value in log_weights:
        if value > top:
            top = value
    weights = np.empty_like(log_weights)
    total = squares = 0.0
    for i in range(weights.size):
        weight = _exp(log_weights[i] - top)
        weights[i] = weight
        total += weight
        squares += weight * weight
    for i in range(weights.size):
        weights[i] /= total
    return weights, top + np.log(total), total * total / squares


@compiled
def _shares(terms: Array) -> tuple[Array, Array]:
    count, size = terms.shape
    top, total = np.full(size, -np.inf), np.zeros(size)
    for k in range(count):
        for i in range(size):
            if terms[k, i] > top[i]:
                top[i] = terms[k, i]
    for k in range(count):
        for i in range(size):
            terms[k, i] = _exp(terms[k, i] - top[i])
            total[i] += terms[k, i]
    for i in range(size):
        total[i] = max(total[i], 1.0)
    for k in range(count):
        for i in range(size):
            terms[k, i] /= total[i]
    return top, total


def normalise(log_weights: Array) -> tuple[Array, float, float]:
    """Weights that sum to 1, the log of their former sum, and the effective sample size.

    NaN counts as zero weight: callers report how many there were with `count_invalid`.
    """
    weights, log_total, ess = _normalise(log_weights)
    if not math.isfinite(log_total):
        raise Diverged("no sample has a finite, positive weight")
    return weights, log_total, ess


def count_invalid(log_weights: Array) -> int:
    return int(np.count_nonzero(log_weights != log_weights))


def log_sum(terms: Array) -> Array:
    """log Σₖ exp(terms[k]): (K, n) -> (n,). `terms` may be overwritten."""
    if len(terms) == 1:
        return terms[0]
    top, total = _shares(terms)
    return top + np.log(total)


def shares(terms: Array) -> Array:
    """exp(terms), scaled so that each column of (K, n) sums to 1. `terms` is overwritten."""
    _shares(terms)
    return terms


def temper(log_weights: Array, least_ess: float) -> Array:
    """Weights raised to about the largest power that leaves the given effective sample size."""
    low, high = -30.0, 0.0
    for _ in range(10):
        middle = (low + high) / 2
        if normalise(math.exp(middle) * log_weights)[2] >= least_ess:
            low = middle
        else:
            high = middle
    return normalise(math.exp(low) * log_weights)[0]


@compiled
def _systematic(weights: Array, count: int, offset: float) -> Array:
    last = weights.size - 1
    while last > 0 and weights[last] == 0:
        last -= 1
    ancestors = np.empty(count, np.int64)
    ancestor, cumulative = 0, weights[0]
    for i in range(count):
        while cumulative <= (i + offset) / count and ancestor < last:
            ancestor += 1
            cumulative += weights[ancestor]
        ancestors[i] = ancestor
    return ancestors


def resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Systematic resampling: sorted indices, each ⌊count·w⌋ or ⌈count·w⌉ times."""
    return _systematic(weights, count, rng.random())


def take(points: Array, indices: Array) -> Array:
    """points[indices], column-major."""
    return points.T.take(indices, axis=1).T
