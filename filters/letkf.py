"""The local ensemble transform Kalman filter: one small analysis a component, batched."""

import functools
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from filters.eigen import batched_eigh
from filters.ensemble_filter import EnsembleFilter, observed_anomalies
from filters.etkf import rotated
from filters.gaussians import centre
from filters.localisation import in_reach, require_separate_channels
from models import Model, Observation, Stream
from models.arrays import Array
from models.model import Geometry
from models.parameters import Positive

_BATCH_NUMBERS = 200_000


@functools.lru_cache(maxsize=4)
def _neighbours(geometry: Geometry, radius: float) -> tuple[Array, Array]:
    """For each component, the channels in reach and the root of their taper: (d, most) each."""
    indices, tapers = in_reach(geometry.states, geometry.channels, radius, geometry.period)
    return indices, np.sqrt(tapers)


@dataclass(frozen=True)
class LocalEnsembleTransformFilter(EnsembleFilter):
    """The taper multiplies the inverse observation variance. Local analyses give no joint likelihood.

    A model without `positions` has every channel in reach of every component.
    """

    radius: Positive = 4.0
    rotate: bool = True
    usual_samples: ClassVar[int] = 40

    def check(self, model: Model) -> None:
        super().check(model)
        require_separate_channels(model)

    def analyse(
        self, model: Model, members: Array, observation: Observation, rng: Stream
    ) -> tuple[Array, float]:
        (dim, count), channels = members.shape, len(observation.values)
        miss, seen = np.zeros(channels), np.zeros((channels, count))
        miss[observation.seen], seen[observation.seen] = observed_anomalies(members, observation)
        mean = centre(members)
        if model.geometry is None:
            shift, members = _transform(members[None], seen[None], miss[None])
            mean, members = mean + shift[0], members[0]
        else:
            indices, tapers = _neighbours(model.geometry, self.radius)
            batch = max(_BATCH_NUMBERS // (count * indices.shape[1]), 1)
            for start in range(0, dim, batch):
                part = slice(start, start + batch)
                near, taper = indices[part], tapers[part]
                shift, moved = _transform(
                    members[part, None], seen[near] * taper[..., None], miss[near] * taper
                )
                mean[part] += shift[:, 0]
                members[part] = moved[:, 0]
        return (rotated(members, rng) if self.rotate else members) + mean[:, None], math.nan

    def work(self, model: Model) -> float:
        return super().work(model) + 150.0 * model.dim * min(self.samples, 8 * self.radius) ** 2


def _transform(anomalies: Array, seen: Array, miss: Array) -> tuple[Array, Array]:
    """Batched analyses: anomalies (b, m, N), seen (b, r, N), miss (b, r) to mean shifts and new anomalies."""
    channels, count = seen.shape[1:]
    seen, miss = seen / math.sqrt(count - 1), miss[..., None] / math.sqrt(count - 1)
    if channels < count:
        values, vectors = batched_eigh(seen @ seen.mT)
        basis, along = seen.mT @ vectors, vectors.mT @ miss
    else:
        values, basis = batched_eigh(seen.mT @ seen)
        along = basis.mT @ (seen.mT @ miss)
    root = np.sqrt(1 + np.maximum(values, 0.0))[:, None]
    shrink = 1 / (root * (1 + root)) if channels < count else 1 - 1 / root
    projected = anomalies @ basis
    return -((projected / root**2) @ along)[..., 0], anomalies - (projected * shrink) @ basis.mT
