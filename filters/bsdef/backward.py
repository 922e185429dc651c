"""The backward solve: the predicted density at any point, from the last step's kernels.

Y(x) = E[pₙ(X̃)]·exp(−∫ div b dt), where X̃ runs the SDE backwards from x. With Ψ the inverse of the flow,
X̃ is Ψ(x) plus noise, and a Gaussian kernel averaged over that noise is a wider Gaussian kernel.
"""

import math

import numpy as np

from filters.beliefs import Mixture
from filters.bsdef.fallback import ForwardForm
from filters.bsdef.forward import Forecast
from filters.bsdef.quadrature import BackwardQuadrature
from filters.gaussians import mean_and_cov
from models import Model, Observation
from models.arrays import Array, compiled, rows

_SLIGHT_BEND = 0.04  # in kernel deviations
_TOLERABLE_BEND = 0.04  # for each dimension, since the forward form worsens with d
_MOST_ROUGHNESS = 0.5
_MOST_ROUND_TRIP = 0.02  # in deviations of the propagated samples
_CHECKED_POINTS = 32


@compiled
def _bend(pulled: Array, mean: Array, inverse: Array) -> float:
    """How far the midpoints of mirrored pairs lie from the kernel's centre. Zero for a sound solve."""
    dim, pairs = len(pulled), pulled.shape[1] // 2
    middles = np.empty((dim, pairs))
    for j in range(dim):
        for i in range(pairs):
            middles[j, i] = 0.5 * (pulled[j, i] + pulled[j, i + pairs]) - mean[j]
    white = np.dot(inverse, middles).reshape(-1)
    return np.sqrt(np.dot(white, white) / white.size)


@compiled
def _round_trip(points: Array, returned: Array) -> float:
    total = 0.0
    for j in range(len(points)):
        miss = spread = 0.0
        for i in range(points.shape[1]):
            miss += (returned[j, i] - points[j, i]) ** 2
            spread += (points[j, i] - points[j, 0]) ** 2
        total += miss / (spread / 2 + 1e-300)
    return np.sqrt(total / len(points))


class BackwardSolve:
    """Each kernel's predicted density: in closed form, else by quadrature, else in the forward form."""

    def __init__(
        self, model: Model, kernels: Mixture, forecast: Forecast, observation: Observation, fallback: bool
    ) -> None:
        self.dynamics = model.dynamics
        self.step, self.count = model.schedule(observation.start, observation.time)
        self.forms: dict[int, BackwardQuadrature | ForwardForm] = {}
        self.fallbacks = 0
        points, parts, _ = forecast.samples
        origins, growth = self._at_samples = self.origin(points)
        self._samples = points
        # The samples, pulled back, are draws of each kernel plus the backward noise.
        pulled = [rows(origins[part]) for part in parts]
        means, covs = zip(*map(mean_and_cov, pulled), strict=True)
        self.smoothed = Mixture(kernels.weights, np.array(means), np.array(covs))
        for k, part in enumerate(parts if fallback else []):
            bend = _bend(pulled[k], kernels.means[k], self.smoothed.factors[1][k])
            sound = self._returns(
                points[part], origins[part], growth if isinstance(growth, float) else growth[part]
            )
            if sound and bend < _SLIGHT_BEND:
                continue
            centres = forecast.centres[part]
            if model.noise_at(observation.time - self.step).has_density and (
                form := self._quadrature(kernels.means[k], points[part], centres, forecast.last_noise)
            ):
                self.forms[k] = form
            elif not (sound and bend < _TOLERABLE_BEND * model.dim):
                self.forms[k] = ForwardForm(centres, forecast.last_noise)
                self.fallbacks += 1

    def origin(self, x: Array) -> tuple[Array, Array | float]:
        """Ψ(x), and ∫ div b dt along the way."""
        return self.dynamics.invert(x, self.step, self.count)

    def _returns(self, points: Array, origins: Array, growth: Array | float) -> bool:
        """Whether the flow takes the origins back to their points. A stiff one does not."""
        returned = self.dynamics.flow(origins[:_CHECKED_POINTS], self.step, self.count)
        miss = _round_trip(rows(points[:_CHECKED_POINTS]), rows(returned))
        return miss < _MOST_ROUND_TRIP and math.isfinite(
            growth if isinstance(growth, float) else growth.sum()
        )

    def _quadrature(
        self, mean: Array, points: Array, centres: Array, noise: Array
    ) -> BackwardQuadrature | None:
        origins, growth = self.origin(centres)
        kernel = Mixture.gaussian(*mean_and_cov(rows(origins)))
        if not (
            _bend(rows(origins), mean, kernel.factors[1][0]) < _SLIGHT_BEND
            and self._returns(centres, origins, growth)
        ):
            return None
        form = BackwardQuadrature(kernel, self.origin, centres, noise)
        return form if form.roughness(points[:_CHECKED_POINTS]) < _MOST_ROUGHNESS else None

    def log_terms(self, x: Array) -> Array:
        """log(weight · predicted density) of each kernel at points (n, d): (K, n). NaN means no origin."""
        weights = self.smoothed.weights
        if len(self.forms) == len(weights):
            terms = np.empty((len(weights), len(x)))
        else:
            origins, growth = self._at_samples if x is self._samples else self.origin(x)
            terms = self.smoothed.log_terms(origins)
            terms -= growth
        for k, form in self.forms.items():
            terms[k] = form.logpdf(x) + math.log(weights[k])
        return terms
