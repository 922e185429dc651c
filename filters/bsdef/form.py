"""What a form of BSDEF is. There are two: a mixture with full covariances (full/), and an ensemble (local/)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from filters.bsdef.kernel_filter import Settings
from filters.core.step import Step
from models import Model, Observation, Stream


@dataclass(frozen=True)
class Form(ABC):
    """One representation of the kernels. An instance is the step for one observation."""

    method: Settings
    model: Model
    belief: Any
    observation: Observation
    rng: Stream

    name: ClassVar[str]  # in messages
    idle_settings: ClassVar[tuple[str, ...]]

    @abstractmethod
    def step(self) -> Step:
        """Take the observation in."""

    @classmethod
    @abstractmethod
    def start(cls, method: Settings, model: Model, rng: Stream) -> Any:
        """The belief before the first observation."""

    @classmethod
    @abstractmethod
    def usual_samples(cls, method: Settings, model: Model) -> int:
        """The paths of one pass, if the user gives no number."""

    @classmethod
    @abstractmethod
    def least_samples(cls, method: Settings, model: Model) -> int:
        """The fewest paths that a pass can have."""

    @classmethod
    @abstractmethod
    def samples_within(cls, budget: int, method: Settings, model: Model) -> int:
        """The paths of one pass under a budget."""
