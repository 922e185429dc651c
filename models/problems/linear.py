"""A linear model, on which the Kalman filter is exact."""

from dataclasses import replace

import numpy as np

from models.arguments.settings import Count, NonNegative, Positive, checked
from models.building.builders import sde
from models.dynamics import Integrator
from models.model import Model
from models.noise import DistributionName
from models.sensors.operators import OPERATORS, OperatorName


@checked
def linear(
    dim: Count = 10,
    obs: OperatorName = "identity",
    damping: float = 0.5,
    coupling: float = 1.0,
    diffusion: NonNegative = 0.5,
    obs_std: Positive = 0.5,
    prior_mean: float = 0.0,
    prior_std: Positive = 1.0,
    dt: Positive = 0.1,
    steps: Count = 50,
    substeps: Count = 1,
    integrator: Integrator = "rk4",
    observe_every: Count = 1,
    obs_noise: DistributionName = "gaussian",
) -> Model:
    """A damped wave on a chain, for which the Kalman filter is exact.

    The drift is bᵢ = −damping·xᵢ + coupling·(xᵢ₊₁ − xᵢ₋₁), with open ends.

    Args:
        dim: Number of components.
        obs: The function through which each observed component is seen.
        damping: Rate at which each component decays.
        coupling: Strength of the link between neighbours.
        diffusion: σ, the process noise on each component. A step of length h adds noise with standard
            deviation σ√h.
        obs_std: Standard deviation of the observation noise.
        prior_mean: Mean of the prior, for each component.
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
        >>> models.linear(dim=3).simulate(seed=0).truth.shape
        (50, 3)
    """

    def drift(x: np.ndarray) -> np.ndarray:
        velocity = -damping * x
        velocity[..., :-1] += coupling * x[..., 1:]
        velocity[..., 1:] -= coupling * x[..., :-1]
        return velocity

    model = sde(
        drift,
        diffusion,
        OPERATORS[obs].every(observe_every),
        obs_std=obs_std,
        obs_noise=obs_noise,
        prior_mean=np.full(dim, prior_mean),
        prior_std=prior_std,
        dt=dt,
        steps=steps,
        substeps=substeps,
        integrator=integrator,
        divergence=-damping * dim,
        positions=np.arange(dim),
        channel_positions=np.arange(0, dim, observe_every),
    )
    return replace(model, name="linear")
