"""Filtering as the observations arrive."""

import copy
import dataclasses
import json
import os
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from filters import Ensemble, Mixture
from filters.core.beliefs import Belief
from filters.core.health import Evidence, Health
from filters.core.loop import checked_summary
from filters.core.tracker import Tracker
from models import InputError, Model
from models.arrays import Array
from models.inputs import as_inputs
from models.parameters import check
from models.stepping import step_caution
from pipeline.api.assimilate import Seed, note_once
from pipeline.cells.components import named_method, settings_of
from pipeline.data.columns import check_likelihood, misfit
from pipeline.data.inputs import filled
from pipeline.data.markers import is_usual_marker
from pipeline.data.regular import Grid
from pipeline.data.repeats import can_join
from pipeline.runtime.threads import one_thread

_FORMAT = 2  # format 1 had no carried arrays
_CARRIED = "carried."
_FAR = 4.0  # deviations from its prediction, at which a value such as −999 is worth a word


class Online:
    """A filter that takes one observation at a time. With the same seed, its results equal those of
    `assimilate`.

    Args:
        model: The model to filter.
        method: A built-in name, the path of a .py file, a step function, or a `Filter` class or instance.
        seed: Seed of the filter's random numbers.
        **settings: The method's settings, such as samples=500.

    Attributes:
        diagnostics: The numbers that the last step recorded, by name.
        loglik: The log-likelihood of all observations so far.

    Examples:
        >>> online = pipeline.Online(models.linear(dim=1), "kalman")
        >>> for y in (1.0, 0.8):
        ...     belief = online.update(y)
        >>> online.time, belief.mean.round(2)
        (0.2, array([0.77]))
    """

    def __init__(self, model: Model, method: Any = "bsdef", seed: int = 0, **settings: Any) -> None:
        self._name, made = named_method(method, model, settings)
        self._built_in = isinstance(method, str) and not method.endswith(".py")
        with one_thread():
            self._tracker = Tracker(model, made, check("seed", Seed, seed), model.prior_time or 0.0)
        note_once(self._tracker.note)
        self._count = 0
        self._channels = model.sensor.channels
        self.diagnostics: dict[str, float] = {}
        self.loglik = 0.0
        self._health, self._grid = Health.of(made), Grid()
        self._last: tuple[dict[str, Any], Array, Array | None] | None = None  # to take in a row again
        if caution := step_caution(model):
            warnings.warn(caution, stacklevel=2)

    @property
    def belief(self) -> Belief:
        """The present `Ensemble` or `Mixture`."""
        return self._tracker.belief

    @property
    def time(self) -> float:
        """The time at which the belief holds."""
        return self._grid.stamp if self._count else self._tracker.time

    @property
    def suspect(self) -> bool:
        """Whether the observations have contradicted the filter's predictions. `reason` says how."""
        return bool(self._health.cause)

    @property
    def reason(self) -> str:
        """Why the filter is suspect, or nothing."""
        return self._health.reason()

    def _moved(self, values: Array, time: float, inputs: Any) -> tuple[Tracker, dict[str, float], Evidence]:
        """A copy of the tracker after one step, so that an error or a forecast leaves this one as it was."""
        tracker = self._tracker.copy()
        model, evidence = tracker.model, Evidence.blank(1, len(values))
        if self._count == 0 and model.prior_time is None:
            tracker.time = time - model.dt
        if time < tracker.time:
            raise InputError(f"time={time:g} is before the filter's present time, {tracker.time:g}")
        if model.input_dim or inputs is not None:
            given = np.full(model.input_dim, np.nan) if inputs is None else np.atleast_1d(inputs)
            inputs = filled(model, values[None], np.array([time]), as_inputs(given[None], 1, model.input_dim))
        with one_thread(), np.errstate(all="ignore"):
            diagnostics = tracker.update(values, time, None if inputs is None else inputs[0])
            tracker.examine(evidence, 0, checked_summary(tracker.belief), diagnostics)
            evidence.finish(model.sensor.law)
        return tracker, diagnostics, evidence

    def _next_time(self) -> float:
        """Counting steps, not adding them, keeps the very times of a batch run."""
        origin, dt = self._tracker.model.prior_time or 0.0, self._tracker.model.dt
        return origin + dt * (self._count + 1) if self.time == origin + dt * self._count else self.time + dt

    def _checked(self, observation: Any) -> Array:
        try:
            values = np.atleast_1d(np.ma.array(observation, np.float64).filled(np.nan))
        except (TypeError, ValueError):
            raise InputError(f"an observation must hold numbers, but is {observation!r}") from None
        if values.shape != (self._channels or len(values),) or np.isinf(values).any():
            raise InputError(f"expected {self._channels} finite or NaN values, but got {observation!r}")
        check_likelihood(self._tracker.model, values[None])
        names = [f"y[{index}]" for index in range(len(values) * (not self._channels))]
        if names and (reason := misfit(self._tracker.model, values[None], names)):
            warnings.warn(f"in the first observation, {reason}", stacklevel=3)  # a later one may use them
        return values

    def _warn(self, values: Array, evidence: Evidence, was_suspect: bool) -> None:
        if self.suspect and not was_suspect:
            warnings.warn(f"{self._name} is suspect {self.reason}", RuntimeWarning, stacklevel=3)
        elif evidence.squares[0] * len(values) > _FAR**2:
            for value in filter(is_usual_marker, values[values == values].tolist()):
                message = f"{value:.7g} is used as a measurement. If it marks a missing value, give NaN"
                warnings.warn(message, stacklevel=3)

    def update(self, observation: Any, time: float | None = None, inputs: Any = None) -> Belief:
        """Take in one observation. If this raises, the filter stays as it was.

        Args:
            observation: The values (channel,), with NaN for those that were not observed.
            time: Their time, as a number. By default one `dt` after the last. It may equal the last.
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
        values, model = self._checked(observation), self._tracker.model
        stamp = check("time", float, self._next_time() if time is None else time)
        new, row = copy.copy(self), None if inputs is None else np.array(inputs, ndmin=1)
        is_again = bool(self._count) and stamp == self.time
        if is_again and self._last and can_join(self._last[1], values, self._last[2], row):
            vars(new).update(self._last[0])
            values, is_again = np.fmax(self._last[1], values), False
        before = {**vars(new), "_last": None}
        new._grid = new._grid.after(stamp, model.dt) if new._count else Grid.at(stamp)
        own = new._tracker.time if is_again else new._grid.time
        new._tracker, new.diagnostics, evidence = new._moved(values, own, inputs)
        new._count, new._channels, new._last = new._count + (not is_again), len(values), (before, values, row)
        new.loglik += new.diagnostics.get("loglik", np.nan)
        new._health = copy.copy(new._health)
        new._health.watch(model, np.array([stamp]), values[None], evidence)
        new._warn(values, evidence, self.suspect)
        vars(self).update(vars(new))
        return self.belief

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
        ahead, model = copy.copy(self), self._tracker.model
        if time is None:
            time = self.time + check("steps", Seed, steps) * model.dt
        if check("time", float, time) < self.time:
            raise InputError(f"time={time:g} is before the filter's present time, {self.time:g}")
        ahead._count = max(self._count, 1)
        legs = int(np.ceil((time - self.time) / model.dt - 1e-9))
        stops = np.linspace(self.time, time, legs + 1)[1:]
        if model.is_discrete and abs(legs * model.dt - (time - self.time)) > 1e-6 * model.dt:
            raise InputError(f"time={time:g} is not a whole number of this discrete model's steps ahead")
        rows: Any = [inputs] * legs
        if inputs is not None and (np.ndim(inputs) == 2 or np.size(inputs) != model.input_dim):
            rows = as_inputs(inputs, legs, model.input_dim)
            stops = np.minimum(self.time + model.dt * np.arange(1, legs + 1), time)
        for stop, row in zip(stops, rows, strict=True):
            shifted = float(stop) + (self._tracker.time - self.time)
            ahead._tracker, _, _ = ahead._moved(np.full(self._channels or 1, np.nan), shifted, row)
        return ahead.belief

    def save(self, path: str | Path) -> None:
        """Write the filter's state as plain arrays, with no pickles. The model is not saved.

        Args:
            path: The file to write, in NumPy's .npz format.

        Examples:
            >>> online = pipeline.Online(models.linear(dim=1), "kalman")
            >>> online.save("state.npz")
        """
        state = {
            "format": _FORMAT,
            "method": self._name,
            "built_in": self._built_in,
            "settings": settings_of(self._tracker.method),
            "rng": self._tracker.rng.bit_generator.state,
            "dim": self._tracker.model.dim,
            "progress": [self._tracker.time, self._count, self._channels, self.loglik],
            "health": dataclasses.asdict(self._health),
            "grid": self._grid,
        }
        arrays = {f.name: getattr(self.belief, f.name) for f in dataclasses.fields(self.belief)}
        arrays.update({_CARRIED + name: array for name, array in arrays.pop("carried").items()})
        partial = Path(f"{path}.partial")
        with partial.open("wb") as file:
            np.savez(file, state=json.dumps(state), **{k: v for k, v in arrays.items() if v is not None})
        os.replace(partial, path)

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
        try:
            with np.load(path, allow_pickle=False) as file:
                arrays = dict(file)
            state = json.loads(str(arrays.pop("state")))
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is not a saved filter state: {error}") from None
        if state["format"] > _FORMAT:
            raise InputError(f"{path} was saved by a newer filterbench: upgrade to load it")
        if state["dim"] != model.dim:
            raise InputError(
                f"{path} holds a state of dimension {state['dim']}, but the model has {model.dim}"
            )
        if method is None and not state["built_in"]:
            raise InputError(f"{path} was saved by your own filter, {state['method']}: pass it as method=")
        online = cls(model, method or state["method"], **state["settings"])
        tracker = online._tracker
        names = [name for name in arrays if name.startswith(_CARRIED)]
        carried = {name.removeprefix(_CARRIED): arrays.pop(name) for name in names}
        tracker.belief = (Ensemble if "points" in arrays else Mixture)(**arrays, carried=carried)
        tracker.rng.bit_generator.state = state["rng"]
        tracker.time, online._count, online._channels, online.loglik = state["progress"]
        online._health = dataclasses.replace(online._health, **state.get("health", {}))
        online._grid = Grid(*state["grid"]) if "grid" in state else Grid.at(tracker.time)
        return online
