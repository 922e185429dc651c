"""The unscented Kalman filter of Julier and Uhlmann (1997), with the weights of Wan and van der Merwe (2000).

The sigma points are m and m ± √c · Lⱼ, where Lⱼ are the columns of P's Cholesky root and c = α²(d + κ). The
outer points weigh 1/(2c) each. The centre weighs 1 − d/c in means, and 1 − α² + β more in covariances. The
moments of the mapped points go into the Kalman equations, in their square-root form.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from filters.core.needs import (
    require_equations,
    require_gaussian_noise,
)
from filters.core.search import INFLATIONS, Search
from filters.gaussian.gaussian_filter import GaussianFilter, Linearisation, Loop
from filters.numerics.roots import Gaussian, sigma_linearisation, sigma_points
from filters.numerics.strides import unscented_rows
from models import Model, Observation
from models.arguments.settings import NonNegative, Positive
from models.noise import Noise, StateNoise
from models.numerics.arrays import Array, Field, rows

_MOST_IN_LOOP = 12  # components; with more, the algebra outweighs Python's share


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

    alpha: Annotated[Positive, Search(0.1, 1.5, log=True)] = 1.0
    beta: NonNegative = 2.0
    kappa: NonNegative | None = None
    inflation: Annotated[Positive, INFLATIONS] = 1.0

    def check(self, model: Model) -> None:
        require_gaussian_noise(model, zero=True)
        require_equations(model)

    def _reach(self, dim: int) -> float:
        """c."""
        return self.alpha**2 * (dim + (max(3 - dim, 0) if self.kappa is None else self.kappa))

    def linearise(self, function: Field, state: Gaussian) -> Linearisation:
        reach = self._reach(len(state.mean))
        values = rows(function(sigma_points(*state, reach).T))
        return Linearisation(
            *sigma_linearisation(values, reach, 1 - self.alpha**2 + self.beta, np.zeros((len(values), 0)))
        )

    def noise_cov(self, noise: StateNoise, state: Gaussian) -> Array:
        reach = self._reach(dim := len(state.mean))
        weights = np.append(1 - dim / reach, np.full(2 * dim, 1 / (2 * reach)))
        return noise.cov_over(sigma_points(*state, reach).T, weights)

    def predicted(self, observation: Observation, forecast: Gaussian) -> Array:
        sensor = observation.sensor.at_time(observation.time, observation.inputs)
        if sensor.angles is not None:
            return super().predicted(observation, forecast)
        mean, slope, rest = self.linearise(sensor.observe, forecast)
        return np.array([mean, np.square(slope).sum(axis=1) + np.square(rest).sum(axis=1)])

    def loop(self, model: Model, step: float, count: int) -> Loop | None:
        drift, observe = model.dynamics.interpreter, model.sensor.interpreter
        if not (drift and observe and isinstance(model.diffusion, Noise)) or model.dim > _MOST_IN_LOOP:
            return None
        intervals = drift.scheme, step, *((min(count, 1), count) if model.is_deterministic else (count, 1))
        settings = self._reach(model.dim), 1 - self.alpha**2 + self.beta, self.inflation
        parts = (drift.tape, observe.tape), intervals, math.sqrt(step) * model.diffusion.columns, settings

        def steps(state: Gaussian, sensor: Any, values: Array, results: Any) -> Array:
            model.counters.model_steps += len(values) * count * (2 * model.dim + 1)
            root = unscented_rows(state.mean, state.root, *parts, sensor, values, results)
            drift.watch(results[0])
            observe.watch(results[0])
            return root

        return steps
