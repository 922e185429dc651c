"""The ensemble Kalman filter of Evensen (1994), with the perturbed observations of Burgers and others (1998).

    xᵢ ← xᵢ + K (y + εᵢ − h(xᵢ)),    K = Cov(x, h) (Cov(h) + R)⁻¹

The covariances are those of the members. The perturbations εᵢ are drawn from N(0, R) and centred.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import blas

from filters.core.step import Step
from filters.ensemble.ensemble_filter import EnsembleFilter, predict
from filters.numerics.gaussians import factorise, products
from models import Model, Observation, Stream
from models.numerics.arrays import Array
from models.numerics.jit import compiled


@compiled
def _perturb(draws: Array, obs_anomalies: Array, residual: Array) -> None:
    """Turn normal draws into the innovations y + ε − h(x), in place."""
    for j in range(len(draws)):
        total = 0.0
        for i in range(draws.shape[1]):
            total += draws[j, i]
        shift = total / draws.shape[1] + residual[j]
        for i in range(draws.shape[1]):
            draws[j, i] -= obs_anomalies[j, i] + shift


def _add_product(target: Array, left: Array, right: Array) -> Array:
    """target + left·right, in place. The wide arrays are C-ordered, so BLAS is given their transposes."""
    return blas.dgemm(1.0, right.T, left.T, 1.0, target.T, overwrite_c=True).T


@dataclass(frozen=True)
class EnsembleKalmanFilter(EnsembleFilter):
    """The ensemble Kalman filter with perturbed observations.

    Args:
        samples: Number of members. By default 10,000, or the paper's count on the paper's problems.
        inflation: Factor on the anomalies (the members less their mean) after each analysis. With "adaptive",
            a factor is learned from the innovations and acts before each analysis.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "enkf", samples=50).estimate.shape
        (5, 2)
    """

    usual_samples: ClassVar[int] = 10_000
    # The settings of Archibald and Bao (arXiv 2201.10600) on their own problems.
    by_model: ClassVar[Sequence[Mapping[str, Any]]] = (
        {"model": "lorenz96", "dim": 10, "samples": 3000},
        {"model": "lorenz96", "dim": 15, "samples": 5000},
        {"model": "lorenz96", "dim": 20, "samples": 10000},
        {"model": "lennard_jones", "samples": 1000},
    )

    def analyse(self, model: Model, members: Array, observation: Observation, rng: Stream) -> Step:
        prediction = predict(members, observation)
        residual, obs_anomalies = prediction.residual, prediction.anomalies
        channels, count = obs_anomalies.shape
        innovations = rng.normals(count, channels).T
        _perturb(innovations, obs_anomalies, residual)
        # Solve in the smaller of observation space and ensemble space.
        if channels <= count:
            gram = products(obs_anomalies, obs_anomalies, True)
        else:
            gram = obs_anomalies.T @ obs_anomalies
        _, (inverse,), _ = factorise((gram / (count - 1) + np.eye(len(gram)))[None])
        precision = inverse.T @ inverse / (count - 1)
        if channels <= count:
            # The observed anomalies sum to zero, so the members need no centring.
            members = _add_product(members, products(members, obs_anomalies, False) @ precision, innovations)
            distance = np.square(inverse @ residual).sum()
        else:
            projected = residual @ obs_anomalies
            members += (members - members.mean(axis=1, keepdims=True)) @ (
                precision @ (obs_anomalies.T @ innovations)
            )
            distance = residual @ residual - projected @ precision @ projected
        return prediction.step(
            members, observation.log_constant + np.log(inverse.diagonal()).sum() - 0.5 * distance
        )
