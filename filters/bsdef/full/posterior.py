"""The posterior of whatever the paths hold: from their weights, or from one linear update of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from filters.bsdef.full.channels import Channels
from filters.bsdef.full.linearisation import Regression
from filters.bsdef.full.pool import Pool
from filters.bsdef.full.window import Paths
from filters.bsdef.learning import learn_from_shares
from filters.bsdef.stages import CAUTION
from filters.core.beliefs import Mixture
from filters.numerics.weights import shares
from models.numerics.arrays import Array


class Posterior(ABC):
    """`paths` have the `weights`. `evidence` is the log predictive density of all the window's new observations."""

    paths: Paths
    weights: Array
    evidence: float

    @abstractmethod
    def kernels_of(self, values: Array) -> Mixture:
        """The density of some values (m, n) of the paths, given all the observations."""

    def regression(self, values: Array, channels: Channels) -> Regression:
        return Regression.of(self.paths, values, self.weights, channels)

    def steadied(self, kernels: Mixture) -> Mixture:
        """Uneven weights add noise to a covariance, and noise shrinks its volume. This undoes that."""
        noise = kernels.means.shape[1] * (self.weights @ self.weights - 1 / len(self.weights))
        return Mixture(kernels.weights, kernels.means, kernels.covs * (1 + noise))

    def gaussian_of(self, regression: Regression) -> Mixture:
        """The posterior of a regression's values, as one kernel."""
        return regression.weighted

    @abstractmethod
    def pair(self) -> Mixture:
        """A density of the last two states, the later one first, whose conditional is the smoother's."""

    @abstractmethod
    def information(self, loglik: float) -> float:
        """That of the newest observation: the Kullback–Leibler divergence of the posterior from the forecast."""


class WeightedPosterior(Posterior):
    """Kernels are learned from the pool's weights, and start from those of the last proposal."""

    def __init__(self, pool: Pool, most_kernels: Callable[[int], int]) -> None:
        self.paths, self.weights, self.evidence = pool.paths, pool.weights, pool.evidence
        self._pool, self._most_kernels = pool, most_kernels
        proposal, self._owned = pool.proposals[-1].kernels, pool.weights[None]
        if len(proposal.weights) > 1:
            self._owned = shares(proposal.log_terms(pool.points.T)) * pool.weights

    def kernels_of(self, values: Array) -> Mixture:
        return learn_from_shares(values, self._owned, self._most_kernels(len(values)))

    def pair(self) -> Mixture:
        return self.kernels_of(np.concatenate(self.paths.states[:-3:-1]))

    def information(self, loglik: float) -> float:
        counted = self.weights > 0
        return max(float(self.weights[counted] @ self._pool.log_newest[counted]) - loglik, 0.0)


class LinearPosterior(Posterior):
    """It needs no density values, so it is the answer where the model is nearly linear or the weights say nothing."""

    def __init__(self, pool: Pool, channels: Channels, information: float) -> None:
        finite = np.isfinite(pool.log_targets)
        self.paths, self.weights = pool.paths, finite / finite.sum()
        self._channels, self._information = channels, information
        self._present, self.evidence = self.regression(self.paths.states[-1], channels).given(channels, 1.0)

    def kernels_of(self, values: Array) -> Mixture:
        if values is self.paths.states[-1]:
            return self._present
        return self.regression(values, self._channels).given(self._channels, 1.0)[0]

    def gaussian_of(self, regression: Regression) -> Mixture:
        return regression.given(self._channels, CAUTION)[0]

    def pair(self) -> Mixture:
        # Given the later state, the newest observation says nothing more about the earlier one.
        return self.regression(np.concatenate(self.paths.states[:-3:-1]), self._channels).weighted

    def information(self, loglik: float) -> float:
        return self._information
