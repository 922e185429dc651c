"""The radius with which the members best predict each other, by cross-validation.

It needs no truth and no tuning. The error is measured at a fixed number of probes, so its cost does not grow with d.
"""

from typing import NamedTuple

import numpy as np

from filters.numerics.eigen import batched_eigh
from filters.numerics.patches import information_sums
from filters.numerics.subspace import Linearised, Subspace, left_out_shares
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


def cross_validated_radius(
    geometry: Geometry, seen: Array, forecast: Subspace, channels: Linearised
) -> float:
    centres, components, radii = _probes(geometry)
    variance, scales = forecast.variance, np.ones(len(geometry.states))
    for part in geometry.variables:
        scales[part] = np.sqrt(variance[part].mean()) or 1.0
    anomalies, errors = forecast.anomalies[components] / scales[components, None], {}
    for radius in radii:
        tapers = geometry.tapers(centres, geometry.channels[seen], radius)
        spectrum, vectors = batched_eigh(information_sums(tapers, channels.anomalies, channels.precision))
        energy = np.square(anomalies @ vectors).sum(axis=1)
        errors[radius] = np.vdot(energy, left_out_shares(np.maximum(spectrum, 0.0)))
        is_past_best = min(errors, key=errors.__getitem__) < radius / _RATIO**1.5
        in_reach = tapers.nnz / len(anomalies) / anomalies.shape[2]
        if in_reach > (1 if is_past_best else _MOST_IN_REACH):
            break
    return min(errors, key=errors.__getitem__)
