"""How far a regression may take a component from its forecast.

Beside a void, a sharp channel can lie ten deviations from its forecast. A line then throws the unseen components so
far beyond the model's range that the next run blows up. The exact update of a Gaussian keeps within these bounds.
"""

import numpy as np

from filters.core.beliefs import Mixture
from filters.numerics.subspace import Subspace
from models.numerics.arrays import Array

# In the forecast's deviations, for a component that keeps all its variance. A sound update's shift has the deviation
# √(1 − share), so the bound is never under 3.9 of those.
_MOST_SHIFT = 1.5
_MOST_ANOMALY = 3.0  # in the forecast's deviations, unless the forecast has a member further out


def _trusted(forecast: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
    """The means (d,) that an update of the `forecast` (d, N) may have, and the factors on its deviations.

    No variance grows. The less of it is left, the better the channels see the component, and the further it may move.
    """
    centre, before = forecast.mean(axis=1), forecast.var(axis=1, ddof=1)
    shares = np.divide(variance, before, out=np.ones_like(before), where=before > 0)
    reach = _MOST_SHIFT * np.sqrt(before) / np.clip(shares, 1e-100, 1.0)
    return np.clip(mean, centre - reach, centre + reach), np.maximum(shares, 1.0) ** -0.5


def trusted_kernel(forecast: Array, update: Mixture) -> Mixture:
    """One Gaussian kernel, within the bounds of the `forecast` (d, N)."""
    mean, factors = _trusted(forecast, update.mean, update.cov.diagonal())
    return Mixture.gaussian(mean, update.cov * np.outer(factors, factors))


def trusted_members(forecast: Array, update: Subspace) -> Subspace:
    """Members within the bounds of the `forecast` (d, N). Each pass would push an outlier further out."""
    anomalies = forecast - forecast.mean(axis=1, keepdims=True)
    reach = np.maximum(abs(anomalies).max(axis=1), _MOST_ANOMALY * anomalies.std(axis=1, ddof=1))[:, None]
    drawn_in = Subspace.of(np.clip(update.members - update.mean[:, None], -reach, reach))
    mean, factors = _trusted(forecast, update.mean, drawn_in.variance)
    return Subspace(mean, drawn_in.anomalies * factors[:, None])
