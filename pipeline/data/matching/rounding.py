"""Time stamps that are regular but for their rounding, such as decimal years to three places."""

import math
from typing import NamedTuple

import numpy as np

from models.numerics.arrays import Array

# The coarsest rounding, as a share of the step. Whole numbers such as 0, 2, 5, 7 are more often exact.
_COARSEST, _COARSEST_WHOLE = 0.4, 0.15
_FEWEST_FITTED = 8  # stamps; with fewer, irregular ones fit some step by chance
_EXACT = 1e-9  # of a step; gaps that are this even need no help


def float_spacing(stamps: Array) -> float:
    """Twice that of the stamps as floats, which may have had 32 bits."""
    size = np.abs(stamps).max()
    with np.errstate(over="ignore"):
        is_single = (stamps.astype(np.float32) == stamps).all() and (stamps % 2**-3).any()
    return 2 * float(np.spacing(np.float32(size) if is_single else size))


def resolution(stamps: Array) -> float:
    """The unit of the last printed digit."""
    least = float_spacing(stamps)
    for digits in range(12):
        if (np.abs(np.round(stamps, digits) - stamps) <= least / 2).all():
            return max(10.0**-digits, least)
    return least


def is_fine(unit: float, step: float) -> bool:
    """Whether a rounding to this unit leaves a step recognisable."""
    return unit <= (_COARSEST_WHOLE if unit == 1 else _COARSEST) * step


def _scatter(offsets: Array, counts: Array, step: float) -> float:
    return float(np.ptp(offsets - step * counts))


def _fitted(offsets: Array, unit: float) -> tuple[Array, float]:
    """How many steps each stamp is from the first, and the step that leaves the least scatter."""
    gaps = np.diff(offsets)
    shortest = gaps[gaps <= gaps.min() + 1.01 * unit].mean()
    counts = np.concatenate([[0.0], np.rint(gaps / shortest).cumsum()])
    low, high = (offsets[-1] + np.array([-unit, unit])) / counts[-1]
    for _ in range(60):  # the scatter is convex in the step
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        low, high = (
            (low, right)
            if _scatter(offsets, counts, left) < _scatter(offsets, counts, right)
            else (left, high)
        )
    return counts, (low + high) / 2


def regular(times: Array, unit: float, dt: float) -> tuple[Array, float] | None:
    """Even times that round to these at this `unit`, and their step. None if there are none, or no need.

    Steps may be skipped. The model's `dt` is tried first.
    """
    distinct, rows = np.unique(times, return_inverse=True)
    offsets = distinct - distinct[0]
    if len(offsets) < 2:
        return None
    trials = [(np.rint(offsets / dt), dt)] if is_fine(unit, dt) else []
    if len(offsets) >= _FEWEST_FITTED and is_fine(unit, np.diff(offsets).min() + unit):
        trials.append(_fitted(offsets, unit))
    for counts, step in trials:
        scatter = _scatter(offsets, counts, step)
        # Stamps that are off by a whole unit are not rounded but different.
        if scatter < 0.995 * unit and is_fine(unit, step) and np.diff(counts).all():
            if scatter <= max(_EXACT * step, 4 * np.spacing(np.abs(distinct).max())):
                return None
            start = distinct[0] + (offsets - step * counts).max() - scatter / 2
            return (start + step * counts)[rows], step
    return None


class Grid(NamedTuple):
    """The same for stamps that come one at a time: the last `stamp`, and the `time` that it stands for.

    `origin` is the first stamp, or NaN once one has not been a whole number of steps from it.
    """

    stamp: float = math.nan
    time: float = math.nan
    origin: float = math.nan
    unit: float = math.nan

    @classmethod
    def at(cls, stamp: float) -> "Grid":
        return cls(stamp, stamp, stamp, resolution(np.array([stamp])))

    def after(self, stamp: float, dt: float) -> "Grid":
        if not math.isnan(self.origin):
            unit = min(self.unit, resolution(np.array([stamp])))
            offset = math.remainder(stamp - self.origin, dt)
            if abs(offset) <= max(_EXACT * dt, 4 * math.ulp(stamp)):
                return Grid(stamp, stamp, self.origin, unit)
            if abs(offset) < 0.995 * unit and is_fine(unit, dt) and stamp > self.stamp:
                return Grid(stamp, stamp - offset, self.origin, unit)
        return Grid(stamp, max(stamp, self.time) if stamp >= self.stamp else stamp)
