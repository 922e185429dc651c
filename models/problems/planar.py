"""The two planar problems of Archibald and Bao: the synthetic example and the Lennard-Jones atom."""

from dataclasses import replace
from typing import Any

import numpy as np

from models.arrays import Array, Field
from models.build import sde
from models.dynamics import Integrator
from models.laws import LawName
from models.model import Model
from models.operators import OPERATORS, OperatorName
from models.parameters import Count, NonNegative, Positive, checked


def _from_point(
    name: str, drift: Field, origin: tuple[float, float], observe: Field, **settings: Any
) -> Model:
    """The truth starts at `origin`, and the prior is centred on a noisy guess of it."""
    point = np.array(origin)

    def start(model: Model, rng: np.random.Generator) -> tuple[Array, Model]:
        return point, model.guessing(point, settings["prior_std"], rng)

    return replace(sde(drift, observe=observe, prior_mean=point, **settings), name=name, start=start)


@checked
def synthetic(
    obs: OperatorName = "identity",
    alpha: float = 2.0,
    diffusion: NonNegative = 0.2,
    obs_std: Positive = 0.05,
    prior_std: Positive = 0.1,
    dt: Positive = 0.1,
    steps: Count = 20,
    substeps: Count = 1,
    integrator: Integrator = "euler",
    observe_every: Count = 1,
    obs_noise: LawName = "gaussian",
) -> Model:
    """b = α (sin x₂ + x₁/(1 + x₁), cos x₁ + x₂/(1 + x₂)), from (1, 1): well clear of the poles at −1."""

    def drift(x: Array) -> Array:
        velocity = x / (1 + x)
        velocity[..., 0] += np.sin(x[..., 1])
        velocity[..., 1] += np.cos(x[..., 0])
        return alpha * velocity

    noise = {"diffusion": diffusion, "obs_std": obs_std, "obs_noise": obs_noise, "prior_std": prior_std}
    clock = {"dt": dt, "steps": steps, "substeps": substeps, "integrator": integrator}
    return _from_point("synthetic", drift, (1.0, 1.0), OPERATORS[obs].every(observe_every), **noise, **clock)


@checked
def lennard_jones(
    obs: OperatorName = "identity",
    repulsion: NonNegative = 16.0,
    attraction: NonNegative = 4.0,
    diffusion: NonNegative = 0.02,
    obs_std: Positive = 0.01,
    prior_std: Positive = 0.01,
    dt: Positive = 0.3,
    steps: Count = 100,
    substeps: Count = 1,
    integrator: Integrator = "euler",
    observe_every: Count = 1,
    obs_noise: LawName = "gaussian",
) -> Model:
    """b = −∇V with V = repulsion/r¹² − attraction/r⁶, from (1.8, 2.2).

    One Euler step of 0.3 is unstable in the well, which makes the sudden kicks of the paper's figure.
    """

    def drift(x: Array) -> Array:
        inverse = 1 / (x[..., :1] ** 2 + x[..., 1:] ** 2)
        cubed = inverse * inverse * inverse
        return (12 * repulsion * cubed - 6 * attraction) * cubed * inverse * x

    noise = {"diffusion": diffusion, "obs_std": obs_std, "obs_noise": obs_noise, "prior_std": prior_std}
    clock = {"dt": dt, "steps": steps, "substeps": substeps, "integrator": integrator}
    return _from_point(
        "lennard_jones", drift, (1.8, 2.2), OPERATORS[obs].every(observe_every), **noise, **clock
    )
