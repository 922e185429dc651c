"""The state-space model: dX = b(X) dt + σ(t) dW, measured at discrete times. And simulations of it."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from models.arguments.settings import InputError
from models.arguments.signatures import as_inputs, example_inputs
from models.dynamics import Dynamics, Map, Simulator, whole_steps
from models.geometry import Geometry
from models.layout import Layout
from models.noise import Noise, StateNoise
from models.numerics.angles import nearest
from models.numerics.arrays import Array, Field
from models.numerics.bounds import Bounds
from models.numerics.counters import MOST_FAILED, UNCOUNTED, Counters
from models.numerics.draws import Stream, normals
from models.priors import Prior
from models.released import takes_released_fields
from models.sensors.sensor import Sensor, measure

_USUALLY_FAILED = 0.1  # of the members; more are unlikely to fail by chance, and leave a biased forecast
_BLOCK_NUMBERS = 2**21  # in the truth and the observations of one block; its results then take about 100 MB
_SLACK = 0.005  # share by which a step may be too long: dt=0.083 stands for a month in years


@dataclass(frozen=True, eq=False)
class Scenario:
    """How a model is simulated. No filter reads it.

    Attributes:
        steps: Number of observations.
        start: Draws a true initial state, with the model that has the prior for it. None means that the truth
            is a draw from the prior.
        inputs: An array (steps, input_dim), or a function of the time.
        to_state: Maps this model's state to the filter's, when this model is the truth.
        source: The model that runs in place of this one, if some parameters are unknown here.
    """

    steps: int
    start: Callable[["Model", np.random.Generator], tuple[Array, "Model"]] | None = None
    inputs: Array | Callable[[float], ArrayLike] | None = None
    to_state: Field | None = None
    source: "Model | None" = None


def _part(path: str, meaning: str) -> Any:
    """A short name for an attribute of one of the model's parts."""
    return property(operator.attrgetter(path), doc=meaning)


@takes_released_fields(Scenario)
@dataclass(frozen=True, eq=False)
class Model:
    """A state-space model: dynamics, a sensor, a prior and a geometry. Build one with `models.sde`.

    It holds nothing of any run, so one model can serve many runs at once.

    Attributes:
        dynamics: The drift and its integrator.
        diffusion: The process noise, or a function of time that gives it.
        sensor: How the state is observed.
        initial: The prior, with its `mean`, its `noise`, its `sampler` and its `time`.
        scenario: How it is simulated.
        dt: Time between observations.
        substeps: Integrator steps in one dt.
        geometry: Where the components and channels lie, if they have places.
        input_dim: Number of inputs.
        has_additive_noise: Whether the process noise is Gaussian and does not depend on the state.
        state_angles: The numbers of the components that are angles, or None if there are none.
        bounds: The limits within which the state stays, if it has any.
        name: The name of a built-in model, or "custom".
        compile: Whether a filter may run the model's functions in a compiled form.
        runs_outside: Whether some of its functions run in PyTorch, in JAX or in a program.
        weights: A digest of the PyTorch or JAX arrays that its functions hold.
        state_names: One for each component, or none.

    Examples:
        >>> model = models.lorenz96(dim=20)
        >>> model.dim, model.dt
        (20, 0.02)
    """

    dynamics: Dynamics
    diffusion: Noise | Callable[[float, float, Array | None], Noise | StateNoise]
    sensor: Sensor
    initial: Prior
    scenario: Scenario
    dt: float
    substeps: int
    geometry: Geometry | None = None
    input_dim: int = 0
    has_additive_noise: bool = True
    state_angles: Array | None = None
    bounds: Bounds | None = None
    name: str = "custom"
    compile: bool = True
    runs_outside: bool = False
    weights: str = ""
    state_names: tuple[str, ...] = ()

    # Outside a run. `ModelInUse` has these as its fields.
    u: ClassVar[Array | None] = None
    counters: ClassVar[Counters] = UNCOUNTED
    cache: ClassVar[dict[Any, Any] | None] = None
    shared_flow: ClassVar[Callable[..., Array] | None] = None

    prior_mean = _part("initial.mean", "The prior's mean (d,).")
    prior = _part("initial.noise", "The prior less its mean. Its `cov` is the covariance (d, d).")
    prior_sampler = _part("initial.sampler", "Draws from a prior that is not Gaussian, or else None.")
    prior_time = _part("initial.time", "When the prior holds. None is one dt before the first observation.")
    steps = _part("scenario.steps", "Number of observations in a simulation.")
    start = _part("scenario.start", "Draws a simulation's true initial state, if the prior does not.")
    inputs = _part("scenario.inputs", "The inputs of a simulation.")
    to_state = _part("scenario.to_state", "Maps this model's state to the filter's, when it is the truth.")
    source = _part("scenario.source", "The model that a simulation runs in place of this one, if any.")
    instrument = _part("sensor.instrument", "Makes the sensor for reports, if the model takes reports.")
    scratch = _part("cache", "The released name of `cache`.")
    spread = _part("shared_flow", "The released name of `shared_flow`.")

    @property
    def layout(self) -> Layout | None:
        """The variables and their grid, if the state is made of fields."""
        if self.geometry is None:
            return None
        return self.geometry.layout

    @property
    def dim(self) -> int:
        """The number d of components of the state."""
        return len(self.initial.mean)

    @property
    def shown_dim(self) -> int:
        """The number of components that results show. Copies that serve reports between the steps are left out."""
        if self.geometry and self.geometry.layout and self.geometry.has_earlier:
            return self.dim - self.geometry.layout.dim
        return self.dim

    def times(self, count: int) -> Array:
        """List evenly spaced observation times.

        Args:
            count: How many.

        Returns:
            Times (count,), the first of them one dt after the prior's time.

        Examples:
            >>> models.linear(dt=0.5).times(3)
            array([0.5, 1. , 1.5])
        """
        return (self.prior_time or 0.0) + self.dt * np.arange(1, count + 1)

    def given(self, u: ArrayLike | None) -> "Model":
        """Put some inputs in force.

        Args:
            u: The inputs (input_dim,). None changes nothing.

        Returns:
            This model with those inputs, which `advance` and `flow` then use.

        Examples:
            >>> model = models.sde(lambda x, u: 0 * x + u, input_dim=1)
            >>> model.given([3.0]).advance(np.zeros((1, 1)), 0.0, 1.0, np.random.default_rng(0)).round(6)
            array([[3.]])
        """
        if u is None or not self.input_dim:
            return self
        return in_use(self, u=np.array(u, np.float64, ndmin=1))

    @property
    def example(self) -> "Model":
        """This model with some inputs in force, so that its functions can be tried."""
        if self.u is not None:
            return self
        return self.given(example_inputs(self.inputs, self.input_dim, self.times(1)[0]))

    @property
    def is_discrete(self) -> bool:
        """Whether the state moves by whole transitions."""
        return isinstance(self.dynamics, Map)

    @property
    def is_one_euler_step(self) -> bool:
        """Whether dt is one Euler step, which is a common way to write a model in discrete time."""
        return self.dynamics.integrator == "euler" and self.substeps == 1

    @property
    def is_simulator(self) -> bool:
        """Whether the transition can only be sampled, so that `advance` is the one way to run the model."""
        return isinstance(self.dynamics, Simulator)

    def noise_at(self, time: float, step: float | None = None) -> Noise | StateNoise:
        """Look up the process noise.

        Args:
            time: The time at which the step begins.
            step: Its length, which matters only for the exact integrator. By default dt.

        Returns:
            The noise for one unit of time. `cov_over(points)` gives σσᵀ (d, d), averaged over points (n, d).
            If the noise does not depend on the state, so does `cov`.

        Examples:
            >>> models.linear(dim=1, diffusion=0.5).noise_at(0.0).cov
            array([[0.25]])
        """
        if isinstance(self.diffusion, Noise):
            return self.diffusion
        return self.diffusion(time, step or self.dt, self.u)

    @property
    def varies_noise(self) -> bool:
        """Whether the process noise depends on the time, the inputs or the state."""
        return not (isinstance(self.diffusion, Noise) or getattr(self.dynamics, "has_fixed_noise", False))

    @property
    def is_deterministic(self) -> bool:
        """Whether there is no process noise at any time."""
        return isinstance(self.diffusion, Noise) and self.diffusion.is_zero

    def schedule(self, start: float, stop: float) -> tuple[float, int]:
        """Cut an interval of time into equal substeps, none longer than dt / substeps by over 0.5%.

        A model with the exact integrator takes a single step. So does a discrete one, unless it goes `by_clock`.

        Args:
            start: Its beginning.
            stop: Its end.

        Returns:
            The length of a substep, and their number.

        Examples:
            >>> models.linear(dt=1.0).schedule(0.0, 1.5)
            (0.75, 2)
        """
        if stop <= start:
            return 0.0, 0
        if isinstance(self.dynamics, Map):
            return self.dt, whole_steps(start, stop, self.dt) if self.dynamics.by_clock else 1
        length, rounding = stop - start, 4 * math.ulp(max(abs(start), abs(stop)))
        if self.dynamics.integrator == "exact":
            return self.dt if abs(length - self.dt) < 1e-12 * self.dt + rounding else length, 1
        own_step = self.dt / self.substeps
        ratio = length / own_step
        # Times that are a whole number of steps apart but for rounding take exactly the model's step.
        if ratio > 0.5 and abs(ratio - round(ratio)) < 1e-6 + rounding / own_step:
            return own_step, round(ratio)
        if ratio < (1 + _SLACK) * round(ratio):
            count = max(round(ratio), 1)
        else:
            count = math.ceil(ratio)
        return length / count, count

    def sample_prior(self, count: int, rng: np.random.Generator) -> Array:
        """Draw from the prior.

        Args:
            count: Number of draws.
            rng: A NumPy generator.

        Returns:
            Points (count, d).

        Examples:
            >>> models.linear(dim=2).sample_prior(5, np.random.default_rng(0)).shape
            (5, 2)
        """
        if self.prior_sampler is not None:
            points = self.prior_sampler(count, rng)
        else:
            points = self.prior_mean + self.prior.colour(normals(rng, count, self.prior.width))
        if not self.bounds:
            return points
        return self.bounds.folded(points)

    def flow(self, x: Array, time: float, step: float, count: int = 1) -> Array:
        """Run the model without its noise.

        Args:
            x: Points (n, d).
            time: Their time.
            step: The length of a substep, from `schedule`.
            count: Number of substeps.

        Returns:
            Points (n, d).

        Examples:
            >>> models.sde(lambda x: -x).flow(np.ones((1, 1)), 0.0, 0.1, 10).round(3)
            array([[0.368]])
        """
        flow = self.shared_flow or self.dynamics.flow
        return flow(x, step, count, time, self.u, self.counters)

    def disturb(
        self, x: Array, time: float, step: float, rng: np.random.Generator, origins: Array | None = None
    ) -> Array:
        """Add the process noise of one substep.

        Args:
            x: Points (n, d).
            time: When the substep begins.
            step: Its length.
            rng: A NumPy generator.
            origins: The points (n, d) before the substep, for noise that depends on the state. By default x.

        Returns:
            Points (n, d).

        Examples:
            >>> models.linear(dim=2).disturb(np.zeros((5, 2)), 0.0, 0.1, np.random.default_rng(0)).shape
            (5, 2)
        """
        noise = self.noise_at(time, step)
        if noise.is_zero:
            return x
        return noise.perturb(x, normals(rng, len(x), noise.width), math.sqrt(step), origins)

    def advance(self, x: Array, start: float, stop: float, rng: np.random.Generator) -> Array:
        """Run the model, with its noise, from one time to another.

        Args:
            x: Points (n, d) at the start.
            start: Their time.
            stop: The time to reach.
            rng: A NumPy generator.

        Returns:
            One draw of the state at `stop` for each point, with shape (n, d).

        Examples:
            >>> model = models.sde(lambda x: -x)
            >>> model.advance(np.ones((1, 1)), 0.0, 1.0, np.random.default_rng(0)).round(3)
            array([[0.368]])
        """
        step, count = self.schedule(start, stop)
        if self.is_deterministic:
            x = self.flow(x, start, step, count)
        else:
            for index in range(count):
                x = self._noisy_step(x, start + index * step, step, rng)
        if self.bounds:
            return self.bounds.folded(x)
        return x

    def _noisy_step(self, x: Array, time: float, step: float, rng: np.random.Generator) -> Array:
        if isinstance(self.dynamics, Simulator):
            return self.dynamics.sample(x, rng, time, self.u, self.counters)
        return self.disturb(self.flow(x, time, step), time, step, rng, x)

    def simulate(
        self, seed: int, inputs: ArrayLike | None = None, truth: "Model | None" = None
    ) -> "Simulation":
        """Simulate a truth and its observations. The truth does not depend on the sensor.

        Args:
            seed: A whole number of at least 0. A sweep has the same truth for the same seed.
            inputs: An array (steps, input_dim). By default the model's own `inputs`.
            truth: Another model that makes the truth and the observations, to study model error.

        Returns:
            The simulation, with a truth (steps, d) and observations (steps, r).

        Examples:
            >>> wrong, right = models.lorenz96(forcing=7, steps=4), models.lorenz96(forcing=8, steps=4)
            >>> wrong.simulate(seed=0, truth=right).truth.shape
            (4, 10)
        """
        twin = Twin(self, seed, inputs, truth)
        states, observations = zip(*(twin.block() for _ in range(0, self.steps, twin.rows)), strict=True)
        return Simulation(twin.model, twin.times, np.concatenate(states), np.concatenate(observations))

    def private(self) -> "Model":
        """Copy the model for code that might write into its arrays.

        Returns:
            A model that shares no array with this one.

        Examples:
            >>> model = models.linear(dim=1)
            >>> model.private().prior_mean[0] = 9.0
            >>> model.prior_mean
            array([0.])
        """

        initial = replace(self.initial, mean=self.prior_mean.copy(), noise=_copied(self.prior))
        sensor = replace(self.sensor, noise=_copied(self.sensor.noise))
        return replace(self, initial=initial, diffusion=_copied(self.diffusion), sensor=sensor)

    def guessing(self, origin: Array, guess_std: float, rng: np.random.Generator) -> "Model":
        """Centre the prior on a noisy guess of a state.

        Args:
            origin: The state (d,).
            guess_std: Standard deviation of the guess's error, and of the new prior.
            rng: A NumPy generator.

        Returns:
            This model with the new prior.

        Examples:
            >>> models.linear(dim=1).guessing(np.array([5.0]), 0.01, np.random.default_rng(0)).prior_mean.round(1)
            array([5.])
        """
        guess = origin + guess_std * rng.standard_normal(self.dim)
        initial = Prior(guess, Noise(np.full(self.dim, guess_std)), time=self.prior_time)
        return with_scenario(replace(self, initial=initial), start=None)


@takes_released_fields(Scenario)
@dataclass(frozen=True, eq=False)
class ModelInUse(Model):
    """A model as one step of one run sees it. Make it with `in_use`.

    Attributes:
        u: The inputs (input_dim,) that are in force.
        counters: The run's own, which count the model's steps.
        cache: A place for what the method has worked out about the model. It lasts for some part of the run.
        shared_flow: Takes the place of `dynamics.flow`, to share the points among workers.
        on_advance: Is shown the points, the times and the result of each `advance`.
        replaces_failed: Whether `advance` draws the members that are not finite anew from the others.
    """

    u: Array | None = None  # type: ignore[misc]
    counters: Counters = UNCOUNTED  # type: ignore[misc]
    cache: dict[Any, Any] | None = None  # type: ignore[misc]
    shared_flow: Callable[..., Array] | None = None  # type: ignore[misc]
    on_advance: Callable[[Array, float, float, Array], None] | None = None
    replaces_failed: bool = False

    def advance(self, x: Array, start: float, stop: float, rng: np.random.Generator) -> Array:
        moved = super().advance(x, start, stop, rng)
        if self.replaces_failed and moved.ndim == 2:
            moved = self.mended(moved, rng)
        if self.on_advance:
            self.on_advance(x, start, stop, moved)
        return moved

    def mended(self, members: Array, rng: np.random.Generator) -> Array:
        """With draws from the Gaussian of the others for those that failed. Too many stay, and so stop the run."""
        if math.isfinite(np.vdot(members.T, members.T)):
            return members
        with np.errstate(over="ignore"):  # one whose square overflows leaves no variance
            has_failed = ~np.isfinite(np.square(members)).all(axis=1)
        count, others = int(has_failed.sum()), members[~has_failed]
        if not count:  # only the sum has overflowed
            return members
        if count > max(_USUALLY_FAILED * len(members), 2) or count > MOST_FAILED * len(members):
            self.counters.failure = (
                f"the state was NaN after the model's {'transition' if self.is_discrete else 'drift'}, or not finite, "
                f"for {count} of {len(members)} members"
            )
        if count > MOST_FAILED * len(members):
            return members
        members, mean = members.copy(order="K"), others.mean(axis=0)
        members[has_failed] = mean + rng.standard_normal((count, len(others))) @ (others - mean) / math.sqrt(
            len(others)
        )
        self.counters.replaced += count
        if self.bounds:
            return self.bounds.folded(members)
        return members


def in_use(model: Model, **fields: Any) -> ModelInUse:
    """The model with these fields of `ModelInUse`. It is made at each step, so it skips the constructor."""
    used = object.__new__(ModelInUse)
    vars(used).update(vars(model), **fields)
    return used


def with_scenario(model: Model, **changes: Any) -> Model:
    return replace(model, scenario=replace(model.scenario, **changes))


def with_prior(model: Model, **changes: Any) -> Model:
    return replace(model, initial=replace(model.initial, **changes))


def in_place_of(benchmark: Model, surrogate: Model) -> Model:
    """The benchmark with its own sensor, prior, places and length, but moved by the surrogate."""
    for name in ("dim", "dt", "input_dim"):
        if (ours := getattr(surrogate, name)) != (theirs := getattr(benchmark, name)):
            raise InputError(f"it must have the experiment's {name}, which is {theirs}, but has {ours}")

    def start(model: Model, rng: np.random.Generator) -> tuple[Array, Model]:
        assert benchmark.start is not None
        origin, guessed = benchmark.start(benchmark, rng)
        return origin, with_scenario(replace(model, initial=guessed.initial), start=None)

    scenario = replace(benchmark.scenario, start=benchmark.start and start, source=None)
    borrowed = {name: getattr(benchmark, name) for name in ("sensor", "initial", "geometry")}
    return replace(surrogate, scenario=scenario, **borrowed)


def _copied(noise: Any) -> Any:
    if isinstance(noise, Noise):
        return Noise(noise.root.copy(order="K"))  # the order decides how sums are rounded
    return noise


class Simulation(NamedTuple):
    """One simulated truth and its observations.

    Args:
        model: The model to filter them with. Its prior may be centred on this seed's first guess.
        times: The observation times (time,).
        truth: The true states (time, d).
        observations: The observations (time, r).

    Examples:
        >>> model, times, truth, observations = models.linear(dim=2, steps=3).simulate(seed=0)
        >>> times
        array([0.1, 0.2, 0.3])
    """

    model: Model
    times: Array
    truth: Array
    observations: Array

    @property
    def inputs(self) -> Array | None:
        """The inputs (time, input_dim) that drove it, or None for a model that has none."""
        if not isinstance(self.model.inputs, np.ndarray):
            return None
        return self.model.inputs


def block_rows(model: Model, channels: int) -> int:
    """How many times of a run are simulated, and held in memory, at once."""
    return max(_BLOCK_NUMBERS // (model.dim + channels), 1)


class Twin:
    """A simulation that is made in blocks of times, so that a long one need not fit in memory.

    `model` is the one to filter with. `source` makes the truth, if that is not the model itself. The `horizon`
    is a number of further times, with NaN for the truth and the observations.
    """

    def __init__(
        self, model: Model, seed: int, inputs: Any = None, source: Model | None = None, horizon: int = 0
    ) -> None:
        self._source = source = source or model.source or model
        check_simulated(model, source, inputs is not None)
        self._rngs = rng, _ = Stream.of(seed, "truth"), Stream.of(seed, "sensor")
        self.times, self.horizon = model.times(model.steps + horizon), horizon
        self.inputs = inputs_of(model, source, inputs)
        with np.errstate(all="ignore"):
            if source.start:
                origin, guessed = source.start(source, rng)
            else:
                origin, guessed = (source.sample_prior(1, rng)[0], source)
            if source is not model:
                guessed = _with_guess(model, source, guessed, origin, seed)
        self.model = guessed
        if model.input_dim:
            self.model = with_scenario(guessed, inputs=self.inputs)
        self._counters = model.counters
        self._x, self._row, self._is_mapped = origin[None], 0, source is not model
        # A user's sampler would give other draws if it were called for one block after another.
        is_whole = source.sensor.sample is not None
        if is_whole:
            self.rows = len(self.times)
        else:
            self.rows = block_rows(model, source.sensor.channels or 0)

    def block(self) -> tuple[Array, Array]:
        """The truth and the observations of the next `rows` times."""
        stop = min(self._row + self.rows, len(self.times))
        count = min(stop, len(self.times) - self.horizon) - self._row
        parts = np.zeros((0, self.model.dim)), np.zeros((0, self._source.sensor.channels or 0))
        if count > 0:
            parts = self._simulated(slice(self._row, self._row + count))
        beyond, self._row = stop - self._row - len(parts[0]), stop
        truth, observations = (np.pad(each, ((0, beyond), (0, 0)), constant_values=np.nan) for each in parts)
        return truth, observations

    def _simulated(self, part: slice) -> tuple[Array, Array]:
        source = self._source
        times = self.times[part]
        inputs = None if self.inputs is None else self.inputs[part]
        if self._row:
            now = float(self.times[self._row - 1])
        else:
            now = source.prior_time or 0.0
        truth = np.empty((len(times), source.dim))
        moving: Model = in_use(source, counters=self._counters)
        with np.errstate(all="ignore"):
            for index, time in enumerate(times.tolist()):
                if inputs is not None:
                    moving = moving.given(inputs[index])
                self._x, now = moving.advance(self._x, now, time, self._rngs[0]), time
                truth[index] = self._x[0]
            observations = measure(source.sensor, truth, times, inputs, self._rngs[1])
            if self._is_mapped:
                truth = _mapped(source, truth)
            return nearest(truth, 0.0, self.model.state_angles), observations

    def saved(self) -> tuple[list[Any], Array]:
        """Where it stands, as plain data and the true state."""
        return [self._row, *(rng.bit_generator.state for rng in self._rngs)], self._x

    def restore(self, plain: list[Any], state: Array) -> None:
        self._row, self._x = plain[0], state
        for rng, saved in zip(self._rngs, plain[1:], strict=True):
            rng.bit_generator.state = saved


def inputs_of(model: Model, source: Model, given: Any) -> Array | None:
    """Those of a simulation: the given ones, or else the truth's own, or else the model's."""
    if not (model.input_dim or source.input_dim) and given is None:
        return None
    inputs = next(each for each in (given, source.inputs, model.inputs) if each is not None)
    if callable(inputs):
        values = [inputs(time) for time in model.times(model.steps).tolist()]
    else:
        values = inputs
    return as_inputs(values, model.steps, max(model.input_dim, source.input_dim), gaps=False)


def _mapped(source: Model, points: Array) -> Array:
    return np.array(source.to_state(points) if source.to_state else points, dtype=np.float64, order="C")


def _with_guess(model: Model, source: Model, guessed: Model, origin: Array, seed: int) -> Model:
    """A prior that is centred on a guess of the model's own start must be moved to the truth's start."""
    if model.start is None:
        return model
    model_origin, centred = model.start(model, Stream.of(seed, "truth"))
    if centred is model or source is model.source:
        return centred
    if guessed is not source:
        return with_prior(centred, mean=_mapped(source, guessed.prior_mean[None])[0])
    return with_prior(centred, mean=centred.prior_mean - model_origin + _mapped(source, origin[None])[0])


def check_simulated(model: Model, source: Model, has_inputs: bool = False) -> None:
    """Refuse what cannot be simulated, and a truth that does not fit the model."""
    if source.sensor.log_likelihood is not None and source.sensor.sample is None:
        raise InputError(
            "a model with its own log_likelihood cannot be simulated: "
            "give it sample_observation=lambda x, rng: ..., or filter a file with data="
        )
    if (model.input_dim or source.input_dim) and not has_inputs and model.inputs is None is source.inputs:
        raise InputError(
            "a model with inputs cannot be simulated without them: give it inputs=, as an array or a function "
            "of the time, or filter a file with data= and data.inputs="
        )
    if source is model:
        return
    mapped = _mapped(source, np.tile(source.prior_mean, (3, 1)))
    if mapped.shape != (3, model.dim):
        raise InputError(
            f"the truth gives states of shape {mapped.shape[1:]}, but the model has dim={model.dim}: "
            "the truth needs to_state=lambda x: ..., which maps its state to the model's"
        )
    pairs = {name: (getattr(source, name), getattr(model, name)) for name in ("dt", "steps")}
    pairs["prior_time"] = (source.prior_time or 0.0, model.prior_time or 0.0)
    pairs["number of channels"] = (source.sensor.channels, model.sensor.channels or source.sensor.channels)
    pairs["input_dim"] = (source.input_dim or model.input_dim, model.input_dim or source.input_dim)
    for name, (theirs, ours) in pairs.items():
        if theirs != ours:
            raise InputError(
                f"the truth and the model must have the same {name}, but have {theirs} and {ours}"
            )
