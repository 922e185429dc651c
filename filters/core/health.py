"""The check that needs no truth: do the observations contradict the filter's own predictions?

It has three tests, and docs/scores.md gives their measured error rates. The limits were chosen on the runs of
benchmarks/health.py with seeds from 10,000.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from models import Model
from models.arrays import Array, compiled
from models.laws import GAUSSIAN, Law

_GROSS = 12.0  # deviations of one channel at one time
# Page's (1954) cumulative sums: of the mean squared innovation, and of the steps that left one sample.
_ALLOWED, _MOST_PER_STEP, _EXCESS = 2.5, 16.0, 40.0
_COLLAPSED, _RECOVERY, _COLLAPSES = 2.0, 0.1, 3.0
_SOUND, _OUTLIER, _SUSTAINED, _COLLAPSE = range(4)
_BAD_VALUE = (
    "It may be an outlier or a marker of a missing value. Or the model has too little noise or a wrong prior"
)
_MOVED = f"the observation {{values}} moved the estimate far beyond its own spread. {_BAD_VALUE}"
_CROSSING = (
    "CHANNEL is an angle that jumps by a whole turn, but the model compares it as a plain number. List it in the "
    "model's angles, and give it in radians"
)
_CAUSES = {
    _OUTLIER: f"the value {{value}} of CHANNEL is {{z}} deviations from its prediction. {_BAD_VALUE}",
    _SUSTAINED: "the observations keep lying far outside the filter's predictions. It has probably lost track, "
    "from too few samples or too little inflation, or else the model has too little noise or a wrong drift",
    _COLLAPSE: "the weights collapsed onto one sample. The samples are probably too few for so sharp a "
    "likelihood, so vague a prior or so many channels",
}


@compiled
def _scan(sums: Array, squares: Array, largest: Array, sizes: Array, times: Array) -> tuple[int, int]:
    """The first row that fails a test, and which. `sums` holds the two sums and the times when they began."""
    for row in range(len(times)):
        if sizes[row] == sizes[row]:
            sums[3] = times[row] if sums[2] == 0 or sums[3] != sums[3] else sums[3]
            sums[2] = max(sums[2] + (1.0 if sizes[row] < _COLLAPSED else -_RECOVERY), 0.0)
        if squares[row] == squares[row]:
            sums[1] = times[row] if sums[0] == 0 else sums[1]
            sums[0] = max(sums[0] + min(squares[row], _MOST_PER_STEP) - _ALLOWED, 0.0)
        if largest[row] > _GROSS:
            return row, _OUTLIER
        if sums[0] > _EXCESS:
            return row, _SUSTAINED
        if sums[2] > _COLLAPSES:
            return row, _COLLAPSE
    return -1, _SOUND


def _crossing(model: Model, values: Array) -> tuple[int, int] | None:
    """The first row after the first, and the channel, where an angle that is not declared jumps by a turn."""
    sensor, jumps = model.sensor, np.abs(np.diff(values, axis=0))
    for turn in (2 * math.pi, 360.0) if sensor.is_additive else ():
        crossed = (np.abs(jumps - turn) < 0.1 * turn) & (True if sensor.angles is None else ~sensor.angles)
        if crossed.any():
            # An angle fills one turn and never leaves it, however far the state goes.
            draws = (
                np.random.default_rng(0).standard_normal((200, model.dim)) * np.logspace(-1, 3, 200)[:, None]
            )
            try:
                seen = sensor.observe(
                    draws * (np.abs(model.prior_mean) + np.linalg.norm(model.prior.columns, axis=1))
                )
            except Exception:  # a sensor need not be defined this far from the prior
                return None
            share = np.ptp(seen, axis=0) / turn
            if len(found := np.argwhere(crossed & (share > 0.85) & (share <= 1))):
                return int(found[0, 0]), int(found[0, 1])
    return None


class Evidence(NamedTuple):
    """Normalised innovations (row, r), their mean squares, and effective sample sizes. NaN where there are none."""

    innovations: Array
    squares: Array
    sizes: Array
    doubts: dict[int, str]  # a method's own, by row

    @classmethod
    def blank(cls, rows: int, channels: int) -> "Evidence":
        return cls(np.full((rows, channels), np.nan), np.full(rows, np.nan), np.full(rows, np.nan), {})

    def finish(self, law: Law) -> None:
        """Turn innovations of heavy-tailed noise into normal numbers that are as rare, and fill in the squares."""
        z = self.innovations
        if law is not GAUSSIAN:
            z[:] = np.copysign(ndtri(np.maximum(law.tail(np.abs(z)), 1e-300)), z)
        known = z == z
        np.divide((z * z).sum(axis=1, where=known), known.sum(axis=1), self.squares, where=known.any(axis=1))


@dataclass
class Health:
    """The tests' state. Once one has failed, `cause` says why, and `since` is the first bad time."""

    sums: list[float] = field(default_factory=lambda: [0.0, math.nan, 0.0, math.nan])
    since: float = math.nan
    cause: str = ""
    channel: int = 0
    last: list[float] = field(default_factory=list)  # the last row of values

    def watch(self, model: Model, times: Array, values: Array, evidence: Evidence) -> None:
        """Take in some rows. Of several findings, the earliest is kept."""
        if self.cause:
            return
        findings = [(float(times[row]), doubt, 0) for row, doubt in evidence.doubts.items()]
        if crossing := _crossing(model, np.vstack([self.last or values[0], values])):
            findings.append((float(times[crossing[0]]), _CROSSING, crossing[1]))
        self.last = values[-1].tolist()
        if findings := findings + self._tested(times, values, evidence):
            self.since, self.cause, self.channel = min(findings, key=lambda finding: finding[0])

    def _tested(self, times: Array, values: Array, evidence: Evidence) -> list[tuple[float, str, int]]:
        sums, magnitudes = np.array(self.sums), np.abs(np.nan_to_num(evidence.innovations))
        largest = np.fmax(magnitudes.max(axis=1), np.sqrt(evidence.squares))
        row, test = _scan(sums, evidence.squares, largest, evidence.sizes, times)
        self.sums = sums.tolist()
        if test == _SOUND:
            return []
        channel, since = int(magnitudes[row].argmax()), float(times[row] if test == _OUTLIER else sums[1])
        if test == _COLLAPSE or (sums[2] > 0 and sums[3] < since):
            return [(float(sums[3]), _CAUSES[_COLLAPSE], 0)]
        if test == _OUTLIER and not magnitudes[row].any():
            return [(since, _MOVED.format(values=", ".join(f"{value:.7g}" for value in values[row, :6])), 0)]
        found = {"value": f"{values[row, channel]:.7g}", "z": f"{magnitudes[row, channel]:.3g}"}
        return [(since, _CAUSES[test].format(**found), channel)]

    def reason(self, when: str = "", names: Sequence[str] = ()) -> str:
        """In words, or nothing for a sound run. `when` and `names` are the user's own time and channels."""
        channel = names[self.channel] if names else f"channel {self.channel}"
        return (
            self.cause
            and f"from time {when or f'{self.since:.12g}'}: {self.cause.replace('CHANNEL', channel)}"
        )
