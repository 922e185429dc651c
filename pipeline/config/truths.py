"""Model error: the `truth` keys choose what is simulated, and leave the filter's model as it is."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from models import InputError, Model
from pipeline.cells.cell import Truth
from pipeline.cells.components import Component
from pipeline.config.cells import checked_model

_INHERITED = ("dt", "steps")  # the two models must agree on these


def checked_truth(
    spec: Component, other: Component | None, given: Mapping[str, Any], top: Mapping[str, Any], local: bool
) -> tuple[Truth, Model]:
    """The filter's model `spec`, or some `other` one, with the `given` settings. `top` holds dim and obs."""
    base = other or spec
    for name in given:
        if not base.takes(name):
            valid = ", ".join(base.setting_names()) or "none"
            raise InputError(
                f"truth.{name} is not a setting of the truth, {base.name}: valid ones are {valid}"
            )
    shared = {**{key: spec.settings.get(key) for key in _INHERITED}, **top} if other else {}
    shared = {key: value for key, value in shared.items() if value is not None and base.takes(key)}
    component = replace(base, key="truth", settings={**base.settings, **shared, **given})
    component, model = checked_model(component, None, None, local)
    return Truth(component, None if other else tuple(given)), model
