"""Climatology: what the model says in the long run, whatever is observed. Every filter should beat it."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from filters.base import Diagnostics, Filter
from filters.beliefs import Mixture
from filters.gaussians import mean_and_cov
from filters.ukf import UnscentedKalmanFilter
from models import Model, Observation, Stream
from models.arrays import rows
from models.parameters import Count

_PATHS = 50
_SNAPSHOTS = 100  # of each path


@dataclass(frozen=True)
class ClimateFilter(Filter):
    """A method that needs the model's climate.

    Free runs from the prior take `spin_up` intervals of length dt to settle, and give the climate's mean and
    covariance over as many more.
    """

    spin_up: Count = 500

    def climate(self, model: Model, rng: Stream) -> Mixture:
        points, snapshots = model.sample_prior(_PATHS, rng), []
        times = [model.prior_time or 0.0, *model.times(2 * self.spin_up).tolist()]
        for index, (start, stop) in enumerate(pairwise(times), -self.spin_up):
            points = model.advance(points, start, stop, rng)
            if index >= 0 and index % math.ceil(self.spin_up / _SNAPSHOTS) == 0:
                snapshots.append(points)
        return Mixture.gaussian(*mean_and_cov(rows(np.concatenate(snapshots))))

    def memory(self, model: Model) -> float:
        return super().memory(model) + 32.0 * _PATHS * _SNAPSHOTS * model.dim


@dataclass(frozen=True)
class Climatology(ClimateFilter):
    """The belief is the climate at every time. It has a log-likelihood if the sensor's noise is added."""

    def start(self, model: Model, rng: Stream) -> Mixture:
        return self.climate(model, rng)

    def step(
        self, model: Model, belief: Mixture, observation: Observation, rng: Stream
    ) -> tuple[Mixture, Diagnostics]:
        if observation.missing or model.sensor.noise is None:
            return belief, {"loglik": math.nan}
        _, _, loglik = UnscentedKalmanFilter().analyse(belief.means[0], belief.covs[0], observation)
        return belief, {"loglik": loglik}
