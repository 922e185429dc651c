"""What one run has asked of its model. The run owns its counters, and hands them to the model and the observations."""

from dataclasses import dataclass

import numpy as np

from models.numerics.arrays import Array, rows
from models.numerics.jit import compiled

MOST_FAILED = 0.25  # of the members in one step; the others would then no longer stand for the forecast


@compiled
def _has_nan(x: Array, log_likelihoods: Array) -> bool:
    total, flat = 0.0, x.ravel()
    for i in range(flat.size):  # a loop over the values themselves would not use the vector registers
        total += flat[i]
    for i in range(log_likelihoods.size):
        total += log_likelihoods[i]
    return total != total


@dataclass(eq=False)
class Counters:
    """Running totals.

    Attributes:
        model_steps: Integrator steps of single points.
        helper_seconds: CPU time that other workers have spent on this run's members.
        weighed: Samples whose likelihood was asked for.
        nan_states: Those of them that were dropped because their state was NaN.
        nan_likelihoods: Those that were dropped because their likelihood was NaN at a finite state.
        replaced: Members whose step failed, and that were drawn anew from the others.
        failure: What happened, if so many failed that the result is in doubt.
    """

    model_steps: int = 0
    helper_seconds: float = 0.0
    weighed: float = 0.0
    nan_states: float = 0.0
    nan_likelihoods: float = 0.0
    replaced: int = 0
    failure: str = ""

    def step(self, x: Array, count: int = 1) -> None:
        """Count so many steps of each of the points (..., d)."""
        self.model_steps += count * (x.size // x.shape[-1])

    def weigh(self, x: Array, log_likelihoods: Array, shares: Array | None = None) -> None:
        """Count points (n, d) and those that a filter will drop. With `shares` (n,), each counts as that much."""
        self.weighed += len(x) if shares is None else shares.sum()
        if not _has_nan(rows(x), log_likelihoods):
            return
        if shares is None:
            shares = np.ones(len(x))
        is_nan = np.isnan(log_likelihoods)
        has_bad_state = np.isnan(x).any(axis=1) | (is_nan & np.isinf(x).any(axis=1))
        self.nan_states += shares[has_bad_state].sum()
        self.nan_likelihoods += shares[is_nan & ~has_bad_state].sum()

    def forget_samples(self) -> None:
        """Samples are counted for one observation at a time."""
        self.weighed = self.nan_states = self.nan_likelihoods = 0.0
        self.replaced, self.failure = 0, ""


UNCOUNTED = Counters()  # takes what is asked of a model outside any run; nothing reads it
