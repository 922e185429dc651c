"""One step of BSDEF: guide, weigh by density values, choose the lag, learn kernels, and widen if need be."""

import numpy as np

from filters.bsdef.ablated import AblatedSolve
from filters.bsdef.carried import Carried, Pending
from filters.bsdef.channels import Channels
from filters.bsdef.guide import CAUTION, Guidance, guide, linear_update
from filters.bsdef.lag import STRAIGHT, bend, informed_lag, next_lag
from filters.bsdef.learning import floored, kernels_supported, learn, learn_from_shares, supports_mixture
from filters.bsdef.pool import Pool
from filters.bsdef.settings import Settings
from filters.bsdef.smoother import KernelLink
from filters.bsdef.vague import VAGUE, vague_step
from filters.bsdef.widening import Distrust, surprise_of, watch, widened, with_estimate
from filters.bsdef.window import Window
from filters.core.beliefs import Mixture
from filters.core.innovations import doubt_if_diffuse, of_kernels
from filters.core.intervals import extended
from filters.core.step import Diagnostics, WritableObservation
from filters.numerics.gaussians import mean_and_cov
from filters.numerics.weights import normalise, shares, temper
from models import Model, Observation, Stream
from models.numerics.arrays import Array, rows

_COLLAPSED = 0.02  # effective share of the samples below which tempering leaves nothing of the weights
_NEARLY_GAUSSIAN = 0.45  # effective share of one kernel's draws at which a second is not worth its noise
_LEAST_PER_VARIABLE = 3  # effective samples; with fewer, a weighted covariance is mostly noise
_LOST = 0.5  # chosen by hand: excess surprise at which the window's past is not to be trusted


class Step:
    """The work of one observation. Each stage leaves its results in attributes for the next."""

    def __init__(
        self,
        method: Settings,
        model: Model,
        belief: Mixture,
        observation: WritableObservation,
        rng: Stream,
    ) -> None:
        self.method, self.model, self.observation, self.rng = method, model, observation, rng
        self.past = past = Carried.of(belief)
        self.inputs = extended(model, past.inputs, len(past.times) + 1)
        self.window = Window(
            model, past.kernels, [*past.times, observation.start, observation.time], self.inputs
        )
        self.proposal, self.observations = self.window.prior, dict[int, Observation]({-1: observation})
        if past.pending:
            posterior = past.pending.posterior
            self.proposal = self.window.whitened(posterior.means[0], posterior.covs[0])
            self.observations[-2] = Observation(
                model.sensor,
                past.pending.values,
                self.window.times[-3],
                observation.start,
                self.window.legs[-2].model.u,
            )
        self.fits_mixture = method.density_values and supports_mixture(
            method.samples, past.kernels.means.shape[1]
        )
        self.ablation = None
        if method.solves_backwards:
            euler, draws = method.backward == "euler", method.backward_draws
            self.ablation = AblatedSolve(
                model, past.kernels, observation, rng, euler=euler, draws=draws, divergence=method.divergence
            )

    def taken(self) -> tuple[Mixture, Diagnostics]:
        self.guidance = self._guide()
        if self.guidance and not self.observation.missing:
            self._predict(self.guidance)
            widest = self.predicted[0][1].diagonal().max()
            is_vague = widest > VAGUE and not self.window.lag  # as after a long gap
            if is_vague and (
                exact := vague_step(self.model, self.past.kernels, self.observation, self.method.samples)
            ):
                return exact
            self.observation.doubt = doubt_if_diffuse(widest)
        self._weigh()
        present = self._kernels_for(self.pool.paths.states[-1])
        if self.observation.wants_link:
            pair = self._kernels_for(np.concatenate(self.pool.paths.states[:-3:-1]), is_pair=True)
            self.observation.link = KernelLink.of(pair, present, self.method.samples)
        surprise, excess, self.distrust = self._watch()
        loglik = self.evidence - (self.past.pending.loglik if self.past.pending else 0.0)
        self.gains = [*self.past.gains, self._gain(loglik)]
        # A simulator's noise is not in the origin, so a lagged kernel would forget what was learned about it.
        lag = (
            0 if self.collapsed or excess > _LOST or self.ablation or self.model.is_simulator else self._lag()
        )
        kernels, pending = self._lagged(lag, len(present.weights)) if lag else (present, None)
        climate = with_estimate(self.past.climate, present.mean)
        if share := self.method.widening * excess + self.distrust.model_error:
            kernels = widened(kernels, share, climate)
        if self.method.floor and self._bend() > STRAIGHT and not self._noise_has_density():
            kernels = floored(kernels, self.method.floor)
        times, gains = self.window.times[-1 - lag : -1], self.gains[len(self.gains) - lag :]
        carried = Carried(
            kernels,
            times,
            gains,
            pending,
            surprise,
            climate,
            self.inputs if self.model.input_dim else None,
            self.distrust,
        )
        return carried.beside(present), {
            "loglik": loglik,
            "ess": self.ess,
            "rounds": self.rounds + (self.guidance.rounds if self.guidance else 0),
            "kernels": len(present.weights),
            "lag": lag,
            "fallbacks": self.linear,
            "widened": excess > 0,
            "model_error": self.distrust.model_error,
            "invalid": self.pool.invalid,
        }

    def _noise_has_density(self) -> bool:
        return self.model.is_simulator or self.model.noise_at(self.observation.start).has_density

    def _guide(self) -> Guidance | None:
        method = self.method
        if not self.model.sensor.is_additive or not method.guide or method.backward == "none":
            return None
        if all(each.missing for each in self.observations.values()):
            return None
        self.channels = Channels(self.model, self.observations)
        return guide(self.window, self.proposal, self.channels, method.rounds, method.samples, self.rng)

    def _predict(self, guidance: Guidance) -> None:
        """Sets the moments of the residuals under each kernel of the forecast, and the innovations."""
        residuals, weights = rows(self.observation.residuals(guidance.forecast.T)), self.proposal.weights
        self.predicted = [mean_and_cov(guidance.draws.of(residuals, k)) for k in range(len(weights))]
        means, variances = np.array([(mean, cov.diagonal()) for mean, cov in self.predicted]).transpose(
            1, 2, 0
        )
        self.observation.innovations = of_kernels(means.copy(), np.sqrt(1 + variances, order="C"), weights)

    def _weigh(self) -> None:
        """Draw paths until enough of them count. Sets the pool, its weights, and what they tell."""
        method, dim, rng = self.method, self.window.dim, self.rng
        self.pool = pool = Pool(
            self.window, self.observations, self.fits_mixture, self.ablation.tilt if self.ablation else None
        )
        if self.guidance:
            if self.fits_mixture:
                pool.sample(self.proposal, method.samples, rng, method.antithetic)
            self.proposal = self.guidance.proposal
        # In many dimensions the weights know less about the proposal than the guide does.
        most = 1 if method.backward == "none" or (self.guidance and not self.fits_mixture) else method.rounds
        for self.rounds in range(1, most + 1):
            self.draws, self.paths = pool.sample(self.proposal, method.samples, rng, method.antithetic)
            if self.guidance and self.rounds == 1:
                pool.drop_if_needless()
            size, log_weights = self.draws.standard.shape[1], pool.log_weights
            self.weights, self.evidence, self.ess = normalise(log_weights)
            if self.rounds == 1:
                self.effective_share = self.ess / size
                if not self.guidance:
                    masses = np.tile(
                        np.repeat(self.proposal.weights / self.draws.counts, np.diff(self.draws.ends)), 2
                    )
                    self.observation.forecast = self.paths.states[-1].T, masses
            least = max(method.ess_target * size, min(_LEAST_PER_VARIABLE * dim, 0.9 * size))
            if self.ess >= least:
                break
            self.weights = temper(log_weights, least)
            if self.rounds < most:
                count = max(self._most_kernels(dim), len(self.proposal.weights))
                self.proposal = learn(self.proposal, pool.paths.points.T, self.weights, count)
        self.collapsed = self.ess < _COLLAPSED * size
        # A linear update of the guide's paths is the safe answer where the weights say nothing.
        self.linearisable = (
            self.guidance is not None and len(self.proposal.weights) == 1 and not self.fits_mixture
        )
        unusable = self.collapsed or size < _LEAST_PER_VARIABLE * dim
        self.linear = self.linearisable and (
            not method.density_values or (unusable and method.fallback and not self.ablation)
        )
        if self.linear:
            finite = np.isfinite(log_weights)
            self.weights = finite / finite.sum()

    def _most_kernels(self, dim: int) -> int:
        method = self.method
        nearly_gaussian = len(self.proposal.weights) == 1 and self.effective_share > _NEARLY_GAUSSIAN
        if nearly_gaussian and not supports_mixture(method.samples, dim):
            return 1
        is_gaussian = self.pool.is_exact or (len(self.proposal.weights) == 1 and self.observation.missing)
        if is_gaussian and not self.model.is_simulator and self._bend() <= STRAIGHT:
            return 1  # a split could only follow the noise of the draws
        supported = int(kernels_supported(method.samples, dim)) if method.density_values else 1
        return min(method.kernels, max(supported, 1))

    def _kernels_for(self, values: Array, is_pair: bool = False) -> Mixture:
        """The density of some values (m, n) of the pool's paths, given all the observations."""
        if self.linear and is_pair:
            # Given the later state, the newest observation says nothing more about the earlier one.
            kernels = self._linear_update(values, self.channels, 1.0)[1]
        elif self.linear:
            kernels = self._linear_update(values, self.channels, 1.0)[0]
        else:
            owned = self.weights[None]
            if len(self.proposal.weights) > 1:
                owned = shares(self.proposal.log_terms(self.pool.paths.points.T)) * self.weights
            kernels = learn_from_shares(values, owned, self._most_kernels(len(values)))
        if is_pair:
            return kernels
        if not (self.fits_mixture or self.linear):
            # Uneven weights add noise to a covariance, and noise shrinks its volume by about this factor.
            noise = len(values) * (self.weights @ self.weights - 1 / len(self.weights))
            kernels = Mixture(kernels.weights, kernels.means, kernels.covs * (1 + noise))
        if self.method.covariance == "diagonal":
            return Mixture(kernels.weights, kernels.means, kernels.covs * np.eye(len(values)))
        return kernels

    def _linear_update(
        self, values: Array, channels: Channels, caution: float
    ) -> tuple[Mixture, Mixture, float]:
        signals = channels.signals(self.paths.states)
        return linear_update(self.paths.points, values, signals, self.weights, channels, caution)

    def _lagged(self, lag: int, modes: int) -> tuple[Mixture, Pending | None]:
        """The kernels `lag` observations back.

        Where the samples are too few for the weights to shape even one kernel well, that kernel takes in each
        observation a step late, when the next has shown better where to linearise.
        """
        origins, method = self.window.origins_from(self.pool.paths, self.window.lag + 1 - lag), self.method
        waits = method.pending and method.covariance == "full" and not self.observation.missing
        scarce = kernels_supported(method.samples, len(origins)) < 1
        if not (waits and scarce and self.linearisable and modes == 1):
            return self._kernels_for(origins), None
        earlier = Channels(self.model, {at: each for at, each in self.observations.items() if at != -1})
        kernel, posterior, evidence = self._linear_update(origins, earlier, CAUTION)
        return kernel, Pending(self.observation.values, self.evidence - evidence, posterior)

    def _bend(self) -> float:
        """That of the heaviest kernel's newest states."""
        draws, k = self.draws, int(self.proposal.weights.argmax())
        standard = draws.of(draws.standard, k) if self.window.has_bridges else None
        return bend(draws.of(self.paths.states[-1], k), standard)

    def _gain(self, loglik: float) -> float:
        """The information in the observation: the Kullback–Leibler divergence of posterior from forecast."""
        counted = self.weights > 0
        return max(float(self.weights[counted] @ self.pool.newest[counted]) - loglik, 0.0)

    def _lag(self) -> int:
        method = self.method
        lag = next_lag(self.window, self.effective_share, self._bend(), method.samples, method.kernels)
        return min(self.distrust.lag(lag), method.lag, informed_lag(self.gains, self.model.dim))

    def _watch(self) -> tuple[float, float, Distrust]:
        """The running surprise, its excess if the model is not linear, and what that says about the model."""
        observation, distribution = self.observation, self.model.sensor.distribution
        if observation.missing or not self.method.widening:
            return self.past.surprise, 0.0, self.past.distrust
        if self.guidance:
            surprise, count = surprise_of(self.predicted, distribution), len(self.predicted[0][0])
        else:  # with no innovations, it is how far the observation moved the origin
            count = self.window.dim
            surprise = self.weights @ np.square(self.pool.paths.points).sum(axis=0) / count
        running, excess = watch(self.past.surprise, surprise, count, distribution)
        excess = excess if excess and not self._is_linear() else 0.0
        return running, excess, self.past.distrust.after(surprise, excess > 0, count, distribution)

    def _is_linear(self) -> bool:
        """On a linear model the answer is exact, however badly the model fits the data."""
        values = self.paths.states[-1]
        if self.model.sensor.is_additive:
            values = np.concatenate([values, rows(self.observation.residuals(values.T))])
        return bend(self.draws.of(values, int(self.proposal.weights.argmax()))) <= STRAIGHT
