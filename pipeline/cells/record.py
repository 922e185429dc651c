"""The variables of one run: what a store keeps for a seed, and what `assimilate` returns."""

import re
from typing import Any

import numpy as np

from filters.core.loop import Track
from models import InputError
from models.arrays import Array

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
    "reason": ((), "why the run diverged or failed"),
    "status": ((), "state of the run"),
    "truth": (_BY_STATE, "true state"),
    "rmse": (("time",), "root mean square error over components"),
    "crps": (("time",), "continuous ranked probability score, mean over components"),
    "coverage": (("time",), "share of components inside the 95% band"),
    "truth_std": ((), "root mean variance of the truth over time"),
    "kernel_weight": (("time", "kernel"), "kernel weights; 0 for an unused kernel"),
    "kernel_mean": (("time", "kernel", "state"), "kernel centres"),
    "kernel_cov": (("time", "kernel", "state", "state2"), "kernel covariances"),
}
OF_TRUTH = ("truth", "rmse", "crps", "coverage", "truth_std")
OF_KERNELS = ("kernel_weight", "kernel_mean", "kernel_cov")
_RESERVED = {*VARIABLES, "seed", "time", "state", "state2", "channel", "kernel"} - {"loglik"}


def dimensions(name: str) -> tuple[str, ...]:
    return VARIABLES[name][0] if name in VARIABLES else ("time",)


def attributes(name: str) -> dict[str, Any]:
    attrs: dict[str, Any] = {"long_name": VARIABLES[name][1] if name in VARIABLES else name}
    if name == "status":
        attrs.update(flag_values=[0, 1, 2, 3], flag_meanings="pending done diverged failed")
    return attrs


def to_record(track: Track, observations: Array, truth: Array | None, kernels: int = 0) -> Record:
    mean, std, lower, upper, _ = track.summaries
    dim = mean.shape[1]
    for name in track.diagnostics:
        if name in _RESERVED or not re.fullmatch(r"[A-Za-z]\w*", str(name), re.ASCII):
            raise InputError(f"a diagnostic cannot be called {name!r}: use a plain name that no result has")
    record: Record = {
        "estimate": mean,
        "spread": std,
        "lower": lower,
        "upper": upper,
        "observation": observations,
        **track.diagnostics,
        "cpu_seconds": track.cpu_seconds,
        "model_steps": float(track.model_steps),
        "reason": track.breakdown,
        "status": DIVERGED if track.breakdown else DONE,
    }
    if truth is None:
        record["rms_spread"] = np.sqrt(np.einsum("ij,ij->i", std, std) / dim)
    else:
        record.update(errors_against(truth, track.summaries))
    if kernels:
        weights = record["kernel_weight"] = np.zeros((len(mean), kernels))
        means = record["kernel_mean"] = np.full((len(mean), kernels, dim), np.nan)
        covs = record["kernel_cov"] = np.full((len(mean), kernels, dim, dim), np.nan)
        for index, mixture in enumerate(track.kernels):
            used = index, slice(len(mixture.weights))
            weights[used], means[used], covs[used] = mixture.weights, mixture.means, mixture.covs
    return record


def errors_against(truth: Array, summaries: Array) -> Record:
    """Scores over the components whose truth is known at each time. `summaries` is (5, time, d)."""
    mean, std, lower, upper, crps = summaries
    known = ~np.isnan(truth)
    counts = known.sum(axis=1)
    with np.errstate(all="ignore"):
        rmse = np.sqrt(np.square(mean - truth).sum(axis=1, where=known) / counts)
        deviations = truth - truth.sum(axis=0, where=known) / known.sum(axis=0)
        return {
            "truth": truth,
            "rmse": rmse,
            "rms_spread": np.sqrt(np.square(std).mean(axis=1, where=known | (counts == 0)[:, None])),
            "crps": crps.sum(axis=1, where=known) / counts,
            "coverage": ((lower <= truth) & (truth <= upper)).sum(axis=1) / counts + 0 * rmse,
            "truth_std": np.sqrt(np.square(deviations).sum(where=known) / counts.sum()),
        }


def kernels_kept(method: Any) -> int:
    return int(method.kernels) if getattr(method, "keep_kernels", False) else 0
