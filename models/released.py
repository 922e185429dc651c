"""The flat fields that `Model` was released with, as arguments of its constructor and of `dataclasses.replace`."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from models.geometry import Geometry
from models.priors import Prior

_Class = TypeVar("_Class", bound=type)
_POSITIONAL = """dynamics diffusion sensor prior_mean prior dt steps substeps prior_time geometry name start
    prior_sampler input_dim inputs u to_state has_additive_noise source compile scratch state_angles layout
    instrument bounds weights spread""".split()  # noqa: SIM905
_OF_PRIOR = {"prior_mean": "mean", "prior": "noise", "prior_sampler": "sampler", "prior_time": "time"}
_OF_SCENARIO = ("steps", "start", "inputs", "to_state", "source")
_OF_RUN = {"u": "u", "scratch": "cache", "spread": "shared_flow"}


def takes_released_fields(scenario_type: Callable[..., Any]) -> Callable[[_Class], _Class]:
    """Let the class's constructor take the flat fields too. Each replaces its place in one of the parts."""

    def decorate(model_type: Any) -> Any:
        construct = model_type.__init__

        @functools.wraps(construct)
        def init(self: Any, *positional: Any, **fields: Any) -> None:
            fields.update(zip(_POSITIONAL, positional, strict=False))
            _gather(fields, "initial", Prior, _OF_PRIOR)
            _gather(fields, "scenario", scenario_type, {name: name for name in _OF_SCENARIO})
            if instrument := fields.pop("instrument", None):
                fields["sensor"] = replace(fields["sensor"], instrument=instrument)
            if layout := fields.pop("layout", None):
                places = layout.positions(layout.places)
                geometry = fields.get("geometry") or Geometry(places, np.empty((0, places.shape[1])))
                fields["geometry"] = replace(geometry, layout=layout)
            of_run = {new: fields.pop(old, None) for old, new in _OF_RUN.items()}
            construct(self, **fields)
            vars(self).update({name: value for name, value in of_run.items() if value is not None})

        model_type.__init__ = init
        return model_type

    return decorate


def _gather(fields: dict[str, Any], part: str, part_type: Callable[..., Any], names: dict[str, str]) -> None:
    given = {new: fields.pop(old) for old, new in names.items() if old in fields}
    if part not in fields:
        fields[part] = part_type(**given)
    elif given:
        fields[part] = replace(fields[part], **given)
