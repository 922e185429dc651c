"""A method's belief, moved on from observation to observation, with its costs."""

import copy
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from filters.core.base import Filter, MakesStates
from filters.core.beliefs import Belief, Ensemble
from filters.core.beliefs.circle import on_one_turn
from filters.core.beliefs.saving import as_arrays, from_arrays
from filters.core.clock import cpu_seconds
from filters.core.doubts import SensorWatch, dropped_samples
from filters.core.function import FunctionFilter
from filters.core.gaussian_filter import GaussianFilter
from filters.core.gross_errors import doubt_if_many, gross_errors
from filters.core.health import Evidence, collapse_of
from filters.core.innovations import of_forecast, sampled_forecast, squared_shift
from filters.core.results import checked_belief, checked_step
from filters.core.smoothing.backward import BackwardKernel, Chain
from filters.core.step import Diagnostics, Step, WritableObservation
from filters.numerics.strides import Results
from models import Model, Observation, Stream
from models.arguments.settings import Unsupported
from models.compilation.interpreter import taped
from models.dynamics.discrete import Map, Simulator, whole_steps
from models.numerics.arrays import Array
from models.numerics.tally import TALLY
from models.sensors.sensor import Sensor


def is_foreign(method: Filter) -> bool:
    """Whether it is a user's own, whose results must be checked."""
    return isinstance(method, FunctionFilter) or not type(method).__module__.startswith("filters.")


class Saved(NamedTuple):
    """A state that a file can hold: data that JSON can write, and arrays by name."""

    plain: dict[str, Any]
    arrays: dict[str, Array]


class Tracker:
    """A method's belief, moved on one observation at a time. It goes on from a `saved` state, if there is one."""

    def __init__(
        self,
        model: Model,
        method: Filter,
        seed: int,
        time: float,
        smooths: bool = False,
        saved: "Saved | None" = None,
    ) -> None:
        if saved and not saved.plain["compile"]:
            model = replace(model, compile=False)
        self._foreign = is_foreign(method)
        self._plain, self.method, self.time = model.private() if self._foreign else model, method, time
        if isinstance(model.dynamics, Simulator) and isinstance(method, MakesStates):
            self._plain = replace(self._plain, dynamics=replace(model.dynamics, rounds=True))
        self.model, self.note = taped(self._plain)
        self.rng, self._checks = Stream.of(seed, "filter"), Stream.of(seed, "health")
        self.cpu_seconds, self.model_steps, self._smooths = 0.0, 0, smooths
        self.is_at_prior, self._sensor_watch = saved is None, SensorWatch(model, method)
        if saved:
            self.belief: Belief = from_arrays(saved.arrays)
            self.time, self.cpu_seconds, self.model_steps = saved.plain["progress"]
            self.rng.bit_generator.state, self._checks.bit_generator.state = saved.plain["rngs"]
        else:
            self.belief = self._metered(method.start, self.model, self.rng)
        if self._foreign:
            self.belief = checked_belief(self.belief, model)

    def saved(self) -> "Saved":
        plain = {
            "progress": [self.time, self.cpu_seconds, self.model_steps],
            "rngs": [rng.bit_generator.state for rng in (self.rng, self._checks)],
            "compile": self._plain.compile,
        }
        return Saved(plain, as_arrays(self.belief))

    def without_tapes(self) -> "Tracker":
        other = copy.copy(self)
        other._plain = replace(self._plain, compile=False)
        return other.copy()

    def copy(self) -> "Tracker":
        """One whose steps leave this one as it is. It sees the model's functions as they are now."""
        other = copy.copy(self)
        other.rng, other._checks = (Stream(copy.copy(rng.bit_generator)) for rng in (self.rng, self._checks))
        other.belief, other.model = copy.deepcopy(self.belief), taped(self._plain)[0]
        return other

    def _metered(self, function: Callable[..., Any], *arguments: Any) -> Any:
        began, steps = cpu_seconds() + TALLY.outside_seconds, TALLY.steps
        try:
            return function(*arguments)
        finally:
            self.cpu_seconds += max(cpu_seconds() + TALLY.outside_seconds - began, 0.0)
            self.model_steps += TALLY.steps - steps

    def _step(self, model: Model, observation: Observation) -> Step:
        if type(self.method).step is Filter.step:
            return self.method._cycle(model, self.belief, observation, self.rng, self._smooths)
        observation = WritableObservation(observation, self._smooths)
        forecasts = []
        points: Any = getattr(self.belief, "points", None)

        def remember(x: Array, start: float, stop: float, moved: Array) -> None:
            """A user's own forecast spares the health check one of its own."""
            if (start, stop) == (observation.start, observation.time) and np.array_equal(x, points):
                forecasts.append((np.array(moved), self.belief.weights))

        TALLY.on_advance = remember if self._foreign and points is not None else None
        try:
            step = observation.with_findings(self.method.step(model, self.belief, observation, self.rng))
        finally:
            TALLY.on_advance = None
        return step._replace(forecast=step.forecast or next(iter(forecasts), None))

    def transitions(self, start: float, stop: float, from_prior: bool) -> int:
        """How many steps of the method lie between two rows. A discrete model may have some that have no row."""
        dynamics, dt = self.model.dynamics, self.model.dt
        if not isinstance(dynamics, Map) or stop <= start:
            return 1
        if dynamics.by_clock:
            return whole_steps(start, stop, dt)
        return max(round((stop - start) / dt), 1) if from_prior else 1

    def update(
        self, values: Array, time: float, inputs: Array | None = None, sensor: Sensor | None = None
    ) -> Diagnostics:
        """A `sensor` takes the place of the model's for this observation."""
        sensor = sensor or self.model.sensor
        start, self._backward_kernels, before = self.time, Chain(), TALLY.samples()
        for index in range(1, self.transitions(start, time, self.is_at_prior)):
            self._take(np.full_like(values, np.nan), start + index * self.model.dt, inputs, sensor)
        counts, doubt = dict[str, Any](), ""
        if sensor.reject:
            observation = Observation(sensor, values, self.time, time, inputs)
            if not observation.missing:
                own = self.model.given(inputs)
                is_gross = self._metered(gross_errors, own, self.belief, observation, self._checks)
                values = np.where(is_gross, np.nan, values)
            counts["rejected"] = observation.count - int(np.count_nonzero(values == values))
            doubt = doubt_if_many(counts["rejected"], observation.count)
        diagnostics = {**self._take(values, time, inputs, sensor), **counts}
        weighed, *dropped = map(operator.sub, TALLY.samples(), before)
        self._doubt = doubt or dropped_samples(self.model, weighed, *dropped)
        if sum(dropped) >= 1:
            diagnostics["invalid"] = max(diagnostics.get("invalid", 0), sum(dropped))
        return diagnostics

    def _take(self, values: Array, time: float, inputs: Array | None, sensor: Sensor) -> Diagnostics:
        model, observation = self.model, Observation(sensor, values, self.time, time, inputs)
        if inputs is not None or observation.sensor is not model.sensor:
            model = replace(model, sensor=observation.sensor, u=inputs)
        if model.geometry and observation.sensor.moves:
            model = replace(model, geometry=replace(model.geometry, channels=observation.places))  # type: ignore[arg-type]
        step = self._metered(self._step, model, observation)
        step = checked_step(step, model) if self._foreign else step
        points = getattr(step.belief, "points", None)
        if self._foreign and model.bounds and (points is None or model.bounds.is_outside(points).any()):
            step = step._replace(doubt=step.doubt or "the filter's belief reaches outside the model's bounds")
        self._last = model, self.belief, observation, step
        self.belief, self.time, self.is_at_prior = step.belief, time, False
        if isinstance(self.belief, Ensemble):  # a mixture's method may carry its kernels in another form
            self.belief = on_one_turn(self.belief, model.state_angles)
        self._backward_kernels.append(step.backward_kernel)  # type: ignore[arg-type]
        diagnostics = dict(step.diagnostics)
        if observation.missing and "loglik" in diagnostics:
            diagnostics["loglik"] = 0.0
        return diagnostics

    def stride(self, values: Array, times: Array) -> Results | None:
        """Many rows at once, if the method can take them so. They have one gap, and the same channels."""
        assert isinstance(self.method, GaussianFilter)
        first = Observation(self.model.sensor, values[0], self.time, float(times[0]))
        if found := self._metered(self.method.stride, self.model, self.belief, first, values):
            self.belief, self.time, self.is_at_prior = found[0], float(times[-1]), False
        return found and found[1]

    def smoothed(
        self, rows: Callable[[BackwardKernel], Iterable[tuple[int, Belief]]]
    ) -> Iterator[tuple[int, Belief]]:
        """What a smoother makes of the last step's backward kernel. Its work counts as the method's."""
        if self._backward_kernels[-1] is None:
            raise Unsupported("it cannot smooth: its step does not end in that of a built-in method")
        remaining = iter(rows(self._backward_kernels))
        while found := self._metered(next, remaining, None):
            yield found

    def examine(self, evidence: Evidence, row: int, summary: Array, diagnostics: Diagnostics) -> None:
        """Note down how the last step's observation compares with its prediction."""
        model, former, observation, step = self._last
        if not evidence.doubts and (doubt := self._doubt or step.doubt or self._sensor_watch(observation)):
            evidence.doubts[row] = doubt
        if observation.missing:
            return
        if (
            self._foreign
            and isinstance(self.belief, Ensemble)
            and (weights := self.belief.weights) is not None
        ):
            evidence.collapses[row] = collapse_of(1 / (weights @ weights), len(weights))
        elif not self._foreign and "ess" in diagnostics and not diagnostics.get("fallbacks"):
            least = min(diagnostics["ess"], diagnostics.get("lookahead_ess", math.inf))
            evidence.collapses[row] = collapse_of(least, getattr(self.method, "samples", 1))
        evidence.alarms[row] = not self._foreign and diagnostics.get("widened") == 1
        innovations = step.innovations
        if innovations is None:
            forecast = step.forecast or self._metered(
                sampled_forecast, model, former, observation, self._checks
            )
            points, weights = forecast
            innovations = of_forecast(observation, points, weights, self._checks)
        if innovations is None:
            evidence.squares[row] = squared_shift(points, weights, summary, self._checks)
        elif len(innovations) == len(observation.values):
            evidence.innovations[row] = innovations
        else:
            evidence.innovations[row, observation.seen] = innovations
