"""The dynamics of discrete time: a map, or any simulator."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from models.arrays import Array
from models.dynamics import TALLY, Dynamics
from models.parameters import Unsupported


@dataclass(frozen=True, eq=False)
class Map(Dynamics):
    """`drift` is the transition itself."""

    def flow(
        self, x: Array, step: float, count: int = 1, time: float = 0.0, inputs: Array | None = None
    ) -> Array:
        TALLY.steps += count * (x.size // x.shape[-1])
        if self.player and x.ndim == 2:
            return self.player.flow(x, step, count, time, inputs)
        for index in range(count):
            x = np.array(self.field(time + index * step, inputs)(x), dtype=np.float64, order="F")
        return x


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
            return np.array(draw(x.copy(), rng), dtype=np.float64, order="F")
        except ValueError:  # what NumPy's generators raise for a negative count
            impossible = self.counts & self.rounds & (x < 0)
            if not impossible.any():
                raise
            return np.array(draw(np.where(impossible, 0.0, x), rng), dtype=np.float64, order="F")
