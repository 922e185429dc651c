"""Backward sampling of particles, in time that is about linear in their number.

A path starts from its particle's ancestor, and then takes a few Metropolis–Hastings steps among the other earlier
particles (Bunch and Godsill, 2013). That needs the transition's density. Where there is none, the path moves to
one of its particle's nearest neighbours, and follows that one's ancestor.
"""

import math

import numpy as np

from filters.core.beliefs import Ensemble
from filters.numerics.gaussians import factorise, moments
from filters.numerics.weights import resample, take
from models import Model, Observation, Stream
from models.distributions.noise import Noise
from models.numerics.arrays import Array, rows
from models.numerics.jit import compiled

_MOVES = 4  # one is enough to stop the paths from merging (Dau and Chopin, 2023); more cost little
_NEIGHBOURS, _MOST_DIMENSIONS = 8, 6  # in more dimensions the nearest particles are not near


@compiled
def _log_density(target: Array, centre: Array, scales: Array) -> float:
    total = 0.0
    for j in range(len(target)):
        total -= (
            0.5 * ((target[j] - centre[j]) / scales[j]) ** 2
            if scales.size
            else 0.5 * (target[j] - centre[j]) ** 2
        )
        total -= math.log(abs(scales[j])) if scales.size else 0.0
    return total


@compiled
def _metropolis(
    targets: Array, centres: Array, scales: Array, chosen: Array, offers: Array, logs: Array
) -> None:
    """In place. Row i of `targets` came from the centre chosen[i], and `offers` (moves, n) are drawn by weight."""
    for i in range(len(chosen)):
        now = _log_density(targets[i], centres[chosen[i]], scales[chosen[i]])
        for move in range(len(offers)):
            offer = offers[move, i]
            new = _log_density(targets[i], centres[offer], scales[offer])
            if new - now > logs[move, i]:
                chosen[i], now = offer, new


def _weights(belief: Ensemble) -> Array:
    return np.full(len(belief.points), 1 / len(belief.points)) if belief.weights is None else belief.weights


class ParticleBackwardKernel:
    """A state is a list of particles' numbers. `ancestors` is None if the step did not resample."""

    def __init__(
        self,
        model: Model,
        observation: Observation,
        before: Ensemble,
        ancestors: Array | None,
        after: Ensemble,
    ) -> None:
        self._before, self._after = before, after
        self._ancestors = np.arange(len(after.points)) if ancestors is None else ancestors
        self._density = self._neighbours = None
        step, count = model.schedule(observation.start, observation.time)
        noise = None if model.is_simulator or count != 1 else model.noise_at(observation.start, step)
        if noise and noise.has_density and (isinstance(noise, Noise) or noise.is_diagonal):
            centres, scales = (
                model.flow(before.points, observation.start, step),
                np.zeros((len(before.points), 0)),
            )
            if isinstance(noise, Noise):
                inverse = factorise(step * noise.cov[None])[1][0]
            else:
                inverse, scales = np.eye(model.dim), math.sqrt(step) * noise.roots(before.points)
            self._density = [
                np.array(a, float, order="C") for a in (after.points @ inverse.T, centres @ inverse.T, scales)
            ]
        elif count and model.dim <= _MOST_DIMENSIONS:
            self._neighbours = self._nearest()

    def _nearest(self) -> tuple[Array, Array]:
        """Each particle's neighbours, and their cumulative weights."""
        from scipy.spatial import KDTree

        weights = _weights(self._after)
        x = rows(np.where(weights[:, None] > 0, self._after.points, 0.0))
        whitened = (factorise(moments(x, weights[None])[2])[1][0] @ x).T
        near = KDTree(whitened).query(whitened, k=min(_NEIGHBOURS, len(weights)))[1]
        near[:, 0] = np.arange(len(near))  # among equal points the tree may not list the point itself
        return near.astype(np.int32), weights[near].cumsum(axis=1)

    def last(self, rng: Stream) -> Array:
        return resample(_weights(self._after), len(self._after.points), rng)

    def back(self, state: Array, rng: Stream) -> Array:
        if self._neighbours:
            near, masses = (each[state] for each in self._neighbours)
            places = (masses < rng.random((len(state), 1)) * masses[:, -1:]).sum(axis=1)
            state = near[np.arange(len(state)), places]
        chosen = self._ancestors[state]
        if self._density:
            targets, centres, scales = self._density
            drawn = rng.permutation(resample(_weights(self._before), len(state), rng))
            offers = np.array([np.roll(drawn, shift) for shift in rng.integers(len(state), size=_MOVES)])
            _metropolis(
                targets[state], centres, scales, chosen, offers, -rng.standard_exponential(offers.shape)
            )
        return chosen

    def belief(self, state: Array) -> Ensemble:
        numbers, counts = np.unique(state, return_counts=True)
        return Ensemble(take(self._before.points, numbers), counts / len(state))
