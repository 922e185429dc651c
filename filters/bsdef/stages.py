"""One step of BSDEF: propose, run, weigh and learn, for as long as that lowers the error and the budget lasts.

Only the representation of the kernels varies with the size of the problem. Each one is a `Form`: full covariances
(full/), an ensemble with learned tapers (local/), or a banded precision (banded_kernel.py).
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from filters.bsdef.kernel_filter import Settings
from filters.core.step import Step
from models import Model, Observation, Stream

# It multiplies the variance that a linearisation leaves unexplained.
# What a line leaves is no Gaussian noise: it is largest in the tails. Counted once, it let the filter settle
# on a wrong branch of sparsely observed Lorenz-96, with a spread of 0.7 times its error.
LEFTOVER_VARIANCE_FACTOR = 3.0
# A proposal has settled when it moves by less than this, in its own variances. Such a move costs a tenth of the ESS.
SETTLED = 0.1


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
    least_passes: ClassVar[int] = 1

    @abstractmethod
    def step(self) -> Step:
        """Take the observation in."""

    @staticmethod
    def obstacle(model: Model) -> str:
        """Why the model cannot have such kernels, or nothing."""
        return ""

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
    def samples_within(cls, budget: int, method: Settings, model: Model) -> int:
        """The paths of one pass under a budget. It leaves room for three passes, if it can."""
        return max(min(cls.usual_samples(method, model), budget // 3), cls.least_samples(method, model))


@dataclass(frozen=True)
class Stages(Form):
    """A form that makes passes until its proposal has settled. Each stage returns a new value, and changes none.

    `learned` is what the passes so far have found, and it is None before the first.
    """

    def step(self) -> Step:
        learned, runs_left = None, self.method.budget or math.inf
        while proposal := self.propose(learned, runs_left):
            paths = self.run(proposal)
            weighed = self.weigh(paths, learned)
            learned = self.learn(weighed, learned)
            runs_left -= proposal.runs
        return self.conclude(learned)

    @abstractmethod
    def propose(self, learned: Any, runs_left: float) -> Any:
        """Where the next paths start, and the model `runs` that they cost. None if no pass is worth them."""

    @abstractmethod
    def run(self, proposal: Any) -> Any:
        """The paths, from the kernels' time to the observation."""

    @abstractmethod
    def weigh(self, paths: Any, learned: Any) -> Any:
        """What the observation says about the paths."""

    @abstractmethod
    def learn(self, weighed: Any, learned: Any) -> Any:
        """Better kernels to propose from."""

    @abstractmethod
    def conclude(self, learned: Any) -> Step:
        """The density at the present, which carries the kernels for the next step."""

    def affordable_lag(self, paths: int) -> int:
        """The longest lag at which the budget pays for so many paths in a step. Each costs a run for each interval."""
        if self.method.budget is None:
            return self.method.lag
        return min(self.method.lag, max(self.method.budget // paths - 1, 0))
