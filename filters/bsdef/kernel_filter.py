"""What the two forms of BSDEF share."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from filters.bsdef.learning import kernels_supported, learn
from filters.core.beliefs import Mixture
from filters.core.protocol import MakesStates, SamplingFilter
from models import Model, Stream
from models.arguments.settings import Count, Fraction, NonNegative, Range
from models.priors import Kernels

_DRAWS_PER_SAMPLE = 10  # from a prior that is a sampler, so that its fit adds less noise than a step does
_PASSES = 4  # of learning, each of which can quadruple the kernels


@dataclass(frozen=True)
class KernelFilter(SamplingFilter, MakesStates):
    """A filter whose belief is made of at most `kernels` kernels. `keep_kernels` stores them."""

    kernels: Count = None  # type: ignore[assignment]  # for_model fills it in
    keep_kernels: bool = False

    def start(self, model: Model, rng: Stream) -> Mixture:
        return self.prior_kernels(model, rng)

    def prior_kernels(self, model: Model, rng: Stream) -> Mixture:
        """A component that the prior fixes gets a tiny width (a nugget), so that there is a density."""
        variances = model.prior.cov.diagonal()
        nugget = 1e-8 * (np.abs(model.prior_mean) + (np.sqrt(variances.max()) or 1.0))
        fixed = np.diag((variances == 0) * nugget**2)
        prior, sampler = Mixture.gaussian(model.prior_mean, model.prior.cov + fixed), model.prior_sampler
        if isinstance(sampler, Kernels):
            points = sampler.covs.diagonal(axis1=1, axis2=2)[:, :, None] == 0
            return Mixture(sampler.weights, sampler.means, sampler.covs + points * np.diag(nugget**2))
        if sampler is not None:
            count = _DRAWS_PER_SAMPLE * self.samples
            points = sampler(count, rng) + nugget * rng.normals(count, model.dim)
            most = min(self.kernels, max(int(kernels_supported(self.samples, model.dim)), 1))
            for _ in range(_PASSES):
                prior = learn(prior, points, np.full(count, 1 / count), most)
        return prior

    def memory(self, model: Model) -> float:
        return 2 * super().memory(model) + 400.0 * model.dim**2 + 100.0 * self.samples * self.kernels


# The settings that the stages of BSDEF read. The method's docstring says what each one means.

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
    hand_over: bool = None  # type: ignore[assignment]  # for_model fills it in

    @property
    def solves_backwards(self) -> bool:
        """Whether an ablation needs the backward solve to be carried out."""
        return self.backward == "euler" or self.backward_draws > 0 or not self.divergence
