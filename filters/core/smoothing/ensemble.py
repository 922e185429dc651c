"""The ensemble Rauch–Tung–Striebel smoother (Raanes, 2016).

The earlier members are regressed on the later ones. The smoothed members are then that line at the later
smoothed members, plus its residuals. Inflation counts as noise, so a later observation says less.
"""

import functools
import math

import numpy as np

from filters.core.beliefs import Ensemble
from filters.core.local.patches import grid_patches, information_sums
from filters.numerics.gaussians import centre
from filters.numerics.localisation import in_reach, taper_matrix
from models import Stream
from models.model import Geometry
from models.numerics.arrays import Array

_RANK = 1e-6  # singular values under this share of the largest are rounding error, or nearly so
_NEIGHBOURS = functools.lru_cache(maxsize=4)(
    lambda geometry, radius: in_reach(geometry.states, geometry.states, radius, geometry.period)
)
_TAPERS = functools.lru_cache(maxsize=4)(
    lambda patches, layout, radius: taper_matrix(
        patches.centres, layout.positions(layout.places), radius, layout.periods
    )
)


class _GridRegression:
    """In the members' span and for each patch, because a component of a grid has too many neighbours."""

    def __init__(self, earlier: Array, later: Array, geometry: Geometry, radius: float) -> None:
        self._earlier, self._later, self._patches = earlier, later, grid_patches(geometry.layout, radius)
        self._tapers = _TAPERS(self._patches, geometry.layout, radius)

    def line(self, later: Array) -> Array:
        count = self._later.shape[1]
        sums = information_sums(self._tapers, np.hstack([self._later, later]), np.ones(len(later)))
        weights = np.linalg.solve(sums[:, :count, :count] + np.eye(count), sums[:, :count, count:])
        return self._patches.mix(weights, self._earlier)


class EnsembleBackwardKernel:
    """From members (d, N) at a step's start and the same members at its end, before `inflation`.

    `after` (d, N) is the filter's result. With a `geometry`, each component is regressed on those in reach.
    """

    def __init__(
        self,
        earlier: Array,
        later: Array,
        after: Array,
        inflation: float = 1.0,
        geometry: Geometry | None = None,
        radius: float = 0.0,
    ) -> None:
        earlier, later = np.array(earlier, order="C"), np.array(later, order="C")
        self._mean, self._centre, self._after = centre(earlier), centre(later), after
        self._scale = np.sqrt(np.square(later).mean(axis=1))[:, None]
        self._scale[self._scale <= 1e-14 * np.abs(self._centre[:, None])] = np.inf
        later /= self._scale
        self._near = None
        self._on_grid = (
            _GridRegression(earlier, later, geometry, radius) if geometry and geometry.layout else None
        )
        if geometry is None:
            left, values, right = np.linalg.svd(later, full_matrices=False)
            kept = values > _RANK * values[0]
            self._slopes: tuple[Array, ...] = earlier @ right[kept].T / values[kept], left[:, kept].T
        elif not self._on_grid:
            self._near, tapers = _NEIGHBOURS(geometry, radius)
            local = later[self._near] * tapers[..., None]
            # The ridge is that of one more member. Without it the tapers would cancel.
            gram = local @ local.mT + np.eye(local.shape[1])
            self._slopes = (np.linalg.solve(gram, local @ earlier[..., None])[..., 0] * tapers,)
        self._damping = 1 / max(inflation, 1.0) ** 2
        self._residuals = earlier - (1 - math.sqrt(1 - self._damping)) * self._line(later)

    def _line(self, later: Array) -> Array:
        if self._on_grid:
            return self._on_grid.line(later)
        if self._near is None:
            return self._slopes[0] @ (self._slopes[1] @ later)
        return np.einsum("jk,jkn->jn", self._slopes[0], later[self._near])

    def last(self, rng: Stream) -> Array:
        return self._after

    def back(self, state: Array, rng: Stream) -> Array:
        # Shuffled, because what the line leaves must be independent of the later members.
        residuals = self._residuals.take(rng.permutation(state.shape[1]), axis=1)
        line = self._line((state - self._centre[:, None]) / self._scale)
        return self._mean[:, None] + self._damping * line + residuals

    def belief(self, state: Array) -> Ensemble:
        return Ensemble(state.T)
