"""Trials of a finished model, which give warnings before a run."""

import contextlib
import functools
import math

import numpy as np

from models.model import Model
from models.numerics.angles import TURN
from models.numerics.arrays import Array
from models.numerics.draws import Stream

# Whether the integrator's step is short enough: one step against two half steps, with the same noise.

# Halving the step may change the noise's variance by this share. For dX = −aX dt + dW, that is a·step = 0.18.
_NOISE = 0.1
_MOVE = 0.02  # and the mean by this share of its movement, beyond a tenth of the noise
_VISIBLE = 0.3  # and the predicted observation by this many of its deviations
_SETTLING = 8  # intervals to leave the prior
_HORIZON = 3  # intervals for noise to reach the components that have none
_DOUBLINGS = 10
_EXPLOSION = 1e3  # growth that a stable model does not show in the settling time


def _paths(model: Model, x: Array, start: float, length: float, count: int, merged: int = 1) -> Array:
    """`count` steps over the length, each with the noise of `merged` shorter ones. The start decides the noise.

    The two halves of x get mirrored noise, which parts it from the mean.
    """
    step, rng = length / count, Stream.of(0, f"step from {start}")
    for index in range(count):
        noise, moved = model.noise_at(time := start + index * step, step), model.flow(x, time, step)
        if not noise.is_zero:
            draws = sum(rng.normals(len(x) // 2, noise.width) for _ in range(merged)) / math.sqrt(merged)
            moved = noise.perturb(moved, np.asfortranarray(np.vstack([draws, -draws])), math.sqrt(step), x)
        x = moved
    return x


def _typical(squares: Array) -> Array:
    """The mean over points without the largest tenth, so that a few runaways do not decide."""
    return np.sort(squares, axis=0)[: math.ceil(0.9 * len(squares))].mean(axis=0)


def _settled(model: Model, length: float, count: int) -> tuple[Array, Array]:
    """Draws from the prior, and where they are some intervals later."""
    first = model.sample_prior(2 * int(np.clip(2000 // model.dim, 15, 50)), Stream.of(0, "step"))
    return first, _paths(model, first, model.prior_time or 0.0, _SETTLING * length, _SETTLING * count)


def _excess(model: Model, length: float, count: int) -> float:
    """The largest change that halving `count` steps makes, as a multiple of what is allowed."""
    (first, origins) = _settled(model, length, 2 * count)
    start = (model.prior_time or 0.0) + _SETTLING * length
    if not np.isfinite(origins).all(axis=1).mean() > 0.5:
        origins, start = first, model.prior_time or 0.0
    x = np.tile(origins, (2, 1))
    coarse, fine = _paths(model, x, start, length, count, 2), _paths(model, x, start, length, 2 * count)
    far = _paths(model, fine, start + length, (_HORIZON - 1) * length, (_HORIZON - 1) * 2 * count)
    # A path that explodes is no noise, and must not excuse an error.
    far = np.where(np.abs(far) < _EXPLOSION * np.sqrt(_typical(fine**2).sum()), far, np.nan)

    def parts(values: Array) -> tuple[Array, Array]:
        plus, minus = np.split(values, 2)
        return (plus + minus) / 2, _typical(np.square((plus - minus) / 2))

    (coarse_mean, coarse_noise), (fine_mean, fine_noise) = parts(coarse), parts(fine)
    if not np.isfinite(fine_noise + coarse_noise).all():
        return math.inf
    noise = np.fmax(fine_noise, parts(far)[1] / _HORIZON) + 1e-26 * _typical(origins**2) + 1e-300
    allowed = 0.01 * noise + _MOVE**2 * _typical((fine_mean - origins) ** 2)
    excesses = [
        np.abs(coarse_noise - fine_noise) / (_NOISE * noise),
        np.sqrt(_typical((coarse_mean - fine_mean) ** 2) / allowed),
    ]
    if (sensor := model.sensor).noise is not None and sensor.angles is None:
        (rough, _), (smooth, spread) = parts(sensor.observe(coarse)), parts(sensor.observe(fine))
        # A diffuse prior makes any error large, but then the signal is as large.
        spread = spread + sensor.noise.std**2 + 1e-6 * smooth.var(axis=0)
        excesses.append(np.nan_to_num(np.sqrt(_typical((rough - smooth) ** 2) / spread) / _VISIBLE))
    # Among thousands of components, each judged from a few draws, the worst stands out by chance.
    return float(np.concatenate(excesses).max()) / max(math.log10(model.dim) / 2, 1.0)


def _explodes(model: Model, length: float) -> bool:
    sizes = [np.abs(_settled(model, length, count)[1]).max(axis=1) for count in (1, 16)]
    coarse, fine = (float(np.sort(each)[len(each) // 2]) for each in sizes)
    return math.isfinite(fine) and not coarse < _EXPLOSION * (fine + np.linalg.norm(model.prior.std))


@functools.lru_cache(maxsize=8)
def step_caution(model: Model, gap: float | None = None) -> str:
    """Why the step is too long for observations that are `gap` apart, or nothing if it is not.

    One Euler step in dt is taken to be a model in discrete time, unless it explodes.
    """
    if model.is_discrete or model.dynamics.integrator == "exact":
        return ""
    example, length = model.example, min(gap or model.dt, model.dt)
    count = model.schedule(0.0, length)[1]
    with np.errstate(all="ignore"), contextlib.suppress(Exception):  # a run will report what fails here
        if (model.is_one_euler_step and not _explodes(example, length)) or _excess(
            example, length, count
        ) <= 1:
            return ""
        counts = (count * 2**doubling for doubling in range(1, _DOUBLINGS + 1))
        enough = next((each for each in counts if _excess(example, length, each) <= 0.5), None)
        advice = "use more substeps"
        if enough:
            advice = f"substeps={math.ceil(enough * model.dt / length - 1e-9)} would do"
        return (
            f"the step of {length / count:.3g} is too long for the drift: two half steps give another mean or "
            f'variance than one step. {advice}; for a linear drift, integrator="exact" has no such error'
        )
    return ""


# Whether a discrete model wraps a component that it does not declare as an angle.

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
    if not len(undeclared):
        return ""
    return advice("the truth", int(undeclared[0]), TURN)
