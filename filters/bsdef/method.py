"""The settings of BSDEF. Its step is in step.py."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Literal

from filters.bsdef.kernel_filter import KernelFilter
from filters.bsdef.learning import supports_mixture
from filters.bsdef.local import LocalStep, local_start, unfit
from filters.bsdef.step import Step
from filters.bsdef.vague import marked, vague_step
from filters.core.base import Filter
from filters.core.needs import (
    require_likelihood,
)
from filters.core.step import Diagnostics, writable
from models import InputError, Model, Observation, Stream
from models.arguments.settings import Count, Fraction, NonNegative, Range

_MOST_DENSE = 256  # components; a step with full covariances then takes some seconds
_Whole = Annotated[int, Range(0)]


@dataclass(frozen=True)
class BackwardSDEFilter(KernelFilter):
    """The kernel-learning backward SDE filter (BSDEF).

    It learns its kernels where the backward solve lands, some observations in the past. The settings that are
    marked as ablations each take one part away, to measure what it is worth.

    Args:
        samples: Paths drawn in one round. By default 25·d, or 100·d for a model with its own likelihood, and
            at least 1,000. With localise it is 8 for each neighbour, or 16 with process noise.
        kernels: The most kernels in the mixture. By default 16.
        keep_kernels: Whether to store the kernels of every step, for `pipeline.density`.
        rounds: The most rounds of the guide, and also the most rounds of weighing.
        ess_target: Effective share of the samples below which the weights are tempered and more paths are
            drawn.
        floor: Least eigenvalue of a kernel's correlation matrix, where the process noise has no density. 0 is
            no floor.
        backward: Ablation. "inverse" undoes the model's own steps, "euler" steps back as the paper prints it,
            and "none" weighs by the likelihood alone.
        backward_draws: Ablation. Draws that sample the backward expectation. 0 is the exact form.
        divergence: Ablation. Whether the density values have their divergence term.
        covariance: Ablation. Whether the kernels' covariances are "full" or "diagonal".
        antithetic: Ablation. Whether the draws come in mirrored pairs.
        guide: Ablation. Whether iterated linearisation places the paths.
        fallback: Ablation. Whether a linear update steps in when the weights collapse.
        lag: The most observations that the kernels may stay behind. The lag adapts below this.
        widening: How much the kernels' variances grow for each unit of excess surprise. 0 is never.
        density_values: Ablation. Whether density values weigh the paths. Without them, only the guide's
            linear update is left.
        pending: Ablation. Whether a single kernel in many dimensions takes in each observation one step late.
        keep_paths: How many whole paths to store as `smoothed_path`, with smooth=true.
        localise: Whether the kernel has a banded precision, so that the work is linear in d. By default it has if
            d is over 256 and the model allows it.
        neighbours: With localise, how many of the nearest components each component and channel depends on.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "bsdef", samples=200).estimate.shape
        (5, 2)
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
    keep_paths: _Whole = 0
    localise: bool = None  # type: ignore[assignment]  # for_model fills it in
    neighbours: Annotated[int, Range(2)] = 32
    has_smoother: ClassVar[bool] = True

    def default_samples(self, model: Model) -> int:
        """Without a guide the proposal is learned from the weights, which takes more samples."""
        if self.localise:
            return (8 if model.is_deterministic else 16) * self.neighbours
        return max(1000, (25 if model.sensor.is_additive else 100) * model.dim)

    def for_model(self, model: Model) -> Filter:
        localise = self.localise
        if localise is None:
            localise = model.dim > _MOST_DENSE and not self._needs_dense and not unfit(model)
        return super(
            BackwardSDEFilter, replace(self, kernels=self.kernels or 16, localise=localise)
        ).for_model(model)

    @property
    def _needs_dense(self) -> bool:
        ablations = self.solves_backwards, self.backward == "none", not self.guide, self.covariance != "full"
        return self.keep_kernels or any(ablations)

    @property
    def solves_backwards(self) -> bool:
        """Whether an ablation needs the backward solve to be carried out."""
        return self.backward == "euler" or self.backward_draws > 0 or not self.divergence

    def check(self, model: Model) -> None:
        require_likelihood(model)
        if self.localise and (
            reason := unfit(model)
            or self._needs_dense * "it goes with neither keep_kernels nor the ablations"
        ):
            raise InputError(f"localise=true is not possible: {reason}")
        least = 2 * (1 if model.is_deterministic else 2) * (min(self.neighbours, model.dim) + 2)
        if self.localise and (self.samples or least) < least:
            raise InputError(
                f"with {self.neighbours} neighbours, localise=true needs at least {least} samples"
            )
        is_plain = model.has_additive_noise and not (model.is_discrete or model.dynamics.varying)
        if self.solves_backwards and not (is_plain and model.dynamics.integrator != "exact"):
            raise InputError(
                "backward=euler, backward_draws and divergence=false need a model like the paper's: a drift "
                "that depends on the state alone, added noise, and the integrator rk4 or euler"
            )
        unguided = not model.sensor.is_additive or not self.guide or self.backward == "none"
        if unguided and not self.density_values:
            raise InputError(
                "with density_values=false only the guide is left, which needs guide=true, a backward other "
                "than none, and added observation noise (obs_std or obs_cov)"
            )

    def start(self, model: Model, rng: Stream) -> Any:
        if self.localise:
            return local_start(self, model, rng)
        return marked(model, super().start(model, rng))

    def step(
        self, model: Model, belief: Any, observation: Observation, rng: Stream
    ) -> tuple[Any, Diagnostics]:
        observation = writable(observation)
        if self.localise:
            return LocalStep(self, model, belief, observation, rng).taken()
        exact = vague_step(model, belief, observation, self.samples) if "roots" in belief.carried else None
        return exact or Step(self, model, belief, observation, rng).taken()

    def work(self, model: Model) -> float:
        if self.localise:
            return self.rounds * super().work(model)
        intervals = 1 + self.lag / 3 if model.is_deterministic else 2
        algebra = 2000.0 if supports_mixture(self.samples, model.dim) else model.dim**2
        return intervals * super().work(model) + self.samples * algebra

    def memory(self, model: Model) -> float:
        if self.localise:
            return 8.0 * model.dim * (self.samples * (12 + self.lag) + 40 * self.neighbours)
        rounds = 2 * self.rounds if supports_mixture(self.samples, model.dim) else 1
        return 2 * super().memory(model) + 8.0 * rounds * self.samples * model.dim * (self.lag + 2)
