"""Try a user's functions once on a few points, and say what was expected when they misbehave."""

from collections.abc import Callable
from typing import Any

import numpy as np

from models.arguments.settings import InputError
from models.numerics.arrays import Array, Field
from models.numerics.differences import DOUBLE

_ADVICE = "Write it for any leading axes: index with x[..., i] and join with np.stack([...], axis=-1)"


def probe_points(mean: Array, std: Array) -> Array:
    """A few points near the prior mean. Their number differs from d, so that swapped axes show."""
    count = 5 if len(mean) != 5 else 7
    return mean + 0.1 * std * np.random.default_rng(0).standard_normal((count, len(mean)))


def check_vectorised(
    name: str,
    function: Callable[[Array], Any],
    points: Array,
    tail: tuple[int, ...] | None,
    rowwise: bool = True,
) -> tuple[int, ...]:
    """Check that `function` maps (n, d) to (n, *tail) row by row; tail=None allows any (r,). Returns it.

    A random function is not `rowwise`, so only its shape is checked.
    """
    if not callable(function):
        raise InputError(f"{name} must be a function, but is {function!r}")
    count = len(points)
    expected = f"({count}, r)" if tail is None else str((count, *tail))
    context = f"{name} was given points of shape {points.shape} and should return shape {expected}"
    given = points.copy(order="F")
    try:
        with np.errstate(all="ignore"):
            together = function(given)
    except Exception as error:
        if rowwise:
            advice = _ADVICE
        else:
            advice = f"{_ADVICE}. The points are floats, so counts need .astype(int)"
        raise InputError(f"{context}, but raised {type(error).__name__}: {error}. {advice}") from error
    if not isinstance(together, np.ndarray) or together.dtype.kind not in "fiub":
        if isinstance(together, np.ndarray):
            kind = f"an array of {together.dtype}"
        else:
            kind = type(together).__name__
        raise InputError(f"{context} as an array of real numbers, but returned {kind}. {_ADVICE}")
    if tail is None:
        fits = together.ndim == 2 and together.shape[1] > 0
    else:
        fits = together.shape[1:] == tail
    if not fits or together.shape[:1] != (count,):
        raise InputError(f"{context}, but returned shape {together.shape}. {_ADVICE}")
    if not rowwise:
        return together.shape[1:]
    if not np.array_equal(given, points):
        raise InputError(f"{name} changes its argument in place: work on a copy")
    together = together.astype(np.float64)
    with np.errstate(all="ignore"):
        if not np.allclose(function(given), together, rtol=1e-6, atol=0, equal_nan=True):
            raise InputError(
                f"{name} gives other results each time that it is called. Random numbers belong in the model's "
                "noise, or in sample_transition=lambda x, rng: ..., which must draw them from rng"
            )
    try:
        with np.errstate(all="ignore"):
            alone = np.concatenate([np.array(function(points[[i]])) for i in range(count)])
        scale = np.abs(together[np.isfinite(together)]).max(initial=0.0)
        independent = np.allclose(alone, together, rtol=1e-5, atol=1e-6 * scale, equal_nan=True)
    except Exception:
        independent = False
    if not independent:
        raise InputError(
            f"{name} is not vectorised: a point's result depends on the other points of the array. "
            f"Expected (..., {points.shape[1]}) with components on the last axis; "
            "give axis=-1 to np.roll, np.sum and the like"
        )
    return together.shape[1:]


def affine_parts(function: Field, mean: Array, std: Array) -> tuple[Array, Array]:
    """An affine function's value at the mean, and its matrix. `std` gives each component's scale."""
    reach = std + np.abs(mean)
    reach[reach == 0] = 1.0
    values = function(np.vstack([mean, mean + np.diag(reach)]))
    return values[0], (values[1:] - values[0]).T / reach


def is_affine(function: Field, mean: Array, cov: Array, precision: float = DOUBLE) -> bool:
    """Tried from a hundredth of the scale of the state to a million times it."""
    with np.errstate(all="ignore"):
        value, matrix = affine_parts(function, mean, np.sqrt(cov.diagonal()))
    scale = np.sqrt(cov.diagonal()) + np.abs(mean) + 1
    draws = np.random.default_rng(0).standard_normal((59, len(mean)))
    offsets = draws * scale * np.logspace(-2, 6, 59)[:, None]
    slack = max(1e-8, 16 * precision) * (np.abs(value) + (np.abs(offsets) + scale) @ np.abs(matrix).T)
    with np.errstate(all="ignore"):
        return bool((np.abs(function(mean + offsets) - value - offsets @ matrix.T) <= slack).all())


def smallest_dimension(drift: Callable[[Array], Any], observe: Callable[[Array], Any], rowwise: bool) -> int:
    """The least d on which both functions work, for models that give no vector to tell it."""
    for dim in range(1, 65):
        points = probe_points(np.ones(dim), np.ones(dim))
        try:
            check_vectorised("drift", drift, points, (dim,), rowwise)
            check_vectorised("observe", observe, points, None)
        except InputError:
            continue
        return dim
    return 1
