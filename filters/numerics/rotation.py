"""A random rotation of an ensemble that keeps its mean and covariance."""

import functools

import numpy as np

from filters.numerics.gaussians import centre
from models import Stream
from models.numerics.arrays import Array
from models.numerics.jit import compiled

_MOST_BY_HAND = 64  # directions; LAPACK is faster beyond


def rotated(anomalies: Array, rng: Stream) -> Array:
    """Anomalies (d, N) times a uniformly random rotation that keeps their mean at zero."""
    dim, count = anomalies.shape
    # With few dimensions only d directions matter, and the whole rotation is never formed.
    anomalies = np.linalg.qr(anomalies.T)[1].T if dim < count - 1 else anomalies @ _zero_mean_basis(count)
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
