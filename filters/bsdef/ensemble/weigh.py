"""Weigh: each channel's exact posterior moments, and the linear Gaussian channel that would give the same ones."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from filters.core.local.channels import channel_values
from filters.core.local.span import Linearised, Span
from models import Observation
from models.distributions.errors import GAUSSIAN
from models.numerics.arrays import Array

# In prior deviations. Their spacing resolves the narrowest posterior that is kept.
_NODES = np.linspace(-6, 6, 241)
_LEAST_SHARE = 0.1  # of a channel's variance that one step leaves; a few members cannot support a larger fall
_AT_ONCE = 256  # channels, so that their nodes stay in the cache


class Moments(NamedTuple):
    """Each channel's posterior: the `shift` of its mean in prior deviations, and the `share` left of its variance."""

    shift: Array
    share: Array

    def equivalent(self, prior: Span, least_share: float) -> Linearised:
        """A likelihood with two branches can widen a channel. It then only pulls at the mean."""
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


def weighed(members: Array, observation: Observation) -> tuple[Moments, Linearised]:
    """Of the seen channels, under the Gaussian with the moments of the members (d, N)."""
    values, log_likelihood = channel_values(members, observation)
    prior, sensor = Span.of(values), observation.sensor
    variance = prior.variance
    if sensor.distribution is GAUSSIAN and getattr(sensor.observe, "function", None) is None:
        share = 1 / (1 + variance)  # the values are whitened residuals, so the noise is 1
        channels = Linearised(prior.anomalies, np.ones(len(share)), -prior.mean)
        return Moments(-prior.mean * np.sqrt(variance) * share, share), channels
    shift, share = np.empty(len(variance)), np.empty(len(variance))
    for first in range(0, len(variance), _AT_ONCE):
        part = slice(first, first + _AT_ONCE)
        nodes = prior.mean[part, None] + np.sqrt(variance[part, None]) * _NODES
        # Where the sensor's function is not defined, as a root is below 0, the value cannot be.
        weights = softmax(np.nan_to_num(log_likelihood(nodes, part), nan=-1e300) - _NODES**2 / 2, axis=1)
        shift[part] = weights @ _NODES
        share[part] = weights @ _NODES**2 - shift[part] ** 2
    moments = Moments(shift, share)
    return moments, moments.equivalent(prior, _LEAST_SHARE)
