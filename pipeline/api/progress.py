"""The state of an online filter between two readings, and its form in a file."""

import copy
import dataclasses
import json
import os
import zipfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from filters.core.beliefs.saving import as_arrays, from_arrays
from filters.core.health import Evidence, Health
from filters.core.loop import checked_summary
from filters.core.tracker import Tracker
from models import InputError
from models.arguments.inputs import as_inputs
from models.compilation.interpreter import mismatch_in
from models.fields.reports import Sites
from models.numerics.arrays import Array
from pipeline.api.assimilate import note_once
from pipeline.data.matching.inputs import filled
from pipeline.data.matching.rounding import Grid
from pipeline.runtime.threads import one_thread

_FORMAT = 3  # format 1 had no carried arrays, and format 2 no earlier readings
_HISTORY = "history."


class Reading(NamedTuple):
    time: float
    values: Array
    inputs: Array | None
    sites: Sites | None = None  # if the values are reports


@dataclass(frozen=True)
class Progress:
    """`count` is the number of distinct times so far. The tracker is never changed, only copied."""

    tracker: Tracker
    health: Health
    channels: int | None
    count: int = 0
    loglik: float = 0.0
    grid: Grid = field(default_factory=Grid)
    diagnostics: dict[str, float] = field(default_factory=dict)

    @property
    def time(self) -> float:
        return self.grid.stamp if self.count else self.tracker.time

    def after(self, reading: Reading) -> tuple["Progress", Evidence]:
        model, is_again = self.tracker.model, bool(self.count) and reading.time == self.time
        grid = self.grid.after(reading.time, model.dt) if self.count else Grid.at(reading.time)
        tracker, time = copy.copy(self.tracker), self.tracker.time if is_again else grid.time
        if self.count == 0 and model.prior_time is None:
            tracker.time = time - model.dt
        tracker, diagnostics, evidence = moved(tracker, reading._replace(time=time))
        health = copy.copy(self.health)
        health.watch(model, np.array([reading.time]), reading.values[None], evidence)
        count, loglik = self.count + (not is_again), self.loglik + diagnostics.get("loglik", np.nan)
        channels = self.channels if reading.sites else len(reading.values)
        return Progress(tracker, health, channels, count, loglik, grid, diagnostics), evidence


History = list[tuple[Progress, Reading]]  # each reading, and the progress before it


def moved(before: Tracker, reading: Reading) -> tuple[Tracker, dict[str, float], Evidence]:
    """A copy of the tracker after one step, so that an error or a forecast leaves the first as it was."""
    (time, values, inputs, sites), tracker = reading, before.copy()
    model, evidence = tracker.model, Evidence.blank(1, len(values))
    if time < tracker.time:
        raise InputError(f"time={time:g} is before the filter's present time, {tracker.time:g}")
    if model.input_dim or inputs is not None:
        given = np.full(model.input_dim, np.nan) if inputs is None else np.atleast_1d(inputs)
        inputs = filled(model, values[None], np.array([time]), as_inputs(given[None], 1, model.input_dim))
    with one_thread(), np.errstate(all="ignore"):
        sensor = model.instrument.once(sites, model.sensor.reject) if sites and model.instrument else None
        diagnostics = tracker.update(values, time, None if inputs is None else inputs[0], sensor)
        if mismatch := mismatch_in(model, at_end=True):
            note_once(mismatch)
            return moved(before.without_tapes(), reading)
        tracker.examine(evidence, 0, checked_summary(tracker.belief, model), diagnostics)
        evidence.finish(model.sensor.distribution)
    return tracker, diagnostics, evidence


def _packed(progress: Progress, prefix: str = "") -> tuple[dict[str, Any], dict[str, Array]]:
    tracker = progress.tracker
    plain = {
        "rng": tracker.rng.bit_generator.state,
        "progress": [tracker.time, progress.count, progress.channels, progress.loglik],
        "health": dataclasses.asdict(progress.health),
        "grid": progress.grid,
        "compile": tracker.model.compile,
    }
    return plain, {prefix + name: array for name, array in as_arrays(tracker.belief).items()}


def _unpacked(first: Progress, plain: dict[str, Any], arrays: dict[str, Array]) -> Progress:
    tracker = first.tracker.copy() if plain.get("compile", True) else first.tracker.without_tapes()
    tracker.belief = from_arrays(arrays)
    tracker.rng.bit_generator.state = plain["rng"]
    tracker.time, count, channels, loglik = plain["progress"]
    tracker.is_at_prior = count == 0
    grid = Grid(*plain["grid"]) if "grid" in plain else Grid.at(tracker.time)
    return Progress(tracker, replace(first.health, **plain.get("health", {})), channels, count, loglik, grid)


def write(path: str | Path, header: dict[str, Any], progress: Progress, history: History) -> None:
    plain, arrays = _packed(progress)
    plain["history"] = []
    for index, (before, (time, values, inputs, sites)) in enumerate(history):
        earlier, more = _packed(before, f"{_HISTORY}{index}.")
        reading = [time, values.tolist(), None if inputs is None else inputs.tolist()]
        plain["history"].append({**earlier, "reading": reading, "sites": [c.tolist() for c in sites or ()]})
        arrays.update(more)
    partial = Path(f"{path}.partial")
    with partial.open("wb") as file:
        np.savez(file, state=json.dumps({"format": _FORMAT, **header, **plain}), **arrays)  # type: ignore[arg-type]
    os.replace(partial, path)


def read(path: str | Path) -> tuple[dict[str, Any], dict[str, Array]]:
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        state = json.loads(str(arrays.pop("state")))
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a saved filter state: {error}") from None
    if state["format"] > _FORMAT:
        raise InputError(f"{path} was saved by a newer filterbench: upgrade to load it")
    return state, arrays


def restored(first: Progress, state: dict[str, Any], arrays: dict[str, Array]) -> tuple[Progress, History]:
    """From what `read` gave, and the progress of a new filter of the same kind."""
    history = []
    for index, earlier in enumerate(state.get("history", [])):
        prefix, (time, values, inputs) = f"{_HISTORY}{index}.", earlier["reading"]
        its_arrays = {
            name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)
        }
        sites = Sites(*map(np.array, earlier["sites"])) if earlier.get("sites") else None
        reading = Reading(time, np.array(values), None if inputs is None else np.array(inputs), sites)
        history.append((_unpacked(first, earlier, its_arrays), reading))
    return _unpacked(first, state, arrays), history
