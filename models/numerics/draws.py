"""Fast standard normal draws: SplitMix64 on a counter, then Box–Muller, all in vector registers.

Each call takes one 64-bit key from a NumPy generator, so seeding and saving work as they do in NumPy.
The radius has 52 random bits, which cuts the tail at 8.5 deviations.
It is over 3 times as fast as NumPy's standard_normal (benchmarks/kernels.py).
"""

import math

import numpy as np

from models.numerics.arrays import Array
from models.numerics.jit import compiled

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ONE_BITS = np.uint64(0x3FF0000000000000)
_ROOT_HALF_BITS = np.int64(0x3FE6A09E667F3BCD)
# Series coefficients, highest power first; each is accurate to about 1e-12 on its range.
_ATANH = tuple(1 / k for k in range(13, 0, -2))
_SINE = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(13, 0, -2))
_COSINE = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(12, -1, -2))


@compiled
def _hash(state: np.uint64) -> np.uint64:
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@compiled
def _one_to_two(bits: np.uint64) -> np.float64:
    return np.uint64((bits >> np.uint64(12)) | _ONE_BITS).view(np.float64)


@compiled
def _series(c: tuple[float, ...], x: float) -> float:
    return (((((c[0] * x + c[1]) * x + c[2]) * x + c[3]) * x + c[4]) * x + c[5]) * x + c[6]


@compiled
def _fill(key: np.uint64, first: Array, second: Array) -> None:
    for i in range(first.size):
        state = key + np.uint64(2 * i) * _GOLDEN
        bits = np.float64(2.0 - _one_to_two(_hash(state))).view(np.int64)
        exponent = (bits - _ROOT_HALF_BITS) >> 52
        mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
        ratio = (mantissa - 1.0) / (mantissa + 1.0)
        first[i] = -2.0 * math.log(2.0) * np.int32(exponent) - 4.0 * ratio * _series(_ATANH, ratio * ratio)
    for i in range(first.size):
        turn = _hash(key + np.uint64(2 * i + 1) * _GOLDEN)
        half_angle = (_one_to_two(turn) - 1.5) * (math.pi / 2)
        sine = half_angle * _series(_SINE, half_angle * half_angle)
        cosine = _series(_COSINE, half_angle * half_angle)
        radius = math.sqrt(first[i])
        across = radius * (cosine * cosine - sine * sine)
        first[i] = across if turn & np.uint64(1) else -across
        second[i] = 2.0 * radius * sine * cosine


@compiled
def _normals(key: int, size: int) -> Array:
    half = (size + 1) // 2
    out = np.empty(2 * half)
    # Blocks keep both passes in the first-level cache.
    for start in range(0, half, 1024):
        stop = min(start + 1024, half)
        _fill(
            np.uint64(key) + np.uint64(2 * start) * _GOLDEN, out[start:stop], out[half + start : half + stop]
        )
    return out[:size]


def normals(rng: np.random.Generator, count: int, width: int) -> Array:
    """Independent N(0, 1) draws, (count, width), column-major."""
    key = int(rng.bit_generator.random_raw()) - 2**63
    return _normals(key, count * width).reshape(width, count).T


class Stream(np.random.Generator):
    """The random generator that a filter is given. It is NumPy's, with one more method, `normals`.

    Examples:
        >>> models.Stream.of(0, "filter").uniform(size=3).shape
        (3,)
    """

    def normals(self, count: int, width: int) -> Array:
        """Draw independent standard normal numbers, faster than `standard_normal` does.

        Args:
            count: Number of rows.
            width: Number of columns.

        Returns:
            An array (count, width), stored column by column.

        Examples:
            >>> models.Stream.of(0, "filter").normals(1000, 3).shape
            (1000, 3)
        """
        return normals(self, count, width)

    @classmethod
    def of(cls, seed: int, purpose: str) -> "Stream":
        """Make the stream of one seed for one purpose.

        Args:
            seed: A whole number of at least 0.
            purpose: Any text. Streams with different purposes are independent.

        Returns:
            The stream.

        Examples:
            >>> models.Stream.of(7, "truth").random() == models.Stream.of(7, "truth").random()
            True
        """
        return cls(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=tuple(purpose.encode()))))
