"""The ensemble transform of single components, with no decomposition.

A component needs only its own row x of the anomalies times T = (I + S)^(−1/2), and not T itself. If the eigenvalues of
S lie under κ − 1, the generating function of Legendre's polynomials Pₖ gives

    x T = (1 − t) Σₖ tᵏ x Pₖ(I − 2S/(κ − 1)),    t = (√κ − 1)/(√κ + 1).

Each term is one product of a vector with S, and about 15 of them reach the rounding error. On a ring with 20 members
this is eight times as fast as the decompositions in subspace.py.
"""

import math

import numpy as np
from scipy import sparse

from models.numerics.arrays import Array
from models.numerics.jit import compiled

_ROUNDING = 1e-15  # where the series is cut off
_MOST_TRACE = 200.0  # of S; beyond it the series takes longer than a decomposition


@compiled
def _times_transform(x: Array, left: Array, right: Array, bound: float) -> Array:
    """x T for S = leftᵀ right, whose eigenvalues lie under the `bound`. If `left` has no rows, S is `right`."""
    root, count = math.sqrt(1 + bound), len(x)
    ratio = (root - 1) / (root + 1)
    former, present, product, total = np.zeros(count), x.copy(), np.empty(count), x.copy()
    power, order = ratio, 0
    while power > _ROUNDING:
        product[:] = 0.0
        for j in range(len(right)):
            along = 0.0
            if len(left):
                for i in range(count):
                    along += left[j, i] * present[i]
            else:
                along = present[j]
            for i in range(count):
                product[i] += along * right[j, i]
        rising, falling, scale = (2 * order + 1) / (order + 1), order / (order + 1), 2 / bound
        for i in range(count):
            former[i] = rising * (present[i] - scale * product[i]) - falling * former[i]
            total[i] += power * former[i]
        former, present, power, order = present, former, power * ratio, order + 1
    return (1 - ratio) * total


@compiled
def _cross_validated(x: Array, near: Array, bound: float, edges: Array) -> Array:
    """Each group's anomalies after the gain of the others. That is x T, where S has no rows for the group."""
    count = len(x)
    moved, left, right = np.empty(count), np.empty_like(near), np.empty_like(near)
    for group in range(len(edges) - 1):
        first, stop = edges[group], edges[group + 1]
        others = count - (stop - first)
        scale = math.sqrt((count - 1) / (others - 1))
        for j in range(len(near)):
            mean = 0.0
            for i in range(first, stop):
                mean -= near[j, i] / others  # that of the others, since all sum to 0
            for i in range(count):
                left[j, i] = right[j, i] = scale * (near[j, i] - mean)
            for i in range(first, stop):
                left[j, i], right[j, i] = 0.0, scale * near[j, i]
        transformed = _times_transform(x, left, right, scale * scale * bound)
        for i in range(first, stop):
            moved[i] = transformed[i]
    return moved - moved.mean()


@compiled
def _analyse(
    members: Array,
    anomalies: Array,
    innovations: Array,
    starts: Array,
    channels: Array,
    tapers: Array,
    edges: Array,
) -> None:
    count = members.shape[1]
    for component in range(len(members)):
        first, reach = starts[component], starts[component + 1] - starts[component]
        near, pull, trace = np.empty((reach, count)), np.zeros(count), 0.0
        for j in range(reach):
            channel, weight = channels[first + j], math.sqrt(max(tapers[first + j], 0.0) / (count - 1))
            for i in range(count):
                near[j, i] = weight * anomalies[channel, i]
                pull[i] += weight * innovations[channel] * near[j, i]
                trace += near[j, i] ** 2
        if trace == 0:
            continue
        if count <= 2 * reach:  # then a product with S itself is the cheaper one
            gram = np.dot(near.T, near)
            left, right = near[:0], gram
        else:
            gram = np.dot(near, near.T)
            left, right = near, near
        bound = math.sqrt(np.dot(gram.ravel(), gram.ravel()))  # Frobenius's norm, which is the same for both
        x = members[component].copy()
        moved = _times_transform(x, left, right, bound)
        shift = np.dot(moved, _times_transform(pull, left, right, bound))
        if len(edges):
            moved = _cross_validated(x, near, bound, edges)
        for i in range(count):
            members[component, i] = moved[i] + shift


def analysed_by_series(
    members: Array, anomalies: Array, innovations: Array, tapers: sparse.csr_array, edges: Array | None = None
) -> bool:
    """Give each row of the centred `members` (d, N) its local analysis in place. False if the channels are too sharp.

    `anomalies` (r, N) and `innovations` (r,) are whitened, and `tapers` is (d, r). With the `edges` of groups of
    members, each group's anomalies get the gain of the others.
    """
    variances = np.einsum("ij,ij->i", anomalies, anomalies) / (members.shape[1] - 1)
    if not (variances.sum() < _MOST_TRACE or (tapers @ variances).max() < _MOST_TRACE):
        return False
    if edges is None:
        edges = np.zeros(0, np.int64)
    _analyse(members, anomalies, innovations, tapers.indptr, tapers.indices, tapers.data, edges)
    return True
