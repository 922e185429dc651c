"""The arguments of `sde` or `discrete`, checked and put together as a model."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from models.arguments.settings import Count, InputError, ModelWarning, Positive, SettingError, check
from models.arguments.shapes import check_vectorised, probe_points, smallest_dimension
from models.arguments.signatures import Named, as_inputs, example_inputs, named, named_noise
from models.building.sensing import make_sensor
from models.building.specification import LEADING, Beginning, Motion, Running, Sensing, Space, Specification
from models.dynamics import Dynamics, ExactDynamics, Integrator, Map, Simulator
from models.geometry import Geometry
from models.model import Model, Scenario, inputs_of
from models.noise import Noise, StateNoise, index_mask, numbers
from models.numerics.arrays import Array, Field
from models.numerics.bounds import Bounds
from models.numerics.differences import DOUBLE, SINGLE, precision_of
from models.priors import (
    Prior,
    gathered_prior,
    gaussian_prior,
    gaussian_sampler,
    mixture_prior,
    sampled_prior,
)
from models.sensors.operators import OPERATORS
from models.sensors.sensor import Sensor

_WIDEST_ANGLE = 1.0  # radians; a Gaussian prior with a larger deviation reaches round the circle
_TRIAL_PATHS, _TRIAL_STEPS = 50, 50  # enough to see a fraction that comes once in 500 steps


class _Trial(NamedTuple):
    """Where a user's functions are tried: at the prior's time, one `dt` before an observation, with these inputs."""

    start: float
    dt: float
    inputs: Array | None


def assemble(specification: Specification) -> Model:
    """The model of a flat state."""
    if specification.space.bounds is not None:
        return _with_bounds(specification)
    motion, sensing, beginning, space, running = specification
    prior_time = check("prior_time", float | None, beginning.prior_time)
    dt, steps = check("dt", Positive, running.dt), check("steps", Count, running.steps)
    start = prior_time or 0.0
    input_dim, inputs = _inputs(running, steps, start + dt)
    trial = _Trial(start, dt, example_inputs(inputs, input_dim, start + dt))
    move = named(motion.kind, motion.function, LEADING[motion.kind], input_dim)
    observe = named(
        "observe", OPERATORS["identity"] if sensing.observe is None else sensing.observe, "x", input_dim
    )
    process_noise = _ProcessNoise(motion, input_dim, dt)

    names = _state_names(space.state_names)
    prior = _prior(
        beginning,
        space,
        lambda: len(names) or _inferred_dim(specification, move, observe, process_noise, trial),
    )
    dim, is_angle, angles = len(prior.mean), None, None
    if len(names) not in (0, dim):
        raise SettingError(f"state_names has {len(names)} name(s), but the state has {dim} component(s)")
    if space.state_angles is not None and np.size(space.state_angles):
        is_angle = index_mask("state_angles", space.state_angles, dim)
        angles = np.flatnonzero(is_angle)
        move, prior = move.on_circle(is_angle), _prior_on_circle(prior, angles)
        process_noise.wrap_angles(is_angle)
    points = probe_points(prior.mean, prior.noise.std)
    if prior.sampler is not None:  # only true draws are sure to be valid states
        points = prior.sampler(len(points), np.random.default_rng(0))
    dynamics = _tried_dynamics(motion, move, points, trial)
    sensor = make_sensor(observe, sensing, space.positions, points, start + dt, trial.inputs, is_angle)
    model = Model(
        dynamics=dynamics,
        diffusion=process_noise.checked(points, start, trial.inputs),
        sensor=sensor,
        initial=replace(prior, time=prior_time),
        scenario=Scenario(steps, inputs=inputs, to_state=running.to_state),
        dt=dt,
        substeps=check("substeps", Count, motion.substeps),
        geometry=_geometry(space, sensing, sensor, dim),
        input_dim=input_dim,
        has_additive_noise=not (motion.is_random or process_noise.has_state),
        state_angles=angles,
        compile=check("compile", bool, running.compile),
        state_names=names,
    )
    if input_dim and not (move.names("u") or process_noise.names_inputs or sensor.takes_inputs):
        message = "the model has inputs, but no function names u without a default value"
        warnings.warn(message, ModelWarning, stacklevel=3)
    if running.to_state is not None:
        check_vectorised("to_state", running.to_state, points, None)
    if motion.kind == "drift":
        return _integrated(model, motion, process_noise, points, trial.inputs)
    return _mapped(model, motion)


def _state_names(given: Any) -> tuple[str, ...]:
    if given is None:
        return ()
    is_list = isinstance(given, Iterable) and not isinstance(given, str | set)
    names = tuple(given) if is_list else ()
    if not (
        names and all(isinstance(name, str) and name for name in names) and len(set(names)) == len(names)
    ):
        raise SettingError(f"state_names={given!r} is not valid: expected a list of different names")
    return tuple(map(str, names))


def _of_points(motion: Motion, move: Named, trial: _Trial) -> Field:
    """The drift or the transition as a function of the points alone."""
    function = move.at(trial.start, trial.inputs)
    if motion.is_random:
        return lambda x: function(x, np.random.default_rng(0))
    return function


def _inferred_dim(
    specification: Specification, move: Named, observe: Named, process_noise: "_ProcessNoise", trial: _Trial
) -> int:
    """The length of the first vector that is given, or else the least that the functions accept."""
    motion, beginning = specification.motion, specification.beginning
    sized = {
        "prior_mean": beginning.prior_mean,
        "prior_std": beginning.prior_std,
        "prior_cov": beginning.prior_cov,
        process_noise.name: process_noise.value(trial.start, trial.inputs),
    }
    for name, value in sized.items():
        if value is not None and (array := numbers(name, value)).ndim and len(array):
            return len(array)
    if motion.is_program:
        raise InputError("give dim, a layout, or a vector as prior_mean, to say how large the state is")
    sense = observe.at(trial.start + trial.dt, trial.inputs)
    return smallest_dimension(_of_points(motion, move, trial), sense, not motion.is_random)


def _tried_dynamics(motion: Motion, move: Named, points: Array, trial: _Trial) -> Dynamics:
    """Without its integrator. A program is too costly to be tried."""
    precision, moved = DOUBLE, _of_points(motion, move, trial)
    if not motion.is_program:
        check_vectorised(motion.kind, moved, points, points.shape[1:], not motion.is_random)
    if getattr(motion.function, "is_single", False):
        precision = SINGLE
    elif not (motion.is_program or motion.is_random):
        precision = precision_of(moved, points)
    return Dynamics(move.function, varying=move if move.varies else None, precision=precision)


def _mapped(model: Model, motion: Motion) -> Model:
    """In discrete time."""
    plain, by_clock = model.dynamics, check("by_clock", bool, motion.by_clock)
    shared: Any = {"varying": plain.varying, "by_clock": by_clock, "angles": model.state_angles}
    if not motion.is_random:
        return replace(model, dynamics=Map(plain.drift, precision=plain.precision, **shared))
    simulator = Simulator(plain.drift, counts=np.zeros(model.dim, bool), **shared)
    model = replace(model, dynamics=simulator, diffusion=simulator.noise)
    return replace(model, dynamics=replace(simulator, counts=_counts(model, motion.counts)))


def _counts(model: Model, declared: Any) -> Array:
    """As a mask. By default, the components that stay whole in some trial paths."""
    if declared is not None:
        return index_mask("counts", declared, model.dim)
    rng, times = np.random.default_rng(0), [model.prior_time or 0.0, *model.times(model.steps).tolist()]
    inputs = None
    if model.inputs is not None:
        inputs = inputs_of(model, model, None)
    x = model.sample_prior(_TRIAL_PATHS, rng)
    whole = (np.rint(x) == x).all(axis=0)
    with np.errstate(all="ignore"), contextlib.suppress(ValueError, ArithmeticError):  # a run will report it
        for index in range(min(model.steps, _TRIAL_STEPS) if whole.any() else 0):
            if inputs is None:
                driven = model.example
            else:
                driven = model.given(inputs[index])
            x = driven.advance(x, times[index], times[index + 1], rng)
            whole &= (np.rint(x) == x).all(axis=0)
    return whole


def _inputs(running: Running, steps: int, first: float) -> tuple[int, Any]:
    input_dim, inputs = check("input_dim", Count | None, running.input_dim), running.inputs
    if inputs is None:
        return input_dim or 0, None
    if callable(inputs):
        return input_dim or np.size(inputs(first)), inputs
    array = numbers("inputs", inputs)
    input_dim = input_dim or (array.shape[1] if array.ndim == 2 else 1)
    return input_dim, as_inputs(array, steps, input_dim)


def _prior(beginning: Beginning, space: Space, inferred_dim: Callable[[], int]) -> Prior:
    dim = check("dim", Count | None, space.dim)
    mean, std, cov = beginning.prior_mean, beginning.prior_std, beginning.prior_cov
    if beginning.sample_prior is not None:
        if np.any(mean) or any(each is not None for each in (std, cov, beginning.prior_weights)):
            raise InputError(
                "give either sample_prior or prior_mean, prior_std, prior_cov and prior_weights, not both"
            )
        prior = sampled_prior(beginning.sample_prior, None if space.layout is None else dim)
    elif beginning.prior_weights is not None:
        prior = mixture_prior(beginning.prior_weights, mean, std, cov)
    else:
        prior = gaussian_prior(mean, std, cov, dim or inferred_dim())
    if dim not in (None, len(prior.mean)):
        raise SettingError(f"dim={dim} is not valid: the prior has {len(prior.mean)} component(s)")
    return prior


def _prior_on_circle(prior: Prior, angles: Array) -> Prior:
    if prior.sampler is not None:
        return gathered_prior(prior.sampler, angles)
    if prior.noise.std[angles].max() > _WIDEST_ANGLE:
        return gathered_prior(gaussian_sampler(prior.mean, prior.noise), angles)
    return prior


class _ProcessNoise:
    """The process noise as the user gave it. A discrete model's is scaled to one unit of time."""

    def __init__(self, motion: Motion, input_dim: int, dt: float) -> None:
        self.name: str = motion.noise_name
        self.scale = 1.0 if motion.kind == "drift" else 1 / math.sqrt(dt)
        self.given: Any = 0.0 if motion.noise is None else motion.noise
        if callable(self.given):
            self.given = named_noise(self.name, self.given, input_dim)
        self.has_state = isinstance(self.given, Named) and "" in self.given.roles
        self.names_inputs = isinstance(self.given, Named) and self.given.names("u")
        if self.has_state and self.name == "noise_cov":
            raise InputError("noise_cov cannot depend on the state: give its root (..., d, m) as noise_std")

    def wrap_angles(self, is_angle: Array) -> None:
        if self.has_state:
            self.given = self.given.on_circle(is_angle)

    def value(self, time: float, u: Array | None) -> Any:
        """None if it depends on the state."""
        if self.has_state:
            return None
        if not isinstance(self.given, Named):
            return self.given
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
            if value.ndim < 2 and self.name != "noise_cov":
                value = np.abs(value)
        noise = (Noise.from_cov if self.name == "noise_cov" else Noise.from_std)(name, value, size)
        return Noise(self.scale * noise.root)

    def checked(self, points: Array, start: float, example: Array | None) -> Any:
        """As `Model.diffusion` holds it."""
        size = points.shape[1]
        if not self.has_state:
            first = self.additive(size, start, example)
            if not isinstance(self.given, Named):
                return first
            return lambda time, _=None, u=None: self.additive(size, time, u)
        function = self.given.at(start, example)
        try:
            with np.errstate(all="ignore"):
                roots = np.asarray(function(points.copy()), dtype=np.float64)
        except Exception:  # the check below says what is wrong
            roots = points
        check_vectorised(self.name, function, points, (size, *roots.shape[2:3]))
        kind = roots.shape[-1], roots.ndim == 2, any(Noise(np.nan_to_num(root)).has_density for root in roots)
        return lambda time, _, u: StateNoise(lambda x: self.scale * self.given.at(time, u)(x), *kind)


def _integrated(
    model: Model, motion: Motion, process_noise: _ProcessNoise, points: Array, u: Array | None
) -> Model:
    integrator, divergence = check("integrator", Integrator, motion.integrator), motion.divergence
    start, drift = model.prior_time or 0.0, model.dynamics
    if callable(divergence):
        divergence = named("divergence", divergence, "x", model.input_dim)
        check_vectorised("divergence", divergence.at(start, u), points, ())
    else:
        divergence = check("divergence", float | None, divergence)
    if integrator != "exact":
        return replace(model, dynamics=replace(drift, integrator=integrator, divergence=divergence))
    if process_noise.has_state:
        raise InputError('integrator="exact" needs noise that does not depend on the state')
    exact = ExactDynamics(
        drift.drift,
        integrator,
        divergence,
        varying=drift.varying,
        diffusion=lambda time, u: process_noise.additive(model.dim, time, u),
        uses_time=any(
            isinstance(each, Named) and each.names("t") for each in (drift.varying, process_noise.given)
        ),
        has_fixed_noise=not isinstance(process_noise.given, Named),
        longest=model.dt / model.substeps,
        centre=model.prior_mean,
        scale=np.abs(model.prior_mean) + np.sqrt(model.prior.cov.diagonal()),
    )
    exact.check(start + model.dt / 2, u)
    return replace(
        model, dynamics=exact, diffusion=model.diffusion if model.is_deterministic else exact.noise
    )


def _geometry(space: Space, sensing: Sensing, sensor: Sensor, dim: int) -> Geometry | None:
    if sensor.moves:
        of_channels = sensor.places
    else:
        of_channels = sensing.channel_positions
    positions, period, channels = space.positions, space.period, sensor.channels or dim
    if positions is None:
        if of_channels is not None or period is not None:
            raise InputError("channel_positions and period need positions")
        return None
    states = numbers("positions", positions)
    if of_channels is None:
        places = states
    else:
        places = numbers("channel_positions", of_channels)
    if states.ndim == 1 and places.shape[1:] == (1,):
        places = places[:, 0]
    for name, array, size in (("positions", states, dim), ("channel_positions", places, channels)):
        if array.shape != (size, *states.shape[1:2]):
            raise SettingError(f"{name} must hold {size} places, but has shape {array.shape}")
    period = check("period", Positive | None, period)
    return Geometry(states.reshape(dim, -1), places.reshape(channels, -1), period)


def _checked_bounds(given: Any) -> Bounds:
    try:
        low, high = given
        if low is None:
            low = -np.inf
        if high is None:
            high = np.inf
        bounds = Bounds(*np.broadcast_arrays(*(np.array(end, np.float64) for end in (low, high))))
    except (TypeError, ValueError):
        raise InputError(
            "bounds must be (low, high), each a number or one entry for each component"
        ) from None
    if bounds.low.ndim > 1 or not (bounds.low < bounds.high).all():
        raise InputError(f"bounds={given!r} is not valid: each low bound must lie under its high one")
    return bounds


def _seeing_images(
    function: Callable[..., Any], place: int, bounds: Bounds, is_drift: bool
) -> Callable[..., Any]:
    @functools.wraps(function)  # so that it still asks for t and u by name
    def of_images(*arguments: Any, **keywords: Any) -> Array:
        z = arguments[place]
        result = function(*arguments[:place], bounds.folded(z), *arguments[place + 1 :], **keywords)
        if not is_drift:
            return result
        return result * bounds.orientation(z)

    vars(of_images)["is_program"] = getattr(function, "is_program", False)
    return of_images


def _with_bounds(specification: Specification) -> Model:
    """Its functions see only states inside the bounds."""
    motion, _, _, space, running = specification
    bounds, dim = _checked_bounds(space.bounds), space.dim
    if space.state_angles is not None or motion.integrator == "exact":
        raise InputError('bounds go with neither state_angles nor integrator="exact"')
    if bounds.low.ndim:
        if dim not in (None, len(bounds.low)):
            raise InputError(f"the bounds have {len(bounds.low)} entries, but the model has dim={dim}")
        dim = len(bounds.low)
    functions = {"observe": lambda x: x, **specification.functions()}
    for name, function in functions.items():
        place = named(name, function, LEADING[name], 1).roles.index("")
        functions[name] = _seeing_images(function, place, bounds, name == "drift")
    if callable(motion.noise) and "" in (roles := named_noise(motion.noise_name, motion.noise, 1).roles):
        motion = replace(motion, noise=_seeing_images(motion.noise, roles.index(""), bounds, False))
    unbounded = specification._replace(
        motion=motion, space=replace(space, bounds=None, dim=dim), running=replace(running, compile=False)
    )
    model = assemble(unbounded.with_functions(functions))
    if motion.kind == "drift" and isinstance(model.diffusion, Noise) and model.diffusion.root.ndim == 2:
        raise InputError(
            "with bounds, the diffusion must be uncorrelated, because a mirror would turn its sign"
        )
    if bounds.is_outside(model.prior_mean).any():
        raise InputError("the prior's mean lies outside the bounds")
    return replace(model, bounds=bounds)
