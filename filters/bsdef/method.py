"""BSDEF, and the choice among its forms: full kernels (step.py), a banded one (local.py) and an ensemble (field/)."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from filters.bsdef.field.step import field_step
from filters.bsdef.learning import supports_mixture
from filters.bsdef.local import LocalStep, local_start, unfit
from filters.bsdef.settings import Settings
from filters.bsdef.step import Step
from filters.bsdef.vague import marked, vague_step
from filters.core.base import Filter
from filters.core.beliefs import Ensemble
from filters.core.needs import (
    require_likelihood,
)
from filters.core.step import Diagnostics, writable
from models import InputError, Model, Observation, Stream
from models.arguments.settings import ModelWarning

_MOST_DENSE = 256  # components; a step with full covariances then takes some seconds
_FIELD_BUDGET, _FIELD_SAMPLES = (
    160,
    50,
)  # three passes, which is what a long interval of a turbulent flow needs
_MOST_DENSE_FIELD = 64  # components; full covariances then take ten times a field's budget
# The settings that each form has no use for.
_NOT_LOCALISED = ("kernels", "ess_target", "antithetic", "fallback", "density_values", "pending")
_NOT_ON_FIELDS = (*_NOT_LOCALISED, "floor", "lag", "widening", "neighbours")
_NOT_DENSE: tuple[str, ...] = ("neighbours",)


def _unfit(model: Model) -> str:
    """Why the model cannot be localised, or nothing."""
    if model.layout is None:
        return unfit(model)
    noise = model.sensor.noise
    return "" if noise is not None and noise.root.ndim == 1 else "it needs added noise that is not correlated"


@dataclass(frozen=True)
class BackwardSDEFilter(Settings):
    """The kernel-learning backward SDE filter (BSDEF).

    It learns its kernels where the backward solve lands, some observations in the past. The settings that are
    marked as ablations each take one part away, to measure what it is worth.

    Args:
        samples: Paths drawn in one round. By default 25·d, or 100·d for a model with its own likelihood, and
            at least 1,000. With localise it is 8 for each neighbour, or 16 with process noise. On a field it is
            50, or a third of a larger budget.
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
            d is over 256 and the model allows it. With a layout, the kernel is then an ensemble that is learned
            patch by patch, and that is the default if d is over 64.
        neighbours: With localise, how many of the nearest components each component and channel depends on.
        budget: On a field, the most runs of the model for each observation. By default 160, or three
            passes of the samples.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "bsdef", samples=200).estimate.shape
        (5, 2)
    """

    has_smoother: ClassVar[bool] = True
    keeps_bounds: ClassVar[bool] = True

    def default_samples(self, model: Model) -> int:
        """Without a guide the proposal is learned from the weights, which takes more samples."""
        if self._is_on_field(model):
            budget = self.budget or _FIELD_BUDGET
            return max(min(budget, _FIELD_SAMPLES), budget * _FIELD_SAMPLES // _FIELD_BUDGET)
        if self.localise:
            return (8 if model.is_deterministic else 16) * self.neighbours
        return max(1000, (25 if model.sensor.is_additive else 100) * model.dim)

    def for_model(self, model: Model) -> Filter:
        localise = self.localise
        if localise is None:
            localise = self._is_too_large(model) and not self._needs_dense and not _unfit(model)
        return super(
            BackwardSDEFilter, replace(self, kernels=self.kernels or 16, localise=localise)
        ).for_model(model)

    def _is_too_large(self, model: Model) -> bool:
        """For full covariances, which need some samples for each component."""
        if model.dim > _MOST_DENSE or model.layout is None:
            return model.dim > _MOST_DENSE
        if self.budget is not None:
            return True
        return self.samples < 4 * model.dim if self.samples else model.dim > _MOST_DENSE_FIELD

    @property
    def _needs_dense(self) -> bool:
        ablations = self.solves_backwards, self.backward == "none", not self.guide, self.covariance != "full"
        return self.keep_kernels or any(ablations)

    def check(self, model: Model) -> None:
        require_likelihood(model)
        if self.localise and (
            reason := _unfit(model)
            or self._needs_dense * "it goes with neither keep_kernels nor the ablations"
        ):
            raise InputError(f"localise=true is not possible: {reason}")
        self._warn_of_idle_settings(model)
        if self._is_on_field(model):
            if self.budget is not None and self.budget < (self.samples or 2):
                raise InputError(
                    f"budget={self.budget} is too small: each of the samples is run at least once"
                )
            return
        if self.budget is not None:
            raise InputError(
                "budget needs a model with a layout and localise=true; here samples bounds the cost"
            )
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

    def _is_on_field(self, model: Model) -> bool:
        return bool(self.localise and model.layout)

    def _warn_of_idle_settings(self, model: Model) -> None:
        form, names = "with full covariances", _NOT_DENSE
        if self.localise:
            form, names = (
                ("on a field", _NOT_ON_FIELDS) if model.layout else ("when localised", _NOT_LOCALISED)
            )
        usual = Settings(kernels=16)
        if idle := [name for name in names if getattr(self, name) not in (None, getattr(usual, name))]:
            warnings.warn(f"{form}, bsdef has no use for {', '.join(idle)}", ModelWarning, stacklevel=2)

    def start(self, model: Model, rng: Stream) -> Any:
        if self._is_on_field(model):
            return Ensemble(model.sample_prior(self.samples, rng))
        if self.localise:
            return local_start(self, model, rng)
        return marked(model, super().start(model, rng))

    def step(
        self, model: Model, belief: Any, observation: Observation, rng: Stream
    ) -> tuple[Any, Diagnostics]:
        observation = writable(observation)
        if self._is_on_field(model):
            budget = min(
                self.budget or max(_FIELD_BUDGET, 3 * self.samples + 2), self.rounds * (self.samples + 1)
            )
            found = field_step(model, belief, observation, rng, budget, observation.wants_link)
            observation.note(found)
            return found.belief, dict(found.diagnostics)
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
        if self._is_on_field(model):
            return 100.0 * model.dim * self.samples
        if self.localise:
            return 8.0 * model.dim * (self.samples * (12 + self.lag) + 40 * self.neighbours)
        rounds = 2 * self.rounds if supports_mixture(self.samples, model.dim) else 1
        return 2 * super().memory(model) + 8.0 * rounds * self.samples * model.dim * (self.lag + 2)
