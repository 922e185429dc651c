"""Resampling and propagation: draw from the kernels and carry the draws through the forward SDE."""

import math
from typing import NamedTuple

import numpy as np

from filters.beliefs import Mixture
from filters.bsdef.sampling import Draws, allot, gathered
from filters.gaussians import mirrored
from models import Model, Observation, Stream
from models.arrays import Array


class Forecast(NamedTuple):
    """Propagated samples; the same before the last substep's noise, and that noise's covariance."""

    samples: Draws
    centres: Array
    last_noise: Array

    def is_bent(self) -> bool:
        """Whether the flow is nonlinear: a linear one gives all mirrored pairs one midpoint."""
        plus, minus = np.split(self.centres[self.samples.parts[0]], 2)
        return bool(
            ((plus + minus).std(axis=0) > 1e-7 * (plus - minus).std(axis=0) + 1e-13 * abs(plus[0])).any()
        )


def propagate(model: Model, kernels: Mixture, observation: Observation, total: int, rng: Stream) -> Forecast:
    """Within a kernel, sample i mirrors sample i + n/2, and the noise is uncorrelated with the state.

    So the forecast's mean and covariance are exact wherever the flow is linear.
    """
    step, count = model.schedule(observation.start, observation.time)
    dim, noise = model.dim, model.noise_at(observation.start)
    width = 0 if model.is_deterministic or not count else noise.width
    allotted = allot(kernels.weights, total, max(dim + width + 2, total // (8 * len(kernels.weights))))
    means, roots = kernels.means, kernels.factors[0]
    starts = [
        mirrored(rng.normals(pairs, dim + width).T, means[k], roots[k]) for k, pairs in enumerate(allotted)
    ]
    joint, parts, shares = gathered(starts)
    points, draws = joint[:, :dim], joint[:, dim:]
    if not width:
        points = model.dynamics.flow(points, step, count)
        return Forecast(Draws(points, parts, shares), points, np.zeros((dim, dim)))
    for index in range(count):
        centres = model.dynamics.flow(points, step)
        if index:
            noise = model.noise_at(observation.start + index * step)
            draws = gathered([_noise_against(centres[part], noise.width, rng) for part in parts]).points
        points = noise.perturb(centres, draws, math.sqrt(step))
    return Forecast(Draws(points, parts, shares), centres, step * noise.cov)


def _noise_against(points: Array, width: int, rng: Stream) -> Array:
    pairs, dim = len(points) // 2, points.shape[1]
    odd = (points[:pairs] - points[pairs:]).T
    draws = np.concatenate([np.where(np.abs(odd) < 1e100, odd, 0.0), rng.normals(pairs, width).T])
    return mirrored(np.ascontiguousarray(draws), np.zeros(dim), np.eye(dim))[dim:]
