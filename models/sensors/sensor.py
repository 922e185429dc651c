"""How a state is measured."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from models.layout import Layout
from models.noise import GAUSSIAN, Distribution, Noise
from models.numerics.angles import wrapped
from models.numerics.arrays import Array, Field
from models.numerics.differences import DOUBLE, SINGLE
from models.sensors.reports import PointOperator, Sites


class Turns(NamedTuple):
    """How often each channel goes round when one of the state's angles does, (r, k), and those k `components`."""

    counts: Array
    components: Array


class Whitening(NamedTuple):
    """`root` is R^(−1/2), a vector if R is diagonal. `variances` is 1 for each row of it, or 0 if it has no noise."""

    root: Array
    log_constant: float
    variances: Array
    has_density: bool


@dataclass(frozen=True, eq=False)
class Sensor:
    """y = observe(x) + noise, which follows `distribution`; or any other sensor, given by `log_likelihood`.

    With both, the noise is what Gaussian methods take the sensor to be. `angles` (r,) marks the channels that
    wrap around. If the sensor depends on the time or the inputs, `at` gives it for those. So reports are channels
    whose `places` may change, and all that follows the sensor treats the two alike.
    """

    observe: Field
    channels: int | None
    noise: Noise | None
    log_likelihood: Callable[[Array, Array], Array] | None = None
    sample: Callable[[Array, np.random.Generator], Array] | None = None
    distribution: Distribution = GAUSSIAN
    angles: Array | None = None
    at: Callable[[float, Array | None], "Sensor"] | None = None
    takes_inputs: bool = False
    interpreter: Any = None  # `observe` as a tape, during a filter's run
    places: Array | None = None  # (r, k)
    moves: bool = False  # whether the places depend on the time or the inputs
    precision: float = DOUBLE
    turns: Turns | None = None
    sites: Sites | None = None  # if the channels are reports
    instrument: "Instrument | None" = None  # makes the sensor for reports at any other places
    reject: float | None = None  # deviations from its prediction, beyond which a report is left out

    @property
    def is_additive(self) -> bool:
        return self.log_likelihood is None

    def at_time(self, time: float, inputs: Array | None) -> "Sensor":
        """The sensor that makes the observation of this time."""
        if self.at is None:
            return self
        return self.at(time, inputs)

    def part(self, channels: slice) -> "Sensor":
        """Some of the channels of one time. Their noise must be added, and independent."""
        assert self.noise is not None
        observe: Field = lambda x: self.observe(x)[..., channels]  # noqa: E731
        if isinstance(self.observe, PointOperator):
            observe = replace(self.observe, matrix=self.observe.matrix[channels])
        noise, turns = Noise(self.noise.root[channels]), self.turns
        return Sensor(
            observe,
            noise.width,
            noise,
            distribution=self.distribution,
            angles=None if self.angles is None else self.angles[channels],
            turns=turns and Turns(turns.counts[channels], turns.components),
        )

    def on_components_read(self) -> tuple["Sensor", Array | slice]:
        """The sensor of one time as a function of only the components that it reads, and which those are."""
        if not isinstance(self.observe, PointOperator) or self.turns is not None:
            return self, slice(None)
        matrix = self.observe.matrix
        components, columns = np.unique(matrix.indices, return_inverse=True)
        matrix = sparse.csr_array((matrix.data, columns, matrix.indptr), (matrix.shape[0], len(components)))
        observe = replace(self.observe, matrix=matrix)
        return replace(self, observe=observe, at=None, interpreter=None), components

    def whitening(self, seen: Array | slice) -> Whitening:
        """On the seen channels. A direction that has no noise is left unscaled."""
        assert self.noise is not None
        root: Array
        if self.noise.root.ndim == 1:
            noisy = self.noise.root[seen] != 0
            root = diagonal = 1 / np.where(noisy, self.noise.root[seen], 1.0)
        elif self.noise.has_density:
            root = np.linalg.inv(np.linalg.cholesky(self.noise.cov[seen][:, seen]))
            diagonal, noisy = np.diag(root), np.ones(len(root), bool)
        else:
            values, vectors = np.linalg.eigh(self.noise.cov[seen][:, seen])
            noisy = values > 1e-13 * values[-1]  # anything less is rounding error
            diagonal = 1 / np.sqrt(np.where(noisy, values, 1.0))
            root = (vectors * diagonal).T
        constant = float(np.log(diagonal).sum()) - 0.5 * len(root) * math.log(2 * math.pi)
        return Whitening(root, constant, noisy.astype(np.float64), bool(noisy.all()))

    @cached_property
    def full_whitening(self) -> Whitening:
        return self.whitening(slice(None))


def measure(
    sensor: Sensor, truth: Array, times: Array, inputs: Array | None, rng: np.random.Generator
) -> Array:
    """Simulated observations (time, r) of the states (time, d)."""
    if sensor.at is None:
        return _draw(sensor, truth, rng)
    sensors = (
        sensor.at(time, None if inputs is None else inputs[i]) for i, time in enumerate(times.tolist())
    )
    return np.concatenate([_draw(each, state[None], rng) for each, state in zip(sensors, truth, strict=True)])


def _draw(sensor: Sensor, truth: Array, rng: np.random.Generator) -> Array:
    if sensor.sample is not None:
        finite = np.isfinite(truth).all(axis=1)  # a sampler may refuse a truth that has run away
        values = np.full((len(truth), sensor.channels or 0), np.nan)
        if finite.any():
            values[finite] = sensor.sample(truth[finite], rng)
        else:
            values[finite] = np.nan
        return values
    assert sensor.noise is not None
    values = sensor.observe(truth) + sensor.noise.colour(
        sensor.distribution.draw(rng, (len(truth), sensor.noise.width))
    )
    return np.ascontiguousarray(
        values if sensor.angles is None else np.where(sensor.angles, wrapped(values), values)
    )


# What a model with a layout knows about its reports before it has any: their function and their noise.


@dataclass(frozen=True, eq=False)
class Instrument:
    """`std` (d,) is the noise of a report that has none of its own. It is interpolated like the state.

    After the layout's fields, the state has so many `parameters`, and then perhaps the fields of the step before.
    """

    layout: Layout
    function: Field | None
    std: Array
    distribution: Distribution
    parameters: int = 0
    has_earlier: bool = False

    def fixed(self, sites: Sites) -> Sensor:
        matrix = self.layout.interpolation(sites.places, sites.variables)
        noise = Noise(np.where(np.isnan(sites.std), matrix @ self.std, sites.std))
        if self.has_earlier:
            now, before = (sparse.diags_array(share) @ matrix for share in (1 - sites.earlier, sites.earlier))
            matrix = sparse.hstack(
                [now, sparse.csr_array((len(noise.root), self.parameters)), before], format="csr"
            )
        elif self.parameters:
            matrix.resize(len(noise.root), self.layout.dim + self.parameters)
        observe, places = PointOperator(matrix, self.function), self.layout.positions(sites.places)
        sensor = Sensor(
            observe,
            len(places),
            noise,
            distribution=self.distribution,
            places=places,
            sites=sites,
            instrument=self,
        )
        if not getattr(self.function, "is_single", False):
            return sensor
        return replace(sensor, precision=SINGLE)

    def once(self, sites: Sites, reject: float | None = None) -> Sensor:
        """For the reports of one time."""
        return replace(self.fixed(sites), moves=True, reject=reject)

    def moving(self, sites_at: Callable[[float], Sites], first: float, reject: float | None = None) -> Sensor:
        def at(time: float, inputs: Array | None = None) -> Sensor:
            return replace(self.once(sites_at(time), reject), at=at)

        return at(first)
