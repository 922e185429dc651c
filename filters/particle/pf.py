"""The bootstrap particle filter of Gordon, Salmond and Smith (1993).

Particles move by the model, and their weights become wᵢ ∝ wᵢ · p(y | xᵢ). When the effective sample size
1/Σwᵢ² is too small, they are resampled systematically. Duplicates are then moved apart by Gaussian noise, as
in the regularised filter of Musso, Oudjane and Le Gland (2001).
"""

import math
from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np

from filters.core.beliefs import Ensemble
from filters.core.needs import (
    require_likelihood,
)
from filters.core.protocol import SamplingFilter
from filters.core.search import Search
from filters.core.smoothing import ParticleBackwardKernel
from filters.core.step import Step
from filters.numerics.gaussians import factorise, mean_and_cov, moments
from filters.numerics.weights import count_invalid, normalise, resample, take
from models import Model, Observation, Stream
from models.arguments.settings import Fraction, NonNegative
from models.numerics.arrays import Array, rows


def log_weights(belief: Ensemble) -> Array | float:
    if belief.weights is None:
        return -math.log(len(belief.points))
    return np.log(belief.weights)


def backward_kernel(
    model: Model, observation: Observation, before: Ensemble, ancestors: Array | None, after: Ensemble
) -> ParticleBackwardKernel | None:
    """Only if the run is smoothed."""
    if not observation.smoothing:
        return None
    return ParticleBackwardKernel(model, observation, before, ancestors, after)


def supplied_noise(model: Model, observation: Observation, points: Array, weights: Array) -> Array:
    """Roughly the covariance (d, d) that the process noise will add before the observation."""
    if model.is_discrete:
        length = model.dt
    else:
        length = observation.time - observation.start
    return length * model.noise_at(observation.start, length).cov_over(points, weights)


def offspring(
    points: Array, weights: Array, ancestors: Array, jitter: float, noise: Array, rng: Stream
) -> Array:
    """points[parents], with every duplicate spread by (jitter·N^(−1/(d+4)))² times the weighted covariance.

    The process `noise` (d, d) that is about to be added counts toward that, so ample noise means no jitter.
    """
    children = take(points, ancestors)
    if jitter == 0:
        return children
    count, dim = points.shape
    if not np.isfinite(points.sum()):
        alive = np.isfinite(points).all(axis=1)
        points, weights = points[alive], weights[alive]
    unbiasing = 1 - weights @ weights
    # With all the weight on one particle, the weighted covariance says nothing.
    x = rows(points)
    if unbiasing > 1e-9:
        cov = moments(x, weights[None])[2][0] / unbiasing
    else:
        cov = mean_and_cov(x)[1]
    (root,), (inverse,), _ = factorise(((jitter * count ** (-1 / (dim + 4))) ** 2 * cov)[None])
    if noise.any():
        supplied, directions = np.linalg.eigh(inverse @ noise @ inverse.T)
        if supplied[0] >= 1:
            return children
        root = root @ directions * np.sqrt(np.clip(1 - supplied, 0.0, 1.0))
    duplicate = np.bincount(ancestors)[ancestors] > 1
    children += (root @ rng.normals(count, dim).T * duplicate).T
    return children


@dataclass(frozen=True)
class ParticleFilter(SamplingFilter):
    """The bootstrap particle filter, with adaptive resampling and regularisation.

    Args:
        samples: Number of particles. By default 10,000.
        threshold: It resamples when the effective sample size is at most this share of the particles.
        jitter: Duplicates are spread by (jitter · N^(−1/(d+4)))² times the weighted covariance, less the
            process noise that is about to be added. 0 gives the plain filter. A simulator's states are never moved.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "pf", samples=200).estimate.shape
        (5, 2)
    """

    threshold: Annotated[Fraction, Search(0.05, 0.9)] = 0.3
    jitter: Annotated[NonNegative, Search(0.0, 3.0)] = 0.9
    usual_samples: ClassVar[int] = 10_000
    has_smoother: ClassVar[bool] = True
    keeps_bounds: ClassVar[bool] = True
    is_resumable: ClassVar[bool] = True
    replaces_members: ClassVar[bool] = False

    def check(self, model: Model) -> None:
        require_likelihood(model)

    def step(self, model: Model, belief: Ensemble, observation: Observation, rng: Stream) -> Step:
        before, weights, ancestors = belief, belief.weights, None
        if weights is not None and 1 / (weights @ weights) <= self.threshold * self.samples:
            ancestors = resample(weights, self.samples, rng)
            jitter = 0.0 if model.is_simulator else self.jitter
            if jitter:
                noise = supplied_noise(model, observation, belief.points, weights)
            else:
                noise = np.zeros(0)
            belief = Ensemble(offspring(belief.points, weights, ancestors, jitter, noise, rng))
        points = model.advance(belief.points, observation.start, observation.time, rng)
        likelihoods = observation.log_likelihood(points)
        weights, loglik, ess = normalise(likelihoods + log_weights(belief))
        after = Ensemble(points, weights)
        return Step(
            after,
            {"loglik": loglik, "ess": ess, "invalid": count_invalid(likelihoods)},
            forecast=(points, belief.weights),
            backward_kernel=backward_kernel(model, observation, before, ancestors, after),
            effective_samples=ess,
        )

    def runs_for_each_sample(self, model: Model) -> float:
        return 1

    def memory(self, model: Model) -> float:
        return super().memory(model) + 64.0 * model.dim**2
