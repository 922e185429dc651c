"""A double well in each component, seen through a nearly even function: the posterior has two modes."""

from dataclasses import replace

from models.build import sde
from models.dynamics import Integrator
from models.laws import LawName
from models.model import Model
from models.operators import OPERATORS, Operator, OperatorName
from models.parameters import Count, NonNegative, Positive, checked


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
    obs_noise: LawName = "gaussian",
) -> Model:
    """b = x − x³, seen as obs(x) + tilt·x. Only the tilt tells the wells apart."""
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
