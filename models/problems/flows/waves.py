"""Fields on a doubly periodic square, as coefficients of real sines and cosines along each axis.

An operator that depends on the length of the wave vector alone is diagonal in this basis. On grids of this size,
products of matrices in single precision are faster than FFTs, and they pad and truncate for nothing.
"""

from collections.abc import Callable

import numpy as np

from models.numerics.arrays import Array

_AT_ONCE = 2**14  # numbers in the fields of one batch, so that its stages stay in the cache


def _basis(highest: int, points: int) -> tuple[Array, Array, Array]:
    """The waves' numbers (m,), and their values and slopes (points, m) on a ring of length 2π."""
    index = np.arange(2 * highest + 1)
    numbers = (index + 1) // 2
    phases = np.outer(2 * np.pi * np.arange(points) / points, numbers) - np.pi / 2 * (index % 2)
    scale = np.where(numbers > 0, np.sqrt(2), 1.0)
    return numbers, scale * np.cos(phases), -scale * numbers * np.sin(phases)


class Waves:
    """The waves up to number `highest` on a grid of `size` points. Products are taken on `padded` points."""

    def __init__(self, size: int, highest: int, padded: int, length: float) -> None:
        numbers, self._on_grid, _ = _basis(highest, size)
        _, values, slopes = _basis(highest, padded)
        self.wavenumber = 2 * np.pi / length * np.hypot(numbers[:, None], numbers)
        self._values = values.astype(np.float32)
        self._slopes = (2 * np.pi / length * slopes).astype(np.float32)
        self._projection = (values / padded).astype(np.float32)
        self._transposed = [
            np.ascontiguousarray(each.T) for each in (self._values, self._slopes, self._projection)
        ]

    def coefficients(self, fields: Array) -> Array:
        return (self._on_grid.T @ fields @ self._on_grid / len(self._on_grid) ** 2).astype(np.float32)

    def fields(self, coefficients: Array) -> Array:
        return self._on_grid @ coefficients @ self._on_grid.T

    def jacobian(self, a: Array, b: Array) -> Array:
        """J(a, b) = ∂ₓa ∂ᵧb − ∂ᵧa ∂ₓb, for coefficients (..., y, x)."""
        values, slopes, projection = self._transposed
        product = self._values @ (a @ slopes)
        product *= self._slopes @ (b @ values)
        other = self._slopes @ (a @ values)
        other *= self._values @ (b @ slopes)
        product -= other
        return projection @ product @ self._projection

    def advanced(self, fields: Array, step: Callable[[Array], Array], count: int, axes: int) -> Array:
        """Fields after `count` steps of their coefficients. One state has the last `axes` axes."""
        states = fields.reshape(-1, *fields.shape[-axes:])
        moved, batch = np.empty(states.shape), max(_AT_ONCE // int(np.prod(states.shape[1:])), 1)
        for first in range(0, len(states), batch):
            coefficients = self.coefficients(states[first : first + batch])
            for _ in range(count):
                coefficients = step(coefficients)
            moved[first : first + batch] = self.fields(coefficients)
        return moved.reshape(fields.shape)
