"""One observation, with its likelihood."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from models.arguments.settings import InputError, Positive, Unsupported, check
from models.geometry import Geometry
from models.noise import GAUSSIAN
from models.numerics.angles import wrapped
from models.numerics.arrays import Array, rows
from models.numerics.counters import UNCOUNTED, Counters
from models.numerics.differences import partial_derivative
from models.numerics.jit import compiled
from models.sensors.operators import Operator
from models.sensors.reports import PointOperator
from models.sensors.sensor import Sensor, Whitening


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


@lru_cache(maxsize=4)
def _fixed_tapers(geometry: Geometry, radius: float) -> sparse.csr_array:
    if not len(geometry.channels):
        raise Unsupported("this model's channels have no places, because it has only its own log_likelihood")
    return geometry.tapers(geometry.states, geometry.channels, radius)


@dataclass(frozen=True, eq=False, init=False)
class Observation:
    """One observation y, with its likelihood. A filter's step is given one of these. It cannot be changed.

    Args:
        sensor: The model's `sensor`.
        values: The measured values (r,), with NaN for the channels that were not observed.
        start: The time of the filter's last belief.
        time: The time of this observation.
        inputs: The inputs (input_dim,) that hold from `start` to `time`, if the model has any.
        smoothing: Whether the run is smoothed, so that the step should give a `backward_kernel`.
        counters: Those of the run, which count the samples that are weighed and dropped.
        geometry: The model's, which `tapers` needs.
        dim: The number d of the state's components, which `tapers` needs if there is no geometry.

    Attributes:
        seen: For each channel, whether it was observed, with shape (r,).
        count: The number of channels that were observed.

    Examples:
        >>> sensor = models.linear(dim=2, obs_std=0.5).sensor
        >>> observation = models.Observation(sensor, np.array([1.0, np.nan]), start=0.0, time=0.1)
        >>> observation.seen
        array([ True, False])
    """

    sensor: Sensor
    values: Array
    start: float
    time: float
    inputs: Array | None
    seen: Array
    count: int
    smoothing: bool
    counters: Counters
    geometry: Geometry | None
    dim: int
    _seen_values: Array

    def __init__(
        self,
        sensor: Sensor,
        values: Array,
        start: float,
        time: float,
        inputs: Array | None = None,
        *,
        smoothing: bool = False,
        counters: Counters = UNCOUNTED,
        geometry: Geometry | None = None,
        dim: int = 0,
    ) -> None:
        values = np.array(values, np.float64)
        seen = values == values
        values.setflags(write=False)
        seen.setflags(write=False)
        count = int(np.count_nonzero(seen))
        if count:
            sensor = sensor.at_time(time, inputs)
        vars(self).update(
            sensor=sensor,
            values=values,
            start=start,
            time=time,
            inputs=inputs,
            seen=seen,
            count=count,
            smoothing=smoothing,
            counters=counters,
            geometry=geometry,
            dim=dim,
            _seen_values=values[seen],
        )

    @property
    def missing(self) -> bool:
        """Whether no channel was observed."""
        return self.count == 0

    @property
    def places(self) -> Array | None:
        """Where the channels lie at this time, with shape (r, k). None if they have no places."""
        return self.sensor.places

    @property
    def _complete(self) -> bool:
        return self.count == len(self.values)

    @cached_property
    def whitening(self) -> Whitening:
        """R^(−1/2) on the seen channels, and which of its rows have noise."""
        if self.sensor.noise is None:
            raise Unsupported(
                "it needs Gaussian observation noise for the residuals, and this model has only its own "
                "log_likelihood: give the model obs_std too, or use observation.log_likelihood"
            )
        if self.missing:
            raise ValueError("nothing was observed at this time: check observation.missing first")
        if self._complete:
            return self.sensor.full_whitening
        return self.sensor.whitening(self.seen)

    @property
    def log_constant(self) -> float:
        """The log of the Gaussian density's constant on the seen channels. It needs what `residuals` needs."""
        return self.whitening.log_constant

    @property
    def _root(self) -> Array:
        if not (whitening := self.whitening).has_density:
            raise Unsupported(
                f"it needs noise on every observed channel, and at time {self.time:g} one has none"
            )
        return whitening.root

    def _predict(self, x: Array, together: bool = False) -> Array:
        """h(x) as (seen, n), with each angle within π of its observed value.

        That would cut a cloud of points in two. If they belong `together`, only their circular mean is wrapped.
        """
        predicted, angles = rows(self.sensor.observe(x)), self.sensor.angles
        if angles is not None:
            values, turns = self.values[:, None], self.sensor.turns
            centres = values
            if together:
                # What a channel takes from the state's own angles is never wrapped, however wide the cloud is.
                if turns is None:
                    followed = np.zeros((1, 1))
                else:
                    followed = turns.counts @ x.T[turns.components]
                centres = followed + np.angle(
                    np.nansum(np.exp(1j * (predicted - followed)), axis=1, keepdims=True)
                )
                offsets = np.nanmean(centres, axis=1, keepdims=True) - values
                centres = centres - (offsets - wrapped(offsets))
            predicted = np.where(angles[:, None], centres + wrapped(predicted - centres), predicted)
        if self._complete:
            return predicted
        return predicted[self.seen]

    def _scaled(self, x: Array, root: Array, together: bool = False) -> Array:
        if root.ndim == 1:
            return _standardise(self._predict(x, together), self._seen_values, root).T
        return (root @ (self._predict(x, together) - self._seen_values[:, None])).T

    def tapers(self, radius: float) -> sparse.csr_array:
        """Find how near each seen channel is to each component, for localisation on any geometry.

        Args:
            radius: The distance at which the Gaspari–Cohn taper is about exp(−½). It is 0 from 3.64 radii on.

        Returns:
            A sparse array (d, seen channels). It is 1 everywhere if the model has no places.

        Examples:
            >>> model = models.lorenz96(dim=8, observe_every=4)
            >>> observation = models.Observation(model.sensor, np.ones(2), 0.0, 0.1, geometry=model.geometry)
            >>> observation.tapers(1.0).toarray()[:5].round(2).tolist()
            [[1.0, 0.0], [0.63, 0.0], [0.15, 0.15], [0.0, 0.63], [0.0, 1.0]]
        """
        radius = check("radius", Positive, radius)
        if self.geometry is None:
            if not self.dim:
                raise InputError("tapers needs the observation's geometry, or else its dim")
            return sparse.csr_array(np.ones((self.dim, self.count)))
        if self.missing:
            return sparse.csr_array((len(self.geometry.states), 0))
        if self.sensor.moves:
            assert self.places is not None
            return self.geometry.tapers(self.geometry.states, self.places[self.seen], radius)
        tapers = _fixed_tapers(self.geometry, radius)
        if self._complete:
            return tapers.copy()
        return tapers[:, np.flatnonzero(self.seen)]

    def scaled_residuals(self, x: Array) -> Array:
        """Compute the residuals, also where a channel has no noise. That channel's residual is left unscaled.

        `whitening.variances` gives the variance of the noise in each column, which is 1 or 0.

        Args:
            x: Points (n, d).

        Returns:
            An array (n, seen channels).

        Examples:
            >>> sensor = models.sde(lambda x: -x, obs_std=[0.5, 0.0], dim=2).sensor
            >>> models.Observation(sensor, np.ones(2), 0.0, 0.1).scaled_residuals(np.zeros((1, 2)))
            array([[-2., -1.]])
        """
        return self._scaled(x, self.whitening.root, together=True)

    def residuals(self, x: Array) -> Array:
        """Compute R^(−1/2)(h(x) − y), which is the whitened innovation with its sign reversed.

        The sensor must have added noise, and some channel must have been observed. The points are taken to
        be one cloud, so the residuals of an angle stay on the same turn as their mean.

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
        return self._scaled(x, self._root, together=True)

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
        values = self._log_likelihood(x)
        self.counters.weigh(x, values)
        return values

    def _log_likelihood(self, x: Array) -> Array:
        if self.missing:
            return np.zeros(len(x))
        if self.sensor.log_likelihood is not None:
            return np.array(self.sensor.log_likelihood(x, self.values.copy()), dtype=np.float64)
        if self.sensor.distribution is not GAUSSIAN:
            return (
                self.sensor.distribution.log_density(self._scaled(x, self._root)).sum(axis=1)
                + np.log(self._root).sum()
            )
        if self._root.ndim == 1:
            return _log_normal(self._predict(x), self._seen_values, self._root, self.log_constant)
        return self.log_constant - 0.5 * np.square(self._scaled(x, self._root)).sum(axis=1)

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
        operator = self.sensor.observe
        if self.missing:
            return np.zeros_like(x)
        if isinstance(operator, PointOperator):
            slopes = self.sensor.distribution.slope(self._scaled(x, self._root)) * self._root
            return (slopes * operator.slope(x)[:, self.seen]) @ operator.matrix[np.flatnonzero(self.seen)]
        if not self.sensor.is_additive or not isinstance(operator, Operator) or self._root.ndim == 2:
            return np.array(
                [
                    partial_derivative(self.log_likelihood, x, j, self.sensor.precision)
                    for j in range(x.shape[1])
                ]
            ).T
        slopes = self.sensor.distribution.slope(self._scaled(x, self._root)) * self._root
        if self.count == x.shape[1]:
            return slopes * operator.slope(x)
        score, observed = np.zeros_like(x), operator.stride * np.flatnonzero(self.seen)
        score[:, observed] = slopes * operator.slope(x[:, observed])
        return score
