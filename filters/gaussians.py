"""Compiled algebra for Gaussian kernels. Points are (d, n) here."""

import math

import numpy as np

from models.arrays import Array, compiled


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
def log_kernels(x: Array, means: Array, inverses: Array, offsets: Array) -> Array:
    """offsetₖ − ½|inverseₖ (x − meanₖ)|² for each kernel and point: (K, n)."""
    dim, size = x.shape
    out, centred, white = np.empty((len(means), size)), np.empty((dim, size)), np.empty((dim, size))
    for k in range(len(means)):
        for j in range(dim):
            mean = means[k, j]
            for i in range(size):
                centred[j, i] = x[j, i] - mean
        np.dot(inverses[k], centred, white)
        for i in range(size):
            out[k, i] = offsets[k]
        for j in range(dim):
            for i in range(size):
                out[k, i] -= 0.5 * white[j, i] * white[j, i]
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
        np.dot(scaled, centred.T, covs[k])
    return masses, means, covs, sizes


@compiled
def centre(x: Array) -> Array:
    """Subtract each row's mean in place, and return the means."""
    means = np.empty(len(x))
    for j in range(len(x)):
        total = 0.0
        for i in range(x.shape[1]):
            total += x[j, i]
        mean = means[j] = total / x.shape[1]
        for i in range(x.shape[1]):
            x[j, i] -= mean
    return means


def mean_and_cov(x: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """The moments of points (d, n), with no small-sample correction."""
    _, means, covs, _ = moments(x, np.ones((1, x.shape[1])) if weights is None else weights[None])
    return means[0], covs[0]


def root_of(cov: Array) -> Array:
    return factorise(cov[None])[0][0]


def condition(
    mean: Array, cov: Array, miss: Array, cross: Array, spread: Array
) -> tuple[Array, Array, float]:
    """The Kalman update, given the mean `miss` and covariance `spread` of whitened residuals h(x) − y.

    `cross` is cov(residual, x). Also returns the log evidence, less the observation's own constant.
    """
    _, (inverse,), (constant,) = factorise((spread + np.eye(len(miss)))[None])
    gain, white = inverse @ cross, inverse @ miss
    evidence = constant + 0.5 * len(miss) * math.log(2 * math.pi) - 0.5 * (white @ white)
    return mean - white @ gain, cov - gain.T @ gain, evidence


def silverman(count: float, dim: int) -> float:
    """Silverman's kernel covariance, as a share of the sample covariance."""
    return (4 / (count * (dim + 2))) ** (2 / (dim + 4))
