"""The deterministic part of a time step, forwards and backwards."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from models.arguments.signatures import Named
from models.numerics.arrays import Array, Field, rows
from models.numerics.differences import DOUBLE, partial_derivative, typical_size
from models.numerics.tally import TALLY

Integrator = Literal["rk4", "euler", "exact"]
_INVERSE_ITERATIONS = 40  # enough for five digits when each iteration leaves 3/4 of the error
_RUNAWAY = 10.0  # |step · slope| at which RK4 has long been unstable


@dataclass(frozen=True, eq=False)
class Dynamics:
    """`drift` is the user's own function. If that names the time or the inputs, `varying` knows how."""

    drift: Field
    integrator: Integrator = "rk4"
    divergence: Named | float | None = None
    # A faster or more stable form of RK4: (points as (d, n), step, count) -> (d, n).
    fast_rk4: Callable[[Array, float, int], Array] | None = None

    varying: Named | None = None
    interpreter: Any = None  # the drift as a tape, during a filter's run
    precision: float = DOUBLE

    def field(self, time: float, inputs: Array | None) -> Callable[..., Array]:
        """The drift as a function of the state alone."""
        return self.drift if self.varying is None else self.varying.at(time, inputs)

    def flow(
        self, x: Array, step: float, count: int = 1, time: float = 0.0, inputs: Array | None = None
    ) -> Array:
        """Points (n, d) after `count` noise-free steps, the first of which begins at `time`."""
        TALLY.steps += count * (x.size // x.shape[-1])
        if self.interpreter and x.ndim == 2:
            return self.interpreter.flow(x, step, count, time, inputs)
        if self.integrator == "rk4" and self.fast_rk4 is not None:
            return self.fast_rk4(rows(x), step, count).T
        early = middle = late = self.drift
        for index in range(count):
            if self.varying:
                early, middle, late = (
                    self.field(time + (index + part) * step, inputs) for part in (0, 0.5, 1)
                )
            first = early(x)
            if self.integrator == "euler":
                x = x + step * first
            else:
                second = middle(x + (step / 2) * first)
                third = middle(x + (step / 2) * second)
                fourth = late(x + step * third)
                # A tape adds the stages in this same order.
                x = x + (step / 6) * first + (step / 3) * second + (step / 3) * third + (step / 6) * fourth
        return x

    def euler(self, x: Array, step: float, time: float = 0.0, inputs: Array | None = None) -> Array:
        """Points (n, d) after one Euler step, whatever the model's own integrator is."""
        TALLY.steps += len(x)
        return x + step * self.field(time, inputs)(x)

    def div(self, x: Array, time: float = 0.0, inputs: Array | None = None) -> Array | float:
        """div b at points (n, d)."""
        if isinstance(self.divergence, Named):
            return self.divergence.at(time, inputs)(x)
        if self.divergence is not None:
            return self.divergence
        return sum(
            partial_derivative(self.field(time, inputs), x, j, self.precision)[:, j]
            for j in range(x.shape[1])
        )

    def invert(self, x: Array, step: float, count: int) -> tuple[Array, Array | float]:
        """Where `flow` took x from, and log|det| of the flow there (∫ div b dt). NaN where none is found."""
        if self.integrator == "rk4" and isinstance(self.divergence, float):
            return self.flow(x, -step, count), self.divergence * step * count
        growth: Array | float = 0.0
        if self.integrator == "euler":
            for _ in range(count):
                x = self._undo_euler(x, step)
                growth = growth + self._euler_growth(x, step)
            return x, growth
        later = self.div(x)
        for _ in range(count):
            x = self.flow(x, -step)
            earlier = self.div(x)
            growth, later = growth + (step / 2) * (earlier + later), earlier
            if not isinstance(growth, float):
                growth[np.abs(earlier) * step > _RUNAWAY * x.shape[1]] = np.nan
        return x, growth

    def _undo_euler(self, x: Array, step: float) -> Array:
        """Solve u + step·b(u) = x. The iteration converges just where the step does not fold."""
        offsets = x - np.roll(x, 1, axis=0)
        tolerance = [
            1e-5 * typical_size(a) + 1e-12 * typical_size(b) for a, b in zip(offsets.T, x.T, strict=True)
        ]
        origin = x
        for _ in range(_INVERSE_ITERATIONS // 2):
            TALLY.steps += 2 * len(x)
            previous = x - step * self.drift(origin)
            origin = x - step * self.drift(previous)
            unsettled = np.abs(origin - previous) > tolerance
            if not unsettled.any():
                return origin
        return np.where(unsettled.any(axis=1, keepdims=True), np.nan, origin)

    def _euler_growth(self, x: Array, step: float) -> Array:
        dim = x.shape[1]
        jacobian = np.stack(
            [partial_derivative(self.drift, x, j, self.precision) for j in range(dim)], axis=-1
        )
        sign, log_det = np.linalg.slogdet(np.eye(dim) + step * jacobian)
        return np.where(sign > 0, log_det, np.nan)
