"""Exact derivatives of the model's flow and of its sensor, where PyTorch, JAX or a tape can give them.

An integrator's step of a state and a direction together is the derivative of its step of the state.
"""

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from models import Model, Observation
from models.arguments.signatures import Named
from models.compilation.derivatives import tangent_tape
from models.compilation.interpreter import may_compile
from models.compilation.machine import APPLY, EULER, RK4, play
from models.dynamics import Dynamics, Map
from models.numerics.arrays import Array, Field, rows
from models.numerics.differences import relative_rounding


def coarsest_precision(model: Model) -> float:
    return max(model.dynamics.precision, model.sensor.precision)


def _tape(model: Model, key: str, function: Named) -> Any:
    """None if there can be none."""
    if model.cache is None or not may_compile(model):
        return None
    if key not in model.cache:
        model.cache[key] = None
        with contextlib.suppress(Exception):
            model.cache[key] = tangent_tape(function, model.dim, model.input_dim)
    return model.cache[key]


def _along(
    model: Model, function: Field, joint: Field, x: Array, directions: Array
) -> tuple[Array, Array] | None:
    """The value (r,) and the derivatives (r, k) that `joint` gives. None if the plain `function` disagrees.

    The chain rule can be wrong without an error: where a gradient is stopped, or for sign(x)·|x| at 0.
    So one run, a short way along a blend of the directions, must end where they say that it will.
    """
    count, precision = directions.shape[1], coarsest_precision(model)
    try:
        values, changes = np.split(joint(np.hstack([np.tile(x, (count, 1)), directions.T])), 2, axis=1)
    except (RuntimeError, TypeError, ValueError):  # a framework lacks the derivative of some operation
        return None
    step = math.sqrt(relative_rounding(x, np.linalg.norm(directions, axis=1), precision))
    blend = step * np.cos(np.arange(count)) / math.sqrt(count)  # no two directions cancel
    miss = function((x + directions @ blend)[None])[0] - values[0] - blend @ changes
    curvature = max(100 * step, 1e-3) * step * np.linalg.norm(changes, axis=0)
    is_right = (
        np.isfinite(changes).all() and (np.abs(miss) <= curvature + 8 * precision * np.abs(values[0])).all()
    )
    if not is_right:
        return None
    return (values[0], changes.T)


def _played(tape: Any, model: Model, time: float, *stepping: Any) -> Field:
    scalars = np.append(time, np.zeros(model.input_dim) if model.u is None else model.u)
    return lambda joint: play(tape, rows(joint), scalars, *stepping).T


def flow_tangent(
    model: Model, x: Array, directions: Array, time: float, step: float, count: int
) -> tuple[Array, Array] | None:
    """The flow of x (d,), and its derivatives (d, k) along the directions (d, k). Each counts as two model runs."""
    dynamics, before = model.dynamics, model.counters.model_steps
    if type(dynamics) not in (Dynamics, Map) or model.state_angles is not None:
        return None
    function = dynamics.varying or Named("drift", dynamics.drift, ("",))
    if with_tangent := getattr(function.function, "with_tangent", None):
        varying = dynamics.varying and replace(function, function=with_tangent)
        both = replace(dynamics, drift=with_tangent, varying=varying)
        joint: Any = lambda z: both.flow(z, step, count, time, model.u, model.counters)  # noqa: E731
    elif tape := _tape(model, "flow tangent", function):
        if model.is_discrete:
            scheme = APPLY
        else:
            scheme = {"euler": EULER, "rk4": RK4}[dynamics.integrator]
        joint = _played(tape, model, time, scheme, step, count)
    else:
        return None
    found = _along(model, lambda points: model.flow(points, time, step, count), joint, x, directions)
    if found:
        model.counters.model_steps = before + count * (1 + 2 * directions.shape[1])
    return found


def sensor_tangent(
    model: Model, observation: Observation, x: Array, directions: Array
) -> tuple[Array, Array] | None:
    """The scaled residuals at x, and their derivatives (seen, k)."""
    sensor = observation.sensor
    if sensor.at is not None or sensor.angles is not None or model.state_angles is not None:
        return None
    if sensor.interpreter:
        function = sensor.interpreter.function
    else:
        function = Named("sensor", sensor.observe, ("",))
    joint = getattr(function.function, "with_tangent", None)
    if not joint and (tape := _tape(model, "sensor tangent", function)):
        joint = _played(tape, model, 0.0, APPLY, 0.0, 1)
    if not joint or not (found := _along(model, sensor.observe, joint, x, directions)):
        return None
    root, changes = observation.whitening.root, found[1][observation.seen]
    if root.ndim == 1:
        whitened = root[:, None] * changes
    else:
        whitened = root @ changes
    return observation.scaled_residuals(x[None])[0], whitened
