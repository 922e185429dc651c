"""Each observation as the filter predicted it before it was seen: its mean and its 95% interval, with its noise."""

import functools
import math

import numpy as np
from scipy.special import ndtri

from filters.core.beliefs import Belief, Ensemble
from filters.core.domains import as_reported
from filters.core.innovations import seen_in
from filters.core.protocol import GaussianSteps
from filters.core.run import Analysis, Collector, Run
from models import Stream
from models.noise import GAUSSIAN
from models.numerics.angles import gathered
from models.numerics.arrays import Array
from models.sensors.sensor import Sensor

_ENOUGH = 1000  # points, whose own 2.5% quantile is then good to a tenth of a deviation
_Z975 = float(ndtri(0.975))


class Predictions(Collector):
    """`values` (3, row, r) are the means and the intervals' two ends. They cost no model run.

    They are NaN for a sensor that has only a likelihood, and where a step has not shown its forecast.
    """

    needs_forecast = True
    takes_many = True

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def begin(self, run: Run) -> None:
        self.values = np.full((3, *run.rows.values.shape), np.nan)

    def add(self, run: Run, row: int, analysis: Analysis) -> None:
        observation, moments, forecast = analysis.observation, analysis.step.predicted, analysis.forecast
        sensor = observation.sensor
        if observation.missing:
            sensor = sensor.at_time(observation.time, observation.inputs)
        if not (sensor.is_additive or sensor.sample):
            return
        if callable(moments):
            moments = moments()
        # Its draws depend on the time alone, and so not on where a run was paused.
        stream = functools.partial(Stream.of, self._seed, f"predicted {observation.time!r}")
        if moments is None and observation.missing:  # the new belief is the forecast
            belief: Belief = run.belief
            if isinstance(belief, Ensemble):
                forecast = belief.points, belief.weights
            elif len(belief.weights) == 1 and sensor.is_additive:
                moments = seen_in(observation, belief.mean, belief.factors[0][0])
            else:
                forecast = belief.sample(4 * _ENOUGH, stream()), None
        if moments is not None:
            self.values[:, row] = _gaussian(sensor, *moments)
        elif forecast is not None and sensor.is_additive and len(forecast[0]) < _ENOUGH:
            self.values[:, row] = _gaussian(sensor, *_moments(sensor, *forecast))
        elif forecast is not None:
            self.values[:, row] = _from_draws(sensor, *forecast, stream())

    def add_many(self, run: Run, first: int, steps: GaussianSteps) -> None:
        means, variances = steps.predicted.transpose(1, 0, 2)
        self.values[:, first : first + len(means)] = _gaussian(run.model.sensor, means, variances)

    def end(self, run: Run, count: int) -> None:
        self.values = self.values[:, :count]


def _gaussian(sensor: Sensor, mean: Array, variance: Array) -> Array:
    assert sensor.noise is not None
    reach = _Z975 * np.sqrt(variance + sensor.noise.std**2)
    return np.array([mean, mean - reach, mean + reach])


def _angles(sensor: Sensor) -> Array | None:
    return None if sensor.angles is None else np.flatnonzero(sensor.angles)


def _moments(sensor: Sensor, points: Array, weights: Array | None) -> tuple[Array, Array]:
    values = gathered(np.asarray(sensor.observe(points), np.float64), _angles(sensor))
    mean, std = Ensemble(*_finite(values, weights)).summary()[:2]
    return mean, std**2


def _finite(values: Array, weights: Array | None) -> tuple[Array, Array | None]:
    """Without the points that have run away, unless all have."""
    is_kept = np.isfinite(values).all(axis=1)
    if is_kept.all() or not is_kept.any():
        return values, weights if weights is None else weights / weights.sum()
    return values[is_kept], weights if weights is None else weights[is_kept] / weights[is_kept].sum()


def _from_draws(sensor: Sensor, points: Array, weights: Array | None, rng: Stream) -> Array:
    """The quantiles of simulated observations. Few points are each used several times."""
    points, weights = _finite(points, weights)
    if (copies := math.ceil(_ENOUGH / len(points))) > 1:
        points = np.tile(points, (copies, 1))
        weights = weights if weights is None else np.tile(weights, copies) / copies
    if sensor.sample is not None:
        try:
            draws = np.array(sensor.sample(points, rng), np.float64)
        except ValueError:  # a sampler may refuse a forecast that has run away
            return np.array(np.nan)
    else:
        assert sensor.noise is not None
        shape = len(points), sensor.noise.width
        noise = (
            rng.normals(*shape) if sensor.distribution is GAUSSIAN else sensor.distribution.draw(rng, shape)
        )
        noise = sensor.noise.colour(noise)
        draws = sensor.observe(points) + (noise - np.average(noise, axis=0, weights=weights))
    return as_reported(Ensemble(*_finite(draws, weights)), _angles(sensor)).summary()[[0, 2, 3]]
