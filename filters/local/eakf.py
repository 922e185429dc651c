"""The serial ensemble adjustment Kalman filter of Anderson (2001, 2003), with localisation.

The channels are taken one by one. The members' values z of a whitened channel have variance s. Their mean
gets the scalar Kalman update, and their anomalies shrink by 1/√(1 + s). Every other variable x then moves by

    Δx = taper(distance) · Cov(x, z)/s · Δz.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from filters.ensemble.ensemble_filter import Prediction, predict
from filters.local.local_filter import LocalEnsembleFilter, in_rounds, reach_of
from filters.numerics.gaussians import centre
from filters.numerics.inflation import Inflation
from models import Model, Observation
from models.numerics.arrays import Array
from models.numerics.jit import compiled


@compiled
def _adjust(
    means: Array, anomalies: Array, seen: Array, starts: Array, indices: Array, tapers: Array
) -> float:
    """Update in place by each seen channel in turn. Gives the log evidence, less its constant."""
    dim, count, evidence = len(means) - len(seen), anomalies.shape[1], 0.0
    for channel in range(len(seen)):
        if not seen[channel]:
            continue
        residual, of_channel = means[dim + channel], anomalies[dim + channel].copy()
        total = 1 + np.dot(of_channel, of_channel) / (count - 1)
        evidence -= 0.5 * (math.log(total) + residual * residual / total)
        for near in range(starts[channel], starts[channel + 1]):
            row = indices[near]
            if dim <= row <= dim + channel:
                continue
            target, covariance = anomalies[row], 0.0
            for i in range(count):
                covariance += target[i] * of_channel[i]
            covariance *= tapers[near] / (count - 1)
            means[row] -= covariance * residual / total
            shrink = covariance / (total + math.sqrt(total))
            for i in range(count):
                target[i] -= shrink * of_channel[i]
    return evidence


@dataclass(frozen=True)
class EnsembleAdjustmentFilter(LocalEnsembleFilter):
    """The serial, localised ensemble adjustment Kalman filter.

    Args:
        samples: Number of members. By default 40.
        inflation: Factor on the anomalies (the members less their mean) after each analysis. With "adaptive",
            a factor for each place is learned from the innovations and acts before each analysis.
            That is the default.
        radius: Distance at which the taper is about exp(−½). The taper's half-width is 1.82 times this. With
            "auto" it is chosen at each time by cross-validation. By default "auto" with a layout, and else 4. A
            model with neither a layout nor `positions` is not localised.
        rotate: Whether to mix the members by a random rotation after each analysis. It keeps their mean and
            covariance.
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
        >>> pipeline.assimilate(run.model, run.observations, "eakf").estimate.shape
        (5, 2)
    """

    usual_inflation: ClassVar[Inflation] = "adaptive"

    def update(
        self, model: Model, members: Array, observation: Observation, prediction: Prediction, radius: float
    ) -> tuple[Array, float]:
        loglik = 0.0
        for geometry, part in in_rounds(model, observation):
            if part is not observation:
                prediction = predict(members, part)
            (dim, count), channels = members.shape, len(part.values)
            means, anomalies = np.zeros(dim + channels), np.zeros((dim + channels, count))
            observed = dim + np.flatnonzero(part.seen)
            means[observed], anomalies[observed] = prediction.residual, prediction.anomalies
            means[:dim], anomalies[:dim] = centre(members), members
            reach = reach_of(geometry, radius, dim, channels)
            loglik += part.log_constant + _adjust(
                means, anomalies, part.seen, reach.indptr, reach.indices, reach.data
            )
            members = anomalies[:dim] + means[:dim, None]
        return members, loglik
