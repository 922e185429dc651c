"""BSDEF's step while its kernels are diffuse: far wider than the noise, at least in some direction.

A covariance then loses the narrow directions in its rounding. But a model that is linear over such widths gives
every path the same weight, so the step is each kernel's Kalman update, which has a square-root form.
"""

from dataclasses import dataclass, field

import numpy as np

from filters.bsdef.full.posterior import MixtureBackwardKernel
from filters.core.beliefs import Mixture
from filters.core.innovations import of_kernels, seen_in
from filters.core.step import Step
from filters.gaussian.gaussian_filter import Linearisation
from filters.gaussian.ukf import UnscentedKalmanFilter
from filters.numerics.roots import Gaussian
from filters.numerics.weights import normalise
from models import Model, Observation
from models.noise import GAUSSIAN
from models.numerics.arrays import Array, Field

DIFFUSE = 1e7  # ratio of variances, at which a covariance has lost half of its digits
# Curvatures, as a share of the slope. The first is rounding. The second will do when the observation decides all.
_LINEAR, _NEARLY = 1e-10, 1e-4
_ROUNDING = 1e-14


@dataclass(frozen=True)
class _Probing(UnscentedKalmanFilter):
    """It keeps every line that it fits."""

    lines: list[Linearisation] = field(default_factory=list, init=False)
    roundings: list[Array] = field(default_factory=list, init=False)

    def linearise(self, function: Field, state: Gaussian) -> Linearisation:
        self.lines.append(super().linearise(function, state))
        # Large terms may cancel in the function, so its rounding error shows only one component at a time.
        reach = np.abs(state.mean) + np.abs(state.root).max(axis=1)
        terms = np.abs(function(state.mean + np.diag(reach)) - self.lines[-1].value).sum(axis=0)
        self.roundings.append(_ROUNDING * np.nan_to_num(terms + np.abs(self.lines[-1].value), posinf=0.0))
        return self.lines[-1]

    def is_linear(self, share: float) -> bool:
        return all(
            (np.abs(rest).max(axis=1) <= share * np.abs(slope).max(axis=1) + rounding).all()
            for (_, slope, rest), rounding in zip(self.lines, self.roundings, strict=True)
        )


def marked(model: Model, kernels: Mixture, roots: Array | None = None) -> Mixture:
    """With their roots carried, if the kernels' variances and the noises' span many orders of magnitude."""
    if model.is_simulator or not model.sensor.is_additive or model.sensor.noise is None:
        return kernels
    process = model.example.noise_at(model.prior_time or 0.0).cov_over(kernels.means).diagonal() * model.dt
    sensor = model.sensor.noise.std**2
    noises = np.concatenate([process[process > 0], sensor])
    if not max(kernels.covs.diagonal(axis1=1, axis2=2).max(), process.max()) > DIFFUSE * noises.min():
        return kernels
    carried = {"roots": kernels.factors[0] if roots is None else roots}
    return Mixture(kernels.weights, kernels.means, kernels.covs, carried)


def diffuse_step(
    model: Model, kernels: Mixture, observation: Observation, samples: int, smooth: bool
) -> Step | None:
    """None if the model is not linear enough for it."""
    if model.is_simulator:
        return None
    probing, states, logliks, lines, seen = _Probing(), [], [], [], []
    for mean, root in zip(kernels.means, kernels.carried.get("roots", kernels.factors[0]), strict=True):
        state = Gaussian(mean, root)
        if smooth:  # the earlier state is carried along
            state = Gaussian(np.tile(mean, 2), np.kron([[1, 0], [1, 0]], root))
        forecast = probing.forecast(model, state, observation)
        state, loglik, _ = probing.analyse(model, forecast, observation)
        seen.append(seen_in(observation, *forecast.head(model.dim)))
        states.append(state)
        logliks.append(loglik)
        lines += [] if observation.missing else probing.lines[-1:]
    variances = np.array([np.square(line.slope).sum(axis=1) for line in lines])
    is_exact = (
        probing.is_linear(_LINEAR) and model.has_additive_noise and model.sensor.distribution is GAUSSIAN
    )
    is_decided = observation.missing or variances.min() > DIFFUSE
    if not (is_exact or (is_decided and probing.is_linear(_NEARLY))):
        return None
    innovations = None
    if lines:
        residuals = np.array([line.value for line in lines]).T.copy()
        innovations = of_kernels(residuals, np.sqrt(1 + variances.T, order="C"), kernels.weights)
    weights, loglik, _ = normalise(np.log(kernels.weights) + logliks)
    means, roots = (np.array(part) for part in zip(*states, strict=True))
    weights, own = np.maximum(weights, 1e-300), roots[:, : model.dim, : model.dim].copy()
    present = marked(model, Mixture(weights, means[:, : model.dim].copy(), own @ own.mT), own)
    backward = MixtureBackwardKernel(weights, means, roots, present, samples) if smooth else None
    diagnostics = dict.fromkeys(("iterations", "lag", "widened", "model_error", "invalid"), 0.0)
    diagnostics.update(loglik=loglik, kernels=len(weights), fallbacks=1)
    centre, within = np.average(seen, axis=0, weights=kernels.weights)
    predicted = np.array([centre, within + kernels.weights @ (np.array(seen)[:, 0] - centre) ** 2])
    return Step(present, diagnostics, innovations, backward_kernel=backward, predicted=predicted)
