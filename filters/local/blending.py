"""A better mean from few members, for any local method: its covariance is blended with others that cost no model run.

Each further covariance joins the members' anomalies as more columns. The method's mean is then moved by the difference
between the local Kalman update with all the columns, and that with the members alone. Its anomalies stay as they are.

- Averaging: copies of the anomalies, each moved by one grid point (Berre and Desroziers, 2010).
- Hybrid: anomalies from earlier forecasts, which stand for a static covariance (Hamill and Snyder, 2000).
- Scales: the smooth part of each column is localised with a longer radius than the rest (Buehner and Shlyaeva, 2015).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from filters.numerics.patches import in_batches, patches_for
from filters.numerics.subspace import Subspace, basis, moved_copy
from models import Model, Observation
from models.geometry import Geometry
from models.numerics.arrays import Array

_MOST_COLUMNS = 64  # of the members and their copies; the work grows as their cube
_ARCHIVE = (
    40  # earlier anomalies; that is full rank on the usual ring, and several times any local rank on a grid
)
_FEWEST_ARCHIVED = 5


class Blend(NamedTuple):
    """The shares of the covariance that `averaging` and `hybrid` have, and the factor on the smooth part's radius."""

    averaging: float
    hybrid: float
    large_scale: float

    @property
    def is_plain(self) -> bool:
        return self == (0, 0, 1)


class _Columns(NamedTuple):
    """A root (d, k) of the covariance, its whitened predictions (r, k), and which columns have the long radius."""

    state: Array
    predicted: Array
    is_smooth: Array


def archived(archive: Array | None, members: Array) -> Array:
    """The anomalies (d, k) of the last forecasts, one from each, after the forecast `members` (d, N)."""
    anomaly = members[:, :1] - members.mean(axis=1, keepdims=True)
    if archive is None:
        return anomaly
    return np.hstack([archive[:, 1 - _ARCHIVE :], anomaly])


def mean_correction(
    model: Model, members: Array, archive: Array | None, observation: Observation, radius: float, blend: Blend
) -> Array:
    """What to add to the analysed mean (d,), given the forecast `members` (d, N)."""
    forecast = Subspace.of(members)
    innovations = -observation.residuals(members.T).mean(axis=0)
    plain = _columns(model, forecast, None, observation, Blend(0, 0, 1))
    blended = _columns(model, forecast, archive, observation, blend)
    with_all = _increment(model, blended, innovations, observation, radius, blend.large_scale)
    return with_all - _increment(model, plain, innovations, observation, radius, 1.0)


def _columns(
    model: Model, forecast: Subspace, archive: Array | None, observation: Observation, blend: Blend
) -> _Columns:
    geometry, size = model.geometry, forecast.anomalies.shape[1]
    blocks, of_members = [], 1.0
    if blend.hybrid and archive is not None and archive.shape[1] >= _FEWEST_ARCHIVED:
        blocks.append((_as_wide_as(Subspace.of(archive), forecast, geometry), blend.hybrid))
        of_members -= blend.hybrid
    blocks.append((forecast.anomalies, of_members * (1 - blend.averaging)))
    if blend.averaging:
        assert geometry is not None
        copies = min(max(_MOST_COLUMNS // size - 1, 1), len(geometry.neighbours))
        for turn in range(copies):
            blocks.append(
                (moved_copy(forecast, geometry.neighbours, turn), of_members * blend.averaging / copies)
            )
    parts = []
    for anomalies, share in blocks:
        scale, count = np.sqrt(share / anomalies.shape[1]), anomalies.shape[1]
        predicted = _predicted(forecast.mean, anomalies, observation)
        if blend.large_scale > 1:
            assert geometry is not None
            smooth = (anomalies + np.mean([anomalies[each] for each in geometry.neighbours], axis=0)) / 2
            of_smooth = _predicted(forecast.mean, smooth, observation)
            parts.append(_Columns(scale * smooth, scale * of_smooth, np.ones(count, bool)))
            anomalies, predicted = anomalies - smooth, predicted - of_smooth
        parts.append(_Columns(scale * anomalies, scale * predicted, np.zeros(count, bool)))
    return _Columns(*(np.hstack(each) for each in zip(*parts, strict=True)))


def _as_wide_as(static: Subspace, forecast: Subspace, geometry: Geometry | None) -> Array:
    """Its anomalies, with the forecast's mean variance for each variable. So the hybrid's share has no unit."""
    anomalies = static.anomalies.copy()
    for part in geometry.variables if geometry else [slice(None)]:
        anomalies[part] *= np.sqrt(forecast.variance[part].mean() / (static.variance[part].mean() or np.inf))
    return anomalies


def _predicted(mean: Array, anomalies: Array, observation: Observation) -> Array:
    """The sensor need not be linear, so it is given members with these anomalies."""
    members = mean[:, None] + anomalies @ basis(anomalies.shape[1] + 1).T
    return np.nan_to_num(Subspace.of(observation.residuals(members.T).T).anomalies)


def _increment(
    model: Model,
    columns: _Columns,
    innovations: Array,
    observation: Observation,
    radius: float,
    large_scale: float,
) -> Array:
    """The local Kalman update of the mean, (d,)."""
    patches = patches_for(model, radius)
    wide = patches.tapers(model.geometry, observation.seen, large_scale * radius)
    narrow: sparse.csr_array = patches.tapers(model.geometry, observation.seen, radius)
    size = columns.state.shape[1]
    weights = np.empty((wide.shape[0], size, 1))
    for part, near, roots in in_batches(wide, size):
        predicted, targets = columns.predicted[near], (innovations[near] * roots)[:, :, None]
        if large_scale > 1:
            of_narrow = np.take_along_axis(narrow[part].toarray(), near, axis=1) * (roots > 0)
            predicted *= np.where(columns.is_smooth, roots[:, :, None], np.sqrt(of_narrow)[:, :, None])
        else:
            predicted *= roots[:, :, None]
        if near.shape[1] < size:  # solve in the smaller of the two spaces
            weights[part] = predicted.mT @ np.linalg.solve(
                predicted @ predicted.mT + np.eye(near.shape[1]), targets
            )
        else:
            weights[part] = np.linalg.solve(predicted.mT @ predicted + np.eye(size), predicted.mT @ targets)
    return patches.mix(weights, columns.state)[:, 0]
