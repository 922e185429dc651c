"""What the ensemble methods share: forecast, analyse, inflate."""

from dataclasses import dataclass

import numpy as np

from filters.base import Diagnostics, SamplingFilter, require_gaussian_noise
from filters.beliefs import Ensemble
from filters.gaussians import centre
from filters.weights import Diverged
from models import Model, Observation, Stream
from models.arrays import Array, rows
from models.parameters import Positive


@dataclass(frozen=True)
class EnsembleFilter(SamplingFilter):
    """`inflation` multiplies the anomalies (members less their mean) after each analysis."""

    inflation: Positive = 1.0

    def check(self, model: Model) -> None:
        require_gaussian_noise(model)

    def analyse(
        self, model: Model, members: Array, observation: Observation, rng: Stream
    ) -> tuple[Array, float]:
        """Forecast members (d, N), which may be overwritten, to analysed ones and the log-likelihood."""
        raise NotImplementedError

    def step(
        self, model: Model, belief: Ensemble, observation: Observation, rng: Stream
    ) -> tuple[Ensemble, Diagnostics]:
        forecast = model.advance(belief.points, observation.start, observation.time, rng)
        if observation.missing:
            return Ensemble(forecast), {"loglik": 0.0}
        members = forecast.T.copy() if forecast is belief.points else rows(forecast)
        members, loglik = self.analyse(model, members, observation, rng)
        if self.inflation != 1:
            mean = centre(members)
            members *= self.inflation
            members += mean[:, None]
        return Ensemble(members.T), {"loglik": loglik}


def observed_anomalies(members: Array, observation: Observation) -> tuple[Array, Array]:
    """The mean (r,) and anomalies (r, N) of the members' whitened residuals h(x) − y."""
    anomalies = rows(observation.residuals(members.T))
    miss = centre(anomalies)
    if not np.isfinite(miss.sum()):
        raise Diverged("a member is no longer finite")
    return miss, anomalies
