"""Bootstrap intervals over seeds."""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from models.numerics.arrays import Array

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
    freedom, reach = min(groups, MOST_GROUPS) - 1, value - low if value > 0 else high - value
    if reach <= 0:
        return float(value == 0)
    return float(2 * special.stdtr(freedom, -special.stdtrit(freedom, 0.975) * abs(value) / reach))


def holm(p_values: Array, count: int) -> Array:
    """Adjusted by Holm's (1979) method, for `count` comparisons of which these may be some."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.minimum(
        np.maximum.accumulate((count - np.arange(len(order))) * p_values[order]), 1.0
    )
    return adjusted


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
