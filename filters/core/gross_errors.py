"""The check that leaves out reports which lie far from their prediction."""

import numpy as np

from filters.core.beliefs import Belief, Ensemble
from models import Model, Observation, Stream
from models.numerics.arrays import Array

_MOST_POINTS = 128  # their spread is then good to 6%


def gross_errors(model: Model, belief: Belief, observation: Observation, rng: Stream) -> Array:
    """A mask of the channels. It needs a forecast of its own, because a method's forecast lies inside its step."""
    is_small = isinstance(belief, Ensemble) and belief.weights is None and len(belief.points) <= _MOST_POINTS
    points = belief.points if is_small else belief.sample(_MOST_POINTS, rng)  # type: ignore[union-attr]
    residuals = observation.residuals(model.advance(points, observation.start, observation.time, rng))
    distance = np.abs(residuals.mean(axis=0)) / np.sqrt(1 + residuals.var(axis=0, ddof=1))
    is_gross = np.zeros(len(observation.values), bool)
    is_gross[observation.seen] = distance > observation.sensor.reject
    return is_gross


def doubt_if_many(rejected: int, count: int) -> str:
    """The health check cannot see the reports that were left out, so a lost filter must be noticed here."""
    if rejected <= max(count / 3, 2):
        return ""
    return (
        f"{rejected} of {count} reports were rejected as gross errors. The filter has probably lost track, or the "
        "prior is too narrow, or the reports have another unit"
    )
