"""Compiled algebra for Gaussian kernels. Points are (d, n) here.

At d=20, `factorise`, `moments` and `log_kernels` are each about 3.5 times as fast as NumPy or SciPy.
`products` is 1.4 times as fast as BLAS there, and 3.6 times at d=3 (benchmarks/kernels.py).
"""

import functools
import math

import numpy as np

from models import Stream
from models.numerics.arrays import Array
from models.numerics.jit import compiled

_BLAS_FROM = 28  # dimensions; below it plain loops beat BLAS, whose blocks are made for wide matrices
_BLOCK = 256  # points, which keeps the working set in the first-level cache


@compiled
def factorise(covs: Array) -> tuple[Array, Array, Array]:
    """Cholesky roots of (K, d, d), their inverses, and each density's log constant.

    A singular matrix does not fail: its pivots are held at a tiny share of the diagonal.
    """
    count, dim, _ = covs.shape
    roots, inverses = np.zeros((count, dim, dim)), np.zeros((count, dim, dim))
    constants = np.full(count, -0.5 * dim * math.log(2 * math.pi))
    for k in range(count):
        cov, root, inverse = covs[k], roots[k], inverses[k]
        for i in range(dim):
            for j in range(i + 1):
                rest = cov[i, j]
                for m in range(j):
                    rest -= root[i, m] * root[j, m]
                if j < i:
                    root[i, j] = rest / root[j, j]
                else:
                    least = 1e-14 * abs(cov[i, i]) + 1e-200
                    root[i, i] = np.sqrt(least if rest < least else rest)
            inverse[i, i] = 1 / root[i, i]
            for m in range(i):
                factor = root[i, m] * inverse[i, i]
                for j in range(m + 1):
                    inverse[i, j] -= factor * inverse[m, j]
            constants[k] -= np.log(root[i, i])
    return roots, inverses, constants


@compiled
def products(a: Array, b: Array, symmetric: bool) -> Array:
    """a·bᵀ for rows of points. If the result is known to be `symmetric`, half of it is computed."""
    if len(a) >= _BLAS_FROM or len(b) >= _BLAS_FROM:
        return np.dot(a, b.T)
    out = np.zeros((len(a), len(b)))
    for start in range(0, a.shape[1], 4 * _BLOCK):
        part = slice(start, start + 4 * _BLOCK)
        for j in range(0, len(a), 2):
            # Two rows by three at a time: six sums stay in registers. Rows past the end repeat the last.
            upper, lower = a[j, part], a[min(j + 1, len(a) - 1), part]
            for m in range(0, min(j + 2, len(b)) if symmetric else len(b), 3):
                first = b[m, part]
                second = b[min(m + 1, len(b) - 1), part]
                third = b[min(m + 2, len(b) - 1), part]
                p = q = r = s = t = u = 0.0
                for i in range(upper.size):
                    p, q, r = p + upper[i] * first[i], q + upper[i] * second[i], r + upper[i] * third[i]
                    s, t, u = s + lower[i] * first[i], t + lower[i] * second[i], u + lower[i] * third[i]
                for place, total in enumerate((p, q, r, s, t, u)):
                    if j + place // 3 < len(a) and m + place % 3 < len(b):
                        out[j + place // 3, m + place % 3] += total
    for j in range(len(a) if symmetric else 0):
        for m in range(j):
            out[m, j] = out[j, m]
    return out


@compiled
def _lower_row(lower: Array, j: int, x: Array, out: Array) -> None:
    """out = row j of lower·x, for a lower-triangular matrix."""
    factor, row = lower[j, j], x[j]
    for i in range(out.size):
        out[i] = factor * row[i]
    for m in range(0, j - 2, 3):
        p, q, r = lower[j, m], lower[j, m + 1], lower[j, m + 2]
        first, second, third = x[m], x[m + 1], x[m + 2]
        for i in range(out.size):
            out[i] += p * first[i] + q * second[i] + r * third[i]
    for m in range(j - j % 3, j):
        factor, row = lower[j, m], x[m]
        for i in range(out.size):
            out[i] += factor * row[i]


@compiled
def log_kernels(x: Array, weights: Array, means: Array, inverses: Array, constants: Array) -> Array:
    """log(weightₖ · kernelₖ) at each point, given the results of `factorise`: (K, n)."""
    dim, size = x.shape
    out = np.empty((len(means), size))
    centred, whitened = np.zeros((dim, _BLOCK)), np.empty((dim if dim >= _BLAS_FROM else 1, _BLOCK))
    for k in range(len(means)):
        offset = constants[k] + np.log(weights[k])
        for start in range(0, size, _BLOCK):
            total = out[k, start : start + _BLOCK]
            for i in range(total.size):
                total[i] = offset
            for j in range(dim):
                mean, source, target = means[k, j], x[j, start : start + _BLOCK], centred[j]
                for i in range(total.size):
                    target[i] = source[i] - mean
            if dim >= _BLAS_FROM:
                np.dot(inverses[k], centred, whitened)
            for j in range(dim):
                row = whitened[j if dim >= _BLAS_FROM else 0, : total.size]
                if dim < _BLAS_FROM:
                    _lower_row(inverses[k], j, centred, row)
                for i in range(total.size):
                    total[i] -= 0.5 * row[i] * row[i]
    return out


@compiled
def moments(x: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """For each row of weights (K, n): its sum, the mean, the covariance and the effective sample size."""
    (dim, size), count = x.shape, len(weights)
    masses, sizes = np.zeros(count), np.zeros(count)
    means, covs = np.zeros((count, dim)), np.zeros((count, dim, dim))
    share, centred, scaled = np.empty(size), np.empty((dim, size)), np.empty((dim, size))
    for k in range(count):
        mass = squares = 0.0
        for i in range(size):
            mass += weights[k, i]
        if not mass > 1e-250:
            continue
        for i in range(size):
            share[i] = weights[k, i] / mass
            squares += share[i] * share[i]
        masses[k], sizes[k] = mass, 1 / squares
        for j in range(dim):
            mean = 0.0
            for i in range(size):
                mean += share[i] * x[j, i]
            means[k, j] = mean
            for i in range(size):
                centred[j, i] = x[j, i] - mean
                scaled[j, i] = centred[j, i] * share[i]
        cov = products(scaled, centred, True)
        for j in range(dim):
            for m in range(dim):
                covs[k, j, m] = cov[j, m]
    return masses, means, covs, sizes


@compiled
def centre(x: Array) -> Array:
    """Subtract each row's mean in place, and return the means. A constant row becomes exactly 0."""
    means = np.empty(len(x))
    for j in range(len(x)):
        total, first, differs = 0.0, x[j, 0], False
        for i in range(x.shape[1]):
            total += x[j, i]
            differs |= x[j, i] != first
        mean = means[j] = total / x.shape[1] if differs else first
        for i in range(x.shape[1]):
            x[j, i] -= mean
    return means


@compiled
def mean_and_cov(x: Array) -> tuple[Array, Array]:
    """The moments of points (d, n), with no small-sample correction."""
    centred = x.copy()
    mean = centre(centred)
    cov = products(centred, centred, True)
    cov /= x.shape[1]
    return mean, cov


def root_of(cov: Array) -> Array:
    return factorise(cov[None])[0][0]


@compiled
def condition_joint(mean: Array, cov: Array, dim: int, variances: Array) -> tuple[Array, Array, float]:
    """The Kalman update, from the joint moments of the state and then its whitened residuals h(x) − y.

    `variances` are those of the residuals' noise. Also returns the log evidence, less the observation's own constant.
    """
    channels = len(mean) - dim
    residual_cov, cross = np.empty((1, channels, channels)), np.empty((channels, dim))
    for i in range(channels):
        for j in range(channels):
            residual_cov[0, i, j] = cov[dim + i, dim + j] + (variances[i] if i == j else 0.0)
        for j in range(dim):
            cross[i, j] = cov[dim + i, j]
    _, inverses, constants = factorise(residual_cov)
    gain, whitened = np.dot(inverses[0], cross), np.dot(inverses[0], mean[dim:])
    new_mean, new_cov = np.dot(whitened, gain), np.dot(gain.T, gain)
    for i in range(dim):
        new_mean[i] = mean[i] - new_mean[i]
        for j in range(dim):
            new_cov[i, j] = cov[i, j] - new_cov[i, j]
    return (
        new_mean,
        new_cov,
        constants[0] + 0.5 * (channels * math.log(2 * math.pi) - np.dot(whitened, whitened)),
    )


def condition(
    mean: Array, cov: Array, residual: Array, cross: Array, residual_cov: Array, variances: Array
) -> tuple[Array, Array, float]:
    """The same from the residuals' mean (r,), their covariance with x (r, d), and their own (r, r)."""
    dim = len(mean)
    joint = np.empty((dim + len(residual),) * 2)
    joint[:dim, :dim], joint[dim:, :dim], joint[dim:, dim:] = cov, cross, residual_cov
    return condition_joint(np.concatenate([mean, residual]), joint, dim, variances)


def silverman(count: float, dim: int) -> float:
    """Silverman's kernel covariance, as a share of the sample covariance."""
    return (4 / (count * (dim + 2))) ** (2 / (dim + 4))


# A random rotation of an ensemble that keeps its mean and covariance.

_MOST_BY_HAND = 64  # directions; LAPACK is faster beyond


def rotated(anomalies: Array, rng: Stream) -> Array:
    """Anomalies (d, N) times a uniformly random rotation that keeps their mean at zero."""
    dim, count = anomalies.shape
    # With few dimensions only d directions matter, and the whole rotation is never formed.
    if dim < count - 1:
        anomalies = np.linalg.qr(anomalies.T)[1].T
    else:
        anomalies = anomalies @ _zero_mean_basis(count)
    draws = rng.normals(count, anomalies.shape[1]).T
    centre(draws)
    if len(draws) <= _MOST_BY_HAND:
        _orthonormalise(draws)
        return anomalies @ draws
    frame, triangle = np.linalg.qr(draws.T)
    return anomalies @ (frame * np.sign(triangle.diagonal())).T


@compiled
def _orthonormalise(rows: Array) -> None:
    """Modified Gram–Schmidt, in place. For 24 members it is 4 times as fast as QR (benchmarks/kernels.py)."""
    for j in range(len(rows)):
        for m in range(j + 1):
            overlap = 0.0
            for i in range(rows.shape[1]):
                overlap += rows[j, i] * rows[m, i]
            share = overlap if m < j else 1 - 1 / np.sqrt(overlap)
            for i in range(rows.shape[1]):
                rows[j, i] -= share * rows[m, i]


@functools.lru_cache(maxsize=4)
def _zero_mean_basis(count: int) -> Array:
    return np.linalg.qr(np.ones((count, 1)), mode="complete")[0][:, 1:]
