"""Exact derivatives of the model's flow and of its sensor, where PyTorch, JAX or a tape can give them.

An integrator's step of a state and a direction together is the derivative of its step of the state.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from models import Model, Observation
from models.arguments.signatures import Named
from models.compilation.derivatives import tangent_tape
from models.compilation.interpreter import may_compile
from models.compilation.machine import APPLY, EULER, RK4, play
from models.dynamics.continuous import Dynamics
from models.dynamics.discrete import Map
from models.numerics.arrays import Array, rows
from models.numerics.tally import TALLY


def _tape(model: Model, key: str, function: Named) -> Any:
    """None if there can be none."""
    if model.scratch is None or not may_compile(model):
        return None
    if key not in model.scratch:
        model.scratch[key] = None
        with contextlib.suppress(Exception):
            model.scratch[key] = tangent_tape(function, model.dim, model.input_dim)
    return model.scratch[key]


def _along(joint: Callable[[Array], Array], x: Array, directions: Array, value: Array) -> Array | None:
    """The derivatives (r, k). None where there are none, or if the same pass does not give the known `value`."""
    try:
        values, changes = np.split(
            joint(np.hstack([np.tile(x, (directions.shape[1], 1)), directions.T])), 2, axis=1
        )
    except (RuntimeError, TypeError, ValueError):  # a framework lacks the derivative of some operation
        return None
    is_same = np.allclose(values[0], value, rtol=1e-4, atol=1e-5 * np.abs(value).max())
    return changes.T if is_same and np.isfinite(changes).all() else None


def _played(tape: Any, model: Model, time: float, *stepping: Any) -> Callable[[Array], Array]:
    scalars = np.append(time, np.zeros(model.input_dim) if model.u is None else model.u)
    return lambda joint: play(tape, rows(joint), scalars, *stepping).T


def flow_tangent(
    model: Model, x: Array, directions: Array, time: float, step: float, count: int
) -> tuple[Array, Array] | None:
    """The flow of x (d,), and its derivatives (d, k) along the directions (d, k). Each counts as two model runs."""
    dynamics, before = model.dynamics, TALLY.steps
    if type(dynamics) not in (Dynamics, Map) or model.state_angles is not None:
        return None
    function = dynamics.varying or Named("drift", dynamics.drift, ("",))
    if with_tangent := getattr(function.function, "with_tangent", None):
        varying = dynamics.varying and replace(function, function=with_tangent)
        both = replace(dynamics, drift=with_tangent, varying=varying)
        joint: Any = lambda z: both.flow(z, step, count, time, model.u)  # noqa: E731
    elif tape := _tape(model, "flow tangent", function):
        scheme = APPLY if model.is_discrete else {"euler": EULER, "rk4": RK4}[dynamics.integrator]
        joint = _played(tape, model, time, scheme, step, count)
    else:
        return None
    value = model.flow(x[None], time, step, count)[0]
    if (changes := _along(joint, x, directions, value)) is None:
        return None
    TALLY.steps = before + count * (1 + 2 * directions.shape[1])
    return value, changes


def sensor_tangent(
    model: Model, observation: Observation, x: Array, directions: Array
) -> tuple[Array, Array] | None:
    """The scaled residuals at x, and their derivatives (seen, k)."""
    sensor = observation.sensor
    if sensor.at is not None or sensor.angles is not None or model.state_angles is not None:
        return None
    function = sensor.interpreter.function if sensor.interpreter else Named("sensor", sensor.observe, ("",))
    joint = getattr(function.function, "with_tangent", None)
    if not joint and (tape := _tape(model, "sensor tangent", function)):
        joint = _played(tape, model, 0.0, APPLY, 0.0, 1)
    if not joint or (changes := _along(joint, x, directions, sensor.observe(x[None])[0])) is None:
        return None
    root, changes = observation.whitening.root, changes[observation.seen]
    return observation.scaled_residuals(x[None])[0], root[
        :, None
    ] * changes if root.ndim == 1 else root @ changes
