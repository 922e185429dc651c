"""One step of BSDEF: propagate, solve backwards, apply Bayes, learn kernels; the next step resamples."""

from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Literal

import numpy as np

from filters.base import Diagnostics, Filter, SamplingFilter
from filters.beliefs import Mixture
from filters.bsdef.ablated import AblatedSolve
from filters.bsdef.backward import BackwardSolve
from filters.bsdef.forward import Forecast, propagate
from filters.bsdef.guide import first_proposal
from filters.bsdef.learning import kernels_supported, learn
from filters.bsdef.pool import Pool
from filters.bsdef.sampling import draw
from filters.weights import normalise, temper
from models import Model, Observation, Stream
from models.arrays import Array
from models.parameters import Count, Fraction, Range

_ROOMY = 4  # kernels that the samples must support before the propagated ones join the pool
_LEAN_SHARE = 8  # otherwise only one sample in so many is propagated
_NEARLY_GAUSSIAN = 0.45  # effective share of one kernel's draws at which a second is not worth its noise


@dataclass(frozen=True)
class KernelFilter(SamplingFilter):
    """What the two forms of BSDEF share: the paper's counts, and a belief made of kernels."""

    kernels: Count = None  # type: ignore[assignment]  # for_model fills it in
    keep_kernels: bool = False
    paper_samples: ClassVar[dict[tuple[str, int], int]] = {
        ("lorenz96", 10): 800,
        ("lorenz96", 15): 1000,
        ("lorenz96", 20): 1500,
        ("lennard_jones", 2): 200,
        ("synthetic", 2): 500,
    }

    def default_samples(self, model: Model) -> int:
        return self.paper_samples.get((model.name, model.dim), max(1000, 100 * model.dim))

    def for_model(self, model: Model) -> Filter:
        from_paper = model.dim if model.name == "lorenz96" else 4
        usual = from_paper if (model.name, model.dim) in self.paper_samples else 8
        return SamplingFilter.for_model(replace(self, kernels=self.kernels or usual), model)

    def start(self, model: Model, rng: Stream) -> Mixture:
        """A component that the prior fixes gets a hair's width, so that there is a density."""
        variances = model.prior.cov.diagonal()
        hair = 1e-8 * (np.abs(model.prior_mean) + (np.sqrt(variances.max()) or 1.0))
        return Mixture.gaussian(model.prior_mean, model.prior.cov + np.diag((variances == 0) * hair**2))

    def memory(self, model: Model) -> float:
        return 2 * super().memory(model) + 400.0 * model.dim**2 + 100.0 * self.samples * self.kernels


@dataclass(frozen=True)
class BackwardSDEFilter(KernelFilter):
    """The settings from `backward` on undo one departure from the paper each: see docs/bsdef.md."""

    rounds: Count = 8
    ess_target: Fraction = 0.3
    floor: Fraction = 0.01
    backward: Literal["inverse", "euler", "none"] = "inverse"
    backward_draws: Annotated[int, Range(0)] = 0
    divergence: bool = True
    covariance: Literal["full", "diagonal"] = "full"
    antithetic: bool = True
    guide: bool = True
    fallback: bool = True

    def step(
        self, model: Model, belief: Mixture, observation: Observation, rng: Stream
    ) -> tuple[Mixture, Diagnostics]:
        if self.backward == "none":
            return self._step_without_solve(model, belief, observation, rng)
        roomy = kernels_supported(self.samples, model.dim) >= _ROOMY
        forecast = propagate(model, belief, observation, self.samples // (1 if roomy else _LEAN_SHARE), rng)
        solve = self._solve(model, belief, forecast, observation, rng)
        pool = Pool(solve.log_terms, observation)
        if roomy:
            pool.seed(forecast.samples, belief.weights)
        guided = self.guide and model.sensor.noise is not None and not observation.missing
        wild = solve.fallbacks > 0
        kernels = first_proposal(belief.weights, forecast.samples, observation if guided else None, wild)

        rounds, settled = 0, False
        while not settled and rounds < self.rounds:
            rounds += 1
            pool.add(kernels, draw(kernels, self.samples, rng, self.antithetic))
            kernels, loglik, ess = self._learn(kernels, pool.points, pool.log_weights)
            settled = ess >= self.ess_target * self.samples
        return self._floored(kernels, model, forecast, observation.start), {
            "loglik": loglik,
            "ess": ess,
            "rounds": rounds,
            "kernels": len(kernels.weights),
            "fallbacks": solve.fallbacks,
            "invalid": pool.invalid,
        }

    def _solve(
        self, model: Model, belief: Mixture, forecast: Forecast, observation: Observation, rng: Stream
    ) -> BackwardSolve | AblatedSolve:
        euler, draws = self.backward == "euler", self.backward_draws
        if euler or draws or not self.divergence:
            return AblatedSolve(
                model, belief, observation, rng, euler=euler, draws=draws, divergence=self.divergence
            )
        return BackwardSolve(model, belief, forecast, observation, self.fallback)

    def _learn(self, start: Mixture, points: Array, log_weights: Array) -> tuple[Mixture, float, float]:
        weights, loglik, ess = normalise(log_weights)
        least = self.ess_target * self.samples
        if ess < least:
            weights = temper(log_weights, least)
        dim = points.shape[1]
        most = min(self.kernels, max(int(kernels_supported(self.samples, dim)), 1))
        if most < _ROOMY and len(start.weights) == 1 and ess > _NEARLY_GAUSSIAN * len(points):
            most = 1
        kernels = learn(start, points, weights, most)
        if self.covariance == "diagonal":
            kernels = Mixture(kernels.weights, kernels.means, kernels.covs * np.eye(dim))
        return kernels, loglik, ess

    def _step_without_solve(
        self, model: Model, belief: Mixture, observation: Observation, rng: Stream
    ) -> tuple[Mixture, Diagnostics]:
        forecast = propagate(model, belief, observation, self.samples, rng)
        points, parts, shares = forecast.samples
        log_weights = observation.log_likelihood(points)
        for part, ratio in zip(parts, belief.weights / shares, strict=True):
            log_weights[part] += np.log(ratio / len(points))
        weights, loglik, ess = normalise(log_weights)
        most = min(self.kernels, max(int(kernels_supported(ess, model.dim)), 1))
        kernels = learn(first_proposal(belief.weights, forecast.samples, None, False), points, weights, most)
        return self._floored(kernels, model, forecast, observation.start), {"loglik": loglik, "ess": ess}

    def _floored(self, kernels: Mixture, model: Model, forecast: Forecast, time: float) -> Mixture:
        """Without noise a nonlinear flow squeezes kernels flat, and then bends the truth out of them."""
        if self.floor == 0 or model.noise_at(time).has_density or not forecast.is_bent():
            return kernels
        stds = np.sqrt(kernels.covs.diagonal(axis1=1, axis2=2))[..., None]
        values, vectors = np.linalg.eigh(kernels.covs / stds / stds.mT)
        lift = stds * vectors * np.sqrt(np.maximum(self.floor - values, 0.0))[:, None]
        return Mixture(kernels.weights, kernels.means, kernels.covs + lift @ lift.mT)

    def work(self, model: Model) -> float:
        roomy = kernels_supported(self.samples, model.dim) >= _ROOMY
        return 2 * super().work(model) + (2000.0 * self.samples if roomy else self.samples * model.dim**2 / 4)
