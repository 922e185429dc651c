"""The weights of the paths, and the posterior that they give."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from filters.bsdef.full.linearisation import LEFTOVER_VARIANCE_FACTOR, Channels, Regression
from filters.bsdef.full.window import Paths, Proposal, draw
from filters.bsdef.learning import learn_from_shares
from filters.core.beliefs import Ensemble, Mixture
from filters.numerics.gaussians import factorise, log_kernels
from filters.numerics.weights import count_invalid, log_sum, normalise, resample, shares, temper
from models import Observation, Stream
from models.numerics.arrays import Array, rows

# Bayes' rule on paths: their density values times their likelihoods, over the density that they were drawn from.
#
# A path's density value is pₙ(start) · exp(−∫ div b dt), the solution of the backward equation along it.
# The proposal, carried by the same flow, has the same exponential, so a weight needs only the control vector.

_SAME = 0.01  # range of the log weights; the noise of a blend with the prior is larger
_COLLAPSED = 0.02  # effective share of the samples below which tempering leaves nothing of the weights
_LEAST_PER_VARIABLE = 3  # effective samples; with fewer, a weighted covariance is mostly noise


@dataclass(frozen=True)
class Pool:
    """The paths of one or more passes, weighed by multiple importance sampling.

    Each path is weighed against the blend of all the `proposals`. If the prior is one of them, no weight can exceed
    the likelihood, whatever the others miss. `log_newest` is the newest observation's log-likelihood alone.
    """

    proposals: tuple[Proposal, ...]
    paths: Paths
    log_targets: Array
    log_drawn: Array
    log_newest: Array
    ess_target: float
    invalid: int
    is_exact: bool = False

    @classmethod
    def of(
        cls, paths: Paths, log_values: Array, observations: dict[int, Observation], ess_target: float
    ) -> "Pool":
        """Of one pass. The `observations` are keyed by their place among the window's times."""
        terms = {at: each.log_likelihood(paths.states[at].T) for at, each in observations.items()}
        likelihoods, newest = np.asarray(sum(terms.values())), paths.states[-1]
        targets = log_values + likelihoods
        if not math.isfinite(newest.sum()):
            targets[~np.isfinite(newest).all(axis=0)] = -np.inf
        drawn = paths.proposal.log_own(paths.points)
        return cls(
            (paths.proposal,), paths, targets, drawn, terms[-1], ess_target, count_invalid(likelihoods)
        )

    def joined(self, new: "Pool") -> "Pool":
        (proposal,), invalid = new.proposals, self.invalid + new.invalid
        ours = proposal.log_drawn(self.points)
        if len(proposal.kernels.weights) == 1:
            # On a linear model the new proposal is the posterior. Its draws have exact moments,
            # so the others would only add noise.
            log_weights = np.concatenate([self.log_targets - ours, new.log_targets - new.log_drawn])
            if np.ptp(log_weights) < _SAME:
                return replace(new, invalid=invalid, is_exact=True)
        theirs = [each.log_drawn(new.points) for each in self.proposals]
        drawn = log_sum(np.array([self.log_drawn, ours])), log_sum(np.array([*theirs, new.log_drawn]))
        return Pool(
            (*self.proposals, proposal),
            self.paths.joined(new.paths),
            np.concatenate([self.log_targets, new.log_targets]),
            np.concatenate(drawn),
            np.concatenate([self.log_newest, new.log_newest]),
            self.ess_target,
            invalid,
        )

    @property
    def points(self) -> Array:
        return self.paths.points

    @cached_property
    def _normalised(self) -> tuple[Array, float, float]:
        return normalise(self.log_targets - self.log_drawn)

    @property
    def evidence(self) -> float:
        """The logarithm of the observations' predictive density."""
        return self._normalised[1]

    @property
    def ess(self) -> float:
        return self._normalised[2]

    @property
    def _size(self) -> int:
        return self.proposals[-1].draws.standard.shape[1]

    @property
    def effective_share(self) -> float:
        """The effective sample size, as a share of one pass."""
        return self.ess / self._size

    @property
    def _least_ess(self) -> float:
        return max(
            self.ess_target * self._size, min(_LEAST_PER_VARIABLE * len(self.points), 0.9 * self._size)
        )

    @property
    def is_enough(self) -> bool:
        return self.ess >= self._least_ess

    @property
    def has_collapsed(self) -> bool:
        return self.effective_share < _COLLAPSED

    @property
    def is_usable(self) -> bool:
        return not self.has_collapsed and self._size >= _LEAST_PER_VARIABLE * len(self.points)

    @cached_property
    def weights(self) -> Array:
        """They sum to 1, and are tempered if too few of them count."""
        if self.is_enough:
            return self._normalised[0]
        return temper(self.log_targets - self.log_drawn, self._least_ess)


# The posterior of whatever the paths hold: from their weights, or from one linear update of them.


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
        return regression.given(self._channels, LEFTOVER_VARIANCE_FACTOR)[0]

    def pair(self) -> Mixture:
        # Given the later state, the newest observation says nothing more about the earlier one.
        return self.regression(np.concatenate(self.paths.states[:-3:-1]), self._channels).weighted

    def information(self, loglik: float) -> float:
        return self._information


# BSDEF's smoother: whole paths, drawn backwards through kernels.
#
# A step's paths, weighed by their density values, teach kernels over the pair (later state, earlier state). Given
# the later state, each kernel is a Gaussian in the earlier one: the backward solve, with its spread.

_NUGGET = (
    1e-10  # share of each later variance, so that a kernel which a stiff model has flattened has an inverse
)


class MixtureBackwardKernel:
    """From kernels over the pair: weights (K,), means (K, 2d) and triangular roots. A state is points (d, n)."""

    def __init__(self, weights: Array, means: Array, roots: Array, after: Mixture, samples: int) -> None:
        dim = means.shape[1] // 2
        self._weights, self._later, self._earlier = weights, means[:, :dim].copy(), means[:, dim:]
        self._inverses = np.tril(np.linalg.inv(roots[:, :dim, :dim]))
        self._constants = -np.log(roots.diagonal(axis1=1, axis2=2)[:, :dim]).sum(axis=1)
        self._gains, self._noises = roots[:, dim:, :dim] @ self._inverses, roots[:, dim:, dim:].copy()
        self._after = after.weights, after.means, after.carried.get("roots", after.factors[0])
        self._pairs = max(samples // 2, dim + 2)

    @classmethod
    def of(cls, pair: Mixture, after: Mixture, samples: int) -> "MixtureBackwardKernel":
        covs, later = pair.covs.copy(), np.arange(after.means.shape[1])
        covs[:, later, later] *= 1 + _NUGGET
        return cls(pair.weights, pair.means, factorise(covs)[0], after, samples)

    def _normals(self, count: int, rng: Stream) -> Array:
        """A later step that was handed over may have another `count` of paths."""
        pairs = max((count + 1) // 2, self._pairs)
        return draw(np.array([pairs]), self._later.shape[1], rng).standard[:, :count]

    def last(self, rng: Stream) -> Array:
        (weights, means, roots), points = self._after, self._normals(2 * self._pairs, rng)
        labels = rng.permutation(resample(weights, points.shape[1], rng))
        for k in np.unique(labels):
            points[:, labels == k] = means[k, :, None] + roots[k] @ points[:, labels == k]
        return points

    def back(self, state: Array, rng: Stream) -> Array:
        points, labels = self._normals(state.shape[1], rng), np.zeros(state.shape[1], int)
        if len(self._weights) > 1:
            chances = shares(
                log_kernels(rows(state.T), self._weights, self._later, self._inverses, self._constants)
            )
            labels = (chances[:-1].cumsum(axis=0) < rng.random(len(labels))).sum(axis=0)
        for k in np.unique(labels):
            own = labels == k if len(self._weights) > 1 else slice(None)
            offsets = self._gains[k] @ (state[:, own] - self._later[k, :, None])
            points[:, own] = self._earlier[k, :, None] + offsets + self._noises[k] @ points[:, own]
        return points

    def belief(self, state: Array) -> Ensemble:
        return Ensemble(state.T)
