"""What the running thread has asked of models. The time loop reads it before and after a filter's step."""

import threading
from typing import Any

import numpy as np

from models.numerics.arrays import Array, rows
from models.numerics.jit import compiled


@compiled
def _has_nan(x: Array, log_likelihoods: Array) -> bool:
    total, flat = 0.0, x.ravel()
    for i in range(flat.size):  # a loop over the values themselves would not use the vector registers
        total += flat[i]
    for i in range(log_likelihoods.size):
        total += log_likelihoods[i]
    return total != total


class _Tally(threading.local):
    steps = 0  # integrator steps of single points
    outside_seconds = 0.0  # CPU time that was spent for this thread by others, or by programs
    first_member = 0  # the number of the first point, while this thread runs a part of an ensemble
    on_advance: Any = None  # is shown the points, the times and the result of each `advance`
    weighed = 0.0  # samples whose likelihood was asked for
    nan_states = 0.0
    nan_likelihoods = 0.0  # at states that are numbers

    def weigh(self, x: Array, log_likelihoods: Array, shares: Array | None = None) -> None:
        """Count points (n, d) and those that a filter will drop. With `shares` (n,), each counts as that much."""
        self.weighed += len(x) if shares is None else shares.sum()
        if _has_nan(rows(x), log_likelihoods):
            is_nan, shares = np.isnan(log_likelihoods), np.ones(len(x)) if shares is None else shares
            has_bad_state = np.isnan(x).any(axis=1) | (is_nan & np.isinf(x).any(axis=1))
            self.nan_states += shares[has_bad_state].sum()
            self.nan_likelihoods += shares[is_nan & ~has_bad_state].sum()

    def samples(self) -> tuple[float, float, float]:
        return self.weighed, self.nan_states, self.nan_likelihoods


TALLY = _Tally()
