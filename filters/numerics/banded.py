"""Local regressions and banded precisions, in time that is linear in the number of variables.

A band (D, w) holds entry (i + k, i) of a symmetric matrix at [i, k], which is LAPACK's lower form transposed.
`sets` (m, K) lists some variables in each row, and is padded with −1.
"""

import numpy as np

from models.numerics.arrays import Array
from models.numerics.jit import compiled


@compiled
def gram(x: Array, needed: Array) -> Array:
    """The band of x·xᵀ/n for x (D, n), at the entries that the mask `needed` (D, w) marks."""
    band = np.zeros(needed.shape)
    for i in range(len(x)):
        for k in range(needed.shape[1]):
            if needed[i, k]:
                total, row, other = 0.0, x[i], x[i + k]
                for n in range(row.size):
                    total += row[n] * other[n]
                band[i, k] = total / row.size
    return band


@compiled
def regress(
    band: Array, x: Array, targets: Array, sets: Array, ridge: float, added: Array
) -> tuple[Array, Array]:
    """Each of the targets (m, n) on its set of x's rows: the slopes (m, K) and the mean square that is left.

    `band` is x's `gram`. Each variable counts as having the share `ridge` more variance, and each target as
    having `added` more.
    """
    slopes, left = np.zeros(sets.shape), np.empty(len(sets))
    root, solved, count = np.empty((sets.shape[1], sets.shape[1])), np.empty(sets.shape[1]), x.shape[1]
    for row in range(len(sets)):
        members, target, size, variance = sets[row], targets[row], 0, 0.0
        while size < len(members) and members[size] >= 0:
            size += 1
        for n in range(count):
            variance += target[n] * target[n]
        rest = variance / count + added[row]
        for i in range(size):
            regressed, cross = x[members[i]], 0.0
            for j in range(i + 1):
                entry = band[min(members[i], members[j]), abs(members[i] - members[j])] * (
                    1 + ridge * (i == j)
                )
                for k in range(j):
                    entry -= root[i, k] * root[j, k]
                if j < i:
                    root[i, j] = entry / root[j, j]
                else:
                    root[i, j] = np.sqrt(max(entry, 1e-12 * band[members[i], 0]) + 1e-200)
            for n in range(count):
                cross += regressed[n] * target[n]
            cross /= count
            for k in range(i):
                cross -= root[i, k] * solved[k]
            solved[i] = cross / root[i, i]
            rest -= solved[i] ** 2
        for i in range(size - 1, -1, -1):
            entry = solved[i]
            for k in range(i + 1, size):
                entry -= root[k, i] * slopes[row, k]
            slopes[row, i] = entry / root[i, i]
        left[row] = max(rest, 1e-12 * variance / count, added[row])
    return slopes, left


@compiled
def add_outer(band: Array, sets: Array, slopes: Array, weights: Array) -> None:
    """Add Sᵀ·diag(weights)·S, where row m of S has `slopes` at its set."""
    for row in range(len(sets)):
        for i in range(sets.shape[1]):
            if sets[row, i] >= 0:
                for j in range(sets.shape[1]):
                    if sets[row, j] >= sets[row, i]:
                        band[sets[row, i], sets[row, j] - sets[row, i]] += (
                            weights[row] * slopes[row, i] * slopes[row, j]
                        )


@compiled
def solve_transposed(root: Array, x: Array) -> Array:
    """L⁻ᵀx for x (D, n), given the band of a Cholesky root."""
    out = x.copy()
    for i in range(len(x) - 1, -1, -1):
        solved = out[i]
        for k in range(1, min(root.shape[1], len(x) - i)):
            factor, other = root[i, k], out[i + k]
            if abs(factor) > 1e-9 * abs(root[i + k, 0]):
                for n in range(solved.size):
                    solved[n] -= factor * other[n]
        for n in range(solved.size):
            solved[n] /= root[i, 0]
    return out


@compiled
def colours(nearest: Array, count: int) -> Array:
    """One of `count` colours for each variable: that whose closest use among its `nearest` (D, K) is farthest."""
    chosen, closest = np.full(len(nearest), -1), np.empty(count, np.int64)
    for i in range(len(nearest)):
        closest[:] = nearest.shape[1]
        for rank in range(nearest.shape[1] - 1, -1, -1):
            if chosen[nearest[i, rank]] >= 0:
                closest[chosen[nearest[i, rank]]] = rank
        chosen[i] = closest.argmax()
    return chosen
