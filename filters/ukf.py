"""The unscented Kalman filter of Julier and Uhlmann (1997), with the weights of Wan and van der Merwe (2000).

The sigma points are m and m ± √c · Lⱼ, where Lⱼ are the columns of P's Cholesky root and c = α²(d + κ). The
outer points weigh 1/(2c) each. The centre weighs 1 − d/c in means, and 1 − α² + β more in covariances. The
moments of the mapped points go into the Kalman equations, in their square-root form.
"""

import math
from dataclasses import dataclass

import numpy as np

from filters.core.gaussian_filter import GaussianFilter, Line
from filters.core.needs import (
    require_equations,
    require_gaussian_noise,
)
from filters.numerics.roots import Gaussian
from models import Model
from models.arrays import Array, Field
from models.noise import StateNoise
from models.parameters import NonNegative, Positive


@dataclass(frozen=True)
class UnscentedKalmanFilter(GaussianFilter):
    """The unscented Kalman filter, with scaled sigma points.

    Args:
        alpha: The sigma points lie alpha · √(d + kappa) standard deviations from the mean.
        beta: Extra weight of the centre in covariances. 2 is best for a Gaussian.
        kappa: See alpha. By default max(3 − d, 0).
        inflation: Factor on the standard deviations after each analysis.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "ukf").estimate.shape
        (5, 2)
    """

    alpha: Positive = 1.0
    beta: NonNegative = 2.0
    kappa: NonNegative | None = None
    inflation: Positive = 1.0

    def check(self, model: Model) -> None:
        require_gaussian_noise(model, zero=True)
        require_equations(model)

    def _sigma_points(self, state: Gaussian) -> tuple[Array, float]:
        """The points (2d + 1, d), and c."""
        dim = len(state.mean)
        reach = self.alpha**2 * (dim + (max(3 - dim, 0) if self.kappa is None else self.kappa))
        arms = math.sqrt(reach) * state.root.T
        return np.concatenate([state.mean[None], state.mean + arms, state.mean - arms]), reach

    def linearise(self, function: Field, state: Gaussian) -> Line:
        (points, reach), dim = self._sigma_points(state), len(state.mean)
        values = np.asarray(function(points), dtype=np.float64).T
        above, below = values[:, 1 : dim + 1], values[:, dim + 1 :]
        bends = (above + below) / 2 - values[:, :1]
        total = bends.sum(axis=1)
        # The centre's weight may be negative, but it can always be folded into the bends.
        stretch = math.sqrt(max(1 + (self.beta - self.alpha**2) * dim / reach, 0.0)) - 1
        return Line(
            values[:, 0] + total / reach,
            np.ascontiguousarray(above - below) / (2 * math.sqrt(reach)),
            np.ascontiguousarray(bends + (stretch / dim) * total[:, None]) / math.sqrt(reach),
        )

    def noise_cov(self, noise: StateNoise, state: Gaussian) -> Array:
        points, reach = self._sigma_points(state)
        weights = np.full(len(points), 1 / (2 * reach))
        weights[0] = 1 - len(state.mean) / reach
        return noise.cov_over(points, weights)
