"""The ensemble transform Kalman filter of Bishop and others (2001), with the symmetric square root.

Let X be the anomalies of the N members, Y those of R^(−1/2)h(x), and δ the whitened innovation. Then

    C = (I + YᵀY/(N−1))⁻¹,    mean ← mean + X C Yᵀδ/(N−1),    X ← X C^(1/2).
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from filters.core.ensemble_filter import EnsembleFilter, predict
from filters.core.step import Step
from filters.numerics.gaussians import centre
from filters.numerics.rotation import rotated
from models import Model, Observation, Stream
from models.numerics.arrays import Array


@dataclass(frozen=True)
class EnsembleTransformFilter(EnsembleFilter):
    """The ensemble transform Kalman filter, a square-root filter.

    Args:
        samples: Number of members. By default 1,000.
        inflation: Factor on the anomalies (the members less their mean) after each analysis. With "adaptive",
            a factor is learned from the innovations and acts before each analysis.
        rotate: Whether to mix the members by a random rotation after each analysis. It keeps their mean and
            covariance.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "etkf", samples=20).estimate.shape
        (5, 2)
    """

    rotate: bool = True
    usual_samples: ClassVar[int] = 1000

    def analyse(self, model: Model, members: Array, observation: Observation, rng: Stream) -> Step:
        prediction = predict(members, observation)
        residual, obs_anomalies = prediction.residual, prediction.anomalies
        channels, count = obs_anomalies.shape
        mean = centre(members)
        # YᵀY = V diag(values) Vᵀ on its range; `basis` is V·√values, found from the smaller Gram matrix.
        obs_anomalies /= np.sqrt(count - 1)
        values, vectors = np.linalg.eigh(
            obs_anomalies @ obs_anomalies.T if channels < count else obs_anomalies.T @ obs_anomalies
        )
        values = np.maximum(values, 0.0)
        root = np.sqrt(1 + values)
        if channels < count:
            basis, along = obs_anomalies.T @ vectors, residual @ vectors
            shift, distance = basis @ (along / (1 + values)), along @ (along / (1 + values))
        else:
            basis, along = vectors * np.sqrt(values), (residual @ obs_anomalies) @ vectors
            shift, distance = (
                vectors @ (along / (1 + values)),
                residual @ residual - along @ (along / (1 + values)),
            )
        mean -= members @ shift / np.sqrt(count - 1)
        members -= (members @ basis / (root * (1 + root))) @ basis.T
        members = rotated(members, rng) if self.rotate else members
        loglik = observation.log_constant - np.log(root).sum() - 0.5 * distance
        return prediction.step(members + mean[:, None], loglik)
