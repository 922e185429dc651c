"""What the local form takes from one step to the next, besides its members."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from filters.bsdef.local.calibration import first_caution
from filters.bsdef.local.spending import Spending
from filters.bsdef.local.tapers import Tapers
from filters.core.beliefs import Ensemble
from models.numerics.arrays import Array

_NEWEST = 0.2  # the weight of the newest value in a running mean


@dataclass(frozen=True)
class Memory:
    """Each field is saved as arrays under its own name.

    Attributes:
        tapers: What has been learned about them.
        spending: That of the next step.
        caution: See calibration.py.
        radius: That of the last taper, or 0.
        climate: The count, the mean and the summed squared deviations (3, d) of the estimates so far.
        variances: The running mean of the forecasts' variances (d,), or nothing.
        removed: That of how much the analyses have lowered each variance (d,), as a logarithm.
        earliest: The members (d, N) at the window's start, or nothing if there is no lag.
        times: Those of the window's observations, without the last one.
        inputs: A row for each of the window's intervals.
    """

    tapers: Tapers
    spending: Spending
    caution: float
    radius: float
    climate: Array
    variances: Array
    removed: Array
    earliest: Array
    times: Array
    inputs: Array

    @classmethod
    def first(cls, members: int, dim: int, inputs: int, spending: Spending) -> "Memory":
        nothing = np.zeros(0)
        learned = np.zeros((3, dim)), nothing, np.zeros(dim)
        window = nothing, nothing, np.zeros((0, inputs))
        return cls(Tapers.blank(), spending, first_caution(members), 0.0, *learned, *window)

    @classmethod
    def of(cls, belief: Ensemble) -> "Memory | None":
        """None for a plain ensemble, such as the prior's or one that an earlier release has saved."""
        arrays: dict[str, Any] = dict(belief.carried)
        if "caution" not in arrays:
            return None
        tapers = Tapers(arrays.pop("tapers"), *arrays.pop("taper_counts").tolist())
        passes, lag, curvature, *counts = arrays.pop("spending").tolist()
        numbers = float(arrays.pop("caution")), float(arrays.pop("radius"))
        return cls(tapers, Spending(int(passes), int(lag), curvature, *map(int, counts)), *numbers, **arrays)

    def beside(self, members: Array) -> Ensemble:
        """The members (d, N) at the present, carrying all this."""
        arrays = {each.name: getattr(self, each.name) for each in fields(self)}
        arrays.update(tapers=self.tapers.sums, taper_counts=self.tapers[1:])
        return Ensemble(members.T, carried={name: np.asarray(array) for name, array in arrays.items()})


def running_mean(former: Array, newest: Array) -> Array:
    if not former.any():
        return newest
    return former + _NEWEST * (newest - former)
