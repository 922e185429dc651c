"""A series' times, set against the model's step."""

import math
from typing import NamedTuple

import numpy as np

from models import InputError, Model
from models.dynamics import Map, whole_steps
from models.numerics.arrays import Array, last_rows

# Time stamps that are regular but for their rounding, such as decimal years to three places.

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
        if _scatter(offsets, counts, left) < _scatter(offsets, counts, right):
            low, high = (low, right)
        else:
            low, high = (left, high)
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


# A series' times, set against the model's step.

MOST_SUBSTEPS = 100_000  # in one gap; more is almost surely a mistake of units
_SKIPPED = 1.5  # ratio of gaps that is nearer to two steps than to one
SKIPPING = (
    "a discrete model takes one step for each row. If the steps between the rows should be taken too, give "
    "models.discrete by_clock=True"
)
_JITTER = 0.1  # of dt; gaps that are this near to it were probably meant to be it


def in_model_units(times: Array, months: int, model: Model, source: str) -> tuple[Array, str]:
    """Times in months, of which one row spans `months`, in the unit that dt suggests. Also returns a note."""
    if not months:
        return times, ""
    row = "month" if months == 1 else "quarter"
    for unit, dt in ((row, 1.0), ("month", months), ("year", months / 12), ("day", 30.44 * months)):
        if math.isclose(model.dt, dt, rel_tol=0.02) or model.is_discrete:
            note = (
                f"one unit of the model's time is taken as a {unit}, so a {row} is one dt; see data.time_unit"
            )
            return times * (model.dt / months), note
    raise InputError(
        f"{source}: the dates are {row}s and the model's dt is {model.dt:g}, so its unit of time is unclear: "
        "give data.time_unit (time_unit= in Python), such as month or year"
    )


def even_times(times: Array, labels: Array, model: Model) -> tuple[Array, str]:
    """The times that were meant, if these are regular but for their rounding. Also returns a note."""
    if model.is_discrete or times[-1] == times[0]:
        return times, ""
    if labels.dtype.kind == "M":
        seconds = (labels - labels[0]) / np.timedelta64(1, "s")
        unit = resolution(seconds) * (times[-1] - times[0]) / seconds[-1]
    else:
        unit = resolution(times)
    if not (found := regular(times, unit, model.dt) or regular(times, float_spacing(times), model.dt)):
        return times, ""
    even, step = found
    if model.prior_time is not None and abs(even[0] - model.prior_time) < 1e6 * step:
        # The prior's time may be the exact form of a stamp on the same grid.
        offset = math.remainder(even[0] - model.prior_time, step)
        even = np.maximum(even - offset * (abs(offset) < unit), min(model.prior_time, times[0]))
    return even, f"the times are multiples of {step:.6g} apart but for their rounding, and are taken as such"


def check_spacing(times: Array, labels: Array, unit_assumed: bool, model: Model, source: str) -> str:
    """Of distinct times. Raises if they cannot be meant for this model, and returns a caution or nothing."""
    if model.prior_time is not None and times[0] < model.prior_time:
        raise InputError(f"{source}: the first time, {times[0]:g}, is before the model's prior_time")
    if times[0] - model.dt == times[0]:
        raise InputError(f"{source}: the times are so large that dt={model.dt:g} is lost in their rounding")
    gaps = np.diff(times, prepend=times[0] - model.dt if model.prior_time is None else model.prior_time)
    between = gaps[1:] if len(gaps) > 1 else np.array([model.dt])
    if isinstance(model.dynamics, Map):
        return _check_steps(times, labels, gaps, model, source)
    if unit_assumed and not 0.1 <= (usual := np.median(between)) / model.dt <= 20:
        raise InputError(
            f"{source}: the dates are usually {usual:g} days apart and the model's dt is {model.dt:g}, "
            "so its unit of time is unclear: give data.time_unit (time_unit= in Python), such as hour or year"
        )
    if model.dynamics.integrator != "exact" and gaps.max() / model.dt * model.substeps > MOST_SUBSTEPS:
        raise InputError(
            f"{source}: the gap of {gaps.max():g} before time {labels[gaps.argmax()]} takes over "
            f"{MOST_SUBSTEPS:,} steps of the model (dt={model.dt:g}): are both in the same unit?"
        )
    if model.is_one_euler_step:
        for place in np.flatnonzero((between > model.dt) & (between < (1 + _JITTER) * model.dt)).tolist():
            if model.schedule(times[place], times[place + 1])[1] > 1:
                return (
                    f"the gap of {between[place]:.6g} before {labels[place + 1]} is a little over dt={model.dt:g}, "
                    "so it takes two Euler steps. If each row is meant to be one step, use models.discrete, "
                    "or leave out the times with data.time=false"
                )
    return ""


def _check_steps(times: Array, labels: Array, gaps: Array, model: Model, source: str) -> str:
    """The same for a discrete model. The first of the `gaps` is that from the prior."""
    assert isinstance(model.dynamics, Map)
    counted = gaps if model.dynamics.by_clock else gaps[:1]
    if counted.max() / model.dt > MOST_SUBSTEPS:
        raise InputError(
            f"{source}: the gap of {counted.max():g} before time {labels[counted.argmax()]} takes over "
            f"{MOST_SUBSTEPS:,} transitions of the model (dt={model.dt:g}): are both in the same unit?"
        )
    if model.dynamics.by_clock:
        for time, gap in zip(times[gaps > 0].tolist(), gaps[gaps > 0].tolist(), strict=True):
            whole_steps(time - gap, time, model.dt)
        return ""
    steps = gaps[1:] / model.dt
    if len(steps) and steps.max() > _SKIPPED * steps.min():
        return f"the times are uneven, as before {labels[1:][steps.argmax()]}, but {SKIPPING}"
    if (
        len(steps)
        and labels.dtype.kind != "M"
        and steps.min() > _SKIPPED
        and np.allclose(steps, steps.round())
    ):
        return f"the times are {steps.min():.0f} steps of dt={model.dt:g} apart, but {SKIPPING}"
    return ""


# Rows with the same time. They are joined where they fill each other's gaps, and else taken one by one.


def can_join(first: Array, second: Array, inputs: Array | None, others: Array | None) -> bool:
    """Whether two rows of values observe no channel twice, and have the same inputs."""
    is_alike = inputs is None or others is None or np.array_equal(inputs, others, equal_nan=True)
    return is_alike and bool((np.isnan(first) | np.isnan(second)).all())


def joined_rows(times: Array, values: Array, inputs: Array | None) -> tuple[Array, Array]:
    """A mask of the rows that are left, and the values with each joined row in the last of its parts."""
    kept, values = np.ones(len(times), bool), values.copy()
    for row in np.flatnonzero(np.diff(times) == 0).tolist():
        if inputs is None:
            these, other = (None, None)
        else:
            these, other = inputs[row : row + 2]
        if can_join(values[row], values[row + 1], these, other):
            kept[row], values[row + 1] = False, np.fmax(values[row], values[row + 1])
    return kept, values


def means_by_time(times: Array, values: Array) -> Array:
    """The mean of the values (row, ...) that are not NaN, for each distinct time."""
    starts = np.append(0, last_rows(times)[:-1] + 1)
    with np.errstate(invalid="ignore"):
        return np.add.reduceat(np.nan_to_num(values), starts) / np.add.reduceat(
            1.0 * (values == values), starts
        )
