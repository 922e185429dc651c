"""The deterministic part of a time step, forwards and backwards."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from models.arrays import Array, Field, rows

Integrator = Literal["rk4", "euler"]
_DIFFERENCE_STEP = 1e-5  # about the cube root of the rounding error, which is best for central differences
_INVERSE_ITERATIONS = 40  # enough for five digits when each iteration leaves 3/4 of the error
_RUNAWAY = 10.0  # |step · slope| at which RK4 has long been unstable


class _Tally(threading.local):
    steps = 0


TALLY = _Tally()  # integrator steps of single points that this thread has taken


def _typical_size(values: Array) -> float:
    """About the median of |values|. A mean would let one runaway point set the scale for all."""
    sizes = np.sort(np.abs(values[:: len(values) // 64 + 1]))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return float(sizes[len(sizes) // 2]) if len(sizes) else 0.0


def partial_derivative(function: Field, x: Array, axis: int) -> Array:
    """∂function/∂x[axis] at points (n, d), by central differences on the scale of that component."""
    column = x[:, axis]
    step = _DIFFERENCE_STEP * (np.abs(column) + (_typical_size(column) or 1.0))
    above, below = x.copy(order="F"), x.copy(order="F")
    above[:, axis] += step
    below[:, axis] -= step
    return ((function(above) - function(below)).T / (2 * step)).T


@dataclass(frozen=True, eq=False)
class Dynamics:
    drift: Field
    integrator: Integrator = "rk4"
    divergence: Field | float | None = None
    # Optional compiled RK4: (points as (d, n), step, count) -> (d, n).
    fast_rk4: Callable[[Array, float, int], Array] | None = None

    def flow(self, x: Array, step: float, count: int = 1) -> Array:
        """Points (n, d) after `count` noise-free steps."""
        TALLY.steps += count * (x.size // x.shape[-1])
        if self.integrator == "rk4" and self.fast_rk4 is not None:
            return self.fast_rk4(rows(x), step, count).T
        for _ in range(count):
            first = self.drift(x)
            if self.integrator == "euler":
                x = x + step * first
            else:
                second = self.drift(x + (step / 2) * first)
                third = self.drift(x + (step / 2) * second)
                fourth = self.drift(x + step * third)
                x = x + (step / 6) * (first + fourth + 2 * (second + third))
        return x

    def euler(self, x: Array, step: float) -> Array:
        """Points (n, d) after one Euler step, whatever the model's own integrator is."""
        TALLY.steps += len(x)
        return x + step * self.drift(x)

    def div(self, x: Array) -> Array | float:
        """div b at points (n, d)."""
        if callable(self.divergence):
            return self.divergence(x)
        if self.divergence is not None:
            return self.divergence
        return sum(partial_derivative(self.drift, x, j)[:, j] for j in range(x.shape[1]))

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
            1e-5 * _typical_size(a) + 1e-12 * _typical_size(b) for a, b in zip(offsets.T, x.T, strict=True)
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
        jacobian = np.stack([partial_derivative(self.drift, x, j) for j in range(dim)], axis=-1)
        sign, log_det = np.linalg.slogdet(np.eye(dim) + step * jacobian)
        return np.where(sign > 0, log_det, np.nan)
