"""The paths from the kernels to the newest observation: their draws, their window and its length."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from filters.bsdef.learning import kernels_supported, supports_mixture
from filters.bsdef.voids import void_share
from filters.core.beliefs import Mixture
from filters.core.intervals import Interval, extended, intervals_of, noisy_interval
from filters.numerics.gaussians import centre, factorise, products, root_of
from filters.numerics.weights import log_sum
from models import Model, Stream
from models.numerics.arrays import Array, rows
from models.numerics.jit import compiled

# Draws from kernels: in mirrored pairs, with their first two moments exact.

_FLATTENING = 0.4  # kernels get samples in proportion to this power of their weight


class Draws(NamedTuple):
    """Standard normal draws (D, 2·pairs). Column i + pairs is the partner of column i.

    Kernel k owns the pairs from ends[k] to ends[k + 1].
    """

    standard: Array
    ends: Array

    @property
    def counts(self) -> Array:
        return 2.0 * (self.ends[1:] - self.ends[:-1])

    def of(self, values: Array, kernel: int) -> Array:
        """The columns of values (..., 2·pairs) that belong to one kernel."""
        if len(self.ends) == 2:
            return values
        start, stop, pairs = self.ends[kernel], self.ends[kernel + 1], self.ends[-1]
        return np.concatenate([values[..., start:stop], values[..., pairs + start : pairs + stop]], axis=-1)

    def placed(self, kernels: Mixture) -> Array:
        """The draws as points (D, 2·pairs) of these kernels."""
        return _place(self.standard, self.ends, kernels.means, kernels.factors[0])


@compiled
def _place(standard: Array, ends: Array, means: Array, roots: Array) -> Array:
    pairs = ends[-1]
    if len(means) == 1:
        points = np.dot(roots[0], standard)
        for j in range(len(points)):
            for i in range(2 * pairs):
                points[j, i] += means[0, j]
        return points
    points = np.empty_like(standard)
    for k in range(len(means)):
        for half in (0, pairs):
            part = slice(half + ends[k], half + ends[k + 1])
            for j in range(len(points)):
                target = points[j, part]
                target[:] = means[k, j]
                for m in range(j + 1):
                    source, factor = standard[m, part], roots[k, j, m]
                    for i in range(target.size):
                        target[i] += factor * source[i]
    return points


def allot(weights: Array, total: int, least: int) -> Array:
    """Pairs for each kernel. A weak kernel gets more than its weight, which keeps its mode alive."""
    if len(weights) == 1:
        return np.array([max(total // 2, least)])
    least = max(least, total // (8 * len(weights)))
    flat = weights**_FLATTENING
    return least + (max(total // 2 - least * len(weights), 0) * flat / flat.sum()).astype(np.int64)


def _whitened(draws: Array) -> Array:
    return factorise(products(draws, draws, True)[None] / draws.shape[1])[1][0] @ draws


@compiled
def _mirrored(normals: Array, ends: Array) -> Array:
    """The same as `_whitened` for many small kernels at once, by Gram–Schmidt, followed by the mirror images."""
    pairs, out = ends[-1], np.empty((len(normals), 2 * ends[-1]))
    for k in range(len(ends) - 1):
        for j in range(len(normals)):
            own = normals[j, ends[k] : ends[k + 1]]
            for m in range(j + 1):
                other, overlap = normals[m, ends[k] : ends[k + 1]], 0.0
                for i in range(own.size):
                    overlap += own[i] * other[i]
                share = overlap / own.size if m < j else 1 - np.sqrt(own.size / overlap)
                for i in range(own.size):
                    own[i] -= share * other[i]
            for i in range(own.size):
                out[j, ends[k] + i], out[j, pairs + ends[k] + i] = own[i], -own[i]
    return out


def draw(pairs: Array, dim: int, rng: Stream, antithetic: bool = True) -> Draws:
    """So many pairs for each kernel, which must be more than `dim`."""
    ends = np.concatenate([[0], pairs.cumsum()])
    if antithetic and len(pairs) > 1:
        return Draws(_mirrored(rng.normals(int(ends[-1]), dim).T, ends), ends)
    standard = np.empty((dim, 2, ends[-1]))
    for start, stop in zip(ends[:-1].tolist(), ends[1:].tolist(), strict=True):
        if antithetic:
            standard[:, 0, start:stop] = block = _whitened(rng.normals(stop - start, dim).T)
            np.negative(block, out=standard[:, 1, start:stop])
        else:
            centre(block := rng.normals(2 * (stop - start), dim).T)
            standard[:, :, start:stop] = _whitened(block).reshape(dim, 2, -1)
    return Draws(standard.reshape(dim, -1), ends)


# The interval of time from the kernels to the newest observation, and the paths across it.


def _log_standard(points: Array) -> Array:
    return -0.5 * (np.einsum("ji,ji->i", points, points) + len(points) * math.log(2 * math.pi))


class Proposal(NamedTuple):
    """Kernels in window coordinates, the draws from them, and what the pass is for.

    `bridges` is the generator's state for the noise that the control vector does not fix, if there is any.
    """

    kernels: Mixture
    draws: Draws
    bridges: Any
    linearises: bool
    is_weighed: bool
    runs: int

    @property
    def masses(self) -> Array:
        """The weights with which the draws stand for the kernels."""
        return np.tile(np.repeat(self.kernels.weights / self.draws.counts, np.diff(self.draws.ends)), 2)

    def of_heaviest(self, values: Array) -> Array:
        return self.draws.of(values, int(self.kernels.weights.argmax()))

    def log_drawn(self, points: Array) -> Array:
        """The logarithm of the expected number of draws in a unit volume at points (D, n)."""
        return log_sum(self.kernels.log_terms(points.T, self.draws.counts))

    def log_own(self, points: Array) -> Array:
        """The same at its own draws, which is cheaper for one kernel."""
        if len(self.kernels.weights) > 1:
            return self.log_drawn(points)
        volume = np.log(self.kernels.factors[0][0].diagonal()).sum()
        return _log_standard(self.draws.standard) + (math.log(points.shape[1]) - volume)


class Paths(NamedTuple):
    """Control vectors (D, n), as `points` in window coordinates and as they are, and the states (d, n) at each time."""

    proposal: Proposal
    points: Array
    controls: Array
    states: list[Array]

    def joined(self, new: "Paths") -> "Paths":
        def both(ours: Array, theirs: Array) -> Array:
            return np.concatenate([ours, theirs], axis=1)

        states = list(map(both, self.states, new.states))
        return Paths(new.proposal, both(self.points, new.points), both(self.controls, new.controls), states)


def noise_width(interval: Interval) -> int:
    """How many entries of the control vector the interval's noise takes."""
    model, start, step, count = interval
    if model.is_deterministic or model.is_simulator or not count:
        return 0
    return model.noise_at(start, step).width


def crossed(states: Array, noise: Array, interval: Interval, stop: float, rng: Stream, sign: float) -> Array:
    """The states (d, n) at the interval's end. `noise` and `sign` are as for `noisy_interval`."""
    model = interval.model
    if len(noise):
        return rows(noisy_interval(states.T, noise, interval, rng, sign))
    if model.is_simulator or model.bounds:
        return rows(model.advance(states.T, interval.start, stop, rng))
    return rows(model.flow(states.T, *interval[1:]))  # the same, without working out the substeps again


class Window:
    """A path is fixed by its control vector: the state at times[0], and each interval's total process noise.

    `kernels` is the control vector's density given the earlier observations, without the last interval's noise.
    `prior` is the whole control vector's density in window coordinates, in which it has mean 0 and covariance I.
    """

    def __init__(self, model: Model, kernels: Mixture, times: list[float], inputs: Array | None) -> None:
        self.model, self.times, self.inputs = model, times, extended(model, inputs, len(times) - 1)
        self.intervals = intervals_of(model, times, self.inputs)
        self.widths = [noise_width(interval) for interval in self.intervals]
        count, known = kernels.means.shape
        self.dim = known + self.widths[-1]
        means, covs = np.zeros((count, self.dim)), np.empty((count, self.dim, self.dim))
        covs[:] = np.eye(self.dim)
        if count == 1:
            self.mean, ((self.root,), (self._inverse,), _) = kernels.means[0], kernels.factors
        else:
            self.mean, ((self.root,), (inverse,), _) = kernels.mean, factorise(kernels.cov[None])
            roots = inverse @ kernels.factors[0]
            means[:, :known], covs[:, :known, :known] = (
                (kernels.means - self.mean) @ inverse.T,
                roots @ roots.mT,
            )
        self.prior = Mixture(kernels.weights, means, covs)

    @property
    def lag(self) -> int:
        return len(self.intervals) - 1

    @cached_property
    def has_bridges(self) -> bool:
        """Whether some of the noise is not in the control vector."""
        pairs = zip(self.intervals, self.widths, strict=True)
        return self.model.is_simulator or any(width and interval.substeps > 1 for interval, width in pairs)

    def log_prior(self, points: Array) -> Array:
        if len(self.prior.weights) == 1:
            return _log_standard(points)
        return log_sum(self.prior.log_terms(points.T))

    def whitened(self, gaussian: Mixture) -> Mixture:
        """A Gaussian over the same variables as the one kernel, in window coordinates."""
        mean, cov, known, inverse = gaussian.means[0], gaussian.covs[0], len(self.mean), self._inverse
        means, covs = self.prior.means.copy(), self.prior.covs.copy()
        root = inverse @ root_of(cov)
        means[0, :known], covs[0, :known, :known] = inverse @ (mean - self.mean), root @ root.T
        return Mixture(self.prior.weights, means, covs)

    def run(self, proposal: Proposal, rng: Stream) -> Paths:
        """Run the model from the proposal's draws.

        How an interval's noise is spread over its substeps is drawn afresh, as a Brownian bridge. The two
        points of a pair mirror one bridge. For a linearisation they share it, so that it adds no noise to the slope.
        """
        points, sign = proposal.draws.placed(proposal.kernels), 1.0 if proposal.linearises else -1.0
        if proposal.bridges:
            rng.bit_generator.state = proposal.bridges
        known, row = len(self.mean), self.model.dim
        controls = np.empty_like(points)
        np.matmul(self.root, points[:known], out=controls[:known])
        controls[:known] += self.mean[:, None]
        controls[known:] = points[known:]
        states = [controls[:row]]
        for interval, width, stop in zip(self.intervals, self.widths, self.times[1:], strict=True):
            states.append(crossed(states[-1], controls[row : row + width], interval, stop, rng, sign))
            row += width
        return Paths(proposal, points, controls, states)

    def controls_from(self, paths: Paths, index: int) -> Array:
        """The same paths' controls in a window that starts at times[index]."""
        later = paths.controls[self.model.dim + sum(self.widths[:index]) :]
        return np.concatenate([paths.states[index], later]) if len(later) else paths.states[index]


# How many observations back the kernels stay.

# Effective shares of the samples. Between 0.15 and 0.5 the error of Lorenz-96 changes by under 2%.
EVEN, _UNEVEN = 0.4, 0.25
LINEAR = 1e-12  # a nonlinearity that is rounding error
_THIN = 0.3  # a nonlinearity that fills half of one direction's variance: worth the variables that noise adds
_CURVED = 0.01  # share of a component's variance
_SAMPLES_PER_VARIABLE = 8  # a covariance from fewer is too noisy to be worth a lag
_NATS_PER_COMPONENT = 0.3  # at 1.2 the error on Rössler's attractor was up to 40% larger


def next_lag(window: Window, effective_share: float, nonlinearity: float, samples: int, kernels: int) -> int:
    """One more while the weights stay even, one fewer when they do not, and none where it cannot help."""
    dim, width = window.model.dim, max(window.widths)
    if not nonlinearity > (_THIN if width else LINEAR):
        return 0
    lag = window.lag + (effective_share > EVEN) - (effective_share < _UNEVEN)
    while lag > 0 and width and not _affordable(dim, width, lag, samples, kernels):
        lag -= 1
    return max(lag, 0)


def void_share_of(paths: Paths, present: Mixture, climate: Array) -> float:
    """What a line leaves of a mirrored pair is its sum."""
    plus, minus = np.hsplit(paths.proposal.of_heaviest(paths.states[-1]), 2)
    is_curved = (plus + minus).var(axis=1) > _CURVED * np.square(plus - minus).mean(axis=1)
    return void_share(is_curved, present.std**2, climate)


def informed_lag(information: list[float], dim: int) -> int:
    """The most observations, of those that brought this information, that the kernels should stay behind.

    Each observation squeezes the control vector's density. In the end that is as thin and curved a sheet as the
    present's, and the weights do not show it, because each step's kernels have hidden the last step's loss.
    """
    return max(int((np.cumsum(information[::-1]) <= _NATS_PER_COMPONENT * dim).sum()), 1)


def _affordable(dim: int, width: int, lag: int, samples: int, kernels: int) -> bool:
    """Each interval's noise adds variables. They must not crowd out the kernels that hold several modes."""
    if supports_mixture(samples, dim):
        return kernels_supported(samples, dim + lag * width) >= kernels
    return _SAMPLES_PER_VARIABLE * (dim + (lag + 1) * width) <= samples
