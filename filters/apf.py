"""The auxiliary particle filter of Pitt and Shephard (1999), in the form that Archibald and Bao compare with.

Each particle xᵢ first looks ahead: λᵢ is the mean likelihood of a few forward draws from it. Ancestors are
drawn with probabilities in proportion to wᵢλᵢ and moved by the model. A new particle x′ with ancestor a has
the weight p(y | x′) / λₐ.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from filters.core.base import SamplingFilter
from filters.core.beliefs import Ensemble
from filters.core.needs import (
    require_likelihood,
)
from filters.core.smoothing.particles import ParticleBackwardKernel
from filters.core.step import Step
from filters.numerics.weights import count_invalid, log_sum, normalise, resample
from filters.pf import log_weights, offspring, supplied_noise
from models import Model, Observation, Stream
from models.arguments.settings import Count, NonNegative
from models.numerics.arrays import Array


@dataclass(frozen=True)
class AuxiliaryParticleFilter(SamplingFilter):
    """The auxiliary particle filter, which looks at the observation before it resamples.

    Args:
        samples: Number of particles. By default 10,000, or the paper's count on the paper's problems.
        auxiliary: Forward draws of each particle for the look ahead.
        jitter: Spread of duplicates, as for `pf`. By default 0 if every component has process noise, and
            otherwise 0.9.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "apf", samples=200).estimate.shape
        (5, 2)
    """

    auxiliary: Count = 10
    jitter: NonNegative | None = None
    usual_samples: ClassVar[int] = 10_000
    has_smoother: ClassVar[bool] = True
    keeps_bounds: ClassVar[bool] = True

    def check(self, model: Model) -> None:
        require_likelihood(model)

    def _cycle(
        self, model: Model, belief: Ensemble, observation: Observation, rng: Stream, smooth: bool
    ) -> Step:
        start, stop = observation.start, observation.time
        if observation.missing:
            after = Ensemble(model.advance(belief.points, start, stop, rng), belief.weights)
            kernel = ParticleBackwardKernel(model, observation, belief, None, after) if smooth else None
            return Step(after, {"loglik": 0.0}, backward_kernel=kernel)
        step, count = model.schedule(start, stop)
        # The drift up to the first noise is the same for every draw from a particle: do it once.
        shared = count if model.is_deterministic else min(count, 1) if model.has_additive_noise else 0
        drifted = model.flow(belief.points, start, step, shared) if shared else belief.points

        def finish(points: Array) -> Array:
            if not shared:
                return model.advance(points, start, stop, rng)
            points = model.disturb(points, start, step, rng)
            return model.advance(points, start + step, stop, rng) if count > shared else points

        draws = 1 if model.is_deterministic else self.auxiliary
        trials = np.empty((draws, len(drifted)))
        for trial in trials:
            forecast = finish(drifted)
            trial[:] = observation.log_likelihood(forecast)
        log_lookahead = log_sum(trials) - math.log(draws)
        first_weights, first_evidence, first_ess = normalise(log_lookahead + log_weights(belief))
        ancestors = resample(first_weights, self.samples, rng)

        jitter = 0.0 if model.is_simulator else self.jitter
        if jitter is None:
            jitter = 0.0 if model.noise_at(start, step).has_density else 0.9
        supplied = supplied_noise(model, observation, belief.points, first_weights) if jitter else np.zeros(0)
        points = finish(offspring(drifted, first_weights, ancestors, jitter, supplied, rng))
        likelihoods = observation.log_likelihood(points)
        weights, second_evidence, ess = normalise(likelihoods - log_lookahead[ancestors])
        loglik = first_evidence + second_evidence - math.log(self.samples)
        after = Ensemble(points, weights)
        return Step(
            after,
            {"loglik": loglik, "ess": ess, "lookahead_ess": first_ess, "invalid": count_invalid(likelihoods)},
            forecast=(forecast, belief.weights),
            backward_kernel=ParticleBackwardKernel(model, observation, belief, ancestors, after)
            if smooth
            else None,
        )

    def work(self, model: Model) -> float:
        return super().work(model) * (1 + self.auxiliary / 3)

    def memory(self, model: Model) -> float:
        return super().memory(model) + 64.0 * model.dim**2
