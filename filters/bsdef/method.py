"""BSDEF's settings, and the choice of its kernels' representation. stages.py has the step."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from filters.bsdef.ablations import ablated
from filters.bsdef.banded_kernel import BandedKernel
from filters.bsdef.ensemble_kernel import EnsembleKernel
from filters.bsdef.full.full_kernels import FullKernels
from filters.bsdef.kernel_filter import Settings
from filters.bsdef.learning import supports_mixture
from filters.bsdef.stages import Stages
from filters.core.needs import require_likelihood
from filters.core.protocol import Filter
from filters.core.step import Step
from models import InputError, Model, Observation, Stream
from models.arguments.settings import ModelWarning

_MOST_FULL = 256  # components; a step with full covariances then takes some seconds
_MOST_FULL_FIELD = 64  # components; full covariances then take several times a field's usual runs


@dataclass(frozen=True)
class BackwardSDEFilter(Settings):
    """The kernel-learning backward SDE filter (BSDEF).

    It learns its kernels where the backward solve lands, some observations in the past. The settings that are
    marked as ablations each take one part away, to measure what it is worth.

    Args:
        samples: Paths in a pass that is weighed; one that linearises has at most half as many. By default 1,000 up
            to d=7. Beyond that it is 5·d, or 25·d with process noise, and at least 200. A model with its own
            likelihood takes 100·d, and at least 1,000. With localise it is 8 for each neighbour, or 16 with process
            noise. On a field it is 50. A budget changes these defaults to suit it.
        kernels: The most kernels in the mixture. By default 16.
        keep_kernels: Whether to store the kernels of every step, for `pipeline.density`.
        rounds: The most iterations of the linearisation, and also the most of the weighing.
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
        fallback: Ablation. Whether a linear update steps in when the weights collapse or are not needed.
        lag: The most observations that the kernels may stay behind. The lag adapts below this.
        widening: How much the kernels' variances grow for each unit of excess in the normalised innovation
            squared. 0 is never.
        density_values: Ablation. Whether density values weigh the paths. Without them, only the
            linear update is left.
        pending: Ablation. Whether a single kernel in many dimensions takes in each observation one step late.
        keep_paths: How many whole paths to store as `smoothed_path`, with smooth=true.
        localise: Whether the kernel has a banded precision, so that the work is linear in d. By default it has if
            d is over 256 and the model allows it. With a layout, the kernel is then an ensemble that is learned
            patch by patch, and that is the default if d is over 64. So it is with `positions`, if the budget is too
            small for the other forms.
        neighbours: With localise, how many of the nearest components each component and channel depends on.
        budget: The most runs of the model, each over one interval, for each observation. The lag and the passes
            keep within it. By default there is no bound, but a field takes at most three passes.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "bsdef", samples=200).estimate.shape
        (5, 2)
    """

    has_smoother: ClassVar[bool] = True
    keeps_bounds: ClassVar[bool] = True
    is_resumable: ClassVar[bool] = True
    replaces_members: ClassVar[bool] = False

    def stages(self, model: Model) -> type[Stages]:
        """The representation of the kernels."""
        if self.localise:
            return self._localised(model)
        return ablated(self)

    def _localised(self, model: Model) -> type[Stages]:
        """The ensemble form takes any budget. The band needs more runs, and with those it is ahead on a line."""
        if model.layout or (self.budget is not None and self.budget < self._least_runs(BandedKernel, model)):
            return EnsembleKernel
        return BandedKernel

    def default_samples(self, model: Model) -> int:
        if self.budget is None:
            return self.stages(model).usual_samples(self, model)
        return self.stages(model).samples_within(self.budget, self, model)

    def for_model(self, model: Model) -> Filter:
        localise = self.localise
        if localise is None:
            localise = self._is_too_large(model) and not self._obstacle(model)
        filled = replace(self, kernels=self.kernels or 16, localise=localise)
        return super(BackwardSDEFilter, filled).for_model(model)

    def _is_too_large(self, model: Model) -> bool:
        """For full covariances, which need some samples for each component."""
        if model.dim > _MOST_FULL:
            return True
        least = FullKernels.least_samples(self, model)
        if model.layout is None:
            return self.budget is not None and self.budget < least
        if self.budget is not None and (model.dim > _MOST_FULL_FIELD or self.budget < 3 * least):
            return True
        return self.samples < 4 * model.dim if self.samples else model.dim > _MOST_FULL_FIELD

    def _least_runs(self, stages: type[Stages], model: Model) -> int:
        return stages.least_passes * max(self.samples or 0, stages.least_samples(self, model))

    def _obstacle(self, model: Model) -> str:
        """Why it cannot be localised, or nothing."""
        ablations = self.solves_backwards, self.backward == "none", not self.guide, self.covariance != "full"
        needs_full = self.keep_kernels or any(ablations)
        reason = self._localised(model).obstacle(model)
        if needs_full and not reason:
            return "it goes with neither keep_kernels nor the ablations"
        return reason

    def check(self, model: Model) -> None:
        require_likelihood(model)
        if self.localise and (reason := self._obstacle(model)):
            raise InputError(f"localise=true is not possible: {reason}")
        stages, usual = self.stages(model), Settings(kernels=16)
        if idle := [
            name for name in stages.idle_settings if getattr(self, name) not in (None, getattr(usual, name))
        ]:
            warnings.warn(
                f"{stages.name}, bsdef has no use for {', '.join(idle)}", ModelWarning, stacklevel=2
            )
        least = stages.least_samples(self, model)
        if self.localise and (self.samples or least) < least:
            raise InputError(
                f"with {self.neighbours} neighbours, localise=true needs at least {least} samples"
            )
        runs = self._least_runs(stages, model)
        if self.budget is not None and self.budget < runs:
            raise InputError(
                f"budget={self.budget} is too small: {stages.name}, a step needs {runs} runs here"
            )
        if not self.localise:
            self._check_ablations(model)

    def _check_ablations(self, model: Model) -> None:
        is_plain = model.has_additive_noise and not (model.is_discrete or model.dynamics.varying)
        if self.solves_backwards and not (is_plain and model.dynamics.integrator != "exact"):
            raise InputError(
                "backward=euler, backward_draws and divergence=false need a model like the paper's: a drift "
                "that depends on the state alone, added noise, and the integrator rk4 or euler"
            )
        if self.solves_backwards and self.budget is not None:
            raise InputError(
                "a budget cannot bound the runs of backward=euler, backward_draws or divergence=false"
            )
        unguided = not model.sensor.is_additive or not self.guide or self.backward == "none"
        if unguided and not self.density_values:
            raise InputError(
                "with density_values=false only the linearisation is left, which needs guide=true, a backward other "
                "than none, and added observation noise (obs_std or obs_cov)"
            )

    def start(self, model: Model, rng: Stream) -> Any:
        return self.stages(model).start(self, model, rng)

    def step(self, model: Model, belief: Any, observation: Observation, rng: Stream) -> Step:
        return self.stages(model)(self, model, belief, observation, rng).step()

    def work(self, model: Model) -> float:
        if self.localise:
            return self.rounds * super().work(model)
        intervals = 1 + self.lag / 3 if model.is_deterministic else 2
        algebra = 2000.0 if supports_mixture(self.samples, model.dim) else model.dim**2
        return intervals * super().work(model) + self.samples * algebra

    def memory(self, model: Model) -> float:
        if self.stages(model) is EnsembleKernel:
            return (100.0 * model.dim + 4000.0 * self.samples) * self.samples
        if self.localise:
            return 8.0 * model.dim * (self.samples * (12 + self.lag) + 40 * self.neighbours)
        rounds = 2 * self.rounds if supports_mixture(self.samples, model.dim) else 1
        return 2 * super().memory(model) + 8.0 * rounds * self.samples * model.dim * (self.lag + 2)
