"""The radius and the ridge with which the members best predict each other, by cross-validation.

It needs no truth and no tuning. The error is measured at a fixed number of probes, so its cost does not grow with d.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from filters.core.local.patches import information_sums
from filters.core.local.span import Linearised, Span, error_shares
from filters.numerics.eigen import batched_eigh
from filters.numerics.localisation import tapers_between, tree_of
from models.fields.layout import Layout
from models.model import Geometry
from models.numerics.arrays import Array

_PROBES, _PROBE_SIZE = 64, 16  # places, and the components round each
_RATIO = 1.5  # between one radius and the next
_MOST_IN_REACH = 60  # channels for each member; a span cannot fit so many, so no larger radius is tried


class Choice(NamedTuple):
    """`form` is the number of the channels' form that did best."""

    radius: float
    ridge: float
    form: int


@functools.lru_cache(maxsize=4)
def _probes(layout: Layout) -> tuple[Array, Array, list[float]]:
    """Their positions, the components (probes, size) round them, and the radii to try."""
    positions = layout.positions(layout.places)
    centres = positions[np.random.default_rng(0).permutation(layout.dim)[:_PROBES]]
    nearest = list(range(1, min(_PROBE_SIZE, layout.dim) + 1))
    _, components = tree_of(positions, layout.periods).query(centres, k=nearest)
    longest = layout.main_axis
    finest = (longest.extent or 1.0) / len(longest.values)
    count = int(np.log(len(longest.values)) / np.log(_RATIO)) + 1
    return centres, components, [finest * _RATIO**power for power in range(count)]


def probed(
    geometry: Geometry, seen: Array, forecast: Span
) -> tuple[Array, Callable[[float], sparse.csr_array]]:
    """The anomalies (probes, size, n) round the probes, and the probes' tapers of the seen channels for a radius."""
    layout = geometry.layout
    assert layout is not None
    centres, components, _ = _probes(layout)
    variance, scales = forecast.variance, np.ones(layout.dim)
    for part in layout.slices.values():  # variables have their own units
        scales[part] = np.sqrt(variance[part].mean()) or 1.0
    trees = tree_of(centres, geometry.period), tree_of(geometry.channels[seen], geometry.period)
    return forecast.anomalies[components] / scales[components, None], functools.partial(
        tapers_between, *trees
    )


def cross_validated(
    geometry: Geometry,
    seen: Array,
    forecast: Span,
    forms: Sequence[Linearised],
    ridges: Sequence[float] = (1.0,),
    near: float | None = None,
) -> Choice:
    """Among one or more `forms` of the channels. With `near`, only that radius and its two neighbours are tried."""
    assert geometry.layout is not None
    anomalies, tapers_within = probed(geometry, seen, forecast)
    radii = _probes(geometry.layout)[2]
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
