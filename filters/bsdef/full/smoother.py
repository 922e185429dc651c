"""BSDEF's smoother: whole paths, drawn backwards through kernels.

A step's paths, weighed by their density values, teach kernels over the pair (later state, earlier state). Given
the later state, each kernel is a Gaussian in the earlier one: the backward solve, with its spread.
"""

import numpy as np

from filters.bsdef.full.window import draw
from filters.core.beliefs import Ensemble, Mixture
from filters.numerics.gaussians import factorise, log_kernels
from filters.numerics.weights import resample, shares
from models import Stream
from models.numerics.arrays import Array, rows

_NUGGET = (
    1e-10  # share of each later variance, so that a kernel which a stiff model has flattened has an inverse
)


class MixtureBackwardKernel:
    """From kernels over the pair: weights (K,), means (K, 2d) and triangular roots. A state is points (d, n)."""

    def __init__(self, weights: Array, means: Array, roots: Array, after: Mixture, samples: int) -> None:
        dim = means.shape[1] // 2
        self._weights, self._later, self._earlier = weights, means[:, :dim].copy(), means[:, dim:]
        self._inverses = np.tril(np.linalg.inv(roots[:, :dim, :dim]))
        self._constants = -np.log(roots.diagonal(axis1=1, axis2=2)[:, :dim]).sum(axis=1)
        self._gains, self._noises = roots[:, dim:, :dim] @ self._inverses, roots[:, dim:, dim:].copy()
        self._after = after.weights, after.means, after.carried.get("roots", after.factors[0])
        self._pairs = max(samples // 2, dim + 2)

    @classmethod
    def of(cls, pair: Mixture, after: Mixture, samples: int) -> "MixtureBackwardKernel":
        covs, later = pair.covs.copy(), np.arange(after.means.shape[1])
        covs[:, later, later] *= 1 + _NUGGET
        return cls(pair.weights, pair.means, factorise(covs)[0], after, samples)

    def _normals(self, rng: Stream) -> Array:
        return draw(np.array([self._pairs]), self._later.shape[1], rng).standard

    def last(self, rng: Stream) -> Array:
        (weights, means, roots), points = self._after, self._normals(rng)
        labels = rng.permutation(resample(weights, points.shape[1], rng))
        for k in np.unique(labels):
            points[:, labels == k] = means[k, :, None] + roots[k] @ points[:, labels == k]
        return points

    def back(self, state: Array, rng: Stream) -> Array:
        points, labels = self._normals(rng), np.zeros(state.shape[1], int)
        if len(self._weights) > 1:
            chances = shares(
                log_kernels(rows(state.T), self._weights, self._later, self._inverses, self._constants)
            )
            labels = (chances[:-1].cumsum(axis=0) < rng.random(len(labels))).sum(axis=0)
        for k in np.unique(labels):
            own = labels == k if len(self._weights) > 1 else slice(None)
            offsets = self._gains[k] @ (state[:, own] - self._later[k, :, None])
            points[:, own] = self._earlier[k, :, None] + offsets + self._noises[k] @ points[:, own]
        return points

    def belief(self, state: Array) -> Ensemble:
        return Ensemble(state.T)
