"""Bayes' rule on points: their density values, and the density that they were drawn from."""

from collections.abc import Callable

import numpy as np

from filters.beliefs import Mixture
from filters.bsdef.sampling import Draws
from filters.weights import count_invalid, log_sum
from models import Observation
from models.arrays import Array


class Pool:
    """Points with log(likelihood · predicted density) at each. `log_terms` is the backward solve.

    Seeded with the propagated samples, it keeps every round, and weighs each point against the blend of
    all the densities drawn from. No weight can then exceed the likelihood, whatever a proposal misses.
    """

    def __init__(self, log_terms: Callable[[Array], Array], observation: Observation) -> None:
        self._log_terms, self._observation = log_terms, observation
        self._proposals: list[tuple[Mixture, Array]] = []
        self._tilt: Array | None = None
        self.invalid = 0

    def seed(self, samples: Draws, weights: Array) -> None:
        self._tilt = np.log(len(samples.points) * samples.shares / weights)[:, None]
        self.points, self._values, self._drawn = self._evaluate(samples.points)
        if not np.isfinite(self.points.sum()):
            finite = np.isfinite(self.points).all(axis=1)
            self.points, self._values, self._drawn = (
                a[finite] for a in (self.points, self._values, self._drawn)
            )

    def _evaluate(self, points: Array) -> tuple[Array, Array, Array]:
        terms, likelihoods = self._log_terms(points), self._observation.log_likelihood(points)
        self.invalid += count_invalid(likelihoods)
        if self._tilt is None:
            return points, log_sum(terms) + likelihoods, likelihoods
        earlier = [kernels.log_terms(points, counts) for kernels, counts in self._proposals]
        drawn = log_sum(np.concatenate([terms + self._tilt, *earlier]))
        return points, log_sum(terms) + likelihoods, drawn

    def add(self, proposal: Mixture, draws: Draws) -> None:
        counts = len(draws.points) * draws.shares
        if self._tilt is None:
            self.points, self._values, _ = self._evaluate(draws.points)
            self._drawn = log_sum(proposal.log_terms(draws.points, counts))
            return
        self._proposals.append((proposal, counts))
        drawn = log_sum(np.concatenate([self._drawn[None], proposal.log_terms(self.points, counts)]))
        points, values, newly_drawn = self._evaluate(draws.points)
        self.points = np.concatenate([self.points.T, points.T], axis=1).T
        self._values, self._drawn = (
            np.concatenate([self._values, values]),
            np.concatenate([drawn, newly_drawn]),
        )

    @property
    def log_weights(self) -> Array:
        """Their sum estimates the observation's predictive density."""
        return self._values - self._drawn
