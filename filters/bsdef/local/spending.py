"""How the model runs of one step are split between members, passes and a lag.

The curvature decides: how far the path from the members' mean ends from the mean of their paths, in their spread. It
is 0 for a linear model. A curved interval is worth more passes with fewer members, and a straight one a longer window.
"""

import math
from typing import NamedTuple

import numpy as np

from filters.bsdef.kernel_filter import Settings
from filters.bsdef.voids import LASTING, void_steps_after
from filters.numerics.gaussians import centre
from models import Model, Stream
from models.numerics.arrays import Array

_USUAL_PASSES = 3  # without a budget; a long interval of a turbulent flow needs so many
_MOST_PASSES, _LONGEST_LAG = 4, 7  # with more, the errors of the tapers add up
_MOST_PASSES_IN_VOID = 2  # each one moves a void on its own, and more have thrown it off the attractor
_FEWEST_FOR_PASSES, _FEWEST_FOR_LAG = 19, 49  # members; with fewer, Lorenz-96 gains nothing from either
# The best number of members on Lorenz-96 is about this over the curvature squared.
_MEMBERS_AT_FULL_CURVATURE = 2.2
_STRAIGHT, _BENT = 0.08, 0.12  # curvatures under which the lag grows, and over which it shrinks
_ROUNDING = 1e-9  # the curvature of a linear model, on which a lag cannot help
_NEWEST = 0.1  # the weight of the newest curvature in its running mean
# The wish must differ by so many passes, since each change of the members loses some of their directions.
_RELUCTANCE = 0.7


def _can_repeat(model: Model) -> bool:
    """Whether a path can be run again from an update. Its noise must then be variables that have places."""
    if model.is_deterministic:
        return True
    if model.is_simulator or not model.has_additive_noise:
        return False
    return model.example.noise_at(model.prior_time or 0.0).root.ndim == 1  # type: ignore[union-attr]


def is_cheap(model: Model) -> bool:
    """Whether its runs can be spent freely. A simulator or a field is taken to be dear."""
    return not (model.layout or model.is_simulator)


def _budget(method: Settings, model: Model) -> int | None:
    """The user's, or else for a cheap model as much as the members can use."""
    if method.budget is None and is_cheap(model):
        return _MOST_PASSES * (method.samples + 1)
    return method.budget


def has_choice(method: Settings, model: Model) -> bool:
    """Whether the budget pays for a second pass, and so the curvature is worth its one path."""
    return _can_repeat(model) and (method.budget or math.inf) > 2 * min(_FEWEST_FOR_PASSES, method.samples)


class Spending(NamedTuple):
    """The `passes` and the `lag` of a step, the running mean of the `curvature`, and the `steps` that are in it.

    `void_steps` is the count of voids.py.
    """

    passes: int = 1
    lag: int = 0
    curvature: float = 0.0
    steps: int = 0
    void_steps: int = 0

    @classmethod
    def first(cls, method: Settings, model: Model) -> "Spending":
        """Before any curvature is known. A prior is wide, so it takes passes if enough members are left."""
        budget = _budget(method, model)
        if budget is None or not has_choice(method, model):
            return cls()
        paid_for = (budget - 1) // min(_FEWEST_FOR_LAG, method.samples)
        return cls(max(min(paid_for, method.rounds, _USUAL_PASSES), 1))

    def members(self, method: Settings, model: Model) -> int:
        budget = _budget(method, model)
        if budget is None or not has_choice(method, model):
            return method.samples
        return min((budget // (self.lag + 1) - 1) // self.passes, method.samples)

    def after(self, curvature: float, void: float, method: Settings, model: Model) -> "Spending":
        """That of the next step, given this step's `curvature` and the share of its `void`."""
        running = self.curvature + max(_NEWEST, 1 / (self.steps + 1)) * (curvature - self.curvature)
        after = Spending(1, 0, running, self.steps + 1, void_steps_after(self.void_steps, void))
        budget, longest, most_passes = _budget(method, model), _LONGEST_LAG, _MOST_PASSES
        if after.void_steps >= LASTING:
            longest, most_passes = 0, _MOST_PASSES_IN_VOID
        if budget and model.is_deterministic and self.passes == 1 and curvature > _ROUNDING:
            paid_for = budget // (min(_FEWEST_FOR_LAG, method.samples) + 1) - 1
            wish = self.lag + (curvature < _STRAIGHT) - (curvature > _BENT)
            if (lag := min(wish, paid_for, method.lag, longest)) > 0:
                return after._replace(lag=lag)
        if budget:
            most = (budget - 1) // min(_FEWEST_FOR_PASSES, method.samples)
        else:
            budget, most = _USUAL_PASSES * method.samples, _USUAL_PASSES
        passes = budget * running**2 / _MEMBERS_AT_FULL_CURVATURE
        if abs(passes - self.passes) < _RELUCTANCE:
            passes = self.passes
        return after._replace(passes=max(min(round(passes), most, method.rounds, most_passes), 1))


def resized(members: Array, count: int, rng: Stream) -> Array:
    """So many members (d, count) with the same mean. More keep the covariance, and fewer are some of these."""
    if count == members.shape[1]:
        return members
    anomalies = members.copy()
    mean, size = centre(anomalies), members.shape[1]
    if count < size:
        anomalies = anomalies[:, :count].copy()
        centre(anomalies)
    else:
        draws = rng.normals(count, size)
        mixing = np.linalg.qr(draws - draws.mean(axis=0))[0]
        anomalies = anomalies @ mixing.T * math.sqrt((count - 1) / (size - 1))
    return anomalies + mean[:, None]
