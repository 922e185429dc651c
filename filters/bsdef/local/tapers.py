"""The learned tapers: how far, at each distance, each source's regression can be trusted.

The sweep gives the members' left-out error as a quadratic in the tapers of each bin of distances. A taper is a sum of
Gaspari–Cohn kernels whose supports rise by a fixed ratio, and their weights minimise that error. The weights are not
negative, so a taper is smooth and positive definite. One that is cut off, or rough, does great harm to a flow.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from models.geometry import Geometry, gaspari_cohn
from models.numerics.arrays import Array

SOURCES = 2  # the members and their copies
PRESENT, EARLIER, NOISE = range(3)  # the kinds of rows
# A pair's side: the usual one, the other one (behind on a line, or at another height), or without a place.
_USUAL, _OTHER, _PLACELESS = range(3)
_SHAPE = (3, 3, 96)  # kinds, sides and bins
_TERMS = np.array([[0, 1], [1, 2]])  # where the sums hold the quadratic's matrix

_RATIO = 1.5  # between the supports of two kernels
_FIRST_WIDEST = 5  # a support of 7.6 grid spacings
_WORTH_WIDENING, _IDLE = 0.08, 0.03  # weights of the widest kernel, and of the widest two
_NEGLIGIBLE = 0.01  # is taken off each taper, so that the sweep can skip the far ends
_MOST_IN_REACH = 6000  # components for each channel; the sweep then takes about as long as a flow's runs
_REMEMBERED = 2000  # channels, which give the tapers to a few percent
_LEAST_FORGOTTEN, _MOST_FORGOTTEN = 0.02, 0.5  # in one step


def _bin_of(spacings: Array) -> Array:
    """Bins are a third of a grid spacing wide at first, and 8% of the distance further out."""
    return np.minimum(12 * np.log1p(spacings / 4), _SHAPE[2] - 1.001)


@functools.lru_cache(maxsize=32)
def _kernels(widest: int, stretch: float = 1.0) -> Array:
    """(bins, widest). Kernel k has a support of stretch · ratio^(k + 1) grid spacings."""
    spacings = 4 * np.expm1(np.arange(_SHAPE[2]) / 12)
    return gaspari_cohn(2 * spacings[:, None] / (stretch * _RATIO ** np.arange(1, widest + 1)))


class Pairs(NamedTuple):
    """For each channel, from starts[j] on, the `targets` in its reach: components, and then d + other channels.

    `places` are their distances in bins.
    """

    starts: Array
    targets: Array
    places: Array
    sides: Array


@functools.lru_cache(maxsize=6)
def pairs_of(geometry: Geometry, first: int, stop: int, widest: int) -> Pairs:
    """Of the channels from `first` to `stop`."""
    channels = geometry.channels[first:stop]
    rows = np.concatenate([geometry.states, channels])
    reach = geometry.spacing * _RATIO**widest
    found = sparse.hstack(
        [geometry.distances(channels, others, reach) for others in (geometry.states, channels)]
    )
    order = np.argsort(
        found.row.astype(np.int16), kind="stable"
    )  # numbers so short are sorted in linear time
    targets, counts = found.col.astype(np.int32)[order], np.bincount(found.row, minlength=len(channels))
    sides = np.full(len(targets), _USUAL, np.uint8)
    if (column := geometry.vertical_column) is not None:
        heights = rows[targets, column] - channels[:, column].repeat(counts)
        sides[abs(heights) > 1e-9 * geometry.spacing] = _OTHER
    elif rows.shape[1] == 1:
        sides[geometry.offsets(channels.repeat(counts, axis=0), rows[targets])[:, 0] < 0] = _OTHER
    sides[np.isnan(rows[:, 0])[targets] | np.isnan(channels[:, 0]).repeat(counts)] = _PLACELESS
    places = _bin_of((found.data / geometry.spacing).astype(np.float32))[order]
    return Pairs(np.append(0, counts.cumsum()), targets, places, sides)


class Tapers(NamedTuple):
    """What has been learned about the tapers.

    Attributes:
        sums: (kinds, sides, bins, 5). The error is LᵀAL − 2bᵀL, and these are the upper triangle of A and then b.
        widest: The number of kernels that the tapers are made of.
        steps: How many steps have added to the sums.
    """

    sums: Array
    widest: int = _FIRST_WIDEST
    steps: int = 0

    @classmethod
    def blank(cls) -> "Tapers":
        return cls(np.zeros((*_SHAPE, 5)))

    def weights(self) -> Array:
        """Those of the kernels, (kinds, sides, kernels, sources). A kind that is new has those of the present."""
        weights = np.zeros((*_SHAPE[:2], self.widest, SOURCES))
        for kind, side in np.argwhere(self.sums[..., 0].any(axis=2)):
            weights[kind, side] = _least_error(self.sums[kind, side], _kernels(self.widest))
        weights[~self.sums.any(axis=(1, 2, 3))] = weights[PRESENT]
        return weights

    def table(self, weights: Array, stretch: float = 1.0) -> Array:
        """(kinds, sides, bins, sources). Their sum over the sources is at most 1, which is Kalman's gain."""
        table = _kernels(self.widest, stretch) @ weights
        total = table.sum(axis=-1, keepdims=True)
        return (
            table
            * np.clip((total - _NEGLIGIBLE) / (1 - _NEGLIGIBLE), 0.0, 1.0)
            / np.maximum(total, _NEGLIGIBLE)
        )

    def with_reach(self, weights: Array, geometry: Geometry, pairs: Pairs) -> "Tapers":
        """With one more kernel if the widest is in use and can be afforded, and one fewer if two are idle."""
        used = weights[:, :_PLACELESS].sum(axis=-1).max(axis=(0, 1))
        if used[-2:].sum() < _IDLE and self.widest > 2:
            return self._replace(widest=self.widest - 1)
        in_reach = np.count_nonzero(pairs.targets < len(geometry.states)) / (len(pairs.starts) - 1)
        is_affordable = min(_RATIO**2 * in_reach, len(geometry.states)) <= _MOST_IN_REACH
        # A support of four times the domain is as good as no taper.
        is_of_use = _RATIO**self.widest < 4 * geometry.longest_side()[1]
        if used[-1] > _WORTH_WIDENING and is_affordable and is_of_use:
            return self._replace(widest=self.widest + 1)
        return self

    def after(self, sums: Array, channels: int) -> "Tapers":
        """With the sums of one more step. The first steps are soon forgotten, since a prior is unlike a forecast."""
        forgotten = min(max(channels / _REMEMBERED, _LEAST_FORGOTTEN, 2 / (self.steps + 3)), _MOST_FORGOTTEN)
        return Tapers((1 - forgotten) * self.sums + sums, self.widest, self.steps + 1)


def _least_error(sums: Array, kernels: Array) -> Array:
    """The weights (kernels, sources) that minimise the quadratic of one kind and side, with none below 0."""
    size = SOURCES * kernels.shape[1]
    matrix = kernels.T @ (sums[:, _TERMS].transpose(1, 2, 0)[..., None] * kernels)
    matrix = matrix.transpose(0, 2, 1, 3).reshape(size, size)
    # Neighbouring kernels are nearly alike, and a source may have no columns.
    root = np.linalg.cholesky(matrix + np.diag(1e-4 * matrix.diagonal() + 1e-12 * matrix.trace() + 1e-300))
    target = np.linalg.solve(root, (sums[:, 3:].T @ kernels).ravel())
    return optimize.nnls(root.T, target, maxiter=100 * size)[0].reshape(SOURCES, -1).T


def radius_of(weights: Array, geometry: Geometry) -> float:
    """That of the one kernel which is most like the present's taper, as `letkf` measures a radius."""
    used = weights[PRESENT, :_PLACELESS].sum(axis=(0, 2)) + 1e-300
    number = round(float(used @ np.arange(1, len(used) + 1) / used.sum()))
    return geometry.spacing * math.pow(_RATIO, number) / 3.64
