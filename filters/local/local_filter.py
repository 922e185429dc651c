"""What the localised ensemble methods share: their radii, inflation by place, relaxation, rotation and blending."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from scipy import sparse

from filters.core.beliefs import Ensemble
from filters.core.needs import require_separate_channels
from filters.core.protocol import Filter
from filters.core.search import Search
from filters.core.step import Step
from filters.ensemble.ensemble_filter import EnsembleFilter, Prediction, inflated, predict
from filters.local.blending import Blend, archived, mean_correction
from filters.local.cross_validation import cross_validated_radius
from filters.numerics.gaussians import centre, rotated
from filters.numerics.inflation import Inflation, next_local_factors
from filters.numerics.patches import patches_for
from filters.numerics.subspace import Subspace
from models import InputError, Model, Observation, Stream
from models.arguments.settings import Fraction, NonNegative, Positive, Range
from models.geometry import Geometry
from models.model import in_use
from models.numerics.arrays import Array, rows
from models.sensors.reports import PointOperator

_PLAIN_RADIUS = 4.0  # without a layout; it suits Lorenz-96
_FEW_PAIRS = 10**6  # of components and channels; with more, a radius that reaches them all is too slow to try
_FIELD_RTPS = 0.5  # the middle of the range that is published for the flows


@dataclass(frozen=True)
class LocalEnsembleFilter(EnsembleFilter):
    """A subclass defines `update`."""

    inflation: Inflation = None  # type: ignore[assignment]  # for_model fills these in
    radius: Positive | Literal["auto"] = None  # type: ignore[assignment]
    rotate: bool = True
    rtps: NonNegative = None  # type: ignore[assignment]
    averaging: Fraction = field(default=0.0, kw_only=True)
    hybrid: Fraction = field(default=0.0, kw_only=True)
    large_scale: Annotated[float, Range(1)] = field(default=1.0, kw_only=True)
    vertical_radius: Positive | None = field(default=None, kw_only=True)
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
        if self.radius == "auto" and not _has_places(model.geometry):
            raise InputError(
                "radius=auto needs a model with a layout or positions, and a place for each component"
            )
        if (self.averaging or self.large_scale > 1) and not (model.geometry and model.geometry.neighbours):
            raise InputError("averaging and large_scale need a layout, or positions along one line")
        if self.vertical_radius and not (model.layout and model.layout.vertical):
            raise InputError("vertical_radius needs a layout with a vertical axis, such as z, level or depth")

    def search_space(self, model: Model) -> dict[str, Search]:
        space, geometry = super().search_space(model), model.geometry
        # The relaxation restores the spread where the analysis has taken it, so it leads and the inflation may help.
        space["rtps"] = Search(0.0, 0.95, log=True, origin=-0.3)
        space["inflation"] = Search(1.003, 1.15, log=True, origin=1.0, off=1.0)
        space["hybrid"] = Search(0.02, 0.6, log=True, off=0.0)
        if geometry is None or not _has_places(geometry):
            return space
        extent, points = geometry.longest_side()
        if points < 3:
            return space
        # A radius of half a ring is as good as none, and so is a whole side of a grid, if that is not too slow.
        space["radius"] = Search(0.6 * extent / points, extent / 2, log=True)
        if geometry.is_large_grid:
            is_cheap = len(geometry.states) * len(geometry.channels) <= _FEW_PAIRS
            longest = extent if is_cheap else max(extent / 6, 4 * extent / points)
            space["radius"] = Search(0.6 * extent / points, longest, log=True)
            space["rtps"] = Search(0.1, 0.95)
        if geometry.is_large_grid and geometry.neighbours:
            space.update(averaging=Search(0.1, 0.7, off=0.0), large_scale=Search(1.3, 3.0, log=True, off=1.0))
        if model.layout and (vertical := model.layout.vertical):
            # With the longest, the ends of the axis are at a taper of 0.99.
            longest = 8 * vertical.extent
            space["vertical_radius"] = Search(0.3 * vertical.spacing, longest, log=True, off=longest)
        return space

    @property
    def blend(self) -> Blend:
        return Blend(self.averaging, self.hybrid, self.large_scale)

    def with_vertical_radius(self, model: Model, radius: float) -> Model:
        """With a geometry in which `radius` reaches as far up and down as the vertical radius does."""
        if self.vertical_radius is None:
            return model
        return in_use(model, geometry=_stretched(model.geometry, radius / self.vertical_radius))

    def inflated_analysis(
        self, model: Model, members: Array, carried: dict[str, Array], observation: Observation, rng: Stream
    ) -> Step:
        if self.blend.is_plain:
            return super().inflated_analysis(model, members, carried, observation, rng)
        forecast = inflated(members.copy(), np.sqrt(carried.get("inflation", 1.0)))
        step = super().inflated_analysis(model, members, carried, observation, rng)
        radius: Any = step.diagnostics.get("chosen_radius", self.radius)
        return self.blended(
            self.with_vertical_radius(model, radius), step, forecast, carried, observation, radius
        )

    def blended(
        self,
        model: Model,
        step: Step,
        forecast: Array,
        carried: dict[str, Array],
        observation: Observation,
        radius: Any,
    ) -> Step:
        """The step with its mean corrected, given the `forecast` members (d, N) and what the last belief `carried`."""
        archive, belief = carried.get("archive"), step.belief
        correction = mean_correction(model, forecast, archive, observation, radius, self.blend)
        carried = dict(belief.carried)
        if self.hybrid:
            carried["archive"] = archived(archive, forecast)
        return replace(step, belief=Ensemble(belief.points + correction, carried=carried))

    def adapted_inflation(
        self, model: Model, factors: Array, observation: Observation, prediction: Prediction, step: Step
    ) -> Array:
        if model.geometry is None:
            return super().adapted_inflation(model, factors, observation, prediction, step)
        radius: Any = step.diagnostics.get("chosen_radius", self.radius)
        model = self.with_vertical_radius(model, radius)
        patches = patches_for(model, radius)
        tapers = patches.tapers(model.geometry, observation.seen, radius)
        variances = prediction.anomalies.var(axis=1, ddof=1)
        return next_local_factors(factors, tapers, patches.shares, prediction.residual, variances)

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
        channels = Subspace.of(prediction.anomalies).anomalies
        return cross_validated_radius(model.geometry, observation.seen, Subspace.of(members), channels)

    def analyse(self, model: Model, members: Array, observation: Observation, rng: Stream) -> Step:
        prediction = predict(members, observation)
        radius = self.radius_for(model, members, observation, prediction)
        prior_std = members.std(axis=1) if self.rtps else None
        members, loglik = self.update(
            self.with_vertical_radius(model, radius), members, observation, prediction, radius
        )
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


def _has_places(geometry: Geometry | None) -> bool:
    """Whether the radii to try can be told from it."""
    return geometry is not None and (geometry.layout is not None or not np.isnan(geometry.states).any())


@functools.lru_cache(maxsize=4)
def _stretched(geometry: Geometry, scale: float) -> Geometry:
    return geometry.with_vertical_scale(scale)


# What the serial methods share: each channel in turn moves the components and the later channels in its reach.


_LEAST_ROUND = 256  # channels; predicting them anew then costs little beside their updates


def in_rounds(model: Model, observation: Observation) -> Iterator[tuple[Geometry | None, Observation]]:
    """The observation in parts, each with the geometry of its channels.

    A channel moves only the later ones of its own part, and the next part is predicted anew from the members. So the
    work and the memory grow in proportion to the channels, however dense they are.
    """
    sensor, geometry, size = observation.sensor, model.geometry, max(model.dim, _LEAST_ROUND)
    if len(observation.values) <= size or geometry is None:
        yield geometry, observation
        return
    for first in range(0, len(observation.values), size):
        part = slice(first, first + size)
        if not observation.seen[part].any():
            continue
        some = Observation(sensor.part(part), observation.values[part], observation.start, observation.time)
        yield geometry.with_channels(geometry.channels[part]), some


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
