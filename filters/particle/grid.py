"""The point-mass filter of Bucy and Senne (1971), on a grid that follows the density.

A new node x has the mass Σᵢ wᵢ N(x; flow(xᵢ), Q) times its cell's volume, summed over the old nodes xᵢ.
Bayes' rule multiplies that by p(y | x). The grid lies along the axes of Q, and zooms in on the posterior.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from filters.core.beliefs import Ensemble
from filters.core.needs import (
    require_equations,
    require_likelihood,
)
from filters.core.protocol import SamplingFilter
from filters.core.step import Step
from filters.numerics.gaussians import root_of
from filters.numerics.weights import Diverged, count_invalid, normalise
from models import InputError, Model, Observation, Stream
from models.noise import Noise, StateNoise
from models.numerics.arrays import Array
from models.priors import Kernels

_NEGLIGIBLE = 1e-13  # of the heaviest node; near the rounding error of the sums
_REACH = 7.5  # noise deviations beyond the outermost node, where a Gaussian has fallen to 1e-12
_FINEST = 0.6  # cells; a narrower kernel would fall between the nodes
_COARSEST = 10.0  # noise deviations in a cell; the noise is then overstated sixfold
_LEAST_SUPPORT = 1e-10  # a thousand times the mass that is cut off
_MOST_ZOOMS = 6  # each at least halves the cells; a bound on the work
_DRAWS = 20_000  # from a prior that is a sampler: its mean is then good to 0.007 deviations


class Axis(NamedTuple):
    nodes: Array
    cell: float


def _nodes(axes: list[Axis], root: Array) -> Array:
    mesh = np.meshgrid(*(axis.nodes for axis in axes), indexing="ij")
    return (root @ np.array(mesh).reshape(len(axes), -1)).T


def _heavy(weights: Array) -> Array:
    return np.flatnonzero(weights > _NEGLIGIBLE * weights.max())


def _pruned(points: Array, weights: Array) -> Ensemble:
    kept = _heavy(weights)
    return Ensemble(points[kept], weights[kept] / weights[kept].sum())


def _require_noise(noise: Noise | StateNoise, dim: int) -> None:
    if not noise.has_density:
        raise InputError("it needs process noise on every component; try pf")
    if isinstance(noise, StateNoise) and not noise.is_diagonal and dim > 1:
        raise InputError("it needs noise that depends on the state to be uncorrelated; try pf")


def _not_runaways(centres: Array, weights: Array, extent: Array) -> Array:
    """An integrator that is unstable in the far tails throws light nodes so far that no grid holds them."""
    finite = np.isfinite(centres).all(axis=1)
    if not finite.any():
        raise Diverged("every node has left the finite range")
    core = centres[finite & (weights > 1e-2 * weights[finite].max())]
    low, high = np.quantile(core, [0.05, 0.95], axis=0)
    margin = np.maximum(extent, 4 * (high - low)) + _REACH
    return ((centres > low - margin) & (centres < high + margin)).all(axis=1)


def _factors(axes: list[Axis], centres: Array, widths: Array) -> list[Array]:
    """For each axis, the mass (cell, n) of each N(centre, widths²). `widths` is (d, 1) or (d, n)."""
    factors = []
    for (nodes, cell), along, least in zip(axes, centres.T, widths, strict=True):
        width = np.maximum(least, _FINEST * cell)
        squares = np.minimum(np.square((nodes[:, None] - along) / width), 600.0)
        factors.append(np.exp(-0.5 * squares) * (cell / (width * math.sqrt(2 * math.pi))))
    return factors


def _masses(axes: list[Axis], centres: Array, weights: Array, widths: Array) -> Array:
    """Each cell's mass under Σ weight·N(centre, widths²). The kernel separates, so this is one product."""
    factors = _factors(axes, centres, widths)
    if len(axes) == 1:
        return factors[0] @ weights
    return ((factors[0] * weights) @ factors[1].T).ravel()


class _Substep(NamedTuple):
    """The arguments and the result of `_masses`, and which of the `size` earlier nodes the centres came from."""

    axes: list[Axis]
    centres: Array
    weights: Array
    widths: Array
    masses: Array
    sources: Array
    size: int


class _BackwardKernel(NamedTuple):
    """The exact smoother: a node's weight is its filtered one times Σ transition · smoothed / predicted."""

    points: Array
    substeps: list[_Substep]
    weights: Array  # the filter's, on the whole last grid

    def last(self, rng: Stream) -> Array:
        return self.weights[_heavy(self.weights)]

    def back(self, state: Array, rng: Stream) -> Array:
        smoothed = np.zeros(len(self.weights))
        smoothed[_heavy(self.weights)] = state
        for axes, centres, weights, widths, masses, sources, size in reversed(self.substeps):
            factors, ratios = _factors(axes, centres, widths), smoothed / np.maximum(masses, 1e-300)
            pulled = ratios.reshape([len(axis.nodes) for axis in axes]) @ factors[-1]
            smoothed = np.zeros(size)
            smoothed[sources] = weights * (pulled if len(axes) == 1 else (pulled * factors[0]).sum(axis=0))
        return smoothed / smoothed.sum()

    def belief(self, state: Array) -> Ensemble:
        return Ensemble(self.points, state)


def _even(low: float, high: float, count: int) -> Axis:
    return Axis(np.linspace(low, high, count), (high - low) / (count - 1))


def _zoomed(axis: Axis, log_posterior: Array, masses: Array) -> Axis:
    """The same number of nodes, over the cells that matter. The arrays have this axis first.

    Every plausible peak stays, however low: a likelihood sharper than the cells hides its true height.
    """
    count = len(axis.nodes)
    height = np.nan_to_num(log_posterior, nan=-np.inf).reshape(count, -1).max(axis=1)
    prior, padded = masses.reshape(count, -1).max(axis=1), np.pad(height, 1, constant_values=-np.inf)
    peaks = (height > padded[:-2]) & (height >= padded[2:]) & (prior > _NEGLIGIBLE * prior.max())
    kept = np.convolve(peaks | (height > height.max() + math.log(_NEGLIGIBLE)), np.ones(3), "same") > 0
    if not 0 < kept.sum() < count / 2:
        return axis
    places = (np.arange(count) + 0.5) * kept.sum() / count
    nodes = axis.nodes[kept][places.astype(int)] + (places % 1 - 0.5) * axis.cell
    return Axis(nodes, axis.cell * kept.sum() / count)


def _spacing(whitened: Array) -> Array:
    """The usual distance between the nodes (d, n) along each axis."""
    gaps = [np.diff(np.unique(row.round(9))) for row in whitened]
    return np.array([np.median(gap) if len(gap) else 0.0 for gap in gaps])


def _warning(cell: float, support: float) -> str:
    if cell > _COARSEST:
        return (
            f"the grid's cells are {cell:.3g} times as wide as the process noise, so they blur the density. "
            "Give more samples or a narrower prior"
        )
    if support < _LEAST_SUPPORT:
        return "the observation puts the state where the grid has cut off the tails. It may be an outlier"
    return ""


@dataclass(frozen=True)
class GridFilter(SamplingFilter):
    """Bayes' rule on a grid, which is the reference answer in one or two dimensions.

    The diagnostic `cell` is the node spacing in noise deviations. Above 1.7, the noise is overstated.
    `support` is the predicted mass under the bulk of the posterior. Below 1e-10, the tails that were cut off
    matter.

    Args:
        samples: Number of nodes in all. By default 1,000 in one dimension, and 100² in two.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "grid", samples=400).estimate.shape
        (5, 2)
    """

    has_smoother: ClassVar[bool] = True
    keeps_bounds: ClassVar[bool] = True
    is_resumable: ClassVar[bool] = True
    replaces_members: ClassVar[bool] = False

    def default_samples(self, model: Model) -> int:
        if model.dim == 1:
            return 1000
        return 100**2

    def check(self, model: Model) -> None:
        if model.dim > 2:
            raise InputError(f"it works in 1 or 2 dimensions, and this model has {model.dim}")
        require_likelihood(model)
        require_equations(model)
        _require_noise(model.example.noise_at(model.prior_time or 0.0), model.dim)

    def _side(self, model: Model) -> int:
        return max(round(self.samples ** (1 / model.dim)), 5)

    def start(self, model: Model, rng: Stream) -> Ensemble:
        axes = [_even(-_REACH, _REACH, self._side(model))] * model.dim
        weights = _masses(axes, np.zeros((1, model.dim)), np.ones(1), np.ones((model.dim, 1)))
        prior = model.prior_sampler
        if prior is None:
            return _pruned(model.prior_mean + _nodes(axes, root_of(model.prior.cov)), weights)
        if isinstance(prior, Kernels):
            parts = [
                mean + _nodes(axes, root_of(cov)) for mean, cov in zip(prior.means, prior.covs, strict=True)
            ]
            return _pruned(np.concatenate(parts), np.outer(prior.weights, weights).ravel())
        return _pruned(prior(_DRAWS, rng), np.ones(_DRAWS))

    def step(self, model: Model, belief: Ensemble, observation: Observation, rng: Stream) -> Step:
        step, count = model.schedule(observation.start, observation.time)
        assert belief.weights is not None
        points, masses, cell = belief.points, belief.weights, 0.0
        forecast, substeps = (points, masses), []
        for index in range(count):
            time = observation.start + index * step
            noise, source = model.noise_at(time, step), _pruned(points, masses)
            heavy, size = _heavy(masses), len(masses)
            _require_noise(noise, model.dim)
            root = root_of(step * noise.cov_over(source.points, source.weights))
            centres = np.linalg.solve(root, model.flow(source.points, time, step).T).T
            whitened = np.linalg.solve(root, source.points.T)
            deviations = np.ones((model.dim, 1))
            if isinstance(noise, StateNoise):
                roots = np.reshape(noise.roots(source.points), (*centres.shape, -1))
                deviations = (np.linalg.norm(roots, axis=2) * math.sqrt(step) / root.diagonal()).T
                centres[~np.isfinite(deviations).all(axis=0)] = np.nan
            observation.counters.nan_states += np.asarray(source.weights) @ np.isnan(centres).any(axis=1)
            kept = _not_runaways(centres, np.asarray(source.weights), np.ptp(whitened, axis=1))
            centres, weights = centres[kept], np.asarray(source.weights)[kept]
            if isinstance(noise, StateNoise):
                deviations = deviations[:, kept]
            widths = np.maximum(_FINEST * _spacing(whitened)[:, None], deviations)
            reach, shape = _REACH * widths, (self._side(model),) * model.dim
            axes = [
                _even((c - r).min(), (c + r).max(), shape[0]) for c, r in zip(centres.T, reach, strict=True)
            ]
            for zoom in range(_MOST_ZOOMS):
                points, masses, used = _nodes(axes, root), _masses(axes, centres, weights, widths), axes
                if zoom == 0:
                    forecast = (points, masses)
                logs = np.log(masses) + (observation._log_likelihood(points) if index == count - 1 else 0.0)
                axes = [
                    _zoomed(axis, logs.reshape(shape).swapaxes(0, j), masses.reshape(shape).swapaxes(0, j))
                    for j, axis in enumerate(axes)
                ]
                if all(new is old for new, old in zip(axes, used, strict=True)):
                    break
            substeps.append(_Substep(used, centres, weights, widths, masses, heavy[kept], size))
            cell = max(cell, *(axis.cell for axis in used))
        likelihoods = observation._log_likelihood(points)
        observation.counters.weigh(
            points, likelihoods, masses
        )  # by mass, since most nodes lie far out in the tails
        weights, loglik, _ = normalise(np.log(masses) + likelihoods)
        support = float(masses[weights > 1e-2 * weights.max()].sum())
        return Step(
            _pruned(points, weights),
            {"loglik": loglik, "cell": cell, "support": support, "invalid": count_invalid(likelihoods)},
            forecast=(forecast[0], forecast[1] / forecast[1].sum()),
            doubt=_warning(cell, support),
            backward_kernel=_BackwardKernel(belief.points, substeps, weights)
            if observation.smoothing
            else None,
            effective_samples=math.inf,  # a sharp density needs few nodes, and that is no collapse
        )

    def work(self, model: Model) -> float:
        return 5.0 * model.substeps * self.samples * self._side(model) * model.dim

    def memory(self, model: Model) -> float:
        return 40.0 * self.samples * self._side(model)
