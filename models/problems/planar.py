"""The two planar problems of Archibald and Bao: the synthetic example and the Lennard-Jones atom."""

from dataclasses import replace
from typing import Any

import numpy as np

from models.arguments.settings import Count, NonNegative, Positive, checked
from models.building.builders import sde
from models.dynamics import Integrator
from models.model import Model, with_scenario
from models.noise import DistributionName
from models.numerics.arrays import Array, Field
from models.sensors.operators import OPERATORS, OperatorName


def _from_point(
    name: str, drift: Field, origin: tuple[float, float], observe: Field, **settings: Any
) -> Model:
    """The truth starts at `origin`, and the prior is centred on a noisy guess of it."""
    point = np.array(origin)

    def start(model: Model, rng: np.random.Generator) -> tuple[Array, Model]:
        return point, model.guessing(point, settings["prior_std"], rng)

    model = sde(drift, observe=observe, prior_mean=point, **settings)
    return with_scenario(replace(model, name=name), start=start)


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
    obs_noise: DistributionName = "gaussian",
) -> Model:
    """The synthetic example of Archibald and Bao, in two dimensions.

    The drift is α (sin x₂ + x₁/(1 + x₁), cos x₁ + x₂/(1 + x₂)). The truth starts at (1, 1), far from the
    poles at −1.

    Args:
        obs: The function through which each observed component is seen.
        alpha: The factor α on the drift.
        diffusion: σ, the process noise on each component. A step of length h adds noise with standard
            deviation σ√h.
        obs_std: Standard deviation of the observation noise.
        prior_std: Standard deviation of the prior, and of the error of the guess on which it is centred.
        dt: Time between observations.
        steps: Number of observations in a simulation.
        substeps: Integrator steps in one dt.
        integrator: Runge–Kutta of order four, Euler, or the exact step of a linear drift.
        observe_every: Components 0, k, 2k, … are observed, where k is this number.
        obs_noise: Distribution of the observation noise. Student's has five degrees of freedom.

    Returns:
        The model.

    Examples:
        >>> models.synthetic().simulate(seed=0).truth.shape
        (20, 2)
    """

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
    obs_noise: DistributionName = "gaussian",
) -> Model:
    """An atom in a Lennard-Jones potential, in two dimensions.

    The drift is −∇V with V = repulsion/r¹² − attraction/r⁶, and the truth starts at (1.8, 2.2). One Euler
    step of 0.3 is unstable in the well, which makes the sudden kicks in the figure of Archibald and Bao.

    Args:
        obs: The function through which each observed component is seen.
        repulsion: Coefficient of 1/r¹² in the potential.
        attraction: Coefficient of −1/r⁶ in the potential.
        diffusion: σ, the process noise on each component. A step of length h adds noise with standard
            deviation σ√h.
        obs_std: Standard deviation of the observation noise.
        prior_std: Standard deviation of the prior, and of the error of the guess on which it is centred.
        dt: Time between observations.
        steps: Number of observations in a simulation.
        substeps: Integrator steps in one dt.
        integrator: Runge–Kutta of order four, Euler, or the exact step of a linear drift.
        observe_every: Components 0, k, 2k, … are observed, where k is this number.
        obs_noise: Distribution of the observation noise. Student's has five degrees of freedom.

    Returns:
        The model.

    Examples:
        >>> models.lennard_jones().simulate(seed=0).truth.shape
        (100, 2)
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
