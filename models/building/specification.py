"""The arguments of `sde` and `discrete`, as the user gave them, grouped by the part of the model that they make.

The builders' docstrings say what each one means. Nothing here has been checked yet.
"""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeVar

Function = Callable[..., Any]
_Group = TypeVar("_Group")
# The arguments that each function of the state is always given.
LEADING = {
    "drift": "x",
    "transition": "x",
    "sample_transition": "x, rng",
    "observe": "x",
    "sample_observation": "x, rng",
    "log_likelihood": "x, y",
}
SENSES = ("observe", "log_likelihood", "sample_observation")


@dataclass(frozen=True)
class Motion:
    """`kind` and `noise_name` are the names under which the `function` and the `noise` were given."""

    kind: Literal["drift", "transition", "sample_transition"]
    function: Function
    noise_name: Literal["diffusion", "noise_std", "noise_cov"]
    noise: Any
    substeps: Any = 1
    integrator: Any = None
    divergence: Any = None
    by_clock: Any = False
    counts: Any = None

    @property
    def is_random(self) -> bool:
        return self.kind == "sample_transition"

    @property
    def is_program(self) -> bool:
        return getattr(self.function, "is_program", False)


@dataclass(frozen=True)
class Sensing:
    observe: Function | None
    obs_std: Any
    obs_cov: Any
    obs_noise: Any
    angles: Any
    log_likelihood: Function | None
    sample_observation: Function | None
    channel_positions: Any
    sensor: Function | None
    network: Any


@dataclass(frozen=True)
class Beginning:
    prior_mean: Any
    prior_std: Any
    prior_cov: Any
    prior_weights: Any
    sample_prior: Any
    prior_time: Any


@dataclass(frozen=True)
class Space:
    dim: Any
    state_angles: Any
    bounds: Any
    positions: Any
    period: Any
    layout: Any
    periodic: Any
    state_names: Any


@dataclass(frozen=True)
class Running:
    dt: Any
    steps: Any
    input_dim: Any
    inputs: Any
    to_state: Function | None
    compile: Any


def picked(group: type[_Group], keywords: Mapping[str, Any]) -> _Group:
    """One of the groups above, from keywords that hold its fields among others."""
    return group(**{field.name: keywords[field.name] for field in dataclasses.fields(group)})  # type: ignore[arg-type]


class Specification(NamedTuple):
    motion: Motion
    sensing: Sensing
    beginning: Beginning
    space: Space
    running: Running

    def functions(self) -> dict[str, Function]:
        """The functions of the state that were given, by the name of their argument."""
        functions: dict[str, Any] = {self.motion.kind: self.motion.function}
        functions.update({name: getattr(self.sensing, name) for name in SENSES})
        return {name: function for name, function in functions.items() if function is not None}

    def with_functions(self, functions: Mapping[str, Function]) -> "Specification":
        """With some functions of the motion or the sensing replaced, by the name of their argument."""
        of_sensing = dict(functions)
        function = of_sensing.pop(self.motion.kind, self.motion.function)
        return self._replace(
            motion=replace(self.motion, function=function), sensing=replace(self.sensing, **of_sensing)
        )
