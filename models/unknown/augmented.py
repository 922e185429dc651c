"""Parameters as further components of the state, so that any filter estimates them."""

import contextlib
import functools
import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from models.arguments.settings import InputError, ModelWarning, NonNegative, Positive, check
from models.arguments.signatures import Named
from models.dynamics import Dynamics, Map, Simulator
from models.geometry import Geometry
from models.model import Model, with_scenario
from models.noise import Noise, StateNoise
from models.numerics.angles import wrapped
from models.numerics.arrays import Array
from models.numerics.counters import UNCOUNTED, Counters
from models.priors import Kernels, Prior
from models.sensors.sensor import Sensor
from models.unknown.interpolation import Interpolant

_REACH = (
    6.0,
    4.0,
)  # prior deviations over which the model follows a parameter; the second stays clear of a pole
_LEVELS = 200  # values of each parameter that a simulator is built for, which are then 0.06 deviations apart
Family = Callable[[tuple[float, ...]], Model]


def with_unknown(
    build: Callable[..., Model], priors: Mapping[str, Sequence[float]], **settings: Any
) -> Model:
    """Build a model in which some parameters are unknown, and are estimated along with the state.

    They become the last components of the state, in the order given. They may act on the drift, the sensor and
    both noises. The prior of the other components is that of the model at the parameters' means.

    Args:
        build: A function of the parameters, by name, that returns the model.
        priors: For each unknown parameter, the mean and the standard deviation of its Gaussian prior. A third
            number lets it wander, with that standard deviation in one unit of time.
        **settings: Other arguments of `build`. A simulation takes an unknown parameter's true value from here,
            or else from its default, or else from the prior's mean.

    Returns:
        The model, with one more component for each parameter.

    Raises:
        InputError: If the model does not depend on a parameter, or not smoothly.

    Examples:
        >>> def build(speed=2.0):
        ...     return models.sde(lambda x: 0 * x + speed, obs_std=0.1, dim=1)
        >>> model = models.with_unknown(build, {"speed": (0.0, 5.0)})
        >>> result = pipeline.assimilate(model, model.simulate(seed=0).observations, "ukf")
        >>> round(float(result.estimate[-1, -1]), 1)
        2.0
    """
    mean, std, walk = checked_priors(priors)

    @functools.lru_cache(maxsize=4096)
    def family(values: tuple[float, ...]) -> Model:
        with warnings.catch_warnings(action="ignore", category=ModelWarning), np.errstate(all="ignore"):
            return build(**{**settings, **dict(zip(priors, values, strict=True))})

    base = build(**{**settings, **dict(zip(priors, mean.tolist(), strict=True))})
    for reach in _REACH:
        try:
            parts = _Parts(family, base, *_ranges(family, base, mean, std, reach))
            sensor, diffusion = parts.sensor(), parts.diffusion(walk)
            break
        except InputError:
            if reach == _REACH[-1]:
                raise
    for axis, name in enumerate(priors):
        if not base.is_simulator and all(each.counts[axis] == 1 for each in parts.interpolants):
            raise InputError(
                f"{name} has no effect on the model's drift, sensor or noises, so no filter can learn it"
            )
    if base.layout:
        raise InputError("unknown parameters cannot be added to a model with a layout")
    model = replace(
        base,
        dynamics=parts.dynamics(walk),
        diffusion=diffusion,
        sensor=sensor,
        has_additive_noise=base.has_additive_noise and parts.is_additive,
        geometry=base.geometry and _everywhere(base.geometry, len(mean)),
        initial=_augmented_prior(base.initial, mean, std),
        scenario=replace(base.scenario, to_state=None),
        compile=False,
    )
    defaults = _defaults(build)
    true = [
        settings.get(name, defaults.get(name, usual))
        for name, usual in zip(priors, mean.tolist(), strict=True)
    ]
    true = [usual if value is None else value for value, usual in zip(true, mean.tolist(), strict=True)]
    source = with_scenario(family(tuple(true)), to_state=lambda x: np.hstack([x, np.tile(true, (len(x), 1))]))

    def start(_: Model, rng: np.random.Generator) -> tuple[Array, Model]:
        """The prior that the plain model has for this seed."""
        origin, guessed = source.start(source, rng) if source.start else (base.prior_mean, source)
        if guessed is source:
            return np.concatenate([origin, true]), model
        return np.concatenate([origin, true]), replace(
            model, initial=_augmented_prior(guessed.initial, mean, std)
        )

    return with_scenario(model, start=start if source.start else None, source=source)


def checked_priors(priors: Any) -> Array:
    """Their means, their deviations and those of their walks: (3, p)."""
    if not isinstance(priors, Mapping) or not priors:
        raise InputError(
            f"the unknown parameters need priors, as in unknown.rate=[0.5,0.2], but got {priors!r}"
        )
    rows = []
    for name, prior in priors.items():
        if not isinstance(prior, list | tuple | np.ndarray) or len(prior) not in (2, 3):
            raise InputError(f"unknown.{name}={prior!r} is not valid: expected [mean,std] or [mean,std,walk]")
        kinds = zip((float, Positive, NonNegative), (*prior, 0.0), strict=False)
        rows.append([check(f"unknown.{name}", kind, value) for kind, value in kinds])
    return np.array(rows).T


def _defaults(build: Callable[..., Model]) -> dict[str, Any]:
    return {k: p.default for k, p in inspect.signature(build).parameters.items() if p.default is not p.empty}


def _ranges(family: Family, base: Model, mean: Array, std: Array, most: float) -> tuple[Array, Array]:
    """As far as the builder takes each parameter, such as a deviation down to 0."""

    def is_valid(axis: int, offset: float) -> bool:
        try:
            model = family(tuple((mean + offset * std * (np.arange(len(mean)) == axis)).tolist()))
        except (ValueError, ArithmeticError):
            return False
        if (model.dt, model.dim) != (base.dt, base.dim):
            raise InputError("an unknown parameter cannot change the model's dt or dim")
        return True

    def reach(axis: int, limit: float) -> float:
        good, bad = (limit, limit) if is_valid(axis, limit) else (0.0, limit)
        while abs(bad - good) > 0.01:
            middle = (good + bad) / 2
            good, bad = (middle, bad) if is_valid(axis, middle) else (good, middle)
        return good

    low, high = (mean + std * [reach(axis, limit) for axis in range(len(mean))] for limit in (-most, most))
    if not (low < high).all():
        raise InputError(
            "the builder takes no other value of an unknown parameter than its mean: is it a whole number?"
        )
    return low, high


def _augmented_prior(prior: Prior, mean: Array, std: Array) -> Prior:
    own, sampler = prior.sampler, None

    def widened(noise: Noise) -> Noise:
        return Noise(
            np.append(noise.root, std) if noise.root.ndim == 1 else block_diag(noise.root, np.diag(std))
        )

    if isinstance(own, Kernels):
        means = np.hstack([own.means, np.tile(mean, (len(own.means), 1))])
        sampler = Kernels(own.weights, means, tuple(map(widened, own.noises)))
    elif own is not None:

        def sampler(count: int, rng: np.random.Generator) -> Array:  # type: ignore[misc]
            return np.hstack([own(count, rng), mean + std * rng.standard_normal((count, len(mean)))])

    return Prior(np.append(prior.mean, mean), widened(prior.noise), sampler, prior.time)


def _everywhere(geometry: Geometry, count: int) -> Geometry:
    """A parameter has no place, so every channel reaches it."""
    return replace(
        geometry,
        states=np.vstack([geometry.states, np.full((count, geometry.states.shape[1]), np.nan)]),
        cache={},
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Blend(Dynamics):
    """The last components are parameters, and do not move."""

    steps: Interpolant

    def flow(
        self,
        x: Array,
        step: float,
        count: int = 1,
        time: float = 0.0,
        inputs: Array | None = None,
        counters: Counters = UNCOUNTED,
    ) -> Array:
        size, x = self.steps.models[0].dim, np.array(x, order="F")

        def moved(at: float, model: Model) -> Array:
            return model.dynamics.flow(x[:, :size], step, 1, at, inputs, counters)

        for index in range(count):  # one step is much nearer to linear in a parameter than many
            x[:, :size] = self.steps(x[:, size:], functools.partial(moved, time + index * step))
        return x

    def field(self, time: float, inputs: Array | None) -> Callable[..., Array]:
        size, kept = self.steps.models[0].dim, float(isinstance(self, Map))

        def drift(x: Array) -> Array:
            own = self.steps(x[:, size:], lambda model: model.dynamics.field(time, inputs)(x[:, :size]))
            return np.hstack([own, kept * x[:, size:]])

        return drift


@dataclass(frozen=True, eq=False, kw_only=True)
class _BlendedMap(_Blend, Map):
    pass


class _Parts:
    """The new model's functions, from the `family` of plain models."""

    def __init__(self, family: Family, base: Model, low: Array, high: Array) -> None:
        self._family, self._base, self._low, self._high = family, base, low, high
        self._time, self._u, self._size = base.times(1)[0], base.example.u, base.dim
        self._points = base.sample_prior(8, rng := np.random.default_rng(0))
        # A parameter may act only later, far from the prior, or with other inputs.
        self._probes = [(self._points, self._time, self._u)] + [
            (
                self._points + scale * (base.prior.std + 1) * rng.standard_normal(self._points.shape),
                self._time + base.dt * later,
                None
                if self._u is None
                else self._u + sign * scale * np.abs(rng.standard_normal(len(self._u))),
            )
            for later in (0, base.steps // 2, base.steps - 1, 100 * base.steps)
            for scale, sign in ((1, 1), (1, -1), (1000, 1), (1000, -1))
        ]
        self.interpolants: list[Interpolant] = []
        self.is_additive = True
        if not base.is_simulator:
            self._step = base.schedule(0.0, base.dt)[0]
            self._steps = self._fitted("drift", lambda x, t, u, m: m.dynamics.flow(x, self._step, 1, t, u))

    def _fitted(self, what: str, read: Callable[[Array, float, Array | None, Model], Array]) -> Interpolant:
        blank = Interpolant(what, self._family, self._low, self._high)
        readings = [functools.partial(read, *probe) for probe in self._probes]

        def has_effect(axis: int) -> bool:
            for reading in readings:
                with contextlib.suppress(Exception):  # a function need not hold so far away
                    if blank.has_effect(axis, reading):
                        return True
            return False

        with np.errstate(all="ignore"):
            self.interpolants.append(blank.fitted(readings[0], list(map(has_effect, range(len(self._low))))))
        return self.interpolants[-1]

    def dynamics(self, walk: Array) -> Dynamics:
        own, size = self._base.dynamics, self._size
        if not isinstance(own, Simulator):
            shared: Any = {"varying": own.varying, "precision": own.precision, "steps": self._steps}
            blend = _Blend(own.drift, own.integrator, **shared)
            if isinstance(own, Map):
                blend = _BlendedMap(own.drift, by_clock=own.by_clock, **shared)
            return replace(blend, drift=blend.field(self._time, self._u))

        def draw(x: Array, rng: np.random.Generator, t: float, u: Array | None = None) -> Array:
            # Draws cannot be blended, so points with nearly the same parameters share a model.
            width = (self._high - self._low) / _LEVELS
            levels = np.clip(np.rint((x[:, size:] - self._low) / width), 0, _LEVELS)
            distinct, owners = np.unique(levels, axis=0, return_inverse=True)
            for index, level in enumerate(distinct):
                model = self._family(tuple(np.minimum(self._low + width * level, self._high).tolist()))
                x[owners == index, :size] = model.dynamics.field(t, u)(x[owners == index, :size], rng)
            x[:, size:] += math.sqrt(self._base.dt) * walk * rng.standard_normal((len(x), len(walk)))
            return x

        varying = Named("sample_transition", draw, ("", "", "t", "u")[: 3 + bool(self._base.input_dim)])
        counts = np.append(own.counts, np.zeros(len(walk), bool))
        return replace(own, drift=varying.function, varying=varying, counts=counts)

    def diffusion(self, walk: Array) -> Any:
        base, size = self._base, self._size
        if base.is_simulator:
            return base.diffusion

        def roots(model: Model, x: Array, time: float, step: float, u: Array | None) -> Array:
            noise = model.given(u).noise_at(time, step)
            if isinstance(noise, StateNoise):
                return noise.roots(x)
            # A root from an eigensolver may jump with the parameters, but Cholesky's does not.
            root = np.linalg.cholesky(noise.cov) if noise.root.ndim == 2 and noise.has_density else noise.root
            return np.broadcast_to(root, (len(x), *root.shape))

        levels = self._fitted("process noise", lambda x, t, u, m: roots(m, x, t, self._step, u))
        self.is_additive = levels.is_constant and base.has_additive_noise

        def noise_at(time: float, step: float, u: Array | None) -> Noise | StateNoise:
            noise = levels.models[0].given(u).noise_at(time, step)
            if self.is_additive and isinstance(noise, Noise):
                return Noise(
                    np.append(noise.root, walk)
                    if noise.root.ndim == 1
                    else block_diag(noise.root, np.diag(walk))
                )

            def joined(x: Array) -> Array:
                own = levels(x[:, size:], lambda model: roots(model, x[:, :size], time, step, u))
                if own.ndim == 2:
                    return np.hstack([own, np.tile(walk, (len(x), 1))])
                whole = np.zeros((len(x), x.shape[1], own.shape[2] + len(walk)))
                whole[:, :size, : own.shape[2]], whole[:, size:, own.shape[2] :] = own, np.diag(walk)
                return whole

            shape = roots(levels.models[0], self._points[:1], time, step, u).shape
            return StateNoise(
                joined, shape[-1] + len(walk), len(shape) == 2, noise.has_density and bool(walk.all())
            )

        is_fixed = self.is_additive and isinstance(base.diffusion, Noise)
        return noise_at(self._time, self._step, self._u) if is_fixed else noise_at

    def sensor(self) -> Sensor:
        base, size, points = self._base.sensor, self._size, self._points
        predictions = self._fitted("sensor", lambda x, t, u, m: _sensor_at(t, u, m).observe(x))
        levels = base.noise and self._fitted(
            "observation noise", lambda x, t, u, m: _sensor_at(t, u, m).noise.root
        )
        likelihoods = None
        if base.log_likelihood:
            rng, width = np.random.default_rng(0), base.channels or _width(base, points)
            y = base.sample(points[:1], rng)[0].astype(float) if base.sample else np.ones(width)
            likelihoods = self._fitted(
                "log_likelihood", lambda x, t, u, m: _sensor_at(t, u, m).log_likelihood(x, y)
            )
        is_uncertain = bool(levels and not levels.is_constant)
        if is_uncertain and base.noise and base.noise.root.ndim == 2:
            raise InputError("an unknown parameter can act on uncorrelated observation noise only")

        def at(time: float, u: Array | None) -> Sensor:
            own = functools.cache(functools.partial(_sensor_at, time, u))

            def observe(x: Array) -> Array:
                return predictions(x[:, size:], lambda model: own(model).observe(x[:, :size]))

            def given(x: Array, y: Array) -> Array:
                if likelihoods:
                    return likelihoods(x[:, size:], lambda model: own(model).log_likelihood(x[:, :size], y))
                assert levels
                stds = np.abs(levels(x[:, size:], lambda model: np.tile(own(model).noise.root, (len(x), 1))))
                errors = (
                    y - observe(x)
                    if base.angles is None
                    else np.where(base.angles, wrapped(y - observe(x)), y - observe(x))
                )
                return (base.distribution.log_density(errors / stds) - np.log(stds))[:, y == y].sum(axis=1)

            noise, likelihood = (
                None if is_uncertain else own(self._base).noise,
                given if likelihoods or is_uncertain else None,
            )
            return replace(
                base,
                observe=observe,
                noise=noise,
                log_likelihood=likelihood,
                sample=None,
                places=own(self._base).places,
                at=at if base.at else None,
            )

        return at(self._time, self._u)


def _sensor_at(time: float, u: Array | None, model: Model) -> Any:
    return model.sensor.at_time(time, u)


def _width(sensor: Sensor, points: Array) -> int:
    """The fewest channels that a likelihood takes."""
    assert sensor.log_likelihood is not None
    for width in range(1, 100):
        try:
            sensor.log_likelihood(points, np.ones(width))
        except (IndexError, ValueError):
            continue
        return width
    return 1
