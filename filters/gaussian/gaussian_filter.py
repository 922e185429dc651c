"""What the Kalman filters share: the square-root form of the forecast and the analysis.

The state is m + Lξ with ξ ~ N(0, I). Each filter has its own way to write a function of it as a line in ξ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from filters.core.beliefs import Mixture
from filters.core.innovations import seen_in
from filters.core.protocol import Filter, GaussianSteps
from filters.core.smoothing import GaussianBackwardKernel, with_origin
from filters.core.step import Step
from filters.numerics import strides
from filters.numerics.gaussians import root_of
from filters.numerics.roots import Gaussian, conditioned, mapped, triangular
from models import Model, Observation, Stream
from models.noise import Noise, StateNoise
from models.numerics.arrays import Array, Field

_MOST_GAPS = 100  # whose loops are remembered


def gaussian_of(belief: Mixture) -> Gaussian:
    root = belief.carried.get("root")
    return Gaussian(belief.means[0], root_of(belief.covs[0]) if root is None else root)


def belief_of(state: Gaussian, **carried: Array) -> Mixture:
    cov = state.root @ state.root.T
    return Mixture(
        np.ones(1), np.array(state.mean, float, ndmin=2), cov[None], {**carried, "root": state.root}
    )


class Linearisation(NamedTuple):
    """function(m + Lξ) ≈ value + slope·ξ + rest·noise, with shapes (r,), (r, d) and (r, k)."""

    value: Array
    slope: Array
    rest: Array


class Analysis(NamedTuple):
    state: Gaussian
    loglik: float
    innovations: Array | None


# Given a state, the whitened sensor and rows of values, it fills the results and returns the last root.
Loop = Callable[[Gaussian, strides.Sensor, Array, strides.Results], Array]


def _whitened(observation: Observation) -> strides.Sensor:
    if observation.missing:
        return np.zeros((0, len(observation.values))), np.zeros(0), 0.0
    root, constant, variances, _ = observation.whitening
    matrix = np.zeros((len(root), len(observation.values)))
    if root.ndim == 1:
        matrix[:, observation.seen] = np.diag(root)
    else:
        matrix[:, observation.seen] = root
    return matrix, variances, constant


@dataclass(frozen=True)
class GaussianFilter(Filter):
    """A filter whose belief is one Gaussian."""

    has_smoother: ClassVar[bool] = True
    keeps_bounds: ClassVar[bool] = False
    is_resumable: ClassVar[bool] = True

    def linearise(self, function: Field, state: Gaussian) -> Linearisation:
        raise NotImplementedError

    def linearised(self, model: Model, function: Field, state: Gaussian) -> Linearisation:
        """`linearise`, for a filter that must know the model to do that."""
        return self.linearise(function, state)

    def linearised_flow(
        self, model: Model, state: Gaussian, time: float, step: float, count: int
    ) -> Linearisation:
        return self.linearised(model, partial(model.flow, time=time, step=step, count=count), state)

    def linearised_sensor(self, model: Model, state: Gaussian, observation: Observation) -> Linearisation:
        return self.linearised(model, observation.scaled_residuals, state)

    def noise_cov(self, noise: StateNoise, state: Gaussian) -> Array:
        """The covariance of noise that depends on the state."""
        return noise.cov_over(state.mean[None])

    def start(self, model: Model, rng: Stream) -> Mixture:
        return belief_of(Gaussian(model.prior_mean, triangular(model.prior.columns)))

    def forecast(self, model: Model, joint: Gaussian, observation: Observation) -> Gaussian:
        """At the observation's time."""
        return self.moved(
            model, joint, observation.start, *model.schedule(observation.start, observation.time)
        )

    def moved(self, model: Model, joint: Gaussian, start: float, step: float, count: int) -> Gaussian:
        if model.is_deterministic:
            intervals, length = (min(count, 1), count)
        else:
            intervals, length = (count, 1)
        for index in range(intervals):
            time, state = start + index * step, joint.head(model.dim)
            noise = model.noise_at(time, step)
            if isinstance(noise, Noise):
                added = noise.columns
            else:
                added = root_of(self.noise_cov(noise, state))
            value, slope, rest = self.linearised_flow(model, state, time, step, length)
            if rest.size:
                rest = np.hstack([rest, math.sqrt(step) * added])
            else:
                rest = math.sqrt(step) * added
            if state is joint:
                mean = value
            else:
                mean = np.concatenate([value, joint.mean[model.dim :]])
            joint = Gaussian(mean, mapped(joint.root, slope, rest))
        return joint

    def analyse(self, model: Model, joint: Gaussian, observation: Observation) -> Analysis:
        """The state given the observation."""
        if observation.missing:
            return Analysis(joint, 0.0, None)
        line = self.linearised_sensor(model, joint.head(model.dim), observation)
        mean, root, evidence, innovations = conditioned(*joint, *line, observation.whitening.variances)
        return Analysis(Gaussian(mean, root), observation.log_constant + evidence, innovations)

    def loop(self, model: Model, step: float, count: int) -> Loop | None:
        """The compiled form of `forecast` and `analyse` for this schedule, if the filter has one."""
        return None

    def step_many(
        self, model: Model, belief: Mixture, first: Observation, values: Array
    ) -> tuple[Mixture, GaussianSteps] | None:
        return self._compiled_steps(model, belief, first, values)

    def _compiled_steps(
        self, model: Model, belief: Mixture, first: Observation, values: Array
    ) -> tuple[Mixture, GaussianSteps] | None:
        """The steps over rows that have the first one's gap and channels. None if the model is not so regular."""
        is_regular = (
            not (model.dynamics.varying or model.sensor.at)
            and model.sensor.angles is None is model.state_angles
        )
        if model.cache is None or not is_regular or model.varies_noise:
            return None
        if (key := model.schedule(first.start, first.time)) not in model.cache:
            if len(model.cache) > _MOST_GAPS:
                model.cache.clear()
            model.cache[key] = self.loop(model, *key)
        if model.cache[key] is None:
            return None
        sensor, rows = _whitened(first), len(values)
        results = (
            np.empty((rows, model.dim)),
            np.empty((rows, model.dim)),
            np.empty(rows),
            np.empty((rows, len(sensor[0]))),
            np.empty((rows, 2, values.shape[1])),
        )
        root = model.cache[key](gaussian_of(belief), sensor, np.array(values, float, order="C"), results)
        return belief_of(Gaussian(results[0][-1], root)), GaussianSteps(*results)

    def inflations(
        self, model: Model, belief: Mixture, forecast: Gaussian, observation: Observation
    ) -> tuple[float, float, dict[str, Array]]:
        """The factors on the deviations before and after the analysis, and what to carry for the next ones."""
        return 1.0, 1.0 if observation.missing else getattr(self, "inflation", 1.0), {}

    def step(self, model: Model, belief: Mixture, observation: Observation, rng: Stream) -> Step:
        if not observation.smoothing and (
            found := self._compiled_steps(model, belief, observation, observation.values[None])
        ):
            belief, steps = found
            return Step(
                belief,
                {"loglik": float(steps.logliks[0])},
                steps.innovations[0],
                predicted=steps.predicted[0],
            )
        before, dim = gaussian_of(belief), model.dim
        joint = self.forecast(model, with_origin(before) if observation.smoothing else before, observation)
        early, late, carried = self.inflations(model, belief, joint.head(dim), observation)
        joint = joint.inflated(dim, early)
        analysis = self.analyse(model, joint, observation)
        predicted = partial(self.predicted, observation, joint.head(dim))
        joint = analysis.state.inflated(dim, late)
        diagnostics = {"loglik": analysis.loglik}
        if carried and not observation.missing:
            diagnostics["adapted_inflation"] = early
        kernel = None
        if observation.smoothing:
            kernel = GaussianBackwardKernel(before, joint)
        belief = belief_of(joint.head(dim), **carried)
        return Step(belief, diagnostics, analysis.innovations, backward_kernel=kernel, predicted=predicted)

    def predicted(self, observation: Observation, forecast: Gaussian) -> Array:
        return seen_in(observation, *forecast)
