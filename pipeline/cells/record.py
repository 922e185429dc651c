"""The variables of one run: what a store keeps for a seed, and what `assimilate` returns."""

import functools
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from filters import Filter
from filters.core.collectors import (
    Departures,
    Forecasts,
    GiveUp,
    HealthCheck,
    HeldOutErrors,
    Kernels,
    Smoothing,
    Summaries,
)
from filters.core.health import Health
from filters.core.predictions import Predictions
from filters.core.run import Collector, Outcome, Rows
from models import InputError, Model
from models.arguments.settings import Count, check
from models.numerics.angles import gathered, nearest
from models.numerics.arrays import Array, last_rows
from pipeline.data.series import Series
from pipeline.data.spacing import means_by_time

PENDING, DONE, DIVERGED, FAILED = range(4)
Record = dict[str, Any]

_BY_STATE = ("time", "state")
# name: (dimensions after seed, description). Any other name is a method's diagnostic, over time.
VARIABLES: dict[str, tuple[tuple[str, ...], str]] = {
    "estimate": (_BY_STATE, "filtering mean"),
    "spread": (_BY_STATE, "filtering standard deviation"),
    "lower": (_BY_STATE, "2.5% quantile"),
    "upper": (_BY_STATE, "97.5% quantile"),
    "observation": (("time", "channel"), "observation"),
    "predicted": (("time", "channel"), "the observation's mean before it is seen"),
    "predicted_lower": (("time", "channel"), "its 2.5% quantile, with the sensor's noise"),
    "predicted_upper": (("time", "channel"), "its 97.5% quantile, with the sensor's noise"),
    "loglik": (("time",), "log predictive density of the observation"),
    "rms_spread": (("time",), "root mean square of spread over components"),
    "cpu_seconds": ((), "CPU time of the filter alone"),
    "model_steps": ((), "integrator steps of single points that the filter took"),
    "normalised_innovation": (("time", "channel"), "observation less its prediction, in standard deviations"),
    "mean_square_innovation": (("time",), "mean square of the normalised innovations"),
    "suspect": ((), "1 if the observations contradict the filter's own predictions"),
    "reason": ((), "why the run is suspect, or diverged or failed"),
    "code": ((), "version and digest of the code that made the run"),
    "status": ((), "state of the run"),
    "truth": (_BY_STATE, "true state"),
    "rmse": (("time",), "root mean square error over components"),
    "crps": (("time",), "continuous ranked probability score, mean over components"),
    "coverage": (("time",), "share of components inside the 95% band"),
    "truth_rank": (_BY_STATE, "probability that the belief gives to values below the truth"),
    "truth_std": ((), "root mean variance of the truth over time"),
    "report_place": (("time", "channel", "axis"), "each report's coordinate along each axis of the layout"),
    "report_variable": (("time", "channel"), "each report's variable, by its number in the layout"),
    "report_station": (("time", "channel"), "each report's station, by its number"),
    "report_innovation": (
        ("time", "channel"),
        "each report that was used, less the forecast's prediction of it",
    ),
    "report_residual": (
        ("time", "channel"),
        "each report that was used, less the analysis's prediction of it",
    ),
    "report_std": (("time", "channel"), "the standard deviation that each report's noise was taken to have"),
    "kernel_weight": (("time", "kernel"), "kernel weights; 0 for an unused kernel"),
    "kernel_mean": (("time", "kernel", "state"), "kernel centres"),
    "kernel_cov": (("time", "kernel", "state", "state2"), "kernel covariances"),
}
# The smoother's name for each of the filter's variables.
SMOOTHED = {
    "estimate": "smoothed",
    **{
        name: f"smoothed_{name}"
        for name in ("spread", "lower", "upper", "rms_spread", "rmse", "crps", "coverage", "truth_rank")
    },
}
VARIABLES.update(
    {
        new: (VARIABLES[old][0], f"smoothed: {VARIABLES[old][1].removeprefix('filtering ')}")
        for old, new in SMOOTHED.items()
    },
    smoothed_path=(("time", "path", "state"), "whole paths, drawn from the smoothing distribution"),
    forecast_rmse=(("time", "lead"), "root mean square error of the forecast from this time"),
    forecast_spread=(("time", "lead"), "its root mean square spread"),
    forecast_crps=(("time", "lead"), "its continuous ranked probability score"),
    fit_estimate=(("parameter",), "maximum-likelihood estimate"),
    fit_low=(("parameter",), "lower end of the 95% profile interval"),
    fit_high=(("parameter",), "upper end of the 95% profile interval"),
    fit_truth=(("parameter",), "value in the simulation"),
    fit_loglik=((), "maximum of the log-likelihood"),
    fit_loglik_std=((), "Monte Carlo standard deviation of one log-likelihood there"),
    fit_aic=((), "Akaike's information criterion"),
    fit_notes=((), "why the fit may not be trusted"),
    profile_value=(("parameter", "point"), "where the profile was taken"),
    profile_loglik=(("parameter", "point"), "profile log-likelihood"),
    posterior=(("chain", "draw", "parameter"), "draws from the parameters' posterior"),
    posterior_loglik=(("chain", "draw"), "their log-likelihoods"),
    posterior_rhat=(("parameter",), "rank-normalised split R-hat"),
    posterior_ess=(("parameter",), "bulk effective sample size"),
)
TEXTS = ("reason", "code", "fit_notes")
OWN_DIMENSIONS = (
    "seed",
    "time",
    "state",
    "state2",
    "channel",
    "kernel",
    "path",
    "parameter",
    "point",
    "chain",
    "draw",
    "axis",
    "lead",
)
OF_TRUTH = (
    "truth",
    "rmse",
    "crps",
    "coverage",
    "truth_std",
    "truth_rank",
    "smoothed_truth_rank",
    "smoothed_rmse",
    "smoothed_crps",
    "smoothed_coverage",
)
OF_KERNELS = ("kernel_weight", "kernel_mean", "kernel_cov")
OF_FORECASTS = ("forecast_rmse", "forecast_spread", "forecast_crps")
OF_DEPARTURES = ("report_innovation", "report_residual", "report_std")
OF_PREDICTIONS = ("predicted", "predicted_lower", "predicted_upper")
OF_DATA = ("normalised_innovation",)
_RESERVED = {*VARIABLES, *OWN_DIMENSIONS} - {"loglik"}
# These names were once free for a user's diagnostics. Such a diagnostic gains an underscore.
OPTIONAL = tuple(
    name
    for name in VARIABLES
    if name.startswith(("smoothed", "fit_", "profile_", "posterior", "report_", "forecast_", "predicted"))
)
_LATER = {
    "model_steps",
    "code",
    "truth_rank",
    "suspect",
    "normalised_innovation",
    "mean_square_innovation",
    *OPTIONAL,
    *OWN_DIMENSIONS[6:],
}


def dimensions(name: str) -> tuple[str, ...]:
    if name in VARIABLES:
        return VARIABLES[name][0]
    return ("time",)


def is_by_time(name: str) -> bool:
    return "time" in dimensions(name)


def attributes(name: str) -> dict[str, Any]:
    attrs: dict[str, Any] = {"long_name": VARIABLES[name][1] if name in VARIABLES else name}
    if name == "status":
        attrs.update(flag_values=[0, 1, 2, 3], flag_meanings="pending done diverged failed")
    return attrs


class GivingUp(NamedTuple):
    """Of a trial: it is scored from the time with number `first_scored` on, and stopped at a mean error of `limit`."""

    first_scored: int
    limit: float | None


class Recorder:
    """The collectors for some rows of a run, and the record that they make.

    `smooth` is True for all the observations, or else a lag. `forecast` is the number of leads to score.
    """

    def __init__(
        self,
        method: Filter,
        seed: int,
        truth: Array | None,
        held_out: Array | None,
        smooth: bool | int,
        forecast: int,
        giving_up: GivingUp | None = None,
        has_reports: bool = False,
        predicts: bool = False,
    ) -> None:
        self._giving_up, self._has_reports = giving_up, has_reports
        self._summaries = Summaries(truth)
        self._health = HealthCheck(self._summaries)
        self._departures, self._predictions = Departures(), Predictions(seed) if predicts else None
        self._forecasts = self._held_out = self._kernels = self._smoothing = None
        if forecast:
            self._forecasts = Forecasts(forecast, seed, truth)
        if held_out is not None:
            self._held_out = HeldOutErrors(held_out)
        if most := kernels_kept(method):
            self._kernels = Kernels(most)
        if smooth:
            self._smoothing = Smoothing(
                None if smooth is True else smooth, seed, self._summaries, self._health
            )

    def collectors(self, model: Model) -> list[Collector]:
        optional: list[Collector | None] = [self._forecasts, self._held_out, self._kernels, self._smoothing]
        optional.append(self._predictions)
        if self._has_reports:
            optional.append(self._departures)
        if self._giving_up and self._giving_up.limit:
            error = functools.partial(self._error_at, model.state_angles)
            optional.append(GiveUp(error, self._giving_up.first_scored, self._giving_up.limit))
        return [self._summaries, *filter(None, optional), self._health]

    def _error_at(self, angles: Array | None, row: int) -> float:
        """The RMSE, or without a truth the CRPS of the next forecast."""
        if self._summaries.truth is None:
            assert self._forecasts is not None
            return float(self._forecasts.scores[2, row, 0])
        mean = self._summaries.values[0, row]
        errors = mean - nearest(self._summaries.truth[row], mean, angles)
        errors = errors[errors == errors]
        return math.sqrt(errors @ errors / max(len(errors), 1))

    def record(self, model: Model, outcome: Outcome, rows: Rows, data: Series | None) -> Record:
        """`data` is the user's series, if the observations were not simulated."""
        state, truth, times = outcome.state, self._summaries.truth, rows.times[: outcome.taken]
        if truth is not None:
            truth = truth[: outcome.taken]
        suspicion = reason_for(state.health, data)
        record: Record = {
            **_estimates(self._summaries.values, truth, model.state_angles),
            "observation": rows.values[: outcome.taken],
            **_named_diagnostics(self._summaries.diagnostics),
            "cpu_seconds": state.cpu_seconds,
            "model_steps": float(state.model_steps),
            "mean_square_innovation": self._health.evidence.squares,
            "suspect": float(bool(state.breakdown or suspicion)),
            "reason": "; it was suspect ".join(filter(None, (state.breakdown, suspicion))),
            "status": DIVERGED if state.breakdown else DONE,
        }
        if self._held_out:
            record["holdout_rmse"] = self._held_out.errors
        if self._smoothing:
            smoothed = _estimates(self._smoothing.values, truth, model.state_angles)
            record.update({new: smoothed[old] for old, new in SMOOTHED.items() if old in smoothed})
            if self._smoothing.paths.size:
                record["smoothed_path"] = self._smoothing.paths
        if self._forecasts:
            record.update(zip(OF_FORECASTS, self._forecasts.scores, strict=True))
        if self._predictions:
            predicted = self._predictions.values
            if model.sensor.sites is not None:  # the room for reports is not full at every time
                predicted = np.where(np.isnan(record["observation"]), np.nan, predicted)
            record.update(zip(OF_PREDICTIONS, predicted, strict=True))
        if kernels := self._kernels:
            record.update(zip(OF_KERNELS, (kernels.weights, kernels.means, kernels.covs), strict=True))
        if data is not None:
            record = _by_time({**record, "normalised_innovation": self._health.evidence.innovations}, times)
        if model.sensor.sites is not None:
            record.update(_report_sites(model, np.unique(times), record["observation"]))
        if data is not None and data.stations is not None:
            stations = data.stations[np.searchsorted(data.times, times)]
            record["report_station"] = np.where(np.isnan(record["observation"]), np.nan, stations)
            record.update(zip(OF_DEPARTURES, self._departures.values, strict=True))
        return record


def _named_diagnostics(diagnostics: dict[str, Array]) -> Record:
    named = {}
    for name, values in diagnostics.items():
        if name in _LATER:
            name = f"{name}_"
        if name in _RESERVED or not re.fullmatch(r"[A-Za-z]\w*", str(name), re.ASCII):
            raise InputError(f"a diagnostic cannot be called {name!r}: use a plain name that no result has")
        named[name] = values
    return named


def _report_sites(model: Model, times: Array, observations: Array) -> Record:
    sites = [model.sensor.at_time(time, None).sites for time in times.tolist()]
    places, variables, *_ = map(np.array, zip(*sites, strict=True))  # type: ignore[misc]
    is_made = ~np.isnan(observations)
    return {
        "report_place": np.where(is_made[..., None], places, np.nan),
        "report_variable": np.where(is_made, variables, np.nan),
    }


def _estimates(summaries: Array, truth: Array | None, angles: Array | None) -> Record:
    mean, std, lower, upper, _, ranks = summaries
    record = {"estimate": mean, "spread": std, "lower": lower, "upper": upper}
    if truth is None:
        return {**record, "rms_spread": np.sqrt(np.einsum("ij,ij->i", std, std) / mean.shape[1])}
    return {**record, **errors_against(truth, summaries[:5], angles), "truth_rank": ranks}


def reason_for(health: Health, data: Series | None) -> str:
    """Why a run is suspect, with the user's own times and names. Nothing if it is not."""
    if data is None or not health.cause:
        return health.reason()
    label = data.labels[np.searchsorted(data.times, health.since)]
    if data.sites is not None:
        data = replace(data, names=data.report_names(health.since), is_file=True)
    if data.labels.dtype.kind == "M":
        when = str(np.datetime_as_string(label, "auto"))
    else:
        when = f"{label:.12g}"
    return health.reason(when, data.names if data.is_file or not data.names[0].isdigit() else ())


def _by_time(record: Record, times: Array) -> Record:
    """One row for each distinct time: the results after its last observation."""
    if len(ends := last_rows(times)) == len(times):
        return record
    shortened = {name: value[ends] for name, value in record.items() if dimensions(name)}
    for name in ("observation", "normalised_innovation", "mean_square_innovation"):
        shortened[name] = means_by_time(times, record[name])
    starts = np.append(0, ends[:-1] + 1)
    shortened.update({name: record[name][starts] for name in OF_PREDICTIONS if name in record})
    return {**record, **shortened, "loglik": np.add.reduceat(record["loglik"], starts)}


class Scatter(NamedTuple):
    """Of the truth over time: each component's number of values and their mean, and the squares about those means."""

    counts: Array
    means: Array
    squares: Array

    @classmethod
    def of(cls, truth: Array, angles: Array | None) -> "Scatter":
        known, together = ~np.isnan(truth), gathered(truth, angles)
        with np.errstate(all="ignore"):
            means = together.sum(axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
            return cls(known.sum(axis=0), means, np.square(together - means).sum(where=known))

    def joined(self, other: "Scatter", angles: Array | None) -> "Scatter":
        counts, apart = self.counts + other.counts, nearest(other.means, self.means, angles) - self.means
        share = other.counts / np.maximum(counts, 1)
        between = np.sum(self.counts * share * apart**2)
        return Scatter(counts, self.means + share * apart, self.squares + other.squares + between)

    @property
    def std(self) -> float:
        if self.counts.any():
            return float(np.sqrt(self.squares / self.counts.sum()))
        return np.nan


def errors_against(truth: Array, summaries: Array, angles: Array | None) -> Record:
    """Scores over the components whose truth is known at each time. `summaries` is (5, time, d)."""
    mean, std, lower, upper, crps = summaries
    known = ~np.isnan(truth)
    counts, near = known.sum(axis=1), nearest(truth, mean, angles)
    with np.errstate(all="ignore"):
        rmse = np.sqrt(np.square(mean - near).sum(axis=1, where=known) / counts)
        return {
            "truth": truth,
            "rmse": rmse,
            "rms_spread": np.sqrt(np.square(std).mean(axis=1, where=known | (counts == 0)[:, None])),
            "crps": crps.sum(axis=1, where=known) / counts,
            "coverage": ((lower <= near) & (near <= upper)).sum(axis=1) / counts + 0 * rmse,
            "truth_std": Scatter.of(truth, angles).std,
        }


def kernels_kept(method: Any) -> int:
    if getattr(method, "keep_kernels", False):
        return int(method.kernels)
    return 0


# How much of a run's fields is kept.


def is_field(name: str) -> bool:
    """Whether the variable grows as the state's size times the run's length."""
    return "state" in dimensions(name)


class Storage(NamedTuple):
    keep_every: int = 1
    single_precision: bool = False

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> "Storage":
        """None stands for the default."""
        every = check("keep_every", Count | None, given.get("keep_every"))
        return cls(every or 1, bool(check("single_precision", bool | None, given.get("single_precision"))))

    def describe(self) -> dict[str, int]:
        """The settings that differ from the defaults."""
        return {key: value for key, value in self._asdict().items() if value != self._field_defaults[key]}

    def dtype_of(self, name: str) -> str:
        if self.single_precision and is_field(name):
            return "float32"
        return "float64"

    def is_kept(self, first: int, count: int, total: int) -> Array:
        """For `count` times from number `first` on. The last of all the times is always kept."""
        numbers = first + 1 + np.arange(count)
        return (numbers % self.keep_every == 0) | (numbers == total)

    def thinned(self, record: Record, first: int, total: int) -> Record:
        """With NaN in the fields of the times that are not kept."""
        if self == Storage():
            return record
        fields = {name: value.astype(self.dtype_of(name)) for name, value in record.items() if is_field(name)}
        for value in fields.values():
            value[~self.is_kept(first, len(value), total)] = np.nan
        return {**record, **fields}
