"""What a method is: settings, a first belief, and a pure step."""

import dataclasses
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from filters.beliefs import Ensemble
from models import InputError, Model, Observation, Stream
from models.parameters import Range, resolve

Samples = Annotated[int, Range(2)]
Diagnostics = dict[str, float]


@dataclass(frozen=True)
class Filter:
    """Subclass as a frozen dataclass: the fields are the `method.NAME` keys, checked by their annotations."""

    def __post_init__(self) -> None:
        fields = [f for f in dataclasses.fields(self) if f.init]
        given = {f.name: getattr(self, f.name) for f in fields if getattr(self, f.name) is not f.default}
        for name, value in resolve(type(self), given).items():
            object.__setattr__(self, name, value)

    def for_model(self, model: Model) -> "Filter":
        """This method with the defaults that depend on the model filled in. Raises if it cannot run."""
        self.check(model)
        return self

    def check(self, model: Model) -> None:
        """Raise InputError, saying why, if the method cannot handle this model."""

    def start(self, model: Model, rng: Stream) -> Any:
        """The belief before the first observation."""
        raise NotImplementedError

    def step(
        self, model: Model, belief: Any, observation: Observation, rng: Stream
    ) -> tuple[Any, Diagnostics]:
        """The belief at `observation.time`, and numbers to record, `loglik` among them."""
        raise NotImplementedError

    def work(self, model: Model) -> float:
        """Rough nanoseconds a step, to start the longest runs first."""
        return 1e5 + model.substeps * model.dim**3

    def memory(self, model: Model) -> float:
        """Rough peak bytes."""
        return 100.0 * (model.dim + (model.sensor.channels or 0)) ** 2


@dataclass(frozen=True)
class SamplingFilter(Filter):
    """A method with a number of samples. It starts from draws of the prior."""

    samples: Samples = None  # type: ignore[assignment]  # for_model fills it in
    usual_samples: ClassVar[int] = 1000
    paper_samples: ClassVar[dict[tuple[str, int], int]] = {}

    def default_samples(self, model: Model) -> int:
        return self.paper_samples.get((model.name, model.dim), self.usual_samples)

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


def require_gaussian_noise(model: Model) -> None:
    if model.sensor.noise is None:
        raise InputError(
            "it needs Gaussian observation noise (obs_std or obs_cov), and this model has its own "
            "log_likelihood; bsdef, pf and apf take any likelihood"
        )
