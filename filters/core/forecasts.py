"""Forecasts from each analysis, scored by their lead. They are no part of the filter, or of its cost."""

import numpy as np

from filters.core.beliefs import Belief, Ensemble
from filters.core.beliefs.circle import as_reported
from models import Model, Observation, Stream
from models.numerics.angles import nearest
from models.numerics.arrays import Array, last_rows

NAMES = ("forecast_rmse", "forecast_spread", "forecast_crps")
_MOST_POINTS = 1000  # their mean is then good to 3% of the spread
_FEWEST_POINTS, _NUMBERS = (
    100,
    20_000,
)  # a large state gets fewer, since its scores are means over many components


class Forecasts:
    """`scores` (3, row, lead) are against the truth if there is one, and else against the later observations."""

    def __init__(
        self,
        leads: int,
        seed: int,
        times: Array,
        observations: Array,
        truth: Array | None,
        inputs: Array | None,
    ) -> None:
        self.scores, self._rng = np.full((len(NAMES), len(times), leads), np.nan), Stream.of(seed, "forecast")
        self._times, self._observations, self._truth, self._inputs = times, observations, truth, inputs
        self._ends = last_rows(times)

    def issue(self, model: Model, belief: Belief, row: int) -> None:
        """From the analysis of this row, if it is the last of its time."""
        number = int(np.searchsorted(self._ends, row))
        if self._ends[number] != row:
            return
        points, now = self._points(model, belief), float(self._times[row])
        for lead, later in enumerate(self._ends[number + 1 :][: self.scores.shape[2]].tolist()):
            time, inputs = float(self._times[later]), None if self._inputs is None else self._inputs[later]
            points, now = model.given(inputs).advance(points, now, time, self._rng), time
            if self._truth is None:
                found = self._against(
                    Observation(model.sensor, self._observations[later], time, time, inputs), points
                )
            else:
                forecast = as_reported(Ensemble(points), model.state_angles)
                found = _scores(forecast, nearest(self._truth[later], forecast.mean, model.state_angles))
            self.scores[:, row, lead] = found

    def _points(self, model: Model, belief: Belief) -> Array:
        most = min(max(_NUMBERS // model.dim, _FEWEST_POINTS), _MOST_POINTS)
        if isinstance(belief, Ensemble):
            if belief.weights is None and len(belief.points) <= most:
                return belief.points
            return belief.sample(min(most, len(belief.points)), self._rng)
        points = belief.sample(most, self._rng)
        return points + (belief.mean - points.mean(axis=0))

    def _against(self, observation: Observation, points: Array) -> tuple[float, ...]:
        """The forecast of an observation has the sensor's noise in it."""
        sensor = observation.sensor
        if observation.missing or (sensor.noise is None and sensor.sample is None):
            return (np.nan,) * len(NAMES)
        if sensor.sample is not None:
            values = np.array(sensor.sample(points, self._rng), np.float64)
        else:
            assert sensor.noise is not None
            noise = sensor.noise.colour(
                sensor.distribution.draw(self._rng, (len(points), sensor.noise.width))
            )
            values = sensor.observe(points) + noise - noise.mean(axis=0)
        angles = None if sensor.angles is None else np.flatnonzero(sensor.angles)
        forecast = as_reported(Ensemble(values), angles)
        return _scores(forecast, nearest(observation.values, forecast.mean, angles))


def _scores(forecast: Belief, target: Array) -> tuple[float, ...]:
    is_known = ~np.isnan(target)
    mean, std, _, _, crps = forecast.summary(target)[:, is_known]
    if not is_known.any():
        return (np.nan,) * len(NAMES)
    return np.sqrt(np.mean((mean - target[is_known]) ** 2)), np.sqrt(np.mean(std**2)), np.mean(crps)
