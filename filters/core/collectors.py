"""What a run reports: summaries, diagnostics, health, smoothing, forecasts, held-out errors and kernels.

Each is a `Collector`, which `advance` calls after every row. Only collectors see the truth.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from filters.core.beliefs import Belief, Ensemble, Mixture, gaussian_summaries
from filters.core.domains import as_reported, folded
from filters.core.health import Evidence, SensorWatch, collapse_of
from filters.core.innovations import of_forecast, sampled_forecast, squared_shift
from filters.core.protocol import Filter, GaussianSteps
from filters.core.run import Analysis, Collector, Rows, Run, RunState, advance, prior_time
from filters.core.smoothing import Chain, Smoother
from filters.numerics.weights import Diverged
from models import Model, Observation, Stream
from models.arguments.settings import Unsupported
from models.numerics.angles import nearest
from models.numerics.arrays import Array, last_rows
from models.sensors.reports import PointOperator
from models.sensors.sensor import Sensor

_MERGED = 3  # particles; their spread says nothing
_MERGED_PATHS = "the smoother's paths have merged into a few. Give more samples, or smooth with a short lag"
_MOST_POINTS = 1000  # of a forecast; their mean is then good to 3% of the spread
# A large state gets fewer points, since its scores are means over many components.
_FEWEST_POINTS, _FORECAST_NUMBERS = 100, 20_000


def reported(belief: Belief, model: Model) -> Belief:
    """As a user sees it: with its angles between −π and π, and within the bounds."""
    if model.bounds:
        return folded(belief, model.bounds)
    return as_reported(belief, model.state_angles)


def _summary(belief: Belief, model: Model, truths: Array | None, row: int) -> Array:
    """(6, d): the mean, the deviation, the 2.5% and 97.5% quantiles, the CRPS and the truth's rank."""
    belief, truth = reported(belief, model), None
    if truths is not None:
        truth = truths[row]
        if len(truth) < model.dim:
            truth = np.append(truth, np.full(model.dim - len(truth), np.nan))
        if model.state_angles is not None:
            truth = nearest(truth, belief.mean, model.state_angles)
    summary = belief._ranked_summary(truth)
    if not math.isfinite(np.vdot(summary[:2], summary[:2])):
        raise Diverged("the estimate is no longer finite")
    if model.bounds:  # quantiles come from a histogram, whose last bin may reach beyond
        summary[2:4] = np.clip(summary[2:4], *model.bounds)
    return summary


class Summaries(Collector):
    """`values` (6, row, d) has each belief's summary, and `diagnostics` (row,) the steps' numbers by name.

    They are NaN after a breakdown. A summary that is not finite is one.
    """

    takes_many = True

    def __init__(self, truth: Array | None = None) -> None:
        self.truth = truth

    def begin(self, run: Run) -> None:
        count = len(run.rows.times)
        self.values = np.full((6, count, run.model.shown_dim), np.nan)
        self.diagnostics = {"loglik": np.full(count, np.nan)}
        self.latest: dict[str, float] = {}  # the last row's diagnostics

    def add(self, run: Run, row: int, analysis: Analysis) -> None:
        self.values[:, row] = _summary(run.belief, run.model, self.truth, row)[:, : self.values.shape[2]]
        self.latest = analysis.diagnostics
        for name, value in analysis.diagnostics.items():
            if name not in self.diagnostics:
                self.diagnostics[name] = np.full(len(run.rows.times), np.nan)
            self.diagnostics[name][row] = value

    def add_many(self, run: Run, first: int, steps: GaussianSteps) -> None:
        part = slice(first, first + len(steps.means))
        truth = steps.means[:0] if self.truth is None else self.truth[part]
        gaussian_summaries(steps.means, steps.stds, truth, self.values, first)
        self.diagnostics["loglik"][part] = steps.logliks

    def end(self, run: Run, count: int) -> None:
        self.values = self.values[:, :count]
        self.diagnostics = {name: values[:count] for name, values in self.diagnostics.items()}


class HealthCheck(Collector):
    """Sets each observation against its prediction, and hands that `evidence` to the state's `Health` at the end.

    `stamps` are the rows' times as the user gave them, if those were rounded.
    """

    takes_many = True

    def __init__(self, summaries: Summaries, stamps: Array | None = None) -> None:
        self._summaries, self._stamps = summaries, stamps

    def begin(self, run: Run) -> None:
        self.evidence = Evidence.blank(*run.rows.values.shape)
        self._sensor_watch = SensorWatch(run.model, run.method, run.state.health)

    def add(self, run: Run, row: int, analysis: Analysis) -> None:
        evidence, observation, step = self.evidence, analysis.observation, analysis.step
        if not evidence.warnings and (warning := analysis.warning or self._sensor_watch(observation)):
            evidence.warnings[row] = warning
        if observation.missing:
            return
        evidence.alarms[row] = step.alarm
        if step.effective_samples is not None:
            evidence.collapses[row] = collapse_of(step.effective_samples, getattr(run.method, "samples", 1))
        elif isinstance(run.belief, Ensemble) and (weights := run.belief.weights) is not None:
            evidence.collapses[row] = collapse_of(1 / (weights @ weights), len(weights))
        innovations = step.innovations
        if innovations is None:
            rng = run.state.checks_rng
            forecast = step.forecast
            if forecast is None:
                forecast = run.metered(sampled_forecast, analysis.model, analysis.former, observation, rng)
            points, weights = forecast
            innovations = of_forecast(observation, points, weights, rng)
            if innovations is None:
                evidence.squares[row] = squared_shift(points, weights, self._summaries.values[:, row], rng)
                return
        if len(innovations) == len(observation.values):
            evidence.innovations[row] = innovations
        else:
            evidence.innovations[row, observation.seen] = innovations

    def add_many(self, run: Run, first: int, steps: GaussianSteps) -> None:
        seen = ~np.isnan(run.rows.values[first])
        self.evidence.innovations[first : first + len(steps.means), seen] = steps.innovations

    def end(self, run: Run, count: int) -> None:
        self.evidence = self.evidence.head(count)
        self.evidence.finish(run.model.sensor.distribution)
        times = run.rows.times if self._stamps is None else self._stamps
        run.state.health.watch(run.model, times[:count], run.rows.values[:count], self.evidence)


class Smoothing(Collector):
    """`values` are as in `Summaries`, given all the rows or those up to `lag` later. `paths` is (row, path, d).

    Its work counts as the method's. It must come before the `health` check among the collectors.
    """

    smooths = True

    def __init__(self, lag: int | None, seed: int, summaries: Summaries, health: HealthCheck) -> None:
        self._lag, self._seed, self._summaries, self._health = lag, seed, summaries, health

    def begin(self, run: Run) -> None:
        count, dim = len(run.rows.times), run.model.shown_dim
        self._smoother = Smoother(self._lag, self._seed, last_rows(run.rows.times))
        self.values = np.full((6, count, dim), np.nan)
        self.paths = np.full((count, getattr(run.method, "keep_paths", 0), dim), np.nan)

    def add(self, run: Run, row: int, analysis: Analysis) -> None:
        if analysis.step.backward_kernel is None:
            raise Unsupported("it cannot smooth: its step gives no backward_kernel")
        self._keep(run, self._smoother.add(Chain(analysis.backward_kernels)))

    def end(self, run: Run, count: int) -> None:
        if not run.state.breakdown:
            self._keep(run, self._smoother.finish(with_last=bool(self.paths.size)))
            self.values[:, -1] = self._summaries.values[:, -1]

    def _keep(self, run: Run, smoothed: Iterable[tuple[int, Belief]]) -> None:
        model, remaining = run.model, iter(smoothed)
        while found := run.metered(next, remaining, None):
            row, belief = found[0], reported(found[1], model)
            self.values[:, row] = _summary(belief, model, self._summaries.truth, row)[:, : model.shown_dim]
            if not isinstance(belief, Ensemble):
                continue
            if belief.weights is None:
                self.paths[row] = nearest(
                    belief.points[: self.paths.shape[1], : model.shown_dim], 0.0, model.state_angles
                )
            elif len(belief.points) <= _MERGED < getattr(run.method, "samples", 0) / 10:
                self._health.evidence.warnings.setdefault(row, _MERGED_PATHS)


class Forecasts(Collector):
    """Forecasts from each analysis. They are no part of the filter, or of its cost.

    `scores` (3, row, lead) are their error, spread and CRPS: against the truth if there is one, and else against the
    later observations.
    """

    def __init__(self, leads: int, seed: int, truth: Array | None) -> None:
        self._leads, self._seed, self._truth = leads, seed, truth

    def begin(self, run: Run) -> None:
        self.scores = np.full((3, len(run.rows.times), self._leads), np.nan)
        self._rng, self._ends = Stream.of(self._seed, "forecast"), last_rows(run.rows.times)

    def add(self, run: Run, row: int, analysis: Analysis) -> None:
        model, rows = run.model, run.rows
        number = int(np.searchsorted(self._ends, row))
        if self._ends[number] != row:  # another row has the same time
            return
        points, now = self._points(model, reported(run.belief, model)), float(rows.times[row])
        for lead, later in enumerate(self._ends[number + 1 :][: self._leads].tolist()):
            time, inputs = float(rows.times[later]), rows.inputs_at(later)
            points, now = model.given(inputs).advance(points, now, time, self._rng), time
            if self._truth is None:
                observation = Observation(model.sensor, rows.values[later], time, time, inputs)
                self.scores[:, row, lead] = self._against(observation, points)
            else:
                self.scores[:, row, lead] = _forecast_scores(
                    points[:, : model.shown_dim], self._truth[later], model.state_angles
                )

    def _points(self, model: Model, belief: Belief) -> Array:
        most = min(max(_FORECAST_NUMBERS // model.dim, _FEWEST_POINTS), _MOST_POINTS)
        if isinstance(belief, Ensemble):
            if belief.weights is None and len(belief.points) <= most:
                return belief.points
            return belief.sample(min(most, len(belief.points)), self._rng)
        points = belief.sample(most, self._rng)
        return points + (belief.mean - points.mean(axis=0))

    def _against(self, observation: Observation, points: Array) -> Array | float:
        """The forecast of an observation has the sensor's noise in it."""
        sensor = observation.sensor
        if observation.missing:
            return math.nan
        if sensor.sample is not None:
            values = np.array(sensor.sample(points, self._rng), np.float64)
        elif sensor.noise is not None:
            noise = sensor.noise.colour(
                sensor.distribution.draw(self._rng, (len(points), sensor.noise.width))
            )
            values = sensor.observe(points) + noise - noise.mean(axis=0)
        else:
            return math.nan
        angles = None
        if sensor.angles is not None:
            angles = np.flatnonzero(sensor.angles)
        return _forecast_scores(values, observation.values, angles)


def _forecast_scores(points: Array, target: Array, angles: Array | None) -> Array | float:
    forecast = as_reported(Ensemble(points), angles)
    target = nearest(target, forecast.mean, angles)
    is_known = ~np.isnan(target)
    if not is_known.any():
        return math.nan
    mean, std, _, _, crps = forecast.summary(target)[:, is_known]
    return np.array(
        [np.sqrt(np.mean((mean - target[is_known]) ** 2)), np.sqrt(np.mean(std**2)), np.mean(crps)]
    )


class HeldOutErrors(Collector):
    """`errors` (row,) are the root mean square errors of the predictions of `values` (row, r), which no filter saw."""

    def __init__(self, values: Array) -> None:
        self._values = values

    def begin(self, run: Run) -> None:
        self.errors = np.full(len(run.rows.times), np.nan)

    def add(self, run: Run, row: int, analysis: Analysis) -> None:
        time, values = analysis.observation.time, self._values[row]
        observation = Observation(run.model.sensor, values, time, time)
        if not observation.missing:
            predicted = _prediction(reported(run.belief, run.model), observation.sensor)
            self.errors[row] = math.sqrt(np.nanmean(np.square(predicted - values)))

    def end(self, run: Run, count: int) -> None:
        self.errors = self.errors[:count]


class Departures(Collector):
    """`values` (3, row, r) are the observations less the forecast's prediction and the analysis's, and their noise."""

    needs_forecast = True

    def begin(self, run: Run) -> None:
        self.values = np.full((3, *run.rows.values.shape), np.nan)

    def add(self, run: Run, row: int, analysis: Analysis) -> None:
        observation, model = analysis.observation, analysis.model
        if observation.missing:
            return
        sensor, forecast = observation.sensor, analysis.forecast
        if forecast is None and not model.is_simulator:
            mean = analysis.former.mean[None]
            forecast = (
                model.flow(mean, observation.start, *model.schedule(observation.start, observation.time)),
                None,
            )
        if forecast is not None:
            self.values[0, row] = observation.values - _prediction(Ensemble(*forecast), sensor)
        self.values[1, row] = observation.values - _prediction(reported(run.belief, model), sensor)
        assert sensor.noise is not None
        self.values[2, row] = np.where(observation.seen, sensor.noise.std, np.nan)

    def end(self, run: Run, count: int) -> None:
        self.values = self.values[:, :count]


def _prediction(belief: Belief, sensor: Sensor) -> Array:
    if isinstance(sensor.observe, PointOperator) and sensor.observe.function is None:
        return sensor.observe(belief.mean)
    return np.asarray(belief.expect(sensor.observe))


class Kernels(Collector):
    """The mixtures, with room for `most` kernels: `weights` (row, K), `means` (row, K, d) and `covs`."""

    def __init__(self, most: int) -> None:
        self._most = most

    def begin(self, run: Run) -> None:
        shape, dim = (len(run.rows.times), self._most), run.model.shown_dim
        self.weights = np.zeros(shape)
        self.means, self.covs = np.full((*shape, dim), np.nan), np.full((*shape, dim, dim), np.nan)

    def add(self, run: Run, row: int, analysis: Analysis) -> None:
        mixture = as_reported(run.belief, run.model.state_angles)
        if isinstance(mixture, Mixture):
            used = row, slice(len(mixture.weights))
            self.weights[used] = mixture.weights
            dim = run.model.shown_dim
            self.means[used] = mixture.means[:, :dim]
            self.covs[used] = mixture.covs[:, :dim, :dim]

    def end(self, run: Run, count: int) -> None:
        self.weights, self.means, self.covs = self.weights[:count], self.means[:count], self.covs[:count]


class GiveUp(Collector):
    """Breaks a run off once the mean of its `error` over the rows from `first` on is sure to end above the `limit`.

    `error` gives that of a row, which is never negative, from the collectors that come before this one.
    """

    def __init__(self, error: Callable[[int], float], first: int, limit: float) -> None:
        self._error, self._first, self._limit = error, first, limit

    def begin(self, run: Run) -> None:
        self._left = self._limit * (len(run.rows.times) - self._first)

    def add(self, run: Run, row: int, analysis: Analysis) -> None:
        if row >= self._first and (error := self._error(row)) > 0:
            self._left -= error
            if self._left < 0:
                raise Diverged(
                    f"the trial was stopped, because its mean error could not end under {self._limit:g}"
                )


class LogLikelihood(Collector):
    """Only the `total` of the steps' log-likelihoods, which is all that a fit needs."""

    takes_many = True

    def begin(self, run: Run) -> None:
        self.total = 0.0

    def add(self, run: Run, row: int, analysis: Analysis) -> None:
        if "loglik" not in analysis.diagnostics and not analysis.observation.missing:
            raise Unsupported("it gives no log-likelihood")
        self.total += analysis.diagnostics.get("loglik", 0.0)

    def add_many(self, run: Run, first: int, steps: GaussianSteps) -> None:
        self.total += steps.logliks.sum()


def log_likelihood(model: Model, method: Filter, rows: Rows, seed: int) -> float:
    """That of a whole run. It is −∞ after a breakdown."""
    collector, state = LogLikelihood(), RunState.first(method, seed, prior_time(model, rows.times[0]))
    outcome = advance(model, method, state, rows, [collector])
    if outcome.state.breakdown or not math.isfinite(collector.total):
        return -math.inf
    return collector.total
