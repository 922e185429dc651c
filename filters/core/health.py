"""The check that needs no truth: do the observations contradict the filter's own predictions?

docs/scores.md describes the tests and gives their error rates. The limits were chosen on the problems of
benchmarks/health.py, with seeds from 10,000, so that each test alarms on about 0.2% of the sound runs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from filters.core.beliefs import Belief, Ensemble
from filters.core.protocol import Filter
from models import Model, Observation, Stream
from models.noise import GAUSSIAN, Distribution
from models.numerics.arrays import Array
from models.numerics.counters import Counters
from models.numerics.jit import compiled

_GROSS = 15.0  # deviations of one channel at one time, times the fourth root of the number of channels
_GROSS_SHIFT = 7.0  # the same for a shift of the mean, which understates the innovation
# Three cumulative sums (Page, 1954). Each adds a score less an allowance, never falls below 0, and has a limit.
_SIZE, _DRIFT, _COLLAPSE, _OUTLIER = range(4)
_ALLOWANCES, _LIMITS = np.array([0.8, 0.25, 0.1]), np.array([56.0, 15.4, 2.0])
_DOUBLED_AFTER = 200  # rows, over which the first two limits double: a long run has more chances of bad luck
# One collapse at the very start weighs more, since a diffuse prior causes just that.
_HEAD_STARTS = (0.0, 0.0, 0.75)
_MOST_SQUARE, _CLIP = 12.0, 3.0  # so that a few outliers do not fill a sum
_COLLAPSED = 1.5  # effective samples
_BAD_VALUE = (
    "It may be an outlier or a marker of a missing value. Or the model has too little noise or a wrong prior"
)
_MOVED = f"the observation {{values}} moved the estimate far beyond its own spread. {_BAD_VALUE}"
_CROSSING = (
    "CHANNEL is an angle that jumps by a whole turn, but the model compares it as a plain number. List it in the "
    "model's angles, and give it in radians"
)
_LOST = (
    "It has probably lost track, from too few samples or too little inflation. Or the model has too little noise "
    "or a wrong drift"
)
_CAUSES = {
    _OUTLIER: f"the value {{value}} of CHANNEL is {{z}} deviations from its prediction. {_BAD_VALUE}",
    _SIZE: f"the observations keep lying far outside the filter's predictions. {_LOST}",
    _DRIFT: f"the observations keep lying on the same side of the filter's predictions. {_LOST}",
    _COLLAPSE: "the weights collapsed onto one sample. The samples are probably too few for so sharp a "
    "likelihood, so diffuse a prior or so many channels",
}


@compiled
def _scan(
    sums: Array,
    began: Array,
    previous: Array,
    limits: Array,
    done: int,
    times: Array,
    z: Array,
    squares: Array,
    collapses: Array,
    alarms: Array,
) -> tuple[int, int]:
    """The first row that fails a test and that test, or −1. It updates the first three arrays."""
    scores = np.empty(3)
    for row in range(len(times)):
        count, largest, product = 0, 0.0, 0.0
        for j in range(z.shape[1]):
            if z[row, j] == z[row, j]:
                clipped = min(max(z[row, j], -_CLIP), _CLIP)
                count = count + 1
                largest = max(largest, abs(z[row, j]))
                product = product + clipped * previous[j]
                previous[j] = clipped
        # Channels are correlated, so r of them count as √r.
        weight = max(count, 1) ** 0.25
        if squares[row] == squares[row]:
            scores[_SIZE] = (min(squares[row], _MOST_SQUARE) - 1) * weight
        else:
            scores[_SIZE] = np.nan
        # A filter that has raised an alarm is already mending its bias. The test of size shows if that fails.
        if count and not alarms[row]:
            scores[_DRIFT] = product / count
        else:
            scores[_DRIFT] = np.nan
        scores[_COLLAPSE] = collapses[row]
        for test in range(3):
            if scores[test] == scores[test]:
                sums[test] = max(sums[test] + scores[test] - _ALLOWANCES[test], 0.0)
                if sums[test] == 0:
                    began[test] = np.nan
                elif scores[test] > _ALLOWANCES[test] and began[test] != began[test]:
                    began[test] = times[row]
        for test in (_COLLAPSE, _SIZE, _DRIFT):
            if sums[test] > limits[test] * (
                1 if test == _COLLAPSE else 1 + min((done + row) / _DOUBLED_AFTER, 1)
            ):
                return row, test
        if largest > _GROSS * weight or (count == 0 and squares[row] > _GROSS_SHIFT**2):
            return row, _OUTLIER
    return -1, -1


def _crossing(model: Model, before: Array, values: Array) -> tuple[int, int] | None:
    """The first row, and the channel, where an angle that is not declared jumps by a turn."""
    if model.layout:
        return None
    # In place, because the observations can be as large as the results.
    sensor, jumps = model.sensor, np.vstack([before, values[:-1]], dtype=float)
    np.abs(np.subtract(values, jumps, out=jumps), out=jumps)
    for turn in (2 * math.pi, 360.0) if sensor.is_additive else ():
        crossed = (jumps > 0.9 * turn) & (jumps < 1.1 * turn)
        crossed &= True if sensor.angles is None else ~sensor.angles
        if crossed.any():
            # An angle fills one turn and never leaves it, however far the state goes.
            draws = (
                np.random.default_rng(0).standard_normal((200, model.dim)) * np.logspace(-1, 3, 200)[:, None]
            )
            try:
                seen = sensor.observe(draws * (np.abs(model.prior_mean) + model.prior.std))
            except Exception:  # a sensor need not be defined this far from the prior
                return None
            share = np.ptp(seen, axis=0) / turn
            if len(found := np.argwhere(crossed & (share > 0.85) & (share <= 1))):
                return int(found[0, 0]), int(found[0, 1])
    return None


def collapse_of(effective: float, samples: int) -> float:
    """The score of one step's weights. A collapse of 10,000 samples is enough alone, and 30 must collapse often."""
    if effective < _COLLAPSED:
        return 0.55 * math.log10(samples)
    return 0.0


class Evidence(NamedTuple):
    """Normalised innovations (row, r), their mean squares, and `collapse_of` each. NaN where there are none."""

    innovations: Array
    squares: Array
    collapses: Array
    alarms: Array  # whether the filter has inflated its whole belief, because of this observation
    warnings: dict[int, str]  # other reasons to distrust the run, by row

    @classmethod
    def blank(cls, rows: int, channels: int) -> "Evidence":
        innovations, squares = np.full((rows, channels), np.nan), np.full(rows, np.nan)
        return cls(innovations, squares, squares.copy(), np.zeros(rows, bool), {})

    def head(self, rows: int) -> "Evidence":
        return Evidence(
            self.innovations[:rows],
            self.squares[:rows],
            self.collapses[:rows],
            self.alarms[:rows],
            self.warnings,
        )

    def finish(self, distribution: Distribution) -> None:
        """Turn innovations of heavy-tailed noise into normal numbers that are as rare, and fill in the squares."""
        z = self.innovations
        if distribution is not GAUSSIAN:
            z[:] = np.copysign(ndtri(np.maximum(distribution.tail(np.abs(z)), 1e-300)), z)
        known = z == z
        is_seen = known.any(axis=1)
        np.copyto(self.squares, (z * z).sum(axis=1, where=known), where=is_seen)
        np.divide(self.squares, known.sum(axis=1), self.squares, where=is_seen)


@dataclass
class Health:
    """The tests' state. Once one has failed, `cause` says why, and `since` is the first bad time."""

    sums: list[float] = field(default_factory=lambda: list(_HEAD_STARTS))
    began: list[float] = field(default_factory=lambda: [math.nan] * 3)  # when each sum last left 0
    previous: list[float] = field(default_factory=list)  # each channel's last innovation
    since: float = math.nan
    cause: str = ""
    channel: int = 0
    rows: int = 0
    is_sequential: bool = True  # whether each prediction uses the earlier observations, as the sums assume
    last: list[float] = field(default_factory=list)  # the last row of values
    centres: list[float] = field(default_factory=list)  # what each channel saw at first, for `SensorWatch`

    @classmethod
    def of(cls, method: object) -> "Health":
        return cls(is_sequential=not getattr(method, "ignores_observations", False))

    def watch(self, model: Model, times: Array, values: Array, evidence: Evidence) -> None:
        """Take in some rows. Of several findings, the earliest is kept."""
        if self.cause:
            return
        findings = [(float(times[row]), warning, 0) for row, warning in evidence.warnings.items()]
        if crossing := _crossing(model, np.array(self.last or values[0]), values):
            findings.append((float(times[crossing[0]]), _CROSSING, crossing[1]))
        self.last = values[-1].tolist()
        if findings := findings + self._tested(times, values, evidence):
            self.since, self.cause, self.channel = min(findings, key=lambda finding: finding[0])

    def _tested(self, times: Array, values: Array, evidence: Evidence) -> list[tuple[float, str, int]]:
        sums, began, previous = np.array(self.sums), np.array(self.began), np.array(self.previous)
        if len(previous) != values.shape[1]:  # at the start, and when the reports are others
            previous = np.zeros(values.shape[1])
        limits = _LIMITS if self.is_sequential else np.inf * _LIMITS
        row, test = _scan(sums, began, previous, limits, self.rows, times, *evidence[:4])
        self.rows += len(times)
        self.sums, self.began, self.previous = sums.tolist(), began.tolist(), previous.tolist()
        if row < 0:
            return []
        magnitudes = np.abs(np.nan_to_num(evidence.innovations[row]))
        channel = int(magnitudes.argmax())
        since = float(times[row]) if test == _OUTLIER else self.began[test]
        if test == _COLLAPSE or self.began[_COLLAPSE] < since:
            return [(self.began[_COLLAPSE], _CAUSES[_COLLAPSE], 0)]
        if test == _OUTLIER and not magnitudes.any():
            return [(since, _MOVED.format(values=", ".join(f"{value:.7g}" for value in values[row, :6])), 0)]
        found = {"value": f"{values[row, channel]:.7g}", "z": f"{magnitudes[channel]:.3g}"}
        return [(since, _CAUSES[test].format(**found), channel)]

    def reason(self, when: str = "", names: Sequence[str] = ()) -> str:
        """In words, or nothing for a sound run. `when` and `names` are the user's own time and channels."""
        if names:
            channel = names[self.channel]
        else:
            channel = f"channel {self.channel}"
        return (
            self.cause
            and f"from time {when or f'{self.since:.12g}'}: {self.cause.replace('CHANNEL', channel)}"
        )


# Reasons to distrust a run that its innovations need not show.

_MOST_DROPPED = 0.01  # share of one step's samples; losing more than this can move a 2.5% quantile


def dropped_samples(model: Model, counters: Counters) -> str:
    """Where the NaN of one step came from, if there were too many."""
    weighed, nan_states, nan_likelihoods = counters.weighed, counters.nan_states, counters.nan_likelihoods
    if nan_states + nan_likelihoods <= _MOST_DROPPED * weighed:
        return ""
    share = f"{min((nan_states + nan_likelihoods) / weighed, 1):.1%} of the samples were dropped because"
    if nan_states >= nan_likelihoods:
        return (
            f"{share} their state was NaN after the model's {'transition' if model.is_discrete else 'drift'} and "
            "noise. These may be undefined for some states, as a root is below 0, or the step may be too long"
        )
    function = "log_likelihood"
    if model.sensor.is_additive:
        function = "sensor, observe,"
    return (
        f"{share} their likelihood was NaN. The model's {function} is undefined at states that the model reaches. "
        "For an impossible state, a log_likelihood should give -inf"
    )


class SensorWatch:
    """Notices channels that move while a method localises them at fixed places."""

    def __init__(self, model: Model, method: Filter, health: Health) -> None:
        localises = hasattr(method, "radius") or getattr(method, "localise", False)
        self._is_needed = bool(localises and model.geometry and model.sensor.at and not model.sensor.moves)
        self._health = health
        if self._is_needed:
            rng, std = np.random.default_rng(0), np.maximum(model.prior.std, 1e-3)
            moves = (
                1e-4
                * std.min()
                * np.array([np.zeros(model.dim), np.ones(model.dim), np.arange(model.dim) / model.dim])
            )
            self._points = model.prior_mean + std * rng.standard_normal(model.dim) + moves

    def __call__(self, observation: Observation) -> str:
        if not self._is_needed or observation.missing:
            return ""
        # The ratio of the two responses is the mean number of the components that each channel sees.
        still, even, graded = observation.sensor.observe(self._points)
        centres = np.where(
            observation.seen, self._points.shape[1] * (graded - still) / (even - still), np.nan
        )
        first = np.array(self._health.centres or centres)
        first = np.where(np.isfinite(first), first, centres)
        self._health.centres = first.tolist()
        moved = np.isfinite(centres) & (np.abs(centres - first) > 0.99)
        if not moved.any():
            return ""
        return (
            f"channel {moved.argmax()} sees other components than at first, but it is localised at a fixed place. "
            "Give the model channel_positions as a function of t or u"
        )


# The check that leaves out reports which lie far from their prediction.

_MOST_POINTS = 128  # their spread is then good to 6%


def gross_errors(model: Model, belief: Belief, observation: Observation, rng: Stream) -> Array:
    """A mask of the channels. It needs a forecast of its own, because a method's forecast lies inside its step."""
    is_small = isinstance(belief, Ensemble) and belief.weights is None and len(belief.points) <= _MOST_POINTS
    points = belief.points if is_small else belief.sample(_MOST_POINTS, rng)  # type: ignore[union-attr]
    residuals = observation.residuals(model.advance(points, observation.start, observation.time, rng))
    distance = np.abs(residuals.mean(axis=0)) / np.sqrt(1 + residuals.var(axis=0, ddof=1))
    is_gross = np.zeros(len(observation.values), bool)
    is_gross[observation.seen] = distance > observation.sensor.reject
    return is_gross


def warning_if_many(rejected: int, count: int) -> str:
    """The health check cannot see the reports that were left out, so a lost filter must be noticed here."""
    if rejected <= max(count / 3, 2):
        return ""
    return (
        f"{rejected} of {count} reports were rejected as gross errors. The filter has probably lost track, or the "
        "prior is too narrow, or the reports have another unit"
    )
