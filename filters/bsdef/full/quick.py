"""BSDEF's step in up to three dimensions, where paths from the forecast can cover the posterior.

The proposal is then the kernels themselves, so a path's density value cancels and its weight is its likelihood. The
paths are a quasi-random design with each kernel's exact moments. New kernels are the moments of the cells of a tree.
Only if the weights collapse does the step fall back on the stages that learn a proposal.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from filters.bsdef.full.carried import Carried
from filters.bsdef.full.cells import cell_kernels, placed
from filters.bsdef.full.full_kernels import FullKernels
from filters.bsdef.full.linearisation import nonlinearity
from filters.bsdef.full.posterior import MixtureBackwardKernel
from filters.bsdef.full.window import LINEAR, crossed, noise_width
from filters.bsdef.kernel_filter import Settings
from filters.bsdef.learning import learn_from_shares
from filters.bsdef.monitor import Monitor, inflated, with_estimate
from filters.core.beliefs import Mixture
from filters.core.innovations import seen_in
from filters.core.intervals import Interval
from filters.core.step import Diagnostics, Step
from filters.numerics.gaussians import condition_joint, mean_and_cov, root_of
from filters.numerics.weights import Diverged, count_invalid, normalise, shares
from models import Model
from models.noise import GAUSSIAN
from models.numerics.arrays import Array, rows

_LEAST_SAMPLES = (12, 60, 300)  # in 1, 2 and 3 dimensions; with fewer, one kernel and a lag do better
_FEWEST_KERNELS = 4
_FEW_PATHS = 200  # a pass with fewer is doubled, since it could not hold enough kernels
# The effective share of the paths, for each dimension. With less, learning a proposal is cheaper than more of them.
_COLLAPSED = 0.013
_MOST_PASSES = 4  # they then cost about half as much as the stages
# Up to this ratio of the forecast's variance to the noise's, Kalman's update keeps twelve digits.
_WIDEST = 1e4
_DESIGN = 2**14  # points of the Sobol' sequence, of which each kernel takes a stretch


@functools.cache
def _design(dim: int) -> Array:
    from scipy.special import ndtri
    from scipy.stats import qmc

    return np.ascontiguousarray(ndtri(qmc.Sobol(dim, seed=0).random(_DESIGN) + 2.0**-31).T)


class _Weighed(NamedTuple):
    """The paths' `masses` in the forecast, and their `weights` in the posterior. `ess` is 0 if none has any."""

    masses: Array
    weights: Array
    loglik: float
    ess: float


class _Paths(NamedTuple):
    """Their states (d, n) at both ends of the interval, each one's kernel, and their log-likelihoods."""

    earlier: Array
    later: Array
    owners: Array
    likelihoods: Array

    def weighed(self, kernels: Mixture) -> _Weighed:
        masses = kernels.weights / np.bincount(self.owners)
        log_weights = self.likelihoods + np.log(masses).take(self.owners)
        if not math.isfinite(self.later.sum()):
            log_weights[~np.isfinite(self.later).all(axis=0)] = -np.inf
        try:
            return _Weighed(masses.take(self.owners), *normalise(log_weights))
        except Diverged:
            return _Weighed(masses.take(self.owners), np.zeros(len(log_weights)), -math.inf, 0.0)


@dataclass(frozen=True)
class QuickKernels(FullKernels):
    @staticmethod
    def suits(method: Settings, model: Model) -> bool:
        if model.dim > len(_LEAST_SAMPLES) or method.kernels < _FEWEST_KERNELS or not method.samples:
            return False
        return method.samples >= _LEAST_SAMPLES[model.dim - 1]

    def by_paths(self) -> Step:
        method, model, observation = self.method, self.model, self.observation
        past, runs = Carried.of(self.belief, with_lag=False), method.budget or math.inf
        # A budget is there to be spent.
        kernels, enough = past.kernels, method.budget or method.ess_target * method.samples
        interval = Interval(model, observation.start, *model.schedule(observation.start, observation.time))
        size = int(min(max(method.samples, min(2 * method.samples, _FEW_PATHS)), runs))
        affordable = size // (2 * (model.dim + noise_width(interval) + 1))  # kernels
        if affordable < len(kernels.weights):
            return self._by_stages(past, runs)

        paths = self._paths(kernels, kernels.weights, interval, size)
        if len(kernels.weights) == 1 and (exact := self._linear_step(past, paths)):
            return exact
        weighed, passes = paths.weighed(kernels), 1
        # A component that stands still, as a parameter does, would never forget the errors of the cells.
        stands_still = interval.substeps and (paths.later[:, 0] == paths.earlier[:, 0]).any()
        has_collapsed = weighed.ess < max(_COLLAPSED * model.dim * size, 1.5)
        if (stands_still or has_collapsed) and runs - size >= method.samples:
            return self._by_stages(past, runs - size)
        if not weighed.ess:
            raise Diverged("no sample has a finite, positive weight")
        while weighed.ess < enough and passes < _MOST_PASSES and (passes + 1) * size <= runs:
            # Further paths go to the kernels that the observation has favoured.
            more = self._paths(kernels, np.bincount(paths.owners, weighed.weights), interval, size)
            paths = _Paths(*map(np.hstack, zip(paths, more, strict=True)))
            weighed, passes = paths.weighed(kernels), passes + 1
        return self._weighed_step(past, paths, weighed, passes, min(method.kernels, affordable))

    def _weighed_step(self, past: Carried, paths: _Paths, weighed: _Weighed, passes: int, most: int) -> Step:
        observation, monitor = self.observation, past.monitor._replace(excess=0.0)
        present, sensor = Mixture(*cell_kernels(paths.later, weighed.weights, most)), observation.sensor
        if (
            self.method.widening
            and sensor.is_additive
            and sensor.distribution is GAUSSIAN
            and observation.count
        ):
            # The posterior's mean squared residual should average 1, as the squared innovation should.
            misfit = observation.log_constant - weighed.weights @ paths.likelihoods
            monitor = monitor.after(2 * misfit / observation.count, observation.count, GAUSSIAN)
        belief, diagnostics = self._carrying(past, present, monitor, passes)
        diagnostics.update(loglik=weighed.loglik, ess=weighed.ess, invalid=count_invalid(paths.likelihoods))
        kernel = None
        if observation.smoothing:
            owned = shares(present.log_terms(paths.later.T)) * weighed.weights
            pair = learn_from_shares(np.concatenate([paths.later, paths.earlier]), owned, most)
            kernel = MixtureBackwardKernel.of(pair, present, self.method.samples)
        return Step(
            belief,
            diagnostics,
            forecast=(paths.later.T, weighed.masses),
            backward_kernel=kernel,
            effective_samples=weighed.ess,
            alarm=monitor.excess > 0,
        )

    def _paths(self, kernels: Mixture, favour: Array, interval: Interval, size: int) -> _Paths:
        """`favour` says which kernels get the most."""
        dim, offsets = self.model.dim, self.rng.random(len(favour))
        design = _design(dim + noise_width(interval))
        controls, owners = placed(kernels.means, kernels.factors[0], favour, size, design, offsets)
        later = crossed(controls[:dim], controls[dim:], interval, self.observation.time, self.rng, -1.0)
        return _Paths(controls[:dim], later, owners, self.observation.log_likelihood(later.T))

    def _linear_step(self, past: Carried, paths: _Paths) -> Step | None:
        """Kalman's update from the paths' moments, which are exact if the model is linear. Otherwise None."""
        observation, sensor, joint = self.observation, self.observation.sensor, paths.later
        if not (sensor.is_additive and sensor.distribution is GAUSSIAN) or self.model.is_simulator:
            return None
        if not observation.missing:
            joint = np.concatenate([joint, rows(observation.residuals(joint.T))])
        if not math.isfinite(joint.sum()) or nonlinearity(joint) > LINEAR:
            return None
        dim, (mean, cov), loglik, innovations = self.model.dim, mean_and_cov(joint), 0.0, None
        if not observation.missing:
            variances = cov.diagonal()[dim:]
            if variances.max() > _WIDEST:
                return None
            innovations = -mean[dim:] / np.sqrt(1 + variances)
            mean, cov, evidence = condition_joint(mean, cov, dim, np.ones(len(variances)))
            loglik = evidence + observation.log_constant
        # The answer is exact however badly the model fits, so it raises no alarm.
        belief, diagnostics = self._carrying(
            past, Mixture.gaussian(mean, cov), past.monitor._replace(excess=0.0), 1
        )
        diagnostics.update(loglik=loglik, ess=len(paths.owners), invalid=0)
        kernel = None
        if observation.smoothing:
            pair = Mixture.gaussian(*mean_and_cov(np.concatenate([paths.later, paths.earlier])))
            kernel = MixtureBackwardKernel.of(pair, belief, self.method.samples)
        forecast, cov = mean_and_cov(paths.later)
        predicted = seen_in(observation, forecast, root_of(cov))
        return Step(belief, diagnostics, innovations, backward_kernel=kernel, predicted=predicted)

    def _carrying(
        self, past: Carried, present: Mixture, monitor: Monitor, passes: int
    ) -> tuple[Mixture, Diagnostics]:
        climate, kernels = with_estimate(past.climate, present.mean), present
        if share := self.method.widening * monitor.excess + monitor.model_error:
            kernels = inflated(present, share, climate)
        diagnostics = {
            "iterations": passes,
            "kernels": len(present.weights),
            "lag": 0,
            "fallbacks": 0,
            "widened": monitor.excess > 0,
            "model_error": monitor.model_error,
        }
        return Carried(kernels, [], [], None, monitor, climate).beside(present), diagnostics

    def _by_stages(self, past: Carried, runs_left: float) -> Step:
        method = replace(self.method, lag=0)
        if method.budget:
            samples = min(method.samples, self.samples_within(int(runs_left), method, self.model))
            method = replace(method, budget=int(runs_left), samples=samples)
        return FullKernels(method, self.model, past.beside(past.kernels), self.observation, self.rng).step()
