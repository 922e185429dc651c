"""The forward form of the prediction integral, for where the flow folds, is stiff or has a pole."""

import math

import numpy as np

from filters.gaussians import factorise, mean_and_cov, silverman
from filters.weights import log_sum
from models.arrays import Array, rows

_MOST_PAIRS = 250
_BLOCK = 256


def tame(points: Array) -> Array:
    """Which points are finite and within 30 median deviations: a pole throws a few very far."""
    finite = np.asarray(np.isfinite(points).all(axis=1))
    if not finite.any():
        return finite
    distances = np.abs(points - np.median(points[finite], axis=0))
    return finite & (distances <= 30 * np.median(distances[finite], axis=0)).all(axis=1)


class ForwardForm:
    """The mean of the transition densities from one kernel's samples.

    Where the noise is too small to join them up, they are widened, and drawn in to keep the covariance.
    """

    def __init__(self, centres: Array, noise: Array) -> None:
        pairs, dim = len(centres) // 2, centres.shape[1]
        kept = tame(centres)
        self.mean, cov = mean_and_cov(rows(centres[kept]))
        if pairs > _MOST_PAIRS:
            centres = np.concatenate([centres[:_MOST_PAIRS], centres[pairs : pairs + _MOST_PAIRS]])
        total = len(centres)
        centres = centres[np.isfinite(centres).all(axis=1)]
        inverse = factorise((cov + noise)[None])[1][0]
        widening = max(silverman(total, dim) - np.linalg.eigvalsh(inverse @ noise @ inverse.T)[0], 0.0)
        _, (self.inverse,), (constant,) = factorise((noise + widening * cov)[None])
        self.centres = math.sqrt(1 - widening) * (centres - self.mean) @ self.inverse.T
        self.offsets = (constant - math.log(total) - 0.5 * np.square(self.centres).sum(axis=1))[:, None]

    def logpdf(self, x: Array) -> Array:
        if not len(self.centres):
            return np.full(len(x), -np.inf)
        white = self.inverse @ (x - self.mean).T
        blocks = [self.centres @ white[:, i : i + _BLOCK] + self.offsets for i in range(0, len(x), _BLOCK)]
        return np.concatenate([log_sum(block) for block in blocks]) - 0.5 * np.square(white).sum(axis=0)
