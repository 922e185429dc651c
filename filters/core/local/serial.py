"""What the serial methods share: each channel in turn moves the components and the later channels in its reach."""

import functools

import numpy as np
from scipy import sparse

from filters.numerics.localisation import taper_matrix
from models.model import Geometry


@functools.lru_cache(maxsize=4)
def reach_of(geometry: Geometry | None, radius: float, dim: int, channels: int) -> sparse.csr_array:
    """For each channel, the tapers of the components and then of the channels: (r, d + r)."""
    if geometry is None:
        return sparse.csr_array(np.ones((channels, dim + channels)))
    places = np.concatenate([geometry.states, geometry.channels])
    return taper_matrix(geometry.channels, places, radius, geometry.period)
