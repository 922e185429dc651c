"""Weighted points, and their marginal summaries.

The summary of 2,000 points is about 25 times as fast as that of NumPy and scoringrules
(benchmarks/kernels.py).
"""

from dataclasses import dataclass, field

import numpy as np

from filters.numerics.weights import resample, take
from models.numerics.arrays import Array, Field, rows
from models.numerics.jit import compiled

_SORTED_UP_TO = 128  # points; the insertion sort is quadratic
_BINS = 512  # each is then 0.025 deviations wide
_REACH = 6.5  # deviations; by Cantelli's inequality the 95% band lies inside


@compiled
def _by_sorting(values: Array, weights: Array) -> tuple[float, float, float]:
    """Hazen's 2.5% and 97.5% quantiles, and ½E|X − X′|."""
    order = np.empty(values.size, np.int64)
    for i in range(values.size):
        place = i
        while place > 0 and values[order[place - 1]] > values[i]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = i
    lower = upper = last = np.nan
    below = level = gini = 0.0
    for rank in range(order.size):
        i = int(order[rank])
        if weights[i] == 0:
            continue
        value, middle = values[i], below + weights[i] / 2
        if below == 0:
            lower = upper = last = value
        gini += below * (1 - below) * (value - last)
        if level < 0.025:
            lower = last + (value - last) * min((0.025 - level) / (middle - level), 1.0)
        if level < 0.975:
            upper = last + (value - last) * min((0.975 - level) / (middle - level), 1.0)
        last, level, below = value, middle, below + weights[i]
    return lower, upper, gini


@compiled
def _by_binning(values: Array, weights: Array, mean: float, std: float) -> tuple[float, float, float]:
    """The same from a histogram, which costs a tenth of a sort and is good to 0.03 deviations."""
    start, width = mean - _REACH * std, 2 * _REACH * std / _BINS
    masses, bins = np.zeros(_BINS), np.empty(values.size, np.uint32)
    gini = 0.0
    for i in range(values.size):
        bins[i] = np.int32(min(max((values[i] - start) / width, 0.0), _BINS - 1.0))
        gini += weights[i] * max(abs(values[i] - mean) - _REACH * std, 0.0)
    for i in range(values.size):
        masses[bins[i]] += weights[i]
    lower = upper = below = 0.0
    for b in range(_BINS):
        above = below + masses[b]
        if below < 0.025 <= above:
            lower = start + width * (b + (0.025 - below) / masses[b])
        if below < 0.975 <= above:
            upper = start + width * (b + (0.975 - below) / masses[b])
        gini += width * above * (1 - above)
        below = above
    return lower, upper, gini


@compiled
def _summary(x: Array, weights: Array, correction: float, truth: Array) -> Array:
    out = np.full((6, len(x)), np.nan)
    for j in range(len(x)):
        values = x[j]
        mean = variance = distance = below = 0.0
        for i in range(values.size):
            mean += weights[i] * values[i]
        for i in range(values.size):
            variance += weights[i] * (values[i] - mean) ** 2
            distance += weights[i] * abs(values[i] - truth[j])
            below += weights[i] * (values[i] < truth[j])
        if not variance < 1e300:
            continue
        if variance < 1e-280:
            lower, upper, gini = mean, mean, 0.0
        elif values.size <= _SORTED_UP_TO:
            lower, upper, gini = _by_sorting(values, weights)
        else:
            lower, upper, gini = _by_binning(values, weights, mean, np.sqrt(variance))
        out[0, j], out[1, j], out[2, j], out[3, j] = mean, np.sqrt(variance * correction), lower, upper
        out[4, j] = max(distance - gini, 0.0) if distance == distance else np.nan
        out[5, j] = below if distance == distance else np.nan
    return out


@dataclass(frozen=True, eq=False)
class Ensemble:
    """A belief that is made of weighted points.

    Args:
        points: The points (n, d).
        weights: Their weights (n,), which sum to 1. None means equal weights.
        carried: Whatever else the method needs at its next step, as arrays by name. `Online.save` keeps them.

    Examples:
        >>> filters.Ensemble(np.array([[0.0], [4.0]]), np.array([0.75, 0.25])).mean
        array([1.])
    """

    points: Array
    weights: Array | None = None
    carried: dict[str, Array] = field(default_factory=dict, repr=False)

    def summary(self, truth: Array | None = None) -> Array:
        """Summarise each component.

        Args:
            truth: The true state (d,), which is needed for the CRPS alone.

        Returns:
            An array (5, d) of the mean, the standard deviation, the 2.5% and 97.5% quantiles, and the CRPS.

        Examples:
            >>> belief = filters.Ensemble(np.array([[0.0], [2.0], [4.0]]))
            >>> belief.summary()[:4, 0]
            array([2., 2., 0., 4.])
        """
        return self._ranked_summary(truth)[:5]

    def _ranked_summary(self, truth: Array | None) -> Array:
        """With a sixth row: the weight below the truth."""
        count, dim = self.points.shape
        truth = np.full(dim, np.nan) if truth is None else truth
        if self.weights is None:
            return _summary(rows(self.points), np.full(count, 1 / count), count / max(count - 1, 1), truth)
        points = self.points
        if not np.isfinite(np.vdot(points.T, points.T)):  # a runaway has no weight, but 0·∞ is NaN
            points = np.where(self.weights[:, None] > 0, points, 0.0)
        return _summary(rows(points), self.weights, 1.0, truth)

    @property
    def mean(self) -> Array:
        """The weighted mean (d,)."""
        return self.summary()[0]

    @property
    def std(self) -> Array:
        """The standard deviations (d,). With equal weights, the variance is divided by n − 1."""
        return self.summary()[1]

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw from the points by systematic resampling, in random order.

        Args:
            count: Number of draws.
            rng: A NumPy generator.

        Returns:
            Points (count, d).

        Examples:
            >>> belief = filters.Ensemble(np.array([[0.0], [2.0], [4.0]]))
            >>> belief.sample(6, np.random.default_rng(0)).shape
            (6, 1)
        """
        size = len(self.points)
        weights = np.full(size, 1 / size) if self.weights is None else self.weights
        return take(self.points, rng.permutation(resample(weights, count, rng)))

    def expect(self, function: Field) -> Array:
        """Compute E[function(X)].

        Args:
            function: Maps points (n, d) to values (n, ...).

        Returns:
            The weighted mean of the values, with shape (...).

        Examples:
            >>> belief = filters.Ensemble(np.array([[0.0], [2.0], [4.0]]))
            >>> belief.expect(lambda x: x + 1)
            array([3.])
        """
        return np.average(function(self.points), axis=0, weights=self.weights)
