"""The auxiliary particle filter of Pitt and Shephard (1999), in the form that Archibald and Bao compare with.

Each particle xᵢ first looks ahead: λᵢ is the mean likelihood of a few forward draws from it. Ancestors are
drawn with probabilities in proportion to wᵢλᵢ and moved by the model. A new particle x′ with ancestor a has
the weight p(y | x′) / λₐ.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np

from filters.core.beliefs import Ensemble
from filters.core.needs import (
    require_likelihood,
)
from filters.core.protocol import SamplingFilter
from filters.core.search import Search
from filters.core.step import Step
from filters.numerics.weights import count_invalid, log_sum, normalise, resample
from filters.particle.pf import backward_kernel, log_weights, offspring, supplied_noise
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

    auxiliary: Annotated[Count, Search(1, 10, log=True)] = 10
    jitter: Annotated[NonNegative | None, Search(0.0, 3.0)] = None
    usual_samples: ClassVar[int] = 10_000
    has_smoother: ClassVar[bool] = True
    keeps_bounds: ClassVar[bool] = True
    is_resumable: ClassVar[bool] = True
    replaces_members: ClassVar[bool] = False
    # The settings of Archibald and Bao (arXiv 2201.10600) on their own problems.
    by_model: ClassVar[Sequence[Mapping[str, Any]]] = (
        {"model": "lorenz96", "dim": 10, "samples": 2000},
        {"model": "lorenz96", "dim": 15, "samples": 3000},
        {"model": "lorenz96", "dim": 20, "samples": 6000},
        {"model": "lennard_jones", "samples": 500},
    )

    def check(self, model: Model) -> None:
        require_likelihood(model)

    def step(self, model: Model, belief: Ensemble, observation: Observation, rng: Stream) -> Step:
        start, stop = observation.start, observation.time
        if observation.missing:
            after = Ensemble(model.advance(belief.points, start, stop, rng), belief.weights)
            kernel = backward_kernel(model, observation, belief, None, after)
            return Step(after, {"loglik": 0.0}, backward_kernel=kernel)
        step, count = model.schedule(start, stop)
        # The drift up to the first noise is the same for every draw from a particle: do it once.
        shared = 0
        if model.is_deterministic:
            shared = count
        elif model.has_additive_noise:
            shared = min(count, 1)
        if shared:
            drifted = model.flow(belief.points, start, step, shared)
        else:
            drifted = belief.points

        def finish(points: Array) -> Array:
            if not shared:
                return model.advance(points, start, stop, rng)
            points = model.disturb(points, start, step, rng)
            if not (count > shared):
                return points
            return model.advance(points, start + step, stop, rng)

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
        if jitter:
            supplied = supplied_noise(model, observation, belief.points, first_weights)
        else:
            supplied = np.zeros(0)
        points = finish(offspring(drifted, first_weights, ancestors, jitter, supplied, rng))
        likelihoods = observation.log_likelihood(points)
        weights, second_evidence, ess = normalise(likelihoods - log_lookahead[ancestors])
        loglik = first_evidence + second_evidence - math.log(self.samples)
        after = Ensemble(points, weights)
        diagnostics = {
            "loglik": loglik,
            "ess": ess,
            "lookahead_ess": first_ess,
            "invalid": count_invalid(likelihoods),
        }
        return Step(
            after,
            diagnostics,
            forecast=(forecast, belief.weights),
            backward_kernel=backward_kernel(model, observation, belief, ancestors, after),
            effective_samples=min(ess, first_ess),
        )

    def work(self, model: Model) -> float:
        return super().work(model) * (1 + self.auxiliary / 3)

    def memory(self, model: Model) -> float:
        return super().memory(model) + 64.0 * model.dim**2
