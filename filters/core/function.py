"""A method made from one plain step function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from filters.core.base import SamplingFilter
from filters.core.beliefs import Belief
from models import Model, Observation, Stream


@dataclass(frozen=True)
class FunctionFilter(SamplingFilter):
    """function(model, belief, observation, rng, **settings), starting from an Ensemble of prior draws."""

    function: Any = None
    settings: dict[str, Any] = field(default_factory=dict)

    def step(self, model: Model, belief: Belief, observation: Observation, rng: Stream) -> Any:
        return self.function(model, belief, observation, rng, **self.settings)

    @classmethod
    def of(cls, function: Callable[..., Any], settings: Mapping[str, Any]) -> "FunctionFilter":
        own = {name: value for name, value in settings.items() if name != "samples"}
        return cls(samples=settings.get("samples"), function=function, settings=own)  # type: ignore[arg-type]
