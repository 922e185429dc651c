"""Where an online filter stands between two readings, and the file that holds it."""

import json
import os
import zipfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from filters.core.health import Evidence
from filters.core.run import RunState
from models import InputError
from models.numerics.arrays import Array
from models.sensors.reports import Sites
from pipeline.data.spacing import Grid

_FORMAT = 4  # format 1 had no carried arrays, format 2 no earlier readings, and format 3 only a part of the run's state
_HISTORY = "history."


class Reading(NamedTuple):
    time: float
    values: Array
    inputs: Array | None
    sites: Sites | None = None  # if the values are reports


@dataclass(frozen=True)
class Progress:
    """The run's `state` after `count` distinct times, and what `Online` shows of it.

    `grid` makes times regular that are so but for their rounding. `evidence` is that of the last reading.
    """

    state: RunState
    channels: int | None
    count: int = 0
    loglik: float = 0.0
    grid: Grid = field(default_factory=Grid)
    diagnostics: dict[str, float] = field(default_factory=dict)
    evidence: Evidence | None = None

    @property
    def time(self) -> float:
        """As the user gave it."""
        if self.count:
            return self.grid.stamp
        return self.state.time


History = list[tuple[Progress, Reading]]  # each reading, and the progress before it


def write(path: str | Path, header: dict[str, Any], progress: Progress, history: History) -> None:
    plain, arrays = _packed(progress)
    plain["history"] = []
    for index, (before, (time, values, inputs, sites)) in enumerate(history):
        earlier, its_arrays = _packed(before)
        earlier["reading"] = [time, values.tolist(), None if inputs is None else inputs.tolist()]
        earlier["sites"] = [column.tolist() for column in sites or ()]
        plain["history"].append(earlier)
        arrays.update({f"{_HISTORY}{index}.{name}": array for name, array in its_arrays.items()})
    partial = Path(f"{path}.partial")
    with partial.open("wb") as file:
        np.savez(file, state=json.dumps({"format": _FORMAT, **header, **plain}), **arrays)  # type: ignore[arg-type]
    os.replace(partial, path)


def read(path: str | Path) -> tuple[dict[str, Any], dict[str, Array]]:
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        plain = json.loads(str(arrays.pop("state")))
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a saved filter state: {error}") from None
    if plain["format"] > _FORMAT:
        raise InputError(f"{path} was saved by a newer filterbench: upgrade to load it")
    return plain, arrays


def restored(new: RunState, plain: dict[str, Any], arrays: dict[str, Array]) -> tuple[Progress, History]:
    """From what `read` gave. A `new` state of the same filter stands in for what an earlier format lacks."""
    history = []
    for index, earlier in enumerate(plain.get("history", [])):
        prefix, (time, values, inputs) = f"{_HISTORY}{index}.", earlier["reading"]
        its_arrays = {
            name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)
        }
        reading = Reading(time, np.array(values), None if inputs is None else np.array(inputs))
        if earlier.get("sites"):
            reading = reading._replace(sites=Sites(*map(np.array, earlier["sites"])))
        history.append((_unpacked(new, earlier, its_arrays), reading))
    return _unpacked(new, plain, arrays), history


def _packed(progress: Progress) -> tuple[dict[str, Any], dict[str, Array]]:
    of_run, arrays = progress.state.saved()
    plain = {"run": of_run, "grid": progress.grid}
    return {
        **plain,
        "count": progress.count,
        "channels": progress.channels,
        "loglik": progress.loglik,
    }, arrays


def _unpacked(new: RunState, plain: dict[str, Any], arrays: dict[str, Array]) -> Progress:
    if "run" not in plain:
        plain = _upgraded(new, plain)
    state = RunState.loaded(plain["run"], arrays)
    return Progress(state, plain["channels"], plain["count"], plain["loglik"], Grid(*plain["grid"]))


def _upgraded(new: RunState, plain: dict[str, Any]) -> dict[str, Any]:
    """From formats 1 to 3."""
    time, count, channels, loglik = plain["progress"]
    health = replace(new.health, **plain.get("health", {}))
    state = replace(
        new, time=time, health=health, is_at_prior=count == 0, may_compile=plain.get("compile", True)
    )
    of_run = {**state.saved()[0], "rng": plain["rng"]}
    return {
        "run": of_run,
        "grid": plain.get("grid", Grid.at(time)),
        "count": count,
        "channels": channels,
        "loglik": loglik,
    }
