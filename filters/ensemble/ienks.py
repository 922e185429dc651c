"""The iterative ensemble Kalman smoother of Bocquet and Sakov (2014), used as a filter.

With X the anomalies at the window's start, Gauss–Newton iterations on the weights w minimise
½ζ|w|² + ½|R^(−1/2)(y − h(M(mean + Xw)))|², where M runs the model to the newest observation y. The slopes
come from the members themselves, spread by the transform of the last iteration. ζ is N − 1, or with
adaptive inflation that of the finite-size prior (Bocquet, 2011).
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, NamedTuple

import numpy as np

from filters.core.beliefs import Ensemble
from filters.core.intervals import Interval, extended, intervals_of
from filters.core.needs import (
    require_equations,
    require_gaussian_noise,
)
from filters.core.protocol import SamplingFilter
from filters.core.search import INFLATIONS, Search
from filters.core.smoothing import EnsembleBackwardKernel
from filters.core.step import Diagnostics, Step
from filters.ensemble.ensemble_filter import Prediction, predict, whitened
from filters.numerics.gaussians import centre, rotated
from filters.numerics.inflation import Inflation
from models import Model, Observation, Stream
from models.arguments.settings import Count, NonNegative, Range
from models.numerics.arrays import Array, rows

# Squared length, for each channel, of a last step that shows the iterations to have gone astray. Without this
# check, a run on Lorenz-96 with an interval of 0.4 could be lost for good.
_ASTRAY = 1.0


class _Transform(NamedTuple):
    """The symmetric matrix scale · (I + V diag(factors − 1) Vᵀ), for orthonormal `directions` V (N, m)."""

    directions: Array
    factors: Array
    scale: float

    def of(self, anomalies: Array, power: int = 1) -> Array:
        along = anomalies @ self.directions * (self.factors**power - 1)
        return self.scale**power * (anomalies + along @ self.directions.T)


@dataclass(frozen=True)
class IterativeEnsembleSmoother(SamplingFilter):
    """The iterative ensemble Kalman smoother, used as a filter.

    It reports the state at the newest observation. Each member's process noise in the window is estimated
    along with its start. If the iterations do not settle, the forecast is analysed directly, the window
    starts again there, and the diagnostic `fallbacks` is 1.

    Args:
        samples: Number of members. By default 100.
        lag: How many observations back the window starts. 1 gives the iterative ensemble Kalman filter.
        iterations: The most Gauss–Newton iterations for one observation.
        tolerance: The iterations stop at a step whose squared length, in posterior deviations, is below this.
        inflation: Factor on the anomalies at the window's start after each analysis. "adaptive" uses the
            finite-size prior instead.
        rotate: Whether to mix the members by a random rotation after each analysis. It keeps their mean and
            covariance.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "ienks", lag=3).estimate.shape
        (5, 2)
    """

    lag: Annotated[int, Range(1), Search(1, 16, log=True)] = 2
    iterations: Annotated[Count, Search(1, 10, log=True)] = 10
    tolerance: NonNegative = 0.1
    inflation: Annotated[Inflation, replace(INFLATIONS, off="adaptive")] = "adaptive"
    rotate: bool = True
    usual_samples: ClassVar[int] = 100
    has_smoother: ClassVar[bool] = True
    keeps_bounds: ClassVar[bool] = False
    is_resumable: ClassVar[bool] = True

    def check(self, model: Model) -> None:
        require_gaussian_noise(model)
        require_equations(model)

    def step(self, model: Model, belief: Ensemble, observation: Observation, rng: Stream) -> Step:
        times = [*belief.carried.get("times", np.empty(0)).tolist(), observation.start, observation.time]
        inputs = extended(model, belief.carried.get("inputs"), len(times) - 1)
        intervals = intervals_of(model, times, inputs)
        noise = self._noise(newest := intervals[-1], rng)
        controls = np.concatenate([belief.carried.get("origins", belief.points.T), *noise])
        is_forecast, innovations, warning, kernel = True, None, "", None
        shown = None
        if observation.missing:
            present, diagnostics = _run(model, controls, intervals)[: model.dim], {"loglik": 0.0}
        else:
            controls, present, diagnostics, (first, arrived) = self._analyse(
                model, controls, intervals, observation
            )
            innovations, warning, shown = first.innovations, first.warning, (arrived[: model.dim].T, None)
            if is_forecast := bool(diagnostics["fallbacks"]):
                forecast = _run(model, np.concatenate([belief.points.T, *noise]), intervals[-1:])
                intervals = []
                controls, present, _, _ = self._analyse(model, forecast, intervals, observation)
            mean = centre(controls)
            if self.inflation != "adaptive":
                controls[: model.dim] *= self.inflation
            controls = (rotated(controls, rng) if self.rotate else controls) + mean[:, None]
        if observation.smoothing:
            # The analysed paths show best where to draw the line between the last two states.
            if is_forecast:
                earlier = np.concatenate([belief.points.T, *noise])
            else:
                earlier = _run(model, controls, intervals[:-1])
            later = _run(model, earlier, [newest])
            factor = 1.0 if self.inflation == "adaptive" else self.inflation
            kernel = EnsembleBackwardKernel(
                earlier[: model.dim], later, present, 1.0 if observation.missing else factor
            )
        if len(intervals) >= self.lag:
            controls, intervals = _run(model, controls, intervals[:1]), intervals[1:]
        carried = {
            "origins": controls,
            "times": np.array([interval.start for interval in intervals]),
            "inputs": inputs,
        }
        return Step(Ensemble(present.T, carried=carried), diagnostics, innovations, shown, warning, kernel)

    def _noise(self, interval: Interval, rng: Stream) -> list[Array]:
        """For each substep, what it adds to each member (d, N). If that depends on the state, its normal draws."""
        model, start, step, count = interval
        if not model.has_additive_noise:
            return [rng.normals(self.samples, model.noise_at(start).width).T for _ in range(count)]
        zeros = np.zeros((self.samples, model.dim))
        if model.is_deterministic:
            count = 0
        return [model.disturb(zeros, start + index * step, step, rng).T for index in range(count)]

    def _analyse(
        self, model: Model, anomalies: Array, intervals: list[Interval], observation: Observation
    ) -> tuple[Array, Array, Diagnostics, tuple[Prediction, Array]]:
        """The members at both ends of the window, given the observation. Also the first prediction and run."""
        mean, count = centre(anomalies), anomalies.shape[1]
        weights, transform = np.zeros(count), _Transform(np.zeros((count, 0)), np.zeros(0), 1.0)
        for iteration in range(1, self.iterations + 1):
            controls = (mean + anomalies @ weights)[:, None] + transform.of(anomalies)
            present = _run(model, controls, intervals)
            residual, observed = whitened(present, observation)
            slopes, former = transform.of(observed, -1), transform
            left, values, right = np.linalg.svd(slopes, full_matrices=False)
            certainty = self._certainty(weights)
            factors = np.sqrt(certainty / (certainty + values**2))
            transform = _Transform(right.T, factors, math.sqrt((count - 1) / certainty))
            gradient = residual @ slopes + certainty * weights
            change = -transform.of(gradient, 2) / (count - 1)
            weights = weights + change
            if iteration == 1:
                first = predict(present, observation), present.copy()
                distance = residual @ residual - np.square(residual @ left) @ (1 - factors**2)
                loglik = observation.log_constant + np.log(factors).sum() - 0.5 * distance
            if (length := -change @ gradient) < self.tolerance:
                break
        # The last step is small, so the members at the end take it linearly, without another run.
        centres = centre(present)
        present = former.of(present, -1)
        return (
            (mean + anomalies @ weights)[:, None] + transform.of(anomalies),
            (centres + present @ change)[:, None] + transform.of(present),
            {
                "loglik": loglik,
                "iterations": iteration,
                "rounds": iteration,  # its released name
                "fallbacks": iteration > 2 and length > _ASTRAY * len(residual),
            },
            first,
        )

    def _certainty(self, weights: Array) -> float:
        count = len(weights)
        if self.inflation != "adaptive":
            return count - 1.0
        return count / (1 + 1 / count + weights @ weights)

    def work(self, model: Model) -> float:
        return 4 * self.lag * super().work(model) + 20.0 * self.samples * model.dim**2

    def memory(self, model: Model) -> float:
        return super().memory(model) * (2 if model.is_deterministic else 2 + self.lag * model.substeps)


def _run(model: Model, controls: Array, intervals: list[Interval]) -> Array:
    """The members at the end of the intervals, followed by the rows of noise that they have not used yet."""
    x, unused = controls[: model.dim], controls[model.dim :]
    for driven, start, step, count in intervals:
        if model.is_deterministic:
            x = rows(driven.flow(x.T, start, step, count))
            continue
        for time in (start + index * step for index in range(count)):
            moved = driven.flow(x.T, time, step)
            if model.has_additive_noise:
                x, unused = rows(moved) + unused[: model.dim], unused[model.dim :]
            else:
                noise = driven.noise_at(time)
                draws, unused = unused[: noise.width].T, unused[noise.width :]
                x = rows(noise.perturb(moved, draws, math.sqrt(step), x.T))
    return np.concatenate([x, unused])
