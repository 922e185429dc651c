"""Two-scale Lorenz-96 as in Wilks (2005), and the model of its slow variables that a filter is given."""

import math
from dataclasses import replace
from typing import Annotated, Any

import numpy as np

from models.arguments.settings import Count, NonNegative, Positive, Range, checked
from models.building.builders import sde
from models.model import Model, with_prior, with_scenario
from models.noise import DistributionName
from models.numerics.arrays import Array
from models.problems.lorenz96 import lorenz96
from models.sensors.operators import OPERATORS

_OBS_STD = math.sqrt(0.1)
_SPIN_UP = 5.0  # units of time; errors double in about a tenth of one


def _advection(x: Array, turn: int) -> Array:
    return (np.roll(x, -turn, axis=-1) - np.roll(x, 2 * turn, axis=-1)) * np.roll(x, turn, axis=-1)


@checked
def two_scale(
    slow: Annotated[int, Range(4)] = 8,
    fast: Count = 32,
    forcing: float = 20.0,
    coupling: float = 1.0,
    amplitude_ratio: Positive = 10.0,
    time_ratio: Positive = 10.0,
    obs_std: Positive = _OBS_STD,
    prior_std: Positive = 0.1,
    dt: Positive = 0.05,
    steps: Count = 1000,
    substeps: Count = 10,
    observe_every: Count = 1,
    obs_noise: DistributionName = "gaussian",
) -> Model:
    """Two-scale Lorenz-96, which serves as the truth for `two_scale_slow`.

    Each slow variable X drives its own fast variables Y, and is damped by their sum. The state is all the X
    and then all the Y. Only the X are observed. The defaults are those of Wilks (2005), and the truth starts
    on the attractor.

    Args:
        slow: Number of slow variables.
        fast: Number of fast variables for each slow one.
        forcing: The forcing F.
        coupling: The strength h of the coupling.
        amplitude_ratio: How many times larger the slow variables are, b.
        time_ratio: How many times faster the fast variables are, c.
        obs_std: Standard deviation of the observation noise.
        prior_std: Standard deviation of the prior, and of the error of the guess on which it is centred.
        dt: Time between observations.
        steps: Number of observations in a simulation.
        substeps: Integrator steps in one dt.
        observe_every: Components 0, k, 2k, … are observed, where k is this number.
        obs_noise: Distribution of the observation noise. Student's has five degrees of freedom.

    Returns:
        The model.

    Examples:
        >>> models.two_scale(steps=3).simulate(seed=0).truth.shape
        (3, 264)
    """
    exchange = coupling * time_ratio / amplitude_ratio

    def drift(state: Array) -> Array:
        x, y = state[..., :slow], state[..., slow:]
        slow_part = _advection(x, 1) - x + forcing - exchange * y.reshape(*x.shape, fast).sum(axis=-1)
        fast_part = time_ratio * (amplitude_ratio * _advection(y, -1) - y) + exchange * x.repeat(
            fast, axis=-1
        )
        return np.concatenate([slow_part, fast_part], axis=-1)

    scales = np.append(np.ones(slow), np.full(slow * fast, 1 / amplitude_ratio))

    def start(model: Model, rng: np.random.Generator) -> tuple[Array, Model]:
        step = dt / substeps
        origin = model.flow(scales * rng.standard_normal((1, model.dim)), 0.0, step, round(_SPIN_UP / step))[
            0
        ]
        return origin, with_scenario(
            with_prior(model, mean=origin + model.prior.colour(rng.standard_normal(model.dim))), start=None
        )

    every = OPERATORS["identity"].every(observe_every)
    model = sde(
        drift,
        observe=lambda state: every(state[..., :slow]),
        obs_std=obs_std,
        obs_noise=obs_noise,
        prior_std=prior_std * scales,
        dt=dt,
        steps=steps,
        substeps=substeps,
        divergence=-slow * (1 + fast * time_ratio),
        positions=np.append(np.arange(slow), np.arange(slow).repeat(fast)),
        channel_positions=np.arange(0, slow, observe_every),
        period=slow,
        to_state=lambda state: state[..., :slow],
    )
    return with_scenario(replace(model, name="two_scale"), start=start)


@checked
def two_scale_slow(
    dim: Annotated[int, Range(4)] = 8,
    forcing: float = 20.0,
    offset: float = 0.74,
    slope: NonNegative = 0.82,
    diffusion: NonNegative = 0.0,
    obs_std: Positive = _OBS_STD,
    prior_std: Positive = 0.1,
    dt: Positive = 0.05,
    steps: Count = 1000,
    substeps: Count = 1,
    observe_every: Count = 1,
    obs_noise: DistributionName = "gaussian",
) -> Model:
    # With x = rate·z, and time running `rate` times as fast, z follows plain Lorenz-96.
    """The slow variables of `two_scale` alone, with a straight line in place of the fast ones.

    The drift is that of Lorenz-96, less offset + slope·xᵢ. Run it with `truth=two_scale`.

    Args:
        dim: Number of components.
        forcing: The forcing F.
        offset: The constant part of what the fast variables take away.
        slope: The part that is in proportion to the slow variable.
        diffusion: σ, the process noise on each component. A step of length h adds noise with standard
            deviation σ√h.
        obs_std: Standard deviation of the observation noise.
        prior_std: Standard deviation of the prior, and of the error of the guess on which it is centred.
        dt: Time between observations.
        steps: Number of observations in a simulation.
        substeps: Integrator steps in one dt.
        observe_every: Components 0, k, 2k, … are observed, where k is this number.
        obs_noise: Distribution of the observation noise. Student's has five degrees of freedom.

    Returns:
        The model.

    Examples:
        >>> models.two_scale_slow(steps=3).simulate(seed=0, truth=models.two_scale(steps=3)).truth.shape
        (3, 8)
    """
    rate = 1 + slope
    settings: Any = (
        diffusion,
        obs_std,
        prior_std,
        "attractor",
        dt,
        steps,
        substeps,
        "rk4",
        observe_every,
        obs_noise,
    )
    model = lorenz96(dim, "identity", (forcing - offset) / rate**2, *settings)
    plain = model.dynamics
    dynamics = replace(
        plain,
        drift=lambda x: rate**2 * plain.drift(x / rate),
        divergence=-rate * dim,
        fast_rk4=lambda x, step, count: rate * plain.fast_rk4(x / rate, rate * step, count),  # type: ignore[misc]
    )
    return replace(model, name="two_scale_slow", dynamics=dynamics)
