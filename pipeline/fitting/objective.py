"""The log-likelihood of some series, as a function on the unit cube."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from filters import Filter
from filters.core.collectors import log_likelihood
from filters.core.run import Rows
from models import InputError, Model, Stream
from models.arguments.settings import ModelWarning, Unsupported
from models.numerics.arrays import Array
from pipeline.cells.fitting import Fitting

Results = dict[str, Array]
Builder = Callable[[dict[str, float]], Model]
EDGE = 1e-12  # how far inside the cube a point must be, where a model or a method cannot take a bound


def reflected(points: Array) -> Array:
    """Mirrored in the cube's faces until they are inside."""
    return np.abs(points - 2 * np.round(points / 2))


def with_clock_of(first: Model, build: Builder) -> Builder:
    """The data were fitted to the first model, so no parameter may change what that rested on."""

    def checked(values: dict[str, float]) -> Model:
        model = build(values)
        for name in ("dt", "dim", "prior_time"):
            if getattr(model, name) != getattr(first, name):
                raise Unsupported(f"a fitted parameter changes the model's {name}")
        return model

    return checked


@dataclass
class Objective:
    """It remembers what it was asked. `rng` is the piece's own, and gives each call its seed unless one is given."""

    fitting: Fitting
    build: Builder
    method: Filter
    series: list[Rows]
    rng: Stream
    points: list[Array] = field(default_factory=list)
    logliks: list[float] = field(default_factory=list)
    refusal: str = ""  # the first reason why the model could not be built

    def seed(self) -> int:
        return int(self.rng.integers(2**62))

    def __call__(self, point: Array, seed: int | None = None) -> float:
        point = np.clip(point, 0.0, 1.0)
        if seed is None:
            seed = self.seed()
        is_on_bound = (point != (inside := np.clip(point, EDGE, 1 - EDGE))).any()
        try:
            with warnings.catch_warnings(action="ignore", category=ModelWarning), np.errstate(all="ignore"):
                model = self.build(self.fitting.named(point))
        except Unsupported:
            raise
        except (ValueError, ArithmeticError) as error:  # such values are impossible
            if is_on_bound:
                return self(inside, seed)
            self.refusal, loglik = self.refusal or str(error), -math.inf
        else:
            try:
                self.method.check(model)
            except InputError as error:
                if is_on_bound:
                    return self(inside, seed)
                raise InputError(f"the method cannot run at {self.fitting.named(point)}: {error}") from None
            loglik = sum(
                log_likelihood(model, self.method, rows, seed + index)
                for index, rows in enumerate(self.series)
            )
        self.points.append(point)
        self.logliks.append(loglik)
        return loglik

    def best(self) -> tuple[Array, float]:
        index = int(np.argmax(self.logliks))
        return self.points[index], self.logliks[index]

    def asked(self) -> tuple[Array, Array]:
        return np.reshape(self.points, (-1, len(self.fitting.bounds))), np.array(self.logliks)
