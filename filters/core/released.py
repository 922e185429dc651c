"""The shorter forms of a step, and the import paths, that earlier releases had. They are adapted here alone."""

import functools
import importlib
import sys
from collections.abc import Callable
from dataclasses import replace
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from filters.core.step import Step
from models import Observation
from models.numerics.arrays import Array

_FAMILIES = {
    "gaussian": ("kalman", "ekf", "ukf"),
    "ensemble": ("enkf", "etkf", "ienks", "engmf", "ensf"),
    "local": ("letkf", "eakf", "rhf", "lpf", "lienks"),
    "particle": ("pf", "apf", "grid"),
    "variational": ("climatology", "var3d", "var4d"),
    "core": ("beliefs",),
}
_MOVED = {
    f"filters.{name}": f"filters.{family}.{name}" for family, names in _FAMILIES.items() for name in names
}


class WritableObservation(Observation):
    """What a step is given. One that returns no `Step` may set its findings on it, and may write into its arrays."""

    __setattr__ = object.__setattr__
    innovations: Array | None = None
    forecast: tuple[Array, Array | None] | None = None
    doubt = ""
    inner: Step | None = None  # the last one that any method's step has returned for it

    def __init__(self, observation: Observation) -> None:
        vars(self).update(vars(observation), values=observation.values.copy(), seen=observation.seen.copy())


def noting_its_result(step: Callable[..., Any]) -> Callable[..., Any]:
    """So that a step which calls this one, and returns only a belief and diagnostics, loses no other finding."""

    @functools.wraps(step)
    def noting(self: Any, model: Any, belief: Any, observation: Any, *others: Any, **keywords: Any) -> Any:
        result = step(self, model, belief, observation, *others, **keywords)
        if isinstance(result, Step) and isinstance(observation, WritableObservation):
            vars(observation).update(
                inner=result, innovations=result.innovations, forecast=result.forecast, doubt=result.doubt
            )
        return result

    return noting


def as_step(result: Any, observation: WritableObservation) -> Step:
    """From what a step has returned: a `Step`, a belief with its diagnostics, or a belief alone."""
    if isinstance(result, Step):
        if result.innovations is None and observation.innovations is not None:
            result = replace(result, innovations=observation.innovations)
        if observation.doubt and not result.doubt:
            result = replace(result, doubt=observation.doubt)
        return result
    belief, diagnostics = result, dict[str, float]()
    if isinstance(result, tuple) and len(result) == 2:
        belief, diagnostics = result
    return replace(
        observation.inner or Step(belief),
        belief=belief,
        diagnostics=diagnostics,
        innovations=observation.innovations,
        forecast=observation.forecast,
        doubt=observation.doubt,
        effective_samples=None,  # it may have changed the weights
    )


class _MovedModules:
    """Imports a module under its released name, when that is first asked for."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name not in _MOVED:
            return None
        return ModuleSpec(name, self)  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None:
        """The usual empty module will do, since it is replaced."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_MOVED[module.__name__])


sys.meta_path.append(_MovedModules())
