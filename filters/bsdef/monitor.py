"""Notice that the observations contradict the filter, and inflate the kernels until they no longer do."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from filters.core.beliefs import Mixture
from models.noise import Distribution
from models.numerics.arrays import Array

OUTLIER = 3.0  # deviations; beyond them a heavy-tailed channel says nothing against the filter
_MEMORY = 0.2  # the newest observation's weight in the running mean, which so spans nine of them
_FALSE_ALARMS = 1e-3  # share of a sound filter's steps that may inflate; the χ² limit follows from it
# Nine alarms in a row, or one step in seven for long; chance gives 1 in 1,000. With fewer, a jump of the truth
# passed for model error, and the filter was 25% worse for the next hundred observations.
_ALARM_MEMORY, _GATE = 0.02, 0.15
_RATE, _BASE = 0.03, 0.1  # an innovation of one deviation moves (model error + base) by 3%
_MOST = 4.0  # the variance then grows fivefold in a step, so the forecast hardly counts any more
_LAGGED = 0.3  # model error that a window may gather. From 0 to 1, the error of Lorenz-96 changes by 2%
_LOST = 0.5  # excess at which the window's past is not to be trusted


@functools.cache
def _limit(channels: int, kurtosis: float) -> float:
    freedom = (2 / _MEMORY - 1) * channels * 2 / (kurtosis - 1)
    return float(chdtri(freedom, _FALSE_ALARMS) / freedom)


class Monitor(NamedTuple):
    """What the normalised innovations squared have shown. They should average 1.

    `excess` is by how much both the newest one and their `running` mean exceed what chance explains. A step with an
    excess is an alarm, and `alarms` is their running share. `model_error` is the share that it adds to each variance
    in a step.
    """

    running: float = 1.0
    alarms: float = 0.0
    model_error: float = 0.0
    excess: float = 0.0

    def after(
        self, square: float, channels: int, distribution: Distribution, is_exact: Callable[[], bool] = bool
    ) -> "Monitor":
        """One alarm may be chance, and a few may be a jump. Only alarms that keep coming blame the model."""
        if not math.isfinite(square):
            return self._replace(excess=0.0)
        limit = _limit(channels, distribution.kurtosis)
        running = self.running + _MEMORY * (square - self.running)
        excess = max(min(running, square) - limit, 0.0)
        excess = 0.0 if excess and is_exact() else excess
        alarms, share = self.alarms + _ALARM_MEMORY * ((excess > 0) - self.alarms), self.model_error
        if share or alarms > _GATE:
            deviations = min((square - 1) / math.sqrt((distribution.kurtosis - 1) / channels), 2 * OUTLIER)
            share = min(max(share + _RATE * deviations * (share + _BASE), 0.0), _MOST)
        # The cap lets one outlier be forgotten within a few steps.
        return Monitor(min(running, 4 * limit), alarms, share, excess)

    def longest_lag(self, wanted: int) -> int:
        if self.excess > _LOST:
            return 0
        return min(wanted, int(_LAGGED / self.model_error)) if self.model_error else wanted


def with_estimate(climate: Array, estimate: Array) -> Array:
    """Welford's update of (count, mean, sum of squared deviations), each (d,), by one more estimate."""
    count, mean, squares = climate
    offset = estimate - mean
    return np.array([count + 1, mean + offset / (count + 1), squares + offset * offset * count / (count + 1)])


def inflated(kernels: Mixture, share: float, climate: Array) -> Mixture:
    """With this share of each component's variance added as independent noise, but none beyond the climate's.

    The climate is how far the estimate has ranged so far. Without that bound, a sensor that is noisier than
    its model says would inflate the components that it cannot see for ever.
    """
    state, covs = np.arange(climate.shape[1]), kernels.covs.copy()
    variances = covs[:, state, state]
    covs[:, state, state] += np.clip(climate[2] / climate[0] - variances, 0.0, share * variances)
    return Mixture(kernels.weights, kernels.means, covs)
