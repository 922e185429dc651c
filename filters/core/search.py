"""How a method says where its best settings may lie."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, get_args, get_origin

from models import InputError
from models.arguments.settings import annotations

_DIGITS = 3  # of a trial's value; more would not change a score


@dataclass(frozen=True)
class Search:
    """The range in which `trials=N` looks for one setting. Give it in the setting's annotation.

    Args:
        low: The least value.
        high: The greatest value.
        log: Whether trials are spread evenly over the logarithm.
        origin: With `log`, the logarithm is that of the value less this. It is 1 for an inflation.
        off: For a device that may do harm, the value that turns it off. The first trials leave it off, and so do
            most of the later ones until it has helped.
        whole: Whether the values are whole numbers. An annotation of `int` says so too.

    Examples:
        >>> from typing import Annotated
        >>> def step(model, belief, observation, rng, gain: Annotated[float, filters.Search(0.05, 1)] = 0.5):
        ...     points = model.advance(belief.points, observation.start, observation.time, rng)
        ...     return points + gain * (observation.values - points)
        >>> sorted(pipeline.search(models.linear(dim=1), step, trials=4, samples=5))
        ['gain', 'samples']
    """

    low: float
    high: float
    log: bool = False
    origin: float = 0.0
    off: Any = None
    whole: bool = False

    def __post_init__(self) -> None:
        ends = self.low, self.high
        are_numbers = all(isinstance(end, int | float) and math.isfinite(end) for end in ends)
        if not (are_numbers and self.low < self.high):
            raise InputError(f"a search needs two finite numbers with the lower first, but got {list(ends)}")
        if self.log and self.low <= self.origin:
            raise InputError(
                f"a logarithmic search must begin above {self.origin:g}, but begins at {self.low:g}"
            )

    def at(self, share: float) -> float:
        """Find the value that lies a share of the way along the range.

        Args:
            share: From 0 to 1.

        Returns:
            The value, to three digits.

        Examples:
            >>> filters.Search(1, 100, log=True).at(0.5)
            10.0
        """
        low, high = self.low, self.high
        if self.whole:  # so that the ends are as likely as the others
            low, high = max(low - 0.5, (low + self.origin) / 2 if self.log else -math.inf), high + 0.5
        if self.log:
            distance = (low - self.origin) * ((high - self.origin) / (low - self.origin)) ** share
            value, size = self.origin + distance, distance
        else:
            value, size = low + share * (high - low), high - low
        if self.whole:
            return min(max(round(value), math.ceil(self.low)), math.floor(self.high))
        value = round(value, _DIGITS - 1 - math.floor(math.log10(size)))
        return float(min(max(value, self.low), self.high))


INFLATIONS = Search(1.002, 1.6, log=True, origin=1.0)  # the published ones lie between 1.005 and 1.3


def declared_space(target: Any) -> dict[str, Search]:
    """The ranges in the annotations of a class's fields or of a function's arguments."""
    space = {}
    for name, kind in annotations(target).items():
        for each in (kind, *get_args(kind)):  # it may stand in a union
            if get_origin(each) is not Annotated:
                continue
            for mark in get_args(each)[1:]:
                if isinstance(mark, Search):
                    space[name] = Search(**{**vars(mark), "whole": mark.whole or is_whole(each)})
    return space


def is_whole(kind: Any) -> bool:
    """Whether an annotation allows whole numbers, but no others."""

    def plain_types(kind: Any) -> set[Any]:
        if get_origin(kind) is Annotated:
            return plain_types(get_args(kind)[0])
        return {kind}.union(*map(plain_types, get_args(kind)))

    return int in plain_types(kind) and float not in plain_types(kind)
