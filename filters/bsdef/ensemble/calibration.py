"""What the innovations teach about the kernel's width, and what a step hands to the next one."""

import math
from typing import NamedTuple

import numpy as np

from filters.bsdef.ensemble.weigh import Moments
from filters.core.beliefs import Ensemble
from models.numerics.arrays import Array

_DOUBT = 0.1  # the deviation, and the bound, of the error in the logarithm of one step's variance
_MOST_SHARE = 1.5  # of the sampling error; a kernel that needs more has model error, which inflation covers


class Calibration(NamedTuple):
    """The share of the sampling error that the anomalies take in, and the last radius if there was one."""

    sampling_share: float = math.nan
    radius: float | None = None

    @classmethod
    def carried_by(cls, belief: Ensemble) -> "Calibration":
        return cls(**{name: float(value) for name, value in belief.carried.items()})

    def as_carried(self) -> dict[str, Array]:
        return {name: np.array(value) for name, value in self._asdict().items()}

    def after(self, moments: Moments) -> tuple["Calibration", float]:
        """With the factor on this forecast's anomalies, from one step of Fisher scoring.

        The factor mends the present error of the spread. The share adds those errors up, and so removes their cause.
        """
        score, information = moments.score
        change = float(np.clip(score / (information + _DOUBT**-2), -_DOUBT, _DOUBT))
        # It starts at a half, and nearer to the safe 1 the faster the innovations can correct it.
        first = (1 + information / (information + _DOUBT**-2)) / 2
        share = (first if self.radius is None else self.sampling_share) + change
        share = min(max(share, 0.0), _MOST_SHARE)
        return self._replace(sampling_share=share), math.exp(change / 2)
