"""Filtering as the observations arrive."""

import bisect
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from filters.core.beliefs import Belief
from filters.core.collectors import HealthCheck, Summaries, reported
from filters.core.health import Evidence
from filters.core.run import Collector, Rows, RunState, advance, prior_time
from models import InputError, Model
from models.arguments.settings import NonNegative, Positive, check
from models.arguments.signatures import as_inputs
from models.building.trials import step_caution, wrapping_caution
from models.dynamics import Map
from models.layout import Layout
from models.numerics.arrays import Array
from models.sensors.reports import Sites
from pipeline.api import progress
from pipeline.api.assimilate import Seed, note_once, own_words
from pipeline.api.progress import History, Progress, Reading
from pipeline.cells.components import named_method, settings_of
from pipeline.cells.training import ready
from pipeline.data.entries import is_usual_marker
from pipeline.data.matching import check_likelihood, filled, misfit
from pipeline.data.options import ReadOptions
from pipeline.data.report_series import are_copies, in_order
from pipeline.data.report_tables import has_time, holds_reports, rows_of, table_from
from pipeline.data.spacing import SKIPPING, Grid, can_join
from pipeline.data.times import times_of
from pipeline.runtime.resources import one_thread

_FAR = 4.0  # deviations from its prediction, at which a value such as −999 is worth a word


def _reports(layout: Layout, time: float, values: Array, inputs: Array | None, sites: Sites) -> Reading:
    order = in_order(layout, sites, values)
    return Reading(time, values[order], inputs, sites.only(order))


def _joined(layout: Layout | None, first: Reading, second: Reading) -> Reading | None:
    """Two readings of one time as one, if that loses nothing."""
    if layout and first.sites and second.sites:
        sites = Sites(*map(np.concatenate, zip(first.sites, second.sites, strict=True)))
        return _reports(layout, second.time, np.append(first.values, second.values), second.inputs, sites)
    if first.sites or second.sites or not can_join(first.values, second.values, first.inputs, second.inputs):
        return None
    return second._replace(values=np.fmax(first.values, second.values))


class Online:
    """A filter that takes one observation at a time. With the same seed, its results equal those of
    `assimilate`.

    Args:
        model: The model to filter.
        method: A built-in name, the path of a .py file, a step function, or a `Filter` class or instance.
        seed: Seed of the filter's random numbers.
        lateness: A reading may be this much older than the present. It is then put in its place, and the later
            readings are taken in again. The beliefs of that much time are kept in memory. By default 0.
        reject: For a model that takes reports, the number of standard deviations from its prediction beyond which
            a report is left out. The diagnostic `rejected` counts those.
        **settings: The method's settings, such as samples=500.

    Examples:
        >>> online = pipeline.Online(models.linear(dim=1), "kalman")
        >>> for y in (1.0, 0.8):
        ...     belief = online.update(y)
        >>> online.time, belief.mean.round(2)
        (0.2, array([0.77]))
    """

    def __init__(
        self,
        model: Model,
        method: Any = "bsdef",
        seed: int = 0,
        *,
        lateness: float | None = None,
        reject: float | None = None,
        **settings: Any,
    ) -> None:
        settings, (lateness, reject) = own_words(method, settings, lateness=lateness, reject=reject)
        if check("reject", Positive | None, reject):
            if model.instrument is None:
                raise InputError("reject is for reports, and a model with a layout and no `observe`")
            model = replace(model, sensor=replace(model.sensor, reject=reject))
        self._lateness = check("lateness", NonNegative, lateness or 0.0)
        self._name, made = named_method(method, model, settings)
        self._built_in = isinstance(method, str) and not method.endswith(".py")
        self._model, self._method = model.private(), ready(made, model, method)
        first = RunState.first(made, check("seed", Seed, seed), model.prior_time or 0.0)
        with one_thread():
            started = advance(self._model, self._method, first, Rows(np.empty((0, 0)), np.empty(0)))
        note_once(started.notes[0])
        self._now = Progress(started.state, model.sensor.channels)
        self._history: History = []
        self._warns_of_skips = isinstance(model.dynamics, Map) and not model.dynamics.by_clock
        for caution in filter(None, (step_caution(model), wrapping_caution(model))):
            warnings.warn(caution, stacklevel=2)

    @property
    def belief(self) -> Belief:
        """The present `Ensemble` or `Mixture`."""
        return self._reported(self._now.state)

    @property
    def time(self) -> float:
        """The time at which the belief holds."""
        return self._now.time

    @property
    def diagnostics(self) -> dict[str, float]:
        """The numbers that the last step recorded, by name."""
        return self._now.diagnostics

    @property
    def loglik(self) -> float:
        """The log-likelihood of all observations so far. It may be set, to start counting anew."""
        return self._now.loglik

    @loglik.setter
    def loglik(self, value: float) -> None:
        change, self._now = value - self.loglik, replace(self._now, loglik=value)
        self._history = [
            (replace(before, loglik=before.loglik + change), each) for before, each in self._history
        ]

    @property
    def suspect(self) -> bool:
        """Whether the observations have contradicted the filter's predictions. `reason` says how."""
        return bool(self._now.state.health.cause)

    @property
    def reason(self) -> str:
        """Why the filter is suspect, or nothing."""
        return self._now.state.health.reason()

    def _reported(self, state: RunState) -> Belief:
        assert state.belief is not None
        return reported(state.belief, self._model)

    def _advanced(self, state: RunState, reading: Reading, collectors: list[Collector]) -> RunState:
        """After one reading. A breakdown is raised."""
        model, (time, values, inputs, sites) = self._model, reading
        if time < state.time:
            raise InputError(f"time={time:g} is before the filter's present time, {state.time:g}")
        rows = Rows(values[None], np.array([time]))
        if model.input_dim or inputs is not None:
            if inputs is None:
                given = np.full(model.input_dim, np.nan)
            else:
                given = np.atleast_1d(inputs)
            checked = as_inputs(given[None], 1, model.input_dim)
            rows = rows._replace(inputs=filled(model, rows.values, rows.times, checked))
        if sites:
            model = replace(model, sensor=model.instrument.once(sites, model.sensor.reject))
        with one_thread():
            outcome = advance(model, self._method, state, rows, collectors)
        note_once(outcome.notes[1])
        if outcome.error:
            raise outcome.error
        return outcome.state

    def _after(self, before: Progress, reading: Reading) -> Progress:
        state, count = before.state, before.count
        if count == 0:
            grid = Grid.at(reading.time)
            state = replace(state, time=prior_time(self._model, grid.time))
        else:
            grid = before.grid.after(reading.time, self._model.dt)
        is_new_time = count == 0 or reading.time != before.time
        summaries = Summaries()
        health = HealthCheck(summaries, stamps=np.array([reading.time]))
        time = grid.time if is_new_time else state.time
        return Progress(
            self._advanced(state, reading._replace(time=time), [summaries, health]),
            before.channels if reading.sites else len(reading.values),
            count + is_new_time,
            before.loglik + summaries.latest.get("loglik", np.nan),
            grid,
            summaries.latest,
            health.evidence,
        )

    def _next_time(self) -> float:
        """Counting steps, not adding them, keeps the very times of a batch run."""
        origin, dt, count = self._model.prior_time or 0.0, self._model.dt, self._now.count
        if self.time == origin + dt * count:
            return origin + dt * (count + 1)
        return self.time + dt

    def _checked(self, observation: Any) -> Array:
        try:
            values = np.atleast_1d(np.ma.array(observation, np.float64, copy=True).filled(np.nan))
        except (TypeError, ValueError):
            raise InputError(f"an observation must hold numbers, but is {observation!r}") from None
        channels = self._now.channels
        if values.shape != (channels or len(values),) or np.isinf(values).any():
            raise InputError(f"expected {channels} finite or NaN values, but got {observation!r}")
        check_likelihood(self._model, values[None])
        names = [f"y[{index}]" for index in range(len(values))]
        if not channels and (reason := misfit(self._model, values[None], names)):
            warnings.warn(f"in the first observation, {reason}", stacklevel=3)  # a later one may use them
        return values

    def _readings(self, observation: Any, time: float | None, inputs: Array | None) -> list[Reading]:
        """One for each time of a table of reports, and else just one."""
        layout = self._model.layout if self._model.instrument else None
        usual = check("time", float, self._next_time() if time is None else time)
        if not layout or not holds_reports(observation):
            return [Reading(usual, self._checked(observation), inputs)]
        table = replace(table_from(observation, ReadOptions(), layout), is_unordered=True)
        if not table.lines:
            return [Reading(usual, np.full(self._now.channels or 1, np.nan), inputs)]
        reports, times = rows_of(table, ReadOptions(), layout, False), np.full(len(table.lines), usual)
        if reports.roles.time and time is None:
            is_timed = has_time(table, reports.roles)
            stamps = times_of(table.rows(is_timed), reports.roles, ReadOptions(), None)
            if stamps.labels.dtype.kind == "M":
                raise InputError(
                    "Online needs the reports' times as numbers: give time=, or convert the dates"
                )
            times[:] = stamps.times[0]
            times[np.flatnonzero(is_timed)[stamps.order]] = stamps.times
        elif reports.roles.time and len(set(table.columns[reports.roles.time[0]])) > 1:
            raise InputError("these reports have several times, so they do not go with time=")
        for caution in reports.cautions:
            warnings.warn(caution, stacklevel=3)
        readings, is_copy = [], are_copies(layout, times[reports.rows], reports.sites, reports.values)
        for each in np.unique(times).tolist():
            is_own = (times[reports.rows] == each) & ~is_copy
            sites = reports.sites.only(is_own)
            blank = Reading(each, np.full(self._now.channels or 1, np.nan), inputs)
            readings.append(
                _reports(layout, each, reports.values[is_own], inputs, sites) if is_own.any() else blank
            )
        return readings

    def _in_order(self, reading: Reading) -> tuple[History, Progress, list[Reading]]:
        """The history that stays as it is, the progress at its end, and the readings to take in from there."""
        history = self._history
        if self._now.count and reading.time < self.time - self._lateness * (1 + 1e-9):
            raise InputError(
                f"time={reading.time:g} is before the filter's present time, {self.time:g}. To take in readings "
                f"that come so late, give Online lateness={self.time - reading.time:g} or more"
            )
        place = bisect.bisect_right([each.time for _, each in history], reading.time)
        readings = [reading, *(each for _, each in history[place:])]
        last = history[place - 1][1] if place else None
        if last and last.time == reading.time and (both := _joined(self._model.layout, last, reading)):
            place, readings[0] = place - 1, both
        return history[:place], history[place][0] if place < len(history) else self._now, readings

    def _warn(self, now: Progress, values: Array, evidence: Evidence, final: History) -> None:
        """`final` holds the readings before which no other can be put any more."""
        if now.state.health.cause and not self.suspect:
            warnings.warn(
                f"{self._name} is suspect {now.state.health.reason()}", RuntimeWarning, stacklevel=4
            )
        elif evidence.squares[0] * len(values) > _FAR**2:
            for value in filter(is_usual_marker, values[values == values].tolist()):
                message = f"{value:.7g} is used as a measurement. If it marks a missing value, give NaN"
                warnings.warn(message, stacklevel=4)
        for before, reading in final:
            steps = (reading.time - before.time) / self._model.dt
            if self._warns_of_skips and before.count and steps > 1.5:
                warnings.warn(
                    f"time={reading.time:g} comes after {steps:.3g} steps, but {SKIPPING}", stacklevel=4
                )
                self._warns_of_skips = False

    def update(self, observation: Any, time: float | None = None, inputs: Any = None) -> Belief:
        """Take in one observation. If this raises, the filter stays as it was.

        Args:
            observation: The values (channel,), with NaN for those that were not observed. For a model with a
                layout it may be a table of reports, with or without their times.
            time: Their time, as a number. By default one `dt` after the last. It may equal the last, or
                be earlier by up to `lateness`.
            inputs: The inputs (input_dim,) since the last observation, for a model that has some.

        Returns:
            The new belief.

        Raises:
            Diverged: If the filter breaks down.

        Examples:
            >>> online = pipeline.Online(models.linear(dim=1), "kalman")
            >>> online.update([1.0]).mean.round(2)
            array([0.79])
        """
        before = self._now, self._history
        try:
            for reading in self._readings(
                observation, time, None if inputs is None else np.array(inputs, ndmin=1)
            ):
                self._take(reading)
        except BaseException:
            self._now, self._history = before
            raise
        return self.belief

    def _take(self, new: Reading) -> None:
        (history, now, readings), evidence = self._in_order(new), None
        for reading in readings:
            history.append((now, reading))
            now = self._after(now, reading)
            evidence = evidence or now.evidence  # that of the new reading
        assert evidence is not None
        earliest = now.time - self._lateness * (1 + 1e-9)
        self._warn(now, new.values, evidence, [entry for entry in history if entry[1].time <= earliest])
        self._now, self._history = now, [entry for entry in history if entry[1].time >= earliest]

    def forecast(self, steps: int = 1, *, time: float | None = None, inputs: Any = None) -> Belief:
        """Look ahead without moving the filter.

        Args:
            steps: How many intervals of length `dt` to look ahead.
            time: The time to reach, in place of steps.
            inputs: The inputs ahead, with a row (input_dim,) for each interval, or one row for all of them.

        Returns:
            The belief at that time.

        Examples:
            >>> online = pipeline.Online(models.linear(dim=1), "kalman")
            >>> online.forecast(steps=100).std.round(1)
            array([0.5])
        """
        state, model = self._now.state, self._model
        if time is None:
            time = self.time + check("steps", Seed, steps) * model.dt
        if check("time", float, time) < self.time:
            raise InputError(f"time={time:g} is before the filter's present time, {self.time:g}")
        intervals = int(np.ceil((time - self.time) / model.dt - 1e-9))
        stops = np.linspace(self.time, time, intervals + 1)[1:]
        if model.is_discrete and abs(intervals * model.dt - (time - self.time)) > 1e-6 * model.dt:
            raise InputError(f"time={time:g} is not a whole number of this discrete model's steps ahead")
        rows: Any = [inputs] * intervals
        if inputs is not None and (np.ndim(inputs) == 2 or np.size(inputs) != model.input_dim):
            rows = as_inputs(inputs, intervals, model.input_dim)
            stops = np.minimum(self.time + model.dt * np.arange(1, intervals + 1), time)
        for stop, row in zip(stops, rows, strict=True):
            shifted = float(stop) + (self._now.state.time - self.time)
            unobserved = Reading(shifted, np.full(self._now.channels or 1, np.nan), row)
            state = self._advanced(state, unobserved, [Summaries()])
        return self._reported(state)

    def save(self, path: str | Path) -> None:
        """Write the filter's state as plain arrays, with no pickles. The model is not saved.

        Args:
            path: The file to write, in NumPy's .npz format.

        Examples:
            >>> online = pipeline.Online(models.linear(dim=1), "kalman")
            >>> online.save("state.npz")
        """
        header = {
            "method": self._name,
            "built_in": self._built_in,
            "settings": settings_of(self._method),
            "dim": self._model.dim,
            "layout": self._model.layout and self._model.layout.describe(),
            "lateness": self._lateness,
            "reject": self._model.sensor.reject,
        }
        progress.write(path, header, self._now, self._history if self._lateness else [])

    @classmethod
    def load(cls, path: str | Path, model: Model, method: Any = None) -> "Online":
        """Go on from a saved state.

        Args:
            path: A file that `save` wrote.
            model: The same model as before.
            method: A filter of your own must be given again here.

        Returns:
            The filter, as it was when it was saved.

        Examples:
            >>> online = pipeline.Online(models.linear(dim=1), "kalman")
            >>> online.save("state.npz")
            >>> pipeline.Online.load("state.npz", models.linear(dim=1)).belief.std
            array([1.])
        """
        state, arrays = progress.read(path)
        if state["dim"] != model.dim:
            raise InputError(
                f"{path} holds a state of dimension {state['dim']}, but the model has {model.dim}"
            )
        if (saved := state.get("layout")) and not (
            model.layout and model.layout.is_like(Layout.described(saved))
        ):
            raise InputError(
                f"{path} was saved with other coordinates or variables than the model's layout has"
            )
        if method is None and not state["built_in"]:
            raise InputError(f"{path} was saved by your own filter, {state['method']}: pass it as method=")
        online = cls(model, method or state["method"], **{"reject": state.get("reject"), **state["settings"]})
        online._lateness = state.get("lateness", 0.0)
        online._now, online._history = progress.restored(online._now.state, state, arrays)
        return online
