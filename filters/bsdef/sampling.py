"""Draws from kernels: in antithetic pairs, with their first two moments exact."""

from typing import NamedTuple

import numpy as np

from filters.beliefs import Mixture
from filters.gaussians import mirrored
from models import Stream
from models.arrays import Array

_FLATTENING = 0.4  # kernels get samples in proportion to this power of their weight
_WHOLE = np.ones(1)


class Draws(NamedTuple):
    """Points (n, d), kernel by kernel: `parts[k]` are those of kernel k, and `shares[k]` their share."""

    points: Array
    parts: list[slice]
    shares: Array


def allot(weights: Array, total: int, least: int) -> list[int]:
    """Pairs for each kernel. A weak kernel gets more than its weight, which keeps its mode alive."""
    if len(weights) == 1:
        return [max(total // 2, least)]
    flat = weights**_FLATTENING
    spare = max(total // 2 - least * len(weights), 0)
    return [least + int(count) for count in spare * flat / flat.sum()]


def gathered(blocks: list[Array]) -> Draws:
    if len(blocks) == 1:
        return Draws(blocks[0].T, [slice(None)], _WHOLE)
    sizes = np.array([block.shape[1] for block in blocks])
    ends = sizes.cumsum().tolist()
    parts = [slice(end - size, end) for end, size in zip(ends, sizes.tolist(), strict=True)]
    return Draws(np.concatenate(blocks, axis=1).T, parts, sizes / ends[-1])


def draw(kernels: Mixture, total: int, rng: Stream, antithetic: bool = True) -> Draws:
    (count, dim), roots = kernels.means.shape, kernels.factors[0]
    blocks = []
    for k, pairs in enumerate(allot(kernels.weights, total, max(total // (8 * count), 1))):
        if antithetic:
            blocks.append(mirrored(rng.normals(pairs, dim).T, kernels.means[k], roots[k]))
        else:
            blocks.append(kernels.means[k, :, None] + roots[k] @ rng.normals(2 * pairs, dim).T)
    return gathered(blocks)
