"""One step of the full form: propose, run, weigh and learn, for as long as that helps and the budget lasts.

The first passes linearise, until the proposal has settled. Density values then weigh its paths, and in few
dimensions they go on to improve it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from filters.bsdef.form import Form
from filters.bsdef.full.carried import Carried, Pending
from filters.bsdef.full.diffuse import DIFFUSE, diffuse_step, marked
from filters.bsdef.full.linearisation import (
    LEFTOVER_VARIANCE_FACTOR,
    Channels,
    Forecast,
    divergence,
    linearised,
    nonlinearity,
)
from filters.bsdef.full.posterior import (
    LinearPosterior,
    MixtureBackwardKernel,
    Pool,
    Posterior,
    WeightedPosterior,
)
from filters.bsdef.full.window import (
    EVEN,
    LINEAR,
    Draws,
    Paths,
    Proposal,
    Window,
    allot,
    draw,
    informed_lag,
    next_lag,
    void_share_of,
)
from filters.bsdef.kernel_filter import Settings
from filters.bsdef.learning import floored, kernels_supported, learn, parameters_of, supports_mixture
from filters.bsdef.monitor import Monitor, inflated, with_estimate
from filters.bsdef.trust import trusted_kernel
from filters.bsdef.voids import void_steps_after
from filters.core.beliefs import Mixture
from filters.core.innovations import warning_if_diffuse
from filters.core.step import Step
from models import Model, Observation, Stream
from models.numerics.arrays import Array, rows
from models.priors import Kernels

_FEWEST_SAMPLES = 200  # with half as many, the error on strongly nonlinear Lorenz-96 was up to 50% larger
MIXTURE_SAMPLES = 1000  # enough for four kernels in up to seven dimensions
_NEARLY_LINEAR = 0.1  # the share that a line may leave, for density values to add nothing
# A proposal has settled when it moves by less than this, in its own variances. Such a move costs a tenth of the ESS.
_SETTLED = 0.1
_NEGLIGIBLE = 0.02  # a move of the proposal, times the share of the variance that the line has left


class Learned(NamedTuple):
    """What the passes have found. `kernels` is the next proposal."""

    kernels: Mixture
    first: Paths
    last: Paths
    pool: Pool | None
    linearisations: int = 0
    is_settled: bool = False
    weighings: int = 0  # passes after the proposal had settled
    effective_share: float = 1.0  # of the first of those, and until then 1 or 0 as the line is good or not
    is_line_good: bool = False
    is_done: bool = False


@dataclass(frozen=True)
class FullKernels(Form):
    """Each stage returns a new value, and changes none. `learned` is None before the first pass."""

    name = "with full covariances"
    idle_settings = ("neighbours",)

    @classmethod
    def start(cls, method: Settings, model: Model, rng: Stream) -> Mixture:
        return marked(model, method.prior_kernels(model, rng))

    @classmethod
    def usual_samples(cls, method: Settings, model: Model) -> int:
        if not model.sensor.is_additive:
            return max(MIXTURE_SAMPLES, 100 * model.dim)  # the weights alone must find the proposal
        if supports_mixture(MIXTURE_SAMPLES, model.dim):
            return MIXTURE_SAMPLES
        # Process noise adds its variables for each interval, and these samples pay for a lag of one.
        return max(_FEWEST_SAMPLES, (5 if model.is_deterministic else 25) * model.dim)

    @classmethod
    def least_samples(cls, method: Settings, model: Model) -> int:
        has_draws = not (model.is_deterministic or model.is_simulator)
        width = model.example.noise_at(model.prior_time or 0.0).width if has_draws else 0
        kernels = len(model.prior_sampler.weights) if isinstance(model.prior_sampler, Kernels) else 1
        return 2 * kernels * (model.dim + width + 2)

    @classmethod
    def samples_within(cls, budget: int, method: Settings, model: Model) -> int:
        """It leaves room for three passes, if it can."""
        return max(min(cls.usual_samples(method, model), budget // 3), cls.least_samples(method, model))

    @cached_property
    def past(self) -> Carried:
        return Carried.of(self.belief)

    @cached_property
    def window(self) -> Window:
        times = [*self.past.times, self.observation.start, self.observation.time]
        return Window(self.model, self.past.kernels, times, self.past.inputs)

    @cached_property
    def observations(self) -> dict[int, Observation]:
        """Those that the kernels do not hold yet, earliest first, by their place among the window's times."""
        if not (pending := self.past.pending):
            return {-1: self.observation}
        (start, time), inputs = self.window.times[-3:-1], self.window.intervals[-2].model.u
        earlier = Observation(
            self.model.sensor, pending.values, start, time, inputs, counters=self.model.counters
        )
        return {-2: earlier, -1: self.observation}

    @property
    def forecast_kernels(self) -> Mixture:
        """The control vector's density, given all the earlier observations."""
        return self.window.whitened(self.past.pending.posterior) if self.past.pending else self.window.prior

    @cached_property
    def channels(self) -> Channels:
        return Channels(self.model, self.observations)

    @cached_property
    def can_linearise(self) -> bool:
        return self.model.sensor.is_additive and not all(each.missing for each in self.observations.values())

    @cached_property
    def follows_modes(self) -> bool:
        """Then all the weighed passes are pooled, and the first of them is drawn from the prior."""
        return supports_mixture(self.method.samples, len(self.window.mean))

    @property
    def is_scarce(self) -> bool:
        """Whether the samples are too few for the weights to shape even one kernel well."""
        return kernels_supported(self.method.samples, len(self.window.mean)) < 1

    def step(self) -> Step:
        if "roots" in self.belief.carried and (exact := self._diffuse_step(self.belief)):
            return exact
        return self.by_paths()

    def by_paths(self) -> Step:
        learned, runs_left = None, self.method.budget or math.inf
        while proposal := self.propose(learned, runs_left):
            paths = self.run(proposal)
            weighed = self.weigh(paths, learned)
            learned = self.learn(weighed, learned)
            runs_left -= proposal.runs
        assert learned is not None
        return self.conclude(learned)

    def propose(self, learned: Learned | None, runs_left: float) -> Proposal | None:
        """Where the next paths start, and the model runs that they cost. None if no pass is worth them."""
        if learned and learned.is_done:
            return None
        window, samples = self.window, self.method.samples
        kernels = learned.kernels if learned else self.forecast_kernels
        linearises, intervals = self.can_linearise and not (learned and learned.is_settled), window.lag + 1
        few = max(min(2 * window.dim + 8, samples // 4), window.dim + 2)  # pairs, which are enough for a line
        pairs = np.full(len(kernels.weights), few)
        leaves_enough = (2 * pairs.sum() + samples) * intervals <= runs_left
        is_small = (
            linearises
            and (learned is not None or not self.follows_modes)
            and (leaves_enough or (window.lag > 0 and self._prefers_lag(kernels)))
        )
        if not is_small:
            pairs = allot(kernels.weights, samples, window.dim + 2)
        runs, former = 2 * int(pairs.sum()) * intervals, learned.last.proposal if learned else None
        if former and former.is_weighed and runs > runs_left:
            return None
        is_weighed = not (is_small and self.follows_modes)
        if former and linearises and np.array_equal(former.draws.counts, 2 * pairs):
            # With the same draws, only a real change of the proposal shows as one.
            return former._replace(kernels=kernels, is_weighed=is_weighed)
        draws = self.draw(pairs, linearises)
        bridges = self.rng.bit_generator.state if window.has_bridges else None
        return Proposal(kernels, draws, bridges, linearises, is_weighed, runs)

    def draw(self, pairs: Array, linearises: bool) -> Draws:
        return draw(pairs, self.window.dim, self.rng)

    def run(self, proposal: Proposal) -> Paths:
        return self.window.run(proposal, self.rng)

    def log_density_values(self, paths: Paths) -> Array:
        """Without their exponential of the divergence, which the proposal's density has too."""
        return self.window.log_prior(paths.points)

    def weigh(self, paths: Paths, learned: Learned | None) -> tuple[Paths, Pool | None]:
        earlier = learned.pool if learned else None
        if not paths.proposal.is_weighed:
            return paths, earlier
        pool = Pool.of(paths, self.log_density_values(paths), self.observations, self.method.ess_target)
        return paths, earlier.joined(pool) if earlier and self.follows_modes else pool

    def learn(self, weighed: tuple[Paths, Pool | None], learned: Learned | None) -> Learned:
        paths, pool = weighed
        learned = learned or Learned(paths.proposal.kernels, paths, paths, pool)
        learned = learned._replace(last=paths, pool=pool)
        return self._linearise(learned) if paths.proposal.linearises else self._refit(learned)

    def _linearise(self, learned: Learned) -> Learned:
        if not (found := linearised(self.window.prior, learned.last, self.channels)):
            return learned._replace(is_settled=True)
        kernels, change, unexplained = found
        count = learned.linearisations + 1
        is_settled = change < _SETTLED or change * unexplained < _NEGLIGIBLE or count == self.method.rounds
        is_line_good = unexplained < _NEARLY_LINEAR
        return learned._replace(
            kernels=kernels,
            linearisations=count,
            is_settled=is_settled,
            effective_share=float(is_line_good),
            is_line_good=is_line_good,
            is_done=is_settled and is_line_good and self.window.lag > 0 and self.may_skip_weighing(kernels),
        )

    def may_skip_weighing(self, kernels: Mixture) -> bool:
        """Over a lag that pass is dear, and few samples can hardly improve on a good line."""
        return len(kernels.weights) == 1 and self.is_scarce and not self.window.has_bridges

    def _prefers_lag(self, kernels: Mixture) -> bool:
        """Weights from fewer paths than a kernel has parameters are worth less than the lag that their runs can buy."""
        return self.method.samples < parameters_of(self.window.dim) and self.may_skip_weighing(kernels)

    def _refit(self, learned: Learned) -> Learned:
        pool = learned.pool
        assert pool is not None
        share = learned.effective_share if learned.weighings else pool.effective_share
        learned = learned._replace(weighings=learned.weighings + 1, effective_share=share)
        # In many dimensions the weights know less about the proposal than the linearisation does.
        knows_less = learned.linearisations > 0 and not self.follows_modes
        if pool.is_enough or knows_less or learned.weighings == self.method.rounds:
            return learned._replace(is_done=True)
        count = max(self.most_kernels(learned, self.window.dim), len(learned.kernels.weights))
        return learned._replace(kernels=learn(learned.kernels, pool.points.T, pool.weights, count))

    def is_unimodal(self, learned: Learned) -> bool:
        """Whether one linear update of the last paths can stand for the posterior."""
        return learned.linearisations > 0 and len(learned.kernels.weights) == 1 and not self.follows_modes

    def most_kernels(self, learned: Learned, dim: int) -> int:
        samples, is_single = self.method.samples, len(learned.last.proposal.kernels.weights) == 1
        if is_single and learned.effective_share > EVEN and not supports_mixture(samples, dim):
            return 1
        is_gaussian = (learned.pool and learned.pool.is_exact) or (is_single and self.observation.missing)
        if is_gaussian and not self.model.is_simulator and self._nonlinearity(learned.last) <= LINEAR:
            return 1  # a split could only follow the noise of the draws
        return min(self.method.kernels, max(int(kernels_supported(samples, dim)), 1))

    def trusts_weights(self, learned: Learned) -> bool:
        assert learned.pool is not None
        return learned.weighings > 0 and learned.pool.is_usable

    def posterior(self, learned: Learned) -> Posterior:
        assert learned.pool is not None
        if self.is_unimodal(learned) and not self.trusts_weights(learned):
            information = divergence(learned.kernels, learned.first.proposal.kernels)
            return LinearPosterior(learned.pool, self.channels, information)
        return WeightedPosterior(learned.pool, lambda dim: self.most_kernels(learned, dim))

    def kernels_of(self, posterior: Posterior, values: Array) -> Mixture:
        return posterior.kernels_of(values)

    def conclude(self, learned: Learned) -> Step:
        """The density at the present, which carries the kernels for the next step."""
        observation, past, pool = self.observation, self.past, learned.pool
        assert pool is not None
        forecast = None
        if learned.linearisations and not observation.missing:
            forecast = Forecast.of(learned.first, observation)
            is_diffuse = forecast.widest > DIFFUSE and not self.window.lag  # as after a long gap
            if is_diffuse and (exact := self._diffuse_step(past.kernels)):
                return exact
        posterior = self.posterior(learned)
        present = self.kernels_of(posterior, posterior.paths.states[-1])
        is_unchecked = isinstance(posterior, LinearPosterior) and pool.has_collapsed  # by any weights
        if is_unchecked and not self._is_linear(learned.last):
            present = trusted_kernel(learned.first.states[-1], present)
        loglik = posterior.evidence - (past.pending.loglik if past.pending else 0.0)
        monitor = self._monitor(learned, posterior, forecast)
        information = [*past.information, posterior.information(loglik)]
        climate = with_estimate(past.climate, present.mean)
        void = void_share_of(learned.last, present, climate)
        # The rest of the state would keep the lag long, and what its line leaves would widen a void without end.
        lag = 0 if void else self.next_lag(learned, monitor, information)
        kernels, pending = self.lagged(learned, posterior, lag, present)
        carried = Carried(
            self._widened(kernels, learned, monitor, climate),
            self.window.times[-1 - lag : -1],
            information[len(information) - lag :],
            pending,
            monitor,
            climate,
            self.window.inputs if self.model.input_dim else None,
            past.void_steps if observation.missing else void_steps_after(past.void_steps, void),
        )
        passes = learned.linearisations + learned.weighings
        diagnostics = {
            "loglik": loglik,
            "ess": pool.ess,
            "iterations": passes,
            "kernels": len(present.weights),
            "lag": lag,
            "fallbacks": isinstance(posterior, LinearPosterior),
            "widened": monitor.excess > 0,
            "model_error": monitor.model_error,
            "invalid": pool.invalid,
        }
        step = Step(carried.beside(present), diagnostics, alarm=monitor.excess > 0)
        if not isinstance(posterior, LinearPosterior):
            step = replace(step, effective_samples=pool.ess)
        if self.observation.smoothing:
            pair = posterior.pair()
            step = replace(step, backward_kernel=MixtureBackwardKernel.of(pair, present, self.method.samples))
        step = replace(step, forecast=(learned.first.states[-1].T, learned.first.proposal.masses))
        if forecast:
            return replace(step, innovations=forecast.innovations, doubt=warning_if_diffuse(forecast.widest))
        return step

    def next_lag(self, learned: Learned, monitor: Monitor, information: list[float]) -> int:
        assert learned.pool is not None
        # A simulator's noise is not in the control vector, so lagged kernels would forget what was learned about it.
        if self.model.is_simulator or (learned.weighings and learned.pool.has_collapsed):
            return 0
        method, curved = self.method, self._nonlinearity(learned.last)
        wanted = next_lag(self.window, learned.effective_share, curved, method.samples, method.kernels)
        each = learned.first.points.shape[1]
        if learned.is_line_good and self._prefers_lag(learned.kernels):
            paths = learned.linearisations * each
        else:  # the last pass may need all the samples
            paths = (learned.linearisations + learned.weighings - 1) * each + method.samples
        affordable = self.affordable_lag(paths)
        return min(wanted, affordable, monitor.longest_lag(wanted), informed_lag(information, self.model.dim))

    def affordable_lag(self, paths: int) -> int:
        """The longest lag at which the budget pays for so many paths in a step. Each costs a run for each interval."""
        if self.method.budget is None:
            return self.method.lag
        return min(self.method.lag, max(self.method.budget // paths - 1, 0))

    def may_wait(self, learned: Learned, dim: int) -> bool:
        """Whether the lagged kernel takes in the observation a step late, when it is known better where to linearise.

        That helps where the samples are too few for the weights to shape even one kernel well.
        """
        is_scarce = kernels_supported(self.method.samples, dim) < 1
        # Reports that move have other places at the next step, so their values alone cannot wait.
        return (
            is_scarce
            and self.is_unimodal(learned)
            and not (self.observation.missing or (self.model.layout and self.model.sensor.moves))
        )

    def lagged(
        self, learned: Learned, posterior: Posterior, lag: int, present: Mixture
    ) -> tuple[Mixture, Pending | None]:
        """The kernels `lag` observations back."""
        controls = self.window.controls_from(posterior.paths, self.window.lag + 1 - lag)
        if not (lag and len(present.weights) == 1 and self.may_wait(learned, len(controls))):
            kernels = self.kernels_of(posterior, controls) if lag else present
            return kernels if self.follows_modes else posterior.steadied(kernels), None
        earlier = Channels(self.model, {at: each for at, each in self.observations.items() if at != -1})
        regression = posterior.regression(controls, self.channels)
        kernel, evidence = regression.given(earlier, LEFTOVER_VARIANCE_FACTOR)
        latest = posterior.gaussian_of(regression)
        return kernel, Pending(self.observation.values, posterior.evidence - evidence, latest)

    def _monitor(self, learned: Learned, posterior: Posterior, forecast: Forecast | None) -> Monitor:
        if self.observation.missing or not self.method.widening:
            return self.past.monitor
        distribution = self.model.sensor.distribution
        if forecast:
            square, count = forecast.normalised_square(distribution), len(forecast.innovations)
        else:  # with no innovations, it is how far the observation moved the control vector
            count = self.window.dim
            square = posterior.weights @ np.square(posterior.paths.points).sum(axis=0) / count
        # On a linear model the answer is exact, however badly the model fits the data.
        return self.past.monitor.after(square, count, distribution, lambda: self._is_linear(learned.last))

    def _widened(self, kernels: Mixture, learned: Learned, monitor: Monitor, climate: Array) -> Mixture:
        method, model = self.method, self.model
        if share := method.widening * monitor.excess + monitor.model_error:
            kernels = inflated(kernels, share, climate)
        if not method.floor or model.is_simulator or model.noise_at(self.observation.start).has_density:
            return kernels
        return floored(kernels, method.floor) if self._nonlinearity(learned.last) > LINEAR else kernels

    def _nonlinearity(self, paths: Paths) -> float:
        proposal = paths.proposal
        standard = proposal.of_heaviest(proposal.draws.standard) if self.window.has_bridges else None
        return nonlinearity(proposal.of_heaviest(paths.states[-1]), standard)

    def _is_linear(self, paths: Paths) -> bool:
        values = paths.states[-1]
        if self.model.sensor.is_additive:
            values = np.concatenate([values, rows(self.observation.residuals(values.T))])
        return nonlinearity(paths.proposal.of_heaviest(values)) <= LINEAR

    def _diffuse_step(self, kernels: Mixture) -> Step | None:
        return diffuse_step(
            self.model, kernels, self.observation, self.method.samples, self.observation.smoothing
        )
