"""BSDEF as Archibald and Bao print it (arXiv 2201.10600).

Euler steps go both ways. The density values come from the fixed-point iteration Y ← mean(pₙ) − Δt · div b ·
Y. Centres are drawn by importance, and stochastic gradient descent fits Σₖ αₖ exp(−(x − centreₖ)²/λₖ²) to the
values.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np

from filters.bsdef.kernel_filter import KernelFilter
from filters.core.beliefs import Mixture
from filters.core.needs import (
    require_additive_noise,
    require_likelihood,
)
from filters.core.protocol import Filter
from filters.core.step import Step
from filters.numerics.weights import Diverged, count_invalid, log_sum, normalise
from models import InputError, Model, Observation, Stream
from models.arguments.settings import Count, Positive
from models.numerics.arrays import Array
from models.numerics.jit import compiled

_LEAST = 1e-8  # weights and widths are kept positive, as the paper requires


@compiled
def loss_gradients(
    point: Array, value: float, centres: Array, alphas: Array, widths: Array
) -> tuple[Array, Array]:
    """∂/∂α and ∂/∂λ of (Σₖ αₖ exp(−Σⱼ (centreₖⱼ − pointⱼ)²/λₖⱼ²) − value)²."""
    count, dim = centres.shape
    by_alpha, by_width = np.empty(count), np.empty((count, dim))
    residual = -value
    for k in range(count):
        exponent = 0.0
        for j in range(dim):
            by_width[k, j] = ((centres[k, j] - point[j]) / widths[k, j]) ** 2
            exponent -= by_width[k, j]
        by_alpha[k] = math.exp(exponent)
        residual += alphas[k] * by_alpha[k]
    for k in range(count):
        by_alpha[k] *= 2 * residual
        for j in range(dim):
            by_width[k, j] *= 2 * alphas[k] * by_alpha[k] / widths[k, j]
    return by_alpha, by_width


@compiled
def _descend(points: Array, values: Array, centres: Array, alphas: Array, widths: Array, rate: float) -> None:
    for i in range(len(values)):
        by_alpha, by_width = loss_gradients(points[i], values[i], centres, alphas, widths)
        for k in range(len(alphas)):
            alphas[k] = max(alphas[k] - rate * by_alpha[k], _LEAST)
            for j in range(widths.shape[1]):
                widths[k, j] = max(abs(widths[k, j] - rate * by_width[k, j]), _LEAST)


@dataclass(frozen=True)
class PrintedBackwardSDEFilter(KernelFilter):
    """BSDEF exactly as the paper prints it, for comparison.

    On the paper's problems, the settings that are left open take the paper's values.

    Args:
        samples: Number of samples. By default 100·d, and at least 1,000.
        kernels: Number of kernels. By default 8.
        keep_kernels: Whether to store the kernels of every step, for `pipeline.density`.
        iterations: Fixed-point iterations, the paper's L.
        descent_steps: Steps of stochastic gradient descent, the paper's J.
        rate: Learning rate of the descent.
        normaliser: Reading of the paper's constant C. The values "sum" to 1, or "peak" at 1, or are divided
            by the "evidence".
        variance: Reading of the resampling variance. It is λ²/2 as the "kernel" implies, or λ ("lambda") as
            the text says.
        initial_weight: Each kernel's α before the descent. By default 1.
        initial_width: Each kernel's λ before the descent. By default 1.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "bsdef_paper", samples=200).estimate.shape
        (5, 2)
    """

    iterations: Count = 10
    has_likelihood: ClassVar[bool] = False
    descent_steps: Count = 100
    rate: Positive = 0.01
    normaliser: Literal["sum", "peak", "evidence"] = "sum"
    variance: Literal["kernel", "lambda"] = "kernel"
    initial_weight: Positive = None  # type: ignore[assignment]  # for_model fills it in
    initial_width: Positive = None  # type: ignore[assignment]
    keeps_bounds: ClassVar[bool] = False
    is_resumable: ClassVar[bool] = True
    replaces_members: ClassVar[bool] = False
    # The settings of Archibald and Bao (arXiv 2201.10600) on their own problems.
    by_model: ClassVar[Sequence[Mapping[str, Any]]] = (
        {"model": "lorenz96", "dim": 10, "samples": 800, "kernels": 10},
        {"model": "lorenz96", "dim": 15, "samples": 1000, "kernels": 15},
        {"model": "lorenz96", "dim": 20, "samples": 1500, "kernels": 20},
        {"model": "lennard_jones", "samples": 200, "kernels": 4, "initial_weight": 0.5, "initial_width": 2.0},
        {"model": "synthetic", "samples": 500, "kernels": 4, "initial_weight": 0.5, "initial_width": 2.0},
    )

    def default_samples(self, model: Model) -> int:
        return max(1000, 100 * model.dim)

    def check(self, model: Model) -> None:
        require_likelihood(model)
        if model.is_discrete:
            raise InputError("it needs the drift of a model in continuous time; try bsdef")
        require_additive_noise(model, "bsdef")

    def for_model(self, model: Model) -> Filter:
        filled = replace(
            self,
            kernels=self.kernels or 8,
            initial_weight=self.initial_weight or 1.0,
            initial_width=self.initial_width or 1.0,
        )
        return KernelFilter.for_model(filled, model)

    def start(self, model: Model, rng: Stream) -> Mixture:
        prior = super().start(model, rng)
        return prior if model.prior_sampler is None else replace(prior, carried={"is_prior": np.array(True)})

    def step(self, model: Model, belief: Mixture, observation: Observation, rng: Stream) -> Step:
        step, count = model.schedule(observation.start, observation.time)
        times = (observation.start + step * np.arange(count)).tolist()
        points = belief.sample(self.samples, rng)
        for time in times:
            points = model.disturb(
                model.dynamics.euler(points, step, time, model.u, model.counters), time, step, rng
            )
        is_prior = len(belief.weights) == 1 and np.array_equal(belief.means[0], model.prior_mean)
        is_prior = is_prior or "is_prior" in belief.carried
        density = belief if is_prior or self.variance == "kernel" else _as_function(belief)
        predicted = self._solve_backward(model, density, points, times, step, rng)
        likelihoods = observation.log_likelihood(points)
        chances, log_total, ess = normalise(predicted + likelihoods)
        values = chances
        if self.normaliser == "evidence":
            values = chances * np.exp(log_total - normalise(likelihoods)[1]) * self.samples
        elif self.normaliser == "peak":
            values = chances / chances.max()
        centres = np.ascontiguousarray(points[rng.choice(self.samples, self.kernels, p=chances)])
        alphas, widths = (
            np.full(self.kernels, self.initial_weight),
            np.full(centres.shape, self.initial_width),
        )
        chosen = rng.choice(self.samples, self.descent_steps, p=chances)
        _descend(np.ascontiguousarray(points[chosen]), values[chosen], centres, alphas, widths, self.rate)
        learned = Mixture(alphas / alphas.sum(), centres, widths[:, :, None] * np.eye(model.dim))
        learned = _as_function(learned) if self.variance == "kernel" else learned
        diagnostics = {"ess": ess, "invalid": count_invalid(likelihoods)}
        return Step(learned, diagnostics, forecast=(points, None), effective_samples=ess)

    def _solve_backward(
        self, model: Model, density: Mixture, points: Array, times: list[float], step: float, rng: Stream
    ) -> Array:
        """log Y, from Yˡ⁺¹ = (mean of pₙ over the first l backward draws) − Δt·div b·Yˡ."""
        logs = [log_sum(density.log_terms(points))]
        for _ in range(self.iterations):
            earlier = points
            for time in reversed(times):
                earlier = model.disturb(
                    model.dynamics.euler(earlier, -step, time, model.u, model.counters), time, step, rng
                )
            logs.append(log_sum(density.log_terms(earlier)))
        # The iteration is linear in pₙ, so each point may have its own scale.
        scale = np.max(logs, axis=0)
        value, *draws = np.exp(logs - scale)
        contraction = step * len(times) * model.dynamics.div(points, times[-1] if times else 0.0, model.u)
        for mean in np.cumsum(draws, axis=0) / np.arange(1, self.iterations + 1)[:, None]:
            value = mean - contraction * value
        if not (value > 0).any():
            raise Diverged("the fixed-point iteration gave no positive density value")
        return np.log(np.maximum(value, 0.0)) + scale

    def work(self, model: Model) -> float:
        return super().work(model) * (1 + self.iterations * self.kernels / 4)


def _as_function(belief: Mixture) -> Mixture:
    """The learned function Σ αₖ exp(−(x − centre)²/λ²), up to a constant: its variances are λ²/2."""
    widths = belief.covs.diagonal(axis1=1, axis2=2)
    masses = normalise(np.log(belief.weights) + np.log(widths).sum(axis=1))[0]
    return Mixture(masses, belief.means, belief.covs**2 / 2)
