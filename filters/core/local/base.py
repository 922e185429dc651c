"""What the localised ensemble methods share: a radius, relaxation to the prior spread, and a rotation."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from filters.core.base import Filter
from filters.core.beliefs import Ensemble
from filters.core.ensemble_filter import EnsembleFilter, Prediction, predict
from filters.core.local.choice import cross_validated
from filters.core.local.patches import patches_for
from filters.core.local.span import Linearised, Span, gauss_newton
from filters.core.step import Step
from filters.numerics.gaussians import centre
from filters.numerics.localisation import require_separate_channels
from filters.numerics.rotation import rotated
from models import InputError, Model, Observation, Stream
from models.arguments.settings import NonNegative, Positive
from models.numerics.arrays import Array

_PLAIN_RADIUS = 4.0  # without a layout; it suits Lorenz-96
_FIELD_RTPS = 0.5  # the middle of the range that is published for the flows


@dataclass(frozen=True)
class LocalEnsembleFilter(EnsembleFilter):
    """A subclass defines `update`."""

    radius: Positive | Literal["auto"] = None  # type: ignore[assignment]  # for_model fills it in
    rotate: bool = True
    rtps: NonNegative = None  # type: ignore[assignment]
    usual_samples: ClassVar[int] = 40

    def for_model(self, model: Model) -> Filter:
        radius = self.radius or ("auto" if model.layout else _PLAIN_RADIUS)
        usual = _FIELD_RTPS if model.layout and model.is_deterministic else 0.0
        rtps = usual if self.rtps is None else self.rtps
        return EnsembleFilter.for_model(replace(self, radius=radius, rtps=rtps), model)

    def check(self, model: Model) -> None:
        super().check(model)
        require_separate_channels(model)
        if self.radius == "auto" and not model.layout:
            raise InputError("radius=auto needs a model with a layout")

    def update(
        self, model: Model, members: Array, observation: Observation, prediction: Prediction, radius: float
    ) -> tuple[Array, float]:
        """The analysed members (d, N) and the log-likelihood. The forecast `members` may be overwritten."""
        raise NotImplementedError

    def radius_for(
        self, model: Model, members: Array, observation: Observation, prediction: Prediction
    ) -> float:
        if self.radius != "auto":
            return self.radius or _PLAIN_RADIUS
        assert model.geometry is not None
        channels = Linearised.of_residuals(prediction.residual, prediction.anomalies)
        return cross_validated(model.geometry, observation.seen, Span.of(members), [channels]).radius

    def analyse(self, model: Model, members: Array, observation: Observation, rng: Stream) -> Step:
        prediction = predict(members, observation)
        radius = self.radius_for(model, members, observation, prediction)
        prior_std = members.std(axis=1) if self.rtps else None
        members, loglik = self.update(model, members, observation, prediction, radius)
        diagnostics = {"loglik": loglik, **({"chosen_radius": radius} if self.radius == "auto" else {})}
        variance = members.var(axis=1).sum() if self.rtps else 0.0
        members = self.finished(members, prior_std, rng)
        if variance:
            diagnostics["relaxation"] = float(np.sqrt(members.var(axis=1).sum() / variance))
        return Step(Ensemble(members.T), diagnostics, prediction.innovations, doubt=prediction.doubt)

    def finished(self, members: Array, prior_std: Array | None, rng: Stream) -> Array:
        """Relaxed to the prior spread as by Whitaker and Hamill (2012), and rotated."""
        mean = centre(members)
        if prior_std is not None:
            std = members.std(axis=1)
            ratio = np.divide(prior_std, std, out=np.ones_like(std), where=std > 0)
            members *= (1 + self.rtps * (ratio - 1))[:, None]
        members = rotated(members, rng) if self.rotate else members
        members += mean[:, None]
        return members


def transformed(
    model: Model, members: Array, observation: Observation, prediction: Prediction, radius: float
) -> Array:
    """The members (d, N) after the LETKF's analysis."""
    patches = patches_for(model, radius)
    tapers = patches.tapers(model.geometry, observation.seen, radius)
    update = gauss_newton(tapers, Linearised.of_residuals(prediction.residual, prediction.anomalies))
    return update.members(patches, Span.of(members))
