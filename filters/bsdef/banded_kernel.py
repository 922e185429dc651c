"""BSDEF with one kernel whose precision is banded."""

import functools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from filters.bsdef.kernel_filter import Settings
from filters.bsdef.monitor import added_variances, with_estimate
from filters.bsdef.stages import LEFTOVER_VARIANCE_FACTOR, SETTLED, Stages
from filters.core.beliefs import Ensemble
from filters.core.innovations import of_ensemble
from filters.core.intervals import Interval, extended, intervals_of, noisy_interval
from filters.core.smoothing import EnsembleBackwardKernel
from filters.core.step import Step
from filters.ensemble.ensemble_filter import within_bounds
from filters.numerics.banded import add_outer, colours, gram, regress, solve_transposed
from filters.numerics.gaussians import centre
from filters.numerics.weights import Diverged
from models import Model, Stream
from models.geometry import Geometry
from models.numerics.arrays import Array, rows

# Which variables are near which, for the localised kernel, in an order that makes its precision banded.


class Stencil(NamedTuple):
    """A variable is a component of the state, or of the interval's noise. Sets are as in `numerics.banded`."""

    states: Array  # (d,), the variable of each component
    noises: Array  # (d,) or (0,)
    conditioning: Array  # (d, K), each component's variable and then the near ones that come before it
    windows: Array  # (r, K), the variables near each channel
    channels: Array  # (d, k), the channels near each component
    needed: Array  # (D, w), the entries of a band that regressions read
    colours: Array  # (D,), equal only for variables that are far apart
    reach: float  # the usual distance to the farthest neighbour


def _nearest(centres: Array, others: Array, count: int, period: Any) -> tuple[Array, Array]:
    from scipy.spatial import KDTree

    centres, others = (x % period if period else x for x in (centres, others))
    return KDTree(others, boxsize=period).query(centres, k=list(range(1, min(count, len(others)) + 1)))


def _band_order(near: Array) -> Array:
    """Each component's rank in the order of Cuthill and McKee. On a ring, it goes both ways round at once."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size, count = near.shape
    graph = csr_matrix((np.ones(near.size), near.ravel(), count * np.arange(size + 1)), (size, size))
    return np.argsort(reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True))


@functools.lru_cache(maxsize=2)
def stencil_of(geometry: Geometry, neighbours: int, pairs: int, has_noise: bool) -> Stencil:
    places, period, copies = geometry.states, geometry.period, 1 + has_noise
    distances, near = _nearest(places, places, neighbours + 1, period)
    # Several fields may share one place, and the graph must still reach from place to place.
    sharing = int((distances[:, -1:] * 1e-9 >= distances).sum(axis=1).max())
    states = copies * _band_order(near[:, : sharing * (2 * places.shape[1] + 1)])
    noises = (states + 1)[: len(states) * has_noise]
    earlier = -np.sort(-np.where(states[near] < states[:, None], states[near], -1), axis=1)
    conditioning = np.column_stack([states, earlier[:, (earlier >= 0).any(axis=0)]])
    windows = states[_nearest(geometry.channels, places, neighbours + 1, period)[1]]
    windows = np.hstack([windows + copy for copy in range(copies)])
    spans = (
        sets.max(axis=1) - np.where(sets < 0, sets[:, :1], sets).min(axis=1)
        for sets in (conditioning, windows)
    )
    needed = np.zeros((copies * len(states), 1 + max(map(np.max, spans))))
    for sets in (conditioning, windows):
        add_outer(needed, sets, np.ones(sets.shape), np.ones(len(sets)))
    own, rivals = np.empty(len(needed), int), _nearest(places, places, 2 * pairs // copies, period)[1]
    shades = colours(rivals, pairs // copies)
    own[states], own[noises] = copies * shades, (copies * shades + 1)[: len(noises)]
    channels = _nearest(
        places, geometry.channels, max(neighbours * len(windows) // (3 * len(states)), 1), period
    )[1]
    return Stencil(
        states, noises, conditioning, windows, channels, needed > 0, own, float(np.median(distances[:, -1]))
    )


# A Gaussian in which each component depends only on its neighbours (Vecchia, 1988), so its precision is banded.


class Kernel(NamedTuple):
    """Component j is mean[j] + slopes[j]·(its earlier neighbours less their means) + N(0, variances[j])."""

    mean: Array
    slopes: Array
    variances: Array

    @classmethod
    def learned(cls, points: Array, stencil: Stencil, inflation: Array | float = 0.0) -> "Kernel":
        """From points (d, n). Each variance grows by the share `inflation`, as independent noise."""
        x = np.zeros((len(stencil.needed), points.shape[1]))
        x[stencil.states] = points
        mean = centre(x)[stencil.states]
        if not math.isfinite(mean.sum()):
            raise Diverged("a path is no longer finite")
        band = gram(x, stencil.needed)
        added = band[stencil.states, 0] * inflation + (1e-9 * mean) ** 2 + 1e-200
        band[stencil.states, 0] += added
        slopes, left = regress(band, x, x[stencil.states], stencil.conditioning[:, 1:].copy(), 0.0, added)
        return cls(mean, slopes, left)

    def precision(self, stencil: Stencil) -> Array:
        band = np.zeros(stencil.needed.shape)
        add_outer(
            band,
            stencil.conditioning,
            np.column_stack([np.ones(len(self.mean)), -self.slopes]),
            1 / self.variances,
        )
        band[stencil.noises, 0] = 1.0
        return band


class Prior(NamedTuple):
    """A kernel with the interval's noise, over the control vector."""

    mean: Array
    precision: Array
    log_volume: float

    @classmethod
    def of(cls, kernel: Kernel, stencil: Stencil) -> "Prior":
        mean = np.zeros(len(stencil.needed))
        mean[stencil.states] = kernel.mean
        return cls(mean, kernel.precision(stencil), np.log(kernel.variances).sum())


# The stages with a banded kernel, whose work is linear in d.
#
# Each channel is regressed on the control variables near it. The draws are exactly orthonormal within every
# neighbourhood, so a linear model leaves no sampling noise.

# Chosen on Lorenz-96 with d=300. A factor of three in any of them changes the error by under 3%.
_FLOOR = 1e-3  # share of each variance that is added, for what the band leaves out
_GROW_BELOW, _SHRINK_ABOVE = (
    0.01,
    0.03,
)  # unexplained shares of the channels' variance, at which the lag changes
# Of the innovations squared near a component: the newest one's weight, their limit, and their effect.
_MEMORY, _LIMIT, _GAIN = 0.4, 1.6, 3.0
_LINEAR = 1e-8  # an unexplained share that is rounding error


class Proposal(NamedTuple):
    """A Gaussian over the control vector, by its mean and the banded root of its precision."""

    mean: Array
    root: Array
    runs: int
    is_last: bool


class Paths(NamedTuple):
    """Half of the control vectors' offsets from their mean (D, pairs), and the states (d, 2·pairs) at each time."""

    proposal: Proposal
    offsets: Array
    states: list[Array]


class Lines(NamedTuple):
    """Each channel's whitened residual as mean + slopes · (the offsets near it), and the variance that this leaves."""

    mean: Array
    anomalies: Array
    slopes: Array
    left: Array


class Learned(NamedTuple):
    """The posterior of the control vector. `powers` is how much of each channel's likelihood it holds."""

    mean: Array
    root: Array
    powers: Array
    evidence: float = 0.0
    is_settled: bool = True
    unexplained: float = 0.0
    iterations: int = 0
    forecast: Lines | None = None
    arrived: Array | None = None  # the first pass's states at the observation
    states: list[Array] | None = None  # of the last pass, which is drawn from it


def _stencil(method: Settings, model: Model) -> Stencil:
    assert model.geometry is not None
    return stencil_of(model.geometry, method.neighbours, method.samples // 2, not model.is_deterministic)


def _cholesky(band: Array) -> Array:
    return np.ascontiguousarray(cholesky_banded(band.T, lower=True, check_finite=False).T)


@dataclass(frozen=True)
class BandedKernel(Stages):
    name = "when localised"
    least_passes = 2
    idle_settings = ("kernels", "ess_target", "antithetic", "fallback", "density_values", "pending")

    @staticmethod
    def obstacle(model: Model) -> str:
        noise, geometry = model.sensor.noise, model.geometry
        if geometry is None or np.isnan(geometry.states).any():
            return "every component needs a place, in the model's positions"
        if noise is None or noise.root.ndim == 2 or not model.sensor.is_additive:
            return "the observation noise must be added, and uncorrelated"
        if model.is_simulator or model.example.noise_at(model.prior_time or 0.0).width != model.dim:
            return "the model must have equations, and one source of process noise for each component"
        return ""

    @staticmethod
    def holds(belief: Ensemble) -> bool:
        return "slopes" in belief.carried

    @classmethod
    def start(cls, method: Settings, model: Model, rng: Stream) -> Ensemble:
        stencil, points = _stencil(method, model), model.sample_prior(method.samples, rng)
        if model.prior_sampler is None and model.prior.root.ndim == 1:
            variances = model.prior.root**2 + (1e-9 * (np.abs(model.prior_mean) + 1)) ** 2
            kernel = Kernel(model.prior_mean, np.zeros(stencil.conditioning[:, 1:].shape), variances)
        else:
            kernel = Kernel.learned(model.sample_prior(10 * method.samples, rng).T, stencil, _FLOOR)
        watched = {"surprise": np.ones(model.dim), "climate": np.zeros((3, model.dim))}
        return Ensemble(points, carried={**kernel._asdict(), "times": np.zeros(0), **watched})

    @classmethod
    def usual_samples(cls, method: Settings, model: Model) -> int:
        return (8 if model.is_deterministic else 16) * method.neighbours

    @classmethod
    def least_samples(cls, method: Settings, model: Model) -> int:
        return 2 * (1 if model.is_deterministic else 2) * (min(method.neighbours, model.dim) + 2)

    @cached_property
    def stencil(self) -> Stencil:
        return _stencil(self.method, self.model)

    @cached_property
    def times(self) -> list[float]:
        return [*self.belief.carried["times"].tolist(), self.observation.start, self.observation.time]

    @cached_property
    def inputs(self) -> Array:
        return extended(self.model, self.belief.carried.get("inputs"), len(self.times) - 1)

    @cached_property
    def draws(self) -> tuple[Array, Any]:
        """Standard draws (D, pairs), and the generator's state for the bridges. All the passes share them."""
        pairs, colours = self.method.samples // 2, self.stencil.colours
        design = math.sqrt(pairs) * np.linalg.qr(self.rng.normals(pairs, pairs))[0]
        return design[colours] * self.rng.choice([-1.0, 1.0], (len(colours), 1)), self.rng.bit_generator.state

    @cached_property
    def prior(self) -> Prior:
        return Prior.of(Kernel(*(self.belief.carried[name] for name in Kernel._fields)), self.stencil)

    def propose(self, learned: Learned | None, runs_left: float) -> Proposal | None:
        runs = self.method.samples * (len(self.times) - 1)
        if learned is None:
            return Proposal(self.prior.mean, _cholesky(self.prior.precision), runs, self.observation.missing)
        if learned.states:
            return None
        is_last = learned.is_settled or learned.iterations == self.method.rounds or runs_left < 2 * runs
        return Proposal(learned.mean, learned.root, runs, is_last)

    def run(self, proposal: Proposal) -> Paths:
        return self._run(proposal, intervals_of(self.model, self.times, self.inputs))

    def _run(self, proposal: Proposal, intervals: list[Interval]) -> Paths:
        stencil, (draws, self.rng.bit_generator.state) = self.stencil, self.draws
        offsets, mean = solve_transposed(proposal.root, draws), proposal.mean[:, None]
        controls = np.hstack([mean + offsets, mean - offsets])
        states = [controls[stencil.states]]
        for interval in intervals:
            model, start, step, count = interval
            if len(stencil.noises) and count:
                moved = noisy_interval(states[-1].T, controls[stencil.noises], interval, self.rng, sign=-1.0)
            else:
                moved = model.flow(states[-1].T, start, step, count)
            states.append(rows(moved))
        return Paths(proposal, offsets, states)

    def weigh(self, paths: Paths, learned: Learned | None) -> tuple[Paths, Lines | None]:
        return paths, None if paths.proposal.is_last else self._lines(paths)

    def _lines(self, paths: Paths) -> Lines:
        anomalies = rows(self.observation.residuals(paths.states[-1].T))
        mean, windows = centre(anomalies), self.stencil.windows[self.observation.seen]
        if not math.isfinite(mean.sum()):
            raise Diverged("a path is no longer finite")
        (plus, minus), band = np.split(anomalies, 2, axis=1), gram(paths.offsets, self.stencil.needed)
        slopes, left = regress(band, paths.offsets, (plus - minus) / 2, windows, 1e-9, np.zeros(len(windows)))
        return Lines(mean, anomalies, slopes, left + np.square(plus + minus).mean(axis=1) / 4)

    def learn(self, weighed: tuple[Paths, Lines | None], learned: Learned | None) -> Learned:
        paths, lines = weighed
        learned = learned or Learned(paths.proposal.mean, paths.proposal.root, np.ones(0))
        if lines is None:
            return learned._replace(states=paths.states)
        return self._conditioned(self.prior, paths, lines, 1.0)._replace(
            unexplained=lines.left.sum() / (np.square(lines.anomalies).mean(axis=1).sum() + 1e-300),
            iterations=learned.iterations + 1,
            forecast=learned.forecast or lines,
            arrived=learned.arrived if learned.forecast else paths.states[-1],
        )

    def _conditioned(self, prior: Prior, paths: Paths, lines: Lines, powers: Array | float) -> Learned:
        """Kalman's update in information form, with each channel's likelihood raised to its power."""
        windows, point = self.stencil.windows[self.observation.seen], paths.proposal.mean
        weights, precision = (
            powers / (1 + LEFTOVER_VARIANCE_FACTOR * lines.left * powers),
            prior.precision.copy(),
        )
        add_outer(precision, windows, lines.slopes, weights)
        misfit = lines.mean + (lines.slopes * (prior.mean - point)[windows]).sum(axis=1)
        pull = np.bincount(windows.ravel(), (lines.slopes * (weights * misfit)[:, None]).ravel(), len(point))
        root = _cholesky(precision)
        shift = cho_solve_banded((root.T, True), pull, check_finite=False)
        volume = prior.log_volume + 2 * np.log(root[:, 0]).sum()
        evidence = -0.5 * (volume + weights @ misfit**2 - pull @ shift)
        change = np.square(prior.mean - shift - point) / np.square(paths.offsets).mean(axis=1)
        # This is the largest of many moves, so it is allowed twice as much.
        return Learned(prior.mean - shift, root, weights, evidence, change.max() < 2 * SETTLED)

    def _with_the_rest(self, present: Array, powers: Array, floor: float) -> tuple[Array, float]:
        """What the lines could not use of each channel still tells of the present. This needs no model run."""
        prior = Prior.of(Kernel.learned(present, self.stencil, floor), self.stencil)
        paths = self._run(Proposal(prior.mean, _cholesky(prior.precision), 0, False), [])
        rest = self._conditioned(prior, paths, self._lines(paths), 1 - powers)
        return self._run(Proposal(rest.mean, rest.root, 0, True), []).states[-1], rest.evidence

    def _watch(self, innovations: Array | None) -> tuple[Array, Array]:
        """The running mean of the innovations squared near each component, and its excess."""
        running, seen = self.belief.carried["surprise"], self.observation.seen
        if innovations is None:
            return running, 0 * running
        squares = np.ones(len(seen))
        squares[seen] = innovations**2
        near = squares[self.stencil.channels].mean(axis=1)
        running = running + _MEMORY * (near - running)
        return np.minimum(running, 4 * _LIMIT), np.maximum(np.minimum(running, near) - _LIMIT, 0.0)

    def _next_lag(self, learned: Learned) -> int:
        if len(self.stencil.noises):
            return 0
        change = int(learned.unexplained < _GROW_BELOW) - int(learned.unexplained > _SHRINK_ABOVE)
        paths = (max(learned.iterations, 1) + 1) * self.method.samples
        return max(min(len(self.times) - 2 + change, self.affordable_lag(paths)), 0)

    def conclude(self, learned: Learned) -> Step:
        method, states, is_curved = self.method, learned.states, learned.unexplained > _LINEAR
        assert states is not None
        floor = (method.floor or _FLOOR) * (is_curved or self.observation.missing)
        present, loglik, innovations, warning = states[-1], 0.0, None, ""
        if learned.forecast:
            innovations, warning = of_ensemble(learned.forecast.mean, learned.forecast.anomalies)
            loglik = learned.evidence + self.observation.log_constant
            if learned.powers.min() < 0.999:
                present, evidence = self._with_the_rest(present, learned.powers, floor)
                loglik += evidence
        lag = self._next_lag(learned)
        running, excess = self._watch(innovations)
        excess = excess * is_curved  # on a linear model the answer is exact, however it fits
        climate = with_estimate(self.belief.carried["climate"], present.mean(axis=1))
        lagged = states[-1 - lag] if lag else present
        variances = lagged.var(axis=1) + 1e-300
        inflation = added_variances(variances, _GAIN * method.widening * excess, climate) / variances
        carried = {
            **Kernel.learned(lagged, self.stencil, inflation + floor)._asdict(),
            "times": np.array(self.times[-1 - lag : -1]),
            "inputs": self.inputs,
            "surprise": running,
            "climate": climate,
        }
        diagnostics = {
            "loglik": loglik,
            "iterations": learned.iterations,
            "rounds": learned.iterations,  # its released name
            "lag": lag,
            "kernels": 1,
            "fallbacks": 1,
            "widened": (excess > 0).mean(),
        }
        step = Step(
            Ensemble(present.T, carried=carried),
            diagnostics,
            innovations,
            forecast=None if learned.arrived is None else (learned.arrived.T, None),
            doubt=warning,
            alarm=bool((excess > 0).all()),
        )
        if self.observation.smoothing:
            geometry, radius = self.model.geometry, self.stencil.reach / 4
            kernel = EnsembleBackwardKernel(states[-2], states[-1], present, 1.0, geometry, radius)
            step = replace(step, backward_kernel=kernel)
        return within_bounds(step, self.model)
