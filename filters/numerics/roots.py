"""Gaussians as a mean and a triangular root L of the covariance LLᵀ, as in Kaminski and others (1971).

No covariance is ever formed or subtracted, so deviations that differ by a factor of 1e12 keep four digits.
"""

import math
from typing import NamedTuple

import numpy as np

from models.numerics.arrays import Array
from models.numerics.jit import compiled

_ROUNDING = 4e-15  # of a channel's deviation: the noise that it is given if it has none


class Gaussian(NamedTuple):
    """A mean and a lower-triangular root. Any variables after the state's d are only carried along."""

    mean: Array
    root: Array

    def head(self, dim: int) -> "Gaussian":
        if dim == len(self.mean):
            return self
        return Gaussian(self.mean[:dim], self.root[:dim, :dim].copy())

    def inflated(self, dim: int, factor: float) -> "Gaussian":
        """With the state's deviations multiplied. To the other variables, the growth is fresh noise."""
        if factor == 1:
            return self
        state_root = self.head(dim).root
        return Gaussian(
            self.mean,
            mapped(self.root, min(factor, 1.0) * state_root, math.sqrt(max(factor**2 - 1, 0)) * state_root),
        )


@compiled
def _reflect(a: Array) -> Array:
    """Householder's method on the rows of a (n, m), with m ≥ n. It overwrites a.

    The largest entry is the pivot (Powell and Reid, 1969), so a huge column cannot spoil a small one.
    """
    size, width = a.shape
    for i in range(size):
        pivot_row, pivot, norm = a[i, i:], 0, 0.0
        for j in range(pivot_row.size):
            norm += pivot_row[j] * pivot_row[j]
        for j in range(pivot_row.size):
            if abs(pivot_row[j]) > abs(pivot_row[pivot]):
                pivot = j
        for k in range(i, size):
            a[k, i], a[k, i + pivot] = a[k, i + pivot], a[k, i]
        if norm == 0:
            continue
        norm, sign = math.sqrt(norm), math.copysign(1.0, pivot_row[0])
        scale = 1 / (norm * (norm + abs(pivot_row[0])))
        pivot_row[0] += sign * norm
        for k in range(i + 1, size):
            other, overlap = a[k, i:], 0.0
            for j in range(width - i):
                overlap += other[j] * pivot_row[j]
            overlap *= scale
            for j in range(width - i):
                other[j] -= overlap * pivot_row[j]
            other[0] *= -sign
        for j in range(pivot_row.size):
            pivot_row[j] = 0.0
        pivot_row[0] = norm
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
def with_channels(root: Array, slope: Array, rest: Array, variances: Array) -> tuple[Array, Array]:
    """The joint root of the channels, slope·ξ + rest·noise + N(0, variances), and then the variables.

    Its last block is the root given the channels. Also returns the channels' deviations.
    """
    channels = len(slope)
    a, deviations = _beside(root, channels, slope, rest, channels, 0), np.empty(channels)
    for i in range(channels):
        variance = 0.0
        for j in range(a.shape[1]):
            variance += a[i, j] * a[i, j]
        if variances[i] > 0:
            noise = variances[i]
        else:
            noise = _ROUNDING**2 * variance + 1e-200
        a[i, a.shape[1] - channels + i], deviations[i] = math.sqrt(noise), math.sqrt(variance + noise)
    return _reflect(a), deviations


@compiled
def shift(mean: Array, joint: Array, residual: Array) -> float:
    """The Kalman update of the mean, given that the channels are −residual. Both are overwritten.

    Returns the squared length of the whitened innovation.
    """
    channels, distance = len(residual), 0.0
    for i in range(channels):
        left = -residual[i]
        for j in range(i):
            left -= joint[i, j] * residual[j]
        residual[i] = left / joint[i, i]
        distance += residual[i] ** 2
    for i in range(len(mean)):
        total = 0.0
        for j in range(channels):
            total += joint[channels + i, j] * residual[j]
        mean[i] += total
    return distance


@compiled
def log_volume(joint: Array, channels: int) -> float:
    total = 0.0
    for i in range(channels):
        total += math.log(joint[i, i])
    return total


@compiled
def conditioned(
    mean: Array, root: Array, residual: Array, slope: Array, rest: Array, variances: Array
) -> tuple[Array, Array, float, Array]:
    """The Kalman update: the mean, the root, the log evidence less its constant, and the normalised innovations."""
    joint, deviations = with_channels(root, slope, rest, variances)
    moved, channels = mean.copy(), len(residual)
    evidence = -0.5 * shift(moved, joint, residual.copy()) - log_volume(joint, channels)
    return moved, joint[channels:, channels:].copy(), evidence, -residual / deviations


@compiled
def sigma_points(mean: Array, root: Array, reach: float) -> Array:
    """The mean, and the mean ± √reach times each column of the root: (d, 2d + 1)."""
    dim, length = len(mean), math.sqrt(reach)
    points = np.empty((dim, 2 * dim + 1))
    for i in range(dim):
        points[i, 0] = mean[i]
        for j in range(dim):
            points[i, 1 + j] = mean[i] + length * root[i, j]
            points[i, 1 + dim + j] = mean[i] - length * root[i, j]
    return points


@compiled
def sigma_linearisation(
    values: Array, reach: float, extra: float, noise: Array
) -> tuple[Array, Array, Array]:
    """The mean, the slope and the rest of a function's values (r, 2d + 1) at the sigma points.

    The centre has `extra` more weight in covariances. Its whole weight may be negative, but that can always be
    folded into the bends. The columns of `noise` (r, k) are added to the rest.
    """
    size, dim, scale = len(values), values.shape[1] // 2, 1 / math.sqrt(reach)
    mean, slope, rest = np.empty(size), np.empty((size, dim)), np.empty((size, dim + noise.shape[1]))
    stretch = (math.sqrt(max(1 + (extra - 1) * dim / reach, 0.0)) - 1) / dim
    for i in range(size):
        total = 0.0
        for j in range(dim):
            above, below = values[i, 1 + j] - values[i, 0], values[i, 1 + dim + j] - values[i, 0]
            slope[i, j], rest[i, j] = (above - below) / 2 * scale, (above + below) / 2
            total += rest[i, j]
        mean[i] = values[i, 0] + total / reach
        for j in range(dim):
            rest[i, j] = (rest[i, j] + stretch * total) * scale
        for j in range(noise.shape[1]):
            rest[i, dim + j] = noise[i, j]
    return mean, slope, rest


def triangular(columns: Array) -> Array:
    """The root of AAᵀ, for any A (d, m)."""
    return mapped(np.zeros((len(columns),) * 2), np.zeros((len(columns), 0)), np.array(columns, order="C"))
