"""The radius and the ridge with which the members best predict each other, by cross-validation.

It needs no truth and no tuning. The error is measured at a fixed number of probes, so its cost does not grow with d.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from filters.numerics.eigen import batched_eigh
from filters.numerics.patches import information_sums
from filters.numerics.subspace import Linearised, Subspace, error_shares
from models.geometry import Geometry, tapers_between
from models.numerics.arrays import Array

_PROBES, _PROBE_SIZE = 64, 16  # places, and the components round each
_RATIO = 1.5  # between one radius and the next
_MOST_IN_REACH = 60  # channels for each member; a span cannot fit so many, so no larger radius is tried


class Choice(NamedTuple):
    """`form` is the number of the channels' form that did best."""

    radius: float
    ridge: float
    form: int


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


def probed(
    geometry: Geometry, seen: Array, forecast: Subspace
) -> tuple[Array, Callable[[float], sparse.csr_array]]:
    """The anomalies (probes, size, n) round the probes, and the probes' tapers of the seen channels for a radius."""
    centres, components, _ = _probes(geometry)
    variance, scales = forecast.variance, np.ones(len(geometry.states))
    for part in geometry.variables:
        scales[part] = np.sqrt(variance[part].mean()) or 1.0
    tapers_within = functools.partial(
        tapers_between, geometry.tree(centres), geometry.tree(geometry.channels[seen])
    )
    return forecast.anomalies[components] / scales[components, None], tapers_within


def cross_validated(
    geometry: Geometry,
    seen: Array,
    forecast: Subspace,
    forms: Sequence[Linearised],
    ridges: Sequence[float] = (1.0,),
    near: float | None = None,
) -> Choice:
    """Among one or more `forms` of the channels. With `near`, only that radius and its two neighbours are tried."""
    anomalies, tapers_within = probed(geometry, seen, forecast)
    radii = _probes(geometry).radii
    errors = {}
    for radius in (each for each in radii if near is None or abs(np.log(each / near)) < 1.5 * np.log(_RATIO)):
        tapers = tapers_within(radius)
        for form, channels in enumerate(forms):
            spectrum, vectors = batched_eigh(information_sums(tapers, channels.anomalies, channels.precision))
            energy = np.square(anomalies @ vectors).sum(axis=1)
            for ridge in ridges:
                _, shares = error_shares(np.maximum(spectrum, 0.0), ridge, 1.0)
                errors[Choice(radius, ridge, form)] = np.vdot(energy, shares)
        is_past_best = min(errors, key=errors.__getitem__).radius < radius / _RATIO**1.5
        in_reach = tapers.nnz / len(anomalies) / anomalies.shape[2]
        if in_reach > (1 if is_past_best else _MOST_IN_REACH):
            break
    return min(errors, key=errors.__getitem__)
