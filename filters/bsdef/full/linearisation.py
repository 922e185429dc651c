"""The observations as channels, and the kernels' linearisation of them."""

import functools
import math
from typing import NamedTuple

import numpy as np

from filters.bsdef.full.window import Paths
from filters.bsdef.monitor import OUTLIER
from filters.core.beliefs import Mixture
from filters.core.innovations import of_kernels
from filters.numerics.gaussians import condition_joint, factorise, mean_and_cov, products
from filters.numerics.weights import normalise
from models import Model, Observation
from models.noise import GAUSSIAN, Distribution, Noise
from models.numerics.arrays import Array, rows
from models.numerics.jit import compiled
from models.sensors.sensor import Sensor

# It multiplies the variance that a linearisation leaves unexplained.
# What a line leaves is no Gaussian noise: it is largest in the tails. Counted once, it let the filter settle
# on a wrong branch of sparsely observed Lorenz-96, with a spread of 0.7 times its error.
LEFTOVER_VARIANCE_FACTOR = 3.0

# Observations as separate channels, each with a likelihood that depends on one number, which is predicted.

_NODES = np.linspace(-5.5, 5.5, 48)  # in deviations


@functools.lru_cache(maxsize=8)
def curved_components(sensor: Sensor, prior: Noise, centre: bytes) -> Array | None:
    """The component that each channel sees, if each has one of its own and the sensor is not linear."""
    mean = np.frombuffer(centre)  # bytes can be a key of the cache
    dim = len(mean)
    if sensor.noise is None or sensor.noise.root.ndim == 2 or sensor.angles is not None:
        return None
    rng = np.random.default_rng(0)
    scale = np.sqrt(prior.cov.diagonal()) + np.abs(mean) + 1
    depends, curved = np.zeros((dim, sensor.channels or 0), bool), False
    for reach in (0.03, 0.3, 3.0):
        first, second = mean + reach * scale * rng.standard_normal((2, dim))
        points = np.concatenate([[first, second, (first + second) / 2], first + np.diag(second - first)])
        values = np.asarray(sensor.observe(points), dtype=np.float64)
        size = np.abs(values[:2]).sum(axis=0)
        depends |= np.abs(values[3:] - values[0]) > 1e-12 * size
        curved |= bool((np.abs(values[0] + values[1] - 2 * values[2]) > 1e-9 * size).any())
    one_each = (depends.sum(axis=0) == 1).all() and depends.sum(axis=1).max() == 1
    return depends.argmax(axis=0) if curved and one_each else None


@compiled
def _nodes(mean: Array, std: Array, focus: Array, reach: Array) -> Array:
    """Two even grids a channel, merged in order."""
    size = len(_NODES)
    out = np.empty((len(mean), 2 * size))
    for j in range(len(mean)):
        a = b = 0
        for i in range(2 * size):
            wide = mean[j] + std[j] * _NODES[a] if a < size else np.inf
            fine = focus[j] + reach[j] * _NODES[b] if b < size else np.inf
            out[j, i], a, b = (wide, a + 1, b) if wide < fine else (fine, a, b + 1)
    return out


@compiled
def _match_moments(mean: Array, cov: Array, dim: int, nodes: Array, logs: Array) -> float:
    """Update in place by one channel after another, each to its exact mean and variance. Gives the evidence.

    Rows from `dim` on are the predictions, and `logs` (r, Q) their log-likelihoods at the sorted `nodes`.
    """
    evidence, size = 0.0, nodes.shape[1]
    masses, column = np.empty(size), np.empty(len(mean))
    for j in range(len(nodes) - 1, -1, -1):
        row = dim + j
        centre, variance = mean[row], cov[row, row]
        if not variance > 0:
            continue
        top = -np.inf
        for i in range(size):
            masses[i] = logs[j, i] - 0.5 * (nodes[j, i] - centre) ** 2 / variance
            top = masses[i] if masses[i] > top else top
        total = first = second = 0.0
        for i in range(size):
            if masses[i] > top - 30:
                width = (nodes[j, min(i + 1, size - 1)] - nodes[j, max(i - 1, 0)]) / 2
                mass, offset = width * math.exp(masses[i] - top), nodes[j, i] - centre
                total, first = total + mass, first + mass * offset
                # A peak narrower than the nodes' spacing keeps that spacing's width.
                second += mass * (offset * offset + width * width / 12 * (mass > 0.5 * width))
        if not total > 0:
            continue
        first /= total
        loss = (variance - (second / total - first * first)) / variance**2
        evidence += top + math.log(total) - 0.5 * math.log(2 * math.pi * variance)
        for i in range(row):
            column[i] = cov[row, i]
            mean[i] += column[i] * first / variance
        for i in range(row):
            factor = loss * column[i]
            for m in range(i + 1):
                cov[i, m] -= factor * column[m]
    for i in range(dim):
        for m in range(i):
            cov[m, i] = cov[i, m]
    return evidence


class Channels:
    """The channels of some observations, which are keyed by their place among the window's times.

    Where each channel sees one component through a curve, that component is what is predicted, so the curve is
    never linearised: ln|x| keeps both signs. Otherwise it is the whitened residual.
    """

    def __init__(self, model: Model, observations: dict[int, Observation]) -> None:
        self._observations = {place: each for place, each in observations.items() if not each.missing}
        self._law, self._filler = model.sensor.distribution, model.prior_mean[:, None]
        sensors = {each.sensor for each in self._observations.values()} or {model.sensor}
        first, *others = (
            curved_components(each, model.prior, model.prior_mean.tobytes()) for each in sensors
        )
        self._components = first if all(np.array_equal(first, each) for each in others) else None  # type: ignore

    @property
    def count(self) -> int:
        return sum(each.count for each in self._observations.values())

    def predicted(self, states: list[Array]) -> Array:
        """(r, n), from the states (d, n) at the window's times."""
        parts = [
            rows(each.residuals(states[place].T))
            if self._components is None
            else states[place][self._components[each.seen]]
            for place, each in self._observations.items()
        ]
        return parts[0] if len(parts) == 1 else np.concatenate([states[-1][:0], *parts])

    def condition(self, mean: Array, cov: Array, focus: Array, reach: Array) -> tuple[Array, Array, float]:
        """The moments of some variables given the observations, and the log evidence.

        `mean` and `cov`, which are overwritten, are of those variables and then the predictions. The quadrature
        has extra nodes within a few `reach` of `focus`, where the predictions are thought to be.
        """
        dim = len(mean) - len(focus)
        if not len(focus):
            return mean, cov, 0.0
        constant = sum(each.log_constant for each in self._observations.values())
        if self._components is None and self._law is GAUSSIAN:
            mean, cov, evidence = condition_joint(mean, cov, dim, np.ones(len(focus)))
            return mean, cov, evidence + constant
        nodes = _nodes(mean[dim:], np.sqrt(cov.diagonal()[dim:]), focus, reach)
        evidence = _match_moments(mean, cov, dim, nodes, self._law.log_density(self._residuals(nodes)))
        return mean[:dim], cov[:dim, :dim], evidence + constant + 0.5 * len(focus) * math.log(2 * math.pi)

    def _residuals(self, predictions: Array) -> Array:
        if self._components is None:
            return predictions
        states, parts = self._filler.repeat(predictions.shape[1], axis=1), []
        for each in self._observations.values():
            components = self._components[each.seen]
            states[components], predictions = predictions[: len(components)], predictions[len(components) :]
            parts.append(rows(each.residuals(states.T)))
        return np.concatenate(parts)


# Iterated posterior linearisation, kernel by kernel.
#
# The predicted observations are regressed on the control vector over the present proposal, what the line leaves is
# counted as noise, and the prior kernel is conditioned on that linear model. The result is the next proposal.


class Forecast(NamedTuple):
    """The mean and covariance of the whitened residuals under each kernel of the forecast, and the innovations."""

    moments: list[tuple[Array, Array]]
    innovations: Array

    @classmethod
    def of(cls, paths: Paths, observation: Observation) -> "Forecast":
        residuals, (kernels, draws, *_) = rows(observation.residuals(paths.states[-1].T)), paths.proposal
        each = [mean_and_cov(draws.of(residuals, k)) for k in range(len(kernels.weights))]
        means = np.column_stack([mean for mean, _ in each])
        variances = np.column_stack([cov.diagonal() for _, cov in each])
        return cls(each, of_kernels(means, np.sqrt(1 + variances), kernels.weights))

    @property
    def widest(self) -> float:
        return self.moments[0][1].diagonal().max()

    def normalised_square(self, distribution: Distribution) -> float:
        """The normalised innovation squared, for each channel, of the kernel that fits best. It should average 1."""
        means, covs = (np.array(part) for part in zip(*self.moments, strict=True))
        whitened = factorise(covs + np.eye(means.shape[1]))[1] @ means[:, :, None]
        whitened = whitened if distribution is GAUSSIAN else np.clip(whitened, -OUTLIER, OUTLIER)
        return float(np.square(whitened).sum(axis=1).min()) / means.shape[1]


@compiled
def _linearise(
    predicted: Array, standard: Array, inverse: Array, shift: Array, mean: Array, cov: Array, caution: float
) -> tuple[Array, Array, Array, Array, Array]:
    """The joint moments of the control vector and the predicted observations under the prior kernel (mean, cov).

    The proposal has mean `shift` and inverse root `inverse`. Also returns those observations' mean, deviation and
    leftover variance under it.
    """
    (channels, size), dim = predicted.shape, len(mean)
    rest, focus, reach, left = predicted.copy(), np.empty(channels), np.empty(channels), np.empty(channels)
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


def linearised(prior: Mixture, paths: Paths, channels: Channels) -> tuple[Mixture, float, float] | None:
    """The next proposal, its change, and the mean share of the channels' variances that the lines leave.

    None if the predicted observations are not finite.
    """
    predicted, (former, draws, *_) = channels.predicted(paths.states), paths.proposal
    count, inverses = len(former.weights), former.factors[1]
    means, covs, evidence, unexplained = former.means.copy(), former.covs.copy(), np.empty(count), 0.0
    for k in range(count):
        own, standard = draws.of(predicted, k), draws.of(draws.standard, k)
        centres, joint, focus, reach, left = _linearise(
            own,
            standard,
            inverses[k],
            former.means[k],
            prior.means[k],
            prior.covs[k],
            LEFTOVER_VARIANCE_FACTOR,
        )
        means[k], covs[k], evidence[k] = channels.condition(centres, joint, focus, reach)
        unexplained += former.weights[k] * (left @ (1 / (reach * reach + 1e-300))) / len(left)
    if not math.isfinite(evidence.sum() + unexplained + means.sum()):
        return None
    weights = prior.weights if count == 1 else normalise(np.log(prior.weights) + evidence)[0]
    proposal = Mixture(np.maximum(weights, 1e-12), means, covs)
    return proposal, _change(weights, means - former.means, proposal.factors[1], inverses), unexplained


def divergence(first: Mixture, second: Mixture) -> float:
    """That of Kullback and Leibler, of one Gaussian from another."""
    inverse = second.factors[1][0]
    root, shift = inverse @ first.factors[0][0], inverse @ (first.means[0] - second.means[0])
    return float(np.vdot(root, root) + shift @ shift - len(shift)) / 2 - np.log(root.diagonal()).sum()


class Regression(NamedTuple):
    """Some values of the paths and then the predicted observations, as a line in the control vector.

    Under the prior N(0, I) they have the mean `centre` and the covariance `explained`, and the line leaves `leftover`.
    `mean` and `cov` are their moments over the weighted paths themselves.
    """

    size: int
    centre: Array
    explained: Array
    leftover: Array
    mean: Array
    cov: Array

    @classmethod
    def of(cls, paths: Paths, values: Array, weights: Array, channels: Channels) -> "Regression":
        dim, joint = (
            len(paths.points),
            np.concatenate([paths.points, values, channels.predicted(paths.states)]),
        )
        if not math.isfinite(joint.sum()):
            finite = np.isfinite(joint).all(axis=0)
            joint, weights = np.where(finite, joint, 0.0), weights * finite
        mean = joint @ (weights := weights / weights.sum())
        joint -= mean[:, None]
        joint *= np.sqrt(weights)
        cov = joint @ joint.T
        inverse = factorise(np.array(cov[None, :dim, :dim]))[1][0]
        loadings = cov[dim:, :dim] @ inverse.T
        slope, leftover = loadings @ inverse, cov[dim:, dim:] - loadings @ loadings.T
        return cls(
            len(values),
            mean[dim:] - slope @ mean[:dim],
            slope @ slope.T,
            leftover,
            mean[dim:],
            cov[dim:, dim:],
        )

    @property
    def weighted(self) -> Mixture:
        """The values' own moments."""
        return Mixture.gaussian(self.mean[: self.size], self.cov[: self.size, : self.size])

    def given(self, channels: Channels, caution: float) -> tuple[Mixture, float]:
        """The values' posterior and the log evidence, given all the channels or the first of them."""
        end = self.size + channels.count
        cov = self.explained[:end, :end] + caution * self.leftover[:end, :end]
        focus, reach = self.mean[self.size : end], np.sqrt(self.cov.diagonal()[self.size : end])
        mean, cov, evidence = channels.condition(self.centre[:end].copy(), cov, focus, reach)
        return Mixture.gaussian(mean, cov), evidence


def nonlinearity(states: Array, standard: Array | None = None) -> float:
    """How far mirrored points (d, 2·pairs) are from Gaussian: 0 for a linear flow, and up to d.

    It sums the squared shares of the variance that curvature makes. Given the draws, it takes off the share
    of the noise that is not in the control vector: a lagged kernel forgets what the observations said about that.
    """
    pairs = states.shape[1] // 2
    plus, minus = states[:, :pairs], states[:, pairs:]
    odd = plus - minus
    curved, linear = mean_and_cov(plus + minus)[1], products(odd, odd, True) / pairs
    rounding = np.diag((1e-10 * plus[:, 0]) ** 2 + 1e-9 * linear.diagonal())
    inverse = factorise((curved + linear + rounding)[None])[1][0]
    if standard is not None:
        slope = odd @ standard[:, :pairs].T / pairs
        curved = curved - (linear - slope @ slope.T)
    shares = inverse @ curved @ inverse.T
    return float(np.vdot(shares, shares)) if shares.trace() > 0 else 0.0
