"""The intervals that a lagged method runs through again, each with the inputs that held over it."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from models import Model
from models.numerics.arrays import Array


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
    """A interval for each pair of neighbouring times. `inputs` has a row for each."""
    pairs = zip(pairwise(times), inputs, strict=True)
    return [Interval(model.given(u), start, *model.schedule(start, stop)) for (start, stop), u in pairs]
