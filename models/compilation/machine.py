"""Run a tape on points, block by block, so that the workspace stays in the first-level cache.

It is compiled without fused multiply-adds, so that each operation is rounded as it is in NumPy.
"""

import math
from typing import Any

import numpy as np

from models.compilation import lowering, ufuncs
from models.compilation.lowering import (
    BINARY,
    CBRT,
    CONSTANT,
    COS,
    EQUAL,
    HAS_B,
    HAS_C,
    HAS_E,
    LESS,
    LESS_EQUAL,
    NOT_EQUAL,
    SIN,
    WHERE,
)
from models.compilation.ufuncs import call_loop
from models.numerics.arrays import Array
from models.numerics.jit import compiled, compiled_apart
from models.sensors import operators
from models.sensors.operators import cube_roots

APPLY, EULER, RK4 = range(3)
_SINE = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(17, 0, -2))
_COSINE = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(16, -1, -2))
# π/2 in parts, whose products with a whole number are exact for angles up to the largest.
_HALF_PI, _LARGEST_ANGLE = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21), 1e5
_CACHE_NUMBERS = 3500  # in 32 kB, with room to spare


@compiled
def _series(coefficients: tuple[float, ...], x: float) -> float:
    total = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@compiled_apart(lowering, operators, fuses=True)
def _faster(kind: Any, w: Array, o: int, a: int, size: int) -> None:
    """Forms of sin, cos and cbrt that vectorise. They are good to two units of the last digit."""
    if kind == CBRT:
        roots = cube_roots(w[a : a + size])
        for i in range(size):
            w[o + i] = roots[i]
        return
    shift, unusual = np.int32(kind == COS), 0
    for i in range(size):
        unusual += not 0 < abs(w[a + i]) <= _LARGEST_ANGLE
        x = min(max(w[a + i], -_LARGEST_ANGLE), _LARGEST_ANGLE)
        turns = np.floor(x * (2 / math.pi) + 0.5)
        rest = x - turns * _HALF_PI[0] - turns * _HALF_PI[1] - turns * _HALF_PI[2]
        quarter = np.int32(turns) + shift
        sine, cosine = rest * _series(_SINE, rest * rest), _series(_COSINE, rest * rest)
        value = cosine if quarter & 1 else sine
        w[o + i] = -value if quarter & 2 else value
    for i in range(size if unusual else np.uint64(0)):
        if not 0 < abs(w[a + i]) <= _LARGEST_ANGLE:
            w[o + i] = np.cos(w[a + i]) if kind == COS else np.sin(w[a + i])


@compiled_apart(lowering, operators, ufuncs)
def _execute(codes: Array, factors: Array, w: Array, width: Any, call: Array) -> None:
    """`call` has room for the arguments of a NumPy loop: three addresses, the size and three strides."""
    for n in range(len(codes)):
        kind, size = np.int64(codes[n, 0]), codes[n, 6] * width
        o, a, b = codes[n, 1] * width, codes[n, 2] * width, codes[n, 3] * width
        c, e = codes[n, 4] * width, codes[n, 5] * width
        s, u, r, t, k = factors[n, 0], factors[n, 1], factors[n, 2], factors[n, 3], factors[n, 4]
        if kind == 0:
            for i in range(size):
                w[o + i] = s * w[a + i] * r + k
        elif kind == HAS_B:
            for i in range(size):
                w[o + i] = (s * w[a + i] + u * w[b + i]) * r + k
        elif kind == HAS_C:
            for i in range(size):
                w[o + i] = s * w[a + i] * w[c + i] * r + k
        elif kind == HAS_E:
            for i in range(size):
                w[o + i] = s * w[a + i] * r + t * w[e + i] + k
        elif kind == HAS_B + HAS_C:
            for i in range(size):
                w[o + i] = (s * w[a + i] + u * w[b + i]) * w[c + i] * r + k
        elif kind == HAS_B + HAS_E:
            for i in range(size):
                w[o + i] = (s * w[a + i] + u * w[b + i]) * r + t * w[e + i] + k
        elif kind == HAS_C + HAS_E:
            for i in range(size):
                w[o + i] = s * w[a + i] * w[c + i] * r + t * w[e + i] + k
        elif kind == HAS_B + HAS_C + HAS_E:
            for i in range(size):
                w[o + i] = (s * w[a + i] + u * w[b + i]) * w[c + i] * r + t * w[e + i] + k
        elif kind == CONSTANT:
            for i in range(size):
                w[o + i] = k
        elif kind == WHERE:
            for i in range(size):
                yes, no = w[b + i], w[c + i]
                w[o + i] = yes if w[a + i] != 0 else no
        elif kind in (LESS, LESS_EQUAL, EQUAL, NOT_EQUAL):
            if_less, if_equal, flips = kind <= LESS_EQUAL, kind != LESS, kind == NOT_EQUAL
            for i in range(size):
                w[o + i] = (((w[a + i] < w[b + i]) & if_less) | ((w[a + i] == w[b + i]) & if_equal)) ^ flips
        elif kind in (SIN, COS, CBRT):
            _faster(kind, w, o, a, size)
        else:
            start, step, at = np.uint64(w.ctypes.data), np.uint64(8), np.uint64(call.ctypes.data)
            call[0], call[1] = start + step * a, start + step * (b if kind == BINARY else o)
            call[2], call[3] = start + step * o, size
            call_loop(codes[n, 7], codes[n, 8], at, at + np.uint64(24), at + np.uint64(32), codes[n, 9])


@compiled_apart(lowering, operators, ufuncs)
def play(
    tape: tuple[Array, Array, Array], x: Array, scalars: Array, scheme: int, step: float, count: int
) -> Array:
    """`count` steps of the scheme from points (d, n). `scalars` are the time and the inputs, or nothing."""
    codes, factors, sizes = tape
    dim, extra, results, points = sizes[0], sizes[1], sizes[2], x.shape[1]
    block = min(points, min(max(_CACHE_NUMBERS // (sizes[3] + 2 * dim) // 16 * 16, 32), 256))
    length = (sizes[3] + 2 * dim) * block
    out, w = np.empty((results, points)), np.empty(length + 7)
    call = w[length:].view(np.uint64)
    call[4] = call[5] = call[6] = 8
    source = x.reshape(-1)
    target = out.reshape(-1)
    stages = 4 if scheme == RK4 else 1
    for start in range(0, points, max(block, 1)):
        width = np.uint64(min(block, points - start))
        size, clock, slope = np.uint64(dim) * width, np.uint64(dim) * width, np.uint64(dim + extra) * width
        state, total = np.uint64(sizes[3]) * width, np.uint64(sizes[3] + dim) * width
        for j in range(dim):
            near, far = np.uint64(j) * width, np.uint64(j * points + start)
            for i in range(width):
                w[near + i] = source[far + i]
        for j in range(1, extra):
            for i in range(width):
                w[clock + np.uint64(j) * width + i] = scalars[j]
        for index in range(count):
            for stage in range(stages):
                for i in range(width if extra else np.uint64(0)):
                    w[clock + i] = scalars[0] + (index + (stage + 1) // 2 / 2) * step
                _execute(codes, factors, w, width, call)
                if scheme == APPLY:
                    for i in range(size if index < count - 1 else np.uint64(0)):
                        w[i] = w[slope + i]
                elif scheme == EULER:
                    for i in range(size):
                        w[i] += step * w[slope + i]
                elif stage == 0:
                    for i in range(size):
                        now, rate = w[i], w[slope + i]
                        w[state + i], w[total + i], w[i] = now, now + step / 6 * rate, now + step / 2 * rate
                elif stage == 3:
                    for i in range(size):
                        w[i] = w[total + i] + step / 6 * w[slope + i]
                else:
                    ahead = step / 2 * stage
                    for i in range(size):
                        rate = w[slope + i]
                        w[total + i] += step / 3 * rate
                        w[i] = w[state + i] + ahead * rate
        first = slope if scheme == APPLY and count else np.uint64(0)
        for j in range(results):
            near, far = first + np.uint64(j) * width, np.uint64(j * points + start)
            for i in range(width):
                target[far + i] = w[near + i]
    return out
