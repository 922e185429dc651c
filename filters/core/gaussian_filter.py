"""What the Kalman filters share: the square-root form of the forecast and the analysis.

The state is m + Lξ with ξ ~ N(0, I). Each filter has its own way to write a function of it as a line in ξ.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from filters.core.base import Diagnostics, Filter
from filters.core.beliefs import Mixture
from filters.numerics.gaussians import root_of
from filters.numerics.roots import conditioned, mapped, triangular
from models import Model, Observation, Stream
from models.arrays import Array, Field
from models.noise import Noise, StateNoise


class Gaussian(NamedTuple):
    """A mean and a lower-triangular root. Any variables after the state's d are only carried along."""

    mean: Array
    root: Array

    @classmethod
    def of(cls, belief: Mixture) -> "Gaussian":
        root = belief.carried.get("root")
        return cls(belief.means[0], root_of(belief.covs[0]) if root is None else root)

    def belief(self, **carried: Array) -> Mixture:
        cov = self.root @ self.root.T
        return Mixture(
            np.ones(1), np.array(self.mean, float, ndmin=2), cov[None], {"root": self.root, **carried}
        )

    def head(self, dim: int) -> "Gaussian":
        return self if dim == len(self.mean) else Gaussian(self.mean[:dim], self.root[:dim, :dim].copy())


class Line(NamedTuple):
    """function(m + Lξ) ≈ value + slope·ξ + rest·noise, with shapes (r,), (r, d) and (r, k)."""

    value: Array
    slope: Array
    rest: Array


@dataclass(frozen=True)
class GaussianFilter(Filter):
    """A filter whose belief is one Gaussian."""

    def linearise(self, function: Field, state: Gaussian) -> Line:
        raise NotImplementedError

    def noise_cov(self, noise: StateNoise, state: Gaussian) -> Array:
        """The covariance of noise that depends on the state."""
        return noise.cov_over(state.mean[None])

    def start(self, model: Model, rng: Stream) -> Mixture:
        return Gaussian(model.prior_mean, triangular(model.prior.columns)).belief()

    def forecast(self, model: Model, joint: Gaussian, observation: Observation) -> Gaussian:
        """At the observation's time."""
        step, count = model.schedule(observation.start, observation.time)
        legs, length = (min(count, 1), count) if model.is_deterministic else (count, 1)
        for index in range(legs):
            time, state = observation.start + index * step, joint.head(model.dim)
            noise = model.noise_at(time, step)
            added = noise.columns if isinstance(noise, Noise) else root_of(self.noise_cov(noise, state))
            value, slope, rest = self.linearise(
                partial(model.flow, time=time, step=step, count=length), state
            )
            rest = np.hstack([rest, math.sqrt(step) * added]) if rest.size else math.sqrt(step) * added
            mean = value if state is joint else np.concatenate([value, joint.mean[model.dim :]])
            joint = Gaussian(mean, mapped(joint.root, slope, rest))
        return joint

    def analyse(self, model: Model, joint: Gaussian, observation: Observation) -> tuple[Gaussian, float]:
        """Given the observation, and its log-likelihood."""
        if observation.missing:
            return joint, 0.0
        line = self.linearise(observation.scaled_residuals, joint.head(model.dim))
        mean, root, evidence, observation.innovations = conditioned(
            *joint, *line, observation.whitening.variances
        )
        return Gaussian(mean, root), observation.log_constant + evidence

    def step(
        self, model: Model, belief: Mixture, observation: Observation, rng: Stream
    ) -> tuple[Mixture, Diagnostics]:
        state, loglik = self.analyse(
            model, self.forecast(model, Gaussian.of(belief), observation), observation
        )
        if (inflation := getattr(self, "inflation", 1)) != 1 and not observation.missing:
            state = Gaussian(state.mean, inflation * state.root)
        return state.belief(), {"loglik": loglik}
