"""The local ensemble transform Kalman filter of Hunt, Kostelich and Szunyogh (2007).

Each component has an analysis of its own, with the equations of `etkf`. In it, a channel's inverse variance
is multiplied by the Gaspari–Cohn taper of its distance: R⁻¹ ← taper(distance) · R⁻¹. The analyses are
computed in batches. On a large grid they are made on a coarser one, as filters/numerics/patches.py describes.
"""

import functools
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from filters.ensemble.ensemble_filter import Prediction
from filters.local.local_filter import LocalEnsembleFilter, transformed
from filters.numerics.gaussians import centre
from filters.numerics.subspace import Information, ensemble_transform
from models import Model, Observation
from models.geometry import Geometry
from models.numerics.arrays import Array

_BATCH_NUMBERS = 200_000  # 1.6 MB for each array of a batch, so that memory does not grow with d


@functools.lru_cache(maxsize=4)
def _neighbours(geometry: Geometry, radius: float) -> tuple[Array, Array]:
    """For each component, the channels in reach and the root of their taper: (d, most) each."""
    indices, tapers = geometry.in_reach(geometry.states, geometry.channels, radius)
    return indices, np.sqrt(tapers)


@dataclass(frozen=True)
class LocalEnsembleTransformFilter(LocalEnsembleFilter):
    """The local ETKF, for large models with spatial structure.

    Local analyses give no joint log-likelihood.

    Args:
        samples: Number of members. By default 40.
        inflation: Factor on the anomalies (the members less their mean) after each analysis. With "adaptive",
            a factor is learned from the innovations and acts before each analysis. By default 1.
        radius: Distance at which the taper is about exp(−½). The taper's half-width is 1.82 times this. With
            "auto" it is chosen at each time by cross-validation. By default "auto" with a layout, and else 4. A
            model with neither a layout nor `positions` is not localised.
        rotate: Whether to mix the members by a random rotation after each analysis. It keeps their mean and
            covariance.
        rtps: Share by which each component's spread is relaxed back to that before the analysis. By default 0.5
            if there is no process noise, no `inflation` is given, and the radius is "auto" or the grid has several
            axes. Otherwise it is 0.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "letkf", radius=2).estimate.shape
        (5, 2)
    """

    has_likelihood: ClassVar[bool] = False

    def update(
        self, model: Model, members: Array, observation: Observation, prediction: Prediction, radius: float
    ) -> tuple[Array, float]:
        geometry = model.geometry
        if geometry is not None and geometry.is_large_grid:
            return transformed(model, members, observation, prediction, radius), math.nan
        (dim, count), channels = members.shape, len(observation.values)
        innovations, anomalies = np.zeros(channels), np.zeros((channels, count))
        innovations[observation.seen] = -prediction.residual
        anomalies[observation.seen] = prediction.anomalies
        mean = centre(members)
        if geometry is None:
            (shift,), (members,) = _analysed(members[None], anomalies[None], innovations[None])
            return members + (mean + shift)[:, None], math.nan
        indices, tapers = _neighbours(geometry, radius)
        batch = max(_BATCH_NUMBERS // (count * indices.shape[1]), 1)
        for start in range(0, dim, batch):
            part = slice(start, start + batch)
            near, taper = indices[part], tapers[part]
            shift, moved = _analysed(
                members[part, None], anomalies[near] * taper[..., None], innovations[near] * taper
            )
            mean[part] += shift[:, 0]
            members[part] = moved[:, 0]
        return members + mean[:, None], math.nan

    def work(self, model: Model) -> float:
        if isinstance(self.radius, int | float):
            size = min(self.samples, 8 * self.radius)
        else:
            size = self.samples
        return super().work(model) + 150.0 * model.dim * size**2


def _analysed(anomalies: Array, of_channels: Array, innovations: Array) -> tuple[Array, Array]:
    """The mean shifts and new anomalies of b analyses, from arrays (b, m, N), (b, r, N) and (b, r)."""
    information = Information.of_channels(of_channels, innovations)
    return ensemble_transform(information, anomalies.shape[2] - 1).applied(anomalies)
