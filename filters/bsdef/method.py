"""BSDEF's settings, and the choice of its form."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from filters.bsdef.ablations import ablated
from filters.bsdef.form import Form
from filters.bsdef.full.full_kernels import MIXTURE_SAMPLES, FullKernels
from filters.bsdef.full.quick import QuickKernels
from filters.bsdef.hand_over import is_handed_over, step_by_members
from filters.bsdef.kernel_filter import Settings
from filters.bsdef.learning import supports_mixture
from filters.bsdef.local.local_kernel import LocalKernel
from filters.core.needs import require_likelihood
from filters.core.protocol import Filter
from filters.core.step import Step
from models import InputError, Model, Observation, Stream
from models.arguments.settings import ModelWarning

_MOST_FULL = 256  # components; a step with full covariances then takes some seconds
_MOST_FULL_FIELD = 64  # components; full covariances then take several times a field's usual runs
_PASSES_TO_LEAD = 4.5  # of the smallest size; on Lorenz-96 the forms are about level there
_USUAL_KERNELS = 16


@dataclass(frozen=True)
class BackwardSDEFilter(Settings):
    """The kernel-learning backward SDE filter (BSDEF).

    It learns its kernels where the backward solve lands, some observations in the past. The settings that are
    marked as ablations each take one part away from the full form, to measure what it is worth.

    Args:
        samples: Paths in a pass that is weighed; one that linearises has at most half as many. By default 1,000 up
            to d=7. Beyond that it is 5·d, or 25·d with process noise, and at least 200. A model with its own
            likelihood takes 100·d, and at least 1,000. The local form takes 200 members, or 50 for a
            simulator or a model with a layout. A budget changes these defaults to suit it.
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
        density_values: Ablation. Whether density values weigh the paths or the members. Without them, only the
            linear update is left.
        pending: Ablation. Whether a single kernel in many dimensions takes in each observation one step late.
        keep_paths: How many whole paths to store as `smoothed_path`, with smooth=true.
        localise: Whether it takes the local form, an ensemble with learned tapers, whose work is linear in d. By
            default it does if d is over 256, or over 64 with a layout, or if the budget is too small for full
            covariances.
        neighbours: It has no effect, because the local form learns its reach.
        budget: The most runs of the model, each over one interval, for each observation. The members, the passes
            and the lag keep within it. By default there is no bound, but the local form takes at most four
            runs for each member.
        hand_over: Whether the full form hands over to the local form once a void has lasted for 40 observations. By
            default it does from d=8 on, if the local form is possible and `localise` is not given.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "bsdef", samples=200).estimate.shape
        (5, 2)
    """

    has_smoother: ClassVar[bool] = True
    keeps_bounds: ClassVar[bool] = True
    is_resumable: ClassVar[bool] = True
    replaces_members: ClassVar[bool] = False

    def form(self, model: Model) -> type[Form]:
        """The representation of the kernels."""
        if self.localise:
            return LocalKernel
        form = ablated(self)
        return QuickKernels if form is FullKernels and QuickKernels.suits(self, model) else form

    def default_samples(self, model: Model) -> int:
        if self.budget is None:
            return self.form(model).usual_samples(self, model)
        return self.form(model).samples_within(self.budget, self, model)

    def for_model(self, model: Model) -> Filter:
        localise = self.localise
        if localise is None:
            localise = self._is_too_large(model) and not self._obstacle(model)
        hand_over = self.hand_over
        if hand_over is None:
            is_free = self.localise is None and not localise and not self._obstacle(model)
            hand_over = is_free and not supports_mixture(MIXTURE_SAMPLES, model.dim)
        filled = replace(self, kernels=self.kernels or _USUAL_KERNELS, localise=localise, hand_over=hand_over)
        return super(BackwardSDEFilter, filled).for_model(model)

    def _is_too_large(self, model: Model) -> bool:
        """For full covariances, which need some samples for each component."""
        if model.dim > _MOST_FULL:
            return True
        if self.budget is not None and self.budget < _PASSES_TO_LEAD * FullKernels.least_samples(self, model):
            return True
        if model.layout is None:
            return False
        if self.samples and self.budget is None:
            return self.samples < 4 * model.dim
        return model.dim > _MOST_FULL_FIELD

    def _obstacle(self, model: Model) -> str:
        """Why it cannot be localised, or nothing."""
        ablations = self.solves_backwards, self.backward == "none", not self.guide, self.covariance != "full"
        reason = LocalKernel.obstacle(model)
        if not reason and (self.keep_kernels or any(ablations)):
            return "it goes with neither keep_kernels nor the ablations"
        return reason

    def check(self, model: Model) -> None:
        require_likelihood(model)
        for name in ("localise", "hand_over"):
            if getattr(self, name) and (reason := self._obstacle(model)):
                raise InputError(f"{name}=true is not possible: {reason}")
        form, usual = self.form(model), Settings(kernels=_USUAL_KERNELS)
        idle = [
            name for name in form.idle_settings if getattr(self, name) not in (None, getattr(usual, name))
        ]
        if idle:
            warnings.warn(f"{form.name}, bsdef has no use for {', '.join(idle)}", ModelWarning, stacklevel=2)
        runs = max(self.samples or 0, form.least_samples(self, model))
        if self.budget is not None and self.budget < runs:
            raise InputError(f"budget={self.budget} is too small: {form.name}, a step needs {runs} runs here")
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
        return self.form(model).start(self, model, rng)

    def step(self, model: Model, belief: Any, observation: Observation, rng: Stream) -> Step:
        if self.hand_over and not self.localise and is_handed_over(belief):
            step = step_by_members(self, model, belief, observation, rng)
        else:
            step = self.form(model)(self, model, belief, observation, rng).step()
        released = {"rounds": step.diagnostics["iterations"]}
        return replace(step, diagnostics={**step.diagnostics, **released})

    def work(self, model: Model) -> float:
        if self.localise:
            return self.rounds * super().work(model)
        intervals = 1 + self.lag / 3 if model.is_deterministic else 2
        algebra = 2000.0 if supports_mixture(self.samples, model.dim) else model.dim**2
        return intervals * super().work(model) + self.samples * algebra

    def memory(self, model: Model) -> float:
        if self.localise:
            return 100.0 * model.dim * (self.samples + 50)
        rounds = 2 * self.rounds if supports_mixture(self.samples, model.dim) else 1
        return 2 * super().memory(model) + 8.0 * rounds * self.samples * model.dim * (self.lag + 2)
