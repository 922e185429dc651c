"""The stretch of time from the kernels to the newest observation, and the paths across it."""

import math
from typing import NamedTuple

import numpy as np

from filters.core.beliefs import Mixture
from filters.core.intervals import Interval, intervals_of
from filters.numerics.gaussians import factorise, root_of
from models import Model, Stream
from models.numerics.arrays import Array, rows
from models.numerics.jit import compiled


class Paths(NamedTuple):
    """Origins (D, n), in window coordinates and as they are, and the states (d, n) at each of the times."""

    points: Array
    origins: Array
    states: list[Array]

    def joined(self, other: "Paths") -> "Paths":
        states = [np.hstack(pair) for pair in zip(self.states, other.states, strict=True)]
        return Paths(np.hstack([self.points, other.points]), np.hstack([self.origins, other.origins]), states)


class Window:
    """A path is fixed by its origin: the state at times[0], and each interval's total process noise.

    `kernels` is the origin's density given the earlier observations, without the last interval's noise.
    `prior` is the whole origin's density in window coordinates, in which it has mean 0 and covariance I.
    """

    def __init__(self, model: Model, kernels: Mixture, times: list[float], inputs: Array) -> None:
        self.model, self.times, self.legs = model, times, intervals_of(model, times, inputs)
        has_draws = not (model.is_deterministic or model.is_simulator)
        self.widths = [
            own.noise_at(start, step).width if has_draws and count else 0
            for own, start, step, count in self.legs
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
        return len(self.legs) - 1

    @property
    def has_bridges(self) -> bool:
        """Whether some of the noise is not in the origin."""
        pairs = zip(self.legs, self.widths, strict=True)
        return self.model.is_simulator or any(width and leg.substeps > 1 for leg, width in pairs)

    def whitened(self, mean: Array, cov: Array) -> Mixture:
        """A Gaussian over the same variables as the one kernel, in window coordinates."""
        known, inverse = len(mean), self._inverse
        means, covs = self.prior.means.copy(), self.prior.covs.copy()
        root = inverse @ root_of(cov)
        means[0, :known], covs[0, :known, :known] = inverse @ (mean - self.mean), root @ root.T
        return Mixture(self.prior.weights, means, covs)

    def push(self, points: Array, rng: Stream, mirror: bool) -> Paths:
        """Run the model from points (D, 2·pairs).

        How an interval's noise is spread over its substeps is drawn afresh, as a Brownian bridge. The two
        points of a pair share one bridge, or `mirror` it.
        """
        known, row = len(self.mean), self.model.dim
        origins = np.empty_like(points)
        np.matmul(self.root, points[:known], out=origins[:known])
        origins[:known] += self.mean[:, None]
        origins[known:] = points[known:]
        states = [origins[:row]]
        for leg, width, stop in zip(self.legs, self.widths, self.times[1:], strict=True):
            if width:
                x = noisy_leg(states[-1].T, origins[row : row + width], leg, rng, mirror)
            else:
                x = leg.model.advance(states[-1].T, leg.start, stop, rng)
            states.append(rows(x))
            row += width
        return Paths(points, origins, states)

    def origins_from(self, paths: Paths, index: int) -> Array:
        """The same paths' origins in a window that starts at times[index]."""
        later = paths.origins[self.model.dim + sum(self.widths[:index]) :]
        return np.concatenate([paths.states[index], later]) if len(later) else paths.states[index]


def noisy_leg(x: Array, total: Array, leg: Interval, rng: Stream, mirror: bool) -> Array:
    """Points (n, d) at the leg's end, given its total noise (width, n) in standard deviations."""
    model, start, step, count = leg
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
