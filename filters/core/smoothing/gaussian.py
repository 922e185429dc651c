"""The smoother of Rauch, Tung and Striebel (1965), in a square-root form that inverts nothing.

Each filtered state is m + Lξ. A step carries the earlier ξ along, and so learns ξ = a + Bξ′ + Cη, where ξ′
is the later one and η is fresh noise.
"""

from typing import NamedTuple

import numpy as np

from filters.core.beliefs import Mixture
from filters.numerics.roots import Gaussian, triangular
from models import Stream


def with_origin(state: Gaussian) -> Gaussian:
    """The state, followed by its own ξ."""
    dim = len(state.mean)
    root = np.zeros((2 * dim, 2 * dim))
    root[:dim, :dim], root[dim:, :dim] = state.root, np.eye(dim)
    return Gaussian(np.concatenate([state.mean, np.zeros(dim)]), root)


class GaussianBackwardKernel(NamedTuple):
    """`joint` is what the step has made of `with_origin(before)`. A state is the Gaussian of ξ."""

    before: Gaussian
    joint: Gaussian

    def last(self, rng: Stream) -> Gaussian:
        dim = len(self.before.mean)
        return Gaussian(np.zeros(dim), np.eye(dim))

    def back(self, state: Gaussian, rng: Stream) -> Gaussian:
        dim = len(state.mean)
        gain, noise = self.joint.root[dim:, :dim], self.joint.root[dim:, dim:]
        return Gaussian(
            self.joint.mean[dim:] + gain @ state.mean, triangular(np.hstack([gain @ state.root, noise]))
        )

    def belief(self, state: Gaussian) -> Mixture:
        root = self.before.root @ state.root
        return Mixture.gaussian(self.before.mean + self.before.root @ state.mean, root @ root.T)
