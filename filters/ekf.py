"""The extended Kalman filter, as in Jazwinski (1970).

It has the equations of `kalman`, with F the Jacobian of one integrator step and H that of the sensor. Both
are taken at the mean, by central differences.
"""

from dataclasses import dataclass

import numpy as np

from filters.core.beliefs import Mixture
from filters.core.gaussian_filter import Analysis, GaussianFilter
from filters.core.needs import (
    require_equations,
    require_gaussian_noise,
)
from filters.kalman import KalmanFilter, local_tangent
from filters.numerics.inflation import Inflation, carried_factor, next_inflation
from filters.numerics.roots import Gaussian
from models import Model, Observation
from models.numerics.arrays import Array, Field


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

    def tangent(self, model: Model, function: Field, mean: Array, std: Array) -> tuple[Array, Array]:
        return local_tangent(model, function, mean, std)

    def loop(self, model: Model, step: float, count: int) -> None:
        return None

    def analyse(self, model: Model, joint: Gaussian, observation: Observation) -> Analysis:
        return GaussianFilter.analyse(self, model, joint, observation)

    def inflations(
        self, model: Model, belief: Mixture, forecast: Gaussian, observation: Observation
    ) -> tuple[float, float, dict[str, Array]]:
        if self.inflation != "adaptive":
            return super().inflations(model, belief, forecast, observation)
        carried = {name: array for name, array in belief.carried.items() if name != "root"}
        if observation.missing:
            return 1.0, 1.0, carried
        factor = carried_factor(carried)
        residual, slope, _ = self.linearised(model, observation.residuals, forecast)
        return factor**0.5, 1.0, next_inflation(factor, residual, factor * np.square(slope).sum(axis=1))
