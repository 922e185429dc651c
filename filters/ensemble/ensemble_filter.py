"""What the ensemble methods share: forecast, analyse, inflate."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from filters.core.beliefs import Ensemble
from filters.core.domains import truncated
from filters.core.innovations import of_ensemble
from filters.core.needs import (
    require_gaussian_noise,
)
from filters.core.protocol import MakesStates, SamplingFilter
from filters.core.smoothing import EnsembleBackwardKernel
from filters.core.step import Step
from filters.numerics.gaussians import centre
from filters.numerics.inflation import Inflation, carried_factor, next_inflation
from filters.numerics.weights import Diverged
from models import Model, Observation, Stream
from models.numerics.arrays import Array, rows


@dataclass(frozen=True)
class EnsembleFilter(SamplingFilter, MakesStates):
    """`inflation` multiplies the anomalies (members less their mean) after each analysis.

    With "adaptive" the factor is learned from the innovations, and it acts before each analysis.
    """

    inflation: Inflation = 1.0
    has_smoother: ClassVar[bool] = True
    keeps_bounds: ClassVar[bool] = True
    is_resumable: ClassVar[bool] = True

    def check(self, model: Model) -> None:
        require_gaussian_noise(model)

    def analyse(self, model: Model, members: Array, observation: Observation, rng: Stream) -> Step:
        """Take the observation into the forecast members (d, N), which may be overwritten."""
        raise NotImplementedError

    def step(self, model: Model, belief: Ensemble, observation: Observation, rng: Stream) -> Step:
        forecast = model.advance(belief.points, observation.start, observation.time, rng)
        if observation.smoothing or forecast is belief.points:
            members = forecast.T.copy()
        else:
            members = rows(forecast)
        if observation.missing:
            step, factor = Step(Ensemble(members.T, carried=belief.carried), {"loglik": 0.0}), 1.0
        elif self.inflation == "adaptive":
            step = self._adaptive_analysis(model, members, carried_factor(belief.carried), observation, rng)
            factor = step.diagnostics["adapted_inflation"]
        else:
            step, factor = self.analyse(model, members, observation, rng), self.inflation
            step = replace(step, belief=Ensemble(inflated(rows(step.belief.points), factor).T))
        step = within_bounds(step, model)
        if not observation.smoothing:
            return step
        radius = step.diagnostics.get("chosen_radius", getattr(self, "radius", 0.0) or 0.0)
        radius = 0.0 if radius == "auto" else radius  # nothing was observed
        geometry = model.geometry if radius else None
        factor *= step.diagnostics.get("relaxation", 1.0)
        kernel = EnsembleBackwardKernel(
            belief.points.T, forecast.T, step.belief.points.T, factor, geometry, radius
        )
        return replace(step, backward_kernel=kernel)

    def _adaptive_analysis(
        self, model: Model, members: Array, factor: float, observation: Observation, rng: Stream
    ) -> Step:
        """`factor` multiplies the forecast's variance."""
        prediction = predict(inflated(members, factor**0.5), observation)
        carried = next_inflation(factor, prediction.residual, prediction.anomalies.var(axis=1, ddof=1))
        step = self.analyse(model, members, observation, rng)
        diagnostics = {**step.diagnostics, "adapted_inflation": factor**0.5}
        belief = Ensemble(step.belief.points, carried=carried)
        return Step(belief, diagnostics, prediction.innovations, doubt=prediction.warning)


def within_bounds(step: Step, model: Model) -> Step:
    if model.bounds is None:
        return step
    members = truncated(step.belief.points.T.copy(), model.bounds)
    return replace(step, belief=Ensemble(members.T, carried=step.belief.carried))


def inflated(members: Array, factor: float) -> Array:
    """In place."""
    if factor != 1:
        mean = centre(members)
        members *= factor
        members += mean[:, None]
    return members


class Prediction(NamedTuple):
    """The mean (r,) and the anomalies (r, N) of the members' whitened residuals h(x) − y, and what they show."""

    residual: Array
    anomalies: Array
    innovations: Array
    warning: str

    def step(self, members: Array, loglik: float) -> Step:
        """That which ends with these analysed members (d, N)."""
        return Step(Ensemble(members.T), {"loglik": loglik}, self.innovations, doubt=self.warning)


def predict(members: Array, observation: Observation) -> Prediction:
    anomalies = rows(observation.residuals(members.T))
    residual = centre(anomalies)
    if not np.isfinite(residual.sum()):
        raise Diverged("a member is no longer finite")
    return Prediction(residual, anomalies, *of_ensemble(residual, anomalies))
