"""What the ensemble methods share: forecast, analyse, inflate."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from filters.core.base import Diagnostics, MakesStates, SamplingFilter
from filters.core.beliefs import Ensemble
from filters.core.innovations import compare_ensemble
from filters.core.needs import (
    require_gaussian_noise,
)
from filters.core.smoothing.ensemble import EnsembleLink
from filters.numerics.gaussians import centre
from filters.numerics.inflation import Inflation, carried_factor, next_inflation
from filters.numerics.weights import Diverged
from models import Model, Observation, Stream
from models.arrays import Array, rows


@dataclass(frozen=True)
class EnsembleFilter(SamplingFilter, MakesStates):
    """`inflation` multiplies the anomalies (members less their mean) after each analysis.

    With "adaptive" the factor is learned from the innovations, and it acts before each analysis.
    """

    inflation: Inflation = 1.0
    has_smoother: ClassVar[bool] = True

    def check(self, model: Model) -> None:
        require_gaussian_noise(model)

    def analyse(
        self, model: Model, members: Array, observation: Observation, rng: Stream
    ) -> tuple[Array, float]:
        """Forecast members (d, N), which may be overwritten, to analysed ones and the log-likelihood."""
        raise NotImplementedError

    def step(
        self, model: Model, belief: Ensemble, observation: Observation, rng: Stream
    ) -> tuple[Ensemble, Diagnostics]:
        forecast = model.advance(belief.points, observation.start, observation.time, rng)
        kept = forecast.T.copy() if observation.wants_link else None
        after, diagnostics = self._updated(model, belief, forecast, observation, rng)
        if kept is not None:
            factor = 1.0 if observation.missing else diagnostics.get("adapted_inflation", self.inflation)
            radius = getattr(self, "radius", 0.0)
            geometry = model.geometry if radius else None
            observation.link = EnsembleLink(
                belief.points.T, kept, after.points.T, float(factor), geometry, radius
            )
        return after, diagnostics

    def _updated(
        self, model: Model, belief: Ensemble, forecast: Array, observation: Observation, rng: Stream
    ) -> tuple[Ensemble, Diagnostics]:
        if observation.missing:
            return Ensemble(forecast, carried=belief.carried), {"loglik": 0.0}
        members = forecast.T.copy() if forecast is belief.points else rows(forecast)
        if self.inflation != "adaptive":
            members, loglik = self.analyse(model, members, observation, rng)
            return Ensemble(_inflated(members, self.inflation).T), {"loglik": loglik}
        factor = carried_factor(belief.carried)
        residual, anomalies = observed_anomalies(_inflated(members, factor**0.5), observation)
        carried = next_inflation(factor, residual, anomalies.var(axis=1, ddof=1))
        members, loglik = self.analyse(model, members, observation, rng)
        return Ensemble(members.T, carried=carried), {"loglik": loglik, "adapted_inflation": factor**0.5}


def _inflated(members: Array, factor: float) -> Array:
    """In place."""
    if factor != 1:
        mean = centre(members)
        members *= factor
        members += mean[:, None]
    return members


def observed_anomalies(members: Array, observation: Observation) -> tuple[Array, Array]:
    """The mean (r,) and anomalies (r, N) of the members' whitened residuals h(x) − y."""
    anomalies = rows(observation.residuals(members.T))
    residual = centre(anomalies)
    if not np.isfinite(residual.sum()):
        raise Diverged("a member is no longer finite")
    if observation.innovations is None:  # the first members that meet an observation are the forecast
        compare_ensemble(observation, residual, anomalies)
    return residual, anomalies
