"""Smoothing: each step leaves a backward kernel p(earlier state | later state), and these are followed in turn."""

import functools
import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from filters.core.beliefs import Belief, Ensemble, Mixture
from filters.core.step import BackwardKernel
from filters.numerics.gaussians import centre, factorise, moments
from filters.numerics.patches import grid_patches, information_sums
from filters.numerics.roots import Gaussian, triangular
from filters.numerics.weights import resample, take
from models import Model, Observation, Stream
from models.geometry import Geometry
from models.noise import Noise
from models.numerics.arrays import Array, rows
from models.numerics.jit import compiled

# The one backward pass, over all the backward kernels or over the last few.


class Chain(list[BackwardKernel]):
    """Several steps' backward kernels as one, such as those of the rows that share a time."""

    def last(self, rng: Stream) -> Any:
        return self[-1].last(rng)

    def back(self, state: Any, rng: Stream) -> Any:
        for kernel in reversed(self):
            state = kernel.back(state, rng)
        return state

    def belief(self, state: Any) -> Belief:
        return self[0].belief(state)


class Smoother:
    """`ends` are the last rows of the distinct times. With a `lag`, only so many times are kept."""

    def __init__(self, lag: int | None, seed: int, ends: Array) -> None:
        self._backward_kernels: deque[BackwardKernel] = deque(maxlen=lag)
        self._rng, self._ends, self._row, self._time = Stream.of(seed, "smoother"), ends, -1, -1
        self._open, self._newest = Chain(), Chain()

    def add(self, kernel: BackwardKernel) -> Iterator[tuple[int, Belief]]:
        """Take the next row's backward kernel. Yields the row whose lag is now complete, if any, with its belief."""
        self._open.append(kernel)
        self._row += 1
        if self._row < self._ends[self._time + 1]:
            return
        self._time, self._newest, self._open = self._time + 1, self._open, Chain()
        if self._time:  # the first backward kernel leads to the prior's time
            self._backward_kernels.append(self._newest)
        if len(self._backward_kernels) == self._backward_kernels.maxlen:
            ((time, earliest, state),) = deque(self._walk(kernel.last(self._rng)), maxlen=1)
            yield self._ends[time], earliest.belief(state)

    def finish(self, with_last: bool) -> Iterator[tuple[int, Belief]]:
        """The other rows, from the latest to the earliest. The last row is for kernels whose states are points."""
        state = self._newest.last(self._rng)
        if with_last:
            yield self._row, self._newest.belief(state)
        for time, kernel, earlier in self._walk(state):
            if self._time - time != self._backward_kernels.maxlen:
                yield self._ends[time], kernel.belief(earlier)

    def _walk(self, state: Any) -> Iterator[tuple[int, BackwardKernel, Any]]:
        for behind, kernel in enumerate(reversed(self._backward_kernels), 1):
            state = kernel.back(state, self._rng)
            yield self._time - behind, kernel, state


# The smoother of Rauch, Tung and Striebel (1965), in a square-root form that inverts nothing.
#
# Each filtered state is m + Lξ. A step carries the earlier ξ along, and so learns ξ = a + Bξ′ + Cη, where ξ′
# is the later one and η is fresh noise.


def with_origin(state: Gaussian) -> Gaussian:
    """The state, followed by its own ξ."""
    dim = len(state.mean)
    root = np.zeros((2 * dim, 2 * dim))
    root[:dim, :dim], root[dim:, :dim] = state.root, np.eye(dim)
    return Gaussian(np.concatenate([state.mean, np.zeros(dim)]), root)


class GaussianBackwardKernel(NamedTuple):
    """`joint` is what the step has made of `with_origin(before)`. A state is the Gaussian of ξ."""

    before: Gaussian
    joint: Gaussian

    def last(self, rng: Stream) -> Gaussian:
        dim = len(self.before.mean)
        return Gaussian(np.zeros(dim), np.eye(dim))

    def back(self, state: Gaussian, rng: Stream) -> Gaussian:
        dim = len(state.mean)
        gain, noise = self.joint.root[dim:, :dim], self.joint.root[dim:, dim:]
        return Gaussian(
            self.joint.mean[dim:] + gain @ state.mean, triangular(np.hstack([gain @ state.root, noise]))
        )

    def belief(self, state: Gaussian) -> Mixture:
        root = self.before.root @ state.root
        return Mixture.gaussian(self.before.mean + self.before.root @ state.mean, root @ root.T)


# The ensemble Rauch–Tung–Striebel smoother (Raanes, 2016).
#
# The earlier members are regressed on the later ones. The smoothed members are then that line at the later
# smoothed members, plus its residuals. Inflation counts as noise, so a later observation says less.

_RANK = 1e-6  # singular values under this share of the largest are rounding error, or nearly so


# A local regression has about as many neighbours as there are members, so it would fit their noise. Its ridge is the
# one with which the members best predict each other, and its residuals are those of that prediction. So they hold
# the line's own error too.
_RIDGES = (0.01, 0.1, 0.5, 2.0, 8.0, 32.0, 128.0, 512.0)  # in members


@functools.lru_cache(maxsize=4)
def _neighbours(geometry: Geometry, radius: float) -> tuple[Array, Array]:
    return geometry.in_reach(geometry.states, geometry.states, radius)


def _best_ridge(earlier: Array, left_out: Callable[[float], Array]) -> tuple[float, Array]:
    """With its residuals (d, N). `left_out` gives those of a ridge, when each member in turn is left out of the fit."""
    variances = np.square(earlier).sum(axis=1)
    weights, best = np.divide(1, variances, out=np.zeros_like(variances), where=variances > 0), None
    for ridge in _RIDGES:
        residuals = left_out(ridge)
        error = np.square(residuals).sum(axis=1) @ weights
        if best is not None and error > best[0]:
            break
        best = error, ridge, residuals
    assert best is not None
    return best[1], best[2] - best[2].mean(axis=1, keepdims=True)


class _WholeRegression:
    """Each of these regresses the centred `earlier` members (d, N) on the `later` ones, which are also scaled."""

    def __init__(self, earlier: Array, later: Array) -> None:
        left, values, right = np.linalg.svd(later, full_matrices=False)
        kept = values > _RANK * values[0]
        self._slopes, self._directions = earlier @ right[kept].T / values[kept], left[:, kept].T
        self.residuals = earlier - self.line(later)

    def line(self, later: Array) -> Array:
        return self._slopes @ (self._directions @ later)


class _NearRegression:
    """Of each component on those in its reach."""

    def __init__(self, earlier: Array, later: Array, geometry: Geometry, radius: float) -> None:
        self._near, tapers = _neighbours(geometry, radius)
        local = later[self._near] * tapers[..., None]
        values, vectors = np.linalg.eigh(local @ local.mT)
        along = vectors.mT @ local  # (d, directions, N)
        products = (along @ earlier[..., None])[..., 0]

        def left_out(ridge: float) -> Array:
            gains = 1 / (np.maximum(values, 0) + ridge)
            leverages = 1 / later.shape[1] + np.einsum("jk,jkn,jkn->jn", gains, along, along)
            return (earlier - np.einsum("jk,jkn->jn", gains * products, along)) / (1 - leverages)

        ridge, self.residuals = _best_ridge(earlier, left_out)
        self._slopes = np.einsum("jik,jk->ji", vectors, products / (np.maximum(values, 0) + ridge)) * tapers

    def line(self, later: Array) -> Array:
        return np.einsum("jk,jkn->jn", self._slopes, later[self._near])


class _PatchRegression:
    """In the members' span and for each patch, because a component of a grid has too many neighbours."""

    def __init__(self, earlier: Array, later: Array, geometry: Geometry, radius: float) -> None:
        self._earlier, self._later, self._patches = earlier, later, grid_patches(geometry, radius)
        self._geometry, self._radius, count = geometry, radius, later.shape[1]
        values, vectors = np.linalg.eigh(information_sums(self._tapers(), later, np.ones(len(later))))

        def left_out(ridge: float) -> Array:
            shares = ridge / (np.maximum(values, 0) + ridge)
            unexplained = (vectors * shares[:, None]) @ vectors.mT - 1 / count
            return self._patches.mix(unexplained / np.einsum("pii->pi", unexplained)[:, None], earlier)

        self._ridge, self.residuals = _best_ridge(earlier, left_out)

    def _tapers(self) -> Any:
        """Of the components, for each patch. Those of the last radius are kept, since they are large."""
        cache, geometry = self._geometry.cache, self._geometry
        if cache.get("smoothing", [None])[0] != self._radius:
            cache["smoothing"] = (
                self._radius,
                geometry.tapers(self._patches.centres, geometry.states, self._radius),
            )
        return cache["smoothing"][1]

    def line(self, later: Array) -> Array:
        count = self._later.shape[1]
        sums = information_sums(self._tapers(), np.hstack([self._later, later]), np.ones(len(later)))
        weights = np.linalg.solve(
            sums[:, :count, :count] + self._ridge * np.eye(count), sums[:, :count, count:]
        )
        return self._patches.mix(weights, self._earlier)


class EnsembleBackwardKernel:
    """From members (d, N) at a step's start and the same members at its end, before `inflation`.

    `after` (d, N) is the filter's result. With a `geometry`, each component is regressed on those in reach.
    On a large grid, and on any grid if the filter works `in_patches`, that is done patch by patch.
    """

    def __init__(
        self,
        earlier: Array,
        later: Array,
        after: Array,
        inflation: float = 1.0,
        geometry: Geometry | None = None,
        radius: float = 0.0,
        in_patches: bool = False,
    ) -> None:
        earlier, later = np.array(earlier, order="C"), np.array(later, order="C")
        self._mean, self._centre, self._after = centre(earlier), centre(later), after
        self._scale = np.sqrt(np.square(later).mean(axis=1))[:, None]
        self._scale[self._scale <= 1e-14 * np.abs(self._centre[:, None])] = np.inf
        later /= self._scale
        self._widest = None if geometry is None else earlier.std(axis=1)
        self._regression: _WholeRegression | _NearRegression | _PatchRegression
        if geometry is None:
            self._regression = _WholeRegression(earlier, later)
        elif geometry.layout and (in_patches or geometry.is_large_grid):
            self._regression = _PatchRegression(earlier, later, geometry, radius)
        else:
            self._regression = _NearRegression(earlier, later, geometry, radius)
        self._damping, residuals = 1 / max(inflation, 1.0) ** 2, self._regression.residuals
        self._residuals = residuals + math.sqrt(1 - self._damping) * (earlier - residuals)

    def last(self, rng: Stream) -> Array:
        return self._after

    def back(self, state: Array, rng: Stream) -> Array:
        # Shuffled, because what the line leaves must be independent of the later members.
        count = state.shape[1]  # which a filter may have changed since
        order = rng.permutation(max(count, self._residuals.shape[1]))[:count]
        residuals = self._residuals.take(order, axis=1, mode="wrap")
        line = self._regression.line((state - self._centre[:, None]) / self._scale)
        members = self._mean[:, None] + self._damping * line + residuals
        if self._widest is None:
            return members
        # The errors of the local regressions add up, but a smoother is never less sure than its filter.
        mean = centre(members)
        stds = members.std(axis=1)
        members *= np.divide(self._widest, stds, out=np.ones_like(stds), where=stds > self._widest)[:, None]
        return members + mean[:, None]

    def belief(self, state: Array) -> Ensemble:
        return Ensemble(state.T)


# Backward sampling of particles, in time that is about linear in their number.
#
# A path starts from its particle's ancestor, and then takes a few Metropolis–Hastings steps among the other earlier
# particles (Bunch and Godsill, 2013). That needs the transition's density. Where there is none, the path moves to
# one of its particle's nearest neighbours, and follows that one's ancestor.

_MOVES = 4  # one is enough to stop the paths from merging (Dau and Chopin, 2023); more cost little
_NEAREST, _MOST_DIMENSIONS = 8, 6  # in more dimensions the nearest particles are not near


@compiled
def _log_density(target: Array, centre: Array, scales: Array) -> float:
    total = 0.0
    for j in range(len(target)):
        total -= (
            0.5 * ((target[j] - centre[j]) / scales[j]) ** 2
            if scales.size
            else 0.5 * (target[j] - centre[j]) ** 2
        )
        total -= math.log(abs(scales[j])) if scales.size else 0.0
    return total


@compiled
def _metropolis(
    targets: Array, centres: Array, scales: Array, chosen: Array, offers: Array, logs: Array
) -> None:
    """In place. Row i of `targets` came from the centre chosen[i], and `offers` (moves, n) are drawn by weight."""
    for i in range(len(chosen)):
        now = _log_density(targets[i], centres[chosen[i]], scales[chosen[i]])
        for move in range(len(offers)):
            offer = offers[move, i]
            new = _log_density(targets[i], centres[offer], scales[offer])
            if new - now > logs[move, i]:
                chosen[i], now = offer, new


def _weights(belief: Ensemble) -> Array:
    if belief.weights is None:
        return np.full(len(belief.points), 1 / len(belief.points))
    return belief.weights


class ParticleBackwardKernel:
    """A state is a list of particles' numbers. `ancestors` is None if the step did not resample."""

    def __init__(
        self,
        model: Model,
        observation: Observation,
        before: Ensemble,
        ancestors: Array | None,
        after: Ensemble,
    ) -> None:
        self._before, self._after = before, after
        if ancestors is None:
            self._ancestors = np.arange(len(after.points))
        else:
            self._ancestors = ancestors
        self._density = self._neighbours = None
        step, count = model.schedule(observation.start, observation.time)
        if model.is_simulator or count != 1:
            noise = None
        else:
            noise = model.noise_at(observation.start, step)
        if noise and noise.has_density and (isinstance(noise, Noise) or noise.is_diagonal):
            centres = model.flow(before.points, observation.start, step)
            scales = np.zeros((len(before.points), 0))
            if isinstance(noise, Noise):
                inverse = factorise(step * noise.cov[None])[1][0]
            else:
                inverse, scales = np.eye(model.dim), math.sqrt(step) * noise.roots(before.points)
            self._density = [
                np.array(a, float, order="C") for a in (after.points @ inverse.T, centres @ inverse.T, scales)
            ]
        elif count and model.dim <= _MOST_DIMENSIONS:
            self._neighbours = self._nearest()

    def _nearest(self) -> tuple[Array, Array]:
        """Each particle's neighbours, and their cumulative weights."""
        from scipy.spatial import KDTree

        weights = _weights(self._after)
        x = rows(np.where(weights[:, None] > 0, self._after.points, 0.0))
        whitened = (factorise(moments(x, weights[None])[2])[1][0] @ x).T
        near = KDTree(whitened).query(whitened, k=min(_NEAREST, len(weights)))[1]
        near[:, 0] = np.arange(len(near))  # among equal points the tree may not list the point itself
        return near.astype(np.int32), weights[near].cumsum(axis=1)

    def last(self, rng: Stream) -> Array:
        return resample(_weights(self._after), len(self._after.points), rng)

    def back(self, state: Array, rng: Stream) -> Array:
        if self._neighbours:
            near, masses = (each[state] for each in self._neighbours)
            places = (masses < rng.random((len(state), 1)) * masses[:, -1:]).sum(axis=1)
            state = near[np.arange(len(state)), places]
        chosen = self._ancestors[state]
        if self._density:
            targets, centres, scales = self._density
            drawn = rng.permutation(resample(_weights(self._before), len(state), rng))
            offers = np.array([np.roll(drawn, shift) for shift in rng.integers(len(state), size=_MOVES)])
            _metropolis(
                targets[state], centres, scales, chosen, offers, -rng.standard_exponential(offers.shape)
            )
        return chosen

    def belief(self, state: Array) -> Ensemble:
        numbers, counts = np.unique(state, return_counts=True)
        return Ensemble(take(self._before.points, numbers), counts / len(state))
