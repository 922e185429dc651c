"""Climatology, the usual baseline of forecasting. Every filter should beat it.

The belief is N(mean, covariance) of long free runs of the model, whatever is observed.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import ClassVar

import numpy as np

from filters.core.beliefs import Mixture
from filters.core.innovations import seen_in
from filters.core.protocol import Filter
from filters.core.step import Step
from filters.gaussian.gaussian_filter import gaussian_of
from filters.gaussian.ukf import UnscentedKalmanFilter
from filters.numerics.gaussians import mean_and_cov
from models import InputError, Model, Observation, Stream
from models.arguments.settings import Count
from models.numerics.angles import gathered
from models.numerics.arrays import rows

_PATHS = 50  # with the snapshots, 5,000 points: a variance to about 2% if they are independent
_SNAPSHOTS = 100  # of each path


def _moves_by_inputs(model: Model) -> bool:
    start, rng = model.prior_time or 0.0, np.random.default_rng(0)
    try:
        model.advance(model.sample_prior(2, rng), start, start + model.dt, rng)
    except InputError:
        return True
    return False


@dataclass(frozen=True)
class ClimateFilter(Filter):
    """A method that needs the model's climate.

    Free runs from the prior take `spin_up` intervals of length dt to settle, and give the climate's mean and
    covariance over as many more.
    """

    spin_up: Count = 500

    def check(self, model: Model) -> None:
        if model.input_dim and _moves_by_inputs(model):
            raise InputError(
                "it needs the model's climate, and that depends on inputs that are not known ahead"
            )

    def climate(self, model: Model, rng: Stream) -> Mixture:
        points, snapshots = model.sample_prior(_PATHS, rng), []
        times = [model.prior_time or 0.0, *model.times(2 * self.spin_up).tolist()]
        for index, (start, stop) in enumerate(pairwise(times), -self.spin_up):
            points = model.advance(points, start, stop, rng)
            if index >= 0 and index % math.ceil(self.spin_up / _SNAPSHOTS) == 0:
                snapshots.append(points)
        return Mixture.gaussian(*mean_and_cov(rows(gathered(np.concatenate(snapshots), model.state_angles))))

    def memory(self, model: Model) -> float:
        return super().memory(model) + 32.0 * _PATHS * _SNAPSHOTS * model.dim


@dataclass(frozen=True)
class Climatology(ClimateFilter):
    """The model's long-run mean and covariance, which ignore the observations.

    It has a log-likelihood only if the sensor has added noise.

    Args:
        spin_up: Intervals of length dt that free runs of the model get to settle. As many more give the
            climate's mean and covariance.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "climatology", spin_up=20).estimate.shape
        (5, 2)
    """

    ignores_observations: ClassVar[bool] = True
    keeps_bounds: ClassVar[bool] = False
    is_resumable: ClassVar[bool] = True

    def start(self, model: Model, rng: Stream) -> Mixture:
        return self.climate(model, rng)

    def step(self, model: Model, belief: Mixture, observation: Observation, rng: Stream) -> Step:
        if observation.missing or model.sensor.noise is None:
            return Step(belief, {"loglik": math.nan})
        _, loglik, innovations = UnscentedKalmanFilter().analyse(model, gaussian_of(belief), observation)
        predicted = partial(seen_in, observation, belief.mean, belief.factors[0][0])
        return Step(belief, {"loglik": loglik}, innovations, predicted=predicted)
