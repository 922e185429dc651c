"""Reasons to distrust a run that its innovations need not show."""

import numpy as np

from filters.core.base import Filter
from models import Model, Observation
from models.numerics.arrays import Array

_MOST_DROPPED = 0.01  # share of one step's samples; losing more than this can move a 2.5% quantile


def dropped_samples(model: Model, weighed: float, nan_states: float, nan_likelihoods: float) -> str:
    """Where the NaN of one step came from, if there were too many."""
    if nan_states + nan_likelihoods <= _MOST_DROPPED * weighed:
        return ""
    share = f"{min((nan_states + nan_likelihoods) / weighed, 1):.1%} of the samples were dropped because"
    if nan_states >= nan_likelihoods:
        return (
            f"{share} their state was NaN after the model's {'transition' if model.is_discrete else 'drift'} and "
            "noise. These may be undefined for some states, as a root is below 0, or the step may be too long"
        )
    function = "sensor, observe," if model.sensor.is_additive else "log_likelihood"
    return (
        f"{share} their likelihood was NaN. The model's {function} is undefined at states that the model reaches. "
        "For an impossible state, a log_likelihood should give -inf"
    )


class SensorWatch:
    """Notices channels that move while a method localises them at fixed places."""

    def __init__(self, model: Model, method: Filter) -> None:
        localises = hasattr(method, "radius") or getattr(method, "localise", False)
        self._is_needed = bool(localises and model.geometry and model.sensor.at and not model.sensor.moves)
        self._first: Array | float = np.nan
        if self._is_needed:
            rng, std = np.random.default_rng(0), np.maximum(model.prior.std, 1e-3)
            moves = (
                1e-4
                * std.min()
                * np.array([np.zeros(model.dim), np.ones(model.dim), np.arange(model.dim) / model.dim])
            )
            self._points = model.prior_mean + std * rng.standard_normal(model.dim) + moves

    def __call__(self, observation: Observation) -> str:
        if not self._is_needed or observation.missing:
            return ""
        # The ratio of the two responses is the mean number of the components that each channel sees.
        still, even, graded = observation.sensor.observe(self._points)
        centres = np.where(
            observation.seen, self._points.shape[1] * (graded - still) / (even - still), np.nan
        )
        self._first = np.where(np.isfinite(self._first), self._first, centres)
        if not (moved := np.isfinite(centres) & (np.abs(centres - self._first) > 0.99)).any():
            return ""
        return (
            f"channel {moved.argmax()} sees other components than at first, but it is localised at a fixed place. "
            "Give the model channel_positions as a function of t or u"
        )
