"""Draws from kernels: in antithetic pairs, with their first two moments exact."""

from typing import NamedTuple

import numpy as np

from filters.beliefs import Mixture
from filters.gaussians import factorise
from models import Stream
from models.arrays import Array, compiled

_FLATTENING = 0.4  # kernels get samples in proportion to this power of their weight


class Draws(NamedTuple):
    """Points (n, d), kernel by kernel: `parts[k]` are those of kernel k, and `shares[k]` their share."""

    points: Array
    parts: list[slice]
    shares: Array


@compiled
def mirrored(transform: Array, draws: Array, mean: Array) -> Array:
    """mean + transform·draws, then mean − transform·draws: (d, 2·pairs)."""
    offsets = np.dot(transform, draws)
    dim, pairs = offsets.shape
    out = np.empty((dim, 2 * pairs))
    for j in range(dim):
        plus, minus, middle = out[j, :pairs], out[j, pairs:], mean[j]
        for i in range(pairs):
            plus[i], minus[i] = middle + offsets[j, i], middle - offsets[j, i]
    return out


def whitener(draws: Array) -> Array:
    """The lower-triangular W for which W·draws, (m, pairs), has second moment I. Needs pairs ≥ m."""
    return factorise((draws @ draws.T / draws.shape[1])[None])[1][0]


def allot(weights: Array, total: int, least: int) -> list[int]:
    """Pairs for each kernel. A weak kernel gets more than its weight, which keeps its mode alive."""
    if len(weights) == 1:
        return [max(total // 2, least)]
    flat = weights**_FLATTENING
    spare = max(total // 2 - least * len(weights), 0)
    return [least + int(count) for count in spare * flat / flat.sum()]


def gathered(blocks: list[Array]) -> Draws:
    if len(blocks) == 1:
        return Draws(blocks[0].T, [slice(None)], np.ones(1))
    sizes = np.array([block.shape[1] for block in blocks])
    ends = sizes.cumsum().tolist()
    parts = [slice(end - size, end) for end, size in zip(ends, sizes.tolist(), strict=True)]
    return Draws(np.concatenate(blocks, axis=1).T, parts, sizes / ends[-1])


def draw(kernels: Mixture, total: int, rng: Stream, antithetic: bool = True) -> Draws:
    count, dim = kernels.means.shape
    blocks = []
    allotted = allot(kernels.weights, total, max(total // (8 * count), 1))
    for mean, root, pairs in zip(kernels.means, kernels.factors[0], allotted, strict=True):
        if antithetic:
            draws = rng.normals(pairs, dim).T
            blocks.append(mirrored(root @ whitener(draws) if pairs > dim else root, draws, mean))
        else:
            blocks.append(mean[:, None] + root @ rng.normals(2 * pairs, dim).T)
    return gathered(blocks)
