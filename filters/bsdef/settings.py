"""The settings that the stages of BSDEF read. The method's docstring says what each one means."""

from dataclasses import dataclass
from typing import Annotated, Literal

from filters.bsdef.kernel_filter import KernelFilter
from models.arguments.settings import Count, Fraction, NonNegative, Range

_Whole = Annotated[int, Range(0)]


@dataclass(frozen=True)
class Settings(KernelFilter):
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
    keep_paths: _Whole = 0
    localise: bool = None  # type: ignore[assignment]  # for_model fills it in
    neighbours: Annotated[int, Range(2)] = 32
    budget: Count | None = None

    @property
    def solves_backwards(self) -> bool:
        """Whether an ablation needs the backward solve to be carried out."""
        return self.backward == "euler" or self.backward_draws > 0 or not self.divergence
