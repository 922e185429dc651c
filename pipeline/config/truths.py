"""Model error: the `truth` keys choose what is simulated, and leave the filter's model as it is."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from models import InputError, Model
from pipeline.cells.cell import Truth
from pipeline.cells.components import Component
from pipeline.config.cells import checked_model
from pipeline.runtime.exits import say

_INHERITED = ("dt", "steps")  # the two models must agree on these


def checked_truth(
    spec: Component, other: Component | None, given: Mapping[str, Any], top: Mapping[str, Any], local: bool
) -> tuple[Truth, Model]:
    """The filter's model `spec`, or some `other` one, with the `given` settings. `top` holds dim and obs."""
    base = replace(other or spec, key="truth")
    if "files" in given and base.takes_files("files"):
        base, given = base.with_files(given["files"]), {key: given[key] for key in given if key != "files"}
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
    if other and (difference := _sensor_difference(spec.build(), model)):
        say(f"note: the sensors of truth={other.name} and model={spec.name} differ in {difference}")
    return Truth(component, None if other else tuple(given)), model


def _sensor_difference(model: Model, source: Model) -> str:
    """Another model keeps its own sensor. That may be meant, or it may be an oversight."""
    points = source.sample_prior(5, np.random.default_rng(0))
    mapped, ours, theirs = source.to_state(points) if source.to_state else points, model.sensor, source.sensor
    if mapped.shape[1] != model.dim or ours.channels != theirs.channels or not (ours.noise and theirs.noise):
        return ""
    with np.errstate(all="ignore"):
        if not np.allclose(ours.observe(mapped), theirs.observe(points), equal_nan=True):
            return "what they observe"
    return (
        ""
        if ours.distribution is theirs.distribution and np.allclose(ours.noise.cov, theirs.noise.cov, atol=0)
        else "their noise"
    )
