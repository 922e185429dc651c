"""A Gaussian in which each component depends only on its neighbours (Vecchia, 1988), so its precision is banded."""

import math
from typing import NamedTuple

import numpy as np

from filters.bsdef.banded.stencil import Stencil
from filters.numerics.banded import add_outer, gram, regress
from filters.numerics.gaussians import centre
from filters.numerics.weights import Diverged
from models.numerics.arrays import Array


class Kernel(NamedTuple):
    """Component j is mean[j] + slopes[j]·(its earlier neighbours less their means) + N(0, variances[j])."""

    mean: Array
    slopes: Array
    variances: Array

    @classmethod
    def learned(cls, points: Array, stencil: Stencil, inflation: Array | float = 0.0) -> "Kernel":
        """From points (d, n). Each variance grows by the share `inflation`, as independent noise."""
        x = np.zeros((len(stencil.needed), points.shape[1]))
        x[stencil.states] = points
        mean = centre(x)[stencil.states]
        if not math.isfinite(mean.sum()):
            raise Diverged("a path is no longer finite")
        band = gram(x, stencil.needed)
        added = band[stencil.states, 0] * inflation + (1e-9 * mean) ** 2 + 1e-200
        band[stencil.states, 0] += added
        slopes, left = regress(band, x, x[stencil.states], stencil.conditioning[:, 1:].copy(), 0.0, added)
        return cls(mean, slopes, left)

    def precision(self, stencil: Stencil) -> Array:
        band = np.zeros(stencil.needed.shape)
        add_outer(
            band,
            stencil.conditioning,
            np.column_stack([np.ones(len(self.mean)), -self.slopes]),
            1 / self.variances,
        )
        band[stencil.noises, 0] = 1.0
        return band


class Prior(NamedTuple):
    """A kernel with the interval's noise, over the control vector."""

    mean: Array
    precision: Array
    log_volume: float

    @classmethod
    def of(cls, kernel: Kernel, stencil: Stencil) -> "Prior":
        mean = np.zeros(len(stencil.needed))
        mean[stencil.states] = kernel.mean
        return cls(mean, kernel.precision(stencil), np.log(kernel.variances).sum())
