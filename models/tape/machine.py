"""Run a tape on points, block by block, so that the workspace stays in the first-level cache.

exp, log, sin and cos are written out, because the library's versions do not vectorise. They are good to 1e-15.
"""

import math
from typing import Any

import numpy as np

from models import operators
from models.arrays import Array
from models.jit import compiled, compiled_apart
from models.operators import cube_roots
from models.tape import graph, lowering
from models.tape.graph import OPERATIONS
from models.tape.lowering import CONSTANT, FIRST_OPERATION, PRODUCT, SCALED, SELECT, SUM

APPLY, EULER, RK4 = range(3)
_KINDS = range(FIRST_OPERATION, FIRST_OPERATION + len(OPERATIONS))
_DIVIDE, _POWER, _MAXIMUM, _MINIMUM, _LESS, _LESS_EQUAL, _EQUAL, _ARCTAN2, _REMAINDER = _KINDS[:9]
_ABSOLUTE, _SQRT, _SIGN, _FLOOR, _EXP, _LOG, _SIN, _COS, _TANH, _CBRT = _KINDS[9:19]
_ARCTAN, _ARCSIN, _ARCCOS, _LOG1P, _EXPM1, _SINH, _COSH = _KINDS[19:]
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_EXPM1_SERIES = _EXP_SERIES[:-1]
_SINE = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(17, 0, -2))
_COSINE = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(16, -1, -2))
_ATANH = tuple(2 / k for k in range(21, 0, -2))
# ln 2 and π/2 in parts, whose products with a whole number are exact.
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_CACHE_NUMBERS = 3500  # in 32 kB, with room to spare


@compiled
def _series(coefficients: tuple[float, ...], x: float) -> float:
    total = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@compiled
def _exp(x: float) -> float:
    """For |x| ≤ 700."""
    power = np.floor(x * (1 / math.log(2)) + 0.5)
    scale = np.int64((np.int64(np.int32(power)) + 1023) << 52).view(np.float64)
    return _series(_EXP_SERIES, x - power * _LN2[0] - power * _LN2[1]) * scale


@compiled
def _log(x: float) -> float:
    """For a normal, positive number."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return math.log(2.0) * np.int32(exponent) + ratio * _series(_ATANH, ratio * ratio)


@compiled
def _sine(x: float, shift: Any) -> float:
    """sin(x + shift·π/2), for |x| ≤ 1e5."""
    turns = np.floor(x * (2 / math.pi) + 0.5)
    rest, quarter = (
        x - turns * _HALF_PI[0] - turns * _HALF_PI[1] - turns * _HALF_PI[2],
        np.int32(turns) + shift,
    )
    even, odd = rest * _series(_SINE, rest * rest), _series(_COSINE, rest * rest)
    value = odd if quarter & 1 else even
    return -value if quarter & 2 else value


@compiled
def _tanh(x: float) -> float:
    """For |x| ≤ 300. Near 0 the series of e^y − 1 keeps the digits that a difference would lose."""
    y = -2 * abs(x)
    near, far = y * _series(_EXPM1_SERIES, y), _exp(y) - 1
    less = near if y > -0.3 else far
    return math.copysign(less / (2 + less), x)


@compiled
def _slowly(kind: int, a: float, b: float) -> float:
    if kind == _POWER:
        return np.power(a, b)
    if kind == _ARCTAN2:
        return np.arctan2(a, b)
    if kind == _REMAINDER:
        return np.remainder(a, b)
    if kind == _EXP:
        return np.exp(a)
    if kind == _LOG:
        return np.log(a)
    if kind == _SIN:
        return np.sin(a)
    if kind == _COS:
        return np.cos(a)
    if kind == _TANH:
        return np.tanh(a)
    if kind == _ARCTAN:
        return np.arctan(a)
    if kind == _ARCSIN:
        return np.arcsin(a)
    if kind == _ARCCOS:
        return np.arccos(a)
    if kind == _LOG1P:
        return np.log1p(a)
    if kind == _EXPM1:
        return np.expm1(a)
    if kind == _SINH:
        return np.sinh(a)
    if kind == _COSH:
        return np.cosh(a)
    return np.sign(a) if kind == _SIGN else np.floor(a)


@compiled_apart(graph, lowering, operators)
def _function(kind: Any, w: Array, o: int, a: int, b: int, size: int) -> None:
    """A point's result does not depend on its neighbours: the unusual ones are computed again, one by one."""
    low, high, unusual = (
        1e-300 if kind == _LOG else 0.0,
        1e300 if kind == _LOG else 300.0 if kind in (_EXP, _TANH) else 1e5,
        0,
    )
    if kind == _EXP:
        for i in range(size):
            w[o + i] = _exp(min(max(w[a + i], -high), high))
    elif kind == _LOG:
        for i in range(size):
            w[o + i] = _log(w[a + i])
    elif kind in (_SIN, _COS):
        shift = np.int32(kind == _COS)
        for i in range(size):
            w[o + i] = _sine(min(max(w[a + i], -high), high), shift)
    elif kind == _TANH:
        for i in range(size):
            w[o + i] = _tanh(min(max(w[a + i], -high), high))
    elif kind == _CBRT:
        roots = cube_roots(w[a : a + size])
        for i in range(size):
            w[o + i] = roots[i]
        return
    else:
        low = np.inf
    least = -high if low == 0 else low
    for i in range(size):
        unusual += not ((w[a + i] >= least) & (w[a + i] <= high))
    for i in range(size if unusual else np.uint64(0)):
        if not least <= w[a + i] <= high:
            w[o + i] = _slowly(kind, w[a + i], w[b + i])


@compiled_apart(graph, lowering, operators)
def _execute(codes: Array, factors: Array, w: Array, width: Any) -> None:
    for n in range(len(codes)):
        kind, size = np.int64(codes[n, 0]), codes[n, 6] * width
        o, a, b = codes[n, 1] * width, codes[n, 2] * width, codes[n, 3] * width
        c, e = codes[n, 4] * width, codes[n, 5] * width
        s, u, t, k = factors[n, 0], factors[n, 1], factors[n, 2], factors[n, 3]
        if kind == PRODUCT and u == 0 and t == 0:
            for i in range(size):
                w[o + i] = s * w[a + i] * w[c + i] + k
        elif kind == PRODUCT:
            for i in range(size):
                w[o + i] = (s * w[a + i] + u * w[b + i]) * w[c + i] + (t * w[e + i] + k)
        elif kind == SUM:
            for i in range(size):
                w[o + i] = s * w[a + i] + (u * w[b + i] + (t * w[e + i] + k))
        elif kind == SCALED:
            for i in range(size):
                w[o + i] = s * w[a + i] + k
        elif kind == CONSTANT:
            for i in range(size):
                w[o + i] = k
        elif kind == SELECT:
            for i in range(size):
                yes, no = w[b + i], w[c + i]
                w[o + i] = yes if w[a + i] != 0 else no
        elif kind == _DIVIDE:
            for i in range(size):
                w[o + i] = w[a + i] / w[b + i]
        elif kind in (_MAXIMUM, _MINIMUM):
            sign = 1.0 if kind == _MAXIMUM else -1.0
            for i in range(size):
                x, y = w[a + i], w[b + i]
                w[o + i] = x if (sign * x > sign * y) | (x != x) else y
        elif kind in (_LESS, _LESS_EQUAL, _EQUAL):
            for i in range(size):
                w[o + i] = ((w[a + i] < w[b + i]) & (kind != _EQUAL)) | (
                    (w[a + i] == w[b + i]) & (kind != _LESS)
                )
        elif kind == _ABSOLUTE:
            for i in range(size):
                w[o + i] = abs(w[a + i])
        elif kind == _SQRT:
            for i in range(size):
                w[o + i] = np.sqrt(w[a + i])
        else:
            _function(kind, w, o, a, b, size)


@compiled_apart(graph, lowering, operators)
def play(
    tape: tuple[Array, Array, Array], x: Array, scalars: Array, scheme: int, step: float, count: int
) -> Array:
    """`count` steps of the scheme from points (d, n). `scalars` are the time and the inputs, or nothing."""
    codes, factors, sizes = tape
    dim, extra, results, points = sizes[0], sizes[1], sizes[2], x.shape[1]
    block = min(points, min(max(_CACHE_NUMBERS // (sizes[3] + 2 * dim) // 16 * 16, 32), 256))
    out, w = np.empty((results, points)), np.empty((sizes[3] + 2 * dim) * block)
    source, target, stages = x.reshape(-1), out.reshape(-1), 4 if scheme == RK4 else 1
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
                _execute(codes, factors, w, width)
                if scheme == APPLY:
                    for i in range(size if index < count - 1 else np.uint64(0)):
                        w[i] = w[slope + i]
                elif scheme == EULER:
                    for i in range(size):
                        w[i] += step * w[slope + i]
                elif stage == 0:
                    for i in range(size):
                        own, rate = w[i], w[slope + i]
                        w[state + i], w[total + i], w[i] = own, own + step / 6 * rate, own + step / 2 * rate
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
