"""The settings of BSDEF. Its step is in step.py."""

from dataclasses import dataclass, replace
from typing import Annotated, Literal

from filters.base import Diagnostics, Filter
from filters.beliefs import Mixture
from filters.bsdef.kernel_filter import KernelFilter
from filters.bsdef.learning import is_roomy
from filters.bsdef.step import Step
from models import InputError, Model, Observation, Stream
from models.parameters import Count, Fraction, NonNegative, Range

_Whole = Annotated[int, Range(0)]


@dataclass(frozen=True)
class BackwardSDEFilter(KernelFilter):
    """The kernel-learning backward SDE filter, with kernels learned where the backward solve lands.

    samples     paths drawn in a round; by default 1,000, and more in many dimensions
    kernels     the most kernels in the mixture; by default 16
    lag         the most observations that the kernels may stay behind
    rounds      the most rounds of the guide, and the most rounds of weighing
    ess_target  the effective share of the samples below which weights are tempered
    widening    how much the kernels widen for each unit of surprise; 0 is never

    The other settings leave out one part each, for ablation studies: docs/bsdef.md lists them.
    """

    rounds: Count = 8
    ess_target: Fraction = 0.3
    floor: Fraction = 0.0
    backward: Literal["inverse", "euler", "none"] = "inverse"
    backward_draws: _Whole = 0
    divergence: bool = True
    covariance: Literal["full", "diagonal"] = "full"
    antithetic: bool = True
    guide: bool = True
    fallback: bool = True
    lag: _Whole = 24
    widening: NonNegative = 0.3
    density_values: bool = True
    pending: bool = True

    def default_samples(self, model: Model) -> int:
        """Without a guide the proposal is learned from the weights, which takes more samples."""
        return max(1000, (100 if model.sensor.noise is None else 25) * model.dim)

    def for_model(self, model: Model) -> Filter:
        return super(BackwardSDEFilter, replace(self, kernels=self.kernels or 16)).for_model(model)

    def check(self, model: Model) -> None:
        unguided = model.sensor.noise is None or not self.guide or self.backward == "none"
        if unguided and not self.density_values:
            raise InputError(
                "with density_values=false only the guide is left, which needs guide=true, a backward other "
                "than none, and added observation noise (obs_std or obs_cov)"
            )

    def step(
        self, model: Model, belief: Mixture, observation: Observation, rng: Stream
    ) -> tuple[Mixture, Diagnostics]:
        return Step(self, model, belief, observation, rng).taken()

    def work(self, model: Model) -> float:
        intervals = 1 + self.lag / 3 if model.is_deterministic else 2
        algebra = 2000.0 if is_roomy(self.samples, model.dim) else model.dim**2
        return intervals * super().work(model) + self.samples * algebra

    def memory(self, model: Model) -> float:
        rounds = 2 * self.rounds if is_roomy(self.samples, model.dim) else 1
        return 2 * super().memory(model) + 8.0 * rounds * self.samples * model.dim * (self.lag + 2)
