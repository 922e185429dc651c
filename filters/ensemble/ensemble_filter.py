"""What the ensemble methods share: forecast, analyse, inflate."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np

from filters.core.beliefs import Ensemble
from filters.core.domains import truncated
from filters.core.innovations import of_ensemble, through_curve
from filters.core.needs import (
    require_gaussian_noise,
)
from filters.core.protocol import MakesStates, SamplingFilter
from filters.core.search import INFLATIONS
from filters.core.smoothing import EnsembleBackwardKernel
from filters.core.step import Step
from filters.numerics.gaussians import centre
from filters.numerics.inflation import Inflation, next_inflation
from filters.numerics.weights import Diverged
from models import Model, Observation, Stream
from models.numerics.arrays import Array, rows


@dataclass(frozen=True)
class EnsembleFilter(SamplingFilter, MakesStates):
    """`inflation` multiplies the anomalies (members less their mean) after each analysis.

    With "adaptive" the factor is learned from the innovations, and it acts before each analysis.
    """

    inflation: Annotated[Inflation, INFLATIONS] = 1.0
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
            step = Step(Ensemble(members.T, carried=belief.carried), {"loglik": 0.0})
        else:
            step = self.inflated_analysis(model, members, belief.carried, observation, rng)
        step = within_bounds(step, model)
        if not observation.smoothing:
            return step
        radius = step.diagnostics.get("chosen_radius", getattr(self, "radius", 0.0) or 0.0)
        radius = 0.0 if radius == "auto" else radius  # nothing was observed
        geometry = model.geometry if radius else None
        factor = 1.0
        if not observation.missing:
            inflation: Any = step.diagnostics.get("adapted_inflation", self.inflation)
            factor = inflation * step.diagnostics.get("relaxation", 1.0)
        kernel = EnsembleBackwardKernel(
            belief.points.T, forecast.T, step.belief.points.T, factor, geometry, radius
        )
        return replace(step, backward_kernel=kernel)

    def inflated_analysis(
        self, model: Model, members: Array, carried: dict[str, Array], observation: Observation, rng: Stream
    ) -> Step:
        """`analyse` with the inflation. `carried` is that of the last belief."""
        if self.inflation != "adaptive":
            step = self.analyse(model, members, observation, rng)
            return replace(step, belief=Ensemble(inflated(rows(step.belief.points), self.inflation).T))
        factors = carried.get(
            "inflation", np.array(1.0)
        )  # on the forecast's variance: one, or one for each component
        prediction = predict(inflated(members, np.sqrt(factors)), observation)
        step = self.analyse(model, members, observation, rng)
        carried = {"inflation": self.adapted_inflation(model, factors, observation, prediction, step)}
        diagnostics = {**step.diagnostics, "adapted_inflation": float(np.sqrt(factors.mean()))}
        belief = Ensemble(step.belief.points, carried=carried)
        return Step(belief, diagnostics, prediction.innovations, doubt=prediction.warning)

    def adapted_inflation(
        self, model: Model, factors: Array, observation: Observation, prediction: "Prediction", step: Step
    ) -> Array:
        """The factors on the next forecast's variance, after this `step`."""
        variances = prediction.anomalies.var(axis=1, ddof=1)
        return next_inflation(float(factors), prediction.residual, variances)["inflation"]

    def runs_for_each_sample(self, model: Model) -> float:
        return 1


def within_bounds(step: Step, model: Model) -> Step:
    if model.bounds is None:
        return step
    members = truncated(step.belief.points.T.copy(), model.bounds)
    return replace(step, belief=Ensemble(members.T, carried=step.belief.carried))


def inflated(members: Array, factor: float | Array) -> Array:
    """In place, by one factor or by one for each component (d,)."""
    if isinstance(factor, np.ndarray) and factor.ndim:
        factor = factor[:, None]
    elif factor == 1:
        return members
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


def whitened(members: Array, observation: Observation) -> tuple[Array, Array]:
    """The mean (r,) and the anomalies (r, N) of the members' whitened residuals."""
    anomalies = rows(observation.residuals(members.T))
    residual = centre(anomalies)
    if not np.isfinite(residual.sum()):
        raise Diverged("a member is no longer finite")
    return residual, anomalies


def predict(members: Array, observation: Observation) -> Prediction:
    residual, anomalies = whitened(members, observation)
    innovations, warning = of_ensemble(residual, anomalies)
    if (curved := through_curve(observation, members)) is not None:
        innovations = curved
    return Prediction(residual, anomalies, innovations, warning)
