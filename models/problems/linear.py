"""A linear model, on which the Kalman filter is exact."""

from dataclasses import replace

import numpy as np

from models.build import sde
from models.dynamics import Integrator
from models.laws import LawName
from models.model import Model
from models.operators import OPERATORS, OperatorName
from models.parameters import Count, NonNegative, Positive, checked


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
    obs_noise: LawName = "gaussian",
) -> Model:
    """bᵢ = −damping·xᵢ + coupling·(xᵢ₊₁ − xᵢ₋₁) on a chain with open ends: a damped wave."""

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
