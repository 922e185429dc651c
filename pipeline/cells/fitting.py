"""What a fit asks for: the parameters with their bounds, and the `fitting.KEY` settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from models import InputError
from models.arguments.settings import Count, Range, check, resolve
from models.numerics.arrays import Array

PROFILE_POINTS = 17  # the most on one profile: the maximum, and eight on each side
_DECADE = 10.0  # positive bounds that are this far apart are searched in the logarithm


@dataclass(frozen=True)
class Fitting:
    """`draws` is for each chain, after half as many for warming up. 0 draws no posterior."""

    bounds: dict[str, tuple[float, float]]
    starts: Count = 3
    draws: Annotated[int, Range(0)] = 0
    chains: Annotated[int, Range(2)] = 4
    pooled: bool = True  # whether the groups of a file share their parameters

    @classmethod
    def checked(cls, bounds: Any, options: Mapping[str, Any]) -> "Fitting":
        if not isinstance(bounds, Mapping) or not bounds:
            raise InputError(
                f"a fit needs parameters with their bounds, as in fit.rate=[0.1,5], but got {bounds!r}"
            )
        pairs = {}
        for name, pair in bounds.items():
            if not isinstance(pair, list | tuple | np.ndarray) or len(pair) != 2:
                raise InputError(f"fit.{name}={pair!r} is not valid: expected two bounds, as in [0.1,5]")
            low, high = pairs[str(name)] = tuple(check(f"fit.{name}", float, each) for each in pair)
            if not low < high:
                raise InputError(f"fit.{name}=[{low:g},{high:g}] is not valid: the lower bound comes first")
        fitting = cls(**resolve(cls, {**options, "bounds": pairs}))
        if 0 < fitting.draws < 20:
            raise InputError(f"draws={fitting.draws} is not valid: expected 0, or at least 20")
        return fitting

    def describe(self) -> dict[str, Any]:
        if self.draws:
            posterior = {"draws": self.draws, "chains": self.chains}
        else:
            posterior = {}
        return {
            "bounds": {name: list(pair) for name, pair in self.bounds.items()},
            "starts": self.starts,
            **posterior,
        }

    @property
    def sizes(self) -> dict[str, int]:
        return {
            "parameter": len(self.bounds),
            "point": PROFILE_POINTS,
            "chain": self.chains,
            "draw": self.draws,
        }

    @cached_property
    def _scales(self) -> tuple[Array, Array, Array]:
        low, high = (np.array(ends) for ends in zip(*self.bounds.values(), strict=True))
        is_log = (low > 0) & (high >= _DECADE * low)
        with np.errstate(all="ignore"):
            return is_log, np.where(is_log, np.log(low), low), np.where(is_log, np.log(high), high)

    def values(self, points: Array) -> Array:
        """Points (..., p) of the unit cube, in which all searching is done, as the parameters' values."""
        is_log, low, high = self._scales
        scaled = low + points * (high - low)
        values = np.where(is_log, np.exp(scaled * is_log), scaled)
        low, high = np.array(list(self.bounds.values())).T
        return np.where(points <= 0, low, np.where(points >= 1, high, np.clip(values, low, high)))

    def named(self, point: Array) -> dict[str, float]:
        return dict(zip(self.bounds, self.values(point).tolist(), strict=True))

    def point_of(self, settings: Mapping[str, Any]) -> Array:
        """The point of these values. One that is missing or out of bounds is put in the middle."""
        is_log, low, high = self._scales
        given = (settings.get(name) for name in self.bounds)
        values = np.array([value if isinstance(value, int | float) else np.nan for value in given], float)
        with np.errstate(all="ignore"):
            point = (np.where(is_log, np.log(values), values) - low) / (high - low)
        return np.where((point >= 0) & (point <= 1), point, 0.5)

    def log_prior(self, point: Array) -> float:
        """Up to a constant. The prior is uniform in the parameters themselves, between their bounds."""
        is_log, low, high = self._scales
        if ((point >= 0) & (point <= 1)).all():
            return float(is_log @ (point * (high - low)))
        return -np.inf
