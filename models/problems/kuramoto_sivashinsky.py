"""Kuramoto–Sivashinsky: uₜ = −u uₓ − uₓₓ − uₓₓₓₓ on a ring, by a Fourier method."""

import functools
import math
from dataclasses import replace
from typing import Literal

import numpy as np

from models.arguments.settings import Count, NonNegative, Positive, checked
from models.building.builders import sde
from models.model import Model
from models.noise import DistributionName
from models.numerics.arrays import Array
from models.numerics.jit import compiled
from models.sensors.operators import OPERATORS, OperatorName

_LENGTH = 32 * math.pi
_PRIOR_STD = math.sqrt(0.001)
_SPIN_UP = (0.5, 300)  # step and count, to time 150
_LANES = 32  # pairs of points at a time, so that the stages stay in the cache


def _spectrum(dim: int, length: float) -> tuple[Array, Array]:
    """∂ₓ and the linear part, on the modes of an FFT. The derivative of the shortest wave is ambiguous."""
    k = 2 * np.pi * np.fft.fftfreq(dim, length / dim)
    return 1j * k * (2 * np.arange(dim) != dim), k**2 - k**4


@functools.lru_cache(maxsize=8)
def _coefficients(dim: int, length: float, step: float) -> Array:
    """Those of Cox and Matthews's exponential RK4, (6, d), in the order in which `_transform` leaves the modes.

    They are means over a complex circle, as in Kassam and Trefethen (2005), because the formulas cancel near 0.
    The last four are imaginary: they include −½ ∂ₓ, and the 1/d² that two unscaled inverse transforms need.
    """
    derivative, rates = _spectrum(dim, length)
    z = step * rates[:, None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
    forms = (
        (np.exp(z / 2) - 1) / z,
        (-4 - z + np.exp(z) * (4 - 3 * z + z * z)) / z**3,
        2 * (2 + z + np.exp(z) * (z - 2)) / z**3,
        (-4 - 3 * z - z * z + np.exp(z) * (4 - z)) / z**3,
    )
    weights = [-0.5 * derivative.imag * step * form.mean(axis=1).real / dim**2 for form in forms]
    reversed_bits = [int(f"{index:0{dim.bit_length() - 1}b}"[::-1], 2) for index in range(dim)]
    return np.array([np.exp(step * rates), np.exp(step * rates / 2), *weights]).take(reversed_bits, axis=1)


@compiled
def _transform(z: Array, turns: Array, forward: bool) -> None:
    """An unscaled radix-2 FFT of (2, d, lanes) real and imaginary parts, in place. Modes are in bit-reversed order."""
    dim, re, im = z.shape[1], z[0], z[1]
    span = dim // 2 if forward else 1
    while 1 <= span < dim:
        for block in range(0, dim, 2 * span):
            for j in range(span):
                cos, sin = turns[0, j * (dim // (2 * span))], turns[1, j * (dim // (2 * span))]
                a, b = np.uint64(block + j), np.uint64(block + j + span)
                if forward:
                    for i in range(_LANES):
                        p, q, r, s = re[a, i], im[a, i], re[b, i], im[b, i]
                        re[a, i], im[a, i] = p + r, q + s
                        re[b, i], im[b, i] = cos * (p - r) + sin * (q - s), cos * (q - s) - sin * (p - r)
                else:
                    for i in range(_LANES):
                        p, q, r, s = re[a, i], im[a, i], re[b, i], im[b, i]
                        r, s = cos * r - sin * s, cos * s + sin * r
                        re[a, i], im[a, i], re[b, i], im[b, i] = p + r, q + s, p - r, q - s
        span = span // 2 if forward else 2 * span


@compiled
def _etdrk4(points: Array, count: int, coefficients: Array, turns: Array) -> Array:
    """Two points share each complex transform, as its real and its imaginary part."""
    (dim, size), (whole, half, stage, first, middle, last) = points.shape, coefficients[:6]
    out = np.empty_like(points)
    shape = (2, dim, _LANES)
    v, z, total, later = np.zeros(shape), np.zeros(shape), np.zeros(shape), np.zeros(shape)
    flat = z.reshape(-1)
    for start in range(0, size, 2 * _LANES):
        width = min(2 * _LANES, size - start)
        flat[:] = 0.0
        for i in range(width):
            z[i // _LANES, :, i % _LANES] = points[:, start + i]
        _transform(z, turns, True)
        v[:] = z
        for index in range(4 * count):
            _transform(z, turns, False)
            for i in range(flat.size):
                flat[i] *= flat[i]
            _transform(z, turns, True)
            part = index % 4
            for j in range(dim):
                e, q, weight = half[j], stage[j], middle[j]
                if part == 0:
                    weight = first[j]
                elif part == 3:
                    weight = last[j]
                for i in range(_LANES):
                    z[0, j, i], z[1, j, i] = -z[1, j, i], z[0, j, i]
                for c in range(2):
                    if part == 0:
                        for i in range(_LANES):
                            slope, value = z[c, j, i], v[c, j, i]
                            total[c, j, i] = whole[j] * value + weight * slope
                            z[c, j, i] = e * value + q * slope
                            later[c, j, i] = e * e * value + (e - 1) * q * slope
                    elif part < 3:
                        base, decay = (v, e) if part == 1 else (later, 1.0)
                        for i in range(_LANES):
                            total[c, j, i] += weight * z[c, j, i]
                            z[c, j, i] = decay * base[c, j, i] + part * q * z[c, j, i]
                    else:
                        for i in range(_LANES):
                            z[c, j, i] = v[c, j, i] = total[c, j, i] + weight * z[c, j, i]
        _transform(z, turns, False)
        for i in range(width):
            out[:, start + i] = z[i // _LANES, :, i % _LANES] / dim
    return out


def _steps(points: Array, step: float, count: int, length: float) -> Array:
    """Points (d, n) after `count` steps. It is 4 times as fast as the same scheme on SciPy's FFT."""
    angles = 2 * np.pi * np.arange(len(points) // 2) / len(points)
    turns = np.array([np.cos(angles), np.sin(angles)])
    return _etdrk4(points, count, _coefficients(len(points), length, step), turns)


@checked
def kuramoto_sivashinsky(
    dim: Literal[16, 32, 64, 128, 256, 512, 1024] = 128,
    obs: OperatorName = "identity",
    length: Positive = _LENGTH,
    diffusion: NonNegative = 0.0,
    obs_std: Positive = 1.0,
    prior_std: Positive = _PRIOR_STD,
    dt: Positive = 1.0,
    steps: Count = 500,
    substeps: Count = 2,
    observe_every: Count = 1,
    obs_noise: DistributionName = "gaussian",
) -> Model:
    """The Kuramoto–Sivashinsky equation, a chaotic and stiff PDE on a ring.

    It is uₜ = −u uₓ − uₓₓ − uₓₓₓₓ, stepped by exponential RK4. The prior's mean is cos(θ)(1 + sin θ) around
    the ring, run for 150 units of time. The defaults are those of DAPPER's set-up `bocquet2019`.

    Args:
        dim: Number of grid points.
        obs: The function through which each observed component is seen.
        length: Length of the ring. The default is 32π.
        diffusion: σ, the process noise on each component. A step of length h adds noise with standard
            deviation σ√h.
        obs_std: Standard deviation of the observation noise.
        prior_std: Standard deviation of the prior, for each component.
        dt: Time between observations.
        steps: Number of observations in a simulation.
        substeps: Integrator steps in one dt.
        observe_every: Components 0, k, 2k, … are observed, where k is this number.
        obs_noise: Distribution of the observation noise. Student's has five degrees of freedom.

    Returns:
        The model.

    Examples:
        >>> models.kuramoto_sivashinsky(steps=3).simulate(seed=0).truth.shape
        (3, 128)
    """
    derivative, rates = _spectrum(dim, length)

    def drift(u: Array) -> Array:
        return np.fft.ifft(rates * np.fft.fft(u) - 0.5 * derivative * np.fft.fft(u * u)).real

    phase = 2 * np.pi * np.arange(1, dim + 1) / dim
    model = sde(
        drift,
        diffusion,
        OPERATORS[obs].every(observe_every),
        obs_std=obs_std,
        obs_noise=obs_noise,
        prior_mean=_steps((np.cos(phase) * (1 + np.sin(phase))).reshape(dim, 1), *_SPIN_UP, length)[:, 0],
        prior_std=prior_std,
        dt=dt,
        steps=steps,
        substeps=substeps,
        divergence=float(rates.sum()),
        positions=np.arange(dim),
        channel_positions=np.arange(0, dim, observe_every),
        period=dim,
    )
    dynamics = replace(model.dynamics, fast_rk4=functools.partial(_steps, length=length))
    return replace(model, name="kuramoto_sivashinsky", dynamics=dynamics)
