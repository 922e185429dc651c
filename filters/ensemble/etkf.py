"""The ensemble transform Kalman filter of Bishop and others (2001), with the symmetric square root.

Let X be the anomalies of the N members, Y those of R^(−1/2)h(x), and δ the whitened innovation. Then

    C = (I + YᵀY/(N−1))⁻¹,    mean ← mean + X C Yᵀδ/(N−1),    X ← X C^(1/2).
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from filters.core.step import Step
from filters.ensemble.ensemble_filter import EnsembleFilter, predict
from filters.numerics.gaussians import centre, rotated
from filters.numerics.subspace import Information, ensemble_transform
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
        size, mean = members.shape[1] - 1, centre(members)
        information = Information.of_channels(prediction.anomalies[None], -prediction.residual[None])
        transform = ensemble_transform(information, size)
        (shift,), (anomalies,) = transform.applied(members[None])
        if self.rotate:
            anomalies = rotated(anomalies, rng)
        anomalies += (mean + shift)[:, None]
        # δᵀ(I + YYᵀ/(N − 1))⁻¹δ is the least cost of the weights, and that form loses no digits.
        weights = transform.shift[0]
        misfit = prediction.residual + prediction.anomalies @ weights
        distance = size * (weights @ weights) + misfit @ misfit
        return prediction.step(
            anomalies, observation.log_constant + np.log(transform.factors).sum() - distance / 2
        )
