"""The backward solve done backwards, as printed, to measure what each departure from that is worth."""

import math

import numpy as np

from filters.core.beliefs import Mixture
from filters.numerics.weights import log_sum
from models import Model, Observation, Stream
from models.numerics.arrays import Array


class AblatedSolve:
    """Y(x) = exp(−∫ div b dt) · E[pₙ(Ψ(x) + noise)], where Ψ undoes the flow of one interval.

    The ablations step back by `euler`, sample the expectation by some `draws`, or drop the `divergence`.
    """

    def __init__(
        self,
        model: Model,
        kernels: Mixture,
        observation: Observation,
        rng: Stream,
        *,
        euler: bool,
        draws: int,
        divergence: bool,
    ) -> None:
        self.dynamics, self.kernels, self.rng = model.dynamics, kernels, rng
        self.euler, self.draws, self.divergence = euler, draws, divergence
        self.step, self.count = model.schedule(observation.start, observation.time)
        times = observation.start + self.step * np.arange(self.count)
        self.noise = sum(
            (self.step * model.noise_at(t, self.step).cov for t in times), np.zeros_like(kernels.covs[0])
        )
        self.smoothed = Mixture(kernels.weights, kernels.means, kernels.covs + self.noise)

    def tilt(self, x: Array) -> Array:
        """log(ablated Y / sound Y) at points (n, d); 0 where the flow cannot be undone."""
        origins, growth = self.dynamics.invert(x, self.step, self.count)
        sound = log_sum(self.smoothed.log_terms(origins)) - growth
        if self.euler:
            origins, growth = x, 0.0
            for _ in range(self.count):
                growth = growth + self.step * self.dynamics.div(origins)
                origins = self.dynamics.euler(origins, -self.step)
        ablated = self._expectation(origins) - (growth if self.divergence else 0.0)
        return np.where(np.isfinite(sound), ablated - sound, 0.0)

    def _expectation(self, origins: Array) -> Array:
        if not self.draws:
            return log_sum(self.smoothed.log_terms(origins))
        noise, count = Mixture.gaussian(np.zeros(origins.shape[1]), self.noise), len(origins)
        terms = [self.kernels.log_terms(origins + noise.sample(count, self.rng)) for _ in range(self.draws)]
        return log_sum(np.concatenate(terms)) - math.log(self.draws)
