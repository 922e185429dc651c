"""The ensemble score filter of Bao, Zhang and Zhang (arXiv 2309.00983).

Each member is made by a reverse diffusion in a pseudo-time τ, from 1 to 0. It follows the score

    (α(τ) xᵢ − z)/β²(τ) + (1 − τ) ∇ log p(y | z),

where xᵢ is that member's forecast, α(τ) = 1 − τ/2 and β²(τ) = 0.025 + 0.975τ.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from filters.core.beliefs import Ensemble
from filters.core.ensemble_filter import EnsembleFilter
from filters.core.needs import (
    require_likelihood,
)
from filters.core.step import Step
from filters.numerics.gaussians import centre
from models import InputError, Model, Observation, Stream
from models.arguments.settings import Count, Positive
from models.numerics.arrays import Array, rows
from models.numerics.jit import compiled

_LAST_ALPHA = 0.5  # α(1). This and the next two are the settings of the method's authors
_FIRST_BETA2 = 0.025
_SCORE_LIMIT = 1000.0


@compiled
def _reverse_step(
    z: Array, forecast: Array, likelihood_score: Array, draws: Array, tau: float, step: float
) -> None:
    alpha = 1 - (1 - _LAST_ALPHA) * tau
    beta2 = _FIRST_BETA2 + (1 - _FIRST_BETA2) * tau
    drift = -(1 - _LAST_ALPHA) / alpha
    g2 = 1 - _FIRST_BETA2 - 2 * drift * beta2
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

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "ensf", samples=10).estimate.shape
        (5, 2)
    """

    diffusion_steps: Count = 200
    clip: Positive | None = None
    has_likelihood: ClassVar[bool] = False
    usual_samples: ClassVar[int] = 100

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
        z = rng.normals(count, dim).T
        centre(z)
        z /= z.std(axis=1, ddof=1, keepdims=True)
        step = 1 / self.diffusion_steps
        for index in range(self.diffusion_steps):
            score = rows(observation.score(z.T))
            _reverse_step(z, members, score, rng.normals(count, dim).T, 1 - index * step, step)
        return Step(Ensemble(z.T), {"loglik": math.nan}, forecast=(members.T, None))

    def work(self, model: Model) -> float:
        return self.diffusion_steps * (1e4 + 10.0 * self.samples * model.dim)
