"""The ensemble score filter of Bao, Zhang and Zhang (arXiv 2309.00983).

Each member is made by a reverse diffusion in a pseudo-time τ, from 1 to 0. It follows the score

    (α(τ) xᵢ − z)/β²(τ) + (1 − τ) ∇ log p(y | z),

where xᵢ is that member's forecast, α(τ) = 1 − τ/2 and β²(τ) = 0.025 + 0.975τ.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from filters.core.beliefs import Ensemble
from filters.core.needs import (
    require_likelihood,
)
from filters.core.protocol import Filter
from filters.core.step import Step
from filters.ensemble.ensemble_filter import EnsembleFilter
from filters.numerics.gaussians import centre
from models import InputError, Model, Observation, Stream
from models.arguments.settings import Count, Positive
from models.numerics.arrays import Array, rows
from models.numerics.jit import compiled

_SCORE_LIMIT = 1000.0  # that of the method's authors


class Schedule(NamedTuple):
    """α(1), β²(0), and the τ at which the diffusion stops."""

    last_alpha: float
    first_beta2: float
    end: float

    def at(self, tau: float) -> tuple[float, float, float, float]:
        """α and β², and the forward diffusion's drift and squared noise."""
        alpha = 1 - (1 - self.last_alpha) * tau
        beta2 = self.first_beta2 + (1 - self.first_beta2) * tau
        drift = -(1 - self.last_alpha) / alpha
        return alpha, beta2, drift, 1 - self.first_beta2 - 2 * drift * beta2


# The authors' settings for Lorenz-96, and for surface quasi-geostrophic flow (arXiv 2404.00844).
_PLAIN, _STANDARDISED = Schedule(0.5, 0.025, 0.0), Schedule(0.05, 0.0, 0.5)


@compiled
def _reverse_step(
    z: Array, forecast: Array, likelihood_score: Array, draws: Array, tau: float, step: float, terms: Array
) -> None:
    alpha, beta2, drift, g2 = terms[0], terms[1], terms[2], terms[3]
    for j in range(z.shape[0]):
        for i in range(z.shape[1]):
            score = (alpha * forecast[j, i] - z[j, i]) / beta2 + (1 - tau) * likelihood_score[j, i]
            score = min(max(score, -_SCORE_LIMIT), _SCORE_LIMIT)
            z[j, i] += step * (g2 * score - drift * z[j, i]) + math.sqrt(step * g2) * draws[j, i]


@dataclass(frozen=True)
class EnsembleScoreFilter(EnsembleFilter):
    """The ensemble score filter, which samples by a reverse diffusion.

    Its noise scales are fixed in the state's units, so it does not converge to the Bayesian answer.

    Args:
        samples: Number of members. By default 100.
        inflation: Factor on the anomalies (the members less their mean) after each analysis. With "adaptive",
            a factor is learned from the innovations and acts before each analysis.
        diffusion_steps: Euler steps of the reverse diffusion. A sharp likelihood needs more.
        clip: Bound on the absolute values of the forecasts. By default there is none.
        standardise: Whether it runs as its authors ran it on fields. Each component is then measured in the
            forecast's deviations from its mean, the diffusion stops halfway, and the forecast's spread is
            restored. By default it does if the model has a layout.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "ensf", samples=10).estimate.shape
        (5, 2)
    """

    diffusion_steps: Count = 200
    clip: Positive | None = None
    standardise: bool = None  # type: ignore[assignment]  # for_model fills it in
    has_likelihood: ClassVar[bool] = False
    # Its samples start anywhere, and would find mirror images of the likelihood.
    keeps_bounds: ClassVar[bool] = False
    usual_samples: ClassVar[int] = 100
    most_samples: ClassVar[int] = 40  # the members never meet, so more of them gain next to nothing

    def for_model(self, model: Model) -> Filter:
        if self.standardise is None:
            standardise = model.layout is not None
        else:
            standardise = self.standardise
        return EnsembleFilter.for_model(replace(self, standardise=standardise), model)

    def check(self, model: Model) -> None:
        """Any likelihood will do, since its score is found by differences. Only adapting needs innovations."""
        require_likelihood(model)
        if model.sensor.angles is not None or model.state_angles is not None:
            raise InputError(
                "it needs channels and states that do not wrap: its samples start at 0, on the wrong turn"
            )
        if self.inflation == "adaptive":
            super().check(model)

    def analyse(self, model: Model, members: Array, observation: Observation, rng: Stream) -> Step:
        dim, count = members.shape
        if self.clip is not None:
            members = np.clip(members, -self.clip, self.clip)
        mean, std = members.mean(axis=1, keepdims=True), members.std(axis=1, ddof=1, keepdims=True)
        schedule = _STANDARDISED if self.standardise else _PLAIN
        step = 1 / self.diffusion_steps
        if self.standardise:
            forecast = (members - mean) / np.where(std > 0, std, 1.0)
        else:
            forecast = members
        z = rng.normals(count, dim).T
        centre(z)
        z /= z.std(axis=1, ddof=1, keepdims=True)
        for index in range(math.ceil(self.diffusion_steps * (1 - schedule.end))):
            tau = 1 - index * step
            terms = np.array(schedule.at(tau))
            if self.standardise:
                # No step goes further than its own noise, so that a sharp likelihood cannot make it unstable.
                limit = 1 / math.sqrt(step * terms[3])
                score = np.clip(std * observation.score((mean + std * z).T).T, -limit, limit)
            else:
                score = observation.score(z.T).T
            _reverse_step(z, forecast, rows(score.T), rng.normals(count, dim).T, tau, step, terms)
        if self.standardise:
            shift = centre(z)[:, None]
            z = mean + std * (shift + z / z.std(axis=1, ddof=1, keepdims=True))
        return Step(Ensemble(z.T), {"loglik": math.nan}, forecast=(members.T, None))

    def work(self, model: Model) -> float:
        return self.diffusion_steps * (1e4 + 10.0 * self.samples * model.dim)
