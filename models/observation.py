"""How a state is measured, and one measurement with its likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from models.arrays import Array, Field, compiled, rows
from models.dynamics import partial_derivative
from models.laws import GAUSSIAN, Law
from models.noise import Noise
from models.operators import Operator


@compiled
def _standardise(predicted: Array, values: Array, precision_root: Array) -> Array:
    out = np.empty_like(predicted)
    for j in range(predicted.shape[0]):
        value, scale = values[j], precision_root[j]
        for i in range(predicted.shape[1]):
            out[j, i] = (predicted[j, i] - value) * scale
    return out


@compiled
def _log_normal(predicted: Array, values: Array, precision_root: Array, constant: float) -> Array:
    out = np.full(predicted.shape[1], constant)
    for j in range(predicted.shape[0]):
        value, scale = values[j], precision_root[j]
        for i in range(predicted.shape[1]):
            out[i] -= 0.5 * ((predicted[j, i] - value) * scale) ** 2
    return out


@dataclass(frozen=True, eq=False)
class Sensor:
    """y = observe(x) + noise, which follows `law`; or any other sensor, given by `log_likelihood`."""

    observe: Field
    channels: int | None
    noise: Noise | None
    log_likelihood: Callable[[Array, Array], Array] | None = None
    sample: Callable[[Array, np.random.Generator], Array] | None = None
    law: Law = GAUSSIAN

    def whitening(self, seen: Array | slice) -> tuple[Array, float]:
        """R^(-1/2) on the seen channels (a vector when R is diagonal) and the density's log constant."""
        assert self.noise is not None
        root: Array
        if self.noise.root.ndim == 1:
            root = diagonal = 1 / self.noise.root[seen]
        else:
            root = np.linalg.inv(np.linalg.cholesky(self.noise.cov[seen][:, seen]))
            diagonal = np.diag(root)
        return root, float(np.log(diagonal).sum()) - 0.5 * len(root) * math.log(2 * math.pi)

    @cached_property
    def full_whitening(self) -> tuple[Array, float]:
        return self.whitening(slice(None))


class Observation:
    """One observation y, with its likelihood. A filter's step is given one of these.

    Args:
        sensor: The model's `sensor`.
        values: The measured values (r,), with NaN for the channels that were not observed.
        start: The time of the filter's last belief.
        time: The time of this observation.

    Attributes:
        seen: For each channel, whether it was observed, with shape (r,).
        missing: Whether no channel was observed.
        log_constant: The log of the Gaussian density's constant on the seen channels. It exists only if the
            sensor has added noise and something was observed.

    Examples:
        >>> sensor = models.linear(dim=2, obs_std=0.5).sensor
        >>> observation = models.Observation(sensor, np.array([1.0, np.nan]), start=0.0, time=0.1)
        >>> observation.seen
        array([ True, False])
    """

    def __init__(self, sensor: Sensor, values: Array, start: float, time: float) -> None:
        self.values, self.start, self.time = values.copy(), start, time  # a filter may write into its own
        self.seen = values == values
        count = np.count_nonzero(self.seen)
        self.missing = count == 0
        self._sensor, self._values = sensor, values
        self._complete = count == len(values)
        self._seen_values = values if self._complete else values[self.seen]
        if sensor.noise is not None and not self.missing:
            self._root, self.log_constant = (
                sensor.full_whitening if self._complete else sensor.whitening(self.seen)
            )

    def _predict(self, x: Array) -> Array:
        predicted = rows(self._sensor.observe(x))
        return predicted if self._complete else predicted[self.seen]

    def residuals(self, x: Array) -> Array:
        """Compute R^(−1/2)(h(x) − y), which is the whitened innovation with its sign reversed.

        The sensor must have added noise, and some channel must have been observed.

        Args:
            x: Points (n, d).

        Returns:
            An array (n, seen channels).

        Examples:
            >>> sensor = models.linear(dim=2, obs_std=0.5).sensor
            >>> observation = models.Observation(sensor, np.array([1.0, np.nan]), start=0.0, time=0.1)
            >>> observation.residuals(np.zeros((1, 2)))
            array([[-2.]])
        """
        if self._root.ndim == 1:
            return _standardise(self._predict(x), self._seen_values, self._root).T
        return (self._root @ (self._predict(x) - self._seen_values[:, None])).T

    def log_likelihood(self, x: Array) -> Array:
        """Compute log p(y | x) on the seen channels, with its constants.

        Args:
            x: Points (n, d).

        Returns:
            Values (n,). They are 0 when nothing was observed.

        Examples:
            >>> sensor = models.linear(dim=2, obs_std=0.5).sensor
            >>> observation = models.Observation(sensor, np.array([1.0, np.nan]), start=0.0, time=0.1)
            >>> observation.log_likelihood(np.zeros((1, 2))).round(3)
            array([-2.226])
        """
        if self.missing:
            return np.zeros(len(x))
        if self._sensor.log_likelihood is not None:
            return np.array(self._sensor.log_likelihood(x, self._values.copy()), dtype=np.float64)
        if self._sensor.law is not GAUSSIAN:
            return self._sensor.law.log_density(self.residuals(x)).sum(axis=1) + np.log(self._root).sum()
        if self._root.ndim == 1:
            return _log_normal(self._predict(x), self._seen_values, self._root, self.log_constant)
        return self.log_constant - 0.5 * np.square(self.residuals(x)).sum(axis=1)

    def score(self, x: Array) -> Array:
        """Compute the gradient of log p(y | x) with respect to x.

        Args:
            x: Points (n, d).

        Returns:
            Gradients (n, d).

        Examples:
            >>> sensor = models.linear(dim=2, obs_std=0.5).sensor
            >>> observation = models.Observation(sensor, np.array([1.0, np.nan]), start=0.0, time=0.1)
            >>> observation.score(np.zeros((1, 2)))
            array([[4., 0.]])
        """
        operator = self._sensor.observe
        if self._sensor.noise is None or not isinstance(operator, Operator) or self._root.ndim == 2:
            return np.array([partial_derivative(self.log_likelihood, x, j) for j in range(x.shape[1])]).T
        slopes = self._sensor.law.slope(self.residuals(x)) * self._root
        if self._complete and operator.stride == 1:
            return slopes * operator.slope(x)
        score, observed = np.zeros_like(x), operator.stride * np.flatnonzero(self.seen)
        score[:, observed] = slopes * operator.slope(x[:, observed])
        return score
