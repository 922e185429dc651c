"""Whether the integrator's step is short enough: one step against two half steps, with the same noise."""

import contextlib
import functools
import math

import numpy as np

from models.arrays import Array
from models.draws import Stream
from models.model import Model

# Halving the step may change the noise's variance by this share. For dX = −aX dt + dW, that is a·step = 0.18.
_NOISE = 0.1
_MOVE = 0.02  # and the mean by this share of its movement, beyond a tenth of the noise
_VISIBLE = 0.3  # and the predicted observation by this many of its deviations
_SETTLING, _HORIZON = (
    8,
    3,
)  # intervals, to leave the prior and for noise to reach the components that have none
_DOUBLINGS = 10
_EXPLOSION = 1e3  # growth that a stable model does not show in the settling time


def _paths(model: Model, x: Array, start: float, length: float, draws: Array) -> Array:
    """A step for each row of draws (steps, n, width), over the length."""
    step = length / len(draws)
    for index, own in enumerate(draws):
        noise, moved = model.noise_at(time := start + index * step, step), model.flow(x, time, step)
        x = moved if noise.is_zero else noise.perturb(moved, own.copy(order="F"), math.sqrt(step), x)
    return x


def _typical(squares: Array) -> Array:
    """The mean over points without the largest tenth, so that a few runaways do not decide."""
    return np.sort(squares, axis=0)[: math.ceil(0.9 * len(squares))].mean(axis=0)


def _draws(model: Model, steps: int, pairs: int, rng: Stream) -> Array:
    """In mirrored pairs, which part the noise from the mean."""
    width = 0 if model.is_deterministic else model.noise_at(model.prior_time or 0.0).width
    draws = rng.standard_normal((steps, pairs, width))
    return np.concatenate([draws, -draws], axis=1)


def _settled(model: Model, length: float, count: int, rng: Stream) -> tuple[Array, Array]:
    """Draws from the prior, and where they are some intervals later."""
    pairs, start = int(np.clip(4000 // model.dim, 8, 100)), model.prior_time or 0.0
    draws = _draws(model, _SETTLING * count, pairs // 2, rng)
    first = model.sample_prior(draws.shape[1], rng)
    return first, _paths(model, first, start, _SETTLING * length, draws)


def _excess(model: Model, length: float, count: int) -> float:
    """The largest change that halving `count` steps makes, as a multiple of what is allowed."""
    rng, start = Stream.of(0, "step"), (model.prior_time or 0.0) + _SETTLING * length
    first, origins = _settled(model, length, 2 * count, rng)
    if not np.isfinite(origins).all(axis=1).mean() > 0.5:
        origins, start = first, model.prior_time or 0.0
    x, draws = np.tile(origins, (2, 1)), _draws(model, 2 * count * _HORIZON, len(origins), rng)
    halves = draws[: 2 * count]
    coarse = _paths(model, x, start, length, (halves[::2] + halves[1::2]) / math.sqrt(2))
    fine = _paths(model, x, start, length, halves)
    far = _paths(model, fine, start + length, (_HORIZON - 1) * length, draws[2 * count :])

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
        # A vague prior makes any error large, but then the signal is as large.
        spread = spread + sensor.noise.std**2 + 1e-6 * smooth.var(axis=0)
        excesses.append(np.nan_to_num(np.sqrt(_typical((rough - smooth) ** 2) / spread) / _VISIBLE))
    return float(np.concatenate(excesses).max())


def _explodes(model: Model, length: float) -> bool:
    sizes = [np.abs(_settled(model, length, count, Stream.of(0, "step"))[1]).max(axis=1) for count in (1, 16)]
    coarse, fine = (float(np.sort(each)[len(each) // 2]) for each in sizes)
    return math.isfinite(fine) and not coarse < _EXPLOSION * (fine + np.linalg.norm(model.prior.std))


@functools.lru_cache(maxsize=8)
def step_caution(model: Model, gap: float | None = None) -> str:
    """Why the step is too long for observations that are `gap` apart, or nothing if it is not.

    One Euler step in dt is taken to be a model in discrete time, unless it explodes.
    """
    if model.is_discrete or model.dynamics.integrator == "exact":
        return ""
    own, length = model.example, min(gap or model.dt, model.dt)
    count = model.schedule(0.0, length)[1]
    with np.errstate(all="ignore"), contextlib.suppress(Exception):  # a run will report what fails here
        if (model.is_one_euler_step and not _explodes(own, length)) or _excess(own, length, count) <= 1:
            return ""
        counts = (count * 2**doubling for doubling in range(1, _DOUBLINGS + 1))
        enough = next((each for each in counts if _excess(own, length, each) <= 0.5), None)
        advice = (
            f"substeps={math.ceil(enough * model.dt / length - 1e-9)} would do"
            if enough
            else "use more substeps"
        )
        return (
            f"the step of {length / count:.3g} is too long for the drift: two half steps give another mean or "
            f'variance than one step. {advice}; for a linear drift, integrator="exact" has no such error'
        )
    return ""
