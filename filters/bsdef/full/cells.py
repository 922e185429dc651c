"""The two compiled ends of the quick step: paths' starts from kernels, and kernels from weighted points."""

import math

import numpy as np

from models.numerics.arrays import Array
from models.numerics.jit import compiled, compiled_apart

_LEAST_WEIGHT = 1e-14  # of a point; it is lost in the rounding of the sums


@compiled_apart(reorders=True)
def placed(
    means: Array, roots: Array, shares: Array, size: int, design: Array, offsets: Array
) -> tuple[Array, Array]:
    """At most `size` control vectors (D, n) in mirrored pairs, and the kernel of each.

    Their first rows are states from the kernels, and the others are standard normal. A third of the paths are split
    evenly and the rest by the roots of the shares, which keeps a weak mode alive. A kernel takes them from the `design`
    (D, points), from its own place on, which `offsets` give between 0 and 1.
    """
    (count, dim), rows = means.shape, len(design)
    flat = np.sqrt(shares) + np.sqrt(shares).mean() / 2
    pairs = rows + 1 + ((size // 2 - count * (rows + 1)) * flat / flat.sum()).astype(np.int64)
    half, first = pairs.sum(), 0
    controls, owners = np.empty((rows, 2 * half)), np.empty(2 * half, np.int64)
    for k in range(count):
        draws, start = np.empty((rows, pairs[k])), int(offsets[k] * design.shape[1])
        for j in range(rows):
            for i in range(pairs[k]):
                draws[j, i] = design[j, (start + i) & (design.shape[1] - 1)]
            for m in range(j + 1):  # Gram–Schmidt makes their second moments exact
                overlap = 0.0
                for i in range(pairs[k]):
                    overlap += draws[j, i] * draws[m, i] / pairs[k]
                share = overlap if m < j else 1 - 1 / math.sqrt(overlap)
                for i in range(pairs[k]):
                    draws[j, i] -= share * draws[m, i]
        for j in range(rows):
            plus, minus = (
                controls[j, first : first + pairs[k]],
                controls[j, half + first : half + first + pairs[k]],
            )
            centre = means[k, j] if j < dim else 0.0
            plus[:] = 0.0
            for m in range(0 if j < dim else j, j + 1):
                factor = roots[k, j, m] if j < dim else 1.0
                for i in range(pairs[k]):
                    plus[i] += factor * draws[m, i]
            for i in range(pairs[k]):
                plus[i], minus[i] = centre + plus[i], centre - plus[i]
        owners[first : first + pairs[k]] = owners[half + first : half + first + pairs[k]] = k
        first += pairs[k]
    return controls, owners


@compiled
def _widest(points: Array, first: int, stop: int, scales: Array) -> tuple[float, int, float]:
    """A cell's greatest sum of squares along one axis, that axis, and its mean there. The last row is the weights."""
    roots, total = points[-1, first:stop], 0.0
    for i in range(len(roots)):
        total += roots[i]
    greatest, axis, middle = 0.0, 0, 0.0
    for j in range(len(scales)):
        values, mean, squares = points[j, first:stop], 0.0, 0.0
        for i in range(len(roots)):
            mean += roots[i] * values[i]
        mean /= total
        for i in range(len(roots)):
            squares += roots[i] * (values[i] - mean) ** 2
        if not scales[j]:  # the first cell sets the axes' scales, so that their units do not matter
            scales[j] = squares + 1e-300
        if squares / scales[j] > greatest:
            greatest, axis, middle = squares / scales[j], j, mean
    return greatest, axis, middle


@compiled
def _cut(
    points: Array, first: int, stop: int, axis: int, middle: float, scratch: Array, places: Array
) -> int:
    """Move a cell's points that lie below the `middle` to its front, and return where the others begin."""
    values, below, above = points[axis, first:stop], np.uint64(0), np.uint64(stop - first - 1)
    for i in range(len(values)):  # with no branch, which could not be predicted
        is_below = np.uint64(values[i] < middle)
        places[i] = above + is_below * (below - above)
        below, above = below + is_below, above - (np.uint64(1) - is_below)
    for j in range(len(points)):
        row = points[j, first:stop]
        for i in range(len(row)):
            scratch[places[i]] = row[i]
        for i in range(len(row)):
            row[i] = scratch[i]
    return first + int(below)


@compiled_apart(reorders=True)
def cell_kernels(x: Array, weights: Array, most: int) -> tuple[Array, Array, Array]:
    """The weights, the means and the covariances of at most `most` kernels for the points (d, n).

    The cell with the greatest sum of squares is cut in two, again and again. That sum takes the roots of the weights,
    so a weak mode gets its own cell. Each kernel has the moments of one cell. Noise shrinks the volume of a covariance,
    so that is widened by d over the cell's effective size.
    """
    dim, kept = len(x), np.flatnonzero(weights > _LEAST_WEIGHT)
    points, scratch, places = (
        np.empty((dim + 1, len(kept))),
        np.empty(len(kept)),
        np.empty(len(kept), np.uint64),
    )
    for i in range(len(kept)):
        points[dim, i] = math.sqrt(weights[kept[i]])
        for j in range(dim):
            points[j, i] = x[j, kept[i]]
    firsts, stops, axes = np.zeros(most, np.int64), np.full(most, len(kept)), np.zeros(most, np.int64)
    squares, middles, scales, count = np.zeros(most), np.zeros(most), np.zeros(dim), 1
    squares[0], axes[0], middles[0] = _widest(points, 0, len(kept), scales)
    while count < most and squares.max() > 0:
        k = int(squares.argmax())
        cut = _cut(points, firsts[k], stops[k], axes[k], middles[k], scratch, places)
        if min(cut - firsts[k], stops[k] - cut) <= dim + 1:  # too few for a covariance
            squares[k] = 0.0
            continue
        firsts[count], stops[count], stops[k] = cut, stops[k], cut
        for each in (k, count):
            squares[each], axes[each], middles[each] = _widest(points, firsts[each], stops[each], scales)
        count += 1

    masses, means, covs = np.zeros(count), np.zeros((count, dim)), np.zeros((count, dim, dim))
    for k in range(count):
        roots = points[dim, firsts[k] : stops[k]]
        masses[k], noise = np.dot(roots, roots), 0.0
        for i in range(len(roots)):
            noise += dim * (roots[i] ** 2 / masses[k]) ** 2
        for j in range(dim):
            values, mean = points[j, firsts[k] : stops[k]], 0.0
            for i in range(len(roots)):
                mean += roots[i] ** 2 * values[i]
            means[k, j] = mean = mean / masses[k]
            for i in range(len(roots)):
                values[i] = roots[i] * (values[i] - mean)
            for m in range(j + 1):
                others, total = points[m, firsts[k] : stops[k]], 0.0
                for i in range(len(roots)):
                    total += values[i] * others[i]
                covs[k, j, m] = covs[k, m, j] = (1 + noise) * total / masses[k]
    return masses / masses.sum(), means, covs
