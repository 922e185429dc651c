"""The filter of Kalman (1960), which is exact for linear models.

forecast:  m ← F m + f,    P ← F P Fᵀ + Q
analysis:  K = P Hᵀ (H P Hᵀ + R)⁻¹,    m ← m + K (y − h(m)),    P ← P − K H P
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from filters.core.base import Diagnostics, Filter
from filters.core.beliefs import Mixture
from filters.core.needs import (
    require_additive_noise,
    require_gaussian_noise,
)
from filters.numerics.gaussians import condition
from models import InputError, Model, Observation, Stream
from models.arrays import Array, Field
from models.observation import wrapped
from models.shapes import affine_parts, is_affine


@dataclass(frozen=True)
class KalmanFilter(Filter):
    """The Kalman filter, which is exact for a linear model with Gaussian noise.

    The matrices are read from the model's own functions, so any linear `models.sde` works. It has no
    settings.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "kalman").estimate.shape
        (5, 2)
    """

    def check(self, model: Model) -> None:
        require_gaussian_noise(model, zero=True)
        require_additive_noise(model, "ukf")
        if model.prior_sampler is not None:
            raise InputError("it needs a Gaussian prior; ekf takes the mean and covariance of any other")
        self.check_linear(model.example, model.times(1)[0], sensor=True)

    def check_linear(self, model: Model, time: float, sensor: bool) -> None:
        """Functions of the time or the inputs are checked again at each step."""
        functions = {"transition" if model.is_discrete else "drift": model.dynamics.field(time, model.u)}
        for name, function in {
            **functions,
            **({"observation": model.sensor.observe} if sensor else {}),
        }.items():
            if not is_affine(function, model.prior_mean, model.prior.cov):
                raise InputError(f"it needs a linear model, and this {name} is not linear; try ukf")

    def start(self, model: Model, rng: Stream) -> Mixture:
        return Mixture.gaussian(model.prior_mean, model.prior.cov)

    def linearise(self, function: Field, mean: Array, cov: Array) -> tuple[Array, Array]:
        """A function's value and matrix at the mean."""
        return affine_parts(function, mean, cov)

    def forecast(self, model: Model, belief: Mixture, observation: Observation) -> tuple[Array, Array]:
        """The mean and covariance at the observation's time."""
        mean, cov = belief.means[0], belief.covs[0]
        step, count = model.schedule(observation.start, observation.time)
        for index in range(count):
            time = observation.start + index * step
            noise = step * model.noise_at(time, step).cov_over(mean[None])
            mean, matrix = self.linearise(partial(model.flow, time=time, step=step), mean, cov)
            cov = matrix @ cov @ matrix.T + noise
        return mean, cov

    def analyse(self, mean: Array, cov: Array, observation: Observation) -> tuple[Array, Array, float]:
        """The mean and covariance given the observation, and its log-likelihood."""
        residual, matrix = self.linearise(observation.scaled_residuals, mean, cov)
        cross, variances = matrix @ cov, observation.whitening.variances
        mean, cov, evidence = condition(mean, cov, residual, cross, cross @ matrix.T, variances)
        return mean, (cov + cov.T) / 2, observation.log_constant + evidence

    def step(
        self, model: Model, belief: Mixture, observation: Observation, rng: Stream
    ) -> tuple[Mixture, Diagnostics]:
        if model.dynamics.varying or model.sensor.at:
            self.check_linear(model, observation.time, sensor=not observation.missing)
        mean, cov = self.forecast(model, belief, observation)
        if observation.missing:
            return Mixture.gaussian(mean, cov), {"loglik": 0.0}
        mean, cov, loglik = self.analyse(mean, cov, _unwrapped(observation, mean))
        return Mixture.gaussian(mean, cov), {"loglik": loglik}


def _unwrapped(observation: Observation, mean: Array) -> Observation:
    """With each angle on the turn that is nearest to its prediction, so that the sensor is linear again."""
    sensor, values = observation.sensor, observation.values
    if sensor.angles is None:
        return observation
    predicted = sensor.observe(mean[None])[0]
    values = np.where(sensor.angles, predicted + wrapped(values - predicted), values)
    return Observation(replace(sensor, angles=None, at=None), values, observation.start, observation.time)
