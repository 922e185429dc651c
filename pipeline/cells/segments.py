"""A run in segments. Each gives its own rows of the results, and a checkpoint from which the next one goes on.

A segment ends with its block of rows, so that memory stays bounded, or at a deadline, so that a kill loses little.
Where the segments end changes no result.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from filters import Filter
from filters.core.run import Rows, RunState, advance, prior_time
from models import Model
from models.model import Twin, block_rows
from models.numerics.arrays import Array
from pipeline.cells.record import GivingUp, Record, Recorder, Scatter, Storage
from pipeline.data.series import Series

Checkpoint = dict[str, Array]  # the belief's arrays, and the segment's own, whose names begin with "run."
_SCATTER = [f"run.{name}" for name in Scatter._fields]


def can_pause(model: Model, method: Filter, needs_all_times: bool) -> bool:
    """Smoothers, forecasts and trials need all the times. A run on a layout may be too large to keep whole."""
    return not needs_all_times and (method.is_resumable or model.layout is not None)


class Segment(NamedTuple):
    """`record` begins at the time with number `first`. The last segment of a run has no `checkpoint`."""

    first: int
    record: Record
    checkpoint: Checkpoint | None
    notes: tuple[str, str]  # as in `Outcome`
    breakdown: str


class _Block(NamedTuple):
    """The rows from `first` to `stop`, and the `scatter` of the truth up to their end."""

    first: int
    stop: int
    truth: Array | None
    observations: Array
    scatter: Scatter | None


@dataclass(frozen=True, eq=False)
class SeedRun:
    """One method on one seed's data. `source` is the series that is filtered, or the simulation that makes one."""

    model: Model
    method: Filter
    seed: int
    source: Series | Twin
    smooth: bool | int = False
    storage: Storage = Storage()  # noqa: RUF009  # it is immutable
    forecast: int = 0
    giving_up: GivingUp | None = None  # if it is a trial

    def data(self, first: int, stop: int) -> tuple[Array | None, Array]:
        """The truth and the observations of these rows. A simulation goes on from where it stands, in whole blocks."""
        source = self.source
        if isinstance(source, Series):
            return _part(source.truth, first, stop), source.values[first:stop]
        states, observations = zip(*(source.block() for _ in range(first, stop, source.rows)), strict=True)
        return np.concatenate(states), np.concatenate(observations)

    def rows(self, first: int, observations: Array) -> Rows:
        """These observations, which begin at row `first`, with their times and inputs."""
        stop = first + len(observations)
        inputs = self.source.inputs if self.model.input_dim else None
        return Rows(observations, self.source.times[first:stop], _part(inputs, first, stop))

    def first_state(self) -> RunState:
        return RunState.first(self.method, self.seed, prior_time(self.model, self.source.times[0]))

    def segment(
        self, checkpoint: Checkpoint | None = None, deadline: float = math.inf, is_whole: bool = False
    ) -> Segment:
        """The next one. With `is_whole` it is the whole run."""
        source = self.source
        if is_whole or not can_pause(
            self.model, self.method, bool(self.smooth or self.forecast or self.giving_up)
        ):
            state, block, deadline = self.first_state(), self._block(0, len(source.times), None), math.inf
        elif checkpoint:
            state, block = self._resumed(checkpoint)
        else:
            state, block = self.first_state(), self._block(0, self._end_of_block(0), None)
        data = source if isinstance(source, Series) else None
        simulated = slice(max(len(source.times) - source.horizon - block.first, 0))
        if data is None and block.truth is not None and not np.isfinite(block.truth[simulated]).all():
            state.breakdown = state.breakdown or "the simulated truth is not finite"

        held_out = None
        if data:
            held_out = _part(data.held_out, block.first, block.stop)
        recorder = Recorder(
            self.method,
            self.seed,
            block.truth,
            held_out,
            self.smooth,
            self.forecast,
            self.giving_up,
            has_reports=bool(data and data.sites),
            predicts=bool(data or source.horizon) and not self.giving_up,
        )
        rows = self.rows(block.first, block.observations)
        outcome = advance(
            self.model.private(), self.method, state, rows, recorder.collectors(self.model), deadline
        )
        record = recorder.record(self.model, outcome, rows, data)
        if block.scatter:
            record["truth_std"] = block.scatter.std

        number, total = len(np.unique(source.times[: block.first])), len(np.unique(source.times))
        is_last = block.first + outcome.taken == len(source.times)
        return Segment(
            number,
            self.storage.thinned(record, number, total),
            None if is_last else self._checkpoint(outcome.state, block, outcome.taken),
            outcome.notes,
            outcome.state.breakdown,
        )

    def segments(self) -> Iterator[Segment]:
        """One for each block."""
        segment = self.segment()
        yield segment
        while segment.checkpoint:
            segment = self.segment(segment.checkpoint)
            yield segment

    def _end_of_block(self, first: int) -> int:
        source, times = self.source, self.source.times
        if isinstance(source, Twin):
            rows = source.rows
        else:
            rows = block_rows(self.model, len(source.names))
        last = min((first // rows + 1) * rows, len(times)) - 1
        return int(np.searchsorted(times, times[last], "right"))

    def _block(self, first: int, stop: int, earlier: Scatter | None) -> _Block:
        truth, observations = self.data(first, stop)
        if truth is None:
            return _Block(first, stop, None, observations, None)
        scatter = Scatter.of(truth, self.model.state_angles)
        if earlier:
            scatter = earlier.joined(scatter, self.model.state_angles)
        return _Block(first, stop, truth, observations, scatter)

    def _checkpoint(self, state: RunState, block: _Block, taken: int) -> Checkpoint:
        of_state, arrays = state.saved()
        plain = {"state": of_state, "row": block.first + taken, "stop": block.stop}
        arrays.update(zip(_SCATTER, block.scatter or (), strict=False))
        if isinstance(self.source, Twin):  # it has gone on to the end of the block, so the rest is kept
            assert block.truth is not None
            plain["twin"], arrays["run.true_state"] = self.source.saved()
            arrays["run.truth"], arrays["run.observations"] = block.truth[taken:], block.observations[taken:]
        return {**arrays, "run.plain": np.array(json.dumps(plain))}

    def _resumed(self, checkpoint: Checkpoint) -> tuple[RunState, _Block]:
        plain = json.loads(str(checkpoint["run.plain"]))
        state = RunState.loaded(plain["state"], checkpoint)
        first = plain["row"]
        stop = plain["stop"]
        scatter = None
        if _SCATTER[0] in checkpoint:
            scatter = Scatter(*(checkpoint[name] for name in _SCATTER))
        if isinstance(self.source, Twin):
            self.source.restore(plain["twin"], checkpoint["run.true_state"])
        if first == stop:
            return state, self._block(first, self._end_of_block(first), scatter)
        if isinstance(self.source, Twin):
            return state, _Block(
                first, stop, checkpoint["run.truth"], checkpoint["run.observations"], scatter
            )
        return state, _Block(first, stop, *self.data(first, stop), scatter)


def _part(array: Array | None, first: int, stop: int) -> Array | None:
    if array is None:
        return None
    return array[first:stop]
