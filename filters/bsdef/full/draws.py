"""Draws from kernels: in mirrored pairs, with their first two moments exact."""

from typing import NamedTuple

import numpy as np

from filters.core.beliefs import Mixture
from filters.numerics.gaussians import centre, factorise, products
from models import Stream
from models.numerics.arrays import Array
from models.numerics.jit import compiled

_FLATTENING = 0.4  # kernels get samples in proportion to this power of their weight


class Draws(NamedTuple):
    """Standard normal draws (D, 2·pairs). Column i + pairs is the partner of column i.

    Kernel k owns the pairs from ends[k] to ends[k + 1].
    """

    standard: Array
    ends: Array

    @property
    def counts(self) -> Array:
        return 2.0 * (self.ends[1:] - self.ends[:-1])

    def of(self, values: Array, kernel: int) -> Array:
        """The columns of values (..., 2·pairs) that belong to one kernel."""
        if len(self.ends) == 2:
            return values
        start, stop, pairs = self.ends[kernel], self.ends[kernel + 1], self.ends[-1]
        return np.concatenate([values[..., start:stop], values[..., pairs + start : pairs + stop]], axis=-1)

    def placed(self, kernels: Mixture) -> Array:
        """The draws as points (D, 2·pairs) of these kernels."""
        return _place(self.standard, self.ends, kernels.means, kernels.factors[0])


@compiled
def _place(standard: Array, ends: Array, means: Array, roots: Array) -> Array:
    pairs = ends[-1]
    if len(means) == 1:
        points = np.dot(roots[0], standard)
        for j in range(len(points)):
            for i in range(2 * pairs):
                points[j, i] += means[0, j]
        return points
    points = np.empty_like(standard)
    for k in range(len(means)):
        for half in (0, pairs):
            part = slice(half + ends[k], half + ends[k + 1])
            for j in range(len(points)):
                target = points[j, part]
                target[:] = means[k, j]
                for m in range(j + 1):
                    source, factor = standard[m, part], roots[k, j, m]
                    for i in range(target.size):
                        target[i] += factor * source[i]
    return points


def allot(weights: Array, total: int, least: int) -> Array:
    """Pairs for each kernel. A weak kernel gets more than its weight, which keeps its mode alive."""
    if len(weights) == 1:
        return np.array([max(total // 2, least)])
    least = max(least, total // (8 * len(weights)))
    flat = weights**_FLATTENING
    return least + (max(total // 2 - least * len(weights), 0) * flat / flat.sum()).astype(np.int64)


def _whitened(draws: Array) -> Array:
    return factorise(products(draws, draws, True)[None] / draws.shape[1])[1][0] @ draws


@compiled
def _mirrored(normals: Array, ends: Array) -> Array:
    """The same as `_whitened` for many small kernels at once, by Gram–Schmidt, followed by the mirror images."""
    pairs, out = ends[-1], np.empty((len(normals), 2 * ends[-1]))
    for k in range(len(ends) - 1):
        for j in range(len(normals)):
            own = normals[j, ends[k] : ends[k + 1]]
            for m in range(j + 1):
                other, overlap = normals[m, ends[k] : ends[k + 1]], 0.0
                for i in range(own.size):
                    overlap += own[i] * other[i]
                share = overlap / own.size if m < j else 1 - np.sqrt(own.size / overlap)
                for i in range(own.size):
                    own[i] -= share * other[i]
            for i in range(own.size):
                out[j, ends[k] + i], out[j, pairs + ends[k] + i] = own[i], -own[i]
    return out


def draw(pairs: Array, dim: int, rng: Stream, antithetic: bool = True) -> Draws:
    """So many pairs for each kernel, which must be more than `dim`."""
    ends = np.concatenate([[0], pairs.cumsum()])
    if antithetic and len(pairs) > 1:
        return Draws(_mirrored(rng.normals(int(ends[-1]), dim).T, ends), ends)
    standard = np.empty((dim, 2, ends[-1]))
    for start, stop in zip(ends[:-1].tolist(), ends[1:].tolist(), strict=True):
        if antithetic:
            standard[:, 0, start:stop] = block = _whitened(rng.normals(stop - start, dim).T)
            np.negative(block, out=standard[:, 1, start:stop])
        else:
            centre(block := rng.normals(2 * (stop - start), dim).T)
            standard[:, :, start:stop] = _whitened(block).reshape(dim, 2, -1)
    return Draws(standard.reshape(dim, -1), ends)
