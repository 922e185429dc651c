"""The point-mass filter: Bayes' rule on a grid that follows the density, in one or two dimensions."""

import math
from dataclasses import dataclass

import numpy as np

from filters.base import Diagnostics, SamplingFilter
from filters.beliefs import Ensemble
from filters.gaussians import root_of
from filters.weights import Diverged, count_invalid, normalise
from models import InputError, Model, Observation, Stream
from models.arrays import Array

_NEGLIGIBLE = 1e-13  # of the heaviest node
_REACH = 7.5  # noise deviations beyond the outermost node


def _nodes(axes: list[Array], root: Array) -> Array:
    return (root @ np.array(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)).T


def _pruned(points: Array, weights: Array) -> Ensemble:
    kept = weights > _NEGLIGIBLE * weights.max()
    return Ensemble(points[kept], weights[kept] / weights[kept].sum())


def _without_runaways(centres: Array, weights: Array, extent: Array) -> tuple[Array, Array]:
    """An integrator that is unstable in the far tails throws light nodes so far that no grid holds them."""
    finite = np.isfinite(centres).all(axis=1)
    if not finite.any():
        raise Diverged("every node has left the finite range")
    centres, weights = centres[finite], weights[finite]
    core = centres[weights > 1e-2 * weights.max()]
    low, high = np.quantile(core, [0.05, 0.95], axis=0)
    margin = np.maximum(extent, 4 * (high - low)) + _REACH
    kept = ((centres > low - margin) & (centres < high + margin)).all(axis=1)
    return centres[kept], weights[kept]


def _masses(axes: list[Array], centres: Array, weights: Array) -> Array:
    """Each cell's mass under Σ weight·N(centre, I). The kernel separates, so this is one matrix product."""
    factors = []
    for axis, along in zip(axes, centres.T, strict=True):
        cell = axis[1] - axis[0]
        # A kernel narrower than a cell would fall between the nodes.
        width = max(1.0, 0.6 * cell)
        squares = np.minimum(np.square((axis[:, None] - along) / width), 600.0)
        factors.append(np.exp(-0.5 * squares) * (cell / (width * math.sqrt(2 * math.pi))))
    return factors[0] @ weights if len(axes) == 1 else ((factors[0] * weights) @ factors[1].T).ravel()


@dataclass(frozen=True)
class GridFilter(SamplingFilter):
    """`samples` nodes in all, along the axes of the process noise.

    The diagnostic `cell` is the node spacing in noise deviations: above 1.7 the noise is overstated.
    """

    def default_samples(self, model: Model) -> int:
        return 1000 if model.dim == 1 else 100**2

    def check(self, model: Model, time: float | None = None) -> None:
        if model.dim > 2:
            raise InputError(f"it works in 1 or 2 dimensions, and this model has {model.dim}")
        if not model.noise_at((model.prior_time or 0.0) if time is None else time).has_density:
            raise InputError("it needs process noise on every component; try pf")

    def _side(self, model: Model) -> int:
        return max(round(self.samples ** (1 / model.dim)), 5)

    def start(self, model: Model, rng: Stream) -> Ensemble:
        axes = [np.linspace(-_REACH, _REACH, self._side(model))] * model.dim
        weights = _masses(axes, np.zeros((1, model.dim)), np.ones(1))
        return _pruned(model.prior_mean + _nodes(axes, root_of(model.prior.cov)), weights)

    def step(
        self, model: Model, belief: Ensemble, observation: Observation, rng: Stream
    ) -> tuple[Ensemble, Diagnostics]:
        step, count = model.schedule(observation.start, observation.time)
        assert belief.weights is not None
        points, masses, cell = belief.points, belief.weights, 0.0
        for index in range(count):
            time = observation.start + index * step
            self.check(model, time)
            root = root_of(step * model.noise_at(time).cov)
            source = _pruned(points, masses)
            centres = np.linalg.solve(root, model.dynamics.flow(source.points, step).T).T
            extent = np.ptp(np.linalg.solve(root, source.points.T), axis=1)
            centres, weights = _without_runaways(centres, np.asarray(source.weights), extent)
            low, high = centres.min(axis=0) - _REACH, centres.max(axis=0) + _REACH
            for _zoom in range(4 if index == count - 1 else 1):
                axes = list(np.linspace(low, high, self._side(model)).T)
                points, masses = _nodes(axes, root), _masses(axes, centres, weights)
                spacing = (high - low) / (self._side(model) - 1)
                posterior = normalise(np.log(masses) + observation.log_likelihood(points))[0]
                held = _nodes(axes, np.eye(model.dim))[posterior > _NEGLIGIBLE * posterior.max()]
                if (np.ptp(held, axis=0) > 0.4 * (high - low)).all():
                    break
                low, high = held.min(axis=0) - spacing, held.max(axis=0) + spacing
            cell = max(cell, spacing.max())
        likelihoods = observation.log_likelihood(points)
        weights, loglik, _ = normalise(np.log(masses) + likelihoods)
        return _pruned(points, weights), {
            "loglik": loglik,
            "cell": cell,
            "invalid": count_invalid(likelihoods),
        }

    def work(self, model: Model) -> float:
        return 5.0 * model.substeps * self.samples * self._side(model) * model.dim

    def memory(self, model: Model) -> float:
        return 40.0 * self.samples * self._side(model)
