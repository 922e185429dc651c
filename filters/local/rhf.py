"""The rank histogram filter of Anderson (2010), with localisation.

The channels are taken one by one. A channel's prior has the mass 1/(N + 1) between each two neighbouring members,
and in each Gaussian tail. The likelihood is linear between the members and flat in the tails. Each member moves to
its own quantile of the product, and every other variable x moves by

    Δx = taper(distance) · Cov(x, z)/Var(z) · Δz.

For a report, z is the value at its place before the sensor's function, so a likelihood may have two branches.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from filters.core.needs import require_independent_noise
from filters.ensemble.ensemble_filter import Prediction
from filters.local.local_filter import LocalEnsembleFilter, channel_values, in_rounds, reach_of
from filters.numerics.inflation import Inflation
from models import Model, Observation
from models.numerics.arrays import Array
from models.numerics.jit import compiled


@compiled
def _normal_quantile(level: float) -> float:
    """For a level up to ½, by Newton's method on log Φ. Compiled code cannot call SciPy's."""
    x = -math.sqrt(-2 * math.log(level))
    for _ in range(7):
        mass = math.erfc(-x / math.sqrt(2)) / 2
        x -= math.log(mass / level) * mass * math.sqrt(2 * math.pi) * math.exp(x * x / 2)
    return x


@compiled
def rank_histogram_update(values: Array, order: Array, log_likelihood: Array, std: float) -> Array:
    """The members' new values (N,). The `order` sorts their values, and `std` is that of the tails."""
    count, top, edge = len(values), log_likelihood.max(), _normal_quantile(1 / (len(values) + 1))
    likelihood, below = np.empty(count), np.empty(count)
    for rank in range(count):
        likelihood[rank] = math.exp(log_likelihood[order[rank]] - top)
    below[0] = likelihood[0]
    for rank in range(1, count):
        below[rank] = below[rank - 1] + (likelihood[rank - 1] + likelihood[rank]) / 2
    total, moved, upper = below[-1] + likelihood[-1], np.empty(count), 1
    for rank in range(count):
        level = total * (rank + 1) / (count + 1)
        if level <= below[0]:
            value = values[order[0]] + std * (_normal_quantile(level / likelihood[0] / (count + 1)) - edge)
        elif level > below[-1]:
            tail = (total - level) / likelihood[-1] / (count + 1)
            value = values[order[-1]] - std * (_normal_quantile(tail) - edge)
        else:
            while below[upper] < level:
                upper += 1
            low, high = values[order[upper - 1]], values[order[upper]]
            value = low + (high - low) * (level - below[upper - 1]) / (below[upper] - below[upper - 1])
        moved[order[rank]] = value
    return moved


@compiled
def _regress(joint: Array, regressor: Array, change: Array, targets: Array, tapers: Array) -> None:
    """Move the `targets` rows of `joint` in place. `regressor` is the channel's anomalies / their sum of squares."""
    for near in range(len(targets)):
        row, slope = joint[targets[near]], 0.0
        for i in range(len(row)):
            slope += (row[i] - row[0]) * regressor[i]
        slope *= tapers[near]
        for i in range(len(row)):
            row[i] += slope * change[i]


@dataclass(frozen=True)
class RankHistogramFilter(LocalEnsembleFilter):
    """The serial, localised rank histogram filter, for channels whose priors or likelihoods are not Gaussian.

    Args:
        samples: Number of members. By default 40.
        inflation: Factor on the anomalies (the members less their mean) after each analysis. With "adaptive",
            a factor for each place is learned from the innovations and acts before each analysis.
            That is the default.
        radius: Distance at which the taper is about exp(−½). The taper's half-width is 1.82 times this. With
            "auto" it is chosen at each time by cross-validation. By default "auto" with a layout, and else 4.
        rotate: Whether to mix the members by a random rotation after each analysis. It keeps their mean and
            covariance, but not the shape of their histogram.
        rtps: Share by which each component's spread is relaxed back to that before the analysis. By default 0.5
            if there is no process noise, no `inflation` is given, and the radius is "auto" or the grid has several
            axes. Otherwise it is 0.
        averaging: Share of the covariance that comes from copies of the anomalies, moved by one grid point. Like
            `hybrid` and `large_scale`, it improves the mean alone.
        hybrid: Share of the covariance that is static. That part comes from the anomalies of 40 earlier forecasts.
        large_scale: The smooth part of the anomalies is localised with this many times the radius.
        vertical_radius: The radius along a layout's vertical axis, in that axis's unit. By default all axes have
            one radius.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "rhf").estimate.shape
        (5, 2)
    """

    usual_inflation: ClassVar[Inflation] = "adaptive"
    rotate: bool = False
    has_likelihood: ClassVar[bool] = False

    def check(self, model: Model) -> None:
        super().check(model)
        require_independent_noise(model)

    def update(
        self, model: Model, members: Array, observation: Observation, prediction: Prediction, radius: float
    ) -> tuple[Array, float]:
        for geometry, part in in_rounds(model, observation):
            members = _updated(members, part, reach_of(geometry, radius, len(members), len(part.values)))
        return members, math.nan

    def work(self, model: Model) -> float:
        return super().work(model) + 1e5 * (model.sensor.channels or 1)


def _updated(members: Array, observation: Observation, reach: sparse.csr_array) -> Array:
    """The members (d, N) after each seen channel in turn."""
    dim, seen = len(members), np.flatnonzero(observation.seen)
    values, log_likelihood = channel_values(members, observation)
    joint = np.zeros((dim + len(observation.values), members.shape[1]))
    joint[:dim], joint[dim + seen] = members, values
    count = members.shape[1]
    for index, channel in enumerate(seen.tolist()):
        prior = joint[dim + channel]
        anomalies = prior - prior.sum() / count
        if (total := anomalies @ anomalies) > 0:
            logs = log_likelihood(prior[None], slice(index, index + 1))[0]
            change = (
                rank_histogram_update(prior, prior.argsort(), logs, math.sqrt(total / (count - 1))) - prior
            )
            near = slice(reach.indptr[channel], reach.indptr[channel + 1])
            _regress(joint, anomalies / total, change, reach.indices[near], reach.data[near])
    return joint[:dim]
