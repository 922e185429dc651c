"""A run in stretches. Each gives its own rows of the results, and a checkpoint from which the next one goes on.

A stretch ends with its block of rows, so that memory stays bounded, or at a deadline, so that a kill loses little.
Where the stretches end changes no result.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from filters import Filter
from filters.core.loop import Track, run
from filters.core.tracker import Saved, is_foreign
from models import Model
from models.model import Twin, block_rows
from models.numerics.arrays import Array
from pipeline.cells.record import Record, Scatter, kernels_kept, to_record
from pipeline.cells.storage import Storage
from pipeline.data.series import Series

Checkpoint = dict[str, Array]  # the filter's arrays, and the run's own, whose names begin with "run."
_SCATTER = [f"run.{name}" for name in Scatter._fields]


def can_pause(model: Model, method: Filter, needs_all_times: bool) -> bool:
    """Smoothers and forecasts need all the times. A user's filter for flat states may keep state outside its belief."""
    return not needs_all_times and (model.layout is not None or not is_foreign(method))


class Stretch(NamedTuple):
    """`record` begins at the time with number `first`. The last stretch of a run has no `checkpoint`."""

    first: int
    record: Record
    checkpoint: Checkpoint | None
    notes: tuple[str, str]  # on what could not be compiled, and on a tape that was wrong
    breakdown: str


@dataclass(frozen=True, eq=False)
class Run:
    """`source` is the series that is filtered, or the simulation that makes one."""

    model: Model
    method: Filter
    seed: int
    source: Series | Twin
    smooth: bool | int = False
    storage: Storage = Storage()  # noqa: RUF009  # it is immutable
    forecast: int = 0

    def _end_of_block(self, first: int, is_whole: bool) -> int:
        source, times = self.source, self.source.times
        if is_whole:
            return len(times)
        rows = source.rows if isinstance(source, Twin) else block_rows(self.model, len(source.names))
        last = min((first // rows + 1) * rows, len(times)) - 1
        return int(np.searchsorted(times, times[last], "right"))

    @property
    def inputs(self) -> Array | None:
        return self.source.inputs if self.model.input_dim else None

    def block(self, first: int, stop: int) -> tuple[Array | None, Array]:
        """The truth and the observations of these rows. A simulation goes on from where it stands, in whole blocks."""
        source = self.source
        if isinstance(source, Series):
            return None if source.truth is None else source.truth[first:stop], source.values[first:stop]
        states, observations = zip(*(source.block() for _ in range(first, stop, source.rows)), strict=True)
        return np.concatenate(states), np.concatenate(observations)

    def stretch(
        self, checkpoint: Checkpoint | None = None, deadline: float = math.inf, is_whole: bool = False
    ) -> Stretch:
        """The next one. With `is_whole` it is the whole run."""
        source, checkpoint = self.source, checkpoint or {}
        is_whole = is_whole or not can_pause(self.model, self.method, bool(self.smooth or self.forecast))
        plain = json.loads(str(checkpoint.get("run.plain", "{}")))
        if plain and isinstance(source, Twin):
            source.restore(plain["twin"], checkpoint["run.state"])
        first, saved = plain.get("row", 0), Saved(plain, checkpoint) if plain else None
        stop = plain["stop"] if first < plain.get("stop", 0) else self._end_of_block(first, is_whole)
        left = "run.truth" in checkpoint and (checkpoint["run.truth"], checkpoint["run.observations"])
        truth, observations = left or self.block(first, stop)
        scatter = Scatter(*map(checkpoint.__getitem__, _SCATTER)) if _SCATTER[0] in checkpoint else None
        if truth is not None and stop != plain.get("stop"):
            own = Scatter.of(truth, self.model.state_angles)
            scatter = scatter.joined(own, self.model.state_angles) if scatter else own

        track = self._filtered(
            slice(first, stop), truth, observations, saved, math.inf if is_whole else deadline
        )
        done = track.summaries.shape[1]
        record = self._record(track, first, None if truth is None else truth[:done], observations[:done])
        record.update({"truth_std": scatter.std} if scatter else {})
        number, total = (len(np.unique(times)) for times in (source.times[:first], source.times))
        found = number, self.storage.thinned(record, number, total)
        if first + done == len(source.times):
            return Stretch(*found, None, (track.note, track.mismatch), track.breakdown)

        plain, arrays = track.saved()
        arrays.update(zip(_SCATTER, scatter or (), strict=False))
        if isinstance(source, Twin):
            plain["twin"], arrays["run.state"] = source.saved()
            if truth is not None and done < len(truth):
                arrays["run.truth"], arrays["run.observations"] = truth[done:], observations[done:]
        arrays["run.plain"] = np.array(json.dumps({**plain, "row": first + done, "stop": stop}))
        return Stretch(*found, arrays, (track.note, track.mismatch), track.breakdown)

    def stretches(self) -> Iterator[Stretch]:
        """One for each block."""
        yield (stretch := self.stretch())
        while stretch.checkpoint:
            yield (stretch := self.stretch(stretch.checkpoint))

    def _filtered(
        self, part: slice, truth: Array | None, observations: Array, saved: Saved | None, deadline: float
    ) -> Track:
        source, times = self.source, self.source.times[part]
        inputs = None if self.inputs is None else self.inputs[part]
        held_out = (
            source.held_out[part] if isinstance(source, Series) and source.held_out is not None else None
        )
        is_lost = isinstance(source, Twin) and truth is not None and not np.isfinite(truth).all()
        breakdown = "the simulated truth is not finite" if is_lost else ""
        return run(
            self.model,
            self.method,
            observations,
            times,
            self.seed,
            truth,
            inputs,
            self.smooth,
            held_out,
            saved,
            deadline,
            breakdown,
            self.forecast,
        )

    def _record(self, track: Track, first: int, truth: Array | None, observations: Array) -> Record:
        data = self.source if isinstance(self.source, Series) else None
        record = to_record(track, observations, truth, kernels_kept(self.method), data, first)
        sensor = self.model.sensor
        if sensor.sites is None:
            return record
        times = np.unique(self.source.times[first : first + len(observations)]).tolist()
        sites = [sensor.at(time, None).sites if sensor.at else sensor.sites for time in times]
        places, variables, _ = map(np.array, zip(*sites, strict=True))  # type: ignore[misc]
        is_made = ~np.isnan(record["observation"])
        return {
            **record,
            "report_place": np.where(is_made[..., None], places, np.nan),
            "report_variable": np.where(is_made, variables, np.nan),
        }
