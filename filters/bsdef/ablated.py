"""The backward solve for ablation studies."""

import math

import numpy as np

from filters.beliefs import Mixture
from filters.weights import log_sum
from models import Model, Observation, Stream
from models.arrays import Array


class AblatedSolve:
    """The solve with parts put back as printed, and no safeguards, to measure what each part is worth."""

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
        self.model, self.kernels, self.rng = model, kernels, rng
        self.euler, self.draws, self.divergence = euler, draws, divergence
        self.step, self.count = model.schedule(observation.start, observation.time)
        times = observation.start + self.step * np.arange(self.count)
        self.noise = sum((self.step * model.noise_at(t).cov for t in times), np.zeros_like(kernels.covs[0]))
        self.fallbacks = 0

    def log_terms(self, x: Array) -> Array:
        dynamics, kernels = self.model.dynamics, self.kernels
        growth: Array | float = 0.0
        if self.euler:
            for _ in range(self.count):
                x, growth = x - self.step * dynamics.drift(x), growth + self.step * dynamics.div(x)
        else:
            x, growth = dynamics.invert(x, self.step, self.count)
        if self.draws:
            noise = Mixture.gaussian(np.zeros(x.shape[1]), self.noise)
            sampled = [
                kernels.log_terms(x + noise.sample(len(x), self.rng)).ravel() for _ in range(self.draws)
            ]
            terms = log_sum(np.array(sampled)).reshape(-1, len(x)) - math.log(self.draws)
        else:
            terms = Mixture(kernels.weights, kernels.means, kernels.covs + self.noise).log_terms(x)
        return terms - growth if self.divergence else terms
