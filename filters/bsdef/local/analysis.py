"""One pass's update of some blocks of members, with the sweep's columns and its tapers."""

from collections.abc import Iterator

import numpy as np

from filters.bsdef.local.channels import weighed
from filters.bsdef.local.memory import Memory, running_mean
from filters.bsdef.local.sweep import Channels, Rows, sweep
from filters.bsdef.local.tapers import NOISE, PRESENT, Pairs, Tapers, pairs_of
from filters.bsdef.trust import trusted_members
from filters.local.local_filter import channel_values
from filters.numerics.subspace import Subspace, basis
from models import Observation
from models.geometry import Geometry
from models.numerics.arrays import Array

# The next ones are predicted anew, so that the pairs of channels stay few.
CHANNELS_AT_ONCE = 2048
_MOST_COPIED = 100  # columns; a larger ensemble has little to gain from copies


class Analysis:
    """The updates of one step, each with the channels' likelihoods to the same `powers`. They share the tapers.

    Attributes:
        weights: Those of the tapers' kernels.
        variances: The running mean of the forecasts' variances (d,).
        loglik: The log evidence, after one pass whose powers are 1.
    """

    def __init__(
        self,
        geometry: Geometry,
        observation: Observation,
        memory: Memory,
        forecast: Array,
        left_out: Array,
        stretch: float,
        powers: Array,
    ) -> None:
        self._geometry, self._observation = geometry, observation
        self._size = forecast.shape[1] - 1
        self._left_out, self._powers = left_out, powers
        self._neighbours = geometry.neighbours[: _MOST_COPIED // self._size // 2 * 2]
        self.variances, self.loglik = running_mean(memory.variances, forecast.var(axis=1, ddof=1)), 0.0
        self._tapers, self._sums = memory.tapers, Tapers.blank().sums
        self.weights = self._tapers.weights()
        if not self.weights[PRESENT].any():
            self._learn_first_tapers(forecast)
        self._table = self._tapers.table(self.weights, stretch)

    def updated(self, blocks: dict[int, Array]) -> dict[int, Subspace]:
        """The blocks of members (d, N) by their kind, after one more pass. The present comes first."""
        state = self.swept(blocks)
        parts = zip(blocks, state.means, state.columns[:, :, : self._size], strict=True)
        return {kind: trusted_members(blocks[kind], Subspace(mean, columns)) for kind, mean, columns in parts}

    def swept(self, blocks: dict[int, Array]) -> Rows:
        """The same as rows, before their bounds."""
        state = self._rows(blocks)
        for part, powers, pairs in self._parts():
            channels, constant = self._channels(state, part, powers)
            self.loglik += constant + sweep(state, channels, pairs, self._table, self._sums)
        return state

    def learned_tapers(self) -> Tapers:
        tapers = self._tapers.with_reach(self.weights, self._geometry, next(self._parts())[-1])
        return tapers.after(self._sums, self._observation.count)

    def _learn_first_tapers(self, forecast: Array) -> None:
        """From sweeps of the first channels that move nothing, until the reach is wide enough.

        Each member is left out wholly. With less, even chance correlations would seem to be worth a wide taper.
        """
        state = self._rows({PRESENT: forecast})._replace(left_out=np.ones(len(forecast)))
        while True:
            sums, (part, powers, pairs) = Tapers.blank().sums, next(self._parts())
            channels, _ = self._channels(state, part, powers)
            sweep(state, channels, pairs, 0 * self._tapers.table(self.weights), sums)
            self._tapers = self._tapers._replace(sums=sums)
            self.weights = self._tapers.weights()
            wider = self._tapers.with_reach(self.weights, self._geometry, pairs)
            if wider.widest <= self._tapers.widest:
                return
            self._tapers = wider
            self.weights = self._tapers.weights()

    def _parts(self) -> Iterator[tuple[Observation, Array, Pairs]]:
        whole, count = self._observation, len(self._observation.values)
        for first in range(0, count, CHANNELS_AT_ONCE):
            some, part = slice(first, first + CHANNELS_AT_ONCE), whole
            if count > CHANNELS_AT_ONCE:
                part = Observation(whole.sensor.part(some), whole.values[some], whole.start, whole.time)
            if not part.missing:
                pairs = pairs_of(self._geometry, some.start, some.stop, self._tapers.widest)
                yield part, self._powers[some], pairs

    def _rows(self, blocks: dict[int, Array]) -> Rows:
        """The copies are scaled to the running variances.

        This forecast's own variances would tell them about the member that is left out.
        """
        size, std = self._size, np.sqrt(self.variances)
        means = np.array([members.mean(axis=1) for members in blocks.values()])
        columns = np.zeros((*means.shape, (1 + len(self._neighbours)) * size))
        for (kind, members), block in zip(blocks.items(), columns, strict=True):
            block[:, :size] = members @ basis(size + 1)
            for copy, beside in enumerate(self._neighbours, 1):
                scale = _ratio(std, std[beside]) if kind != NOISE else np.ones(len(std))
                block[:, copy * size : (copy + 1) * size] = scale[:, None] * block[beside, :size]
        kinds = np.array(list(blocks))
        weights = np.where(kinds[:, None] == NOISE, 1.0, _ratio(np.ones(len(std)), self.variances))
        return Rows(means, columns, kinds, weights, self._left_out, size, len(self._neighbours))

    def _channels(self, state: Rows, observation: Observation, powers: Array) -> tuple[Channels, float]:
        """With the logarithm of their factors' constant. The sensor need not be linear, so it is given members."""
        sensor, read = observation.sensor.on_components_read()
        if sensor is not observation.sensor:
            observation = Observation(sensor, observation.values, observation.start, observation.time)
        mean, columns, seen = state.means[PRESENT, read, None], state.columns[PRESENT, read], observation.seen
        size, count = self._size, len(seen)
        channels = Channels(np.zeros((count, columns.shape[1])), np.zeros(count), np.zeros(count))
        own = weighed(Subspace(mean[:, 0], columns[:, :size]).members, observation)
        precision, pull, constant = own.as_linear()
        channels.columns[seen, :size] = own.prior.anomalies
        channels.precision[seen], channels.pull[seen] = powers[seen] * precision, powers[seen] * pull
        if columns.shape[1] > size:
            values, _ = channel_values(
                np.hstack([mean + columns[:, size:], mean - columns[:, size:]]), observation
            )
            plus, minus = np.hsplit(values, 2)
            channels.columns[seen, size:] = np.nan_to_num((plus - minus) / 2)
        return channels, constant


def _ratio(values: Array, others: Array) -> Array:
    """0 where the others are, as on a fixed boundary."""
    return np.divide(values, others, out=np.zeros_like(values), where=others > 0)
