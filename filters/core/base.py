"""What a method is: settings, a first belief, and a pure step."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from filters.core.beliefs import Ensemble
from filters.core.step import Step, writable
from models import Model, Observation, Simulation, Stream
from models.arguments.settings import Range, resolve

Samples = Annotated[int, Range(2)]


@dataclass(frozen=True)
class Filter:
    """The base class of all methods.

    Subclass it as a frozen dataclass. Its fields become the `method.NAME` keys, and values are checked
    against their annotations. A subclass defines `start` and `step`.

    Examples:
        >>> class Persistence(filters.Filter):
        ...     def start(self, model, rng):
        ...         return model.prior_mean[None]
        ...     def step(self, model, belief, observation, rng):
        ...         return observation.values[None], {}
        >>> pipeline.assimilate(models.linear(dim=1), [3.0, 4.0], Persistence).estimate.values.tolist()
        [[3.0], [4.0]]
    """

    has_likelihood: ClassVar[bool] = True  # unless it is known not to
    has_smoother: ClassVar[bool] = False
    keeps_bounds: ClassVar[bool] = False  # a user's own filter is checked while it runs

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
            >>> from filters.kalman import KalmanFilter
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
            The belief at `observation.time`, and a dict of numbers to record. The one called `loglik` is the
            log predictive density of the observation. A subclass may return a `Step` instead, which holds more.

        Examples:
            >>> from filters.kalman import KalmanFilter
            >>> method, model, rng = KalmanFilter(), models.linear(dim=1), models.Stream.of(0, "filter")
            >>> observation = models.Observation(model.sensor, np.array([1.0]), start=0.0, time=0.1)
            >>> belief, diagnostics = method.step(model, method.start(model, rng), observation, rng)
            >>> belief.mean.round(2)
            array([0.79])
        """
        observation = writable(observation)
        found = self._cycle(model, belief, observation, rng, observation.wants_link)
        observation.note(found)
        return found.belief, dict(found.diagnostics)

    def _cycle(self, model: Model, belief: Any, observation: Observation, rng: Stream, smooth: bool) -> Step:
        """The forecast and the analysis of a built-in method. With `smooth`, it also makes a backward kernel."""
        raise NotImplementedError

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
