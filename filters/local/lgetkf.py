"""The local gain-form ETKF with cross-validation, after Buehner (2020).

The mean is that of `letkf`. The members are split into groups, and the anomalies x′ of each group are updated with
a gain K̃ from the m members of the other groups:

    x′ ← x′ − K̃ y′,    K̃ = X V diag(1 / ((n + λ)(1 + √(n / (n + λ))))) Vᵀ Yᵀ,    YᵀY = V diag(λ) Vᵀ,    n = m − 1.

X, Y and y′ are tapered and whitened as in `letkf`. No member helps to fit its own correction, so the spread does not
fall short, and the method needs little or no inflation.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import numpy as np

from filters.core.protocol import Filter
from filters.core.search import Search
from filters.ensemble.ensemble_filter import Prediction
from filters.local.local_filter import LocalEnsembleFilter
from filters.local.transform import transformed
from models import InputError, Model, Observation
from models.arguments.settings import Range
from models.numerics.arrays import Array


@dataclass(frozen=True)
class LocalGainFormFilter(LocalEnsembleFilter):
    """The local gain-form ETKF with cross-validation, which needs little or no inflation.

    Local analyses give no joint log-likelihood.

    Args:
        samples: Number of members. By default 40.
        inflation: Factor on the anomalies (the members less their mean) after each analysis. With "adaptive",
            a factor for each place is learned from the innovations and acts before each analysis. By default 1.
        radius: Distance at which the taper is about exp(−½). The taper's half-width is 1.82 times this. With
            "auto" it is chosen at each time by cross-validation. By default "auto" with a layout, and else 4. A
            model with neither a layout nor `positions` is not localised.
        rotate: Whether to mix the members by a random rotation after each analysis. It keeps their mean and
            covariance.
        rtps: Share by which each component's spread is relaxed back to that before the analysis. By default 0.
        groups: Number of groups, or of members if those are fewer.
        averaging: Share of the covariance that comes from copies of the anomalies, moved by one grid point. Like
            `hybrid` and `large_scale`, it improves the mean alone.
        hybrid: Share of the covariance that is static. That part comes from the anomalies of 40 earlier forecasts.
        large_scale: The smooth part of the anomalies is localised with this many times the radius.
        vertical_radius: The radius along a layout's vertical axis, in that axis's unit. By default all axes have
            one radius.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "lgetkf").estimate.shape
        (5, 2)
    """

    groups: Annotated[int, Range(2)] = 10
    has_likelihood: ClassVar[bool] = False

    def for_model(self, model: Model) -> Filter:
        return LocalEnsembleFilter.for_model(replace(self, rtps=self.rtps or 0.0), model)

    def check(self, model: Model) -> None:
        super().check(model)
        if self.samples and self.samples - math.ceil(self.samples / self.groups) < 2:
            raise InputError("it needs two members outside each group: give more samples or more groups")

    def search_space(self, model: Model) -> dict[str, Search]:
        return {**super().search_space(model), "rtps": Search(0.02, 0.8, log=True, off=0.0)}

    def update(
        self, model: Model, members: Array, observation: Observation, prediction: Prediction, radius: float
    ) -> tuple[Array, float]:
        count = members.shape[1]
        edges = np.linspace(0, count, min(self.groups, count) + 1).astype(np.int64)
        return transformed(model, members, observation, prediction, radius, edges), math.nan

    def work(self, model: Model) -> float:
        return super().work(model) + 50.0 * self.groups * model.dim * self.samples**2
