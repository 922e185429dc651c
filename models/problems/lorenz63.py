"""Lorenz-63."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from models.arguments.settings import Count, NonNegative, Positive, checked
from models.building.builders import sde
from models.dynamics import Integrator
from models.model import Model
from models.noise import DistributionName
from models.numerics.arrays import Array
from models.numerics.jit import compiled
from models.sensors.operators import OPERATORS, OperatorName

_Constants = tuple[float, float, float]
_ROOT_TWO = math.sqrt(2)


def _velocity(x: Any, y: Any, z: Any, constants: _Constants) -> tuple[Any, Any, Any]:
    sigma, rho, beta = constants
    return sigma * (y - x), x * (rho - z) - y, x * y - beta * z


_slope = compiled(_velocity)


@compiled
def _rk4(points: Array, step: float, count: int, constants: _Constants) -> Array:
    """About 30 times as fast as the same steps in NumPy (benchmarks/kernels.py)."""
    out = points.copy()
    xs, ys, zs = out[0], out[1], out[2]
    half = step / 2
    for _ in range(count):
        for i in range(xs.size):
            x, y, z = xs[i], ys[i], zs[i]
            a = _slope(x, y, z, constants)
            b = _slope(x + half * a[0], y + half * a[1], z + half * a[2], constants)
            c = _slope(x + half * b[0], y + half * b[1], z + half * b[2], constants)
            d = _slope(x + step * c[0], y + step * c[1], z + step * c[2], constants)
            xs[i] = x + step / 6 * (a[0] + d[0] + 2 * (b[0] + c[0]))
            ys[i] = y + step / 6 * (a[1] + d[1] + 2 * (b[1] + c[1]))
            zs[i] = z + step / 6 * (a[2] + d[2] + 2 * (b[2] + c[2]))
    return out


@checked
def lorenz63(
    obs: OperatorName = "identity",
    sigma: float = 10.0,
    rho: float = 28.0,
    beta: float = 8 / 3,
    diffusion: NonNegative = 0.0,
    obs_std: Positive = _ROOT_TWO,
    prior_std: Positive = _ROOT_TWO,
    dt: Positive = 0.25,
    steps: Count = 1001,
    substeps: Count = 25,
    integrator: Integrator = "rk4",
    observe_every: Count = 1,
    obs_noise: DistributionName = "gaussian",
) -> Model:
    """Lorenz-63, the chaotic butterfly in three dimensions.

    The drift is (σ(y − x), x(ρ − z) − y, xy − βz). The defaults are those of Sakov, Oliver and Bertino
    (2012).

    Args:
        obs: The function through which each observed component is seen.
        sigma: Lorenz's σ.
        rho: Lorenz's ρ.
        beta: Lorenz's β.
        diffusion: σ, the process noise on each component. A step of length h adds noise with standard
            deviation σ√h.
        obs_std: Standard deviation of the observation noise.
        prior_std: Standard deviation of the prior, for each component.
        dt: Time between observations.
        steps: Number of observations in a simulation.
        substeps: Integrator steps in one dt.
        integrator: Runge–Kutta of order four, Euler, or the exact step of a linear drift.
        observe_every: Components 0, k, 2k, … are observed, where k is this number.
        obs_noise: Distribution of the observation noise. Student's has five degrees of freedom.

    Returns:
        The model.

    Examples:
        >>> models.lorenz63(steps=10).simulate(seed=0).truth.shape
        (10, 3)
    """
    constants = (sigma, rho, beta)
    model = sde(
        lambda x: np.stack(_velocity(x[..., 0], x[..., 1], x[..., 2], constants), axis=-1),
        diffusion,
        OPERATORS[obs].every(observe_every),
        obs_std=obs_std,
        obs_noise=obs_noise,
        prior_mean=[1.509, -1.531, 25.46],
        prior_std=prior_std,
        dt=dt,
        steps=steps,
        substeps=substeps,
        integrator=integrator,
        divergence=-(sigma + 1 + beta),
    )
    dynamics = replace(model.dynamics, fast_rk4=lambda x, step, count: _rk4(x, step, count, constants))
    return replace(model, name="lorenz63", dynamics=dynamics)
