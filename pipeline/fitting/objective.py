"""The log-likelihood of some series, as a function on the unit cube."""

import contextlib
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from filters import Filter
from filters.core.collectors import log_likelihood
from filters.core.run import Rows
from filters.gaussian.kalman import KalmanFilter
from filters.gaussian.linear_likelihood import LinearSeries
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
    linear: dict[int, LinearSeries] = field(default_factory=dict)  # by the series' number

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
            loglik = sum(self._of_series(model, index, seed + index) for index in range(len(self.series)))
        self.points.append(point)
        self.logliks.append(loglik)
        return loglik

    def _of_series(self, model: Model, index: int, seed: int) -> float:
        rows = self.series[index]
        if type(self.method) is KalmanFilter:
            if index not in self.linear:
                self.linear[index] = LinearSeries(model, rows)
            # It tries inputs in combinations that the data need not have.
            with contextlib.suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
                if (loglik := self.linear[index].log_likelihood(model)) is not None:
                    return loglik
        return log_likelihood(model, self.method, rows, seed)

    def confirm(self, point: Array) -> None:
        """Raise if the shortcut of `LinearSeries` has missed how the model varies from row to row."""
        if not (self.linear and any(rows.inputs is not None for rows in self.series)):
            return
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            model = self.build(self.fitting.named(np.clip(point, EDGE, 1 - EDGE)))
        for index, rows in enumerate(self.series):
            short, plain = self._of_series(model, index, 0), log_likelihood(model, self.method, rows, 0)
            if not math.isclose(short, plain, rel_tol=1e-6, abs_tol=1e-3):
                raise Unsupported(
                    "it took the model to be affine in its inputs, but that fails at a few of the rows. Use ekf, "
                    "which is exact here too"
                )

    def best(self) -> tuple[Array, float]:
        index = int(np.argmax(self.logliks))
        return self.points[index], self.logliks[index]

    def asked(self) -> tuple[Array, Array]:
        return np.reshape(self.points, (-1, len(self.fitting.bounds))), np.array(self.logliks)
