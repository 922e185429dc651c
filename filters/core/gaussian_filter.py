"""What the Kalman filters share: the square-root form of the forecast and the analysis.

The state is m + Lξ with ξ ~ N(0, I). Each filter has its own way to write a function of it as a line in ξ.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from filters.core.base import Diagnostics, Filter
from filters.core.beliefs import Mixture
from filters.core.smoothing.gaussian import GaussianLink, with_origin
from filters.numerics.gaussians import root_of
from filters.numerics.roots import Gaussian, conditioned, mapped, triangular
from models import Model, Observation, Stream
from models.arrays import Array, Field
from models.noise import Noise, StateNoise


def gaussian_of(belief: Mixture) -> Gaussian:
    root = belief.carried.get("root")
    return Gaussian(belief.means[0], root_of(belief.covs[0]) if root is None else root)


def belief_of(state: Gaussian, **carried: Array) -> Mixture:
    cov = state.root @ state.root.T
    return Mixture(
        np.ones(1), np.array(state.mean, float, ndmin=2), cov[None], {**carried, "root": state.root}
    )


class Line(NamedTuple):
    """function(m + Lξ) ≈ value + slope·ξ + rest·noise, with shapes (r,), (r, d) and (r, k)."""

    value: Array
    slope: Array
    rest: Array


@dataclass(frozen=True)
class GaussianFilter(Filter):
    """A filter whose belief is one Gaussian."""

    has_smoother: ClassVar[bool] = True

    def linearise(self, function: Field, state: Gaussian) -> Line:
        raise NotImplementedError

    def noise_cov(self, noise: StateNoise, state: Gaussian) -> Array:
        """The covariance of noise that depends on the state."""
        return noise.cov_over(state.mean[None])

    def start(self, model: Model, rng: Stream) -> Mixture:
        return belief_of(Gaussian(model.prior_mean, triangular(model.prior.columns)))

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

    def inflations(
        self, model: Model, belief: Mixture, forecast: Gaussian, observation: Observation
    ) -> tuple[float, float, dict[str, Array]]:
        """The factors on the deviations before and after the analysis, and what to carry for the next ones."""
        return 1.0, 1.0 if observation.missing else getattr(self, "inflation", 1.0), {}

    def step(
        self, model: Model, belief: Mixture, observation: Observation, rng: Stream
    ) -> tuple[Mixture, Diagnostics]:
        before, dim = gaussian_of(belief), model.dim
        joint = self.forecast(model, with_origin(before) if observation.wants_link else before, observation)
        early, late, carried = self.inflations(model, belief, joint.head(dim), observation)
        joint, loglik = self.analyse(model, joint.inflated(dim, early), observation)
        joint, diagnostics = joint.inflated(dim, late), {"loglik": loglik}
        if observation.wants_link:
            observation.link = GaussianLink(before, joint)
        if carried and not observation.missing:
            diagnostics["adapted_inflation"] = early
        return belief_of(joint.head(dim), **carried), diagnostics
