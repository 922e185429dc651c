"""The graph of a function's operations on single numbers. Nothing in it is simplified or reordered."""

from typing import Any, NoReturn

import numpy as np

# An operation and the numbers of its operands. An "input" has its row instead, and a "constant" its value as text.
Node = tuple[Any, ...]


class Untraceable(Exception):
    """Its message completes the sentence "it runs in plain NumPy because"."""


class TooLarge(Untraceable):
    """Dense algebra, which NumPy hands to BLAS anyway."""


class Graph:
    """Equal nodes are stored once. `is_exact` turns false at a sum whose order NumPy does not define."""

    def __init__(self, most_nodes: int) -> None:
        self.numbers: dict[Node, int] = {}
        self.is_exact = True
        self._most_nodes = most_nodes

    def node(self, *node: Any) -> int:
        if len(self.numbers) > self._most_nodes:
            raise TooLarge
        return self.numbers.setdefault(node, len(self.numbers))

    def constant(self, value: float) -> int:
        """Text tells −0.0 from 0.0, and makes NaN equal to itself."""
        return self.node("constant", float(value).hex())

    def apply(self, operation: Any, *operands: np.ndarray) -> np.ndarray:
        """One node for each element of the operands, which are arrays of node numbers."""
        elements = np.broadcast(*operands)
        if elements.size > self._most_nodes:
            raise TooLarge
        columns = (np.broadcast_to(operand, elements.shape).ravel().tolist() for operand in operands)
        numbers = [self.node(operation, *row) for row in zip(*columns, strict=True)]
        return np.array(numbers, np.int64).reshape(elements.shape)


def refuse(reason: str) -> NoReturn:
    raise Untraceable(reason)
