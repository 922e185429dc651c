"""Which variables are near which, for the localised kernel, in an order that makes its precision banded."""

import functools
from typing import Any, NamedTuple

import numpy as np

from filters.numerics.banded import add_outer, colours
from models.model import Geometry
from models.numerics.arrays import Array


class Stencil(NamedTuple):
    """A variable is a component of the state, or of the interval's noise. Sets are as in `numerics.banded`."""

    states: Array  # (d,), the variable of each component
    noises: Array  # (d,) or (0,)
    conditioning: Array  # (d, K), each component's variable and then the near ones that come before it
    windows: Array  # (r, K), the variables near each channel
    channels: Array  # (d, k), the channels near each component
    needed: Array  # (D, w), the entries of a band that regressions read
    colours: Array  # (D,), equal only for variables that are far apart
    reach: float  # the usual distance to the farthest neighbour


def _nearest(centres: Array, others: Array, count: int, period: Any) -> tuple[Array, Array]:
    from scipy.spatial import KDTree

    centres, others = (x % period if period else x for x in (centres, others))
    return KDTree(others, boxsize=period).query(centres, k=list(range(1, min(count, len(others)) + 1)))


def _band_order(near: Array) -> Array:
    """Each component's rank in the order of Cuthill and McKee. On a ring, it goes both ways round at once."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size, count = near.shape
    graph = csr_matrix((np.ones(near.size), near.ravel(), count * np.arange(size + 1)), (size, size))
    return np.argsort(reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True))


@functools.lru_cache(maxsize=2)
def stencil_of(geometry: Geometry, neighbours: int, pairs: int, has_noise: bool) -> Stencil:
    places, period, copies = geometry.states, geometry.period, 1 + has_noise
    distances, near = _nearest(places, places, neighbours + 1, period)
    # Several fields may share one place, and the graph must still reach from place to place.
    sharing = int((distances[:, -1:] * 1e-9 >= distances).sum(axis=1).max())
    states = copies * _band_order(near[:, : sharing * (2 * places.shape[1] + 1)])
    noises = (states + 1)[: len(states) * has_noise]
    earlier = -np.sort(-np.where(states[near] < states[:, None], states[near], -1), axis=1)
    conditioning = np.column_stack([states, earlier[:, (earlier >= 0).any(axis=0)]])
    windows = states[_nearest(geometry.channels, places, neighbours + 1, period)[1]]
    windows = np.hstack([windows + copy for copy in range(copies)])
    spans = (
        sets.max(axis=1) - np.where(sets < 0, sets[:, :1], sets).min(axis=1)
        for sets in (conditioning, windows)
    )
    needed = np.zeros((copies * len(states), 1 + max(map(np.max, spans))))
    for sets in (conditioning, windows):
        add_outer(needed, sets, np.ones(sets.shape), np.ones(len(sets)))
    own, rivals = np.empty(len(needed), int), _nearest(places, places, 2 * pairs // copies, period)[1]
    shades = colours(rivals, pairs // copies)
    own[states], own[noises] = copies * shades, (copies * shades + 1)[: len(noises)]
    channels = _nearest(
        places, geometry.channels, max(neighbours * len(windows) // (3 * len(states)), 1), period
    )[1]
    return Stencil(
        states, noises, conditioning, windows, channels, needed > 0, own, float(np.median(distances[:, -1]))
    )
