"""The variables of one run: what a store keeps for a seed, and what `assimilate` returns."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from filters.core import forecasts
from filters.core.health import Health
from filters.core.loop import Track
from models import InputError
from models.numerics.angles import gathered, nearest
from models.numerics.arrays import Array, last_rows
from pipeline.data.matching.repeats import means_by_time
from pipeline.data.series import Series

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
OF_DATA = ("normalised_innovation",)
_RESERVED = {*VARIABLES, *OWN_DIMENSIONS} - {"loglik"}
# These names were once free for a user's diagnostics. Such a diagnostic gains an underscore.
OPTIONAL = tuple(
    name
    for name in VARIABLES
    if name.startswith(("smoothed", "fit_", "profile_", "posterior", "report_", "forecast_"))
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
    return VARIABLES[name][0] if name in VARIABLES else ("time",)


def attributes(name: str) -> dict[str, Any]:
    attrs: dict[str, Any] = {"long_name": VARIABLES[name][1] if name in VARIABLES else name}
    if name == "status":
        attrs.update(flag_values=[0, 1, 2, 3], flag_meanings="pending done diverged failed")
    return attrs


def to_record(
    track: Track,
    observations: Array,
    truth: Array | None,
    kernels: int = 0,
    data: Series | None = None,
    first: int = 0,
) -> Record:
    """`data` is the user's series, if the observations were not simulated. The track begins at its row `first`."""
    mean = track.summaries[0]
    dim, suspicion = mean.shape[1], reason_for(track.health, data)
    diagnostics = {f"{name}_" if name in _LATER else name: value for name, value in track.diagnostics.items()}
    for name in diagnostics:
        if name in _RESERVED or not re.fullmatch(r"[A-Za-z]\w*", str(name), re.ASCII):
            raise InputError(f"a diagnostic cannot be called {name!r}: use a plain name that no result has")
    record: Record = {
        **_estimates(track.summaries, truth, track.angles),
        "observation": observations,
        **diagnostics,
        "cpu_seconds": track.cpu_seconds,
        "model_steps": float(track.model_steps),
        "mean_square_innovation": track.evidence.squares if track.evidence else np.full(len(mean), np.nan),
        "suspect": float(bool(track.breakdown or suspicion)),
        "reason": "; it was suspect ".join(filter(None, (track.breakdown, suspicion))),
        "status": DIVERGED if track.breakdown else DONE,
    }
    if track.smoothed is not None:
        own = _estimates(track.smoothed, truth, track.angles)
        record.update({new: own[old] for old, new in SMOOTHED.items() if old in own})
        record.update({"smoothed_path": track.paths} if np.size(track.paths) else {})
    if track.forecasts:
        record.update(zip(forecasts.NAMES, track.forecasts.scores, strict=True))
    if kernels:
        weights = record["kernel_weight"] = np.zeros((len(mean), kernels))
        means = record["kernel_mean"] = np.full((len(mean), kernels, dim), np.nan)
        covs = record["kernel_cov"] = np.full((len(mean), kernels, dim, dim), np.nan)
        for index, mixture in enumerate(track.kernels):
            used = index, slice(len(mixture.weights))
            weights[used], means[used], covs[used] = mixture.weights, mixture.means, mixture.covs
    if data is None:
        return record
    assert track.evidence is not None
    times = data.times[first : first + len(mean)]
    return _by_time({**record, "normalised_innovation": track.evidence.innovations}, times)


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
    when = str(np.datetime_as_string(label, "auto")) if data.labels.dtype.kind == "M" else f"{label:.12g}"
    return health.reason(when, data.names if data.is_file or not data.names[0].isdigit() else ())


def _by_time(record: Record, times: Array) -> Record:
    """One row for each distinct time: the results after its last observation."""
    if len(ends := last_rows(times)) == len(times):
        return record
    shortened = {name: value[ends] for name, value in record.items() if dimensions(name)}
    for name in ("observation", "normalised_innovation", "mean_square_innovation"):
        shortened[name] = means_by_time(times, record[name])
    return {**record, **shortened, "loglik": np.add.reduceat(record["loglik"], np.append(0, ends[:-1] + 1))}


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
        return float(np.sqrt(self.squares / self.counts.sum())) if self.counts.any() else np.nan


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
    return int(method.kernels) if getattr(method, "keep_kernels", False) else 0
