"""Where to ask for density values: iterated posterior linearisation, kernel by kernel.

The signals are regressed on the origin over the present proposal, what the line leaves is counted as noise,
and the prior kernel is conditioned on that linear model. The result is the next proposal.
"""

import math
from typing import NamedTuple

import numpy as np

from filters.bsdef.channels import Channels
from filters.bsdef.sampling import Draws, draw
from filters.bsdef.window import Window
from filters.core.beliefs import Mixture
from filters.numerics.gaussians import factorise, moments
from filters.numerics.weights import normalise
from models import Stream
from models.numerics.arrays import Array
from models.numerics.jit import compiled

# What a line leaves is no Gaussian noise: it is largest in the tails. Counted once, it let the filter settle
# on a wrong branch of sparsely observed Lorenz-96, with a spread of 0.7 times its error.
CAUTION = 3.0
_SETTLED = 0.1  # squared change of the proposal, in its own deviations; it costs about a tenth of the ESS
_STRAIGHT = 0.01  # share of the signals' variance that the line may leave for one round to do


class Guidance(NamedTuple):
    """The proposal, the rounds that it took, and the first round's draws with their newest states (d, n)."""

    proposal: Mixture
    rounds: int
    draws: Draws
    forecast: Array


@compiled
def _linearise(
    signals: Array, standard: Array, inverse: Array, shift: Array, mean: Array, cov: Array, caution: float
) -> tuple[Array, Array, Array, Array, Array]:
    """The joint moments of origin and signals under the prior kernel (mean, cov).

    The proposal has mean `shift` and inverse root `inverse`. Also returns the signals' mean, deviation and
    leftover variance under it.
    """
    (channels, size), dim = signals.shape, len(mean)
    rest, focus, reach, left = signals.copy(), np.empty(channels), np.empty(channels), np.empty(channels)
    for j in range(channels):
        focus[j] = rest[j].sum() / size
        for i in range(size):
            rest[j, i] -= focus[j]
        reach[j] = math.sqrt(np.dot(rest[j], rest[j]) / size)
    slope = np.dot(rest, standard.T)
    slope /= size
    rest -= np.dot(slope, standard)
    leftover, slope = np.dot(rest, rest.T), np.dot(slope, inverse)
    cross, offsets = np.dot(slope, cov), np.dot(slope, mean - shift)
    explained = np.dot(cross, slope.T)
    centres, joint = np.empty(dim + channels), np.zeros((dim + channels, dim + channels))
    for j in range(dim):
        centres[j] = mean[j]
        for m in range(dim):
            joint[j, m] = cov[j, m]
    for j in range(channels):
        centres[dim + j], left[j] = focus[j] + offsets[j], leftover[j, j] / size
        for m in range(dim):
            joint[dim + j, m] = cross[j, m]
        for m in range(channels):
            joint[dim + j, dim + m] = explained[j, m] + caution * leftover[j, m] / size
    return centres, joint, focus, reach, left


@compiled
def _change(weights: Array, shifts: Array, inverses: Array, former: Array) -> float:
    """About twice the Kullback–Leibler divergence between two proposals, given their inverse roots."""
    total = 0.0
    for k in range(len(weights)):
        for j in range(shifts.shape[1]):
            ratio = math.log(inverses[k, j, j] / former[k, j, j])
            total += weights[k] * (np.dot(inverses[k, j], shifts[k]) ** 2 + 2 * ratio * ratio)
    return total


def guide(
    window: Window, proposal: Mixture, channels: Channels, most: int, samples: int, rng: Stream
) -> Guidance | None:
    """At most `most` rounds from this proposal, on few samples. None if the signals are not finite."""
    prior, count = window.prior, len(proposal.weights)
    pairs = max(min(2 * window.dim + 8, samples // 4), window.dim + 2)
    draws, guidance = draw(np.full(count, pairs), window.dim, rng), None
    # Every round has the same draws, so that only a real change shows as one.
    state = rng.bit_generator.state if window.has_bridges else None
    for rounds in range(1, most + 1):
        if state:
            rng.bit_generator.state = state
        states = window.push(draws.placed(proposal), rng, mirror=False).states
        signals, former = channels.signals(states), proposal
        means, covs, evidence, bend = former.means.copy(), former.covs.copy(), np.empty(count), 0.0
        for k in range(count):
            centres, joint, focus, reach, left = _linearise(
                draws.of(signals, k),
                draws.of(draws.standard, k),
                former.factors[1][k],
                former.means[k],
                prior.means[k],
                prior.covs[k],
                CAUTION,
            )
            means[k], covs[k], evidence[k] = channels.condition(centres, joint, focus, reach)
            bend += former.weights[k] * (left @ (1 / (reach * reach + 1e-300)))
        if not math.isfinite(evidence.sum() + bend + means.sum()):
            break
        weights = prior.weights if count == 1 else normalise(np.log(prior.weights) + evidence)[0]
        proposal = Mixture(np.maximum(weights, 1e-12), means, covs)
        guidance = Guidance(proposal, rounds, draws, guidance.forecast if guidance else states[-1])
        change = _change(weights, means - former.means, proposal.factors[1], former.factors[1])
        if change < _SETTLED or change * bend < _STRAIGHT:
            break
    return guidance


def linear_update(
    points: Array, values: Array, signals: Array, weights: Array, channels: Channels, caution: float
) -> tuple[Mixture, Mixture, float]:
    """Some values (m, n) of paths, as a Gaussian given the channels, by regression on weighted origins.

    The origins `points` must have the prior N(0, I). Also returns the values' own weighted moments, and the
    channels' log evidence.
    """
    dim, size = len(points), len(values)
    joint = np.concatenate([points, values, signals])
    if not math.isfinite(joint.sum()):
        finite = np.isfinite(joint).all(axis=0)
        joint, weights = np.where(finite, joint, 0.0), weights * finite
    _, (mean,), (cov,), _ = moments(joint, weights[None])
    inverse = factorise(np.array(cov[None, :dim, :dim]))[1][0]
    explained = cov[dim:, :dim] @ inverse.T
    slope, leftover = explained @ inverse, cov[dim:, dim:] - explained @ explained.T
    own, rest = slice(dim, dim + size), slice(dim + size, None)
    centre, spread, evidence = channels.condition(
        mean[dim:] - slope @ mean[:dim],
        slope @ slope.T + caution * leftover,
        mean[rest],
        np.sqrt(cov.diagonal()[rest]),
    )
    return Mixture.gaussian(centre, spread), Mixture.gaussian(mean[own], cov[own, own]), evidence
