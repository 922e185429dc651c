"""Beliefs about a state that has angles or bounds."""

from dataclasses import replace

import numpy as np
from scipy import special

from filters.core.beliefs import Ensemble, Mixture
from models.numerics.angles import gathered, nearest
from models.numerics.arrays import Array
from models.numerics.bounds import Bounds

# Beliefs about a state that has angles. `angles` holds their numbers, or is None.


def on_one_turn(belief: Ensemble | Mixture, angles: Array | None) -> Ensemble | Mixture:
    """With its points or kernels within π of their mean direction. That stays on the turn where it was."""
    if angles is None:
        return belief
    if isinstance(belief, Ensemble):
        return replace(belief, points=gathered(belief.points, angles, belief.weights))
    return replace(belief, means=gathered(belief.means, angles, belief.weights))


def as_reported(belief: Ensemble | Mixture, angles: Array | None) -> Ensemble | Mixture:
    """The same, moved by whole turns so that its mean lies between −π and π."""
    if angles is None:
        return belief
    belief = on_one_turn(belief, angles)
    shift = nearest(belief.mean, 0.0, angles) - belief.mean
    if isinstance(belief, Ensemble):
        return replace(belief, points=belief.points + shift)
    return replace(belief, means=belief.means + shift)


# Beliefs about a state that has bounds.

_POINTS = 2048  # for each kernel; their quantiles are then good to 0.01 deviations


def folded(belief: Ensemble | Mixture, bounds: Bounds) -> Ensemble:
    """What a belief about the unbounded images says of the state. A mixture becomes evenly spread points."""
    from scipy import stats  # it is slow to import

    if isinstance(belief, Ensemble):
        return replace(belief, points=bounds.folded(belief.points))
    draws = stats.qmc.MultivariateNormalQMC(np.zeros(belief.means.shape[1]), seed=0).random(_POINTS // 2)
    points = belief.means[:, None] + np.concatenate([draws, -draws]) @ belief.factors[0].mT
    return Ensemble(bounds.folded(np.concatenate(points)), np.repeat(belief.weights, _POINTS) / _POINTS)


def truncated(members: Array, bounds: Bounds) -> Array:
    """Members (d, N) after a linear analysis, which knows no bounds.

    Where a component has members outside, its Gaussian is cut off at the bounds. Each member keeps its quantile, so
    the ranks stay as they are, and the members do not pile up at the bound.
    """
    from scipy import stats

    rows = np.flatnonzero(bounds.is_outside(members.T).any(axis=0))
    low, high = (np.broadcast_to(end, len(members))[rows, None] for end in bounds)
    mean = members[rows].mean(axis=1, keepdims=True)
    std = np.maximum(members[rows].std(axis=1, keepdims=True), 1e-9 * np.abs(mean) + 1e-100)
    levels = np.clip(special.ndtr((members[rows] - mean) / std), 1e-12, 1 - 1e-12)
    inside = stats.truncnorm.ppf(levels, (low - mean) / std, (high - mean) / std, mean, std)
    members[rows] = np.clip(inside, low, high)  # for rounding
    return members
