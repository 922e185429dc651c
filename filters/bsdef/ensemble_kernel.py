"""BSDEF with an ensemble as its kernel: on a field, and on any geometry if the budget is small."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax

from filters.bsdef.banded_kernel import BandedKernel
from filters.bsdef.kernel_filter import Settings
from filters.bsdef.stages import Stages
from filters.core.beliefs import Ensemble
from filters.core.smoothing import EnsembleBackwardKernel
from filters.core.step import Step
from filters.ensemble.ensemble_filter import predict, within_bounds
from filters.local.cross_validation import Choice, cross_validated, probed
from filters.local.local_filter import channel_values
from filters.numerics.eigen import batched_eigh
from filters.numerics.gaussians import centre, rotated
from filters.numerics.patches import Patches, coarse_patches, information_sums
from filters.numerics.subspace import Linearised, Subspace, Update, basis, gauss_newton, moved_copy
from models import Model, Observation, Stream
from models.model import in_use
from models.noise import GAUSSIAN
from models.numerics.arrays import Array, rows

# Weigh: each channel's exact posterior moments, and the linear Gaussian channel that would give the same ones.

_NODES, _SPACING = np.linspace(-6, 6, 241, retstep=True)  # in deviations
_MOST_GRIDS = 5  # each is 20 times finer than the last, or lies beside it
_CHANNELS_AT_ONCE = 256  # channels, so that their nodes stay in the cache


class Moments(NamedTuple):
    """Each channel's posterior: the `shift` of its mean in prior deviations, and the `share` left of its variance."""

    shift: Array
    share: Array

    def equivalent(self, prior: Subspace, least_share: float) -> Linearised:
        """With no share below `least_share`. A likelihood with two branches that widens a channel only pulls at it."""
        variance, share = np.maximum(prior.variance, 1e-300), np.clip(self.share, least_share, 1.0)
        return Linearised(
            prior.anomalies, (1 / share - 1) / variance, self.shift / (share * np.sqrt(variance))
        )

    @property
    def score(self) -> tuple[float, float]:
        """The score of the logarithm of a factor on the prior's variance, and its Fisher information."""
        squares = np.minimum(self.shift**2, 9.0)  # three deviations: an outlier does not decide
        score = squares + self.share - 1
        return float(score.sum() / 2), float(np.square(1 - np.minimum(self.share, 1.0)).sum() / 2)


def _by_quadrature(log_posterior: Callable[[Array, Array], Array], which: Array) -> tuple[Array, Array]:
    """The means and variances of some channels, whose nodes close in on any posterior that they do not resolve."""
    mean, variance, scale = np.zeros(len(which)), np.ones(len(which)), np.ones(len(which))
    rest = np.arange(len(which))
    for _ in range(_MOST_GRIDS):
        weights = softmax(log_posterior(mean[rest, None] + scale[rest, None] * _NODES, which[rest]), axis=1)
        first = weights @ _NODES
        second = weights @ _NODES**2 - first**2
        mean[rest] += scale[rest] * first
        is_at_edge = np.abs(first) > _NODES[-1] - 1
        is_narrow = ~is_at_edge & (second < _SPACING**2)
        variance[rest] = scale[rest] ** 2 * np.maximum(second, _SPACING**2)
        scale[rest[is_narrow]] *= _SPACING
        if not len(rest := rest[is_at_edge | is_narrow]):
            break
    return mean, variance


def weighed(members: Array, observation: Observation) -> tuple[Moments, Subspace]:
    """Of the seen channels, under the Gaussian with the moments of the members (d, N)."""
    values, log_likelihood = channel_values(members, observation)
    prior, sensor = Subspace.of(values), observation.sensor
    std = np.sqrt(prior.variance)
    if sensor.distribution is GAUSSIAN and getattr(sensor.observe, "function", None) is None:
        share = 1 / (1 + std**2)  # the values are whitened residuals, so the noise is 1
        return Moments(-prior.mean * std * share, share), prior

    def log_posterior(nodes: Array, which: Array) -> Array:
        logs = log_likelihood(prior.mean[which, None] + std[which, None] * nodes, which)
        # Where the sensor's function is not defined, as a root is below 0, the value cannot be.
        return np.nan_to_num(logs, nan=-1e300) - nodes**2 / 2

    parts = np.array_split(np.arange(len(std)), len(std) // _CHANNELS_AT_ONCE + 1)
    return Moments(*np.hstack([_by_quadrature(log_posterior, part) for part in parts])), prior


# What the innovations teach about the kernel's width, and what a step hands to the next one.

_DOUBT = 0.1  # the deviation, and the bound, of the error in the logarithm of one step's variance
_MOST_SHARE = 1.5  # of the sampling error; a kernel that needs more has model error, which inflation covers


class Calibration(NamedTuple):
    """The share of the sampling error that the anomalies take in, and the last radius if there was one."""

    sampling_share: float = math.nan
    radius: float | None = None

    @classmethod
    def carried_by(cls, belief: Ensemble) -> "Calibration":
        return cls(**{name: float(value) for name, value in belief.carried.items()})

    def as_carried(self) -> dict[str, Array]:
        return {name: np.array(value) for name, value in self._asdict().items()}

    def after(self, moments: Moments) -> tuple["Calibration", float]:
        """With the factor on this forecast's anomalies, from one step of Fisher scoring.

        The factor mends the present error of the spread. The share adds those errors up, and so removes their cause.
        """
        score, information = moments.score
        change = float(np.clip(score / (information + _DOUBT**-2), -_DOUBT, _DOUBT))
        # It starts at a half, and nearer to the safe 1 the faster the innovations can correct it.
        first = (1 + information / (information + _DOUBT**-2)) / 2
        share = (first if self.radius is None else self.sampling_share) + change
        share = min(max(share, 0.0), _MOST_SHARE)
        return self._replace(sampling_share=share), math.exp(change / 2)


# A better mean from few members, by averaging the kernel's covariance over neighbouring grid points.
#
# Copies of the anomalies, each moved by one grid point, join the span. That removes sampling noise and adds directions
# (Berre and Desroziers, 2010), at no model run. They are used only where cross-validation says that they help.

_MOST_COLUMNS = 64  # the work grows as their cube, and with more the analysis takes longer than a flow's runs
_PATCHES_AT_ONCE = 2048  # patches, which bounds the memory
_SHARE = 0.25  # of the covariance, that the copies have. With 0.35 the scores are the same


def _with_copies(
    forecast: Subspace, channels: Linearised, observation: Observation, neighbours: list[Array], copies: int
) -> tuple[Array, Array]:
    """The anomalies of the state and of the channels, each followed by those of the copies."""
    size = forecast.anomalies.shape[1]
    anomalies, predicted = np.tile(forecast.anomalies, copies + 1), [channels.anomalies]
    for turn, moved in enumerate(np.hsplit(anomalies, copies + 1)[1:]):
        moved[:] = moved_copy(forecast, neighbours, turn)
        values, _ = channel_values(forecast.mean[:, None] + moved @ basis(size + 1).T, observation)
        predicted.append(np.nan_to_num(Subspace.of(values).anomalies))
    return anomalies, np.hstack(predicted)


def _weights(tapers: sparse.csr_array, channels: Linearised, ridge: float) -> Array:
    """Each patch's weights (patches, n, 1) on the anomalies, by ridge regression."""
    weights = (tapers @ (channels.anomalies * channels.pull[:, None]))[:, :, None]
    for first in range(0, len(weights), _PATCHES_AT_ONCE):
        part = slice(first, first + _PATCHES_AT_ONCE)
        near = np.unique(tapers[part].indices)
        information = information_sums(
            tapers[part][:, near], channels.anomalies[near], channels.precision[near]
        )
        weights[part] = np.linalg.solve(information + ridge * np.eye(weights.shape[1]), weights[part])
    return weights


def _left_out_errors(
    information: Array, anomalies: Array, factors: Array, size: int, ridges: tuple[float, ...]
) -> list[float]:
    """For each ridge, the error of the first `size` columns when each is left out, together with its copies."""
    spectrum, vectors = batched_eigh(information * np.outer(factors, factors))
    spectrum, along, errors = np.maximum(spectrum, 0.0), (anomalies * factors) @ vectors, []
    groups = vectors.reshape(len(vectors), -1, size, vectors.shape[2]).transpose(0, 2, 1, 3)
    for ridge in ridges:
        gain = 1 / (ridge * size + spectrum)
        residuals = ((along * gain[:, None]) @ vectors.mT).reshape(*anomalies.shape[:2], -1, size)
        # As in leave-one-out for ridge regression, with a block of the inverse in place of its diagonal.
        blocks = np.linalg.inv((groups * gain[:, None, None]) @ groups.mT)[..., 0]
        own = np.square(np.einsum("pcgi,pig->pci", residuals, blocks)).sum()
        noise = size * np.vdot(np.square(along).sum(axis=1), spectrum * gain**2)
        errors.append(own / factors[0] ** 2 + noise)
    return errors


def averaged_mean(
    model: Model,
    observation: Observation,
    forecast: Subspace,
    channels: Linearised,
    radius: float,
    ridges: tuple[float, ...],
) -> tuple[Array, float] | None:
    """The posterior mean and the copies' share. None if the copies are not affordable, or do not help."""
    geometry, size = model.geometry, forecast.anomalies.shape[1]
    assert geometry is not None
    neighbours = geometry.neighbours
    if (copies := min(_MOST_COLUMNS // size - 1, len(neighbours))) < 1:
        return None
    anomalies, predicted = _with_copies(forecast, channels, observation, neighbours, copies)
    scaled, tapers_within = probed(geometry, observation.seen, Subspace(forecast.mean, anomalies))
    information, errors = information_sums(tapers_within(radius), predicted, channels.precision), {}

    def factors(share: float) -> Array:
        return np.sqrt(np.repeat([1 - share, *[share / copies] * copies], size))

    for share in (0.0, _SHARE):
        found = _left_out_errors(information, scaled, factors(share), size, ridges)
        errors.update({(share, ridge): error for ridge, error in zip(ridges, found, strict=True)})
    share, ridge = min(errors, key=errors.__getitem__)
    if not share:
        return None
    patches, predicted = coarse_patches(geometry, radius), predicted * factors(share)
    tapers = patches.tapers(geometry, observation.seen, radius)
    weights = _weights(tapers, channels._replace(anomalies=predicted), ridge * size)
    return forecast.mean + patches.mix(weights * factors(share)[:, None], anomalies)[:, 0], share


# The stages on a field, where the kernel is the ensemble at the start of the interval.
#
# Each channel is weighed exactly, and the kernel is learned anew for each patch, in the span of the members.

_SAMPLES, _PASSES = 50, 3  # three passes are what a long interval of a turbulent flow needs
_MOST_SAMPLES = 200  # that a budget buys; the analysis grows as their cube
_RIDGES = (1.0, 2.0, 4.0, 8.0)  # factors on the noise; 1 is Kalman's gain
# Of a channel's variance, after a step. A floor keeps a few precise channels from using up a small span.
_LEAST_SHARES = (0.0, 0.1, 0.01)  # those that bind come first
_LINEAR = 0.2  # of the spread: a departure so small adds 4% to the variance. With 0.1 the scores are the same


class Proposal(NamedTuple):
    """Members (d, N) at the start of the interval."""

    members: Array
    runs: int


class Weighed(NamedTuple):
    """The members (d, N) at the observation, and what it says about each channel, unless it is missing."""

    members: Array
    channels: tuple[Moments, Subspace] | None


class Analysis(NamedTuple):
    """The first pass chooses the `patches`, `choice` and `inflation`, so that all the passes solve one problem."""

    update: Update
    patches: Patches
    choice: Choice
    calibration: Calibration
    inflation: float
    arrived: Subspace
    channels: Linearised


class Learned(NamedTuple):
    """The members (d, N) of the first pass and of the posterior, both at the observation."""

    forecast: Array
    members: Array
    analysis: Analysis | None
    passes: int


@dataclass(frozen=True)
class EnsembleKernel(Stages):
    name = "as an ensemble"
    idle_settings = (*BandedKernel.idle_settings, "floor", "lag", "widening", "neighbours")

    @staticmethod
    def obstacle(model: Model) -> str:
        noise, geometry = model.sensor.noise, model.geometry
        if geometry is None or (geometry.layout is None and np.isnan(geometry.states).any()):
            return "it needs a layout, or positions for all the components"
        if noise is not None and not model.sensor.is_additive:
            return "it would weigh by the added noise, and not by the model's own log_likelihood"
        if noise is None or noise.root.ndim > 1:
            return "it needs added noise that is not correlated"
        return ""

    @classmethod
    def start(cls, method: Settings, model: Model, rng: Stream) -> Ensemble:
        return Ensemble(model.sample_prior(method.samples, rng))

    @classmethod
    def usual_samples(cls, method: Settings, model: Model) -> int:
        return _SAMPLES

    @classmethod
    def least_samples(cls, method: Settings, model: Model) -> int:
        return 2

    @classmethod
    def samples_within(cls, budget: int, method: Settings, model: Model) -> int:
        """Here members are worth more than passes, and a large budget buys more of them."""
        return min(max(min(budget, _SAMPLES), budget // _PASSES - 1), _MOST_SAMPLES)

    def propose(self, learned: Learned | None, runs_left: float) -> Proposal | None:
        members, samples = self.belief.points.T, len(self.belief.points)
        if learned is None:
            return Proposal(members, samples)
        most = self.method.rounds if self.method.budget else min(self.method.rounds, _PASSES)
        # With process noise, members that are run again would meet other noise than the update was made for.
        can_repeat = self.model.is_deterministic and learned.passes < most and samples + 1 <= runs_left
        if not (can_repeat and (analysis := learned.analysis)):
            return None
        members = analysis.update.members(
            analysis.patches, Subspace.of(rows(members.T)).scaled(analysis.inflation)
        )
        return Proposal(members, samples + 1) if self._departure(members, learned.members) > _LINEAR else None

    def _departure(self, proposed: Array, linear: Array) -> float:
        """How far one run from the proposed mean ends from where a linear model would put it, in spreads."""
        assert self.model.geometry is not None
        arrived = self.run(Proposal(proposed.mean(axis=1, keepdims=True), 1))[:, 0]
        squares, variance = (arrived - linear.mean(axis=1)) ** 2, linear.var(axis=1)
        parts = self.model.geometry.variables
        return max(math.sqrt(squares[part].sum() / (variance[part].sum() or math.inf)) for part in parts)

    def run(self, proposal: Proposal) -> Array:
        start, stop = self.observation.start, self.observation.time
        model = in_use(self.model, replaces_failed=True)
        return np.array(model.advance(proposal.members.T, start, stop, self.rng).T, order="C")

    def weigh(self, paths: Array, learned: Learned | None) -> Weighed:
        return Weighed(paths, None if self.observation.missing else weighed(paths, self.observation))

    def learn(self, weighed: Weighed, learned: Learned | None) -> Learned:
        if weighed.channels is None:
            return Learned(weighed.members, weighed.members, None, 1)
        geometry, seen, (moments, prior) = self.model.geometry, self.observation.seen, weighed.channels
        assert geometry is not None
        arrived, former = Subspace.of(weighed.members), None
        if learned and learned.analysis:
            former, patches, choice, calibration, inflation, _, _ = learned.analysis
            channels = moments.equivalent(prior, _LEAST_SHARES[choice.form])
        else:
            calibration, inflation = Calibration.carried_by(self.belief).after(moments)
            binding = (least for least in _LEAST_SHARES if not least or least > moments.share.min())
            forms = [moments.equivalent(prior, least).scaled(inflation) for least in binding]
            arrived = arrived.scaled(inflation)
            choice = cross_validated(geometry, seen, arrived, forms, _RIDGES, calibration.radius)
            channels, patches = forms[choice.form], coarse_patches(geometry, choice.radius)
        tapers = patches.tapers(geometry, seen, choice.radius)
        update = gauss_newton(tapers, channels, former, choice.ridge, calibration.sampling_share)
        # At the observation's time the update is linear, so it needs no model run.
        members = update.beyond(former).members(patches, arrived)
        forecast, passes = (learned.forecast, learned.passes + 1) if learned else (weighed.members, 1)
        analysis = Analysis(update, patches, choice, calibration, inflation, arrived, channels)
        return Learned(forecast, members, analysis, passes)

    def conclude(self, learned: Learned) -> Step:
        if learned.analysis:
            step = within_bounds(self._analysed(learned, learned.analysis), self.model)
        else:
            step = Step(Ensemble(learned.forecast.T, carried=self.belief.carried), {"iterations": 1})
        if not self.observation.smoothing:
            return step
        radius = Calibration.carried_by(step.belief).radius or 0.0
        earlier, later, geometry = self.belief.points.T, step.belief.points.T, self.model.geometry
        kernel = EnsembleBackwardKernel(
            earlier, learned.forecast, later, 1.0, geometry if radius else None, radius, in_patches=True
        )
        return replace(step, backward_kernel=kernel)

    def _analysed(self, learned: Learned, analysis: Analysis) -> Step:
        _, _, choice, calibration, inflation, arrived, channels = analysis
        prediction, anomalies = predict(learned.forecast, self.observation), learned.members.copy()
        mean, share = centre(anomalies), 0.0
        if learned.passes == 1:  # after more, the span that arrived is no longer the forecast's
            averaged = averaged_mean(self.model, self.observation, arrived, channels, choice.radius, _RIDGES)
            mean, share = averaged or (mean, share)
        members = rotated(anomalies, self.rng) + mean[:, None]
        diagnostics = {
            "iterations": learned.passes,
            "chosen_radius": choice.radius,
            "ridge": choice.ridge,
            "least_share": _LEAST_SHARES[choice.form],
            "averaged_share": share,
            "adapted_inflation": inflation,
            "sampling_share": calibration.sampling_share,
        }
        belief = Ensemble(members.T, carried=calibration._replace(radius=choice.radius).as_carried())
        return Step(belief, diagnostics, prediction.innovations, doubt=prediction.warning)
