"""A double well in each component, seen through a nearly even function: the posterior has two modes."""

from dataclasses import replace

from models.arguments.settings import Count, NonNegative, Positive, checked
from models.building.builders import sde
from models.dynamics import Integrator
from models.model import Model
from models.noise import DistributionName
from models.sensors.operators import OPERATORS, Operator, OperatorName


@checked
def double_well(
    dim: Count = 1,
    obs: OperatorName = "square",
    tilt: float = 0.1,
    diffusion: NonNegative = 0.9,
    obs_std: Positive = 0.3,
    prior_std: Positive = 1.0,
    dt: Positive = 0.1,
    steps: Count = 100,
    substeps: Count = 1,
    integrator: Integrator = "rk4",
    observe_every: Count = 1,
    obs_noise: DistributionName = "gaussian",
) -> Model:
    """A double well in each component, whose posterior has two modes.

    The drift is x − x³, and the sensor gives obs(x) + tilt·x.

    Args:
        dim: Number of components.
        obs: The function through which each observed component is seen.
        tilt: Weight of the linear term in the sensor. Only this term tells the wells apart.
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
        >>> models.double_well(dim=2).simulate(seed=0).truth.shape
        (100, 2)
    """
    even = OPERATORS[obs]
    model = sde(
        lambda x: x - x * x * x,
        diffusion,
        Operator(lambda x: even(x) + tilt * x, lambda x: even.slope(x) + tilt, observe_every),
        obs_std=obs_std,
        obs_noise=obs_noise,
        prior_std=prior_std,
        dim=dim,
        dt=dt,
        steps=steps,
        substeps=substeps,
        integrator=integrator,
        divergence=lambda x: (1 - 3 * x * x).sum(axis=-1),
    )
    return replace(model, name="double_well")
