"""Gaussians as a mean and a triangular root L of the covariance LLᵀ, as in Kaminski and others (1971).

No covariance is ever formed or subtracted, so deviations that differ by a factor of 1e12 keep four digits.
"""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import Array, compiled

_ROUNDING = 4e-15  # of a channel's deviation: the noise that it is given if it has none


class Gaussian(NamedTuple):
    """A mean and a lower-triangular root. Any variables after the state's d are only carried along."""

    mean: Array
    root: Array

    def head(self, dim: int) -> "Gaussian":
        return self if dim == len(self.mean) else Gaussian(self.mean[:dim], self.root[:dim, :dim].copy())

    def inflated(self, dim: int, factor: float) -> "Gaussian":
        """With the state's deviations multiplied. To the other variables, the growth is fresh noise."""
        if factor == 1:
            return self
        own = self.head(dim).root
        return Gaussian(
            self.mean, mapped(self.root, min(factor, 1.0) * own, math.sqrt(max(factor**2 - 1, 0)) * own)
        )


@compiled
def _reflect(a: Array) -> Array:
    """Householder's method on the rows of a (n, m), with m ≥ n. It overwrites a.

    The largest entry is the pivot (Powell and Reid, 1969), so a huge column cannot spoil a small one.
    """
    size, width = a.shape
    for i in range(size):
        own, pivot, norm = a[i, i:], 0, 0.0
        for j in range(own.size):
            norm += own[j] * own[j]
        for j in range(own.size):
            pivot = j if abs(own[j]) > abs(own[pivot]) else pivot
        for k in range(i, size):
            a[k, i], a[k, i + pivot] = a[k, i + pivot], a[k, i]
        if norm == 0:
            continue
        norm, sign = math.sqrt(norm), math.copysign(1.0, own[0])
        scale = 1 / (norm * (norm + abs(own[0])))
        own[0] += sign * norm
        for k in range(i + 1, size):
            other, overlap = a[k, i:], 0.0
            for j in range(width - i):
                overlap += other[j] * own[j]
            overlap *= scale
            for j in range(width - i):
                other[j] -= overlap * own[j]
            other[0] *= -sign
        for j in range(own.size):
            own[j] = 0.0
        own[0] = norm
    return a[:, :size].copy()


@compiled
def _beside(root: Array, top: int, slope: Array, rest: Array, spare: int, skipped: int) -> Array:
    """[[slope, 0, rest, 0], [root from row `skipped`, 0, 0]], with `top` rows above and `spare` more columns."""
    size = len(root)
    a = np.zeros((top + size - skipped, size + rest.shape[1] + spare))
    for i in range(top):
        for j in range(slope.shape[1]):
            a[i, j] = slope[i, j]
        for j in range(rest.shape[1]):
            a[i, size + j] = rest[i, j]
    for i in range(skipped, size):
        for j in range(i + 1):
            a[top + i - skipped, j] = root[i, j]
    return a


@compiled
def mapped(root: Array, slope: Array, rest: Array) -> Array:
    """The root after the first d variables, m + Lξ, have become slope·ξ + rest·noise. The others stay."""
    return _reflect(_beside(root, len(slope), slope, rest, 0, len(slope)))


@compiled
def conditioned(
    mean: Array, root: Array, residual: Array, slope: Array, rest: Array, variances: Array
) -> tuple[Array, Array, float, Array]:
    """The Kalman update, given that residual + slope·ξ + rest·noise + N(0, variances) is 0.

    Also returns the log evidence less the observation's own constant, and the normalised innovations.
    """
    channels, size = len(residual), len(root)
    a, innovations = _beside(root, channels, slope, rest, channels, 0), np.empty(channels)
    for i in range(channels):
        variance = 0.0
        for j in range(a.shape[1]):
            variance += a[i, j] * a[i, j]
        noise = variances[i] if variances[i] > 0 else _ROUNDING**2 * variance + 1e-200
        a[i, a.shape[1] - channels + i] = math.sqrt(noise)
        innovations[i] = -residual[i] / math.sqrt(variance + noise)
    joint, whitened, evidence = _reflect(a), np.empty(channels), 0.0
    for i in range(channels):
        left = -residual[i]
        for j in range(i):
            left -= joint[i, j] * whitened[j]
        whitened[i] = left / joint[i, i]
        evidence -= math.log(joint[i, i]) + 0.5 * whitened[i] ** 2
    moved = mean.copy()
    for i in range(size):
        for j in range(channels):
            moved[i] += joint[channels + i, j] * whitened[j]
    return moved, joint[channels:, channels:].copy(), evidence, innovations


def triangular(columns: Array) -> Array:
    """The root of AAᵀ, for any A (d, m)."""
    return mapped(np.zeros((len(columns),) * 2), np.zeros((len(columns), 0)), np.array(columns, order="C"))
