"""Three-dimensional variational assimilation (3D-Var), as in Lorenc (1986).

The estimate minimises ½(x − f)ᵀB⁻¹(x − f) + ½|R^(−1/2)(y − h(x))|², where f is the forecast of the last
estimate. The background covariance B is a multiple of the climate's covariance.
"""

from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np

from filters.core.beliefs import Mixture
from filters.core.innovations import seen_in
from filters.core.needs import (
    require_equations,
    require_gaussian_noise,
)
from filters.core.search import Search
from filters.core.step import Step
from filters.gaussian.kalman import local_tangent
from filters.numerics.gaussians import condition, factorise, root_of
from filters.numerics.inflation import Inflation, adapted
from filters.variational.climatology import ClimateFilter
from models import Model, Observation, Stream
from models.arguments.settings import Count
from models.numerics.arrays import Array

_PRIOR_STD = 0.3  # of the scale's logarithm; it has decades to travel, where an inflation has a few percent
_SETTLED = 1e-3  # fall in the cost, which is of the order of the number of channels


@dataclass(frozen=True)
class Var3D(ClimateFilter):
    """3D-Var, whose background covariance has a fixed shape.

    Args:
        spin_up: Intervals of length dt that free runs of the model get to settle. As many more give the
            climate's mean and covariance.
        scale: The background covariance is this times the climate's. An "adaptive" scale is learned from the
            innovations.
        iterations: The most Gauss–Newton steps, for a sensor that is not linear.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "var3d", spin_up=20).estimate.shape
        (5, 2)
    """

    scale: Annotated[Inflation, Search(0.002, 2.0, log=True)] = "adaptive"
    iterations: Count = 10
    keeps_bounds: ClassVar[bool] = False
    is_resumable: ClassVar[bool] = True

    def check(self, model: Model) -> None:
        super().check(model)
        require_gaussian_noise(model)
        require_equations(model)

    def start(self, model: Model, rng: Stream) -> Mixture:
        climate = self.climate(model, rng).covs[0]
        # Before any innovation, the prior is the best guide to the size of a forecast's error.
        first = np.clip(model.prior.cov.trace() / (climate.trace() + 1e-300), 0.01, 1.0)
        carried = {"climate": climate, "scale": np.array(first if self.scale == "adaptive" else self.scale)}
        return Mixture.gaussian(model.prior_mean, model.prior.cov, carried)

    def step(self, model: Model, belief: Mixture, observation: Observation, rng: Stream) -> Step:
        forecast = model.flow(
            belief.means, observation.start, *model.schedule(observation.start, observation.time)
        )[0]
        carried, scale = belief.carried, float(belief.carried["scale"])
        background = scale * carried["climate"]
        if observation.missing:
            return Step(Mixture.gaussian(forecast, background, carried), {"loglik": 0.0})
        residual, matrix = local_tangent(
            model, observation.residuals, forecast, np.sqrt(background.diagonal())
        )
        variances = (matrix @ background * matrix).sum(axis=1)
        if self.scale == "adaptive":
            carried = {**carried, "scale": np.array(adapted(scale, residual, variances, _PRIOR_STD))}
        mean, cov, loglik = self._minimise(model, forecast, background, observation)
        diagnostics = {"loglik": loglik, "background_scale": scale}
        innovations = -residual / np.sqrt(1 + variances)

        def predicted() -> Array:
            return seen_in(observation, forecast, root_of(background))

        return Step(Mixture.gaussian(mean, cov, carried), diagnostics, innovations, predicted=predicted)

    def _minimise(
        self, model: Model, forecast: Array, background: Array, observation: Observation
    ) -> tuple[Array, Array, float]:
        """The minimum, the inverse Hessian there, and the log-likelihood by Laplace's approximation."""
        x, inverse = forecast, factorise(background[None])[1][0]
        lengths = np.append(0.5 ** np.arange(6), 0.0)[:, None]
        for _ in range(self.iterations):
            residual, matrix = local_tangent(model, observation.residuals, x, np.sqrt(background.diagonal()))
            cross = matrix @ background
            target, cov, evidence = condition(
                forecast,
                background,
                residual + matrix @ (forecast - x),
                cross,
                cross @ matrix.T,
                np.ones(len(cross)),
            )
            trials = x + lengths * (target - x)
            costs = np.square(np.hstack([(trials - forecast) @ inverse.T, observation.residuals(trials)]))
            costs = np.nan_to_num(costs.sum(axis=1), nan=np.inf)
            x = trials[costs.argmin()]
            if not costs[-1] - costs.min() > _SETTLED:
                break
        return x, (cov + cov.T) / 2, observation.log_constant + evidence
