"""A model's function as a polynomial in its parameters, through models that are built at Chebyshev nodes.

A builder takes one value for each parameter, but each point of a filter has its own. Most functions are nearly
linear in a parameter, so two to four nodes usually do. That may change with the time and the state, so every use
is checked against one more model. If it fails, nodes are chosen anew over the range that the points then have.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from models.arguments.settings import InputError
from models.model import Model
from models.numerics.arrays import Array

_COUNTS = (2, 3, 4, 6, 9, 13, 20, 30)  # of nodes along one parameter
_MOST_NODES = 400
_TOLERANCE = 1e-4  # error, as a share of the parameter's whole effect over its range
_IN_USE, _KINKED = 1e-3, 3e-2  # the same in the check of a use, and with the most nodes, which a kink needs
_HALVINGS = 12  # of the range, at most. Such ranges come again, so their models are built only once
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


def _is_near(values: Array, exact: Array, known: Array, tolerance: float) -> bool:
    """Within a share of the largest effect among the `known` readings. A point that has run away is not judged."""
    effects = np.ptp(known, axis=0)
    slack = tolerance * effects.max(initial=0.0, where=np.isfinite(effects)) + 1e-12 * np.abs(exact)
    return not (np.abs(values - exact) > slack).any()


@dataclass(frozen=True, eq=False)
class Interpolant:
    """It has `counts` nodes along the parameters, between `low` and `high`. A count of 1 means no effect."""

    what: str
    build: Callable[[tuple[float, ...]], Model]
    low: Array
    high: Array
    counts: tuple[int, ...] = ()

    def _model_at(self, places: Array) -> Model:
        return self.build(tuple((self.low + (self.high - self.low) * (places + 1) / 2).tolist()))

    def _along(self, axis: int, places: Array, read: Reading) -> Array:
        # The others are off the middle, where a product of parameters could vanish.
        lines = np.where(np.arange(len(self.low)) == axis, places[:, None], 0.31)
        return np.array([np.ravel(read(self._model_at(line))) for line in lines])

    def has_effect(self, axis: int, read: Reading) -> bool:
        values = self._along(axis, np.array(_TRIALS), read)
        return not np.allclose(values, values[0], 1e-12, 0, equal_nan=True)

    def fitted(self, read: Reading, effects: Sequence[bool]) -> "Interpolant":
        """With as few nodes as reproduce what `read` gives."""

        def count_along(axis: int) -> int:
            exact = self._along(axis, trials := np.array(_TRIALS), read)
            for count in _COUNTS:
                values = _basis(count, trials).T @ self._along(axis, _nodes(count), read)
                if _is_near(values, exact, exact, _TOLERANCE if count < _COUNTS[-1] else _KINKED):
                    return count
            return _MOST_NODES + 1

        counts = [count_along(axis) if has_effect else 1 for axis, has_effect in enumerate(effects)]
        if math.prod(counts) > _MOST_NODES:
            raise InputError(
                f"the model's {self.what} does not depend smoothly enough on the unknown parameters. Give narrower "
                "priors, let the builder take the parameter's logarithm, or make it a component of the state yourself"
            )
        return replace(self, counts=tuple(counts))

    @cached_property
    def models(self) -> list[Model]:
        return [self._model_at(np.array(places)) for places in itertools.product(*map(_nodes, self.counts))]

    @cached_property
    def _trial(self) -> tuple[Model, Array]:
        """A model far from the nodes, and their weights there."""
        places = np.array([math.cos(math.pi * (count // 2 - 0.2) / count) for count in self.counts])
        return self._model_at(places), self._weights(places[None])[:, 0]

    @property
    def is_constant(self) -> bool:
        return len(self.models) == 1

    def _weights(self, places: Array) -> Array:
        weights = np.ones((1, len(places)))
        for count, own in zip(self.counts, places.T, strict=True):
            weights = (weights[:, None] * _basis(count, own)).reshape(-1, len(own))
        return weights

    def _around(self, parameters: Array) -> "Interpolant":
        """Over a part of the range that holds these points."""
        whole = self.high - self.low
        shares = np.clip(np.nan_to_num((parameters - self.low) / whole, nan=0.5), 0, 1)
        width = np.minimum(2 ** np.ceil(np.log2(np.maximum(2 * np.ptp(shares, axis=0), 0.5**_HALVINGS))), 1)
        start = np.minimum(np.floor(2 * shares.min(axis=0) / width) * width / 2, 1 - width)
        return replace(self, low=self.low + whole * start, high=self.low + whole * (start + width))

    def _blended(self, parameters: Array, readings: Sequence[Array]) -> Array:
        weights = self._weights(2 * (parameters - self.low) / (self.high - self.low) - 1)
        return sum(share * each.T for share, each in zip(weights, readings, strict=True)).T  # type: ignore[union-attr]

    def __call__(self, parameters: Array, read: Reading) -> Array:
        """What `read` gives for n points, as if each had its own model. A curve is flat beyond its range."""
        if self.is_constant:
            return read(self.models[0])
        readings, (trial, weights) = [read(model) for model in self.models], self._trial
        known = np.array([np.ravel(each, "F") for each in (*readings, read(trial))])
        if _is_near(weights @ known[:-1], known[-1], known, _IN_USE):
            return self._blended(parameters, readings)
        local = self._around(parameters).fitted(read, [count > 1 for count in self.counts])
        return local._blended(parameters, [read(model) for model in local.models])
