"""What a method is: settings, a first belief, and a pure step."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np

from filters.core.beliefs import Belief, Ensemble
from filters.core.released import noting_its_result
from filters.core.search import Search, declared_space
from models import Model, Observation, Simulation, Stream
from models.arguments.settings import Range, resolve
from models.numerics.arrays import Array

Samples = Annotated[int, Range(2)]


class GaussianSteps(NamedTuple):
    """Of n steps: their beliefs' `means` and `stds` (n, d), their `logliks` (n,), and `innovations` (n, seen).

    `predicted` (n, 2, r) is as `Step` has it.
    """

    means: Array
    stds: Array
    logliks: Array
    innovations: Array
    predicted: Array

    def while_finite(self) -> "GaussianSteps":
        """Those before the first whose belief is not finite."""
        if math.isfinite(np.vdot(self.means, self.means) + np.vdot(self.stds, self.stds)):
            return self
        count = int(np.isfinite(np.square(self.means + self.stds).cumsum(axis=0).sum(axis=1)).sum())
        return GaussianSteps(*(array[:count] for array in self))


@dataclass(frozen=True)
class Filter:
    """The base class of all methods, built-in and your own.

    Subclass it as a frozen dataclass. Its fields become the `method.NAME` keys, and values are checked
    against their annotations. A subclass defines `start` and `step`. It may set these class attributes:

    - `has_likelihood`: False if its steps give no `loglik`, so that a fit is refused at once.
    - `has_smoother`: True if its steps give a `backward_kernel` when `observation.smoothing`.
    - `keeps_bounds`: True if its beliefs stay within a model's bounds, and False to refuse such a model. With
      None, a belief that leaves them makes the run suspect.
    - `is_resumable`: True if the belief holds all that the next step needs, so that a long run can be paused.
    - `replaces_members`: False if it gives no weight to a point whose step has failed. Else `model.advance` draws
      such a point anew from the others.
    - `by_model`: Published settings for named models, as in [{"model": "lorenz96", "dim": 10, "samples": 800}].

    `keeps_bounds`, `is_resumable`, `step_many` and `runs_for_each_sample` speak of one `step`. A subclass with a
    `step` of its own does not inherit them.

    Examples:
        >>> class Persistence(filters.Filter):
        ...     def start(self, model, rng):
        ...         return model.prior_mean[None]
        ...     def step(self, model, belief, observation, rng):
        ...         return observation.values[None], {}
        >>> pipeline.assimilate(models.linear(dim=1), [3.0, 4.0], Persistence).estimate.values.tolist()
        [[3.0], [4.0]]
    """

    has_likelihood: ClassVar[bool] = True
    has_smoother: ClassVar[bool] = False
    keeps_bounds: ClassVar[bool | None] = None
    is_resumable: ClassVar[bool] = False
    replaces_members: ClassVar[bool] = True
    by_model: ClassVar[Sequence[Mapping[str, Any]]] = ()

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        defined = vars(cls)
        if inspect.isfunction(defined.get("step")):
            cls.step = noting_its_result(cls.step)  # type: ignore[method-assign]
        # A mixin's step counts too.
        owner = next(each for each in cls.__mro__ if "step" in vars(each))
        if owner is cls or not issubclass(owner, Filter):
            for name in ("keeps_bounds", "is_resumable", "step_many", "runs_for_each_sample"):
                if name not in defined:
                    setattr(cls, name, getattr(Filter, name))

    def __post_init__(self) -> None:
        fields = [f for f in dataclasses.fields(self) if f.init]
        given = {f.name: getattr(self, f.name) for f in fields if getattr(self, f.name) is not f.default}
        for name, value in resolve(type(self), given).items():
            object.__setattr__(self, name, value)

    def for_model(self, model: Model) -> "Filter":
        """Check the model, and fill in the defaults that depend on it.

        Args:
            model: The model to filter.

        Returns:
            A method with no setting left open.

        Raises:
            InputError: If the method cannot run on this model.

        Examples:
            >>> filters.SamplingFilter().for_model(models.linear()).samples
            1000
        """
        self.check(model)
        return self

    def check(self, model: Model) -> None:
        """Refuse a model that the method cannot handle. It is called before a sweep starts.

        Args:
            model: The model to filter.

        Raises:
            InputError: With the reason.

        Examples:
            >>> from filters.gaussian.kalman import KalmanFilter
            >>> KalmanFilter().check(models.linear())
        """

    def train(self, model: Model, simulations: Iterator[Simulation], rng: Stream) -> Mapping[str, Any] | None:
        """Learn whatever the method needs, once for all the seeds. A method need not define this.

        Args:
            model: The model to filter.
            simulations: Endless simulations of it, with seeds that no sweep scores.
            rng: The only source of randomness that the method may use.

        Returns:
            Arrays by name, which `start` and `step` find as `self.trained`.

        Examples:
            >>> class Usual(filters.Filter):
            ...     def train(self, model, simulations, rng):
            ...         return {"states": next(simulations).truth}
            ...     def start(self, model, rng):
            ...         return self.trained["states"]
            ...     def step(self, model, belief, observation, rng):
            ...         return belief
            >>> pipeline.assimilate(models.linear(dim=1), [0.3, 0.4], Usual).estimate.shape
            (2, 1)
        """
        return None

    def start(self, model: Model, rng: Stream) -> Any:
        """Make the belief that holds before the first observation.

        Args:
            model: The model to filter.
            rng: The only source of randomness that the method may use.

        Returns:
            An `Ensemble`, a `Mixture`, or points (n, d).

        Examples:
            >>> rng = models.Stream.of(0, "filter")
            >>> filters.SamplingFilter(samples=5).start(models.linear(dim=2), rng).points.shape
            (5, 2)
        """
        raise NotImplementedError

    def step(self, model: Model, belief: Any, observation: Observation, rng: Stream) -> Any:
        """Move the belief to the time of an observation, and take that observation in.

        Args:
            model: The model to filter.
            belief: What `start` or the last step returned. It holds at `observation.start`.
            observation: The new observation. Some or all of its values may be missing.
            rng: The only source of randomness that the method may use.

        Returns:
            A `Step`, with the belief at `observation.time`. A belief alone, or one with a dict of numbers, will do.

        Examples:
            >>> from filters.gaussian.kalman import KalmanFilter
            >>> method, model, rng = KalmanFilter(), models.linear(dim=1), models.Stream.of(0, "filter")
            >>> observation = models.Observation(model.sensor, np.array([1.0]), start=0.0, time=0.1)
            >>> method.step(model, method.start(model, rng), observation, rng).belief.mean.round(2)
            array([0.79])
        """
        raise NotImplementedError

    def step_many(
        self, model: Model, belief: Any, first: Observation, values: Array
    ) -> tuple[Any, GaussianSteps] | None:
        """Take many steps in one call, with the results of `step`. A method need not define this.

        Args:
            model: The model to filter.
            belief: As for `step`. The beliefs that follow it must be Gaussian.
            first: The first observation. The others have its interval and its seen channels.
            values: All their values (n, r).

        Returns:
            The last belief, and the moments of each. None if the method cannot do that for this model.

        Examples:
            >>> filters.Filter().step_many(models.linear(), None, None, np.zeros((5, 2))) is None
            True
        """
        return None

    def search_space(self, model: Model) -> dict[str, Search]:
        """Say which settings `trials=N` looks for. Define this if their ranges depend on the model.

        Args:
            model: The model to filter.

        Returns:
            The range of each setting. By default, those that the fields' annotations give.

        Examples:
            >>> from filters.particle.pf import ParticleFilter
            >>> list(ParticleFilter().search_space(models.linear()))
            ['threshold', 'jitter']
        """
        return declared_space(type(self))

    def runs_for_each_sample(self, model: Model) -> float | None:
        """Say how often a step runs the model over one interval for each of its samples, for `budget`.

        Args:
            model: The model to filter.

        Returns:
            That number, or None to have it measured in a short run.

        Examples:
            >>> from filters.particle.pf import ParticleFilter
            >>> ParticleFilter().runs_for_each_sample(models.linear())
            1
        """
        return None

    def work(self, model: Model) -> float:
        """Guess the cost of a step, so that the longest runs can start first.

        Args:
            model: The model to filter.

        Returns:
            Roughly the nanoseconds for one observation.

        Examples:
            >>> filters.Filter().work(models.linear(dim=10))
            101000.0
        """
        return 1e5 + model.substeps * model.dim**3

    def memory(self, model: Model) -> float:
        """Guess the memory of a run, so that one which cannot fit is refused.

        Args:
            model: The model to filter.

        Returns:
            Roughly the peak number of bytes.

        Examples:
            >>> filters.Filter().memory(models.linear(dim=10))
            40000.0
        """
        return 100.0 * (model.dim + (model.sensor.channels or 0)) ** 2


@dataclass(frozen=True)
class SamplingFilter(Filter):
    """The base class of methods with a number of samples. Its first belief is an ensemble from the prior.

    Args:
        samples: Number of samples. By default 1,000.

    Examples:
        >>> class FreeRun(filters.SamplingFilter):
        ...     def step(self, model, belief, observation, rng):
        ...         return model.advance(belief.points, observation.start, observation.time, rng), {}
        >>> pipeline.assimilate(models.linear(dim=1), [3.0, 4.0], FreeRun, samples=10).estimate.shape
        (2, 1)
    """

    samples: Samples = None  # type: ignore[assignment]  # for_model fills it in
    usual_samples: ClassVar[int] = 1000
    most_samples: ClassVar[int | None] = None  # that a budget buys, if the analysis grows too fast with more

    def default_samples(self, model: Model) -> int:
        """Choose the number of samples when the user gives none.

        Args:
            model: The model to filter.

        Returns:
            The number of samples.

        Examples:
            >>> filters.SamplingFilter().default_samples(models.linear())
            1000
        """
        return self.usual_samples

    def for_model(self, model: Model) -> "Filter":
        self.check(model)
        return dataclasses.replace(self, samples=self.samples or self.default_samples(model))

    def start(self, model: Model, rng: Stream) -> Any:
        return Ensemble(model.sample_prior(self.samples, rng))

    def work(self, model: Model) -> float:
        return 1e5 + self.samples * model.dim * (6 + 5 * model.substeps)

    def memory(self, model: Model) -> float:
        width = model.dim + (model.sensor.channels or 0)
        return 48.0 * width * (self.samples + min(width, self.samples))


class MakesStates:
    """Marks a method that runs the model from states of its own making, where counts may be fractions."""


@dataclass(frozen=True)
class FunctionFilter(SamplingFilter):
    """function(model, belief, observation, rng, **settings), starting from an Ensemble of prior draws."""

    function: Any = None
    settings: dict[str, Any] = field(default_factory=dict)

    def step(self, model: Model, belief: Belief, observation: Observation, rng: Stream) -> Any:
        return self.function(model, belief, observation, rng, **self.settings)

    def search_space(self, model: Model) -> dict[str, Search]:
        return declared_space(self.function)

    @classmethod
    def of(cls, function: Callable[..., Any], settings: Mapping[str, Any]) -> "FunctionFilter":
        keywords = {name: value for name, value in settings.items() if name != "samples"}
        return cls(samples=settings.get("samples"), function=function, settings=keywords)  # type: ignore[arg-type]
