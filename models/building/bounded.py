"""A model with bounds: its functions see only states inside them."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from models.arguments.settings import InputError
from models.arguments.signatures import named, named_noise
from models.building.assembly import Arguments, assemble
from models.distributions.noise import Noise
from models.model import Model
from models.numerics.arrays import Array
from models.numerics.bounds import Bounds

LEADING = {
    **dict.fromkeys(("drift", "transition", "observe"), "x"),
    **dict.fromkeys(("sample_transition", "sample_observation"), "x, rng"),
    "log_likelihood": "x, y",
}


def _checked(given: Any) -> Bounds:
    try:
        low, high = given
        ends = (-np.inf if low is None else low, np.inf if high is None else high)
        bounds = Bounds(*np.broadcast_arrays(*(np.array(end, np.float64) for end in ends)))
    except (TypeError, ValueError):
        raise InputError(
            "bounds must be (low, high), each a number or one entry for each component"
        ) from None
    if bounds.low.ndim > 1 or not (bounds.low < bounds.high).all():
        raise InputError(f"bounds={given!r} is not valid: each low bound must lie under its high one")
    return bounds


def _seeing_images(
    function: Callable[..., Any], place: int, bounds: Bounds, is_drift: bool
) -> Callable[..., Any]:
    @functools.wraps(function)  # so that it still asks for t and u by name
    def of_images(*arguments: Any, **keywords: Any) -> Array:
        z = arguments[place]
        result = function(*arguments[:place], bounds.folded(z), *arguments[place + 1 :], **keywords)
        return result * bounds.orientation(z) if is_drift else result

    vars(of_images)["is_program"] = getattr(function, "is_program", False)
    return of_images


def assembled(kind: str, given: Arguments) -> Model:
    """As `assemble`, and with the bounds if there are any."""
    if given["bounds"] is None:
        return assemble(kind, given)
    bounds = _checked(given["bounds"])
    if given["state_angles"] is not None or given.get("integrator") == "exact":
        raise InputError('bounds go with neither state_angles nor integrator="exact"')
    if bounds.low.ndim and given["dim"] not in (None, len(bounds.low)):
        raise InputError(f"the bounds have {len(bounds.low)} entries, but the model has dim={given['dim']}")
    own = {**given, "compile": False, "dim": len(bounds.low) if bounds.low.ndim else given["dim"]}
    own["observe"] = given["observe"] or (lambda x: x)
    for name in (*LEADING, "diffusion", "noise_std"):
        if callable(function := own.get(name)):
            asked = (
                named(name, function, LEADING[name], 1) if name in LEADING else named_noise(name, function, 1)
            )
            if "" in asked.roles:
                own[name] = _seeing_images(function, asked.roles.index(""), bounds, name == "drift")
    model = assemble(kind, own)
    if kind == "drift" and isinstance(model.diffusion, Noise) and model.diffusion.root.ndim == 2:
        raise InputError(
            "with bounds, the diffusion must be uncorrelated, because a mirror would turn its sign"
        )
    if bounds.is_outside(model.prior_mean).any():
        raise InputError("the prior's mean lies outside the bounds")
    return replace(model, bounds=bounds)
