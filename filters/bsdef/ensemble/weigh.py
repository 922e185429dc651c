"""Weigh: each channel's exact posterior moments, and the linear Gaussian channel that would give the same ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from filters.core.local.channels import channel_values
from filters.core.local.span import Linearised, Span
from models import Observation
from models.distributions.errors import GAUSSIAN
from models.numerics.arrays import Array

_NODES, _SPACING = np.linspace(-6, 6, 241, retstep=True)  # in deviations
_MOST_GRIDS = 5  # each is 20 times finer than the last, or lies beside it
_AT_ONCE = 256  # channels, so that their nodes stay in the cache


class Moments(NamedTuple):
    """Each channel's posterior: the `shift` of its mean in prior deviations, and the `share` left of its variance."""

    shift: Array
    share: Array

    def equivalent(self, prior: Span, least_share: float) -> Linearised:
        """With no share below `least_share`. A likelihood with two branches that widens a channel only pulls at it."""
        variance, share = np.maximum(prior.variance, 1e-300), np.clip(self.share, least_share, 1.0)
        return Linearised(
            prior.anomalies, (1 / share - 1) / variance, self.shift / (share * np.sqrt(variance))
        )

    @property
    def score(self) -> tuple[float, float]:
        """The score of the logarithm of a factor on the prior's variance, and its Fisher information."""
        squares = np.minimum(self.shift**2, 9.0)  # three deviations: an outlier does not decide
        score = squares + self.share - 1
        return float(score.sum() / 2), float(np.square(1 - np.minimum(self.share, 1.0)).sum() / 2)


def _by_quadrature(log_posterior: Callable[[Array, Array], Array], which: Array) -> tuple[Array, Array]:
    """The means and variances of some channels, whose nodes close in on any posterior that they do not resolve."""
    mean, variance, scale = np.zeros(len(which)), np.ones(len(which)), np.ones(len(which))
    rest = np.arange(len(which))
    for _ in range(_MOST_GRIDS):
        weights = softmax(log_posterior(mean[rest, None] + scale[rest, None] * _NODES, which[rest]), axis=1)
        first = weights @ _NODES
        second = weights @ _NODES**2 - first**2
        mean[rest] += scale[rest] * first
        is_at_edge = np.abs(first) > _NODES[-1] - 1
        is_narrow = ~is_at_edge & (second < _SPACING**2)
        variance[rest] = scale[rest] ** 2 * np.maximum(second, _SPACING**2)
        scale[rest[is_narrow]] *= _SPACING
        if not len(rest := rest[is_at_edge | is_narrow]):
            break
    return mean, variance


def weighed(members: Array, observation: Observation) -> tuple[Moments, Span]:
    """Of the seen channels, under the Gaussian with the moments of the members (d, N)."""
    values, log_likelihood = channel_values(members, observation)
    prior, sensor = Span.of(values), observation.sensor
    std = np.sqrt(prior.variance)
    if sensor.distribution is GAUSSIAN and getattr(sensor.observe, "function", None) is None:
        share = 1 / (1 + std**2)  # the values are whitened residuals, so the noise is 1
        return Moments(-prior.mean * std * share, share), prior

    def log_posterior(nodes: Array, which: Array) -> Array:
        logs = log_likelihood(prior.mean[which, None] + std[which, None] * nodes, which)
        # Where the sensor's function is not defined, as a root is below 0, the value cannot be.
        return np.nan_to_num(logs, nan=-1e300) - nodes**2 / 2

    parts = np.array_split(np.arange(len(std)), len(std) // _AT_ONCE + 1)
    return Moments(*np.hstack([_by_quadrature(log_posterior, part) for part in parts])), prior
