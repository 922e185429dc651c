"""What the flows share as models: a map of whole integrator steps, and a truth that starts in the climate."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from models.arguments.settings import InputError
from models.building.builders import discrete
from models.model import Model
from models.numerics.arrays import Array


def steps_in(dt: float, step: float) -> int:
    if abs(dt / step - round(dt / step)) > 1e-6 or dt < step / 2:
        raise InputError(f"dt={dt:g} must be a whole number of the integrator's steps of {step:g}")
    return round(dt / step)


def flow_model(
    name: str,
    transition: Callable[[Array], Array],
    variable: str,
    coords: Any,
    units: dict[str, str] | None = None,
    **others: Any,
) -> Model:
    import xarray as xr

    zeros = np.zeros([len(values) for values in coords.values()])
    layout = xr.DataArray(zeros, coords=coords, dims=list(coords), name=variable)
    for key, unit in (units or {}).items():
        (layout if key == variable else layout[key]).attrs["units"] = unit
    return replace(discrete(transition, layout=layout, **others), name=name)


def starting_near_truth(model: Model, climate: Callable[[], Array]) -> Model:
    """The truth starts at one of the climate's states. The model's prior, whose mean is 0, is moved there."""

    def start(own: Model, rng: np.random.Generator) -> tuple[Array, Model]:
        states = climate()
        origin, errors = states[rng.integers(len(states))].ravel(), own.prior_sampler

        def sampler(count: int, rng: np.random.Generator) -> Array:
            assert errors is not None
            return origin + errors(count, rng)

        return origin, replace(own, prior_mean=origin, prior_sampler=errors and sampler, start=None)

    return replace(model, start=start)
