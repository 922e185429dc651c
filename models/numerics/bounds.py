"""Bounds that reflect the state, by the method of images.

A filter may work with any number z. The state is then z folded into the bounds, as a mirror would show it. Noise that
carries z across a bound is so reflected, and no density has an edge.
"""

from typing import NamedTuple

import numpy as np

from models.numerics.arrays import Array


class Bounds(NamedTuple):
    """Each is a number or has one entry for each component. It may be infinite."""

    low: Array
    high: Array

    def followed_by(self, dim: int, low: Array, high: Array) -> "Bounds":
        """Those of `dim` components, and then of some more."""
        return Bounds(
            np.append(np.broadcast_to(self.low, dim), low), np.append(np.broadcast_to(self.high, dim), high)
        )

    def is_outside(self, x: Array) -> Array:
        return (x < self.low) | (x > self.high)

    def _beyond(self, z: Array) -> tuple[Array, Array]:
        """For numbers outside: how far their images lie from the bound that they crossed, and whether mirrored."""
        width = self.high - self.low
        with np.errstate(invalid="ignore"):
            travelled = np.maximum(self.low - z, z - self.high) % (2 * width)
            return np.minimum(travelled, 2 * width - travelled), travelled < width

    def folded(self, z: Array) -> Array:
        if not (is_outside := self.is_outside(z)).any():
            return z
        depth = self._beyond(z)[0]
        with np.errstate(invalid="ignore"):
            images = np.clip(
                np.where(z < self.low, self.low + depth, self.high - depth), *self
            )  # for rounding
        return np.where(is_outside, images, z)

    def orientation(self, z: Array) -> Array:
        """The slope of `folded`, which is 1 or −1."""
        return np.where(self.is_outside(z) & self._beyond(z)[1], -1.0, 1.0)
