"""The extended Kalman filter, as in Jazwinski (1970).

It has the equations of `kalman`, with F the Jacobian of one integrator step and H that of the sensor. Both
are taken at the mean, by central differences.
"""

from dataclasses import dataclass

import numpy as np

from filters.core.base import Diagnostics
from filters.core.beliefs import Mixture
from filters.core.needs import (
    require_equations,
    require_gaussian_noise,
)
from filters.kalman import KalmanFilter
from filters.numerics.inflation import Inflation, carried_factor, next_inflation
from models import Model, Observation, Stream
from models.arrays import Array, Field

_STEP = 1e-5  # about the cube root of the rounding error, which is best for central differences


def tangent(function: Field, mean: Array, cov: Array) -> tuple[Array, Array]:
    """A function's value and Jacobian at the mean, by central differences on each component's scale."""
    reach = _STEP * (np.sqrt(np.abs(cov.diagonal())) + 1e-3 * np.abs(mean))
    reach[reach == 0] = _STEP
    values = function(np.vstack([mean, mean + np.diag(reach), mean - np.diag(reach)]))
    above, below = np.split(values[1:], 2)
    return values[0], (above - below).T / (2 * reach)


@dataclass(frozen=True)
class ExtendedKalmanFilter(KalmanFilter):
    """The extended Kalman filter, which linearises the model at the mean.

    Args:
        inflation: Factor on the standard deviations after each analysis. With "adaptive", a factor is learned
            from the innovations and acts before each analysis.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "ekf").estimate.shape
        (5, 2)
    """

    inflation: Inflation = 1.0

    def check(self, model: Model) -> None:
        require_gaussian_noise(model, zero=self.inflation != "adaptive")
        require_equations(model)

    def linearise(self, function: Field, mean: Array, cov: Array) -> tuple[Array, Array]:
        return tangent(function, mean, cov)

    def step(
        self, model: Model, belief: Mixture, observation: Observation, rng: Stream
    ) -> tuple[Mixture, Diagnostics]:
        mean, cov = self.forecast(model, belief, observation)
        carried = belief.carried
        if observation.missing:
            return Mixture.gaussian(mean, cov, carried), {"loglik": 0.0}
        if self.inflation != "adaptive":
            mean, cov, loglik = self.analyse(mean, cov, observation)
            return Mixture.gaussian(mean, self.inflation**2 * cov), {"loglik": loglik}
        factor = carried_factor(carried)
        residual, matrix = tangent(observation.residuals, mean, cov)
        carried = next_inflation(factor, residual, factor * (matrix @ cov * matrix).sum(axis=1))
        mean, cov, loglik = self.analyse(mean, factor * cov, observation)
        return Mixture.gaussian(mean, cov, carried), {"loglik": loglik, "adapted_inflation": factor**0.5}
