"""Strong-constraint incremental 4D-Var (Courtier, Thépaut and Hollingsworth, 1994), on a sliding window.

The state at the window's start is x = b + Lv, where b is the background and LLᵀ its covariance. Each outer iteration
linearises the model M along the trajectory from x, and solves exactly for the v that minimises

    ½|v|² + ½|R^(−1/2)(y − h(M(b + Lv)))|².

The window moves on by one observation at a time. Each observation is used once, at the window's end, and reaches the
later windows through their background (Bocquet and Sakov, 2013).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np

from filters.core.beliefs import Belief, Ensemble, Mixture
from filters.core.innovations import seen_in
from filters.core.intervals import Interval, extended, intervals_of
from filters.core.needs import require_additive_noise, require_gaussian_noise
from filters.core.protocol import Filter, Samples
from filters.core.search import INFLATIONS, Search
from filters.core.smoothing import EnsembleBackwardKernel
from filters.core.step import Step
from filters.core.tangents import flow_tangent, sensor_tangent
from filters.numerics.gaussians import root_of
from filters.numerics.inflation import Inflation
from filters.numerics.subspace import Subspace, basis
from filters.variational.climatology import ClimateFilter
from models import Model, Observation, Stream
from models.arguments.settings import Count, Positive, Range, Unsupported
from models.arguments.shapes import is_affine
from models.numerics.arrays import Array

_SETTLED = 1e-3  # squared length of a step, in posterior deviations
# Shares of the correlations' largest eigenvalue, under which the smoother drops a direction. With no process noise,
# going back along a thin one amplifies the model's curvature: on Lorenz-63, 1e-6 gave 50 times the filter's error.
_RANK, _RANK_IF_CURVED = 1e-12, 3e-3
_MOST_FULL_RANK = 200  # components, up to which the ensemble has one member more than that by default
_USUAL_INFLATION = 1.03  # within 5% of the best on Lorenz-96 with intervals from 0.05 to 0.2


class State(NamedTuple):
    """A mean (d,) and a root (d, k) of the covariance."""

    mean: Array
    root: Array

    def members(self) -> Array:
        """k + 1 of them with these very moments, (d, k + 1)."""
        size = self.root.shape[1]
        return self.mean[:, None] + math.sqrt(size) * self.root @ basis(size + 1).T


def _by_bundle(function: Callable[[Array], Array], state: State, precision: float) -> State:
    """The derivatives from a tight ensemble round the mean."""
    scale = precision ** (1 / 3)
    values = function(state.mean + scale * np.vstack([np.zeros(len(state.mean)), state.root.T]))
    return State(values[0], (values[1:] - values[0]).T / scale)


def _flowed(state: State, model: Model, time: float, step: float, count: int) -> State:
    exact = flow_tangent(model, *state, time, step, count)
    flow = partial(model.flow, time=time, step=step, count=count)
    if exact:
        return State(*exact)
    return _by_bundle(flow, state, model.dynamics.precision)


def _through(state: State, intervals: list[Interval]) -> State:
    for interval in intervals:
        state = _flowed(state, *interval)
    return state


def _deviations(root: Array) -> Array:
    """Those of the components, (d, 1). One that is known exactly has 1."""
    std = np.linalg.norm(root, axis=1, keepdims=True)
    return np.where(std > 0, std, 1.0)


def _with_noise(state: State, interval: Interval) -> State:
    """Through one interval, with its process noise. The root keeps its leading directions."""
    (model, start, step, count), rank = interval, state.root.shape[1]
    if model.is_deterministic:
        return _flowed(state, *interval)
    for time in (start + index * step for index in range(count)):
        mean, root = _flowed(state, model, time, step, 1)
        noise: Any = model.noise_at(time, step)
        columns = np.hstack([root, math.sqrt(step) * noise.columns])
        std = _deviations(columns)  # so that no variable's unit decides which directions lead
        left, values, _ = np.linalg.svd(columns / std, full_matrices=False)
        state = State(mean, std * (left * values)[:, :rank])
    return state


class _BackwardKernel(NamedTuple):
    """That of Rauch, Tung and Striebel, on means and covariances. `cross` is Cov(earlier, forecast)."""

    earlier: Mixture
    forecast: State
    cross: Array
    after: Mixture
    rank: float

    def last(self, rng: Stream) -> Mixture:
        return self.after

    def back(self, state: Mixture, rng: Stream) -> Mixture:
        cov = self.forecast.root @ self.forecast.root.T
        std = _deviations(self.forecast.root)
        gain = self.cross @ (np.linalg.pinv(cov / std / std.T, self.rank, hermitian=True) / std / std.T)
        mean = self.earlier.means[0] + gain @ (state.means[0] - self.forecast.mean)
        root = root_of(self.earlier.covs[0] + gain @ (state.covs[0] - cov) @ gain.T)
        return Mixture.gaussian(mean, root @ root.T)

    def belief(self, state: Mixture) -> Mixture:
        return state


@dataclass(frozen=True)
class Var4D(ClimateFilter):
    """Strong-constraint incremental 4D-Var, with a static or an ensemble background.

    Its derivatives are exact where PyTorch, JAX or a tape can give them, and else those of a tight ensemble.

    Args:
        spin_up: For a static background, the intervals of length dt that free runs of the model get to settle. As
            many more give the climate's covariance.
        background: A "static" covariance is `scale` times the climate's. An "ensemble" carries that of the last
            analysis along, and is not localised.
        samples: The ensemble's members. By default d + 1, which gives it full rank, and at most 201.
        lag: Intervals in the window. The model is taken to have no noise there, so the default is 4 without
            process noise, and else 0.
        scale: The static covariance over the climate's.
        inflation: Factor on the ensemble's anomalies after each analysis. "adaptive" is 1.03, and more after an
            observation that the window cannot fit. That is the default, but it is 1 if the model is linear or has
            process noise.
        iterations: The most outer iterations for one observation.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "var4d").estimate.shape
        (5, 2)
    """

    background: Literal["ensemble", "static"] = "ensemble"
    samples: Samples = None  # type: ignore[assignment]  # for_model fills these in
    lag: Annotated[int, Range(0), Search(0, 12, log=True, origin=-1)] = None  # type: ignore[assignment]
    scale: Positive = 0.003
    inflation: Annotated[Inflation, INFLATIONS] = None  # type: ignore[assignment]
    iterations: Annotated[Count, Search(1, 10, log=True)] = 10
    has_smoother: ClassVar[bool] = True
    keeps_bounds: ClassVar[bool] = False
    is_resumable: ClassVar[bool] = True

    def check(self, model: Model) -> None:
        require_gaussian_noise(model)
        require_additive_noise(model, "ienks")
        if self.background == "static":
            super().check(model)

    def for_model(self, model: Model) -> Filter:
        self.check(model)
        inflation = self.inflation or (
            "adaptive" if model.is_deterministic and not _is_linear(model) else 1.0
        )
        lag = 4 * model.is_deterministic if self.lag is None else self.lag
        return replace(
            self, samples=self.samples or min(model.dim, _MOST_FULL_RANK) + 1, lag=lag, inflation=inflation
        )

    def start(self, model: Model, rng: Stream) -> Belief:
        if self.background == "static":
            static = root_of(self.scale * self.climate(model, rng).covs[0])
            return _belief(State(model.prior_mean, root_of(model.prior.cov)), {"static": static})
        if self.samples > model.dim:
            return _belief(State(model.prior_mean, root_of(model.prior.cov)), {})
        anomalies = Subspace.of(model.sample_prior(self.samples, rng).T).anomalies
        return _belief(State(model.prior_mean, anomalies / math.sqrt(self.samples - 1)), {})

    def step(self, model: Model, belief: Belief, observation: Observation, rng: Stream) -> Step:
        carried = belief.carried
        times = [*carried.get("times", np.empty(0)).tolist(), observation.start, observation.time]
        inputs = extended(model, carried.get("inputs"), len(times) - 1)
        intervals, background = intervals_of(model, times, inputs), State(carried["mean"], carried["root"])
        newest = intervals[-1]
        if len(intervals) > self.lag:
            first, *intervals = intervals
            if "static" in carried:
                background = State(first.model.flow(background.mean[None], *first[1:])[0], carried["static"])
            else:
                background = _with_noise(background, first)
        if observation.missing:
            analysis, step = background, Step(_through(background, intervals), {"loglik": 0.0})
        else:
            analysis, step = self._minimised(model, background, intervals, observation)
        factor = step.diagnostics.get("adapted_inflation", 1.0)
        window = {"times": np.array([interval.start for interval in intervals]), "inputs": inputs}
        after = _belief(
            step.belief, {**carried, **window, "mean": analysis.mean, "root": factor * analysis.root}
        )
        kernel = None
        if observation.smoothing:
            kernel = self._backward_kernel(belief, newest, after, factor)
        return replace(step, belief=after, backward_kernel=kernel)

    def _minimised(
        self, model: Model, background: State, intervals: list[Interval], observation: Observation
    ) -> tuple[State, Step]:
        """The analysis at the window's start, and the step with that at its end as its belief."""
        control = np.zeros(background.root.shape[1])
        for iteration in range(1, self.iterations + 1):
            end = _through(State(background.mean + background.root @ control, background.root), intervals)
            residual, slope = sensor_tangent(model, observation, *end) or _by_bundle(
                observation.residuals, end, model.sensor.precision
            )
            spectrum, vectors = np.linalg.eigh(np.eye(len(control)) + slope.T @ slope)
            gradient = control + slope.T @ residual
            change = -vectors @ (gradient @ vectors / spectrum)
            if iteration == 1:
                innovations = -residual / np.sqrt(1 + np.square(slope).sum(axis=1))
                predicted = partial(seen_in, observation, *end)
            # The minimum of the cost gives the log-likelihood, by Laplace's approximation.
            cost = control @ control + residual @ residual + gradient @ change
            control = control + change
            if -gradient @ change < _SETTLED:
                break
        transform = (vectors / np.sqrt(spectrum)) @ vectors.T
        loglik = observation.log_constant - (cost + np.log(spectrum).sum()) / 2
        present = State(end.mean + end.root @ change, end.root @ transform)
        start = State(background.mean + background.root @ control, background.root @ transform)
        if self.inflation == "adaptive":
            factor = _adapted(cost, len(residual))
        else:
            factor = self.inflation
        diagnostics = {"loglik": loglik, "iterations": iteration, "adapted_inflation": factor}
        return start, Step(present, diagnostics, innovations, predicted=predicted)

    def _backward_kernel(self, before: Belief, interval: Interval, after: Belief, factor: float) -> Any:
        if self.background == "static":
            raise Unsupported("it can smooth only with background=ensemble")
        if isinstance(before, Ensemble) and isinstance(after, Ensemble):
            later = interval.model.flow(before.points, *interval[1:])
            return EnsembleBackwardKernel(before.points.T, later.T, after.points.T, factor)
        assert isinstance(before, Mixture)
        assert isinstance(after, Mixture)
        earlier = State(before.means[0], root_of(before.covs[0]))
        mean, root = _with_noise(earlier, interval)
        cross = earlier.root @ _flowed(earlier, *interval).root.T
        cache = {} if interval.model.cache is None else interval.model.cache
        if "is_curved" not in cache:
            cache["is_curved"] = interval.model.is_deterministic and not _is_linear(interval.model)
        rank = _RANK_IF_CURVED if cache["is_curved"] else _RANK
        return _BackwardKernel(before, State(mean, factor * root), cross, after, rank)

    def work(self, model: Model) -> float:
        return 1e5 + 30.0 * (self.lag + 1) * self.samples * model.dim * (model.substeps + self.samples / 10)

    def memory(self, model: Model) -> float:
        if self.background == "static":
            return super().memory(model)
        return 200.0 * model.dim * (self.samples or 201)


def _adapted(cost: float, channels: int) -> float:
    """Twice the minimum of the cost is χ² with so many degrees of freedom. Beyond one deviation of that, it widens."""
    return _USUAL_INFLATION * math.sqrt(min(max(cost / (channels + math.sqrt(2 * channels)), 1.0), 2.0))


def _is_linear(model: Model) -> bool:
    if model.dim > _MOST_FULL_RANK:
        return False
    field = model.dynamics.field(model.prior_time or 0.0, model.example.u)
    return is_affine(field, model.prior_mean, model.prior.cov, model.dynamics.precision)


def _belief(state: State, carried: dict[str, Array]) -> Belief:
    """At the start, the window's background is the state itself."""
    carried = {"mean": state.mean, "root": state.root, **carried}
    if state.root.shape[1] < len(state.mean):
        return Ensemble(state.members().T, carried=carried)
    return Mixture.gaussian(state.mean, state.root @ state.root.T, carried)
