"""Bearings-only tracking: a moving observer sees the direction of a target, and never its range."""

from dataclasses import replace

import numpy as np

from models.arguments.settings import Count, NonNegative, Positive, checked
from models.building.builders import sde
from models.model import Model
from models.noise import DistributionName
from models.numerics.arrays import Array


@checked
def bearings(
    radius: NonNegative = 1.0,
    turn_rate: float = 0.2,
    diffusion: NonNegative = 0.005,
    obs_std: Positive = 0.025,
    position_std: Positive = 1.5,
    velocity_std: Positive = 0.05,
    dt: Positive = 1.0,
    steps: Count = 40,
    obs_noise: DistributionName = "gaussian",
) -> Model:
    """Bearings-only tracking of a target with nearly constant velocity.

    The state is the position (east, north) and the velocity. The target starts near (−6, 2) and heads south,
    so its bearing crosses ±π. The observer circles the origin, which is what makes the range observable.

    Args:
        radius: Radius of the observer's circle.
        turn_rate: The observer's angular speed, in radians for each unit of time.
        diffusion: σ of the noise on each component of the velocity.
        obs_std: Standard deviation of a bearing, in radians.
        position_std: Standard deviation of the prior, for the position.
        velocity_std: Standard deviation of the prior, for the velocity.
        dt: Time between observations.
        steps: Number of observations in a simulation.
        obs_noise: Distribution of the observation noise. Student's has five degrees of freedom.

    Returns:
        The model.

    Examples:
        >>> models.bearings(steps=3).simulate(seed=0).truth.shape
        (3, 4)
    """

    def bearing(x: Array, t: float) -> Array:
        east, north = radius * np.cos(turn_rate * t), radius * np.sin(turn_rate * t)
        return np.arctan2(x[..., 1:2] - north, x[..., :1] - east)

    model = sde(
        lambda x: np.concatenate([x[..., 2:], 0 * x[..., 2:]], axis=-1),
        [0, 0, diffusion, diffusion],
        bearing,
        obs_std=obs_std,
        obs_noise=obs_noise,
        angles=[0],
        prior_mean=[-6.0, 2.0, 0.0, -0.1],
        prior_std=[position_std, position_std, velocity_std, velocity_std],
        dt=dt,
        steps=steps,
        integrator="exact",
        divergence=0.0,
    )
    return replace(model, name="bearings")
