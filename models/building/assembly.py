"""The arguments of `sde` or `discrete`, checked and put together as a model."""

import contextlib
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from models.arguments.inputs import as_inputs, example_inputs
from models.arguments.settings import Count, InputError, ModelWarning, Positive, SettingError, check
from models.arguments.shapes import check_vectorised, probe_points, smallest_dimension
from models.arguments.signatures import Named, named, named_noise
from models.building.sensors import make_sensor
from models.distributions.noise import Noise, StateNoise, index_mask, numbers
from models.distributions.priors import (
    Sampler,
    gathered_prior,
    gaussian_prior,
    gaussian_sampler,
    mixture_prior,
    sampled_prior,
)
from models.dynamics.continuous import Dynamics, Integrator
from models.dynamics.discrete import Map, Simulator
from models.dynamics.exact import ExactDynamics
from models.model import Geometry, Model, inputs_of
from models.numerics.arrays import Array
from models.numerics.differences import DOUBLE, SINGLE, precision_of
from models.sensors.operators import OPERATORS

Arguments = dict[str, Any]
_WIDEST_ANGLE = 1.0  # radians; a Gaussian prior with a larger deviation reaches round the circle
_TRIAL_PATHS, _TRIAL_STEPS = 50, 50  # enough to see a fraction that comes once in 500 steps


def assemble(kind: str, given: Arguments) -> Model:
    """`kind` names the argument that moves the state: drift, transition or sample_transition."""
    prior_time = check("prior_time", float | None, given["prior_time"])
    dt, steps = check("dt", Positive, given["dt"]), check("steps", Count, given["steps"])
    start, (input_dim, inputs) = prior_time or 0.0, _inputs(given, steps, (prior_time or 0.0) + dt)
    u = example_inputs(inputs, input_dim, start + dt)
    is_random = kind == "sample_transition"
    move = named(kind, given[kind], "x, rng" if is_random else "x", input_dim)
    observe = named(
        "observe", OPERATORS["identity"] if given["observe"] is None else given["observe"], "x", input_dim
    )
    level = _Level(kind, given, input_dim, dt)

    def moved(x: Array) -> Array:
        return move.at(start, u)(x, *[np.random.default_rng(0)] * is_random)

    def inferred_size() -> int:
        sized = {name: given[name] for name in ("prior_mean", "prior_std", "prior_cov")}
        arrays = (
            numbers(k, v) for k, v in {**sized, level.name: level.value(start, u)}.items() if v is not None
        )
        size = next((len(array) for array in arrays if array.ndim), None)
        if not size and getattr(given[kind], "is_program", False):
            raise InputError("give dim, a layout, or a vector as prior_mean, to say how large the state is")
        return size or smallest_dimension(moved, observe.at(start + dt, u), not is_random)

    mean, prior, sampler = _prior(given, inferred_size)
    is_angle = None
    if np.size(given["state_angles"]) and given["state_angles"] is not None:
        is_angle = index_mask("state_angles", given["state_angles"], len(mean))
        move, level.given = (
            move.on_circle(is_angle),
            level.given.on_circle(is_angle) if level.has_state else level.given,
        )
    angles = None if is_angle is None else np.flatnonzero(is_angle)
    if angles is not None and sampler is None and prior.std[angles].max() > _WIDEST_ANGLE:
        sampler = gaussian_sampler(mean, prior)
    if angles is not None and sampler is not None:
        mean, prior, sampler = gathered_prior(sampler, angles)
    points = probe_points(mean, prior.std)
    if sampler is not None:  # only true draws are sure to be valid states
        points = sampler(len(points), np.random.default_rng(0))
    is_tried = not getattr(given[kind], "is_program", False)
    if is_tried:
        check_vectorised(kind, moved, points, (len(mean),), not is_random)
    sensor = make_sensor(observe, given, points, start + dt, u, is_angle)
    precision = precision_of(moved, points) if is_tried and not is_random else DOUBLE
    precision = SINGLE if getattr(given[kind], "is_single", False) else precision
    model = Model(
        dynamics=Dynamics(move.function, varying=move if move.varies else None, precision=precision),
        diffusion=level.noise(points, start, u),
        sensor=sensor,
        prior_mean=mean,
        prior=prior,
        dt=dt,
        steps=steps,
        substeps=check("substeps", Count, given.get("substeps", 1)),
        prior_time=prior_time,
        geometry=_geometry(
            given["positions"],
            given["channel_positions"] if not sensor.moves else sensor.places,
            given["period"],
            len(mean),
            sensor.channels or len(mean),
        ),
        prior_sampler=sampler,
        input_dim=input_dim,
        inputs=inputs,
        to_state=given["to_state"],
        compile=check("compile", bool, given["compile"]),
        has_additive_noise=not (is_random or level.has_state),
        state_angles=angles,
    )
    if input_dim and not (move.names("u") or level.names_inputs or sensor.takes_inputs):
        warnings.warn(
            "the model has inputs, but no function names u without a default value",
            ModelWarning,
            stacklevel=3,
        )
    if model.to_state is not None:
        check_vectorised("to_state", model.to_state, points, None)
    if kind == "drift":
        return _integrated(model, given, level, points, u)
    of_map = {
        "varying": model.dynamics.varying,
        "by_clock": check("by_clock", bool, given["by_clock"]),
        "angles": angles,
    }
    if is_random:
        simulator = Simulator(move.function, counts=np.zeros(len(mean), bool), **of_map)
        model = replace(model, dynamics=simulator, diffusion=simulator.noise)
        return replace(model, dynamics=replace(simulator, counts=_counts(model, given["counts"])))
    return replace(model, dynamics=Map(move.function, precision=precision, **of_map))


def _counts(model: Model, declared: Any) -> Array:
    """As a mask. By default, the components that stay whole in some trial paths."""
    if declared is not None:
        return index_mask("counts", declared, model.dim)
    rng, times = np.random.default_rng(0), [model.prior_time or 0.0, *model.times(model.steps).tolist()]
    inputs = None if model.inputs is None else inputs_of(model, model, None)
    x = model.sample_prior(_TRIAL_PATHS, rng)
    whole = (np.rint(x) == x).all(axis=0)
    with np.errstate(all="ignore"), contextlib.suppress(ValueError, ArithmeticError):  # a run will report it
        for index in range(min(model.steps, _TRIAL_STEPS) if whole.any() else 0):
            own = model.example if inputs is None else model.given(inputs[index])
            x = own.advance(x, times[index], times[index + 1], rng)
            whole &= (np.rint(x) == x).all(axis=0)
    return whole


def _inputs(given: Arguments, steps: int, first: float) -> tuple[int, Any]:
    input_dim, inputs = check("input_dim", Count | None, given["input_dim"]), given["inputs"]
    if inputs is None:
        return input_dim or 0, None
    if callable(inputs):
        return input_dim or np.size(inputs(first)), inputs
    array = numbers("inputs", inputs)
    input_dim = input_dim or (array.shape[1] if array.ndim == 2 else 1)
    return input_dim, as_inputs(array, steps, input_dim)


def _prior(given: Arguments, inferred_size: Callable[[], int]) -> tuple[Array, Noise, Sampler | None]:
    dim = check("dim", Count | None, given["dim"])
    mean, std, cov, weights = (given[f"prior_{name}"] for name in ("mean", "std", "cov", "weights"))
    if given["sample_prior"] is None and weights is None:
        return *gaussian_prior(mean, std, cov, dim or inferred_size()), None
    if given["sample_prior"] is not None and (np.any(mean) or not (std is cov is weights is None)):
        raise InputError(
            "give either sample_prior or prior_mean, prior_std, prior_cov and prior_weights, not both"
        )
    prior = (
        sampled_prior(given["sample_prior"], dim if given["layout"] is not None else None)
        if weights is None
        else mixture_prior(weights, mean, std, cov)
    )
    if dim not in (None, len(prior[0])):
        raise SettingError(f"dim={dim} is not valid: the prior has {len(prior[0])} component(s)")
    return prior


class _Level:
    """The process noise as the user gave it. A discrete model's is scaled to one unit of time."""

    def __init__(self, kind: str, given: Arguments, input_dim: int, dt: float) -> None:
        if given.get("noise_cov") is not None and given["noise_std"] is not None:
            raise InputError("give either noise_std or noise_cov, not both")
        self.name = (
            "diffusion" if kind == "drift" else "noise_std" if given["noise_cov"] is None else "noise_cov"
        )
        self.scale = 1.0 if kind == "drift" else 1 / math.sqrt(dt)
        value = 0.0 if given[self.name] is None else given[self.name]
        self.given: Any = named_noise(self.name, value, input_dim) if callable(value) else value
        self.has_state = isinstance(self.given, Named) and "" in self.given.roles
        self.names_inputs = isinstance(self.given, Named) and self.given.names("u")
        if self.has_state and self.name == "noise_cov":
            raise InputError("noise_cov cannot depend on the state: give its root (..., d, m) as noise_std")

    def value(self, time: float, u: Array | None) -> Any:
        """None if it depends on the state."""
        if self.has_state or not isinstance(self.given, Named):
            return None if self.has_state else self.given
        try:
            return self.given.at(time, u)()
        except (TypeError, IndexError, AttributeError) as error:
            raise InputError(
                f"{self.name} was called as a function of time, and raised {type(error).__name__}: {error}. "
                "For the state, name its argument x. For the inputs, name it u and give input_dim"
            ) from error

    def additive(self, size: int, time: float, u: Array | None) -> Noise:
        name, value = self.name, self.value(time, u)
        if isinstance(self.given, Named):
            name = f"{name}({time:g})"
            value = numbers(name, value)
            # σ(t) may pass through zero; its sign does not change the distribution.
            value = np.abs(value) if value.ndim < 2 and self.name != "noise_cov" else value
        noise = (Noise.from_cov if self.name == "noise_cov" else Noise.from_std)(name, value, size)
        return Noise(self.scale * noise.root)

    def noise(self, points: Array, start: float, example: Array | None) -> Any:
        size = points.shape[1]
        if not self.has_state:
            first = self.additive(size, start, example)
            return (
                (lambda time, _=None, u=None: self.additive(size, time, u))
                if isinstance(self.given, Named)
                else first
            )
        function = self.given.at(start, example)
        try:
            with np.errstate(all="ignore"):
                roots = np.asarray(function(points.copy()), dtype=np.float64)
        except Exception:  # the check below says what is wrong
            roots = points
        check_vectorised(self.name, function, points, (size, *roots.shape[2:3]))
        kind = roots.shape[-1], roots.ndim == 2, any(Noise(np.nan_to_num(root)).has_density for root in roots)
        return lambda time, _, u: StateNoise(lambda x: self.scale * self.given.at(time, u)(x), *kind)


def _integrated(model: Model, given: Arguments, level: _Level, points: Array, u: Array | None) -> Model:
    integrator, divergence = check("integrator", Integrator, given["integrator"]), given["divergence"]
    start, drift = model.prior_time or 0.0, model.dynamics
    if callable(divergence):
        divergence = named("divergence", divergence, "x", model.input_dim)
        check_vectorised("divergence", divergence.at(start, u), points, ())
    else:
        divergence = check("divergence", float | None, divergence)
    if integrator != "exact":
        return replace(model, dynamics=replace(drift, integrator=integrator, divergence=divergence))
    if level.has_state:
        raise InputError('integrator="exact" needs noise that does not depend on the state')
    exact = ExactDynamics(
        drift.drift,
        integrator,
        divergence,
        varying=drift.varying,
        diffusion=lambda time, u: level.additive(model.dim, time, u),
        uses_time=any(isinstance(each, Named) and each.names("t") for each in (drift.varying, level.given)),
        has_fixed_noise=not isinstance(level.given, Named),
        longest=model.dt / model.substeps,
        centre=model.prior_mean,
        scale=np.abs(model.prior_mean) + np.sqrt(model.prior.cov.diagonal()),
    )
    exact.check(start + model.dt / 2, u)
    return replace(
        model, dynamics=exact, diffusion=model.diffusion if model.is_deterministic else exact.noise
    )


def _geometry(
    positions: ArrayLike | None, of_channels: ArrayLike | None, period: float | None, dim: int, channels: int
) -> Geometry | None:
    if positions is None:
        if of_channels is not None or period is not None:
            raise InputError("channel_positions and period need positions")
        return None
    states = numbers("positions", positions)
    places = states if of_channels is None else numbers("channel_positions", of_channels)
    places = places[:, 0] if states.ndim == 1 and places.shape[1:] == (1,) else places
    for name, array, size in (("positions", states, dim), ("channel_positions", places, channels)):
        if array.shape != (size, *states.shape[1:2]):
            raise SettingError(f"{name} must hold {size} places, but has shape {array.shape}")
    period = check("period", Positive | None, period)
    return Geometry(states.reshape(dim, -1), places.reshape(channels, -1), period)
