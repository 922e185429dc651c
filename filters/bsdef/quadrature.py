"""The backward expectation by quadrature, for noise so large that the flow bends across it."""

import math
from collections.abc import Callable

import numpy as np

from filters.beliefs import Mixture
from filters.gaussians import factorise, mean_and_cov
from filters.weights import log_sum
from models.arrays import Array, rows

Origin = Callable[[Array], tuple[Array, Array | float]]


class BackwardQuadrature:
    """Y(x) = E[kernel(Ψ(x − noise))·exp(−∫ div b dt)] over the last substep's noise, on 2d nodes.

    The nodes go where a linear flow would put the integrand, which makes the rule exact for such a flow.
    """

    def __init__(self, kernel: Mixture, origin: Origin, centres: Array, noise: Array) -> None:
        self.kernel, self.origin = kernel, origin
        self.mean, cov = mean_and_cov(rows(centres))
        dim = len(cov)
        self.noise = Mixture.gaussian(np.zeros(dim), noise)
        inverse = factorise((cov + noise)[None])[1][0]
        self.gain = cov @ inverse.T @ inverse
        (root,), _, (constant,) = factorise((self.gain @ noise)[None])
        self.offsets = math.sqrt(dim) * np.concatenate([root, -root], axis=1)
        self.constant = dim / 2 - constant - math.log(2 * dim)

    def _at_nodes(self, x: Array) -> Array:
        """(2d, n)."""
        middle = self.mean[:, None] + self.gain @ (x - self.mean).T
        nodes = middle[:, None] + self.offsets[:, :, None]
        origins, growth = self.origin(nodes.reshape(len(nodes), -1).T)
        noises = (x.T[:, None] - nodes).reshape(len(nodes), -1).T
        return (self.kernel.log_terms(origins) + self.noise.log_terms(noises) - growth).reshape(-1, len(x))

    def roughness(self, x: Array) -> float:
        """How much the log integrand differs between nodes at these points: 0 for a linear flow."""
        return float(np.sqrt(self._at_nodes(x).var(axis=0).mean()))

    def logpdf(self, x: Array) -> Array:
        block = max(2**15 // self.offsets.size, 16)
        blocks = [log_sum(self._at_nodes(x[i : i + block])) for i in range(0, len(x), block)]
        return np.concatenate(blocks) + self.constant
