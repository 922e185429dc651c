"""Bayes' rule on paths: their density values, over the density that they were drawn from.

A path's density value is pₙ(origin) · exp(−∫ div b dt), the solution of the backward equation along it.
The proposal, carried by the same flow, has the same exponential, so a weight needs only the origin.
"""

import math
from collections.abc import Callable

import numpy as np

from filters.bsdef.sampling import Draws, allot, draw
from filters.bsdef.window import Paths, Window
from filters.core.beliefs import Mixture
from filters.numerics.weights import count_invalid, log_sum
from models import Observation, Stream
from models.numerics.arrays import Array

_SAME = 0.01  # range of the log weights; the noise of a blend with the prior is larger


class Pool:
    """Paths with their weights. The `observations` are keyed by their place among the window's times.

    With `keep`, all rounds stay, and each path is weighed against the blend of all the densities drawn from.
    If the prior is one of them, no weight can exceed the likelihood, whatever a proposal misses.
    `tilt` is an ablation's change to the log density values at the newest states.
    """

    def __init__(
        self,
        window: Window,
        observations: dict[int, Observation],
        keep: bool,
        tilt: Callable[[Array], Array] | None = None,
    ) -> None:
        self._window, self._observations, self._keep, self._tilt = window, observations, keep, tilt
        self._proposals: list[tuple[Mixture, Array]] = []
        self.invalid, self.is_exact = 0, False

    def sample(self, proposal: Mixture, total: int, rng: Stream, antithetic: bool) -> tuple[Draws, Paths]:
        """Draw about `total` paths from a proposal, and add them."""
        dim = self._window.dim
        draws = draw(allot(proposal.weights, total, dim + 2), dim, rng, antithetic)
        paths = self._window.push(draws.placed(proposal), rng, mirror=True)
        points, (values, newest), counts = paths.points.T, self._log_values(paths), draws.counts
        if self._keep and self._proposals:
            self._proposals.append((proposal, counts))
            earlier = np.concatenate([self._drawn[None], proposal.log_terms(self.paths.points.T, counts)])
            fresh = np.concatenate([kernels.log_terms(points, each) for kernels, each in self._proposals])
            self._drawn: Array = np.concatenate([log_sum(earlier), log_sum(fresh)])
            self._values: Array = np.concatenate([self._values, values])
            self.newest: Array = np.concatenate([self.newest, newest])
            self.paths: Paths = self.paths.joined(paths)
        else:
            self._proposals, self.paths = [(proposal, counts)], paths
            self._values, self.newest = values, newest
            self._drawn = _log_drawn(proposal, draws, points)
        return draws, paths

    def drop_if_needless(self) -> None:
        """Keep the newest paths alone if their proposal is the posterior wherever any path went.

        That is so on a linear model. The newest draws have exact moments, so the others would only add noise.
        """
        if len(self._proposals) < 2 or len((last := self._proposals[-1])[0].weights) > 1:
            return
        drawn, own = (
            log_sum(last[0].log_terms(self.paths.points.T, last[1])),
            slice(-int(last[1].sum()), None),
        )
        if np.ptp(self._values - drawn) < _SAME:
            points, origins, states = self.paths
            self.paths = Paths(
                points[:, own].copy(), origins[:, own].copy(), [x[:, own].copy() for x in states]
            )
            self._proposals, self._drawn, self.is_exact = [last], drawn[own], True
            self._values, self.newest = self._values[own], self.newest[own]

    def _log_values(self, paths: Paths) -> tuple[Array, Array]:
        """The log of density value times likelihoods, and the newest observation's log-likelihood alone."""
        prior, newest = self._window.prior, paths.states[-1]
        terms = {at: each.log_likelihood(paths.states[at].T) for at, each in self._observations.items()}
        likelihoods = sum(terms.values())
        self.invalid += count_invalid(np.asarray(likelihoods))
        if len(prior.weights) == 1:
            values = _log_standard(paths.points) + likelihoods
        else:
            values = log_sum(prior.log_terms(paths.points.T)) + likelihoods
        if not math.isfinite(newest.sum()):
            values[~np.isfinite(newest).all(axis=0)] = -np.inf
        return (values + self._tilt(newest.T) if self._tilt else values), terms[-1]

    @property
    def log_weights(self) -> Array:
        """Their sum estimates the observations' predictive density."""
        return self._values - self._drawn


def _log_standard(points: Array) -> Array:
    return -0.5 * (np.einsum("ji,ji->i", points, points) + len(points) * math.log(2 * math.pi))


def _log_drawn(proposal: Mixture, draws: Draws, points: Array) -> Array:
    if len(proposal.weights) > 1:
        return log_sum(proposal.log_terms(points, draws.counts))
    volume = np.log(proposal.factors[0][0].diagonal()).sum()
    return _log_standard(draws.standard) + (math.log(len(points)) - volume)
