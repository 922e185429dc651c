"""The stages on a field, where the kernel is the ensemble at the start of the interval.

Each channel is weighed exactly, and the kernel is learned anew for each patch, in the span of the members.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from filters.bsdef.banded.stages import BandedKernel
from filters.bsdef.ensemble.averaging import averaged_mean
from filters.bsdef.ensemble.calibration import Calibration
from filters.bsdef.ensemble.weigh import Moments, weighed
from filters.bsdef.settings import Settings
from filters.bsdef.stages import Stages
from filters.core.beliefs import Ensemble
from filters.core.ensemble_filter import predict, within_bounds
from filters.core.local.choice import Choice, cross_validated
from filters.core.local.patches import Patches, patches_for
from filters.core.local.span import Linearised, Span, Update, gauss_newton
from filters.core.smoothing.ensemble import EnsembleBackwardKernel
from filters.core.step import Step
from filters.numerics.gaussians import centre
from filters.numerics.rotation import rotated
from models import Model, Stream
from models.numerics.arrays import Array, rows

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
    channels: tuple[Moments, Span] | None


class Analysis(NamedTuple):
    """The first pass chooses the `patches`, `choice` and `inflation`, so that all the passes solve one problem."""

    update: Update
    patches: Patches
    choice: Choice
    calibration: Calibration
    inflation: float
    arrived: Span
    channels: Linearised


class Learned(NamedTuple):
    """The members (d, N) of the first pass and of the posterior, both at the observation."""

    forecast: Array
    members: Array
    analysis: Analysis | None
    passes: int


@dataclass(frozen=True)
class EnsembleKernel(Stages):
    name = "on a field"
    idle_settings = (*BandedKernel.idle_settings, "floor", "lag", "widening", "neighbours")

    @staticmethod
    def obstacle(model: Model) -> str:
        noise = model.sensor.noise
        return (
            ""
            if noise is not None and noise.root.ndim == 1
            else "it needs added noise that is not correlated"
        )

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
            analysis.patches, Span.of(rows(members.T)).scaled(analysis.inflation)
        )
        return Proposal(members, samples + 1) if self._departure(members, learned.members) > _LINEAR else None

    def _departure(self, proposed: Array, linear: Array) -> float:
        """How far one run from the proposed mean ends from where a linear model would put it, in spreads."""
        assert self.model.layout is not None
        arrived = self.run(Proposal(proposed.mean(axis=1, keepdims=True), 1))[:, 0]
        squares, variance = (arrived - linear.mean(axis=1)) ** 2, linear.var(axis=1)
        parts = self.model.layout.slices.values()
        return max(math.sqrt(squares[part].sum() / (variance[part].sum() or math.inf)) for part in parts)

    def run(self, proposal: Proposal) -> Array:
        start, stop = self.observation.start, self.observation.time
        return np.array(self.model.advance(proposal.members.T, start, stop, self.rng).T, order="C")

    def weigh(self, paths: Array, learned: Learned | None) -> Weighed:
        return Weighed(paths, None if self.observation.missing else weighed(paths, self.observation))

    def learn(self, weighed: Weighed, learned: Learned | None) -> Learned:
        if weighed.channels is None:
            return Learned(weighed.members, weighed.members, None, 1)
        geometry, seen, (moments, prior) = self.model.geometry, self.observation.seen, weighed.channels
        assert geometry is not None
        arrived, former = Span.of(weighed.members), None
        if learned and learned.analysis:
            former, patches, choice, calibration, inflation, _, _ = learned.analysis
            channels = moments.equivalent(prior, _LEAST_SHARES[choice.form])
        else:
            calibration, inflation = Calibration.carried_by(self.belief).after(moments)
            binding = (least for least in _LEAST_SHARES if not least or least > moments.share.min())
            forms = [moments.equivalent(prior, least).scaled(inflation) for least in binding]
            arrived = arrived.scaled(inflation)
            choice = cross_validated(geometry, seen, arrived, forms, _RIDGES, calibration.radius)
            channels, patches = forms[choice.form], patches_for(self.model, choice.radius)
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
        if not self.smooth:
            return step
        radius = Calibration.carried_by(step.belief).radius or 0.0
        earlier, later, geometry = self.belief.points.T, step.belief.points.T, self.model.geometry
        kernel = EnsembleBackwardKernel(
            earlier, learned.forecast, later, 1.0, geometry if radius else None, radius
        )
        return step._replace(backward_kernel=kernel)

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
        return Step(belief, diagnostics, prediction.innovations, doubt=prediction.doubt)
