"""A model's function as a polynomial in its parameters, through models that are built at Chebyshev nodes.

A builder takes one value for each parameter, but each point of a filter has its own. Most functions are nearly
linear in a parameter, so two to four nodes usually do.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from models.arrays import Array
from models.model import Model
from models.parameters import InputError

_COUNTS = (1, 2, 3, 4, 6, 9, 13, 20, 30)  # of nodes along one parameter
_MOST_NODES = 400
_TOLERANCE = 1e-4  # error, as a share of the parameter's whole effect over its range
_TRIALS = (-0.93, -0.41, 0.17, 0.68, 0.97)
Reading = Callable[[Model], Array]


def _nodes(count: int) -> Array:
    return np.cos(math.pi * (np.arange(count) + 0.5) / count) * (count > 1)


def _basis(count: int, places: Array) -> Array:
    """Lagrange's polynomials (count, n)."""
    if count == 2:  # a line holds everywhere, which keeps a linear model linear
        return 0.5 + np.outer(_nodes(2), places)
    degrees, places = np.arange(count), np.clip(places, -1, 1)
    at_nodes = np.cos(np.outer(np.arccos(_nodes(count)), degrees)) * (2 - (degrees == 0)) / count
    return at_nodes @ np.cos(np.outer(degrees, np.arccos(places)))


@dataclass(frozen=True, eq=False)
class Interpolant:
    """`models` are at the nodes, of which there are `counts` along the parameters, between `low` and `high`."""

    models: list[Model]
    counts: tuple[int, ...]
    low: Array
    high: Array

    @classmethod
    def of(
        cls, what: str, build: Callable[[tuple[float, ...]], Model], low: Array, high: Array, read: Reading
    ) -> "Interpolant":
        """With as few nodes as reproduce what `read` gives."""

        def model_at(places: Array) -> Model:
            return build(tuple((low + (high - low) * (places + 1) / 2).tolist()))

        def along(axis: int, places: Array) -> Array:
            # The others are off the middle, where a product of parameters could vanish.
            lines = np.where(np.arange(len(low)) == axis, places[:, None], 0.31)
            return np.array([np.ravel(read(model_at(line))) for line in lines])

        counts = []
        for axis in range(len(low)):
            exact = along(axis, np.array(_TRIALS))
            slack = _TOLERANCE * np.ptp(exact, axis=0).max() + 1e-12 * np.abs(exact)
            fits = (
                n
                for n in _COUNTS
                if (np.abs(_basis(n, np.array(_TRIALS)).T @ along(axis, _nodes(n)) - exact) <= slack).all()
            )
            counts.append(next(fits, _MOST_NODES + 1))
        if math.prod(counts) > _MOST_NODES:
            raise InputError(
                f"the model's {what} does not depend smoothly enough on the unknown parameters, within six deviations "
                "of their priors. Give narrower priors, or let the builder take the parameter's logarithm"
            )
        grid = itertools.product(*map(_nodes, counts))
        return cls([model_at(np.array(places)) for places in grid], tuple(counts), low, high)

    @property
    def is_constant(self) -> bool:
        return len(self.models) == 1

    def __call__(self, parameters: Array, read: Reading) -> Array:
        """What `read` gives for n points, as if each had its own model. A curve is flat beyond its range."""
        if self.is_constant:
            return read(self.models[0])
        places, weights = (
            2 * (parameters - self.low) / (self.high - self.low) - 1,
            np.ones((1, len(parameters))),
        )
        for count, own in zip(self.counts, places.T, strict=True):
            weights = (weights[:, None] * _basis(count, own)).reshape(-1, len(own))
        return sum(share * read(model).T for share, model in zip(weights, self.models, strict=True)).T  # type: ignore[union-attr]
