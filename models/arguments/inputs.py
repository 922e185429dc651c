"""Inputs: known numbers, such as a control or a regressor, with a row for each observation."""

from typing import Any

import numpy as np

from models.arguments.settings import InputError
from models.numerics.arrays import Array


def as_inputs(values: Any, count: int | None, input_dim: int, gaps: bool = True) -> Array:
    """A checked array (count, input_dim). With `gaps`, NaN is let through."""
    if not input_dim:
        raise InputError(
            "inputs were given, but the model has none: give it input_dim and a function that names u"
        )
    try:
        array = np.ma.array(values, np.float64, copy=True).filled(np.nan)
    except (TypeError, ValueError):
        raise InputError(f"inputs must hold numbers, but are {repr(values)[:80]}") from None
    array = array[:, None] if array.ndim == 1 and input_dim == 1 else array
    count = len(np.atleast_1d(array)) if count is None else count
    if array.shape != (count, input_dim):
        raise InputError(
            f"inputs must have shape ({count}, {input_dim}), with a row for each time, but have {np.shape(values)}"
        )
    if (bad := np.isinf(array) if gaps else ~np.isfinite(array)).any():
        raise InputError(f"inputs must be finite, but row {bad.any(axis=1).argmax() + 1} is not")
    return np.ascontiguousarray(array)


def example_inputs(inputs: Any, input_dim: int, time: float) -> Array | None:
    """Values (input_dim,) to try functions with: the model's own first ones, or else plain fractions."""
    if inputs is None:
        return 0.37 + 0.5 * (0.618 * np.arange(input_dim) % 1) if input_dim else None
    return as_inputs([inputs(time) if callable(inputs) else inputs[0]], 1, input_dim, gaps=False)[0]
