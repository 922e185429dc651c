"""The stretch of time from the kernels to the newest observation, and the paths across it."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from filters.bsdef.full.draws import Draws
from filters.core.beliefs import Mixture
from filters.core.intervals import Interval, extended, intervals_of
from filters.numerics.gaussians import factorise, root_of
from filters.numerics.weights import log_sum
from models import Model, Stream
from models.numerics.arrays import Array, rows
from models.numerics.jit import compiled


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


class Window:
    """A path is fixed by its control vector: the state at times[0], and each interval's total process noise.

    `kernels` is the control vector's density given the earlier observations, without the last interval's noise.
    `prior` is the whole control vector's density in window coordinates, in which it has mean 0 and covariance I.
    """

    def __init__(self, model: Model, kernels: Mixture, times: list[float], inputs: Array | None) -> None:
        self.model, self.times, self.inputs = model, times, extended(model, inputs, len(times) - 1)
        self.intervals = intervals_of(model, times, self.inputs)
        has_draws = not (model.is_deterministic or model.is_simulator)
        self.widths = [
            own.noise_at(start, step).width if has_draws and count else 0
            for own, start, step, count in self.intervals
        ]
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
        points, mirror = proposal.draws.placed(proposal.kernels), not proposal.linearises
        if proposal.bridges:
            rng.bit_generator.state = proposal.bridges
        known, row = len(self.mean), self.model.dim
        controls = np.empty_like(points)
        np.matmul(self.root, points[:known], out=controls[:known])
        controls[:known] += self.mean[:, None]
        controls[known:] = points[known:]
        states = [controls[:row]]
        for interval, width, stop in zip(self.intervals, self.widths, self.times[1:], strict=True):
            if width:
                x = noisy_interval(states[-1].T, controls[row : row + width], interval, rng, mirror)
            elif self.model.is_simulator or self.model.bounds:
                x = interval.model.advance(states[-1].T, interval.start, stop, rng)
            else:  # the same, without working out the substeps again
                x = interval.model.flow(states[-1].T, *interval[1:])
            states.append(rows(x))
            row += width
        return Paths(proposal, points, controls, states)

    def controls_from(self, paths: Paths, index: int) -> Array:
        """The same paths' controls in a window that starts at times[index]."""
        later = paths.controls[self.model.dim + sum(self.widths[:index]) :]
        return np.concatenate([paths.states[index], later]) if len(later) else paths.states[index]


def noisy_interval(x: Array, total: Array, interval: Interval, rng: Stream, mirror: bool) -> Array:
    """Points (n, d) at the interval's end, given its total noise (width, n) in standard deviations."""
    model, start, step, count = interval
    remaining = math.sqrt(count) * total
    width, size = total.shape
    for index in range(count):
        left, noise = count - index, model.noise_at(time := start + index * step, step)
        draws = remaining
        if left > 1:
            draws = _bridge_step(remaining, rng.normals(size // 2, width).T, left, -1.0 if mirror else 1.0)
        draws = draws.T if noise.width == width else rng.normals(size, noise.width)
        x = noise.perturb(model.flow(x, time, step), draws, math.sqrt(step), x)
    return x


@compiled
def _bridge_step(remaining: Array, draws: Array, left: int, sign: float) -> Array:
    """The first of `left` standard normal terms whose sum is `remaining`, from which it is taken off."""
    out, pairs, scale = np.empty_like(remaining), draws.shape[1], math.sqrt((left - 1) / left)
    for j in range(len(draws)):
        for half in range(2):
            rest, term = remaining[j, half * pairs :], out[j, half * pairs :]
            factor = scale * sign if half else scale
            for i in range(pairs):
                term[i] = rest[i] / left + factor * draws[j, i]
                rest[i] -= term[i]
    return out
