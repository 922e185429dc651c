"""Gaspari–Cohn localisation: what lies in reach of what, and with which weight."""

from typing import Any

import numpy as np
from scipy import sparse

from models import InputError, Model
from models.numerics.arrays import Array

Period = float | Array | None
_HALF_WIDTH = 1.82  # times the radius, where the taper has then fallen to about exp(−½)


def gaspari_cohn(z: Array) -> Array:
    """The fifth-order taper at distance / half-width: 1 at 0, and 0 from 2 on."""
    far = np.clip(z, 1.0, 2.0)
    inner = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    return np.where(z <= 1, inner, (2 - far) ** 4 * (far * far + 2 * far - 0.5) / (12 * far))


def tree_of(places: Array, period: Period) -> Any:
    """A spatial index of places (n, k), which knows the coordinates that wrap."""
    from scipy.spatial import KDTree

    periods = np.broadcast_to(0.0 if period is None else period, places.shape[1])
    if not periods.any():
        return KDTree(places)
    turns = np.where(periods > 0, periods, 1.0)
    # Twice, because a tiny negative number is rounded up to the period itself.
    return KDTree(np.where(periods > 0, places % turns % turns, places), boxsize=periods)


def tapers_between(centres: Any, others: Any, radius: float) -> sparse.csr_array:
    """The tapers (m, r) between the places of two trees."""
    pairs = centres.sparse_distance_matrix(others, 2 * _HALF_WIDTH * radius, output_type="ndarray")
    tapers = gaspari_cohn(pairs["v"] / (_HALF_WIDTH * radius))
    return sparse.csr_array((tapers, (pairs["i"], pairs["j"])), shape=(centres.n, others.n))


def in_reach(centres: Array, others: Array, radius: float, period: Period) -> tuple[Array, Array]:
    """For each centre (m, k), the indices of the nearest `others` and their tapers: (m, most) each."""
    everywhere, placed = np.isnan(others[:, 0]), ~np.isnan(centres[:, 0])
    if everywhere.any() or not placed.all():  # what has no place is in full reach of all
        near, own = in_reach(centres[placed], others[~everywhere], radius, period)
        tapers = np.ones((len(centres), len(others)))
        tapers[np.ix_(placed, ~everywhere)] = 0.0
        tapers[np.flatnonzero(placed)[:, None], np.flatnonzero(~everywhere)[near]] = own
        return np.tile(np.arange(len(others)), (len(centres), 1)), tapers
    tree = tree_of(others, period)
    most = max(int(tree.query_ball_point(centres, 2 * _HALF_WIDTH * radius, return_length=True).max()), 1)
    distances, indices = tree.query(centres, k=list(range(1, most + 1)))
    return indices, gaspari_cohn(distances / (_HALF_WIDTH * radius))


def taper_matrix(centres: Array, others: Array, radius: float, period: Period) -> sparse.csr_array:
    """The tapers (m, r) between centres (m, k) and other places (r, k)."""
    if np.isnan(centres).any() or np.isnan(others).any():
        return sparse.csr_array(in_reach(centres, others, radius, period)[1])
    return tapers_between(tree_of(centres, period), tree_of(others, period), radius)


def require_independent_noise(model: Model) -> None:
    if model.sensor.noise and model.sensor.noise.root.ndim == 2:
        raise InputError("it weighs channel by channel, so it needs uncorrelated observation noise")


def require_separate_channels(model: Model) -> None:
    if model.geometry and model.sensor.noise and model.sensor.noise.root.ndim == 2:
        raise InputError("it localises channel by channel, so it needs uncorrelated observation noise")
