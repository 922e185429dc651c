"""Angles in the state.

A filter works with angles that are not wrapped, so that its points stay together when they pass ±π. The model's
functions are given wrapped angles, and results are wrapped when they are reported. In this module, `angles` holds
the numbers of the components that are angles, or is None.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from models.numerics.arrays import Array

TURN = 2 * math.pi


def wrapped(values: Array) -> Array:
    """The same directions, from −π to π."""
    return values - TURN * np.rint(values / TURN)


def nearest(points: Array, targets: Any, angles: Array | None) -> Array:
    """Points (..., d) with each angle on the turn that is nearest to its target. A target of 0 wraps them."""
    if angles is None:
        return points
    moved = np.array(points, np.float64)
    offsets = np.nan_to_num((points - targets)[..., angles], posinf=0.0, neginf=0.0)
    moved[..., angles] -= TURN * np.rint(offsets / TURN)
    return moved


def circular_mean(points: Array, weights: Array | None = None) -> Array:
    """The mean direction of each column of points (n, d), on the turn that is nearest to its plain mean."""
    finite = np.isfinite(points)
    shares = finite * (1.0 if weights is None else weights[:, None])
    points = np.where(finite, points, 0.0)
    plain = (shares * points).sum(axis=0) / np.maximum(shares.sum(axis=0), 1e-300)
    return plain + np.angle((shares * np.exp(1j * (points - plain))).sum(axis=0))


def gathered(points: Array, angles: Array | None, weights: Array | None = None) -> Array:
    """Points (n, d) with each angle within π of its mean direction."""
    if angles is None:
        return points
    centre = np.zeros(points.shape[1])
    centre[angles] = circular_mean(points[:, angles], weights)
    return nearest(points, centre, angles)


def continued(before: Array, after: Array, angles: Array | None) -> Array:
    """The points `after` a transition that may have wrapped them, as one cloud that has turned on from `before`."""
    if angles is None:
        return after
    turned = np.zeros(before.shape[-1])
    turned[angles] = wrapped(circular_mean(np.atleast_2d(after - before)[:, angles]))
    return nearest(after, before + turned, angles)


def given_wrapped(function: Callable[..., Any], place: int, is_angle: Array) -> Callable[..., Any]:
    """The function, with the angles wrapped in its argument at this place. `is_angle` (d,) marks them."""

    def on_circle(*arguments: Any, **keywords: Any) -> Any:
        x = np.where(is_angle, wrapped(arguments[place]), arguments[place])
        return function(*arguments[:place], x, *arguments[place + 1 :], **keywords)

    return on_circle
