"""Beliefs about a state that has angles. `angles` holds their numbers, or is None."""

from dataclasses import replace

from filters.core.beliefs.ensemble import Ensemble
from filters.core.beliefs.mixture import Mixture
from models.numerics.angles import gathered, nearest
from models.numerics.arrays import Array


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
