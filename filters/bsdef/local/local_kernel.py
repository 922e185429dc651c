"""One step of the local form: run, weigh and learn, in as many passes as the interval is worth.

The kernel is an ensemble at the start of a window. A pass runs it to the observation, and learns from a power of the
likelihood. The powers add up to 1, and each pass starts from what the one before has learned, so it regresses over a
narrower kernel (Emerick and Reynolds, 2013). spending.py chooses the members, the passes and the window. After a
curved interval, density.py first weighs the members by a part of the likelihood.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from filters.bsdef.form import Form
from filters.bsdef.kernel_filter import Settings
from filters.bsdef.local.analysis import CHANNELS_AT_ONCE, Analysis
from filters.bsdef.local.calibration import (
    Evidence,
    Saturation,
    given_back,
    next_caution,
    removed_by,
    stretch_of,
)
from filters.bsdef.local.channels import weighed
from filters.bsdef.local.density import Weights
from filters.bsdef.local.memory import Memory, running_mean
from filters.bsdef.local.spending import Spending, has_choice, is_cheap, resized
from filters.bsdef.local.tapers import EARLIER, NOISE, PRESENT, radius_of
from filters.bsdef.monitor import with_estimate
from filters.bsdef.voids import void_share
from filters.core.beliefs import Ensemble
from filters.core.domains import truncated
from filters.core.intervals import Interval, extended, intervals_of, noisy_interval
from filters.core.smoothing import EnsembleBackwardKernel
from filters.core.step import Step
from filters.ensemble.ensemble_filter import inflated, predict
from filters.numerics.gaussians import centre, rotated
from filters.numerics.patches import patches_for
from filters.numerics.subspace import Subspace
from models import Model, Stream
from models.geometry import Geometry
from models.model import ModelInUse, in_use
from models.numerics.arrays import Array

_SAMPLES = 50
_MOST_SAMPLES = 200  # that a budget buys; the rotation grows as their square
_LINEAR = 1e-12  # a share of a variance that is rounding error


def _counts(passes: int, weights: Weights | None = None) -> dict[str, float]:
    """The diagnostics that both forms give."""
    return {"iterations": passes, "kernels": 1, "fallbacks": weights is None}


@dataclass(frozen=True)
class LocalKernel(Form):
    name = "as an ensemble"
    idle_settings = ("kernels", "ess_target", "antithetic", "fallback", "pending", "floor", "neighbours")

    @staticmethod
    def obstacle(model: Model) -> str:
        geometry, sensor = model.geometry, model.sensor
        if geometry is None or np.isnan(geometry.states).all():
            return "each component needs a place, in the model's layout or positions"
        if sensor.noise is None or not sensor.is_additive:
            return "it would weigh by the added noise, and not by the model's own log_likelihood"
        if sensor.noise.root.ndim > 1 and (len(sensor.noise.root) > CHANNELS_AT_ONCE or sensor.sites):
            return (
                f"it takes correlated noise only for up to {CHANNELS_AT_ONCE} channels that are not reports"
            )
        return ""

    @classmethod
    def start(cls, method: Settings, model: Model, rng: Stream) -> Ensemble:
        return Ensemble(model.sample_prior(method.samples, rng))

    @classmethod
    def usual_samples(cls, method: Settings, model: Model) -> int:
        return _MOST_SAMPLES if is_cheap(model) else _SAMPLES

    @classmethod
    def least_samples(cls, method: Settings, model: Model) -> int:
        return 2

    @classmethod
    def samples_within(cls, budget: int, method: Settings, model: Model) -> int:
        """The most that a step runs. It takes fewer where passes or a lag are worth more."""
        return min(budget, _MOST_SAMPLES)

    @cached_property
    def memory(self) -> Memory:
        method, model = self.method, self.model
        memory = Memory.of(self.belief)
        if memory is None:
            return Memory.first(method.samples, model.dim, model.input_dim, Spending.first(method, model))
        if self.observation.missing:  # there is nothing to learn at the window's start
            spending = memory.spending._replace(lag=0)
            return replace(memory, earliest=np.zeros(0), times=np.zeros(0), spending=spending)
        return memory

    @property
    def geometry(self) -> Geometry:
        assert self.model.geometry is not None
        return self.model.geometry

    @cached_property
    def times(self) -> list[float]:
        return [*self.memory.times.tolist(), self.observation.start, self.observation.time]

    @cached_property
    def inputs(self) -> Array:
        return extended(self.model, self.memory.inputs, len(self.times) - 1)

    @cached_property
    def intervals(self) -> list[Interval]:
        return intervals_of(in_use(self.model, replaces_failed=True), self.times, self.inputs)

    def step(self) -> Step:
        memory, observation = self.memory, self.observation
        start = memory.earliest if memory.earliest.size else self.belief.points.T
        start = resized(start, memory.spending.members(self.method, self.model), self.rng)
        noise = self._first_noise(start.shape[1])
        paths = self._run(start, noise)
        if observation.missing:
            step = Step(memory.beside(self._within_bounds(paths[-1])), {"loglik": 0.0, **_counts(1)})
        else:
            step = self._analysed(paths, noise)
        step = replace(step, forecast=(paths[-1].T, None))
        if not observation.smoothing:
            return step
        radius, after = step.diagnostics.get("chosen_radius", memory.radius), step.belief.points.T
        geometry = self.geometry if radius else None
        kernel = EnsembleBackwardKernel(paths[-2], paths[-1], after, 1.0, geometry, radius, in_patches=True)
        return replace(step, backward_kernel=kernel)

    def _analysed(self, first: list[Array], noise: Array | None) -> Step:
        """From the `first` paths: the members (d, N) at each of the window's times."""
        memory, observation, passes = self.memory, self.observation, self.memory.spending.passes
        prediction, evidence = predict(first[-1], observation), Evidence.of(weighed(first[-1], observation))
        caution = next_caution(memory.caution, evidence, is_first=not memory.tapers.steps)
        spending = self._next_spending(first)
        saturation = Saturation.of(first[-1], memory.climate)
        factors, alarms = self._inflation(evidence, saturation)
        paths = [inflated(members.copy(), np.sqrt(factors)) for members in first]
        powers = np.ones(len(observation.values))
        if weights := self._weights(paths, spending):
            paths, powers = [weights.moved(members) for members in paths], powers - weights.powers
            noise = None if noise is None else weights.moved(noise)

        kept = {PRESENT: -1, EARLIER: -1 - spending.lag} if spending.lag else {PRESENT: -1}
        before = np.concatenate([paths[place].var(axis=1, ddof=1) for place in kept.values()])
        left_out, stretch = saturation.left_out(caution), stretch_of(saturation, evidence, first[-1].shape[1])
        analysis = Analysis(self.geometry, observation, memory, paths[-1], left_out, stretch, powers / passes)
        for _ in range(passes - 1):
            paths, noise = self._again(analysis, paths, noise)
        # The last update is linear at every time of the window, so it needs no further run.
        learned = analysis.updated({kind: paths[place] for kind, place in kept.items()})
        joint = Subspace(*map(np.concatenate, zip(*learned.values(), strict=True)))
        removed = removed_by(before, joint.variance)
        widths = saturation.with_room(given_back(removed, caution))
        members = self._members(joint, widths, keeps_shape=weights is not None)
        present, *earliest = np.vsplit(members, len(kept))

        memory = Memory(
            analysis.learned_tapers(),
            spending,
            caution,
            radius_of(analysis.weights, self.geometry),
            with_estimate(memory.climate, learned[PRESENT].mean),
            analysis.variances,
            running_mean(memory.removed, removed[: self.model.dim]),
            self._within_bounds(earliest[0]) if earliest else np.zeros(0),
            np.array(self.times[-1 - spending.lag : -1]),
            self.inputs,
        )
        sources = analysis.weights[PRESENT].sum(axis=(0, 1))
        is_plain = passes == 1 and not weights and (factors == 1).all()
        diagnostics = {
            "loglik": analysis.loglik if is_plain else self._loglik(first[-1], left_out, stretch),
            **_counts(passes, weights),
            "lag": spending.lag,
            "members": present.shape[1],
            "curvature": spending.curvature,
            "chosen_radius": memory.radius,
            "averaged_share": sources[1] / (sources.sum() or 1.0),
            "sampling_share": caution,
            "adapted_inflation": math.sqrt(factors.mean()),
            "widened": alarms.mean(),
        }
        belief = memory.beside(self._within_bounds(present))
        return Step(
            belief, diagnostics, prediction.innovations, doubt=prediction.warning, alarm=bool(alarms.all())
        )

    def _weights(self, paths: list[Array], spending: Spending) -> Weights | None:
        """A lag is kept only where the intervals are straight. The first step has not learned a radius yet."""
        if not self.method.density_values or spending.lag or not self.memory.radius:
            return None
        return Weights.of(paths[-1], self.observation, self.model, self.memory.radius, spending.curvature)

    def _loglik(self, forecast: Array, left_out: Array, stretch: float) -> float:
        """From one pass over the forecast as it was made.

        A forecast that is widened to fit the observation would flatter the model. The evidence of several passes
        would magnify what each one leaves of a sharp channel's variance.
        """
        whole = np.ones(len(self.observation.values))
        analysis = Analysis(self.geometry, self.observation, self.memory, forecast, left_out, stretch, whole)
        analysis.swept({PRESENT: forecast})
        return analysis.loglik

    def _again(
        self, analysis: Analysis, paths: list[Array], noise: Array | None
    ) -> tuple[list[Array], Array | None]:
        """The paths and their noise after one more pass."""
        blocks = {PRESENT: paths[-1], EARLIER: paths[0]}
        if noise is None:
            learned = analysis.updated(blocks)
        else:
            learned = analysis.updated({**blocks, NOISE: noise})
            noise = learned[NOISE].members
        return self._run(self._within_bounds(learned[EARLIER].members), noise), noise

    def _first_noise(self, count: int) -> Array | None:
        """The interval's total noise (d, N) in deviations, if the step may have to run it again."""
        if self.model.is_deterministic or not has_choice(self.method, self.model):
            return None
        noise = self.rng.normals(count, self.model.dim).T
        centre(noise)
        return noise

    def _run(self, start: Array, noise: Array | None) -> list[Array]:
        paths = [start]
        for interval, stop in zip(self.intervals, self.times[1:], strict=True):
            assert isinstance(interval.model, ModelInUse)
            if noise is None:
                moved = interval.model.advance(paths[-1].T, interval.start, stop, self.rng)
            else:
                moved = interval.model.mended(
                    noisy_interval(paths[-1].T, noise, interval, self.rng), self.rng
                )
            paths.append(np.array(moved.T, order="C"))
        return paths

    def _next_spending(self, paths: list[Array]) -> Spending:
        if not has_choice(self.method, self.model):
            return Spending()
        middle = paths[0].mean(axis=1)[None]
        for interval in self.intervals:
            middle = interval.model.flow(middle, *interval[1:])
        squares, variances = (middle[0] - paths[-1].mean(axis=1)) ** 2, paths[-1].var(axis=1)
        ratios = [
            squares[part].sum() / (variances[part].sum() or math.inf) for part in self.geometry.variables
        ]
        curvature = math.sqrt(np.nan_to_num(ratios, posinf=0).max())
        void = void_share(squares > _LINEAR * variances, self.belief.points.var(axis=0), self.memory.climate)
        return self.memory.spending.after(curvature, void, self.method, self.model)

    def _inflation(self, evidence: Evidence, saturation: Saturation) -> tuple[Array, Array]:
        if not self.method.widening:
            return np.ones(self.model.dim), np.zeros(self.model.dim, bool)
        radius = self.memory.radius or self.geometry.spacing
        patches = patches_for(self.model, radius)
        tapers = patches.tapers(self.geometry, self.observation.seen, radius)
        factors, alarms = evidence.factors(tapers, patches.shares, self.memory.removed)
        return saturation.with_room(factors), alarms

    def _members(self, subspace: Subspace, factors: Array, keeps_shape: bool) -> Array:
        """A random rotation keeps a square-root update from breeding outliers, but makes the members Gaussian.

        Weights pull outliers in too, and they need the shape.
        """
        anomalies = Subspace(np.zeros(len(factors)), subspace.anomalies * factors[:, None]).members
        return (anomalies if keeps_shape else rotated(anomalies, self.rng)) + subspace.mean[:, None]

    def _within_bounds(self, members: Array) -> Array:
        if self.model.bounds is None:
            return members
        return truncated(members.copy(), self.model.bounds)
