"""Scores from a cell's runs, and their intervals over seeds."""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from models.numerics.arrays import Array
from pipeline.cells.record import DIVERGED, DONE, FAILED, PENDING
from pipeline.store.reader import Leaf

# Bootstrap intervals over seeds.

RESAMPLES = 2000
FEWEST_SEEDS = 5  # for an interval: the fewest for which the tests check its coverage
MOST_GROUPS = 400  # more seeds than this are pooled into so many groups, which are resampled instead
# Scores for each row of counts (b, groups), which says how often each group is taken.
Statistic = Callable[[Array], Array]


@functools.lru_cache(maxsize=4)
def _counts(groups: int) -> Array:
    picks = np.random.default_rng(0).integers(groups, size=(RESAMPLES, groups))
    picks += groups * np.arange(RESAMPLES)[:, None]
    return np.bincount(picks.ravel(), minlength=RESAMPLES * groups).reshape(RESAMPLES, groups).astype(float)


def p_value(value: float, low: float, high: float, groups: int) -> float:
    """That the true score is 0, by Student's distribution with the scale of the interval's side towards 0."""
    if math.isnan(low):
        return math.nan
    freedom = min(groups, MOST_GROUPS) - 1
    reach = value - low if value > 0 else high - value
    if reach <= 0:
        return float(value == 0)
    return float(2 * special.stdtr(freedom, -special.stdtrit(freedom, 0.975) * abs(value) / reach))


def supported_interval(statistic: Statistic, groups: int, is_mean: bool) -> tuple[float, float, float]:
    """`interval`, but within the range of the scores that single runs and resamples of them have.

    A score that is no plain mean has a bias, which more seeds would remove. Its interval may reach that much further.
    """
    value, low, high = interval(statistic, groups)
    if math.isnan(low):
        return value, low, high
    with np.errstate(all="ignore"):
        single, resampled = statistic(np.eye(groups)), statistic(_counts(groups))
        unbiased = resampled + (0.0 if is_mean else value - resampled.mean())
    possible = np.concatenate([single, resampled, unbiased])
    return value, max(low, min(np.nanmin(possible), value)), min(high, max(np.nanmax(possible), value))


def why_no_interval(groups: int) -> str:
    return f"an interval needs {FEWEST_SEEDS} finished seeds, and there are {groups}" * (
        groups < FEWEST_SEEDS
    )


def interval(statistic: Statistic, groups: int) -> tuple[float, float, float]:
    """The score and its 95% interval: bootstrap percentiles, stretched as Student's t is for few seeds.

    A root of a mean over few seeds is too low, and resampling lowers it again. So the percentiles are
    centred on the score, and the interval reaches further on the side where more seeds would take it.
    """
    if not groups:
        return math.nan, math.nan, math.nan
    with np.errstate(all="ignore"):
        value = float(statistic(np.ones((1, groups)))[0])
        if groups < FEWEST_SEEDS or not math.isfinite(value):
            return value, math.nan, math.nan
        resampled = statistic(_counts(groups))
        low, high = np.quantile(resampled, [0.025, 0.975]) - resampled.mean()
        drift = value - resampled.mean()
    stretch = math.sqrt(groups / (groups - 1)) * special.stdtrit(groups - 1, 0.975) / special.ndtri(0.975)
    return value, value + stretch * low + min(drift, 0.0), value + stretch * high + max(drift, 0.0)


# One cell's runs, reduced in blocks to sums over groups of seeds. Every score is a function of these.

_BLOCK_VALUES = 2**17  # 1 MB of each variable in memory at a time
_SPREADS, _SHARE_OF_SIGNAL = 5.0, 0.1
_MOST_TIME_OFF_TRACK = 0.1  # these three are this project's convention; see docs/scores.md
COSTS = ("cpu_seconds", "model_steps")
SCORES = ("accumulated_rmse", "rmse", "spread_over_error", "coverage", "crps", "loglik", *COSTS)


@dataclass
class Totals:
    """`sums[name]` is (groups,), or (groups, time) for the squared error. Only finished runs are in them."""

    sums: dict[str, Array]
    counts: dict[str, int]
    first_scored: int
    median_rmse: float

    @property
    def groups(self) -> int:
        return len(self.sums["runs"])

    def statistic(self, name: str) -> Statistic:
        sums = self.sums
        if name == "accumulated_rmse" and "squared_error" in sums:
            return self._accumulated
        if name == "spread_over_error" and "variance" in sums:
            return lambda counts: np.sqrt(counts @ sums["variance"] / (counts @ sums["mean_square"]))
        return lambda counts: counts @ sums.get(name, np.nan * sums["runs"]) / (counts @ sums["runs"])

    def _accumulated(self, counts: Array) -> Array:
        errors, known = (self.sums[name][:, self.first_scored :] for name in ("squared_error", "known"))
        total = np.full(len(counts), 0.0 if known.any() else np.nan)
        for start in range(0, errors.shape[1], 256):
            part = slice(start, start + 256)
            total += np.sqrt(counts @ errors[:, part] / np.maximum(counts @ known[:, part], 1)).sum(axis=1)
        return total

    def score(self, name: str) -> tuple[float, float, float]:
        return supported_interval(self.statistic(name), self.groups, is_mean=name != "accumulated_rmse")

    def over_time(self, name: str, window: int) -> tuple[Array, Array, Array]:
        """The root mean of "squared_error" or "squared_spread" in windows of so many times, and its 95% band."""
        count = self.sums[name].shape[1] // window
        totals, known = (
            self.sums[key][:, : count * window].reshape(-1, count, window).sum(axis=2)
            for key in (name, "known")
        )
        with np.errstate(all="ignore"):
            mean = totals.sum(axis=0) / known.sum(axis=0)
            if self.groups < FEWEST_SEEDS:
                return np.sqrt(mean), np.nan * mean, np.nan * mean
            # Student's interval for the logarithm, since squared errors are skewed.
            share = np.sqrt(self.groups) * (totals - mean * known).std(axis=0, ddof=1) / totals.sum(axis=0)
            factor = np.exp(special.stdtrit(self.groups - 1, 0.975) * share / 2)
            single = np.sqrt(totals / known)
            low, high = np.fmin.reduce(single), np.fmax.reduce(single)
            return np.sqrt(mean), np.fmax(np.sqrt(mean) / factor, low), np.fmin(np.sqrt(mean) * factor, high)


def _per_run(leaf: Leaf, rows: Array) -> dict[str, Array]:
    scored = slice(leaf.burn_in_steps, None)
    loglik = leaf.read("loglik", rows)[:, scored]
    values = {
        "runs": np.ones(len(rows)),
        **{
            name: leaf.read(name, rows) for name in COSTS if name in leaf.dataset
        },  # format 1 counted no steps
        "loglik": loglik.sum(axis=1) if loglik.size else np.full(len(rows), np.nan),
    }
    if leaf.has_holdout:
        is_there = "holdout_rmse" in leaf.dataset
        if is_there:
            errors = leaf.read("holdout_rmse", rows)[:, scored]
        else:
            errors = np.full((len(rows), 1), np.nan)
        values["holdout_rmse"] = np.nanmean(errors, axis=1)
    if leaf.has_truth:
        rmse, spread = leaf.read("rmse", rows), leaf.read("rms_spread", rows)[:, scored]
        known, error = ~np.isnan(rmse), rmse[:, scored]
        off = (error > _SPREADS * spread) & (error > _SHARE_OF_SIGNAL * leaf.read("truth_std", rows)[:, None])
        values.update(
            squared_error=np.where(known, rmse**2, 0.0),
            squared_spread=np.where(known, leaf.read("rms_spread", rows) ** 2, 0.0),
            known=known,
            rmse=np.nanmean(error, axis=1),
            mean_square=np.nanmean(error**2, axis=1),
            variance=np.nanmean(spread**2 + 0 * error, axis=1),
            off_track=off.sum(axis=1) > _MOST_TIME_OFF_TRACK * known[:, scored].sum(axis=1),
            **{name: np.nanmean(leaf.read(name, rows)[:, scored], axis=1) for name in ("crps", "coverage")},
        )
    return values


@functools.lru_cache(maxsize=256)
def totals_of(leaf: Leaf) -> Totals:
    status = leaf.status
    rows = leaf.positions[status == DONE]
    groups, times = min(len(rows), MOST_GROUPS), leaf.dataset.sizes["time"]
    sums = {"runs": np.zeros(groups)}
    if leaf.has_truth:
        sums.update(
            {name: np.zeros((groups, times)) for name in ("squared_error", "squared_spread", "known")}
        )
    errors, block = [], max(_BLOCK_VALUES // times, 1)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for start in range(0, len(rows), block):
            values = _per_run(leaf, rows[start : start + block])
            owners = (start + np.arange(len(values["runs"]))) % groups
            for name, value in values.items():
                np.add.at(sums.setdefault(name, np.zeros(groups)), owners, value.astype(np.float64))
            errors.append(values.get("rmse", np.full(1, np.nan)))
    states = {"diverged": DIVERGED, "failed": FAILED, "pending": PENDING}
    counts = {name: int((status == code).sum()) for name, code in states.items()}
    counts.update(
        runs=len(rows) + counts["diverged"], lost=counts["diverged"] + int(np.sum(sums.get("off_track", 0)))
    )
    # Runs of store format 1 were not checked.
    if "suspect" in leaf.dataset:
        checked = leaf.read("suspect", rows)
    else:
        checked = np.full(len(rows), np.nan)
    counts.update(
        suspect=counts["diverged"] + int(np.nansum(checked)), unchecked=int(np.isnan(checked).sum())
    )
    return Totals(
        sums, counts, leaf.burn_in_steps, float(np.median(np.concatenate(errors))) if errors else np.nan
    )


def is_suspect(leaf: Leaf) -> bool:
    """Whether a run that is in its scores failed the health check."""
    counts = totals_of(leaf).counts
    return counts["suspect"] > counts["diverged"]


def headline(leaf: Leaf) -> str:
    """The score that ranks this cell's problem."""
    if not leaf.has_truth:
        if leaf.has_holdout:
            return "holdout_rmse"
        return "loglik"
    if leaf.burn_in_steps:
        return "rmse"
    return "accumulated_rmse"


def badness(leaf: Leaf, score: str | None = None) -> tuple[float, float]:
    """Sorts the best cell first. Divergence counts before the score, which leaves those runs out."""
    totals, score = totals_of(leaf), score or headline(leaf)
    with np.errstate(all="ignore"):
        if totals.groups:
            value = float(totals.statistic(score)(np.ones((1, totals.groups)))[0])
        else:
            value = np.nan
    if np.isnan(value):
        return np.inf, np.inf
    return totals.counts["diverged"] / totals.counts["runs"], -value if score == "loglik" else value
