"""The one time loop that every method runs on."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from time import monotonic
from typing import Any

import numpy as np

from filters.core.base import Filter
from filters.core.beliefs import Belief, Ensemble, Mixture
from filters.core.beliefs.bounded import folded
from filters.core.beliefs.circle import as_reported
from filters.core.beliefs.mixture import gaussian_summaries
from filters.core.forecasts import Forecasts
from filters.core.gaussian_filter import GaussianFilter
from filters.core.health import Evidence, Health
from filters.core.smoothing.backward import Smoother
from filters.core.tracker import Saved, Tracker, is_foreign
from filters.numerics.strides import Results
from filters.numerics.weights import Diverged
from models import Model, Observation
from models.arguments.settings import Unsupported
from models.compilation.interpreter import mismatch_in
from models.dynamics.discrete import Map
from models.numerics.angles import nearest
from models.numerics.arrays import Array, last_rows

BREAKDOWNS = (Diverged, FloatingPointError, OverflowError, np.linalg.LinAlgError)
_LONGEST_STRIDE = 8192  # rows, so that a stride's arrays stay small
_MERGED = 3  # particles; their spread says nothing
_MERGED_PATHS = "the smoother's paths have merged into a few. Give more samples, or smooth with a short lag"


@dataclass
class Track:
    """One run. `summaries` (6, time, d) are `Belief.summary` and the truth's rank. They are NaN after a breakdown."""

    summaries: Array
    diagnostics: dict[str, Array] = field(default_factory=dict)
    kernels: list[Mixture] = field(default_factory=list)
    cpu_seconds: float = 0.0
    breakdown: str = ""
    model_steps: int = 0
    note: str = ""  # on what could not be compiled
    smoothed: Array | None = None  # as `summaries`
    paths: Array = field(default_factory=lambda: np.zeros(0))  # (time, path, d)
    evidence: Evidence | None = None
    health: Health = field(default_factory=Health)
    angles: Array | None = None  # the numbers of the components that are angles
    mismatch: str = ""  # on a tape that was wrong, so that the run was made again
    forecasts: Forecasts | None = None
    tracker: Tracker | None = None  # as the last row has left it

    def shorten(self, rows: int) -> None:
        assert self.evidence is not None
        self.summaries = self.summaries[:, :rows]
        self.diagnostics = {name: values[:rows] for name, values in self.diagnostics.items()}
        innovations, squares, collapses, alarms, doubts = self.evidence
        self.evidence = Evidence(innovations[:rows], squares[:rows], collapses[:rows], alarms[:rows], doubts)

    def saved(self) -> Saved:
        """What a later stretch of the run goes on from."""
        assert self.tracker is not None
        plain, arrays = self.tracker.saved()
        return Saved({**plain, "health": asdict(self.health), "breakdown": self.breakdown}, arrays)

    def add_stride(self, first: int, results: Results, observations: Array, truth: Array | None) -> int:
        """Returns its last row, or the first that is not finite."""
        assert self.evidence is not None
        means, stds, logliks, innovations = results
        is_whole = math.isfinite(np.vdot(means, means) + np.vdot(stds, stds))
        count = (
            len(means)
            if is_whole
            else int(np.isfinite(np.square(means + stds).cumsum(axis=0).sum(axis=1)).sum())
        )
        part = slice(first, first + count)
        gaussian_summaries(
            means[:count], stds[:count], means[:0] if truth is None else truth[part], self.summaries, first
        )
        self.diagnostics["loglik"][part] = logliks[:count]
        self.evidence.innovations[part, ~np.isnan(observations[first])] = innovations[:count]
        return first + min(count, len(means) - 1)

    def add_smoothed(self, rows: Iterable[tuple[int, Belief]], truths: Any) -> None:
        assert self.tracker is not None
        model, method = self.tracker.model, self.tracker.method
        assert self.smoothed is not None
        assert self.evidence is not None
        for row, belief in rows:
            belief = reported(belief, model)
            self.smoothed[:, row] = checked_summary(belief, model, truths[row])
            if isinstance(belief, Ensemble) and belief.weights is None:
                self.paths[row] = nearest(belief.points[: self.paths.shape[1]], 0.0, self.angles)
            elif (
                isinstance(belief, Ensemble)
                and len(belief.points) <= _MERGED < getattr(method, "samples", 0) / 10
            ):
                self.evidence.doubts.setdefault(row, _MERGED_PATHS)


def prior_time(model: Model, times: Array) -> float:
    return float(times[0]) - model.dt if model.prior_time is None else model.prior_time


def _rows(
    tracker: Tracker, observations: Array, times: Array, may_stride: bool
) -> Iterator[tuple[int, Results | None]]:
    """Each row that is still to be taken, or the first row and the results of a stride that has been taken."""
    starts = [0]
    if (
        may_stride := may_stride
        and isinstance(tracker.method, GaussianFilter)
        and not is_foreign(tracker.method)
    ):
        model, gaps, seen = tracker.model, np.diff(times, prepend=tracker.time), np.isnan(observations)
        if isinstance(model.dynamics, Map):
            is_single = (gaps > 0) & ((gaps < 1.5 * model.dt) | (not model.dynamics.by_clock))
            is_single[0] = 0 < gaps[0] < 1.5 * model.dt
            changes = ~(is_single[1:] & is_single[:-1])
        else:
            is_usual = abs(gaps - model.dt) < 1e-12 * model.dt + 2 * np.spacing(abs(times))
            changes = np.diff(np.where(is_usual, -1.0, gaps)) != 0
        changes |= (seen[1:] != seen[:-1]).any(axis=1) if seen.any() else False
        starts += (1 + np.flatnonzero(changes)).tolist()
    for start, stop in itertools.pairwise([*starts, len(times)]):
        for first in range(start, stop, _LONGEST_STRIDE):
            part = slice(first, min(first + _LONGEST_STRIDE, stop))
            if (
                may_stride
                and part.stop > first + 1
                and (results := tracker.stride(observations[part], times[part]))
            ):
                yield first, results
            else:
                yield from ((index, None) for index in range(first, part.stop))


def run(
    model: Model,
    method: Filter,
    observations: Array,
    times: Array,
    seed: int,
    truth: Array | None = None,
    inputs: Array | None = None,
    smooth: bool | int = False,
    held_out: Array | None = None,
    saved: Saved | None = None,
    deadline: float = math.inf,
    breakdown: str = "",
    forecast: int = 0,
) -> Track:
    """Filter observations (time, r). The method never sees the truth or the `held_out` values, which are for scores.

    `smooth` is True for all the observations, or else a lag. A run goes on from a `saved` track. It stops at
    the first new time after the `deadline`, and its track is then shorter. With a `breakdown` that is known
    already, no row is taken. `forecast` is the number of leads to score.
    """
    track = Track(np.full((6, len(times), model.dim), np.nan), {"loglik": np.full(len(times), np.nan)})
    track.evidence = Evidence.blank(len(times), observations.shape[1])
    track.angles, keep_kernels = model.state_angles, getattr(method, "keep_kernels", False)
    known = [None] * len(times) if truth is None else truth
    track.health = Health(**saved.plain["health"]) if saved else Health.of(method)
    track.breakdown = (saved.plain["breakdown"] if saved else "") or breakdown
    smoother = Smoother(None if smooth is True else smooth, seed, last_rows(times)) if smooth else None
    if forecast:
        track.forecasts = Forecasts(forecast, seed, times, observations, truth, inputs)
    may_stride = inputs is None and not (smooth or forecast or model.layout)
    with np.errstate(all="ignore"):
        track.tracker = tracker = Tracker(model, method, seed, prior_time(model, times), bool(smooth), saved)
        if smoother:
            track.smoothed = np.full_like(track.summaries, np.nan)
            track.paths = np.full((len(times), getattr(method, "keep_paths", 0), model.dim), np.nan)
        try:
            for index, strode in () if track.breakdown else _rows(tracker, observations, times, may_stride):
                time = float(times[index])
                if strode:
                    time = float(times[track.add_stride(index, strode, observations, truth)])
                    checked_summary(tracker.belief, model)
                    continue
                diagnostics = tracker.update(
                    observations[index], time, None if inputs is None else inputs[index].copy()
                )
                track.summaries[:, index] = summary = checked_summary(tracker.belief, model, known[index])
                tracker.examine(track.evidence, index, summary, diagnostics)
                if track.forecasts:
                    track.forecasts.issue(tracker.model, reported(tracker.belief, model), index)
                if held_out is not None:
                    diagnostics["holdout_rmse"] = _error_at(
                        model, reported(tracker.belief, model), held_out[index], time
                    )
                for name, value in diagnostics.items():
                    if name not in track.diagnostics:
                        track.diagnostics[name] = np.full(len(times), np.nan)
                    track.diagnostics[name][index] = value
                if keep_kernels and isinstance(belief := as_reported(tracker.belief, track.angles), Mixture):
                    track.kernels.append(Mixture(belief.weights, belief.means, belief.covs))
                if smoother:
                    track.add_smoothed(tracker.smoothed(smoother.add), known)
                if monotonic() > deadline and index + 1 < len(times) and times[index + 1] > time:
                    track.shorten(index + 1)
                    break
            if smoother and track.smoothed is not None and not track.breakdown:
                track.add_smoothed(
                    tracker.smoothed(lambda _: smoother.finish(bool(np.size(track.paths)))), known
                )
                track.smoothed[:, -1] = track.summaries[:, -1]
        except BREAKDOWNS as error:
            track.breakdown = f"at time {time:g}: {error}"
        if mismatch := mismatch_in(tracker.model, at_end=True):
            plain = replace(model, compile=False)
            again = run(
                plain,
                method,
                observations,
                times,
                seed,
                truth,
                inputs,
                smooth,
                held_out,
                saved,
                forecast=forecast,
            )
            return replace(again, mismatch=mismatch)
        track.evidence.finish(model.sensor.distribution)
        done = len(track.evidence.squares)
        track.health.watch(model, times[:done], observations[:done], track.evidence)
    track.cpu_seconds, track.model_steps, track.note = tracker.cpu_seconds, tracker.model_steps, tracker.note
    return track


def _error_at(model: Model, belief: Belief, values: Array, time: float) -> float:
    """The root mean square error of the belief's predictions of these values."""
    observation = Observation(model.sensor, values, time, time)
    if observation.missing:
        return math.nan
    return math.sqrt(np.nanmean(np.square(belief.expect(observation.sensor.observe) - values)))


def log_likelihood(
    model: Model, method: Filter, observations: Array, times: Array, seed: int, inputs: Array | None = None
) -> float:
    """That of `run`, without its summaries and checks. It is −∞ after a breakdown."""
    total = 0.0
    with np.errstate(all="ignore"):
        tracker = Tracker(model, method, seed, prior_time(model, times))
        try:
            for index, strode in _rows(tracker, observations, times, inputs is None and not model.layout):
                if strode:
                    total += strode[2].sum()
                    continue
                row = None if inputs is None else inputs[index].copy()
                diagnostics = tracker.update(observations[index], float(times[index]), row)
                if "loglik" not in diagnostics and not np.isnan(observations[index]).all():
                    raise Unsupported("it gives no log-likelihood")
                total += diagnostics.get("loglik", 0.0)
        except BREAKDOWNS:
            total = -math.inf
    if mismatch_in(tracker.model, at_end=True):  # the run at the estimate says so
        return log_likelihood(replace(model, compile=False), method, observations, times, seed, inputs)
    return total if math.isfinite(total) else -math.inf


def reported(belief: Belief, model: Model) -> Belief:
    """As a user sees it: with its angles between −π and π, and within the bounds."""
    return folded(belief, model.bounds) if model.bounds else as_reported(belief, model.state_angles)


def checked_summary(belief: Belief, model: Model, truth: Array | None = None) -> Array:
    belief = reported(belief, model)
    if truth is not None and model.state_angles is not None:
        truth = nearest(truth, belief.mean, model.state_angles)
    summary = belief._ranked_summary(truth)
    if not math.isfinite(np.vdot(summary[:2], summary[:2])):
        raise Diverged("the estimate is no longer finite")
    if model.bounds:  # quantiles come from a histogram, whose last bin may reach beyond
        summary[2:4] = np.clip(summary[2:4], *model.bounds)
    return summary
