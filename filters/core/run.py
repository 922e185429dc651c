"""The one time loop. Sweeps, `assimilate`, fits and `Online` all call `advance`.

    outcome = advance(model, method, RunState.first(method, seed, time), rows, collectors)

The state holds all that a run carries from one observation to the next, so a run that is saved and goes on gives
the same bits as one that never stopped. What a run reports is gathered by collectors, which are in collectors.py.
"""

import contextlib
import copy
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from filters.core.beliefs import Belief, Ensemble, as_arrays, from_arrays
from filters.core.clock import cpu_seconds
from filters.core.domains import on_one_turn
from filters.core.health import Health, dropped_samples, gross_errors, warning_if_many
from filters.core.protocol import Filter, GaussianSteps, MakesStates
from filters.core.released import WritableObservation, as_step
from filters.core.step import Diagnostics, Step, checked_belief, checked_step
from filters.numerics.weights import Diverged
from models import Model, Observation, Stream
from models.compilation import compiled_model, mismatch_in
from models.dynamics import Map, Simulator, whole_steps
from models.model import in_use
from models.numerics.arrays import Array
from models.numerics.counters import Counters

_BREAKDOWNS = (Diverged, FloatingPointError, OverflowError, np.linalg.LinAlgError)
_MOST_AT_ONCE = 8192  # rows for `step_many`, so that its arrays stay small


class Rows(NamedTuple):
    """Observations (n, r) at rising `times` (n,), with their `inputs` (n, input_dim) if the model has any."""

    values: Array
    times: Array
    inputs: Array | None = None

    def inputs_at(self, row: int) -> Array | None:
        """A copy, since a step may write into it."""
        if self.inputs is None:
            return None
        return self.inputs[row].copy()


@dataclass
class RunState:
    """All that a run carries from one observation to the next.

    Attributes:
        time: When the belief holds.
        rng: The method's random numbers.
        checks_rng: Those of the checks, which so change no result.
        health: The sums of the health check.
        belief: None until the method has started.
        is_at_prior: Whether no step has been taken.
        cpu_seconds: Of the method alone.
        model_steps: Integrator steps of single points that the method took.
        may_compile: False once a compiled function has disagreed with the model's own.
        shows_forecast: Whether the last step told the health check what it had predicted.
        breakdown: When and why the filter broke down. It then takes no more rows.
    """

    time: float
    rng: Stream
    checks_rng: Stream
    health: Health
    belief: Belief | None = None
    is_at_prior: bool = True
    cpu_seconds: float = 0.0
    model_steps: int = 0
    may_compile: bool = True
    shows_forecast: bool = False
    breakdown: str = ""

    @classmethod
    def first(cls, method: Filter, seed: int, time: float) -> "RunState":
        """Before the method has started, at the prior's time."""
        return cls(time, Stream.of(seed, "filter"), Stream.of(seed, "health"), Health.of(method))

    def copy(self) -> "RunState":
        return replace(
            self,
            rng=_stream_at(self.rng.bit_generator.state),
            checks_rng=_stream_at(self.checks_rng.bit_generator.state),
            health=copy.copy(self.health),
            belief=copy.deepcopy(self.belief),
        )

    def saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """As data that JSON can write, and arrays by name. A file needs no pickles for these."""
        assert self.belief is not None
        plain = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "belief"}
        plain.update(
            rng=self.rng.bit_generator.state,
            checks_rng=self.checks_rng.bit_generator.state,
            health=asdict(self.health),
        )
        return plain, as_arrays(self.belief)

    @classmethod
    def loaded(cls, plain: dict[str, Any], arrays: dict[str, Array]) -> "RunState":
        """From what `saved` gave. Other arrays may be among them, if their names have a dot."""
        parts = {
            "rng": _stream_at(plain["rng"]),
            "checks_rng": _stream_at(plain["checks_rng"]),
            "health": Health(**plain["health"]),
            "belief": from_arrays(arrays),
        }
        return cls(**{**plain, **parts})


def _stream_at(position: Any) -> Stream:
    stream = Stream(np.random.PCG64(0))
    stream.bit_generator.state = position
    return stream


def prior_time(model: Model, first_time: float) -> float:
    if model.prior_time is None:
        return float(first_time) - model.dt
    return model.prior_time


@dataclass
class Analysis:
    """What taking in one row has given.

    Attributes:
        model: With the inputs and the sensor of this row.
        former: The belief before the last step.
        observation: Without any reports that were rejected.
        step: The last one, which took in the observation.
        diagnostics: The step's, and the run's own.
        warning: A reason to distrust the run.
        forecast: The points and weights before the observation, if the step has shown them.
        backward_kernels: One for each step. A discrete model may take several between two rows.
    """

    model: Model
    former: Belief
    observation: Observation
    step: Step
    diagnostics: Diagnostics
    warning: str
    forecast: tuple[Array, Array | None] | None
    backward_kernels: list[Any] = field(default_factory=list)


class Collector:
    """Gathers something that a run reports. `begin` starts it afresh, because rows may be taken again."""

    smooths = False  # whether the steps must give backward kernels
    needs_forecast = False  # whether it reads `Analysis.forecast`
    takes_many = False  # whether it has `add_many`

    def begin(self, run: "Run") -> None:
        """Before the first row."""

    def add(self, run: "Run", row: int, analysis: Analysis) -> None:
        """After each row. The new belief is `run.belief`."""

    def add_many(self, run: "Run", first: int, steps: GaussianSteps) -> None:
        """In place of `add`, for the rows from `first` on that `step_many` has taken."""

    def end(self, run: "Run", count: int) -> None:
        """After the last row, also if the filter broke down. A deadline leaves only `count` rows."""


class Outcome(NamedTuple):
    """The `state` after the rows that were `taken`. `notes` say what ran in NumPy. `error` broke the filter down."""

    state: RunState
    taken: int
    notes: tuple[str, str]  # on what could not be compiled, and on compiled code that was wrong
    error: Exception | None


def advance(
    model: Model,
    method: Filter,
    state: RunState,
    rows: Rows,
    collectors: Sequence[Collector] = (),
    deadline: float = math.inf,
) -> Outcome:
    """Take in the rows, and leave `state` as it is. The method sees the model and the rows, and nothing else.

    It stops at the first new time after the `deadline` of the monotonic clock. A method may write into the model's
    arrays, so a model that is used again should be given as `model.private()`.
    """
    with np.errstate(all="ignore"):
        run = Run(model, method, state.copy(), rows, collectors)
        count = run.take_rows(deadline)
        mismatch = mismatch_in(run.model)
        if mismatch:
            run = Run(model, method, replace(state.copy(), may_compile=False), rows, collectors)
            count = run.take_rows(math.inf)
    return Outcome(run.state, count, (run.note, mismatch), run.error)


class Run:
    """One call of `advance`. It changes its own `state`, and collectors read from it."""

    def __init__(
        self, model: Model, method: Filter, state: RunState, rows: Rows, collectors: Sequence[Collector]
    ) -> None:
        self.method, self.state, self.rows, self._collectors = method, state, rows, collectors
        self.error: Exception | None = None
        self._counters, self._smooths = Counters(), any(each.smooths for each in collectors)
        self._needs_forecast = any(each.needs_forecast for each in collectors)
        self._time = state.time  # of the row that is being taken
        if isinstance(model.dynamics, Simulator) and isinstance(method, MakesStates):
            model = replace(model, dynamics=replace(model.dynamics, rounds=True))
        if not state.may_compile:
            model = replace(model, compile=False)
        model, self.note = compiled_model(model)
        self.model = in_use(model, counters=self._counters, cache={}, replaces_failed=method.replaces_members)
        if state.belief is None:
            state.belief = checked_belief(self.metered(method.start, self.model, state.rng), model)

    @property
    def belief(self) -> Belief:
        assert self.state.belief is not None
        return self.state.belief

    def metered(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function, and count its work as the method's."""
        counters, is_outside = self._counters, self.model.runs_outside
        began, steps = cpu_seconds(is_outside) + counters.helper_seconds, counters.model_steps
        try:
            return function(*arguments)
        finally:
            self.state.cpu_seconds += max(cpu_seconds(is_outside) + counters.helper_seconds - began, 0.0)
            self.state.model_steps += counters.model_steps - steps

    def take_rows(self, deadline: float) -> int:
        """Returns how many rows are dealt with. After a breakdown, that is all of them."""
        count = len(self.rows.times)
        for collector in self._collectors:
            collector.begin(self)
        if not self.state.breakdown:
            with self._noting_breakdown():
                count = self._take_until(deadline)
        for collector in self._collectors:
            with self._noting_breakdown():
                collector.end(self, count)
        return count

    @contextlib.contextmanager
    def _noting_breakdown(self) -> Iterator[None]:
        try:
            yield
        except _BREAKDOWNS as error:
            self.state.breakdown, self.error = f"at time {self._time:g}: {error}", error
            if self._counters.failure:
                self.state.breakdown += f". Before that, {self._counters.failure}"

    def _take_until(self, deadline: float) -> int:
        times = self.rows.times
        may_take_many = self._may_take_many()
        for first, stop in self._blocks() if may_take_many else [(0, len(times))]:
            if may_take_many and stop > first + 1 and self._take_many(first, stop):
                continue
            for row in range(first, stop):
                self._time = float(times[row])
                analysis = self._take(self.rows.values[row], self._time, self.rows.inputs_at(row))
                for collector in self._collectors:
                    collector.add(self, row, analysis)
                if monotonic() > deadline and row + 1 < len(times) and times[row + 1] > self._time:
                    return row + 1
        return len(times)

    def _may_take_many(self) -> bool:
        has_many = type(self.method).step_many is not Filter.step_many
        is_plain = self.rows.inputs is None and not self.model.sensor.reject and len(self.rows.times) > 1
        return has_many and is_plain and all(each.takes_many for each in self._collectors)

    def _blocks(self) -> Iterator[tuple[int, int]]:
        """The first row and the end of each block that might be taken at once."""
        count = len(self.rows.times)
        changes = _changes(self.model, self.state.time, self.rows)
        for start, stop in itertools.pairwise([0, *changes, count]):
            for first in range(start, stop, _MOST_AT_ONCE):
                yield first, min(first + _MOST_AT_ONCE, stop)

    def _take_many(self, first: int, stop: int) -> bool:
        """False if the method cannot take these rows at once."""
        state, (values, times, _) = self.state, self.rows
        observation = Observation(self.model.sensor, values[first], state.time, float(times[first]))
        found = self.metered(self.method.step_many, self.model, state.belief, observation, values[first:stop])
        if found is None:
            return False
        state.belief, steps = found
        state.time, state.is_at_prior = float(times[stop - 1]), False
        steps = steps.while_finite()
        for collector in self._collectors:
            collector.add_many(self, first, steps)
        if first + len(steps.means) < stop:
            self._time = float(times[first + len(steps.means)])
            raise Diverged("the estimate is no longer finite")
        return True

    def _take(self, values: Array, time: float, inputs: Array | None) -> Analysis:
        """One row."""
        counters, start, backward_kernels = self._counters, self.state.time, []
        counters.forget_samples()
        for index in range(1, self._transitions(time)):
            unobserved = self._step(np.full_like(values, np.nan), start + index * self.model.dt, inputs)
            backward_kernels.append(unobserved.step.backward_kernel)
        accepted = values
        if self.model.sensor.reject:
            accepted = self._without_gross_errors(values, time, inputs)
        analysis = self._step(accepted, time, inputs)
        analysis.backward_kernels = [*backward_kernels, analysis.step.backward_kernel]
        diagnostics = analysis.diagnostics
        if dropped := counters.nan_states + counters.nan_likelihoods:
            analysis.warning = dropped_samples(self.model, counters) or analysis.warning
            if dropped >= 1:
                diagnostics["invalid"] = max(diagnostics.get("invalid", 0), dropped)
        if counters.replaced:
            diagnostics["replaced"] = counters.replaced
            analysis.warning = counters.failure or analysis.warning
        if self.model.sensor.reject:
            reported = int(np.count_nonzero(values == values))
            diagnostics["rejected"] = rejected = reported - analysis.observation.count
            analysis.warning = warning_if_many(rejected, reported) or analysis.warning
        return analysis

    def _transitions(self, time: float) -> int:
        """How many steps of the method lead to a row. A discrete model may have some that have no row."""
        dynamics, start, dt = self.model.dynamics, self.state.time, self.model.dt
        if not isinstance(dynamics, Map) or time <= start:
            return 1
        if dynamics.by_clock:
            return whole_steps(start, time, dt)
        if self.state.is_at_prior:
            return max(round((time - start) / dt), 1)
        return 1

    def _without_gross_errors(self, values: Array, time: float, inputs: Array | None) -> Array:
        observation = Observation(self.model.sensor, values, self.state.time, time, inputs)
        if observation.missing:
            return values
        model = self.model.given(inputs)
        is_gross = self.metered(gross_errors, model, self.belief, observation, self.state.checks_rng)
        return np.where(is_gross, np.nan, values)

    def _step(self, values: Array, time: float, inputs: Array | None) -> Analysis:
        """One step of the method, checked."""
        state, former = self.state, self.belief
        observation = Observation(
            self.model.sensor,
            values,
            state.time,
            time,
            inputs,
            smoothing=self._smooths,
            counters=self._counters,
            geometry=self.model.geometry,
            dim=self.model.dim,
        )
        model, given = _at_observation(self.model, observation), WritableObservation(observation)
        watched, watch = model, None
        if isinstance(former, Ensemble) and (self._needs_forecast or not state.shows_forecast):
            watch = _ForecastWatch(former, observation)
            watched = in_use(model, on_advance=watch)
        result = self.metered(self.method.step, watched, former, given, state.rng)
        step = checked_step(as_step(result, given), model)
        diagnostics, belief = dict(step.diagnostics), step.belief
        if not observation.missing:
            state.shows_forecast = step.innovations is not None or step.forecast is not None
        elif "loglik" in diagnostics:
            diagnostics["loglik"] = 0.0
        forecast = step.forecast
        if watch and forecast is None:
            forecast = watch.forecast
            if not state.shows_forecast:
                step = replace(step, forecast=forecast)
        warning = step.doubt
        if model.bounds and not (warning or self.method.keeps_bounds or _is_within_bounds(belief, model)):
            warning = "the filter's belief reaches outside the model's bounds"
        if isinstance(belief, Ensemble):  # a mixture's method may carry its kernels in another form
            belief = on_one_turn(belief, model.state_angles)
        state.belief, state.time, state.is_at_prior = belief, time, False
        return Analysis(
            model,
            former,
            observation,
            step,
            diagnostics,
            warning,
            forecast,
        )


class _ForecastWatch:
    """Keeps what a step's own `model.advance` makes of the belief, which spares the health check a forecast."""

    def __init__(self, belief: Ensemble, observation: Observation) -> None:
        self._belief, self._interval = belief, (observation.start, observation.time)
        self.forecast: tuple[Array, Array | None] | None = None

    def __call__(self, x: Array, start: float, stop: float, moved: Array) -> None:
        if (
            self.forecast is None
            and (start, stop) == self._interval
            and np.array_equal(x, self._belief.points)
        ):
            self.forecast = np.array(moved), self._belief.weights


def _at_observation(model: Model, observation: Observation) -> Model:
    """With the inputs, the sensor and the channels' places of this observation."""
    sensor, geometry = observation.sensor, model.geometry
    if observation.inputs is None and sensor is model.sensor and not sensor.moves:
        return model
    if geometry and sensor.moves:
        assert sensor.places is not None
        geometry = geometry.with_channels(sensor.places)
    return in_use(model, sensor=sensor, geometry=geometry, u=observation.inputs)


def _is_within_bounds(belief: Belief, model: Model) -> bool:
    assert model.bounds is not None
    return isinstance(belief, Ensemble) and not model.bounds.is_outside(belief.points).any()


def _changes(model: Model, start: float, rows: Rows) -> list[int]:
    """The rows whose gap, or whose seen channels, differ from those of the row before."""
    gaps = np.diff(rows.times, prepend=start)
    if isinstance(model.dynamics, Map):
        is_single = (gaps > 0) & ((gaps < 1.5 * model.dt) | (not model.dynamics.by_clock))
        is_single[0] = 0 < gaps[0] < 1.5 * model.dt
        is_change = ~(is_single[1:] & is_single[:-1])
    else:
        is_usual = abs(gaps - model.dt) < 1e-12 * model.dt + 2 * np.spacing(abs(rows.times))
        is_change = np.diff(np.where(is_usual, -1.0, gaps)) != 0
    is_missing = np.isnan(rows.values)
    if is_missing.any():
        is_change |= (is_missing[1:] != is_missing[:-1]).any(axis=1)
    return (1 + np.flatnonzero(is_change)).tolist()
