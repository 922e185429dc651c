"""What the observations teach about the kernel's width.

One number, the caution, adds up how far the forecasts have been too narrow. It sets the share φ of a member that the
sweep leaves out. What it has beyond 1 gives back variance that the analysis has removed, which covers a wrong model.
Nothing here widens a component that the channels say nothing about, so a void keeps the spread of its climate.

The constants were chosen on the rings and the flows of the suite `core`, with seeds from 10,000 up.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from filters.bsdef.local.channels import Weighed
from filters.bsdef.monitor import OUTLIER
from filters.numerics.inflation import PRIOR_STD
from models.numerics.arrays import Array

_LEAST_CAUTION, _MOST_CAUTION = 0.1, 2.0  # with 2, all that was removed is given back
# In one step. The fall is a share of the caution, and slow: with too little, many sharp channels collapse the members.
_GREATEST_RISE, _GREATEST_FALL = 0.25, 0.1
# The deviations of a score that chance may explain, over all the channels and over those near one place.
_CHANCE, _LOCAL_CHANCE = 3.0, 4.0
_MOST_COMMON, _MOST_LOCAL = 0.5, 4.0  # shares by which they may change a variance in one step
_TAKEN_OVER = 0.1
_SATURATED = 2.0  # added to φ where the forecast is as wide as the climate, whose members are mere samples
# Before so many estimates, the climate counts only in part. A void must soon stop being widened, but an early rise of φ
# keeps a flow from finding the truth.
_STEPS_FOR_ROOM, _STEPS_FOR_LEAVING_OUT = 10, 40
# A large ensemble has no sampling noise to leave out, but its model is still not linear.
_ALWAYS_GIVEN_BACK = 0.03
_MOST_STRETCH, _STRETCHED_MEMBERS = 0.5, 20  # a larger ensemble learns wide tapers by itself
# Nothing is stretched if a forecast has this share of the climate's variance, or a channel removes this share.
_LARGE_ERROR, _SHARP_CHANNEL = 0.1, 0.4


class Evidence(NamedTuple):
    """Each channel's `score` for the logarithm of a factor on the forecast's variance, and its Fisher `information`."""

    score: Array
    information: Array

    @classmethod
    def of(cls, channels: Weighed) -> "Evidence":
        share, size = channels.share, channels.prior.anomalies.shape[1]
        removed = 1 - np.minimum(share, 1.0)
        score = (np.minimum(channels.shift**2, OUTLIER**2 * abs(1 - share)) + share - 1) / 2
        bias = -(removed**2) * (1 - 2 * removed) / size  # from the noise of a sample variance
        return cls(score - bias, removed**2 / 2)

    @property
    def common(self) -> float:
        """The share by which all the channels together ask to widen this forecast. It is usually 0."""
        share = _beyond_chance(self.score.sum(), self.information.sum(), _CHANCE)
        return float(np.clip(share, -_MOST_COMMON, _MOST_COMMON))

    def factors(
        self, tapers: sparse.csr_array, shares: sparse.csr_array, removed: Array
    ) -> tuple[Array, Array]:
        """Those on the forecast's variances (d,), and which components have an alarm. Usually all are 1.

        `tapers` (P, r) are those of some patches, and `shares` (d, P) is each one's part in each component. `removed`
        (d,) is what the last analyses took from each variance.
        """
        score, information, coverage = (
            shares @ (tapers @ np.column_stack([*self, np.ones(len(self.score))]))
        ).T
        local = np.clip(_beyond_chance(score, information, _LOCAL_CHANCE), 0.0, _MOST_LOCAL)
        change = self.common + local
        reach = np.where(change > 0, 2 * removed / (_usual(removed) or 1.0), coverage)
        return 1 + np.minimum(reach, 1.0) * change, local > 0


def _beyond_chance(score: Array, information: Array, deviations: float) -> Array:
    """The share by which the variance is too small, less what so many deviations of the score explain."""
    chance = deviations * np.sqrt(information)
    return (score - np.clip(score, -chance, chance)) / (information + 1e-300)


def first_caution(members: int) -> float:
    """Weak observations are slow to correct it, so this is near where it ends on problems that have those."""
    return min(0.3 + 3 / members, 1.0)


def next_caution(caution: float, evidence: Evidence, is_first: bool) -> float:
    """After one step of Fisher scoring. It takes over a part of any widening, which would else hide the need.

    The more the channels say, the sooner they can lower it, and so the nearer to 1 it starts.
    """
    precision = evidence.information.sum() + PRIOR_STD**-2
    if is_first:
        caution += (1 - caution) * evidence.information.sum() / precision
    change = evidence.score.sum() / precision + _TAKEN_OVER * evidence.common
    change = np.clip(change, -_GREATEST_FALL * caution, _GREATEST_RISE)
    return float(np.clip(caution + change, _LEAST_CAUTION, _MOST_CAUTION))


class Saturation(NamedTuple):
    """The forecast's `shares` of each component's whole variance (d,).

    The rest is how far the estimate has ranged, in so many `steps`.
    """

    shares: Array
    steps: float

    @classmethod
    def of(cls, forecast: Array, climate: Array) -> "Saturation":
        variances, (count, _, squares) = forecast.var(axis=1, ddof=1), climate
        total = variances + squares / np.maximum(count, 1)
        return cls(np.divide(variances, total, out=np.zeros_like(total), where=total > 0), count[0])

    def left_out(self, caution: float) -> Array:
        """φ for each component."""
        return np.minimum(
            caution + _SATURATED * min(self.steps / _STEPS_FOR_LEAVING_OUT, 1) * self.shares, 1.0
        )

    def with_room(self, factors: Array) -> Array:
        """The `factors` on the widths of whole states. A forecast that is as wide as the climate is not widened."""
        room = 1 - min(self.steps / _STEPS_FOR_ROOM, 1) * np.resize(self.shares, len(factors))
        return np.minimum(factors, 1 + room * (factors - 1))


def stretch_of(saturation: Saturation, evidence: Evidence, members: int) -> float:
    """The factor on the tapers' widths.

    They are learned for the error of one update. But small errors that weak channels see live through many updates,
    and what each taper cuts off their covariance adds up.
    """
    removed = np.sqrt(2 * evidence.information).mean()
    forgetting = max(saturation.shares.mean() / _LARGE_ERROR, removed / _SHARP_CHANNEL)
    return 1 + _MOST_STRETCH * min(_STRETCHED_MEMBERS / members, 1) * max(1 - float(forgetting), 0)


def removed_by(before: Array, after: Array) -> Array:
    """The logarithm of the factor by which an analysis has lowered each variance, and 0 where it has not."""
    return np.log(np.divide(before, after, out=np.ones_like(before), where=(before > after) & (after > 0)))


def _usual(removed: Array) -> float:
    """A mean in which the components that no channel reaches do not count."""
    return float(removed @ removed / (removed.sum() or 1.0))


def given_back(removed: Array, caution: float) -> Array:
    """The factors on the anomalies. They are alike where they can be, and give back no more than was removed."""
    share = _ALWAYS_GIVEN_BACK + max(caution - 1, 0.0)
    return np.exp(np.minimum(share * _usual(removed), removed) / 2)
