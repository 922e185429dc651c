"""The dynamics of discrete time: a map, or any simulator."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from models.arguments.settings import InputError, Unsupported
from models.dynamics.continuous import Dynamics
from models.numerics.angles import continued
from models.numerics.arrays import Array
from models.numerics.tally import TALLY

_OFF_CLOCK = 0.1  # of a step: rounded stamps and the months' lengths stay within it


def whole_steps(start: float, stop: float, dt: float) -> int:
    """The transitions between two distinct times, by the clock."""
    ratio = (stop - start) / dt
    if abs(ratio - max(round(ratio), 1)) > _OFF_CLOCK:
        raise InputError(
            f"from time {start:.12g} to {stop:.12g} is {ratio:.3g} steps of dt={dt:g}, but a discrete model that "
            "goes by the clock needs a whole number of them: check dt, prior_time and the unit of time"
        )
    return round(ratio)


@dataclass(frozen=True, eq=False)
class Map(Dynamics):
    """`drift` is the transition itself. It is taken once for each row, or `by_clock` once for each dt."""

    by_clock: bool = False
    angles: Array | None = None  # the numbers of the components that the transition may wrap

    def flow(
        self, x: Array, step: float, count: int = 1, time: float = 0.0, inputs: Array | None = None
    ) -> Array:
        TALLY.steps += count * (x.size // x.shape[-1])
        if self.interpreter and x.ndim == 2:
            return continued(x, self.interpreter.flow(x, step, count, time, inputs), self.angles)
        moved = x
        for index in range(count):
            moved = np.array(self.field(time + index * step, inputs)(moved), dtype=np.float64, order="F")
        return continued(x, moved, self.angles)


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulator(Map):
    """`drift` draws the next state. `counts` (d,) marks the components that are whole numbers.

    It `rounds` those first, for a filter that makes states of its own. The simulator might truncate them.
    """

    counts: Array
    rounds: bool = False

    def flow(self, *_: object, **__: object) -> NoReturn:
        raise Unsupported("this model is a simulator, so it has no step without noise: use model.advance")

    def noise(self, *_: object) -> NoReturn:
        raise Unsupported("this model is a simulator, so its noise has no covariance: use model.advance")

    def sample(self, x: Array, rng: np.random.Generator, time: float, inputs: Array | None) -> Array:
        TALLY.steps += len(x)
        draw, x = self.field(time, inputs), np.where(self.counts & self.rounds, np.rint(x), x)
        try:
            moved = draw(x.copy(), rng)
        except ValueError:  # what NumPy's generators raise for a negative count
            impossible = self.counts & self.rounds & (x < 0)
            if not impossible.any():
                raise
            moved = draw(np.where(impossible, 0.0, x), rng)
        return continued(x, np.array(moved, dtype=np.float64, order="F"), self.angles)
