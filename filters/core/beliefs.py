"""What a filter knows at one time: weighted points or a Gaussian mixture.

`summary(truth)` of either is (5, d): mean, standard deviation, 2.5% and 97.5% quantiles, and CRPS.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from filters.numerics.gaussians import factorise, log_kernels
from filters.numerics.weights import log_sum, resample, take
from models.arguments.settings import InputError
from models.numerics.arrays import Array, Field, rows
from models.numerics.draws import normals
from models.numerics.jit import compiled

# Weighted points, and their marginal summaries.
#
# The summary of 2,000 points is about 25 times as fast as that of NumPy and scoringrules
# (benchmarks/kernels.py).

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
def _summary_of_points(x: Array, weights: Array, correction: float, truth: Array) -> Array:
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
        if distance == distance:
            out[4, j] = max(distance - gini, 0.0)
        else:
            out[4, j] = np.nan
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
        if truth is None:
            truth = np.full(dim, np.nan)
        if self.weights is None:
            return _summary_of_points(
                rows(self.points), np.full(count, 1 / count), count / max(count - 1, 1), truth
            )
        points = self.points
        if not np.isfinite(np.vdot(points.T, points.T)):  # a runaway has no weight, but 0·∞ is NaN
            points = np.where(self.weights[:, None] > 0, points, 0.0)
        return _summary_of_points(rows(points), self.weights, 1.0, truth)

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
        if self.weights is None:
            weights = np.full(size, 1 / size)
        else:
            weights = self.weights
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


# A Gaussian mixture: the density that BSDEF learns, and with one kernel the Kalman filter's.

_Z975 = 1.959963984540054


@compiled
def _cdf(value: float, weights: Array, means: Array, stds: Array) -> float:
    total = 0.0
    for k in range(weights.size):
        total += weights[k] * 0.5 * math.erfc((means[k] - value) / (stds[k] * math.sqrt(2)))
    return total


@compiled
def _quantile(level: float, weights: Array, means: Array, stds: Array, halvings: int) -> float:
    low, high = np.inf, -np.inf
    for k in range(weights.size):
        low, high = min(low, means[k] - 9 * stds[k]), max(high, means[k] + 9 * stds[k])
    for _ in range(halvings):
        if _cdf((low + high) / 2, weights, means, stds) < level:
            low = (low + high) / 2
        else:
            high = (low + high) / 2
    return (low + high) / 2


@compiled
def _mean_distance(mean: float, std: float) -> float:
    """E|N(mean, std²)|."""
    z = mean / std
    return std * math.sqrt(2 / math.pi) * math.exp(-0.5 * z * z) + mean * math.erf(z / math.sqrt(2))


@compiled
def _summary_of_kernels(weights: Array, means: Array, covs: Array, truth: Array) -> Array:
    count, dim = means.shape
    out, centres, stds = np.empty((6, dim)), np.empty(count), np.empty(count)
    for j in range(dim):
        mean = variance = crps = 0.0
        for k in range(count):
            centres[k], stds[k] = means[k, j], np.sqrt(abs(covs[k, j, j]) + 1e-300)
            mean += weights[k] * centres[k]
        for k in range(count):
            variance += weights[k] * (stds[k] ** 2 + (centres[k] - mean) ** 2)
            crps += weights[k] * _mean_distance(centres[k] - truth[j], stds[k])
            for m in range(count):
                apart = _mean_distance(centres[k] - centres[m], math.hypot(stds[k], stds[m]))
                crps -= 0.5 * weights[k] * weights[m] * apart
        out[0, j], out[1, j], out[4, j] = mean, np.sqrt(variance), crps
        out[5, j] = _cdf(truth[j], weights, centres, stds)
        if count == 1:
            out[2, j], out[3, j] = mean - _Z975 * stds[0], mean + _Z975 * stds[0]
        else:
            out[2, j] = _quantile(0.025, weights, centres, stds, 30)
            out[3, j] = _quantile(0.975, weights, centres, stds, 30)
    return out


@compiled
def gaussian_summaries(means: Array, stds: Array, truth: Array, out: Array, first: int) -> None:
    """The summaries of one Gaussian a row, into out[:, first:]. The truth may have no rows."""
    for row in range(len(means)):
        for j in range(means.shape[1]):
            mean, std, at = means[row, j], max(stds[row, j], 1e-150), first + row
            out[0, at, j], out[1, at, j] = mean, std
            out[2, at, j], out[3, at, j] = mean - _Z975 * std, mean + _Z975 * std
            if len(truth):
                out[4, at, j] = _mean_distance(mean - truth[row, j], std) - std / math.sqrt(math.pi)
                out[5, at, j] = 0.5 * math.erfc((mean - truth[row, j]) / (std * math.sqrt(2)))


@dataclass(frozen=True, eq=False)
class Mixture:
    """A belief that is the Gaussian mixture Σₖ weights[k] · N(means[k], covs[k]).

    Args:
        weights: The kernels' weights (K,), which sum to 1.
        means: Their means (K, d).
        covs: Their covariances (K, d, d).
        carried: Whatever else the method needs at its next step, as arrays by name. `Online.save` keeps them.

    Examples:
        >>> both = filters.Mixture(np.array([0.5, 0.5]), np.array([[-3.0], [3.0]]), np.full((2, 1, 1), 16.0))
        >>> both.mean, both.std
        (array([0.]), array([5.]))
    """

    weights: Array
    means: Array
    covs: Array
    carried: dict[str, Array] = field(default_factory=dict, repr=False)

    @classmethod
    def gaussian(cls, mean: Array, cov: Array, carried: dict[str, Array] | None = None) -> "Mixture":
        """Make the mixture with one kernel.

        Args:
            mean: Its mean (d,).
            cov: Its covariance (d, d).
            carried: As for the class.

        Returns:
            The mixture.

        Examples:
            >>> filters.Mixture.gaussian(np.zeros(2), 4 * np.eye(2)).std
            array([2., 2.])
        """
        means, covs = np.array(mean[None], float, order="C"), np.array(cov[None], float, order="C")
        return cls(np.ones(1), means, covs, carried or {})

    @cached_property
    def factors(self) -> tuple[Array, Array, Array]:
        """The kernels' Cholesky roots (K, d, d), the roots' inverses, and the densities' log constants (K,)."""
        return factorise(self.covs)

    def log_terms(self, x: Array, weights: Array | None = None) -> Array:
        """Compute log(weight · kernel) for each kernel and point.

        Args:
            x: Points (n, d).
            weights: Weights (K,) to use in place of the mixture's own.

        Returns:
            An array (K, n).

        Examples:
            >>> normal = filters.Mixture.gaussian(np.zeros(1), np.eye(1))
            >>> normal.log_terms(np.zeros((3, 1))).shape
            (1, 3)
        """
        _, inverses, constants = self.factors
        return log_kernels(
            rows(x), self.weights if weights is None else weights, self.means, inverses, constants
        )

    def logpdf(self, x: ArrayLike) -> Array:
        """Compute the logarithm of the density.

        Args:
            x: Points (..., d). In one dimension the last axis may be left out.

        Returns:
            Values with shape (...).

        Examples:
            >>> normal = filters.Mixture.gaussian(np.zeros(1), np.eye(1))
            >>> normal.logpdf([0.0, 1.0]).round(3)
            array([-0.919, -1.419])
        """
        points, dim = np.asarray(x, dtype=np.float64), self.means.shape[1]
        if dim == 1 and (points.ndim < 2 or points.shape[-1] != 1):
            points = points[..., None]
        if points.shape[-1:] != (dim,):
            raise InputError(f"expected points of shape (..., {dim}), but got shape {points.shape}")
        with np.errstate(divide="ignore"):
            values = log_sum(self.log_terms(points.reshape(-1, dim))).reshape(points.shape[:-1])
        return np.where(np.isnan(points).any(axis=-1), np.nan, values)

    def pdf(self, x: ArrayLike) -> Array:
        """Compute the density.

        Args:
            x: Points (..., d). In one dimension the last axis may be left out.

        Returns:
            Values with shape (...).

        Examples:
            >>> normal = filters.Mixture.gaussian(np.zeros(1), np.eye(1))
            >>> normal.pdf([0.0, 1.0]).round(3)
            array([0.399, 0.242])
        """
        return np.exp(self.logpdf(x))

    def sample(self, count: int, rng: np.random.Generator | int | None = None) -> Array:
        """Draw independent points.

        Args:
            count: Number of draws.
            rng: A NumPy generator or a seed. None gives other draws at each call.

        Returns:
            Points (count, d).

        Examples:
            >>> normal = filters.Mixture.gaussian(np.zeros(1), np.eye(1))
            >>> normal.sample(100, rng=0).shape
            (100, 1)
        """
        rng = np.random.default_rng(rng)
        labels = rng.choice(len(self.weights), count, p=self.weights)
        points = normals(rng, count, self.means.shape[1])
        for k, root in enumerate(self.factors[0]):
            points[labels == k] = self.means[k] + points[labels == k] @ root.T
        return points

    def marginal(self, components: int | Sequence[int]) -> "Mixture":
        """Keep some components only.

        Args:
            components: One index or several, counted from 0.

        Returns:
            The mixture over those components.

        Examples:
            >>> filters.Mixture.gaussian(np.arange(3.0), np.eye(3)).marginal([0, 2]).mean
            array([0., 2.])
        """
        kept = np.atleast_1d(components)
        return Mixture(self.weights, self.means.take(kept, 1), self.covs.take(kept, 1).take(kept, 2))

    def _marginals(self) -> list[tuple[Array, Array, Array]]:
        stds = np.sqrt(np.diagonal(self.covs, axis1=1, axis2=2) + 1e-300)
        return [(self.weights, m.copy(), s.copy()) for m, s in zip(self.means.T, stds.T, strict=True)]

    def quantile(self, levels: ArrayLike) -> Array:
        """Compute the quantiles of each component.

        Args:
            levels: Probabilities strictly between 0 and 1, with any shape (...).

        Returns:
            An array (..., d).

        Examples:
            >>> normal = filters.Mixture.gaussian(np.zeros(1), np.eye(1))
            >>> normal.quantile(0.975).round(2)
            array([1.96])
        """
        wanted, marginals = np.asarray(levels, dtype=np.float64), self._marginals()
        if not ((wanted > 0) & (wanted < 1)).all():
            raise InputError(f"quantile levels must lie between 0 and 1, but are {levels!r}")
        values = [[_quantile(level, *marginal, 60) for marginal in marginals] for level in wanted.flat]
        return np.reshape(values, (*wanted.shape, len(marginals)))

    def expect(self, function: Field, points: int = 4096) -> Array:
        """Compute E[function(X)] by quasi-Monte Carlo.

        Args:
            function: Maps points (n, d) to values (n, ...).
            points: About how many Sobol' points each kernel gets.

        Returns:
            The expectation, with shape (...).

        Examples:
            >>> normal = filters.Mixture.gaussian(np.zeros(1), np.eye(1))
            >>> normal.expect(lambda x: x > 0)
            array([0.5])
        """
        from scipy.stats import qmc

        sobol = qmc.MultivariateNormalQMC(np.zeros(self.means.shape[1]), seed=0)
        draws = sobol.random(2 ** max(math.ceil(math.log2(points)) - 1, 0))
        draws = np.concatenate([draws, -draws])
        kernels = zip(self.means, self.factors[0], strict=True)
        averages = [np.mean(function(mean + draws @ root.T), axis=0) for mean, root in kernels]
        return np.average(averages, axis=0, weights=self.weights)

    def summary(self, truth: Array | None = None) -> Array:
        """Summarise each component.

        Args:
            truth: The true state (d,), which is needed for the CRPS alone.

        Returns:
            An array (5, d) of the mean, the standard deviation, the 2.5% and 97.5% quantiles, and the CRPS.

        Examples:
            >>> normal = filters.Mixture.gaussian(np.zeros(1), np.eye(1))
            >>> normal.summary()[:4, 0].round(2)
            array([ 0.  ,  1.  , -1.96,  1.96])
        """
        return self._ranked_summary(truth)[:5]

    def _ranked_summary(self, truth: Array | None) -> Array:
        """With a sixth row: the probability below the truth."""
        if truth is None:
            truth = np.full(self.means.shape[1], np.nan)
        return _summary_of_kernels(self.weights, self.means, self.covs, truth)

    @property
    def mean(self) -> Array:
        """The mean (d,)."""
        return self.weights @ self.means

    @property
    def cov(self) -> Array:
        """The covariance (d, d)."""
        offsets = self.means - self.mean
        within = self.weights @ self.covs.reshape(len(offsets), -1)
        return within.reshape(self.covs.shape[1:]) + (offsets.T * self.weights) @ offsets

    @property
    def std(self) -> Array:
        """The standard deviations (d,)."""
        return np.sqrt(np.diag(self.cov))


Belief = Ensemble | Mixture

# A belief as plain arrays, which a file can hold without pickles.

__all__ = ["Belief", "Ensemble", "Mixture"]
_CARRIED = "carried."


def as_arrays(belief: Belief) -> dict[str, Array]:
    arrays = {each.name: getattr(belief, each.name) for each in dataclasses.fields(belief)}
    arrays.update({_CARRIED + name: array for name, array in arrays.pop("carried").items()})
    return {name: array for name, array in arrays.items() if array is not None}


def from_arrays(arrays: dict[str, Array]) -> Belief:
    """Other arrays may be among them, if their names have a dot."""
    carried = {
        name.removeprefix(_CARRIED): array for name, array in arrays.items() if name.startswith(_CARRIED)
    }
    parts = {name: array for name, array in arrays.items() if "." not in name}
    return (Ensemble if "points" in parts else Mixture)(**parts, carried=carried)
