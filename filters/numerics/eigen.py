"""Eigenvectors of many small symmetric matrices at once, by Jacobi rotations across the batch.

For matrices of size 10, this is 2.5 times as fast as NumPy's eigh (benchmarks/kernels.py).
"""

import numpy as np

from models.numerics.arrays import Array
from models.numerics.jit import compiled

_LARGEST = 24  # beyond this LAPACK is faster
_LANES = 32  # matrices at a time: a multiple of the width of any vector register


@compiled
def _rotate(first: Array, second: Array, cosine: Array, sine: Array) -> None:
    for k in range(first.shape[0]):
        for b in range(_LANES):
            p, q = first[k, b], second[k, b]
            first[k, b], second[k, b] = cosine[b] * p - sine[b] * q, sine[b] * p + cosine[b] * q


@compiled
def _orthogonalise(rows: Array) -> None:
    """One-sided Jacobi on (n, n, lanes): rotate pairs of rows until all are orthogonal."""
    size = len(rows)
    first, second, cross = np.empty(_LANES), np.empty(_LANES), np.empty(_LANES)
    cosine, sine = np.empty(_LANES), np.empty(_LANES)
    for _ in range(40):
        unsettled = 0
        for p in range(size):
            for q in range(p):
                for b in range(_LANES):
                    first[b] = second[b] = cross[b] = 0.0
                for k in range(size):
                    for b in range(_LANES):
                        first[b] += rows[p, k, b] * rows[p, k, b]
                        second[b] += rows[q, k, b] * rows[q, k, b]
                        cross[b] += rows[p, k, b] * rows[q, k, b]
                for b in range(_LANES):
                    unsettled += cross[b] * cross[b] > 1e-22 * first[b] * second[b]
                    half = 0.5 * (second[b] - first[b])
                    reach = abs(half) + np.sqrt(half * half + cross[b] * cross[b]) + 1e-300
                    tangent = (cross[b] if half >= 0 else -cross[b]) / reach
                    cosine[b] = 1 / np.sqrt(1 + tangent * tangent)
                    sine[b] = cosine[b] * tangent
                _rotate(rows[p], rows[q], cosine, sine)
        if not unsettled:
            return


@compiled
def _jacobi(grams: Array) -> tuple[Array, Array]:
    count, size, _ = grams.shape
    values, vectors, rows = np.empty((count, size)), np.empty_like(grams), np.empty((size, size, _LANES))
    for start in range(0, count, _LANES):
        for b in range(_LANES):
            for i in range(size):
                for j in range(size):
                    rows[i, j, b] = grams[min(start + b, count - 1), i, j] + (i == j)
        # Orthogonal rows of I + gram are its eigenvectors, each times its eigenvalue, which is at least 1.
        _orthogonalise(rows)
        for b in range(min(_LANES, count - start)):
            for i in range(size):
                square = 0.0
                for j in range(size):
                    square += rows[i, j, b] * rows[i, j, b]
                length = np.sqrt(square)
                values[start + b, i] = length - 1
                for j in range(size):
                    vectors[start + b, j, i] = rows[i, j, b] / length
    return values, vectors


def batched_eigh(grams: Array) -> tuple[Array, Array]:
    """As np.linalg.eigh for positive semi-definite (b, n, n), but with the eigenvalues in no order."""
    if grams.shape[1] > _LARGEST or len(grams) < _LANES / 4:
        return np.linalg.eigh(grams)
    return _jacobi(np.ascontiguousarray(grams))
