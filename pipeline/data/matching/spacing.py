"""A series' times, set against the model's step."""

import math

import numpy as np

from models import InputError, Model
from models.dynamics.discrete import Map, whole_steps
from models.numerics.arrays import Array
from pipeline.data.matching.rounding import float_spacing, regular, resolution

_MOST_SUBSTEPS = 100_000  # in one gap; more is almost surely a mistake of units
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
    if model.dynamics.integrator != "exact" and gaps.max() / model.dt * model.substeps > _MOST_SUBSTEPS:
        raise InputError(
            f"{source}: the gap of {gaps.max():g} before time {labels[gaps.argmax()]} takes over "
            f"{_MOST_SUBSTEPS:,} steps of the model (dt={model.dt:g}): are both in the same unit?"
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
    if counted.max() / model.dt > _MOST_SUBSTEPS:
        raise InputError(
            f"{source}: the gap of {counted.max():g} before time {labels[counted.argmax()]} takes over "
            f"{_MOST_SUBSTEPS:,} transitions of the model (dt={model.dt:g}): are both in the same unit?"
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
