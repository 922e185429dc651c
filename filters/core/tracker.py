"""A method's belief, moved on from observation to observation, with its costs."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

from filters.core.base import Diagnostics, Filter, MakesStates
from filters.core.beliefs import Belief, Ensemble
from filters.core.clock import cpu_seconds
from filters.core.function import FunctionFilter
from filters.core.gaussian_filter import GaussianFilter
from filters.core.health import Evidence, collapse_of
from filters.core.innovations import of_forecast, sampled_forecast, squared_shift
from filters.core.results import checked_belief, checked_step
from filters.core.smoothing.backward import Link
from filters.numerics.strides import Results
from models import Model, Observation, Stream
from models.arrays import Array
from models.dynamics import TALLY
from models.maps import Simulator
from models.parameters import Unsupported
from models.tape.tracing import taped


def is_foreign(method: Filter) -> bool:
    """Whether it is a user's own, whose results must be checked."""
    return isinstance(method, FunctionFilter) or not type(method).__module__.startswith("filters.")


class Tracker:
    """A method's belief, moved on one observation at a time."""

    def __init__(self, model: Model, method: Filter, seed: int, time: float, smooths: bool = False) -> None:
        self._foreign = is_foreign(method)
        self._plain, self.method, self.time = model.private() if self._foreign else model, method, time
        if isinstance(model.dynamics, Simulator) and isinstance(method, MakesStates):
            self._plain = replace(self._plain, dynamics=replace(model.dynamics, rounds=True))
        self.model, self.note = taped(self._plain)
        self.rng, self._checks = Stream.of(seed, "filter"), Stream.of(seed, "health")
        self.cpu_seconds, self.model_steps, self._smooths = 0.0, 0, smooths
        self.belief: Belief = self._metered(method.start, self.model, self.rng)
        if self._foreign:
            self.belief = checked_belief(self.belief, model)

    def copy(self) -> "Tracker":
        """One whose steps leave this one as it is. It sees the model's functions as they are now."""
        other = copy.copy(self)
        other.rng, other._checks = (Stream(copy.copy(rng.bit_generator)) for rng in (self.rng, self._checks))
        other.belief, other.model = copy.deepcopy(self.belief), taped(self._plain)[0]
        return other

    def _metered(self, function: Callable[..., Any], *arguments: Any) -> Any:
        began, steps = cpu_seconds(), TALLY.steps
        try:
            return function(*arguments)
        finally:
            self.cpu_seconds += max(cpu_seconds() - began, 0.0)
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

    def stride(self, values: Array, times: Array) -> Results | None:
        """Many rows at once, if the method can take them so. They have one gap, and the same channels."""
        assert isinstance(self.method, GaussianFilter)
        first = Observation(self.model.sensor, values[0], self.time, float(times[0]))
        if found := self._metered(self.method.stride, self.model, self.belief, first, values):
            self.belief, self.time = found[0], float(times[-1])
        return found and found[1]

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
