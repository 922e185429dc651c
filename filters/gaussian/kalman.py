"""The filter of Kalman (1960), which is exact for linear models.

forecast:  m ← F m + f,    P ← F P Fᵀ + Q
analysis:  K = P Hᵀ (H P Hᵀ + R)⁻¹,    m ← m + K (y − h(m)),    P ← P − K H P

It keeps a triangular root of P in place of P, so that a diffuse prior loses no digits.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from filters.core.needs import (
    require_additive_noise,
    require_gaussian_noise,
)
from filters.core.tangents import coarsest_precision
from filters.gaussian.gaussian_filter import Analysis, GaussianFilter, Linearisation, Loop
from filters.numerics.roots import Gaussian
from filters.numerics.strides import linear_rows
from models import InputError, Model, Observation
from models.arguments.shapes import affine_parts, is_affine
from models.model import in_use
from models.numerics.angles import wrapped
from models.numerics.arrays import Array, Field
from models.numerics.counters import UNCOUNTED
from models.numerics.differences import jacobian


@dataclass(frozen=True)
class KalmanFilter(GaussianFilter):
    """The Kalman filter, which is exact for a linear model with Gaussian noise.

    The matrices are read from the model's own functions, so any linear `models.sde` works. It has no
    settings.

    Examples:
        >>> run = models.linear(dim=2, steps=5).simulate(seed=0)
        >>> pipeline.assimilate(run.model, run.observations, "kalman").estimate.shape
        (5, 2)
    """

    def check(self, model: Model) -> None:
        require_gaussian_noise(model, zero=True)
        require_additive_noise(model, "ukf")
        if model.prior_sampler is not None:
            raise InputError("it needs a Gaussian prior; ekf takes the mean and covariance of any other")
        self.check_linear(model.example, model.times(1)[0], sensor=True)

    def check_linear(self, model: Model, time: float, sensor: bool) -> None:
        """Functions of the time or the inputs are checked again at each step."""
        functions = {"transition" if model.is_discrete else "drift": model.dynamics.field(time, model.u)}
        if sensor:
            functions["observation"] = model.sensor.observe
        for name, function in functions.items():
            if model.state_angles is None:
                is_linear = is_affine(function, model.prior_mean, model.prior.cov, coarsest_precision(model))
            else:
                is_linear = _is_affine_but_for_turns(model, function)
            if not is_linear:
                raise InputError(f"it needs a linear model, and this {name} is not linear; try ukf")

    def tangent(self, model: Model, function: Field, mean: Array, std: Array) -> tuple[Array, Array]:
        """A function's value and matrix at the mean. A function of angles is linear only within one turn."""
        if model.state_angles is not None:
            return local_tangent(model, function, mean, std)
        return affine_parts(function, mean, std)

    def linearised(self, model: Model, function: Field, state: Gaussian) -> Linearisation:
        value, matrix = self.tangent(model, function, state.mean, np.sqrt(np.square(state.root).sum(axis=1)))
        return Linearisation(np.array(value, float), matrix @ state.root, np.zeros((len(value), 0)))

    def loop(self, model: Model, step: float, count: int) -> Loop | None:
        # The model is linear a million deviations out, and from there its matrices show to the last digit.
        centre, scale = model.prior_mean, 2.0**20 * (model.prior.std + 1)
        uncounted = in_use(model, counters=UNCOUNTED)
        flow = affine_parts(partial(uncounted.flow, time=0.0, step=step, count=count), centre, scale)
        noise = self.moved(uncounted, Gaussian(centre, np.zeros((model.dim,) * 2)), 0.0, step, count).root
        parts = centre, *flow, *affine_parts(model.sensor.observe, centre, scale), noise
        lines = tuple(np.array(part, float, order="C") for part in parts)

        def rows(state: Gaussian, sensor: Any, values: Array, results: Any) -> Array:
            # As many as reading the matrix at each step takes.
            model.counters.model_steps += len(values) * count * (model.dim + 1)
            return linear_rows(*state, lines, sensor, values, results)

        return rows

    def analyse(self, model: Model, joint: Gaussian, observation: Observation) -> Analysis:
        if model.dynamics.varying or model.sensor.at:
            self.check_linear(model, observation.time, sensor=not observation.missing)
        if model.state_angles is None:
            observation = _unwrapped(observation, joint.mean[: model.dim])
        return super().analyse(model, joint, observation)


def local_tangent(model: Model, function: Field, mean: Array, std: Array) -> tuple[Array, Array]:
    """The value and the Jacobian, at the mean, of the model's flow or of its residuals."""
    return jacobian(function, mean, std, coarsest_precision(model), _signal_to_noise(model))


def _signal_to_noise(model: Model) -> float:
    """Residuals hide how large the sensor's own values are, and so how coarsely they are rounded."""
    cache = {} if model.cache is None else model.cache
    if "signal_to_noise" not in cache:
        assert model.sensor.noise is not None
        ratios = np.abs(model.sensor.observe(model.prior_mean[None])[0]) / model.sensor.noise.std
        cache["signal_to_noise"] = ratios.max(initial=1.0, where=np.isfinite(ratios))
    return cache["signal_to_noise"]


def _is_affine_but_for_turns(model: Model, function: Field) -> bool:
    """Whether its second differences vanish modulo 2π, around points far from the prior's mean too."""
    scales = (model.prior.std + 1) * np.logspace(-1, 2, 30)[:, None]
    centres, offsets = scales * np.random.default_rng(0).standard_normal((2, *scales.shape))
    centres += model.prior_mean
    bends = function(centres + offsets) + function(centres - offsets) - 2 * function(centres)
    return bool((np.abs(wrapped(bends)) < max(1e-8, 1e3 * coarsest_precision(model)) * scales.max()).all())


def _unwrapped(observation: Observation, mean: Array) -> Observation:
    """With each angle on the turn that is nearest to its prediction, so that the sensor is linear again."""
    sensor, values = observation.sensor, observation.values
    if sensor.angles is None or observation.missing:
        return observation
    predicted = sensor.observe(mean[None])[0]
    values = np.where(sensor.angles, predicted + wrapped(values - predicted), values)
    return Observation(replace(sensor, angles=None, at=None), values, observation.start, observation.time)
