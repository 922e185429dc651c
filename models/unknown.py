"""Parameters as further components of the state, so that any filter estimates them."""

import contextlib
import functools
import inspect
import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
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
from models.priors import augmented
from models.sensors.sensor import Sensor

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
    if base.instrument:
        sensor = _for_reports(base, parts, len(mean))
    model = replace(
        base,
        dynamics=parts.dynamics(walk),
        diffusion=diffusion,
        sensor=sensor,
        bounds=base.bounds
        and base.bounds.followed_by(base.dim, np.full(len(mean), -np.inf), np.full(len(mean), np.inf)),
        has_additive_noise=base.has_additive_noise and parts.is_additive,
        geometry=base.geometry and _everywhere(base.geometry, len(mean)),
        initial=augmented(base.initial, mean, std),
        scenario=replace(base.scenario, to_state=None),
        compile=False,
        state_names=base.state_names
        and (*base.state_names, *(name + "_" * (name in base.state_names) for name in priors)),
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
        if source.start:
            origin, guessed = source.start(source, rng)
        else:
            origin, guessed = (base.prior_mean, source)
        if guessed is source:
            return np.concatenate([origin, true]), model
        return np.concatenate([origin, true]), replace(model, initial=augmented(guessed.initial, mean, std))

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
        if is_valid(axis, limit):
            good, bad = (limit, limit)
        else:
            good, bad = (0.0, limit)
        while abs(bad - good) > 0.01:
            middle = (good + bad) / 2
            if is_valid(axis, middle):
                good, bad = (middle, bad)
            else:
                good, bad = (good, middle)
        return good

    low, high = (mean + std * [reach(axis, limit) for axis in range(len(mean))] for limit in (-most, most))
    if not (low < high).all():
        raise InputError(
            "the builder takes no other value of an unknown parameter than its mean: is it a whole number?"
        )
    return low, high


def _for_reports(base: Model, parts: "_Parts", count: int) -> Sensor:
    """The model's own sensor, which leaves the parameters alone."""
    if any(
        not each.is_constant for each in parts.interpolants if each.what in ("sensor", "observation noise")
    ):
        raise InputError("with reports, an unknown parameter can act on the dynamics and their noise only")
    instrument = replace(base.instrument, parameters=count)
    if base.sensor.at is None:
        return instrument.fixed(base.sensor.sites)
    return instrument.moving(lambda time: _sensor_at(time, None, base).sites, float(base.times(1)[0]))


def _everywhere(geometry: Geometry, count: int) -> Geometry:
    """A parameter has no place, so every channel reaches it."""
    return replace(
        geometry,
        states=np.vstack([geometry.states, np.full((count, geometry.states.shape[1]), np.nan)]),
        cache={},
    )


# A model's function as a polynomial in its parameters, through models that are built at Chebyshev nodes.
#
# A builder takes one value for each parameter, but each point of a filter has its own. Most functions are nearly
# linear in a parameter, so two to four nodes usually do. That may change with the time and the state, so every use
# is checked against one more model. If it fails, nodes are chosen anew over the range that the points then have.

_COUNTS = (2, 3, 4, 6, 9, 13, 20, 30)  # of nodes along one parameter
_MOST_NODES = 400
_TOLERANCE = 1e-4  # error, as a share of the parameter's whole effect over its range
_IN_USE, _KINKED = 1e-3, 3e-2  # the same in the check of a use, and with the most nodes, which a kink needs
_HALVINGS = 12  # of the range, at most. Such ranges come again, so their models are built only once
_TRIALS = (-0.93, -0.41, 0.17, 0.68, 0.97)
Reading = Callable[[Model], Array]


def _nodes(count: int) -> Array:
    return np.cos(math.pi * (np.arange(count) + 0.5) / count) * (count > 1)


def _basis(count: int, places: Array) -> Array:
    """Lagrange's polynomials (count, n)."""
    if count == 2:  # a line holds everywhere, which keeps a linear model linear
        return 0.5 + np.outer(_nodes(2), places)
    degrees, places = np.arange(count), np.clip(places, -1, 1)
    at_nodes = np.cos(np.outer(np.arccos(_nodes(count)), degrees)) * (2 - (degrees == 0)) / count
    return at_nodes @ np.cos(np.outer(degrees, np.arccos(places)))


def _is_near(values: Array, exact: Array, known: Array, tolerance: float) -> bool:
    """Within a share of the largest effect among the `known` readings. A point that has run away is not judged."""
    effects = np.ptp(known, axis=0)
    slack = tolerance * effects.max(initial=0.0, where=np.isfinite(effects)) + 1e-12 * np.abs(exact)
    return not (np.abs(values - exact) > slack).any()


@dataclass(frozen=True, eq=False)
class Interpolant:
    """It has `counts` nodes along the parameters, between `low` and `high`. A count of 1 means no effect."""

    what: str
    build: Callable[[tuple[float, ...]], Model]
    low: Array
    high: Array
    counts: tuple[int, ...] = ()

    def _model_at(self, places: Array) -> Model:
        return self.build(tuple((self.low + (self.high - self.low) * (places + 1) / 2).tolist()))

    def _along(self, axis: int, places: Array, read: Reading) -> Array:
        # The others are off the middle, where a product of parameters could vanish.
        lines = np.where(np.arange(len(self.low)) == axis, places[:, None], 0.31)
        return np.array([np.ravel(read(self._model_at(line))) for line in lines])

    def has_effect(self, axis: int, read: Reading) -> bool:
        values = self._along(axis, np.array(_TRIALS), read)
        return not np.allclose(values, values[0], 1e-12, 0, equal_nan=True)

    def fitted(self, read: Reading, effects: Sequence[bool]) -> "Interpolant":
        """With as few nodes as reproduce what `read` gives."""

        def count_along(axis: int) -> int:
            exact = self._along(axis, trials := np.array(_TRIALS), read)
            for count in _COUNTS:
                values = _basis(count, trials).T @ self._along(axis, _nodes(count), read)
                if _is_near(values, exact, exact, _TOLERANCE if count < _COUNTS[-1] else _KINKED):
                    return count
            return _MOST_NODES + 1

        counts = [count_along(axis) if has_effect else 1 for axis, has_effect in enumerate(effects)]
        if math.prod(counts) > _MOST_NODES:
            raise InputError(
                f"the model's {self.what} does not depend smoothly enough on the unknown parameters. Give narrower "
                "priors, let the builder take the parameter's logarithm, or make it a component of the state yourself"
            )
        return replace(self, counts=tuple(counts))

    @cached_property
    def models(self) -> list[Model]:
        return [self._model_at(np.array(places)) for places in itertools.product(*map(_nodes, self.counts))]

    @cached_property
    def _trial(self) -> tuple[Model, Array]:
        """A model far from the nodes, and their weights there."""
        places = np.array([math.cos(math.pi * (count // 2 - 0.2) / count) for count in self.counts])
        return self._model_at(places), self._weights(places[None])[:, 0]

    @property
    def is_constant(self) -> bool:
        return len(self.models) == 1

    def _weights(self, places: Array) -> Array:
        weights = np.ones((1, len(places)))
        for count, column in zip(self.counts, places.T, strict=True):
            weights = (weights[:, None] * _basis(count, column)).reshape(-1, len(column))
        return weights

    def _around(self, parameters: Array) -> "Interpolant":
        """Over a part of the range that holds these points."""
        whole = self.high - self.low
        shares = np.clip(np.nan_to_num((parameters - self.low) / whole, nan=0.5), 0, 1)
        width = np.minimum(2 ** np.ceil(np.log2(np.maximum(2 * np.ptp(shares, axis=0), 0.5**_HALVINGS))), 1)
        start = np.minimum(np.floor(2 * shares.min(axis=0) / width) * width / 2, 1 - width)
        return replace(self, low=self.low + whole * start, high=self.low + whole * (start + width))

    def _blended(self, parameters: Array, readings: Sequence[Array]) -> Array:
        weights = self._weights(2 * (parameters - self.low) / (self.high - self.low) - 1)
        return sum(share * each.T for share, each in zip(weights, readings, strict=True)).T  # type: ignore[union-attr]

    def __call__(self, parameters: Array, read: Reading) -> Array:
        """What `read` gives for n points, as if each had its own model. A curve is flat beyond its range."""
        if self.is_constant:
            return read(self.models[0])
        readings, (trial, weights) = [read(model) for model in self.models], self._trial
        known = np.array([np.ravel(each, "F") for each in (*readings, read(trial))])
        if _is_near(weights @ known[:-1], known[-1], known, _IN_USE):
            return self._blended(parameters, readings)
        local = self._around(parameters).fitted(read, [count > 1 for count in self.counts])
        return local._blended(parameters, [read(model) for model in local.models])


# The new model's parts.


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
            of_state = self.steps(x[:, size:], lambda model: model.dynamics.field(time, inputs)(x[:, :size]))
            return np.hstack([of_state, kept * x[:, size:]])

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
        plain, size = self._base.dynamics, self._size
        if not isinstance(plain, Simulator):
            shared: Any = {"varying": plain.varying, "precision": plain.precision, "steps": self._steps}
            blend = _Blend(plain.drift, plain.integrator, **shared)
            if isinstance(plain, Map):
                blend = _BlendedMap(plain.drift, by_clock=plain.by_clock, **shared)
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
        counts = np.append(plain.counts, np.zeros(len(walk), bool))
        return replace(plain, drift=varying.function, varying=varying, counts=counts)

    def diffusion(self, walk: Array) -> Any:
        base, size = self._base, self._size
        if base.is_simulator:
            return base.diffusion

        def roots(model: Model, x: Array, time: float, step: float, u: Array | None) -> Array:
            noise = model.given(u).noise_at(time, step)
            if isinstance(noise, StateNoise):
                return noise.roots(x)
            # A root from an eigensolver may jump with the parameters, but Cholesky's does not.
            if noise.root.ndim == 2 and noise.has_density:
                root = np.linalg.cholesky(noise.cov)
            else:
                root = noise.root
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
                of_state = levels(x[:, size:], lambda model: roots(model, x[:, :size], time, step, u))
                if of_state.ndim == 2:
                    return np.hstack([of_state, np.tile(walk, (len(x), 1))])
                whole = np.zeros((len(x), x.shape[1], of_state.shape[2] + len(walk)))
                whole[:, :size, : of_state.shape[2]] = of_state
                whole[:, size:, of_state.shape[2] :] = np.diag(walk)
                return whole

            shape = roots(levels.models[0], self._points[:1], time, step, u).shape
            return StateNoise(
                joined, shape[-1] + len(walk), len(shape) == 2, noise.has_density and bool(walk.all())
            )

        is_fixed = self.is_additive and isinstance(base.diffusion, Noise)
        if not is_fixed:
            return noise_at
        return noise_at(self._time, self._step, self._u)

    def sensor(self) -> Sensor:
        base, size, points = self._base.sensor, self._size, self._points
        predictions = self._fitted("sensor", lambda x, t, u, m: _sensor_at(t, u, m).observe(x))
        levels = base.noise and self._fitted(
            "observation noise", lambda x, t, u, m: _sensor_at(t, u, m).noise.root
        )
        likelihoods = None
        if base.log_likelihood:
            rng, width = np.random.default_rng(0), base.channels or _width(base, points)
            if base.sample:
                y = base.sample(points[:1], rng)[0].astype(float)
            else:
                y = np.ones(width)
            likelihoods = self._fitted(
                "log_likelihood", lambda x, t, u, m: _sensor_at(t, u, m).log_likelihood(x, y)
            )
        is_uncertain = bool(levels and not levels.is_constant)
        if is_uncertain and base.noise and base.noise.root.ndim == 2:
            raise InputError("an unknown parameter can act on uncorrelated observation noise only")

        def at(time: float, u: Array | None) -> Sensor:
            sensor_of = functools.cache(functools.partial(_sensor_at, time, u))

            def observe(x: Array) -> Array:
                return predictions(x[:, size:], lambda model: sensor_of(model).observe(x[:, :size]))

            def given(x: Array, y: Array) -> Array:
                if likelihoods:
                    return likelihoods(
                        x[:, size:], lambda model: sensor_of(model).log_likelihood(x[:, :size], y)
                    )
                assert levels
                stds = np.abs(
                    levels(x[:, size:], lambda model: np.tile(sensor_of(model).noise.root, (len(x), 1)))
                )
                if base.angles is None:
                    errors = y - observe(x)
                else:
                    errors = np.where(base.angles, wrapped(y - observe(x)), y - observe(x))
                return (base.distribution.log_density(errors / stds) - np.log(stds))[:, y == y].sum(axis=1)

            noise = None if is_uncertain else sensor_of(self._base).noise
            likelihood = given if likelihoods or is_uncertain else None
            return replace(
                base,
                observe=observe,
                noise=noise,
                log_likelihood=likelihood,
                sample=None,
                places=sensor_of(self._base).places,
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
