"""A better mean from few members, by averaging the kernel's covariance over neighbouring grid points.

Copies of the anomalies, each moved by one grid point, join the span. That removes sampling noise and adds directions
(Berre and Desroziers, 2010), at no model run. They are used only where cross-validation says that they help.
"""

import functools

import numpy as np
from scipy import sparse

from filters.core.local.channels import channel_values
from filters.core.local.choice import probed
from filters.core.local.patches import information_sums, patches_for
from filters.core.local.span import Linearised, Span, basis
from filters.numerics.eigen import batched_eigh
from models import Model, Observation
from models.fields.layout import Layout
from models.numerics.arrays import Array

_MOST_COLUMNS = 64  # the work grows as their cube, and with more the analysis takes longer than a flow's runs
_AT_ONCE = 2048  # patches, which bounds the memory
_SHARE = 0.25  # of the covariance, that the copies have. With 0.35 the scores are the same


@functools.lru_cache(maxsize=4)
def _neighbours(layout: Layout) -> list[Array]:
    """For each direction, every component's neighbour. One at an edge is its own."""
    found = []
    axes = [axis for axis in layout.axes if len(axis.values) > 3]  # fewer points are levels, and not alike
    for axis in axes:
        for step in (1, -1):
            parts = []
            for name, part in layout.slices.items():
                own = np.arange(part.start, part.stop).reshape(layout.shape_of(name))
                for index, each in enumerate(layout.axes_of(name)):
                    if each.direction == axis.name:
                        places = np.arange(len(each.values)) + step
                        own = own.take(places, index, mode="wrap" if each.period else "clip")
                parts.append(own.ravel())
            found.append(np.concatenate(parts))
    return found


def _moved(forecast: Span, neighbours: list[Array], turn: int) -> Array:
    """The anomalies take the directions in turn. Each component keeps its own variance."""
    moved = np.empty_like(forecast.anomalies)
    for index, neighbour in enumerate(neighbours):
        columns = slice((index - turn) % len(neighbours), None, len(neighbours))
        moved[:, columns] = forecast.anomalies[neighbour, columns]
    spread = np.sqrt(Span(forecast.mean, moved).variance)
    return moved * (np.sqrt(forecast.variance) / np.where(spread > 0, spread, np.inf))[:, None]


def _with_copies(
    forecast: Span, channels: Linearised, observation: Observation, neighbours: list[Array], copies: int
) -> tuple[Array, Array]:
    """The anomalies of the state and of the channels, each followed by those of the copies."""
    size = forecast.anomalies.shape[1]
    anomalies, predicted = np.tile(forecast.anomalies, copies + 1), [channels.anomalies]
    for turn, moved in enumerate(np.hsplit(anomalies, copies + 1)[1:]):
        moved[:] = _moved(forecast, neighbours, turn)
        values, _ = channel_values(forecast.mean[:, None] + moved @ basis(size + 1).T, observation)
        predicted.append(np.nan_to_num(Span.of(values).anomalies))
    return anomalies, np.hstack(predicted)


def _weights(tapers: sparse.csr_array, channels: Linearised, ridge: float) -> Array:
    """Each patch's weights (patches, n, 1) on the anomalies, by ridge regression."""
    weights = (tapers @ (channels.anomalies * channels.pull[:, None]))[:, :, None]
    for first in range(0, len(weights), _AT_ONCE):
        part = slice(first, first + _AT_ONCE)
        near = np.unique(tapers[part].indices)
        information = information_sums(
            tapers[part][:, near], channels.anomalies[near], channels.precision[near]
        )
        weights[part] = np.linalg.solve(information + ridge * np.eye(weights.shape[1]), weights[part])
    return weights


def _left_out_errors(
    information: Array, anomalies: Array, factors: Array, size: int, ridges: tuple[float, ...]
) -> list[float]:
    """For each ridge, the error of the first `size` columns when each is left out, together with its copies."""
    spectrum, vectors = batched_eigh(information * np.outer(factors, factors))
    spectrum, along, errors = np.maximum(spectrum, 0.0), (anomalies * factors) @ vectors, []
    groups = vectors.reshape(len(vectors), -1, size, vectors.shape[2]).transpose(0, 2, 1, 3)
    for ridge in ridges:
        gain = 1 / (ridge * size + spectrum)
        residuals = ((along * gain[:, None]) @ vectors.mT).reshape(*anomalies.shape[:2], -1, size)
        # As in leave-one-out for ridge regression, with a block of the inverse in place of its diagonal.
        blocks = np.linalg.inv((groups * gain[:, None, None]) @ groups.mT)[..., 0]
        own = np.square(np.einsum("pcgi,pig->pci", residuals, blocks)).sum()
        noise = size * np.vdot(np.square(along).sum(axis=1), spectrum * gain**2)
        errors.append(own / factors[0] ** 2 + noise)
    return errors


def averaged_mean(
    model: Model,
    observation: Observation,
    forecast: Span,
    channels: Linearised,
    radius: float,
    ridges: tuple[float, ...],
) -> tuple[Array, float] | None:
    """The posterior mean and the copies' share. None if the copies are not affordable, or do not help."""
    geometry, size = model.geometry, forecast.anomalies.shape[1]
    assert geometry is not None
    assert geometry.layout is not None
    neighbours = _neighbours(geometry.layout)
    if (copies := min(_MOST_COLUMNS // size - 1, len(neighbours))) < 1:
        return None
    anomalies, predicted = _with_copies(forecast, channels, observation, neighbours, copies)
    scaled, tapers_within = probed(geometry, observation.seen, Span(forecast.mean, anomalies))
    information, errors = information_sums(tapers_within(radius), predicted, channels.precision), {}

    def factors(share: float) -> Array:
        return np.sqrt(np.repeat([1 - share, *[share / copies] * copies], size))

    for share in (0.0, _SHARE):
        found = _left_out_errors(information, scaled, factors(share), size, ridges)
        errors.update({(share, ridge): error for ridge, error in zip(ridges, found, strict=True)})
    share, ridge = min(errors, key=errors.__getitem__)
    if not share:
        return None
    patches, predicted = patches_for(model, radius), predicted * factors(share)
    tapers = patches.tapers(geometry, observation.seen, radius)
    weights = _weights(tapers, channels._replace(anomalies=predicted), ridge * size)
    return forecast.mean + patches.mix(weights * factors(share)[:, None], anomalies)[:, 0], share
