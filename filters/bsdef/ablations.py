"""Stages that each take one part of BSDEF away, to measure what it is worth. The main path knows none of them."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from filters.bsdef.full.full_kernels import MIXTURE_SAMPLES, FullKernels, Learned
from filters.bsdef.full.posterior import Posterior
from filters.bsdef.full.window import Draws, Paths, Proposal, draw
from filters.bsdef.kernel_filter import Settings
from filters.bsdef.monitor import Monitor
from filters.core.beliefs import Mixture
from filters.numerics.weights import log_sum
from models import Model
from models.numerics.arrays import Array


class _NoLinearisation(FullKernels):
    can_linearise = False

    @classmethod
    def usual_samples(cls, method: Settings, model: Model) -> int:
        return max(MIXTURE_SAMPLES, super().usual_samples(method, model))


class _NoBackwardSolve(_NoLinearisation):
    """Points from the forecast are weighed by the likelihood alone."""

    def propose(self, learned: Learned | None, runs_left: float) -> Proposal | None:
        return None if learned else super().propose(learned, runs_left)


class _NoDensityValues(FullKernels):
    follows_modes = False

    def trusts_weights(self, learned: Learned) -> bool:
        return False

    def most_kernels(self, learned: Learned, dim: int) -> int:
        return 1


class _NoFallback(FullKernels):
    def may_skip_weighing(self, kernels: Mixture) -> bool:
        return False

    def trusts_weights(self, learned: Learned) -> bool:
        return True


class _NoMirroring(FullKernels):
    def draw(self, pairs: Array, linearises: bool) -> Draws:
        return draw(pairs, self.window.dim, self.rng, antithetic=linearises)


class _NoWaiting(FullKernels):
    def may_wait(self, learned: Learned, dim: int) -> bool:
        return False


class _Diagonal(_NoWaiting):
    def kernels_of(self, posterior: Posterior, values: Array) -> Mixture:
        kernels = super().kernels_of(posterior, values)
        return replace(kernels, covs=kernels.covs * np.eye(len(values)))


class _SolvedBackwards(_NoFallback):
    """The backward solve is done backwards, as printed: Y(x) = exp(−∫ div b dt) · E[pₙ(Ψ(x) + noise)].

    Ψ undoes the flow of one interval. The settings step back by Euler's method, sample the expectation, or drop the
    divergence. Each density value is multiplied by the ratio of that Y to the sound one.
    """

    def next_lag(self, learned: Learned, monitor: Monitor, information: list[float]) -> int:
        return 0

    def log_density_values(self, paths: Paths) -> Array:
        model, kernels, present = self.model, self.past.kernels, paths.states[-1].T
        _, start, step, count = self.window.intervals[-1]
        covs = [step * model.noise_at(start + index * step, step).cov for index in range(count)]
        noise = Mixture.gaussian(np.zeros(model.dim), sum(covs, np.zeros((model.dim, model.dim))))
        smoothed = replace(kernels, covs=kernels.covs + noise.covs)
        landed, growth = model.dynamics.invert(present, step, count, model.counters)
        sound = log_sum(smoothed.log_terms(landed)) - growth
        if self.method.backward == "euler":
            landed, growth = present, 0.0
            for _ in range(count):
                growth = growth + step * model.dynamics.div(landed)
                landed = model.dynamics.euler(landed, -step, counters=model.counters)
        if draws := self.method.backward_draws:
            terms = [kernels.log_terms(landed + noise.sample(len(landed), self.rng)) for _ in range(draws)]
            ablated = log_sum(np.concatenate(terms)) - math.log(draws)
        else:
            ablated = log_sum(smoothed.log_terms(landed))
        ablated = ablated - growth if self.method.divergence else ablated
        # Where the flow cannot be undone, the sound value stays.
        return super().log_density_values(paths) + np.where(np.isfinite(sound), ablated - sound, 0.0)


# Where two change the same stage, the earlier one decides.
_ABLATIONS: dict[type[FullKernels], Callable[[Settings], bool]] = {
    _NoDensityValues: lambda method: not method.density_values,
    _SolvedBackwards: lambda method: method.solves_backwards,
    _NoBackwardSolve: lambda method: method.backward == "none",
    _NoLinearisation: lambda method: not method.guide,
    _NoFallback: lambda method: not method.fallback,
    _NoMirroring: lambda method: not method.antithetic,
    _Diagonal: lambda method: method.covariance == "diagonal",
    _NoWaiting: lambda method: not method.pending,
}


@functools.cache
def _combined(ablations: tuple[type[FullKernels], ...]) -> type[FullKernels]:
    return type("Ablated", ablations, {}) if ablations else FullKernels


def ablated(method: Settings) -> type[FullKernels]:
    """The stages with full covariances, less the parts that the settings take away."""
    return _combined(tuple(ablation for ablation, is_asked in _ABLATIONS.items() if is_asked(method)))
