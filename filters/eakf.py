"""The serial ensemble adjustment Kalman filter of Anderson (2001, 2003), with localisation.

The channels are taken one by one. The members' values z of a whitened channel have variance s. Their mean
gets the scalar Kalman update, and their anomalies shrink by 1/√(1 + s). Every other variable x then moves by

    Δx = taper(distance) · Cov(x, z)/s · Δz.
"""

import functools
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from filters.core.ensemble_filter import EnsembleFilter, predict
from filters.core.step import Step
from filters.etkf import rotated
from filters.numerics.gaussians import centre
from filters.numerics.inflation import Inflation
from filters.numerics.localisation import in_reach, require_separate_channels
from models import Model, Observation, Stream
from models.arguments.settings import Positive
from models.model import Geometry
from models.numerics.arrays import Array
from models.numerics.jit import compiled


@functools.lru_cache(maxsize=4)
def _neighbours(geometry: Geometry | None, radius: float, dim: int, channels: int) -> tuple[Array, Array]:
    """For each channel, the rows in reach among the components and then the channels, and their tapers."""
    if geometry is None:
        return np.tile(np.arange(dim + channels), (channels, 1)), np.ones((channels, dim + channels))
    places = np.concatenate([geometry.states, geometry.channels])
    return in_reach(geometry.channels, places, radius, geometry.period)


@compiled
def _adjust(means: Array, anomalies: Array, seen: Array, indices: Array, tapers: Array) -> float:
    """Update in place by each seen channel in turn. Gives the log evidence, less its constant."""
    dim, count, evidence = len(means) - len(seen), anomalies.shape[1], 0.0
    for channel in range(len(seen)):
        if not seen[channel]:
            continue
        residual, own = means[dim + channel], anomalies[dim + channel].copy()
        total = 1 + np.dot(own, own) / (count - 1)
        evidence -= 0.5 * (math.log(total) + residual * residual / total)
        for near in range(indices.shape[1]):
            row = indices[channel, near]
            if dim <= row <= dim + channel:
                continue
            target, covariance = anomalies[row], 0.0
            for i in range(count):
                covariance += target[i] * own[i]
            covariance *= tapers[channel, near] / (count - 1)
            means[row] -= covariance * residual / total
            shrink = covariance / (total + math.sqrt(total))
            for i in range(count):
                target[i] -= shrink * own[i]
    return evidence


@dataclass(frozen=True)
class EnsembleAdjustmentFilter(EnsembleFilter):
    """The serial, localised ensemble adjustment Kalman filter.

    Args:
        samples: Number of members. By default 40.
        inflation: Factor on the anomalies (the members less their mean) after each analysis. With "adaptive",
            a factor is learned from the innovations and acts before each analysis.
        radius: Distance at which the taper is about exp(−½). The taper's half-width is 1.82 times this. A
            model without `positions` is not localised.
        rotate: Whether to mix the members by a random rotation after each analysis. It keeps their mean and
            covariance.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "eakf").estimate.shape
        (5, 2)
    """

    inflation: Inflation = "adaptive"
    radius: Positive = 4.0
    rotate: bool = True
    usual_samples: ClassVar[int] = 40

    def check(self, model: Model) -> None:
        super().check(model)
        require_separate_channels(model)

    def analyse(self, model: Model, members: Array, observation: Observation, rng: Stream) -> Step:
        (dim, count), channels = members.shape, len(observation.values)
        means, anomalies = np.zeros(dim + channels), np.zeros((dim + channels, count))
        observed = dim + np.flatnonzero(observation.seen)
        prediction = predict(members, observation)
        means[observed], anomalies[observed] = prediction.residual, prediction.anomalies
        means[:dim], anomalies[:dim] = centre(members), members
        reach = _neighbours(model.geometry, self.radius, dim, channels)
        evidence = _adjust(means, anomalies, observation.seen, *reach)
        members = rotated(anomalies[:dim], rng) if self.rotate else anomalies[:dim]
        return prediction.step(members + means[:dim, None], observation.log_constant + evidence)
