"""Lorenz-96: dxᵢ/dt = (xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + F on a ring."""

import math
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np

from models.arguments.settings import Count, NonNegative, Positive, Range, checked
from models.building.builders import sde
from models.dynamics import Integrator
from models.model import Model, with_scenario
from models.noise import DistributionName
from models.numerics.arrays import Array
from models.numerics.jit import compiled
from models.sensors.operators import OPERATORS, OperatorName


@compiled
def _stage(
    source: Array,
    target: Array,
    state: Array,
    total: Array,
    width: int,
    forcing: float,
    ahead: float,
    share: float,
) -> None:
    """One RK4 stage on a flat block of `width` points, whose ring is padded with copies of its ends."""
    size = state.size
    before, last, after, first = source, source[size:], source[size + 2 * width :], source[2 * width :]
    for i in range(2 * width):
        before[i] = last[i]
    for i in range(width):
        after[i] = first[i]
    left, centre, right, out = source[width:], source[2 * width :], source[3 * width :], target[2 * width :]
    for i in range(size):
        slope = (right[i] - source[i]) * left[i] - centre[i] + forcing
        total[i] += share * slope
        out[i] = state[i] + ahead * slope


@compiled
def _rk4(x: Array, step: float, count: int, forcing: float) -> Array:
    """About 10 times as fast as the same steps in NumPy (benchmarks/kernels.py)."""
    dim, points = x.shape
    out = np.empty_like(x)
    block = min(points, 64 if dim <= 16 else 32)
    even, odd = np.empty((dim + 3) * block), np.empty((dim + 3) * block)
    states, totals = np.empty(dim * block), np.empty(dim * block)
    flat_in, flat_out = x.reshape(-1), out.reshape(-1)
    for start in range(0, points, block):
        width = min(block, points - start)
        state, total, inner = states[: dim * width], totals[: dim * width], even[2 * width :]
        for j in range(dim):
            near, far = np.uint64(j * width), np.uint64(j * points + start)
            for k in range(np.uint64(width)):
                total[near + k] = flat_in[far + k]
        for _ in range(count):
            for i in range(dim * width):
                state[i] = inner[i] = total[i]
            _stage(even, odd, state, total, width, forcing, step / 2, step / 6)
            _stage(odd, even, state, total, width, forcing, step / 2, step / 3)
            _stage(even, odd, state, total, width, forcing, step, step / 3)
            _stage(odd, even, state, total, width, forcing, 0.0, step / 6)
        for j in range(dim):
            near, far = np.uint64(j * width), np.uint64(j * points + start)
            for k in range(np.uint64(width)):
                flat_out[far + k] = total[near + k]
    return out


@checked
def lorenz96(
    dim: Annotated[int, Range(4)] = 10,
    obs: OperatorName = "cbrt",
    forcing: float = 8.0,
    diffusion: NonNegative = 0.1,
    obs_std: Positive = 0.1,
    prior_std: Positive = 0.5,
    start: Literal["guess", "first_axis", "spun_up", "zero", "attractor"] = "guess",
    dt: Positive = 0.02,
    steps: Count = 50,
    substeps: Count = 1,
    integrator: Integrator = "rk4",
    observe_every: Count = 1,
    obs_noise: DistributionName = "gaussian",
    observed: Count | None = None,
) -> Model:
    """Lorenz-96, a chaotic ring of any size.

    The drift is bᵢ = (xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + F. The defaults are those of Archibald and Bao. `start`
    chooses the true initial state and the prior's mean:

    - "guess": the truth is 2 + 4·N(0, I). The prior's mean is the truth plus N(0, prior_std²).
    - "first_axis": the prior's mean is (1, 0, …, 0), and the truth is a draw from the prior.
    - "zero": the prior's mean is 0, and the truth is a draw from the prior.
    - "spun_up": the truth has run for 1,000 substeps from 3·N(0, I). The prior's mean is 0.
    - "attractor": the truth is as for "spun_up", and the prior's mean is as for "guess".

    Args:
        dim: Number of components.
        obs: The function through which each observed component is seen.
        forcing: The forcing F. At 8 the model is chaotic.
        diffusion: σ, the process noise on each component. A step of length h adds noise with standard
            deviation σ√h.
        obs_std: Standard deviation of the observation noise.
        prior_std: Standard deviation of the prior, for each component.
        start: How the truth and the prior begin.
        dt: Time between observations.
        steps: Number of observations in a simulation.
        substeps: Integrator steps in one dt.
        integrator: Runge–Kutta of order four, Euler, or the exact step of a linear drift.
        observe_every: Components 0, k, 2k, … are observed, where k is this number.
        obs_noise: Distribution of the observation noise. Student's has five degrees of freedom.
        observed: Only this many of the first components can be observed, and the rest are a void. By default all.

    Returns:
        The model.

    Examples:
        >>> models.lorenz96(dim=40, observe_every=2).simulate(seed=0).observations.shape
        (50, 20)
    """

    def drift(x: Array) -> Array:
        return (np.roll(x, -1, axis=-1) - np.roll(x, 2, axis=-1)) * np.roll(x, 1, axis=-1) - x + forcing

    def guess(model: Model, rng: np.random.Generator) -> tuple[Array, Model]:
        origin = 2 + 4 * rng.standard_normal(dim)
        return origin, model.guessing(origin, prior_std, rng)

    def spun_up(model: Model, rng: np.random.Generator) -> tuple[Array, Model]:
        return model.dynamics.flow(3 * rng.standard_normal((1, dim)), dt / substeps, 1000)[0], model

    def attractor(model: Model, rng: np.random.Generator) -> tuple[Array, Model]:
        origin, _ = spun_up(model, rng)
        return origin, model.guessing(origin, prior_std, rng)

    # A start that makes its own guess has no seed when it filters a file: its prior is then wide.
    guessed = start in ("guess", "attractor")
    model = sde(
        drift,
        diffusion,
        OPERATORS[obs].every(observe_every, observed),
        obs_std=obs_std,
        obs_noise=obs_noise,
        prior_mean=np.eye(1, dim)[0] if start == "first_axis" else np.full(dim, 2.0 * guessed),
        prior_std=math.hypot(4, prior_std) if guessed else prior_std,
        dt=dt,
        steps=steps,
        substeps=substeps,
        integrator=integrator,
        divergence=-dim,
        positions=np.arange(dim),
        channel_positions=np.arange(dim)[:observed:observe_every],
        period=dim,
    )
    dynamics = replace(model.dynamics, fast_rk4=lambda x, step, count: _rk4(x, step, count, forcing))
    starts = {"guess": guess, "spun_up": spun_up, "attractor": attractor}
    return with_scenario(replace(model, name="lorenz96", dynamics=dynamics), start=starts.get(start))
