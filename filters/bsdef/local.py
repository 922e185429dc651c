"""BSDEF in many dimensions: one kernel whose precision is banded, so the work is linear in d.

Each component depends only on its neighbours (Vecchia, 1988), and each channel is regressed on the origins near
it. The draws are exactly orthonormal within every neighbourhood, so a linear model leaves no sampling noise.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from filters.bsdef.guide import CAUTION
from filters.bsdef.settings import Settings
from filters.bsdef.stencil import Stencil, stencil_of
from filters.bsdef.widening import with_estimate
from filters.bsdef.window import noisy_leg
from filters.core.beliefs import Ensemble
from filters.core.innovations import of_ensemble
from filters.core.intervals import Interval, extended, intervals_of
from filters.core.smoothing.ensemble import EnsembleBackwardKernel
from filters.core.step import Diagnostics, WritableObservation
from filters.numerics.banded import add_outer, gram, regress, solve_transposed
from filters.numerics.gaussians import centre
from filters.numerics.weights import Diverged
from models import Model, Stream
from models.numerics.arrays import Array, rows

# Chosen on Lorenz-96 with d=300. A factor of three in any of them changes the error by under 3%.
_FLOOR = 1e-3  # share of each variance that is added, for what the band leaves out
_SETTLED = 0.2  # the largest squared move of an origin in one round, in its own deviations
_GROW_BELOW, _SHRINK_ABOVE = 0.01, 0.03  # unexplained shares of the signals, at which the lag changes
# Of the local surprise: the newest one's weight, its limit, and its effect.
_MEMORY, _LIMIT, _GAIN = 0.4, 1.6, 3.0
_STRAIGHT = 1e-8  # an unexplained share that is rounding error


class Kernel(NamedTuple):
    """Component j is mean[j] + slopes[j]·(its earlier neighbours less their means) + N(0, variances[j])."""

    mean: Array
    slopes: Array
    variances: Array

    @classmethod
    def learned(cls, points: Array, stencil: Stencil, widening: Array | float = 0.0) -> "Kernel":
        """From points (d, n). Each variance grows by the share `widening`, as independent noise."""
        x = np.zeros((len(stencil.needed), points.shape[1]))
        x[stencil.states] = points
        mean = centre(x)[stencil.states]
        if not math.isfinite(mean.sum()):
            raise Diverged("a path is no longer finite")
        band = gram(x, stencil.needed)
        added = band[stencil.states, 0] * widening + (1e-9 * mean) ** 2 + 1e-200
        band[stencil.states, 0] += added
        slopes, left = regress(band, x, x[stencil.states], stencil.families[:, 1:].copy(), 0.0, added)
        return cls(mean, slopes, left)

    def precision(self, stencil: Stencil) -> Array:
        band = np.zeros(stencil.needed.shape)
        add_outer(
            band,
            stencil.families,
            np.column_stack([np.ones(len(self.mean)), -self.slopes]),
            1 / self.variances,
        )
        band[stencil.noises, 0] = 1.0
        return band


class _Guided(NamedTuple):
    """The paths, their log evidence, the rounds, the share of the signals that no line explains, and the power of
    each channel's likelihood that has been used."""

    states: list[Array]
    evidence: float
    rounds: int
    unexplained: float
    powers: Array


def unfit(model: Model) -> str:
    """Why the model cannot be localised, or nothing."""
    noise, geometry = model.sensor.noise, model.geometry
    if geometry is None or np.isnan(geometry.states).any():
        return "every component needs a place, in the model's positions"
    if noise is None or noise.root.ndim == 2 or not model.sensor.is_additive:
        return "the observation noise must be added, and uncorrelated"
    if model.is_simulator or model.example.noise_at(model.prior_time or 0.0).width != model.dim:
        return "the model must have equations, and one source of process noise for each component"
    return ""


def _stencil(method: Settings, model: Model) -> Stencil:
    assert model.geometry is not None
    return stencil_of(model.geometry, method.neighbours, method.samples // 2, not model.is_deterministic)


def local_start(method: Settings, model: Model, rng: Stream) -> Ensemble:
    stencil, points = _stencil(method, model), model.sample_prior(method.samples, rng)
    if model.prior_sampler is None and model.prior.root.ndim == 1:
        variances = model.prior.root**2 + (1e-9 * (np.abs(model.prior_mean) + 1)) ** 2
        kernel = Kernel(model.prior_mean, np.zeros(stencil.families[:, 1:].shape), variances)
    else:
        kernel = Kernel.learned(model.sample_prior(10 * method.samples, rng).T, stencil, _FLOOR)
    watched = {"surprise": np.ones(model.dim), "climate": np.zeros((3, model.dim))}
    return Ensemble(points, carried={**kernel._asdict(), "times": np.zeros(0), **watched})


class LocalStep:
    """The work of one observation."""

    def __init__(
        self,
        method: Settings,
        model: Model,
        belief: Ensemble,
        observation: WritableObservation,
        rng: Stream,
    ) -> None:
        self.method, self.model, self.observation, self.rng, self.past = (
            method,
            model,
            observation,
            rng,
            belief.carried,
        )
        self.stencil = stencil = _stencil(method, model)
        self.times = [*self.past["times"].tolist(), observation.start, observation.time]
        self.inputs = extended(model, self.past.get("inputs"), len(self.times) - 1)
        self.legs = intervals_of(model, self.times, self.inputs)
        pairs = method.samples // 2
        design = math.sqrt(pairs) * np.linalg.qr(rng.normals(pairs, pairs))[0]
        self.draws = design[stencil.colours] * rng.choice([-1.0, 1.0], (len(stencil.colours), 1))
        self.bridges = rng.bit_generator.state  # the same in every round, so that only a real change shows

    def _paths(self, centre: Array, root: Array, legs: list[Interval]) -> tuple[Array, list[Array]]:
        """Half of the origins' offsets (D, pairs), and the states (d, 2·pairs) at the legs' ends."""
        offsets, stencil = solve_transposed(root, self.draws), self.stencil
        origins = np.hstack([centre[:, None] + offsets, centre[:, None] - offsets])
        states, self.rng.bit_generator.state = [origins[stencil.states]], self.bridges
        for leg in legs:
            if len(stencil.noises) and leg.substeps:
                states.append(
                    rows(noisy_leg(states[-1].T, origins[stencil.noises], leg, self.rng, mirror=True))
                )
            else:
                states.append(rows(leg.model.flow(states[-1].T, leg.start, leg.step, leg.substeps)))
        return offsets, states

    def _guided(self, kernel: Kernel, legs: list[Interval], powers: Array | float, most: int) -> _Guided:
        """Iterated posterior linearisation, with each channel's likelihood raised to its power."""
        observation, stencil = self.observation, self.stencil
        prior, mean, windows = (
            kernel.precision(stencil),
            np.zeros(len(stencil.needed)),
            stencil.windows[observation.seen],
        )
        mean[stencil.states] = kernel.mean
        point, root = mean, _cholesky(prior)
        offsets, states = self._paths(point, root, legs)
        found = _Guided(states, 0.0, 0, 0.0, np.ones(0))
        for rounds in range(1, most + 1):
            signals = rows(observation.residuals(states[-1].T))
            residual = centre(signals)
            if not math.isfinite(residual.sum()):
                raise Diverged("a path is no longer finite")
            if observation.innovations is None:
                observation.innovations, observation.doubt = of_ensemble(residual, signals)
            (plus, minus), band = np.split(signals, 2, axis=1), gram(offsets, stencil.needed)
            slopes, left = regress(band, offsets, (plus - minus) / 2, windows, 1e-9, np.zeros(len(windows)))
            left += np.square(plus + minus).mean(axis=1) / 4
            weights, precision = powers / (1 + CAUTION * left * powers), prior.copy()
            add_outer(precision, windows, slopes, weights)
            misfit = residual + (slopes * (mean - point)[windows]).sum(axis=1)
            pull = np.bincount(windows.ravel(), (slopes * (weights * misfit)[:, None]).ravel(), len(point))
            root = _cholesky(precision)
            shift = cho_solve_banded((root.T, True), pull, check_finite=False)
            change, point = np.square(mean - shift - point) / band[:, 0], mean - shift
            volume = np.log(kernel.variances).sum() + 2 * np.log(root[:, 0]).sum()
            evidence = -0.5 * (volume + weights @ misfit**2 - pull @ shift)
            offsets, states = self._paths(point, root, legs)
            found = _Guided(
                states,
                evidence,
                rounds,
                left.sum() / (np.square(signals).mean(axis=1).sum() + 1e-300),
                weights,
            )
            if change.max() < _SETTLED:
                break
        return found

    def _watch(self) -> tuple[Array, Array]:
        """The running surprise near each component, and its excess."""
        running, observation = self.past["surprise"], self.observation
        if observation.innovations is None:
            return running, 0 * running
        squares = np.ones(len(observation.seen))
        squares[observation.seen] = observation.innovations**2
        near = squares[self.stencil.channels].mean(axis=1)
        running = running + _MEMORY * (near - running)
        return np.minimum(running, 4 * _LIMIT), np.maximum(np.minimum(running, near) - _LIMIT, 0.0)

    def taken(self) -> tuple[Ensemble, Diagnostics]:
        method, observation, kernel = (
            self.method,
            self.observation,
            Kernel(*(self.past[name] for name in Kernel._fields)),
        )
        states, loglik, rounds, unexplained, powers = self._guided(
            kernel, self.legs, 1.0, method.rounds * (not observation.missing)
        )
        lag = len(self.legs) - 1 + (unexplained < _GROW_BELOW) - (unexplained > _SHRINK_ABOVE)
        lag = 0 if len(self.stencil.noises) else max(min(lag, method.lag), 0)
        floor, present = (
            (method.floor or _FLOOR) * (unexplained > _STRAIGHT or observation.missing),
            states[-1],
        )
        if not observation.missing:
            loglik += observation.log_constant
            if powers.min() < 0.999:
                # What the line could not use of a channel still tells of the present.
                rest = self._guided(Kernel.learned(present, self.stencil, floor), [], 1 - powers, 1)
                present, loglik = rest.states[-1], loglik + rest.evidence
        origins, (surprise, excess) = states[-1 - lag] if lag else present, self._watch()
        excess = excess * (unexplained > _STRAIGHT)  # on a linear model the answer is exact, however it fits
        climate = with_estimate(self.past["climate"], present.mean(axis=1))
        room = np.maximum(climate[2] / climate[0] / (origins.var(axis=1) + 1e-300) - 1, 0.0)
        carried = {
            **Kernel.learned(
                origins, self.stencil, np.minimum(_GAIN * method.widening * excess, room) + floor
            )._asdict(),
            **{"times": np.array(self.times[-1 - lag : -1]), "inputs": self.inputs},
            **{"surprise": surprise, "climate": climate},
        }
        if observation.wants_link:
            radius = self.stencil.reach / 4
            observation.link = EnsembleBackwardKernel(
                states[-2], states[-1], present, 1.0, self.model.geometry, radius
            )
        diagnostics = {
            "rounds": rounds,
            "lag": lag,
            "kernels": 1,
            "fallbacks": 1,
            "widened": (excess > 0).mean(),
        }
        return Ensemble(present.T, carried=carried), {"loglik": loglik, **diagnostics}


def _cholesky(band: Array) -> Array:
    return np.ascontiguousarray(cholesky_banded(band.T, lower=True, check_finite=False).T)
