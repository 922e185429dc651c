"""The full form hands a lasting void over to the local form, whose members keep the forecast's shape.

The belief stays a `Mixture`. It is the members' Gaussian, and it carries them.
"""

from dataclasses import replace

from filters.bsdef.full.carried import Carried
from filters.bsdef.kernel_filter import Settings
from filters.bsdef.local.local_kernel import LocalKernel
from filters.bsdef.local.memory import Memory
from filters.bsdef.local.spending import Spending
from filters.bsdef.voids import LASTING
from filters.core.beliefs import Ensemble, Mixture
from filters.core.domains import truncated
from filters.core.step import Step
from filters.numerics.gaussians import mean_and_cov
from models import Model, Observation, Stream
from models.numerics.arrays import rows


def is_handed_over(belief: Mixture) -> bool:
    return "members" in belief.carried or int(belief.carried.get("void_steps", 0)) >= LASTING


def step_by_members(
    method: Settings, model: Model, belief: Mixture, observation: Observation, rng: Stream
) -> Step:
    method = replace(
        method, samples=LocalKernel.samples_within(method.budget or method.samples, method, model)
    )
    if "members" in belief.carried:
        carried = dict(belief.carried)
        ensemble = Ensemble(carried.pop("members"), carried=carried)
    else:
        ensemble = _first_members(method, model, belief, rng)
    step = LocalKernel(method, model, ensemble, observation, rng).step()
    points = step.belief.points
    gaussian = Mixture.gaussian(*mean_and_cov(rows(points)), {**step.belief.carried, "members": points})
    return replace(step, belief=gaussian)


def _first_members(method: Settings, model: Model, belief: Mixture, rng: Stream) -> Ensemble:
    past, members = Carried.of(belief), rows(belief.sample(method.samples, rng))
    if model.bounds is not None:
        members = truncated(members, model.bounds)
    memory = Memory.first(method.samples, model.dim, model.input_dim, Spending(void_steps=past.void_steps))
    return replace(memory, climate=past.climate).beside(members)
