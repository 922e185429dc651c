"""The intervals that a lagged method runs through again, each with the inputs that held over it."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from models import Model, Stream
from models.numerics.arrays import Array
from models.numerics.jit import compiled


class Interval(NamedTuple):
    model: Model
    start: float
    step: float
    substeps: int


def extended(model: Model, inputs: Array | None, intervals: int) -> Array:
    """The inputs (intervals, input_dim) of the last intervals: those that were carried, and then the model's own."""
    if model.u is None:
        return np.zeros((intervals, 0))
    return (model.u[None] if inputs is None else np.vstack([inputs, model.u]))[-intervals:]


def intervals_of(model: Model, times: list[float], inputs: Array) -> list[Interval]:
    """An interval for each pair of neighbouring times. `inputs` has a row for each."""
    pairs = zip(pairwise(times), inputs, strict=True)
    return [Interval(model.given(u), start, *model.schedule(start, stop)) for (start, stop), u in pairs]


def noisy_interval(
    x: Array, total: Array, interval: Interval, rng: Stream, sign: float | None = None
) -> Array:
    """Points (n, d) at the interval's end, given its total noise (width, n) in standard deviations.

    How that is spread over the substeps is drawn afresh, as a Brownian bridge. With a `sign`, the second half of the
    points take the bridges of the first half, times that sign.
    """
    model, start, step, count = interval
    remaining = math.sqrt(count) * total
    width, size = total.shape
    for index in range(count):
        time, left, draws = start + index * step, count - index, remaining
        noise = model.noise_at(time, step)
        if left > 1:
            fresh = rng.normals(size if sign is None else size // 2, width).T
            draws = _bridge_step(remaining, fresh, left, sign or 1.0)
        draws = draws.T if noise.width == width else rng.normals(size, noise.width)
        x = noise.perturb(model.flow(x, time, step), draws, math.sqrt(step), x)
    return x


@compiled
def _bridge_step(remaining: Array, draws: Array, left: int, sign: float) -> Array:
    """The first of `left` standard normal terms whose sum is `remaining`, from which it is taken off."""
    out, count, scale = np.empty_like(remaining), draws.shape[1], math.sqrt((left - 1) / left)
    for j in range(len(draws)):
        for half in range(remaining.shape[1] // count):
            rest, term = remaining[j, half * count :], out[j, half * count :]
            factor = scale * sign if half else scale
            for i in range(count):
                term[i] = rest[i] / left + factor * draws[j, i]
                rest[i] -= term[i]
    return out
