"""The one time loop that every method runs on."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from filters.core.base import Diagnostics, Filter, MakesStates
from filters.core.beliefs import Belief, Ensemble, Mixture
from filters.core.clock import cpu_seconds
from filters.core.function import FunctionFilter
from filters.core.health import Evidence, Health, collapse_of
from filters.core.innovations import of_forecast, sampled_forecast, squared_shift
from filters.core.results import checked_belief, checked_step
from filters.core.smoothing.backward import Link, Smoother
from filters.numerics.weights import Diverged
from models import Model, Observation, Stream
from models.arrays import Array
from models.dynamics import TALLY
from models.maps import Simulator
from models.parameters import Unsupported

BREAKDOWNS = (Diverged, FloatingPointError, OverflowError, np.linalg.LinAlgError)
_MERGED = 3  # particles; their spread says nothing
_MERGED_PATHS = "the smoother's paths have merged into a few. Give more samples, or smooth with a short lag"


def is_foreign(method: Filter) -> bool:
    """Whether it is a user's own, whose results must be checked."""
    return isinstance(method, FunctionFilter) or not type(method).__module__.startswith("filters.")


class Tracker:
    """A method's belief, moved on one observation at a time."""

    def __init__(self, model: Model, method: Filter, seed: int, time: float, smooths: bool = False) -> None:
        self._foreign = is_foreign(method)
        self.model, self.method, self.time = model.private() if self._foreign else model, method, time
        if isinstance(model.dynamics, Simulator) and isinstance(method, MakesStates):
            self.model = replace(self.model, dynamics=replace(model.dynamics, rounds=True))
        self.rng, self._checks = Stream.of(seed, "filter"), Stream.of(seed, "health")
        self.cpu_seconds, self.model_steps, self._smooths = 0.0, 0, smooths
        self.belief: Belief = self._metered(method.start, self.model, self.rng)
        if self._foreign:
            self.belief = checked_belief(self.belief, model)

    def copy(self) -> "Tracker":
        """One whose steps leave this one as it is."""
        other = copy.copy(self)
        other.rng, other._checks = (Stream(copy.copy(rng.bit_generator)) for rng in (self.rng, self._checks))
        other.belief = copy.deepcopy(self.belief)
        return other

    def _metered(self, function: Callable[..., Any], *arguments: Any) -> Any:
        began, steps = cpu_seconds(), TALLY.steps
        try:
            return function(*arguments)
        finally:
            self.cpu_seconds += cpu_seconds() - began
            self.model_steps += TALLY.steps - steps

    def _step(self, values: Array, time: float, inputs: Array | None) -> Any:
        model, observation = self.model, Observation(self.model.sensor, values, self.time, time, inputs)
        if inputs is not None or observation.sensor is not model.sensor:
            model = replace(model, sensor=observation.sensor, u=inputs)
        self._last, observation.wants_link = (model, self.belief, observation), self._smooths
        return self.method.step(model, self.belief, observation, self.rng), observation.missing

    def update(self, values: Array, time: float, inputs: Array | None = None) -> Diagnostics:
        result, missing = self._metered(self._step, values, time, inputs)
        self.belief, diagnostics = checked_step(result, self.model) if self._foreign else result
        self.time = time
        return {**diagnostics, "loglik": 0.0} if missing and "loglik" in diagnostics else diagnostics

    def smoothed(self, rows: Callable[[Link], Iterable[tuple[int, Belief]]]) -> Iterator[tuple[int, Belief]]:
        """What a smoother makes of the last step's link. Its work counts as the method's."""
        if (link := self._last[2].link) is None:
            raise Unsupported("it cannot smooth: its step does not end in that of a built-in method")
        remaining = iter(rows(link))
        while found := self._metered(next, remaining, None):
            yield found

    def examine(self, evidence: Evidence, row: int, summary: Array, diagnostics: Diagnostics) -> None:
        """Note down how the last step's observation compares with its prediction."""
        model, former, observation = self._last
        if observation.missing:
            return
        if observation.doubt and not evidence.doubts:
            evidence.doubts[row] = observation.doubt
        if (
            self._foreign
            and isinstance(self.belief, Ensemble)
            and (weights := self.belief.weights) is not None
        ):
            evidence.collapses[row] = collapse_of(1 / (weights @ weights), len(weights))
        elif not self._foreign and "ess" in diagnostics and not diagnostics.get("fallbacks"):
            least = min(diagnostics["ess"], diagnostics.get("lookahead_ess", math.inf))
            evidence.collapses[row] = collapse_of(least, getattr(self.method, "samples", 1))
        innovations = observation.innovations
        if innovations is None:
            if observation.forecast is None:
                observation.forecast = sampled_forecast(model, former, observation, self._checks)
            innovations = of_forecast(observation, self._checks)
        if innovations is None:
            evidence.squares[row] = squared_shift(observation, summary, self._checks)
        elif len(innovations) == len(observation.values):
            evidence.innovations[row] = innovations
        else:
            evidence.innovations[row, observation.seen] = innovations


@dataclass
class Track:
    """One run. `summaries` is (5, time, d), as `Belief.summary`; it is NaN from a breakdown onwards."""

    summaries: Array
    diagnostics: dict[str, Array] = field(default_factory=dict)
    kernels: list[Mixture] = field(default_factory=list)
    cpu_seconds: float = 0.0
    breakdown: str = ""
    model_steps: int = 0
    smoothed: Array | None = None  # as `summaries`
    paths: Array = field(default_factory=lambda: np.zeros(0))  # (time, path, d)
    evidence: Evidence | None = None
    health: Health = field(default_factory=Health)

    def add_smoothed(self, rows: Iterable[tuple[int, Belief]], truths: Any, method: Filter) -> None:
        assert self.smoothed is not None
        assert self.evidence is not None
        for row, belief in rows:
            self.smoothed[:, row] = checked_summary(belief, truths[row])
            if isinstance(belief, Ensemble) and belief.weights is None:
                self.paths[row] = belief.points[: self.paths.shape[1]]
            elif (
                isinstance(belief, Ensemble)
                and len(belief.points) <= _MERGED < getattr(method, "samples", 0) / 10
            ):
                self.evidence.doubts.setdefault(row, _MERGED_PATHS)


def prior_time(model: Model, times: Array) -> float:
    return float(times[0]) - model.dt if model.prior_time is None else model.prior_time


def run(
    model: Model,
    method: Filter,
    observations: Array,
    times: Array,
    seed: int,
    truth: Array | None = None,
    inputs: Array | None = None,
    smooth: bool | int = False,
) -> Track:
    """Filter observations (time, r). The truth is used for the CRPS alone: the method never sees it.

    `smooth` is True for all the observations, or else a lag.
    """
    track = Track(np.full((5, len(times), model.dim), np.nan), {"loglik": np.full(len(times), np.nan)})
    keep_kernels, known = (
        getattr(method, "keep_kernels", False),
        [None] * len(times) if truth is None else truth,
    )
    track.health, track.evidence = Health.of(method), Evidence.blank(len(times), observations.shape[1])
    smoother = Smoother(None if smooth is True else smooth, seed) if smooth else None
    with np.errstate(all="ignore"):
        tracker = Tracker(model, method, seed, prior_time(model, times), bool(smooth))
        if smoother:
            track.smoothed = np.full_like(track.summaries, np.nan)
            track.paths = np.full((len(times), getattr(method, "keep_paths", 0), model.dim), np.nan)
        try:
            for index, time in enumerate(times.tolist()):
                diagnostics = tracker.update(
                    observations[index], time, None if inputs is None else inputs[index].copy()
                )
                track.summaries[:, index] = summary = checked_summary(tracker.belief, known[index])
                tracker.examine(track.evidence, index, summary, diagnostics)
                for name, value in diagnostics.items():
                    if name not in track.diagnostics:
                        track.diagnostics[name] = np.full(len(times), np.nan)
                    track.diagnostics[name][index] = value
                if keep_kernels and isinstance(belief := tracker.belief, Mixture):
                    track.kernels.append(Mixture(belief.weights, belief.means, belief.covs))
                if smoother:
                    track.add_smoothed(tracker.smoothed(smoother.add), known, method)
            if smoother and track.smoothed is not None:
                track.add_smoothed(
                    tracker.smoothed(lambda _: smoother.finish(bool(np.size(track.paths)))), known, method
                )
                track.smoothed[:, -1] = track.summaries[:, -1]
        except BREAKDOWNS as error:
            track.breakdown = f"at time {time:g}: {error}"
        track.evidence.finish(model.sensor.law)
        track.health.watch(model, times, observations[: len(times)], track.evidence)
    track.cpu_seconds, track.model_steps = tracker.cpu_seconds, tracker.model_steps
    return track


def log_likelihood(
    model: Model, method: Filter, observations: Array, times: Array, seed: int, inputs: Array | None = None
) -> float:
    """That of `run`, without its summaries and checks. It is −∞ after a breakdown."""
    total = 0.0
    with np.errstate(all="ignore"):
        tracker = Tracker(model, method, seed, prior_time(model, times))
        try:
            for index, time in enumerate(times.tolist()):
                diagnostics = tracker.update(
                    observations[index], time, None if inputs is None else inputs[index].copy()
                )
                if "loglik" not in diagnostics and not np.isnan(observations[index]).all():
                    raise Unsupported("it gives no log-likelihood")
                total += diagnostics.get("loglik", 0.0)
        except BREAKDOWNS:
            return -math.inf
    return total if math.isfinite(total) else -math.inf


def checked_summary(belief: Belief, truth: Array | None = None) -> Array:
    summary = belief.summary(truth)
    if not math.isfinite(np.vdot(summary[:2], summary[:2])):
        raise Diverged("the estimate is no longer finite")
    return summary
