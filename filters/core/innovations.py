"""How far an observation lies from a filter's own prediction, in standard deviations.

For a prediction that is not Gaussian, this is Φ⁻¹ of the probability integral transform (Rosenblatt, 1952).
"""

import functools
import math

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from filters.core.beliefs import Belief
from filters.numerics.weights import resample
from models import Model, Observation, Stream
from models.numerics.angles import wrapped
from models.numerics.arrays import Array, rows
from models.numerics.jit import compiled
from models.sensors.reports import PointOperator

_FEW = 128  # points that usually stand for a forecast; all are used for an observation in the tails
_TAIL = 2.3  # deviations, beyond which about one of those points lies
_WIDEST = 1e13  # ratio of variances that leaves three digits of the smaller one
_LEAST_GAIN = 0.25  # share of the forecast's variance; a smaller loss of it is mostly sampling noise


@compiled
def _of_anomalies(residual: Array, anomalies: Array) -> tuple[Array, float]:
    widest = 0.0
    out, count = np.empty(len(residual)), min(anomalies.shape[1], 2 * _FEW)
    for j in range(len(out)):
        total = 0.0
        for i in range(count):
            total += anomalies[j, i] ** 2
        out[j] = -residual[j] / math.sqrt(1 + total / (count - 1))
        widest = max(widest, total / (count - 1))
    return out, widest


def of_ensemble(residual: Array, anomalies: Array) -> tuple[Array, str]:
    """From the mean (r,) and anomalies (r, N) of the forecast members' whitened residuals. Also gives any warning."""
    innovations, widest = _of_anomalies(residual, anomalies)
    return innovations, warning_if_diffuse(widest)


def warning_if_diffuse(variance: float) -> str:
    """For a method that subtracts covariances, given the largest variance of its whitened residuals."""
    if not variance > _WIDEST:
        return ""
    return (
        f"the prediction is {math.sqrt(variance):.1e} times as wide as the noise, which is more than this "
        "method can resolve here. Give a narrower prior, or use kalman, ekf or ukf"
    )


@compiled
def _tails(means: Array, stds: Array, weights: Array) -> tuple[Array, Array, bool]:
    """Each channel's probability of less than was observed, and its distance from the nearest kernel.

    Also returns whether all the probabilities have digits left, which they have within seven deviations.
    """
    below, nearest = np.empty(len(means)), np.full(len(means), np.inf)
    for j in range(len(means)):
        total = mass = 0.0
        for k in range(len(weights)):
            z = -means[j, k] / (stds[j, k] if stds.size else 1.0)
            if weights[k] > 0 and z == z:
                total, mass = total + weights[k] * 0.5 * math.erfc(-z / math.sqrt(2)), mass + weights[k]
                if abs(z) < abs(nearest[j]):
                    nearest[j] = z
        below[j] = total / mass
    return below, nearest, np.abs(below - 0.5).max() < 0.5 - 1e-12


def of_kernels(means: Array, stds: Array, weights: Array) -> Array:
    """From a Gaussian mixture of the whitened residuals, with their noise: (r, K), (r, K) and (K,)."""
    if len(weights) == 1 and stds.size:
        return -means[:, 0] / stds[:, 0]
    below, nearest, is_resolved = _tails(means, stds, weights)
    if is_resolved:
        return ndtri(below)
    return np.where(
        np.abs(below - 0.5) < 0.5 - 1e-12, ndtri(below), np.copysign(np.hypot(nearest, 3), below - 0.5)
    )


@functools.lru_cache(maxsize=8)
def _student_nodes(count: int) -> tuple[Array, Array]:
    """Nodes and weights for one more draw from the Gaussian that gave so many members, in their deviations."""
    levels = np.linspace(-6, 6, 121)
    return math.sqrt(1 + 1 / count) * stdtrit(count - 1, ndtr(levels)), np.exp(-(levels**2) / 2)


def through_curve(observation: Observation, members: Array) -> Array | None:
    """Those of reports that pass through a sensor's function, from the members (d, N). None for other channels.

    The members are taken to be Gaussian before the function. After one that saturates, they are far from it.
    """
    operator, seen = observation.sensor.observe, observation.seen
    if not isinstance(operator, PointOperator) or operator.function is None:
        return None
    direct, (nodes, weights) = (operator.matrix @ members)[seen], _student_nodes(members.shape[1])
    points = direct.mean(axis=1, keepdims=True) + direct.std(axis=1, ddof=1, keepdims=True) * nodes
    with np.errstate(all="ignore"):  # the function need not be defined at the far nodes
        residuals = operator.function(points) - observation.values[seen, None]
    return of_kernels(residuals * observation.whitening.root[:, None], np.zeros((0, 0)), weights)


def _few(points: Array, weights: Array | None, rng: Stream) -> Array:
    if weights is None:
        return points[:: math.ceil(len(points) / _FEW)]
    stride = len(points) // (8 * _FEW) | 1  # odd, so that it meets every column of a grid
    if (total := weights[::stride].sum()) * stride > 0.5:
        points, weights = points[::stride], weights[::stride] / total
    return points[resample(weights, min(_FEW, len(points)), rng)]


def _by_noise(observation: Observation, points: Array, weights: Array | None) -> Array:
    if weights is None:
        weights = np.ones(len(points))
    residuals = rows(observation.scaled_residuals(points))
    if not observation.whitening.has_density:
        mean = np.average(residuals, axis=1, weights=weights)
        variance = np.average((residuals.T - mean) ** 2, axis=0, weights=weights)
        return -mean / np.sqrt(variance + observation.whitening.variances)
    return of_kernels(residuals, np.zeros((0, 0)), weights)


@compiled
def _ranks(draws: Array, values: Array, uniforms: Array) -> tuple[Array, Array]:
    """Each seen value's level among the draws (n, r), and how many of their ranges it lies outside them."""
    levels, beyond = np.full(len(values), np.nan), np.zeros(len(values))
    for j in range(len(values)):
        below, equal, count, low, high = 0, 1, 1, np.inf, -np.inf
        for draw in draws[:, j]:
            if draw == draw:
                below, equal, count = below + (draw < values[j]), equal + (draw == values[j]), count + 1
                low, high = min(low, draw), max(high, draw)
        if values[j] == values[j]:
            levels[j] = (below + uniforms[j] * equal) / count
            if high > low:
                beyond[j] = max(low - values[j], values[j] - high, 0.0) / (high - low)
            else:
                beyond[j] = 0.0
    return levels, beyond


def _by_rank(observation: Observation, points: Array, rng: Stream) -> Array:
    """Among simulated observations. Ties are broken at random, and the tails are taken to be exponential."""
    assert observation.sensor.sample is not None
    if not math.isfinite(points.sum()):
        points = points[np.isfinite(points).all(axis=1)]
    try:
        draws = np.array(observation.sensor.sample(points, rng), np.float64, order="C")
    except ValueError:  # a sampler may refuse a forecast that has run away
        return np.full(len(observation.values), np.nan)
    levels, beyond = _ranks(draws, observation.values, rng.random(len(observation.values)))
    scores = ndtri(levels)
    if not beyond.any():
        return scores
    return np.copysign(np.sqrt(scores * scores + 2 * beyond), scores)


def of_forecast(observation: Observation, points: Array, weights: Array | None, rng: Stream) -> Array | None:
    """None if the sensor has only a likelihood, so that it predicts no values."""
    sensor = observation.sensor
    if not sensor.is_additive and sensor.sample is None:
        return None
    if not sensor.is_additive:
        return _by_rank(observation, _few(points, weights, rng), rng)
    if len(points) <= 2 * _FEW:
        return _by_noise(observation, points, weights)
    scores = _by_noise(observation, _few(points, weights, rng), None)
    if scores @ scores > _TAIL**2 * len(scores):
        return _by_noise(observation, points, weights)
    return scores


def squared_shift(points: Array, weights: Array | None, summary: Array, rng: Stream) -> float:
    """How far the observation moved the mean, against the variance that it removed. It averages at most 1.

    On a linear model with one channel this is the squared innovation, unless the observation is weak.
    """
    few = _few(points, weights, rng)
    few = few[np.isfinite(few).all(axis=1)]
    before, (mean, std) = few.var(axis=0), summary[:2]
    moved = (before > 1e-20 * mean * mean) & (before > 0)
    squares = ((mean - few.mean(axis=0)) ** 2 / np.maximum(before - std * std, _LEAST_GAIN * before))[moved]
    if len(squares):
        return float(squares.mean())
    return math.nan


def seen_in(observation: Observation, mean: Array, root: Array) -> Array:
    """The mean and the variance (2, r) of all the channels under a Gaussian, by differences along its root (d, k).

    They are without the sensor's noise, and exact if the sensor is linear.
    """
    sensor = observation.sensor
    if observation.missing:
        sensor = sensor.at_time(observation.time, observation.inputs)
    values = np.asarray(sensor.observe(np.vstack([mean, mean + root.T, mean - root.T])), np.float64)
    changes = values[1 : 1 + root.shape[1]] - values[1 + root.shape[1] :]
    if sensor.angles is not None:
        changes = np.where(sensor.angles, wrapped(changes), changes)
    return np.array([values[0], np.square(changes / 2).sum(axis=0)])


def sampled_forecast(
    model: Model, belief: Belief, observation: Observation, rng: Stream
) -> tuple[Array, None]:
    """For a method that shows no forecast of its own: a few draws from its last belief, moved by the model."""
    return model.advance(belief.sample(_FEW, rng), observation.start, observation.time, rng), None
