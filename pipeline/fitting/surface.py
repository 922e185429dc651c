"""A smooth surface through noisy log-likelihoods: a local cubic, fitted by weighted ridge regression.

Around a centre, a point is centre + axes·z. The axes are scaled so that the surface is about −|z|²/2.
"""

import itertools
from typing import NamedTuple

import numpy as np

from models.numerics.arrays import Array

# The surface's own error, by distance and by depth. These sizes were chosen by hand.
_QUARTIC, _DEEP = 0.01, 0.1
_PRIOR_STDS = (1e6, 5.0, 0.7, 0.1)  # of the terms of each degree, around those of −|z|²/2
_MOST_CUBIC = 8  # parameters; with more there are too many cubic terms
_REACH = 2.5  # how far the surface is trusted
_WIDEST = 0.3  # an axis, as a share of the cube


class Peak(NamedTuple):
    """The surface's highest point, its height, its gain over the centre, and its curvature in z."""

    point: Array
    loglik: float
    gain: float
    curvature: Array


def peak(points: Array, logliks: Array, centre: Array, axes: Array, noise: float) -> Peak:
    """Within the cube and near the centre. `axes` is (p, k), and all points must lie in their span."""
    finite, size = np.isfinite(logliks), axes.shape[1]
    if not finite.any():
        return Peak(centre, -np.inf, 0.0, np.eye(size))
    z, logliks = (points[finite] - centre) @ np.linalg.pinv(axes).T, logliks[finite]
    degrees = range(4 if size <= _MOST_CUBIC else 3)
    terms = [
        each for degree in degrees for each in itertools.combinations_with_replacement(range(size), degree)
    ]
    powers = np.array([np.bincount(np.array(term, int), minlength=size) for term in terms])

    def features(z: Array) -> Array:
        return (z[..., None, :] ** powers).prod(axis=-1)

    squares = np.square(z).sum(axis=1)
    near = logliks[squares <= max(_REACH**2, squares.min())]
    depths, scale = np.maximum(near.max() - logliks, 0.0), max(float(np.median(near.max() - near)), 1.0)
    own_errors = np.hypot(_QUARTIC * scale * squares**2, _DEEP * np.maximum(depths - 2, 0))
    errors = np.hypot(np.hypot(noise, 0.01), own_errors)
    stds = scale * np.array([_PRIOR_STDS[len(term)] for term in terms])
    usual = -0.5 * ((powers.sum(axis=1) == 2) & (powers.max(axis=1) == 2))
    design = np.vstack([features(z) / errors[:, None], np.diag(1 / stds)])
    fitted = np.linalg.lstsq(design, np.concatenate([(logliks - near.max()) / errors, usual / stds]))[0]
    inside = [
        {"type": "ineq", "fun": lambda z: np.concatenate([centre + axes @ z, 1 - centre - axes @ z])},
        {"type": "ineq", "fun": lambda z: _REACH**2 - z @ z},
    ]
    from scipy.optimize import minimize  # slow to import, and most commands fit nothing

    found = minimize(
        lambda z: -features(z) @ fitted / scale, np.zeros(size), method="SLSQP", constraints=inside
    ).x
    found = (
        found if features(found) @ fitted > fitted[0] and found @ found < 1.1 * _REACH**2 else np.zeros(size)
    )
    curvature = np.zeros((size, size))
    for term, coefficient in zip(terms, fitted, strict=True):
        if len(term) == 2:
            curvature[term] -= coefficient
            curvature[term[::-1]] -= coefficient
    height = float(features(found) @ fitted)
    return Peak(np.clip(centre + axes @ found, 0, 1), near.max() + height, height - fitted[0], curvature)


def rescaled(axes: Array, curvature: Array) -> tuple[Array, float]:
    """Axes that make the curvature 1, and the largest factor by which one has changed."""
    values, vectors = np.linalg.eigh(curvature)
    directions, lengths, _ = np.linalg.svd(axes @ vectors / np.sqrt(np.clip(values, 1 / 9, 100)))
    new = directions * np.minimum(lengths, _WIDEST)
    return new, float(np.exp(np.abs(np.log(np.linalg.svdvals(np.linalg.solve(axes, new)))).max()))
