"""Weigh: each channel's exact posterior moments, and the linear Gaussian channel that would give the same ones.

A channel sees one number z, which the members give the mean z̄ and the variance s. If N(z | z̄, s) p(y | z) has the
mean ẑ and the variance ŝ, then the factor exp(π(z − z̄) − τ(z − z̄)²/2) gives the same, with

    precision τ = 1/ŝ − 1/s,    pull π = (ẑ − z̄)/ŝ.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from filters.local.local_filter import channel_values
from filters.numerics.subspace import Subspace
from filters.numerics.weights import Diverged
from models import Observation
from models.noise import GAUSSIAN
from models.numerics.arrays import Array
from models.sensors.reports import PointOperator

_NODES, _SPACING = np.linspace(-6, 6, 241, retstep=True)  # in deviations
_MOST_GRIDS = 5  # each is 20 times finer than the last, or lies beside it
_CHANNELS_AT_ONCE = 256  # so that their nodes stay in the cache


class Weighed(NamedTuple):
    """The seen channels, each alone.

    Attributes:
        prior: The members' numbers z.
        shift: (ẑ − z̄)/√s, (r,).
        share: ŝ/s, (r,). A likelihood with two branches can make it greater than 1.
        evidence: The sum of the channels' own log predictive densities.
    """

    prior: Subspace
    shift: Array
    share: Array
    evidence: float

    def as_linear(self) -> tuple[Array, Array, float]:
        """τ and π, and the logarithm of the constant that makes their factors as likely as the channels."""
        variance, share = np.maximum(self.prior.variance, 1e-300), np.minimum(self.share, 1.0)
        precision, pull = (1 / share - 1) / variance, self.shift / (share * np.sqrt(variance))
        return precision, pull, self.evidence - 0.5 * float(np.sum(self.shift**2 / share + np.log(share)))


def weighed(members: Array, observation: Observation) -> Weighed:
    """Under the Gaussian with the moments of the members (d, N)."""
    values, log_likelihood = channel_values(members, observation)
    prior, sensor = Subspace.of(values), observation.sensor
    if not math.isfinite(prior.mean.sum()):
        raise Diverged("a member is no longer finite")
    std = np.sqrt(prior.variance)
    has_curve = isinstance(sensor.observe, PointOperator) and sensor.observe.function is not None
    if sensor.distribution is GAUSSIAN and not has_curve:
        share = 1 / (1 + std**2)  # the values are whitened residuals, so the noise is 1
        evidence = observation.log_constant + 0.5 * np.sum(np.log(share) - share * prior.mean**2)
        return Weighed(prior, -prior.mean * std * share, share, float(evidence))

    def log_posterior(nodes: Array, which: Array) -> Array:
        logs = log_likelihood(prior.mean[which, None] + std[which, None] * nodes, which)
        # Where the sensor's function is not defined, as a root is below 0, the value cannot be.
        return np.nan_to_num(logs, nan=-1e300) - nodes**2 / 2

    parts = np.array_split(np.arange(len(std)), len(std) // _CHANNELS_AT_ONCE + 1)
    shift, share, log_mass = np.hstack([_by_quadrature(log_posterior, part) for part in parts])
    # The constant holds one normal density's 1/√(2π) for each channel, which here is the prior's.
    return Weighed(prior, shift, share, observation.log_constant + float(log_mass.sum()))


def _by_quadrature(log_density: Callable[[Array, Array], Array], which: Array) -> Array:
    """The means, the variances and the log masses (3, m). The nodes close in on what they do not resolve."""
    mean, variance, log_mass = np.zeros(len(which)), np.ones(len(which)), np.zeros(len(which))
    scale, rest = np.ones(len(which)), np.arange(len(which))
    for _ in range(_MOST_GRIDS):
        logs = log_density(mean[rest, None] + scale[rest, None] * _NODES, which[rest])
        top = logs.max(axis=1)
        masses = np.exp(logs - top[:, None])
        total = masses.sum(axis=1)
        first = masses @ _NODES / total
        second = masses @ _NODES**2 / total - first**2
        mean[rest] += scale[rest] * first
        variance[rest] = scale[rest] ** 2 * np.maximum(second, _SPACING**2)
        log_mass[rest] = top + np.log(total * scale[rest] * _SPACING)
        is_at_edge = np.abs(first) > _NODES[-1] - 1
        is_narrow = ~is_at_edge & (second < _SPACING**2)
        scale[rest[is_narrow]] *= _SPACING
        rest = rest[is_at_edge | is_narrow]
        if not len(rest):
            break
    return np.array([mean, variance, log_mass])
