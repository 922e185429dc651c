"""Density values in the local form: each place weighs the members by a small power of the channels near it.

A regression sees only the forecast's mean and covariance. After a curved interval, the weights also see its skew and
its modes. They are noisy, so they take a part of the likelihood, and leave the rest to the sweep (Nerger, 2022).

The constants were chosen on the rings and the flows of the suite `core`, with seeds from 10,000 up.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from filters.local.local_filter import channel_values
from filters.numerics.patches import patches_for
from models import Model, Observation
from models.numerics.arrays import Array

_POWER_PER_CURVATURE, _MOST_POWER = 1.3, 0.5
_MOST_SPREAD = 0.7  # of a place's log-weights, which leaves about 60% of the members effective
# By which the largest log-weight exceeds their mean. An anomaly grows as the root of its weight, so an outlier that
# fits a rare value could else be thrown beyond what the model can integrate.
_MOST_LEAD = 1.05
_REACH = 0.35  # as a share of the learned radius; weights can follow fewer channels than a regression
# The curvature that weights need for each unit of their spread at full power. With less, as on flows, they do harm.
_LEAST_CURVATURE = 0.04
_IMPOSSIBLE = -1e100  # a log-likelihood whose square is still finite


class Weights(NamedTuple):
    """The members' weights at each component (d, N), and the `powers` of all the channels that they hold."""

    values: Array
    powers: Array

    @classmethod
    def of(
        cls, members: Array, observation: Observation, model: Model, radius: float, curvature: float
    ) -> "Weights | None":
        """For the members (d, N). None if the interval is too straight for weights, or the channels too sharp."""
        if curvature < _LEAST_CURVATURE:
            return None
        values, log_likelihood = channel_values(members, observation)
        logs = np.fmax(log_likelihood(values, slice(None)), _IMPOSSIBLE)
        patches, seen = patches_for(model, _REACH * radius), observation.seen
        tapers = patches.tapers(model.geometry, seen, _REACH * radius)
        local = tapers @ logs
        spreads, leads = (
            (tapers * sizes[:, None]).max(axis=0).toarray().ravel()
            for sizes in (local.std(axis=1), local.max(axis=1) - local.mean(axis=1))
        )
        if curvature < _LEAST_CURVATURE * np.median(spreads):
            return None
        powers, most = np.zeros(len(seen)), min(_POWER_PER_CURVATURE * curvature, _MOST_POWER)
        powers[seen] = 1 / np.maximum(np.maximum(spreads / _MOST_SPREAD, leads / _MOST_LEAD), 1 / most)
        return cls(softmax(patches.shares @ (tapers @ (powers[seen, None] * logs)), axis=1), powers)

    def moved(self, members: Array) -> Array:
        """Equally weighted members (d, N) that have the weighted means and variances, and lie near these.

        The anomalies times √w are at right angles to √w. The least turn from √w to a constant makes their sum 0.
        """
        count, roots = members.shape[1], np.sqrt(self.values)
        mean, even = np.sum(self.values * members, axis=1, keepdims=True), count**-0.5
        anomalies = roots * (members - mean)
        anomalies -= (roots + even) * (anomalies.sum(axis=1) / (1 / even + roots.sum(axis=1)))[:, None]
        unbiased = (count - 1) / np.maximum(1 - np.sum(self.values**2, axis=1, keepdims=True), 1 / count)
        return mean + anomalies * np.sqrt(unbiased)
