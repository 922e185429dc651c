"""Observation operators that act on each component alone."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from models.numerics.arrays import Array, Field
from models.numerics.jit import compiled

OperatorName = Literal["cbrt", "identity", "arctan", "abs", "square", "log_abs"]


@compiled
def cube_roots(values: Array) -> Array:
    out = np.empty_like(values)
    extreme = 0
    for i in range(values.size):
        size = abs(values[i])
        extreme += not ((size > 1e-290) & (size < 1e290))
        # A third of the exponent gives size^(-1/3) to 4%; Newton's iteration needs no division.
        high = np.int32(np.float64(size).view(np.int64) >> 32)
        guess = np.int64(np.int64(0x553EF0FF - np.int32(high * (1 / 3))) << 32).view(np.float64)
        for _ in range(2):
            residual = 1.0 - (size * guess) * (guess * guess)
            guess += (
                guess * residual * (1 / 3 + residual * (2 / 9 + residual * (14 / 81 + residual * (35 / 243))))
            )
        out[i] = values[i] * guess * guess
    if extreme:
        for i in range(values.size):
            if not 1e-290 < abs(values[i]) < 1e290:
                out[i] = np.cbrt(values[i])
    return out


def cube_root(x: Array) -> Array:
    """The real cube root, about 8 times as fast as NumPy's (benchmarks/kernels.py)."""
    transposed = np.asarray(x, dtype=np.float64).T
    return cube_roots(transposed.ravel()).reshape(transposed.shape).T


@dataclass(frozen=True)
class Operator:
    """h(x) on components 0, stride, 2·stride, … before `stop`, with its derivative component by component."""

    function: Field
    slope: Field
    stride: int = 1
    stop: int | None = None

    def __call__(self, x: Array) -> Array:
        return self.function(x[..., : self.stop : self.stride])

    def every(self, stride: int, stop: int | None = None) -> "Operator":
        return replace(self, stride=stride, stop=stop)


OPERATORS = {
    "cbrt": Operator(cube_root, lambda x: 1 / (3 * cube_root(x) ** 2 + 1e-300)),
    "identity": Operator(np.asarray, np.ones_like),
    "arctan": Operator(np.arctan, lambda x: 1 / (1 + x * x)),
    "abs": Operator(np.abs, np.sign),
    "square": Operator(np.square, lambda x: 2 * x),
    "log_abs": Operator(lambda x: np.log(np.abs(x)), lambda x: 1 / x),
}
