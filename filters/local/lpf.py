"""A local particle filter: the local nonlinear ensemble transform filter of Tödter and Ahrens (2015).

Each patch weighs the members by its own channels, log wᵢ = β Σ taper(distance) · log p(y | xᵢ). The members are then
transformed so that they have the weighted mean and covariance exactly:

    X ← X (w + √N (diag(w) − wwᵀ)^½).

β is 1, or less where that is needed to keep the effective number of members (Nerger, 2022).
"""

import math
from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np
from scipy.special import softmax

from filters.core.needs import require_independent_noise
from filters.core.search import Search
from filters.ensemble.ensemble_filter import Prediction
from filters.local.local_filter import LocalEnsembleFilter, channel_values
from filters.numerics.gaussians import centre
from filters.numerics.inflation import Inflation
from filters.numerics.patches import patches_for
from models import Model, Observation
from models.arguments.settings import Fraction
from models.numerics.arrays import Array

_LEAST_POWER, _BISECTIONS = 1e-9, 12  # β is found to half a percent
# The trapezoid rule in log t, which gives the root to 10⁻⁸.
_LOG_NODES, _SPACING = np.linspace(-19, 19, 77, retstep=True)


def tempered(log_weights: Array, least_share: float) -> Array:
    """Weights (P, N), each row with the largest β up to 1 that leaves this share of the members effective."""

    def is_enough(log_power: Array) -> Array:
        weights = softmax(np.exp(log_power) * log_weights, axis=1)
        return np.square(weights).sum(axis=1, keepdims=True) * weights.shape[1] * least_share <= 1

    high = np.zeros((len(log_weights), 1))
    low = np.where(is_enough(high), 0.0, math.log(_LEAST_POWER))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = np.where(is_enough(middle), (middle, high), (low, middle))
    return softmax(np.exp(low) * log_weights, axis=1)


def covariance_root(weights: Array) -> Array:
    """(diag(w) − wwᵀ)^½ for each row w of the weights (P, N), without a decomposition.

    With u = w/(w + t²), the Sherman–Morrison formula turns the integral for a matrix's root into

        diag(√w) − (2/π) ∫ uuᵀ/Σu dt,    from t = 0 to ∞.
    """
    nodes, columns = np.exp(_LOG_NODES), weights[:, :, None]
    u = columns / (columns + nodes**2)
    root = (u * (-2 / np.pi * _SPACING * nodes / u.sum(axis=1, keepdims=True))) @ u.mT
    diagonal = np.arange(weights.shape[1])
    root[:, diagonal, diagonal] += np.sqrt(weights)
    return root


@dataclass(frozen=True)
class LocalParticleFilter(LocalEnsembleFilter):
    """A local particle filter, which transforms the members to their weighted mean and covariance.

    Args:
        samples: Number of members. By default 40.
        inflation: Factor on the anomalies (the members less their mean) after each analysis. With "adaptive",
            a factor for each place is learned from the innovations and acts before each analysis.
            That is the default.
        radius: Distance at which the taper is about exp(−½). The taper's half-width is 1.82 times this. With
            "auto" it is chosen at each time by cross-validation. By default "auto" with a layout, and else 4.
        rotate: Whether to mix the members by a random rotation after each analysis. It keeps their mean and
            covariance.
        rtps: Share by which each component's spread is relaxed back to that before the analysis. By default 0.5
            if there is no process noise, no `inflation` is given, and the radius is "auto" or the grid has several
            axes. Otherwise it is 0.
        ess_target: Effective share of the members below which a patch's weights are tempered.
        averaging: Share of the covariance that comes from copies of the anomalies, moved by one grid point. Like
            `hybrid` and `large_scale`, it improves the mean alone.
        hybrid: Share of the covariance that is static. That part comes from the anomalies of 40 earlier forecasts.
        large_scale: The smooth part of the anomalies is localised with this many times the radius.
        vertical_radius: The radius along a layout's vertical axis, in that axis's unit. By default all axes have
            one radius.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "lpf").estimate.shape
        (5, 2)
    """

    usual_inflation: ClassVar[Inflation] = "adaptive"
    ess_target: Annotated[Fraction, Search(0.02, 0.9, log=True)] = 0.2
    most_samples: ClassVar[int] = 100  # each patch has a matrix of that size
    has_likelihood: ClassVar[bool] = False

    def check(self, model: Model) -> None:
        super().check(model)
        require_independent_noise(model)

    def update(
        self, model: Model, members: Array, observation: Observation, prediction: Prediction, radius: float
    ) -> tuple[Array, float]:
        values, log_likelihood = channel_values(members, observation)
        patches, count = patches_for(model, radius), members.shape[1]
        tapers = patches.tapers(model.geometry, observation.seen, radius)
        weights = tempered(tapers @ log_likelihood(values, slice(None)), self.ess_target)
        transform, mean = covariance_root(weights), centre(members)
        transform *= math.sqrt(count)
        transform += weights[:, :, None]
        return patches.mix(transform, members) + mean[:, None], math.nan

    def work(self, model: Model) -> float:
        return super().work(model) + 20.0 * model.dim * self.samples**2
