"""Observations as separate channels, each with a likelihood that depends on one number, which is predicted."""

import functools
import math

import numpy as np

from filters.numerics.gaussians import condition_joint
from models import Model, Observation
from models.distributions.errors import GAUSSIAN
from models.distributions.noise import Noise
from models.numerics.arrays import Array, rows
from models.numerics.jit import compiled
from models.sensors.sensor import Sensor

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
