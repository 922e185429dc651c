"""The local iterative ensemble Kalman smoother of Bocquet (2016).

The members are kept at the start of a window of intervals. Each iteration runs them through the window, and takes a
Gauss–Newton step for each patch, with the local analysis of `letkf`. Only the newest observation is used, so each
is used once. The patches stay in their places while the flow moves on, which limits the useful lag.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np

from filters.core.beliefs import Ensemble
from filters.core.search import Search
from filters.core.step import Step
from filters.ensemble.ensemble_filter import Prediction, inflated, predict, whitened
from filters.local.blending import Blend
from filters.local.local_filter import LocalEnsembleFilter
from filters.local.transform import transformed
from filters.numerics.patches import patches_for
from filters.numerics.subspace import Linearised, Subspace, gauss_newton
from models import InputError, Model, Observation, Stream
from models.arguments.settings import Count, Positive
from models.numerics.arrays import Array, rows


def _run(model: Model, members: Array, times: list[float], rng: Stream) -> Array:
    points = members.T
    for start, stop in itertools.pairwise(times):
        points = model.advance(points, start, stop, rng)
    return np.array(points.T, order="C")


@dataclass(frozen=True)
class LocalIterativeSmoother(LocalEnsembleFilter):
    """The local iterative ensemble Kalman smoother, for large models whose intervals are not linear.

    With process noise the members cannot be run again from an update, so it takes one iteration, as `letkf` does.

    Args:
        samples: Number of members. By default 40.
        inflation: Factor on the anomalies (the members less their mean) after each analysis. By default 1.02.
        radius: Distance at which the taper is about exp(−½). The taper's half-width is 1.82 times this. With
            "auto" it is chosen at each time by cross-validation. By default "auto" with a layout, and else 4.
        rotate: Whether to mix the members by a random rotation after each analysis. It keeps their mean and
            covariance.
        rtps: Share by which each component's spread is relaxed back to that before the analysis. By default 0.5
            if there is no process noise, no `inflation` is given, and the radius is "auto" or the grid has several
            axes. Otherwise it is 0.
        lag: Intervals in the window. A model with inputs has one.
        iterations: Runs through the window for each observation.
        averaging: Share of the covariance that comes from copies of the anomalies, moved by one grid point. Like
            `hybrid` and `large_scale`, it improves the mean alone.
        hybrid: Share of the covariance that is static. That part comes from the anomalies of 40 earlier forecasts.
        large_scale: The smooth part of the anomalies is localised with this many times the radius.
        vertical_radius: The radius along a layout's vertical axis, in that axis's unit. By default all axes have
            one radius.

    Examples:
        >>> run = models.lorenz96(dim=12, diffusion=0, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "lienks", lag=2).estimate.shape
        (5, 12)
    """

    inflation: Positive = None  # type: ignore[assignment]  # for_model fills it in
    lag: Annotated[Count, Search(1, 8, log=True)] = 1
    iterations: Annotated[Count, Search(1, 4, log=True)] = 3
    usual_inflation: ClassVar[Positive] = 1.02
    most_samples: ClassVar[int] = 40  # each patch decomposes a matrix of that size in each iteration
    has_likelihood: ClassVar[bool] = False
    has_smoother: ClassVar[bool] = False
    keeps_bounds: ClassVar[bool] = False
    is_resumable: ClassVar[bool] = True

    def check(self, model: Model) -> None:
        super().check(model)
        if self.lag > 1 and not self.blend.is_plain:
            raise InputError("averaging, hybrid and large_scale act on the present, so they need lag=1")

    def search_space(self, model: Model) -> dict[str, Search]:
        """With process noise it has no iterations. Else the blends give way to the lag, except on a large grid."""
        space = super().search_space(model)
        if not model.is_deterministic:
            idle: tuple[str, ...] = ("lag", "iterations")
        elif model.geometry and model.geometry.is_large_grid and self.lag == 1:
            idle = ("lag",)
        else:
            idle = Blend._fields
        return {name: search for name, search in space.items() if name not in idle}

    def runs_for_each_sample(self, model: Model) -> float:
        if not model.is_deterministic:
            return 1
        if self.lag == 1 or model.input_dim:
            return self.iterations
        return self.iterations * self.lag + 1  # the window's start moves on too

    def step(self, model: Model, belief: Ensemble, observation: Observation, rng: Stream) -> Step:
        if observation.missing or not model.is_deterministic:
            kept = {name: array for name, array in belief.carried.items() if name == "archive"}
            return super().step(model, Ensemble(belief.points, carried=kept), observation, rng)
        earliest = rows(belief.carried.get("earliest", belief.points))
        times = [*belief.carried.get("times", np.array([observation.start])).tolist(), observation.time]
        prior, now = Subspace.of(earliest), _run(model, earliest, times, rng)
        first = predict(now, observation)
        radius, forecast_std = self.radius_for(model, now, observation, first), now.std(axis=1)
        model, forecast = self.with_vertical_radius(model, radius), now
        patches = patches_for(model, radius)
        tapers, former, update = patches.tapers(model.geometry, observation.seen, radius), None, None
        for _ in range(self.iterations):
            if update is not None:
                former, now = update, _run(model, update.members(patches, prior), times, rng)
            update = gauss_newton(tapers, Linearised.of_residuals(*whitened(now, observation)), former)
        assert update is not None
        # The last step is linear, so it needs no model run.
        now, carried = update.beyond(former).members(patches, Subspace.of(now)), {}
        if self.lag > 1 and not model.input_dim:
            moved = self._widened(update.members(patches, prior), earliest.std(axis=1), rng)
            if len(times) > self.lag:
                moved, times = _run(model, moved, times[:2], rng), times[1:]
            carried = {"earliest": moved.T, "times": np.array(times)}
        after = Ensemble(self._widened(now, forecast_std, rng).T, carried=carried)
        step = Step(after, {"loglik": math.nan}, first.innovations, (forecast.T, None), first.warning)
        if self.blend.is_plain:
            return step
        return self.blended(model, step, forecast, belief.carried, observation, radius)

    def _widened(self, members: Array, prior_std: Array, rng: Stream) -> Array:
        return inflated(self.finished(members, prior_std if self.rtps else None, rng), self.inflation)

    def update(
        self, model: Model, members: Array, observation: Observation, prediction: Prediction, radius: float
    ) -> tuple[Array, float]:
        return transformed(model, members, observation, prediction, radius), math.nan

    def work(self, model: Model) -> float:
        return self.iterations * self.lag * super().work(model)
