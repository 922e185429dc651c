"""Whether a discrete model wraps a component that it does not declare as an angle."""

import contextlib
import functools

import numpy as np

from models.model import Model
from models.numerics.angles import TURN
from models.numerics.arrays import Array

_POINTS = 17  # along one turn
_AT_ONCE = 8  # components are swept in so many groups, so that a large model is not run once for each


def jumps_by_a_turn(values: Array, turn: float) -> Array:
    """For each column of values (n, d), whether it goes in small steps but for jumps of about one turn."""
    steps = np.abs(np.diff(values, axis=0)) / turn
    is_jump, is_small = (steps > 0.7) & (steps < 1.1), ~(steps > 0.3)
    return is_jump.any(axis=0) & (is_jump | is_small).all(axis=0) & (is_jump.mean(axis=0) < 0.3)


def advice(what: str, component: int, turn: float) -> str:
    return (
        f"{what} wraps component {component} by a whole turn, but the model treats it as a plain number. Give the "
        f"model state_angles=[{component}]" + ("" if turn == TURN else ", and work in radians")
    )


def is_program(model: Model) -> bool:
    return getattr(model.dynamics.drift, "is_program", False)


@functools.lru_cache(maxsize=8)
def wrapping_caution(model: Model) -> str:
    """Each component is moved through a whole turn, and the transition's result is watched for a jump."""
    if not model.is_discrete or model.layout or model.bounds or is_program(model):
        return ""
    transition = model.dynamics.field(model.prior_time or 0.0, model.example.u)
    draws = [np.random.default_rng(0)] if model.is_simulator else []
    undeclared = np.setdiff1d(np.arange(model.dim), [] if model.state_angles is None else model.state_angles)
    for turn in (TURN, 360.0):
        for group in range(min(_AT_ONCE, len(undeclared))):
            swept, x = undeclared[group::_AT_ONCE], np.tile(model.prior_mean, (_POINTS, 1))
            x[:, swept] += turn * np.linspace(-0.49, 0.53, _POINTS)[:, None]
            with np.errstate(all="ignore"), contextlib.suppress(Exception):  # it need not hold so far away
                if (found := jumps_by_a_turn(transition(x, *draws)[:, swept], turn)).any():
                    return advice("the transition", int(swept[found][0]), turn)
    return ""


def wrapping_truth(model: Model, truth: Array) -> str:
    """The same for a given truth (time, d) that fills one turn."""
    if len(truth) < _POINTS:
        return ""
    is_wrapped = jumps_by_a_turn(truth, TURN) & (np.fmax.reduce(truth) - np.fmin.reduce(truth) <= TURN)
    undeclared = np.setdiff1d(
        np.flatnonzero(is_wrapped), [] if model.state_angles is None else model.state_angles
    )
    return advice("the truth", int(undeclared[0]), TURN) if len(undeclared) else ""
