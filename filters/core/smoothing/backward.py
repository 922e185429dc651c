"""The one backward pass, over all the backward kernels or over the last few."""

from collections import deque
from collections.abc import Iterator
from typing import Any, Protocol

from filters.core.beliefs import Belief
from models import Stream
from models.numerics.arrays import Array


class BackwardKernel(Protocol):
    """Of one step. A "state" is the method's own form of a smoothed belief at one time."""

    def last(self, rng: Stream) -> Any:
        """The state at the step's end, given no later observation."""

    def back(self, state: Any, rng: Stream) -> Any:
        """From the state at the step's end to that at its start."""

    def belief(self, state: Any) -> Belief:
        """A state at the step's start."""


class Chain(list[BackwardKernel]):
    """Several steps' backward kernels as one, such as those of the rows that share a time."""

    def last(self, rng: Stream) -> Any:
        return self[-1].last(rng)

    def back(self, state: Any, rng: Stream) -> Any:
        for kernel in reversed(self):
            state = kernel.back(state, rng)
        return state

    def belief(self, state: Any) -> Belief:
        return self[0].belief(state)


class Smoother:
    """`ends` are the last rows of the distinct times. With a `lag`, only so many times are kept."""

    def __init__(self, lag: int | None, seed: int, ends: Array) -> None:
        self._backward_kernels: deque[BackwardKernel] = deque(maxlen=lag)
        self._rng, self._ends, self._row, self._time = Stream.of(seed, "smoother"), ends, -1, -1
        self._open, self._newest = Chain(), Chain()

    def add(self, kernel: BackwardKernel) -> Iterator[tuple[int, Belief]]:
        """Take the next row's backward kernel. Yields the row whose lag is now complete, if any, with its belief."""
        self._open.append(kernel)
        self._row += 1
        if self._row < self._ends[self._time + 1]:
            return
        self._time, self._newest, self._open = self._time + 1, self._open, Chain()
        if self._time:  # the first backward kernel leads to the prior's time
            self._backward_kernels.append(self._newest)
        if len(self._backward_kernels) == self._backward_kernels.maxlen:
            ((time, own, state),) = deque(self._walk(kernel.last(self._rng)), maxlen=1)
            yield self._ends[time], own.belief(state)

    def finish(self, with_last: bool) -> Iterator[tuple[int, Belief]]:
        """The other rows, from the latest to the earliest. The last row is for kernels whose states are points."""
        state = self._newest.last(self._rng)
        if with_last:
            yield self._row, self._newest.belief(state)
        for time, kernel, own in self._walk(state):
            if self._time - time != self._backward_kernels.maxlen:
                yield self._ends[time], kernel.belief(own)

    def _walk(self, state: Any) -> Iterator[tuple[int, BackwardKernel, Any]]:
        for behind, kernel in enumerate(reversed(self._backward_kernels), 1):
            state = kernel.back(state, self._rng)
            yield self._time - behind, kernel, state
