"""Kolmogorov flow: ωₜ + u·∇ω = ν∇²ω − αω − 4 cos 4y on [0, 2π)², with the 2/3 rule."""

import functools
from collections.abc import Callable
from typing import Annotated

import numpy as np

from models.arguments.settings import Count, NonNegative, Positive, Range, checked
from models.building.on_layout import drawn_from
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


def time_step(size: int) -> float:
    return 0.05 / max(size // 32, 1)


def integrator(size: int, viscosity: float, drag: float, forcing: float) -> Callable[[Array, int], Array]:
    """Integrating-factor RK4, as a function of vorticities (..., y, x) and a number of steps."""
    waves, step = Waves(size, (size - 1) // 3, size, 2 * np.pi), time_step(size)
    square = waves.wavenumber**2
    to_stream = (-1.0 * (square > 0) / np.maximum(square, 1)).astype(np.float32)
    half = np.exp(-(viscosity * square + drag) * step / 2).astype(np.float32)
    force = waves.coefficients(np.outer(-forcing * np.cos(8 * np.pi * np.arange(size) / size), np.ones(size)))

    def tendency(vorticity: Array) -> Array:
        return force - waves.jacobian(to_stream * vorticity, vorticity)

    def one_step(vorticity: Array) -> Array:
        k1 = tendency(vorticity)
        k2 = tendency(half * (vorticity + step / 2 * k1))
        k3 = tendency(half * vorticity + step / 2 * k2)
        k4 = tendency(half * (half * vorticity + step * k3))
        return half * (half * (vorticity + step / 6 * k1) + step / 3 * (k2 + k3)) + step / 6 * k4

    return lambda vorticity, count: waves.advanced(vorticity, one_step, count, axes=2)


@checked
def kolmogorov(
    size: Annotated[int, Range(16)] = 32,
    viscosity: NonNegative = 0.02,
    drag: NonNegative = 0.1,
    forcing: float = 4.0,
    obs_std: Positive = 0.5,
    observe_every: Count = 4,
    dt: Positive = 1.0,
    steps: Count = 100,
) -> Model:
    """Kolmogorov flow: forced turbulence in two dimensions, with the vorticity as the state.

    The truth starts in the flow's climate. The prior is that state plus a quarter of the climate's anomalies.

    Args:
        size: Grid points along each side of the periodic square, whose length is 2π.
        viscosity: The factor on the Laplacian of the vorticity.
        drag: The rate of the linear damping.
        forcing: The amplitude of the force on the vorticity, which is proportional to cos 4y.
        obs_std: Standard deviation of the observation noise.
        observe_every: Every k-th point in each direction is observed, where k is this number.
        dt: Time between observations. It is a multiple of the integrator's step, which is 0.05 at size 32.
        steps: Number of observations in a simulation.

    Returns:
        The model.

    Examples:
        >>> models.kolmogorov(size=16, steps=3).simulate(seed=0).observations.shape
        (3, 16)
    """
    advance, step = integrator(size, viscosity, drag, forcing), time_step(size)
    count = steps_in(dt, step)

    def spin_up() -> Array:
        noise = 0.3 * np.random.default_rng(0).standard_normal((size, size))
        return sampled_run(advance, noise, round(200 / step), round(5 / step), 200)

    states = climate("kolmogorov", (size, viscosity, drag, forcing), spin_up)
    errors = (states - states.mean(axis=0)).reshape(len(states), -1) / 4
    draw, axis = functools.partial(drawn_from, errors), 2 * np.pi * np.arange(size) / size
    y, x = np.meshgrid(axis[::observe_every], axis[::observe_every], indexing="ij")
    model = flow_model(
        "kolmogorov",
        lambda vorticity: advance(vorticity, count),
        "vorticity",
        {"y": axis, "x": axis},
        periodic={"y": 2 * np.pi, "x": 2 * np.pi},
        sample_prior=lambda members, rng: draw(members, rng).reshape(members, size, size),
        network={"y": y.ravel(), "x": x.ravel()},
        obs_std=obs_std,
        dt=dt,
        steps=steps,
    )
    return starting_near_truth(model, lambda: states)
