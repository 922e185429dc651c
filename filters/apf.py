"""The auxiliary particle filter, looking ahead with auxiliary samples."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from filters.base import Diagnostics, SamplingFilter
from filters.beliefs import Ensemble
from filters.pf import log_weights, offspring
from filters.weights import count_invalid, log_sum, normalise, resample
from models import Model, Observation, Stream
from models.arrays import Array
from models.parameters import Count, NonNegative


@dataclass(frozen=True)
class AuxiliaryParticleFilter(SamplingFilter):
    """The first-stage weight is the mean likelihood of `auxiliary` forward draws; the second divides by it.

    `jitter` is that of `pf`. By default there is none, unless process noise cannot part the duplicates.
    """

    auxiliary: Count = 10
    jitter: NonNegative | None = None
    usual_samples: ClassVar[int] = 10_000
    paper_samples: ClassVar[dict[tuple[str, int], int]] = {
        ("lorenz96", 10): 2000,
        ("lorenz96", 15): 3000,
        ("lorenz96", 20): 6000,
        ("lennard_jones", 2): 500,
    }

    def step(
        self, model: Model, belief: Ensemble, observation: Observation, rng: Stream
    ) -> tuple[Ensemble, Diagnostics]:
        start, stop = observation.start, observation.time
        if observation.missing:
            return Ensemble(model.advance(belief.points, start, stop, rng), belief.weights), {"loglik": 0.0}
        step, count = model.schedule(start, stop)
        # The drift up to the first noise is the same for every draw from a particle: do it once.
        shared = count if model.is_deterministic else min(count, 1)
        drifted = model.dynamics.flow(belief.points, step, shared)

        def finish(points: Array) -> Array:
            points = model.disturb(points, start, step, rng) if count else points
            return model.advance(points, start + step, stop, rng) if count > shared else points

        draws = 1 if model.is_deterministic else self.auxiliary
        trials = np.array([observation.log_likelihood(finish(drifted)) for _ in range(draws)])
        promise = log_sum(trials) - math.log(draws)
        first_weights, first_evidence, _ = normalise(promise + log_weights(belief))
        parents = resample(first_weights, self.samples, rng)

        noise = model.noise_at(start)
        jitter = (0.0 if noise.has_density else 0.9) if self.jitter is None else self.jitter
        supplied = (stop - start) * noise.cov if jitter else np.zeros(0)
        points = finish(offspring(drifted, first_weights, parents, jitter, supplied, rng))
        likelihoods = observation.log_likelihood(points)
        weights, second_evidence, ess = normalise(likelihoods - promise[parents])
        loglik = first_evidence + second_evidence - math.log(self.samples)
        return Ensemble(points, weights), {
            "loglik": loglik,
            "ess": ess,
            "invalid": count_invalid(likelihoods),
        }

    def work(self, model: Model) -> float:
        return super().work(model) * (1 + self.auxiliary / 3)

    def memory(self, model: Model) -> float:
        return super().memory(model) + 64.0 * model.dim**2
