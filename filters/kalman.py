"""The filter of Kalman (1960), which is exact for linear models.

forecast:  m ← F m + f,    P ← F P Fᵀ + Q
analysis:  K = P Hᵀ (H P Hᵀ + R)⁻¹,    m ← m + K (y − h(m)),    P ← P − K H P
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from filters.core.base import Diagnostics, Filter, require_gaussian_noise
from filters.core.beliefs import Mixture
from filters.numerics.gaussians import condition
from models import InputError, Model, Observation, Stream
from models.arrays import Array, Field


def _affine(function: Field, mean: Array, cov: Array) -> tuple[Array, Array]:
    """An affine function's value at the mean, and its matrix."""
    reach = np.sqrt(np.abs(cov.diagonal())) + np.abs(mean)
    reach[reach == 0] = 1.0
    values = function(np.vstack([mean, mean + np.diag(reach)]))
    return values[0], (values[1:] - values[0]).T / reach


def _is_affine(function: Field, model: Model) -> bool:
    value, matrix = _affine(function, model.prior_mean, model.prior.cov)
    scale = np.sqrt(model.prior.cov.diagonal()) + np.abs(model.prior_mean) + 1
    draws = np.random.default_rng(0).standard_normal((59, model.dim))
    offsets = draws * scale * np.logspace(-2, 6, 59)[:, None]
    slack = 1e-8 * (np.abs(value) + (np.abs(offsets) + scale) @ np.abs(matrix).T)
    return bool((np.abs(function(model.prior_mean + offsets) - value - offsets @ matrix.T) <= slack).all())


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
        require_gaussian_noise(model)
        for name, function in (("drift", model.dynamics.drift), ("observation", model.sensor.observe)):
            with np.errstate(all="ignore"):
                if not _is_affine(function, model):
                    raise InputError(f"it needs a linear model, and this {name} is not linear; try ukf")

    def start(self, model: Model, rng: Stream) -> Mixture:
        return Mixture.gaussian(model.prior_mean, model.prior.cov)

    def linearise(self, function: Field, mean: Array, cov: Array) -> tuple[Array, Array]:
        """A function's value and matrix at the mean."""
        return _affine(function, mean, cov)

    def forecast(self, model: Model, belief: Mixture, observation: Observation) -> tuple[Array, Array]:
        """The mean and covariance at the observation's time."""
        mean, cov = belief.means[0], belief.covs[0]
        step, count = model.schedule(observation.start, observation.time)
        for index in range(count):
            mean, matrix = self.linearise(partial(model.dynamics.flow, step=step), mean, cov)
            cov = matrix @ cov @ matrix.T + step * model.noise_at(observation.start + index * step).cov
        return mean, cov

    def analyse(self, mean: Array, cov: Array, observation: Observation) -> tuple[Array, Array, float]:
        """The mean and covariance given the observation, and its log-likelihood."""
        residual, matrix = self.linearise(observation.residuals, mean, cov)
        cross = matrix @ cov
        mean, cov, evidence = condition(mean, cov, residual, cross, cross @ matrix.T)
        return mean, (cov + cov.T) / 2, observation.log_constant + evidence

    def step(
        self, model: Model, belief: Mixture, observation: Observation, rng: Stream
    ) -> tuple[Mixture, Diagnostics]:
        mean, cov = self.forecast(model, belief, observation)
        if observation.missing:
            return Mixture.gaussian(mean, cov), {"loglik": 0.0}
        mean, cov, loglik = self.analyse(mean, cov, observation)
        return Mixture.gaussian(mean, cov), {"loglik": loglik}
