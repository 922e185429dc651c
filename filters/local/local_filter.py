"""What the localised ensemble methods share: a radius, relaxation to the prior spread, and a rotation."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
from scipy import sparse

from filters.core.beliefs import Ensemble
from filters.core.needs import require_separate_channels
from filters.core.protocol import Filter
from filters.core.step import Step
from filters.ensemble.ensemble_filter import EnsembleFilter, Prediction, predict
from filters.local.cross_validation import cross_validated
from filters.numerics.gaussians import centre, rotated
from filters.numerics.inflation import Inflation
from filters.numerics.patches import patches_for
from filters.numerics.subspace import Linearised, Subspace, gauss_newton
from models import InputError, Model, Observation, Stream
from models.arguments.settings import NonNegative, Positive
from models.geometry import Geometry
from models.numerics.arrays import Array, rows
from models.sensors.reports import PointOperator

_PLAIN_RADIUS = 4.0  # without a layout; it suits Lorenz-96
_FIELD_RTPS = 0.5  # the middle of the range that is published for the flows


@dataclass(frozen=True)
class LocalEnsembleFilter(EnsembleFilter):
    """A subclass defines `update`."""

    inflation: Inflation = None  # type: ignore[assignment]  # for_model fills these in
    radius: Positive | Literal["auto"] = None  # type: ignore[assignment]
    rotate: bool = True
    rtps: NonNegative = None  # type: ignore[assignment]
    usual_samples: ClassVar[int] = 40
    usual_inflation: ClassVar[Inflation] = 1.0

    def for_model(self, model: Model) -> Filter:
        radius = self.radius or ("auto" if model.layout else _PLAIN_RADIUS)
        rtps = self.rtps
        if rtps is None:
            # An inflation that the user gives already makes up for the spread that the analysis takes.
            is_inflated = self.inflation not in (None, 1.0)
            is_field = radius == "auto" or (model.geometry is not None and model.geometry.is_large_grid)
            rtps = 0.0
            if is_field and model.is_deterministic and not is_inflated:
                rtps = _FIELD_RTPS
        filled = replace(self, inflation=self.inflation or self.usual_inflation, radius=radius, rtps=rtps)
        return EnsembleFilter.for_model(filled, model)

    def check(self, model: Model) -> None:
        super().check(model)
        require_separate_channels(model)
        if self.radius == "auto" and (model.geometry is None or np.isnan(model.geometry.states).any()):
            raise InputError(
                "radius=auto needs a model with a layout or positions, and a place for each component"
            )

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
        return cross_validated(model.geometry, observation.seen, Subspace.of(members), [channels]).radius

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
        return Step(Ensemble(members.T), diagnostics, prediction.innovations, doubt=prediction.warning)

    def finished(self, members: Array, prior_std: Array | None, rng: Stream) -> Array:
        """Relaxed to the prior spread as by Whitaker and Hamill (2012), and rotated."""
        mean = centre(members)
        if prior_std is not None:
            std = members.std(axis=1)
            ratio = np.divide(prior_std, std, out=np.ones_like(std), where=std > 0)
            members *= (1 + self.rtps * (ratio - 1))[:, None]
        if self.rotate:
            members = rotated(members, rng)
        members += mean[:, None]
        return members


def transformed(
    model: Model, members: Array, observation: Observation, prediction: Prediction, radius: float
) -> Array:
    """The members (d, N) after the LETKF's analysis."""
    patches = patches_for(model, radius)
    tapers = patches.tapers(model.geometry, observation.seen, radius)
    update = gauss_newton(tapers, Linearised.of_residuals(prediction.residual, prediction.anomalies))
    return update.members(patches, Subspace.of(members))


# What the serial methods share: each channel in turn moves the components and the later channels in its reach.


@functools.lru_cache(maxsize=4)
def reach_of(geometry: Geometry | None, radius: float, dim: int, channels: int) -> sparse.csr_array:
    """For each channel, the tapers of the components and then of the channels: (r, d + r)."""
    if geometry is None:
        return sparse.csr_array(np.ones((channels, dim + channels)))
    places = np.concatenate([geometry.states, geometry.channels])
    return geometry.tapers(geometry.channels, places, radius)


# Each channel as one number for each member, with a likelihood that depends on that number alone.

LogLikelihood = Callable[[Array, Array | slice], Array]


def channel_values(members: Array, observation: Observation) -> tuple[Array, LogLikelihood]:
    """The seen channels' numbers (r, N), and the log-likelihood of any numbers (m, k) for some m of them.

    A report's number is the value at its place, before the sensor's function. Any other's is its whitened residual.
    """
    operator, log_density = observation.sensor.observe, observation.sensor.distribution.log_density
    if not isinstance(operator, PointOperator) or operator.function is None:
        return rows(observation.residuals(members.T)), lambda numbers, _: log_density(numbers)
    function = operator.function
    root = observation.whitening.root
    values = observation.values[observation.seen]

    def log_likelihood(numbers: Array, part: Array | slice) -> Array:
        return log_density((function(numbers) - values[part, None]) * root[part, None])

    return (operator.matrix @ members)[observation.seen], log_likelihood
