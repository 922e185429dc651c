"""The ensemble Kalman filter with perturbed observations."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg import blas

from filters.ensemble_filter import EnsembleFilter, observed_anomalies
from filters.gaussians import factorise, products
from models import Model, Observation, Stream
from models.arrays import Array, compiled


@compiled
def _perturb(draws: Array, seen: Array, miss: Array) -> None:
    """Turn normal draws into the innovations y + ε − h(x), in place."""
    for j in range(len(draws)):
        total = 0.0
        for i in range(draws.shape[1]):
            total += draws[j, i]
        shift = total / draws.shape[1] + miss[j]
        for i in range(draws.shape[1]):
            draws[j, i] -= seen[j, i] + shift


def _add_product(target: Array, left: Array, right: Array) -> Array:
    """target + left·right, in place. The wide arrays are C-ordered, so BLAS is given their transposes."""
    return blas.dgemm(1.0, right.T, left.T, 1.0, target.T, overwrite_c=True).T


@dataclass(frozen=True)
class EnsembleKalmanFilter(EnsembleFilter):
    """xᵢ += Cov(x, h) (Cov(h) + R)⁻¹ (y + εᵢ − h(xᵢ)), with the perturbations εᵢ centred."""

    usual_samples: ClassVar[int] = 10_000
    paper_samples: ClassVar[dict[tuple[str, int], int]] = {
        ("lorenz96", 10): 3000,
        ("lorenz96", 15): 5000,
        ("lorenz96", 20): 10_000,
        ("lennard_jones", 2): 1000,
    }

    def analyse(
        self, model: Model, members: Array, observation: Observation, rng: Stream
    ) -> tuple[Array, float]:
        miss, seen = observed_anomalies(members, observation)
        channels, count = seen.shape
        innovations = rng.normals(count, channels).T
        _perturb(innovations, seen, miss)
        # Solve in the smaller of observation space and ensemble space.
        gram = products(seen, seen, True) if channels <= count else seen.T @ seen
        _, (inverse,), _ = factorise((gram / (count - 1) + np.eye(len(gram)))[None])
        precision = inverse.T @ inverse / (count - 1)
        if channels <= count:
            # The observed anomalies sum to zero, so the members need no centring.
            members = _add_product(members, products(members, seen, False) @ precision, innovations)
            distance = np.square(inverse @ miss).sum()
        else:
            pull = miss @ seen
            members += (members - members.mean(axis=1, keepdims=True)) @ (precision @ (seen.T @ innovations))
            distance = miss @ miss - pull @ precision @ pull
        return members, observation.log_constant + np.log(inverse.diagonal()).sum() - 0.5 * distance
