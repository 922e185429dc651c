"""The radius with which the members best predict each other, by cross-validation.

It needs no truth and no tuning. The error is measured at a fixed number of probes, so its cost does not grow with d.
"""

from typing import NamedTuple

import numpy as np

from filters.numerics.patches import in_batches
from filters.numerics.subspace import Information, Subspace, left_out_shares
from models.geometry import Geometry
from models.numerics.arrays import Array

_PROBES, _PROBE_SIZE = 64, 16  # places, and the components round each
_RATIO = 1.5  # between one radius and the next
_MOST_IN_REACH = 60  # channels for each member; a span cannot fit so many, so no larger radius is tried


class _Probes(NamedTuple):
    """Their positions (probes, k), the components (probes, size) round them, and the radii to try."""

    centres: Array
    components: Array
    radii: list[float]


def _probes(geometry: Geometry) -> _Probes:
    if "probes" not in geometry.cache:
        placed = np.flatnonzero(~np.isnan(geometry.states[:, 0]))
        states = geometry.states[placed]
        centres = states[np.random.default_rng(0).permutation(len(states))[:_PROBES]]
        nearest = list(range(1, min(_PROBE_SIZE, len(states)) + 1))
        _, components = geometry.tree(states).query(centres, k=nearest)
        extent, points = geometry.longest_side()
        finest, count = (extent or 1.0) / points, int(np.log(points) / np.log(_RATIO)) + 1
        geometry.cache["probes"] = _Probes(
            centres, placed[components], [finest * _RATIO**power for power in range(count)]
        )
    return geometry.cache["probes"]


def cross_validated_radius(geometry: Geometry, seen: Array, forecast: Subspace, channels: Array) -> float:
    """The `channels` are the anomalies (r, N − 1) of the whitened predictions."""
    centres, components, radii = _probes(geometry)
    variance, scales = forecast.variance, np.ones(len(geometry.states))
    for part in geometry.variables:
        scales[part] = np.sqrt(variance[part].mean()) or 1.0
    anomalies, errors = forecast.anomalies[components] / scales[components, None], {}
    for radius in radii:
        tapers = geometry.tapers(centres, geometry.channels[seen], radius)
        errors[radius] = sum(
            _left_out_error(anomalies[part], channels[near] * roots[:, :, None])
            for part, near, roots in in_batches(tapers, channels.shape[1])
        )
        is_past_best = min(errors, key=errors.__getitem__) < radius / _RATIO**1.5
        in_reach = tapers.nnz / len(anomalies) / anomalies.shape[2]
        if in_reach > (1 if is_past_best else _MOST_IN_REACH):
            break
    return min(errors, key=errors.__getitem__)


def _left_out_error(anomalies: Array, channels: Array) -> float:
    """Summed over b analyses of the `anomalies` (b, m, n), with their tapered `channels` (b, r, n)."""
    values, vectors, _ = Information.of_channels(channels, np.zeros(channels.shape[:2]))
    rank, size = values.shape[1], channels.shape[2]
    shares = left_out_shares(np.pad(values, [(0, 0), (0, size - rank)]))
    # The directions that no channel sees all have the last share, so they need no vectors.
    whole, along = np.square(anomalies).sum(axis=(1, 2)), np.square(anomalies @ vectors).sum(axis=1)
    return float(whole @ shares[:, -1] + np.vdot(along, shares[:, :rank] - shares[:, -1:]))
