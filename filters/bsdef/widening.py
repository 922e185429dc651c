"""Notice that the observations contradict the filter, and widen the kernels until they no longer do."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from filters.core.beliefs import Mixture
from filters.numerics.gaussians import factorise
from models.distributions.errors import GAUSSIAN, Distribution
from models.numerics.arrays import Array

_MEMORY = 0.2  # the newest observation's weight in the running surprise, which so spans nine of them
_FALSE_ALARMS = 1e-3  # share of a sound filter's steps that may widen; the χ² limit follows from it
_OUTLIER = 3.0  # deviations; beyond them a heavy-tailed channel says nothing against the filter
# Nine alarms in a row, or one step in seven for long; chance gives 1 in 1,000.
_ALARM_MEMORY, _GATE = 0.02, 0.15
_RATE, _BASE = 0.03, 0.1  # chosen by hand: a surprise of one deviation moves (share + base) by 3%
_MOST = 4.0  # the variance then grows fivefold in a step, so the forecast hardly counts any more
_LAGGED = 0.3  # model error that a window may gather. From 0 to 1, the error of Lorenz-96 changes by 2%


def surprise_of(moments: list[tuple[Array, Array]], distribution: Distribution) -> float:
    """The normalised innovation squared, a channel, of the kernel that fits best. It should average 1.

    `moments` has the mean and covariance of the whitened residuals under each kernel.
    """
    least = math.inf
    for mean, cov in moments:
        whitened = factorise((cov + np.eye(len(cov)))[None])[1][0] @ mean
        whitened = whitened if distribution is GAUSSIAN else np.clip(whitened, -_OUTLIER, _OUTLIER)
        least = min(least, whitened @ whitened / len(whitened))
    return least


@functools.cache
def _limit(channels: int, kurtosis: float) -> float:
    freedom = (2 / _MEMORY - 1) * channels * 2 / (kurtosis - 1)
    return float(chdtri(freedom, _FALSE_ALARMS) / freedom)


def watch(running: float, surprise: float, channels: int, distribution: Distribution) -> tuple[float, float]:
    """The new running surprise, and by how much it and the newest one both exceed what chance explains."""
    if not math.isfinite(surprise):
        return running, 0.0
    limit = _limit(channels, distribution.kurtosis)
    running += _MEMORY * (surprise - running)
    # The cap lets one outlier be forgotten within a few steps.
    return min(running, 4 * limit), max(min(running, surprise) - limit, 0.0)


class Distrust(NamedTuple):
    """The running share of steps with an alarm, and the share of each variance that model error adds in a step."""

    alarms: float
    model_error: float

    def after(self, surprise: float, is_alarm: bool, channels: int, distribution: Distribution) -> "Distrust":
        """One alarm may be chance, and a few may be a jump. Only alarms that keep coming blame the model."""
        alarms, share = self.alarms + _ALARM_MEMORY * (is_alarm - self.alarms), self.model_error
        if math.isfinite(surprise) and (share or alarms > _GATE):
            deviations = min((surprise - 1) / math.sqrt((distribution.kurtosis - 1) / channels), 2 * _OUTLIER)
            share = min(max(share + _RATE * deviations * (share + _BASE), 0.0), _MOST)
        return Distrust(alarms, share)

    def lag(self, wanted: int) -> int:
        return min(wanted, int(_LAGGED / self.model_error)) if self.model_error else wanted


TRUSTING = Distrust(0.0, 0.0)


def with_estimate(climate: Array, estimate: Array) -> Array:
    """Welford's update of (count, mean, sum of squared deviations), each (d,), by one more estimate."""
    count, mean, squares = climate
    offset = estimate - mean
    return np.array([count + 1, mean + offset / (count + 1), squares + offset * offset * count / (count + 1)])


def widened(kernels: Mixture, share: float, climate: Array) -> Mixture:
    """Each state variance grown by this share, in every direction, but not beyond the climate's.

    The climate is how far the estimate has ranged so far. Without that bound, a sensor that is noisier than
    its model says would widen the components that it cannot see for ever.
    """
    state, covs = np.arange(climate.shape[1]), kernels.covs.copy()
    variances = covs[:, state, state]
    covs[:, state, state] += np.clip(climate[2] / climate[0] - variances, 0.0, share * variances)
    return Mixture(kernels.weights, kernels.means, covs)
