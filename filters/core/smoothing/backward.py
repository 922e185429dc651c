"""The one backward pass, over all the links or over the last few."""

from collections import deque
from collections.abc import Iterator
from typing import Any, Protocol

from filters.core.beliefs import Belief
from models import Stream


class Link(Protocol):
    """Of one step. A "state" is the method's own form of a smoothed belief at one time."""

    def last(self, rng: Stream) -> Any:
        """The state at the step's end, given no later observation."""

    def back(self, state: Any, rng: Stream) -> Any:
        """From the state at the step's end to that at its start."""

    def belief(self, state: Any) -> Belief:
        """A state at the step's start."""


class Smoother:
    """With a `lag`, only so many links are kept. None keeps them all."""

    def __init__(self, lag: int | None, seed: int) -> None:
        self._links: deque[Link] = deque(maxlen=lag)
        self._rng, self._row = Stream.of(seed, "smoother"), -1
        self._newest: Link | None = None

    def add(self, link: Link) -> Iterator[tuple[int, Belief]]:
        """Take the next step's link. Yields the row whose lag is now complete, if any, with its belief."""
        self._row, self._newest = self._row + 1, link
        if self._row:  # the first link leads to the prior's time
            self._links.append(link)
        if len(self._links) == self._links.maxlen:
            ((row, own, state),) = deque(self._walk(link.last(self._rng)), maxlen=1)
            yield row, own.belief(state)

    def finish(self, with_last: bool) -> Iterator[tuple[int, Belief]]:
        """The other rows, from the latest to the earliest. The last row is for links whose states are points."""
        assert self._newest is not None
        state = self._newest.last(self._rng)
        if with_last:
            yield self._row, self._newest.belief(state)
        for row, link, own in self._walk(state):
            if self._row - row != self._links.maxlen:
                yield row, link.belief(own)

    def _walk(self, state: Any) -> Iterator[tuple[int, Link, Any]]:
        for behind, link in enumerate(reversed(self._links), 1):
            state = link.back(state, self._rng)
            yield self._row - behind, link, state
