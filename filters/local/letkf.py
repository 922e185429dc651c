"""The local ensemble transform Kalman filter of Hunt, Kostelich and Szunyogh (2007).

Each component has an analysis of its own, with the equations of `etkf`. In it, a channel's inverse variance
is multiplied by the Gaspari–Cohn taper of its distance: R⁻¹ ← taper(distance) · R⁻¹. On a large grid the
analyses are made on a coarser one, as filters/numerics/patches.py describes.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

from filters.ensemble.ensemble_filter import Prediction
from filters.local.local_filter import LocalEnsembleFilter
from filters.local.transform import transformed
from models import Model, Observation
from models.numerics.arrays import Array


@dataclass(frozen=True)
class LocalEnsembleTransformFilter(LocalEnsembleFilter):
    """The local ETKF, for large models with spatial structure.

    Local analyses give no joint log-likelihood.

    Args:
        samples: Number of members. By default 40.
        inflation: Factor on the anomalies (the members less their mean) after each analysis. With "adaptive",
            a factor for each place is learned from the innovations and acts before each analysis.
            By default 1.
        radius: Distance at which the taper is about exp(−½). The taper's half-width is 1.82 times this. With
            "auto" it is chosen at each time by cross-validation. By default "auto" with a layout, and else 4. A
            model with neither a layout nor `positions` is not localised.
        rotate: Whether to mix the members by a random rotation after each analysis. It keeps their mean and
            covariance.
        rtps: Share by which each component's spread is relaxed back to that before the analysis. By default 0.5
            if there is no process noise, no `inflation` is given, and the radius is "auto" or the grid has several
            axes. Otherwise it is 0.
        averaging: Share of the covariance that comes from copies of the anomalies, moved by one grid point. Like
            `hybrid` and `large_scale`, it improves the mean alone.
        hybrid: Share of the covariance that is static. That part comes from the anomalies of 40 earlier forecasts.
        large_scale: The smooth part of the anomalies is localised with this many times the radius.
        vertical_radius: The radius along a layout's vertical axis, in that axis's unit. By default all axes have
            one radius.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "letkf", radius=2).estimate.shape
        (5, 2)
    """

    has_likelihood: ClassVar[bool] = False

    def update(
        self, model: Model, members: Array, observation: Observation, prediction: Prediction, radius: float
    ) -> tuple[Array, float]:
        return transformed(model, members, observation, prediction, radius), math.nan

    def work(self, model: Model) -> float:
        if isinstance(self.radius, int | float):
            size = min(self.samples, 8 * self.radius)
        else:
            size = self.samples
        return super().work(model) + 150.0 * model.dim * size**2
