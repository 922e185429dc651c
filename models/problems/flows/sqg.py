"""Surface quasi-geostrophic turbulence (Tulloch and Smith, 2009), in the set-up of Whitaker's sqgturb.

On each of two surfaces, θₜ = −a J(ψ, θ) + (θ_eq − θ)/τ. With μ = K N H / f, the stream functions are

    ψ₀ = (H/μ)(θ₁/sinh μ − θ₀/tanh μ),    ψ₁ = (H/μ)(θ₁/tanh μ − θ₀/sinh μ).
"""

import math
from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np

from models.arguments.settings import Count, Fraction, Positive, Range, checked
from models.model import Model
from models.numerics.arrays import Array
from models.problems.flows.flow_model import (
    Waves,
    climate,
    flow_model,
    sampled_run,
    starting_near_truth,
    steps_in,
)

LENGTH, HEIGHT, DAY = 2e7, 1e4, 86400.0  # metres and seconds
N_OVER_F, JET_SPEED = 100.0, 30.0
KELVIN = 0.00306  # in one unit of θ
_SENSORS: dict[str, Any] = {"identity": None, "arctan": np.arctan, "square": lambda kelvin: (kelvin / 7) ** 2}


def time_step(size: int) -> float:
    return 1200.0 / math.ceil(size / 64)


def equilibrium(size: int) -> Array:
    """The jet to which both surfaces relax, in kelvin, along y."""
    wavenumber = 2 * np.pi / LENGTH
    mu = wavenumber * N_OVER_F * HEIGHT
    amplitude = JET_SPEED * mu / (2 * wavenumber * HEIGHT) / np.tanh(mu / 2)
    return -KELVIN * amplitude * np.cos(2 * np.pi * np.arange(size) / size)


def integrator(
    size: int, advection: float, relaxation: float = 10 * DAY, diffusion: float = DAY
) -> Callable[[Array, int], Array]:
    """RK4 with 3/2 padding, as a function of temperatures (..., 2, y, x) and a number of steps.

    `relaxation` is τ, and `diffusion` is the time in which the shortest waves decay by a factor of e.
    """
    waves, step = Waves(size, (size - 1) // 2, 3 * size // 2, LENGTH), time_step(size)
    mu = np.maximum(waves.wavenumber * N_OVER_F * HEIGHT, 1e-7)
    scale = (waves.wavenumber > 0) * advection * HEIGHT / mu / KELVIN
    same_level = (np.array([-1, 1])[:, None, None] * scale / np.tanh(mu)).astype(np.float32)
    other = (np.array([1, -1])[:, None, None] * scale / np.sinh(mu)).astype(np.float32)
    damping = np.exp(-step / diffusion * (waves.wavenumber * LENGTH / (np.pi * size)) ** 8).astype(np.float32)
    jet = waves.coefficients(np.outer(equilibrium(size), np.ones(size)))

    def tendency(theta: Array) -> Array:
        return (jet - theta) / relaxation - waves.jacobian(same_level * theta + other * theta[:, ::-1], theta)

    def one_step(theta: Array) -> Array:
        k1 = tendency(theta)
        k2 = tendency(theta + step / 2 * k1)
        k3 = tendency(theta + step / 2 * k2)
        k4 = tendency(theta + step * k3)
        return damping * (theta + step / 6 * (k1 + 2 * (k2 + k3) + k4))

    return lambda theta, count: waves.advanced(theta, one_step, count, axes=3)


@checked
def sqg(
    size: Annotated[int, Range(8)] = 64,
    obs: Literal["identity", "arctan", "square"] = "identity",
    advection: Positive = 2.25,
    obs_std: Positive = 1.0,
    observed_share: Fraction = 1.0,
    prior_std: Positive = 3.06,
    dt: Positive = 12.0,
    steps: Count = 300,
) -> Model:
    """Surface quasi-geostrophic turbulence, with the temperature of two surfaces in kelvin as the state.

    Time is in hours and distances are in km. The truth starts in the climate, after 300 days. The prior is that
    state plus white noise.

    Args:
        size: Grid points along each side of the periodic square, whose length is 20,000 km.
        obs: The function through which each observed value x is seen. "square" is (x/7)².
        advection: The factor on the Jacobian. The papers' equations have 1, but their public code in effect has
            2.25, because it does not rescale after its padded transform.
        obs_std: Standard deviation of the observation noise.
        observed_share: The share of the grid points that are observed. They are random, fixed in time, and the
            same on both surfaces and for all seeds.
        prior_std: Standard deviation of the prior, for each component.
        dt: Hours between observations. It is a multiple of the integrator's step, which is 20 minutes at size 64.
        steps: Number of observations in a simulation.

    Returns:
        The model.

    Examples:
        >>> models.sqg(size=8, steps=3, observed_share=0.25).simulate(seed=0).observations.shape
        (3, 32)
    """
    advance, step = integrator(size, advection), time_step(size)
    count, rng = steps_in(dt, step / 3600), np.random.default_rng(0)
    noise = 0.3 * rng.standard_normal((2, size, size))

    def spin_up() -> Array:
        return sampled_run(advance, noise, round(300 * DAY / step), round(3 * DAY / step), 50)

    axis, heights = LENGTH / 1000 * np.arange(size) / size, np.array([0.0, HEIGHT / 1000])
    chosen = np.sort(rng.choice(size**2, max(round(observed_share * size**2), 1), replace=False))
    rows, columns = np.divmod(np.tile(chosen, 2), size)
    model = flow_model(
        "sqg",
        lambda theta: advance(theta, count),
        "temperature",
        {"z": heights, "y": axis, "x": axis},
        {"temperature": "K", **dict.fromkeys("zyx", "km")},
        periodic={"y": LENGTH / 1000, "x": LENGTH / 1000},
        prior_std=prior_std,
        network={"z": np.repeat(heights, len(chosen)), "y": axis[rows], "x": axis[columns]},
        sensor=_SENSORS[obs],
        obs_std=obs_std,
        dt=dt,
        steps=steps,
    )
    return starting_near_truth(model, lambda: climate("sqg", (size, advection), spin_up))
