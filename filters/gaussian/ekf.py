"""The extended Kalman filter, as in Jazwinski (1970).

It has the equations of `kalman`, with F the Jacobian of the flow and H that of the sensor, both at the mean.
F spans one integrator step, or the whole interval if there is no process noise. They are exact where PyTorch, JAX
or a tape can give them, and else central differences.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from filters.core.beliefs import Mixture
from filters.core.needs import (
    require_equations,
    require_gaussian_noise,
)
from filters.core.search import INFLATIONS
from filters.core.tangents import flow_tangent, sensor_tangent
from filters.gaussian.gaussian_filter import Analysis, GaussianFilter, Linearisation
from filters.gaussian.kalman import KalmanFilter, local_tangent
from filters.numerics.inflation import Inflation, carried_factor, next_inflation
from filters.numerics.roots import Gaussian
from models import Model, Observation
from models.numerics.arrays import Array, Field


def _line(value: Array, slope: Array) -> Linearisation:
    return Linearisation(np.array(value, float), np.ascontiguousarray(slope), np.zeros((len(value), 0)))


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

    inflation: Annotated[Inflation, INFLATIONS] = 1.0

    def check(self, model: Model) -> None:
        require_gaussian_noise(model, zero=self.inflation != "adaptive")
        require_equations(model)

    def tangent(self, model: Model, function: Field, mean: Array, std: Array) -> tuple[Array, Array]:
        return local_tangent(model, function, mean, std)

    def linearised_flow(
        self, model: Model, state: Gaussian, time: float, step: float, count: int
    ) -> Linearisation:
        exact = flow_tangent(model, *state, time, step, count)
        if exact:
            return _line(*exact)
        return super().linearised_flow(model, state, time, step, count)

    def linearised_sensor(self, model: Model, state: Gaussian, observation: Observation) -> Linearisation:
        exact = sensor_tangent(model, observation, *state)
        if exact:
            return _line(*exact)
        return super().linearised_sensor(model, state, observation)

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
