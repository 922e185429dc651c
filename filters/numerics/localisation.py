"""Gaspari–Cohn localisation: what lies in reach of what, and with which weight."""

import numpy as np

from models import InputError, Model
from models.numerics.arrays import Array

_HALF_WIDTH = 1.82  # times the radius, where the taper has then fallen to about exp(−½)


def gaspari_cohn(z: Array) -> Array:
    """The fifth-order taper at distance / half-width: 1 at 0, and 0 from 2 on."""
    far = np.clip(z, 1.0, 2.0)
    inner = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    return np.where(z <= 1, inner, (2 - far) ** 4 * (far * far + 2 * far - 0.5) / (12 * far))


def in_reach(centres: Array, others: Array, radius: float, period: float | None) -> tuple[Array, Array]:
    """For each centre (m, k), the indices of the nearest `others` and their tapers: (m, most) each."""
    from scipy.spatial import KDTree

    everywhere, placed = np.isnan(others[:, 0]), ~np.isnan(centres[:, 0])
    if everywhere.any() or not placed.all():  # what has no place is in full reach of all
        near, own = in_reach(centres[placed], others[~everywhere], radius, period)
        tapers = np.ones((len(centres), len(others)))
        tapers[np.ix_(placed, ~everywhere)] = 0.0
        tapers[np.flatnonzero(placed)[:, None], np.flatnonzero(~everywhere)[near]] = own
        return np.tile(np.arange(len(others)), (len(centres), 1)), tapers
    centres, others = (x % period if period else x for x in (centres, others))
    tree = KDTree(others, boxsize=period)
    most = max(int(tree.query_ball_point(centres, 2 * _HALF_WIDTH * radius, return_length=True).max()), 1)
    distances, indices = tree.query(centres, k=list(range(1, most + 1)))
    return indices, gaspari_cohn(distances / (_HALF_WIDTH * radius))


def require_separate_channels(model: Model) -> None:
    if model.geometry and model.sensor.noise and model.sensor.noise.root.ndim == 2:
        raise InputError("it localises channel by channel, so it needs uncorrelated observation noise")
