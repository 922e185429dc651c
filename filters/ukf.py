"""The unscented Kalman filter of Julier and Uhlmann (1997), with the weights of Wan and van der Merwe (2000).

The sigma points are m and m ± √c · Lⱼ, where Lⱼ are the columns of P's Cholesky root and c = α²(d + κ). The
outer points weigh 1/(2c) each. The centre weighs 1 − d/c in means, and 1 − α² + β more in covariances. The
moments of the mapped points go into the Kalman equations.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from filters.core.base import Diagnostics, Filter
from filters.core.beliefs import Mixture
from filters.core.needs import (
    require_equations,
    require_gaussian_noise,
)
from filters.numerics.gaussians import condition, root_of
from models import Model, Observation, Stream
from models.arrays import Array, Field
from models.parameters import NonNegative, Positive

_NUGGET = 1e-13  # share of the forecast's variance: some hundred times the rounding error


@dataclass(frozen=True)
class UnscentedKalmanFilter(Filter):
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

    def start(self, model: Model, rng: Stream) -> Mixture:
        return Mixture.gaussian(model.prior_mean, model.prior.cov)

    def _sigma_points(self, cov: Array) -> tuple[Array, Array]:
        """Their offsets from the mean (2d + 1, d), and their weights in means."""
        dim = len(cov)
        reach = self.alpha**2 * (dim + (max(3 - dim, 0) if self.kappa is None else self.kappa))
        arms = np.sqrt(reach) * root_of(cov).T
        offsets = np.vstack([np.zeros(dim), arms, -arms])
        weights = np.full(2 * dim + 1, 1 / (2 * reach))
        weights[0] = 1 - dim / reach
        return offsets, weights

    def _transform(self, function: Field, mean: Array, cov: Array) -> tuple[Array, Array, Array]:
        """The mean of function(X), its covariance with X, and its covariance."""
        offsets, weights = self._sigma_points(cov)
        values = function(mean + offsets)
        average = weights @ values
        weights[0] += 1 - self.alpha**2 + self.beta
        weighted = (values - average).T * weights
        return average, weighted @ offsets, weighted @ (values - average)

    def step(
        self, model: Model, belief: Mixture, observation: Observation, rng: Stream
    ) -> tuple[Mixture, Diagnostics]:
        mean, cov = belief.means[0], belief.covs[0]
        step, count = model.schedule(observation.start, observation.time)
        legs, length = (min(count, 1), count) if model.is_deterministic else (count, 1)
        for index in range(legs):
            time = observation.start + index * step
            noise = model.noise_at(time, step)
            if model.has_additive_noise:
                added = noise.cov
            else:
                offsets, weights = self._sigma_points(cov)
                added = noise.cov_over(mean + offsets, weights)
            mean, _, cov = self._transform(partial(model.flow, time=time, step=step, count=length), mean, cov)
            cov = cov + step * added
        if observation.missing:
            return Mixture.gaussian(mean, cov), {"loglik": 0.0}
        mean, cov, loglik = self.analyse(mean, cov, observation)
        return Mixture.gaussian(mean, self.inflation**2 * cov), {"loglik": loglik}

    def analyse(self, mean: Array, cov: Array, observation: Observation) -> tuple[Array, Array, float]:
        """The mean and covariance given the observation, and its log-likelihood."""
        moments = self._transform(observation.scaled_residuals, mean, cov)
        forecast, (mean, cov, evidence) = cov, condition(mean, cov, *moments, observation.whitening.variances)
        if not observation.whitening.has_density:
            # What was observed exactly has only rounding error left, and that has no Cholesky root.
            cov = cov + np.diag(_NUGGET * forecast.diagonal())
        return mean, (cov + cov.T) / 2, observation.log_constant + evidence
