"""A graph as a tape: instructions on the rows of one workspace, each of which holds a block of points.

The rows are the state, the time, the inputs, the results and then temporaries. Instructions that do the same to
neighbouring rows become one long loop, so a ring of any size needs only a few.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from models.arrays import Array
from models.tape.graph import OPERATIONS

CONSTANT, SCALED, SUM, PRODUCT, SELECT, FIRST_OPERATION = range(6)


class Tape(NamedTuple):
    """`codes` (n, 7) hold the kind, the rows out, a, b, c and e, and the run's length. `factors` are s, u, t and k.

    SUM is s·a + u·b + t·e + k, and PRODUCT is (s·a + u·b)·c + t·e + k. `sizes` are those of the state, the
    scalars, the results and the whole workspace.
    """

    codes: Array
    factors: Array
    sizes: Array


class _Instruction(NamedTuple):
    level: int
    kind: int
    factors: tuple[float, ...]
    number: int
    operands: tuple[int, ...]


def _operands(node: tuple) -> list[int]:
    return (
        [] if node[0] == "in" else [number for number, _ in node[1]] if node[0] == "sum" else list(node[1:])
    )


class _Lowering:
    """Values are numbered as the nodes are, and temporaries follow them."""

    def __init__(self, nodes: tuple[tuple, ...], results: tuple[int, ...]) -> None:
        self.nodes, self.uses, self.count = nodes, Counter(results * 2), len(nodes)
        for number in reversed(range(len(nodes))):
            self.uses.update(_operands(nodes[number]) if self.uses[number] else ())
        self.levels, self.instructions = Counter[int](), dict[int, _Instruction]()
        for number, node in enumerate(nodes):
            if self.uses[number] and node[0] != "in":
                self._lower(number, node)

    def emit(
        self, number: int | None, kind: int, operands: tuple[int, ...], factors: tuple[float, ...]
    ) -> int:
        number, self.count = (self.count, self.count + 1) if number is None else (number, self.count)
        self.levels[number] = 1 + max((self.levels[each] for each in operands), default=0)
        self.instructions[number] = _Instruction(self.levels[number], kind, factors, number, operands)
        return number

    def _lower(self, number: int, node: tuple) -> None:
        if node[0] == "sum":
            self._sum(number, list(node[1]), node[2])
        elif node[0] == "multiply":
            self._product(number, node[1], node[2])
        else:
            kind = SELECT if node[0] == "where" else FIRST_OPERATION + OPERATIONS.index(node[0])
            self.emit(number, kind, (*node[1:], *node[1:2] * (5 - len(node))), (0.0,) * 4)

    def _product(self, number: int, first: int, second: int) -> None:
        for own, other in ((first, second), (second, first)):
            node = self.nodes[own]
            if node[0] == "sum" and len(node[1]) == 2 and not node[2] and self.uses[own] == 1:
                (a, s), (b, u) = node[1]
                if self.instructions[own].kind == SUM:
                    del self.instructions[own]
                    self.emit(number, PRODUCT, (a, b, other, other), (s, u, 0.0, 0.0))
                    return
        self.emit(number, PRODUCT, (first, first, second, second), (1.0, 0.0, 0.0, 0.0))

    def _sum(self, number: int | None, terms: list[tuple[int, float]], constant: float) -> int:
        for place, (own, scale) in enumerate(terms):
            if own < len(self.nodes) and self.nodes[own][0] == "multiply" and self.uses[own] == 1:
                _, _, (s, u, _, _), _, (a, b, c, _) = self.instructions.pop(own)
                rest = terms[:place] + terms[place + 1 :]
                e, t = (
                    (c, 0.0) if not rest else rest[0] if len(rest) == 1 else (self._sum(None, rest, 0.0), 1.0)
                )
                return self.emit(number, PRODUCT, (a, b, c, e), (s * scale, u * scale, t, constant))
        if len(terms) > 3:
            terms = [(self._sum(None, terms[:3], 0.0), 1.0), *terms[3:]]
        if not terms:
            return self.emit(number, CONSTANT, (), (0.0, 0.0, 0.0, constant))
        (a, s), (b, u), (e, t) = (*terms, *[(terms[0][0], 0.0)] * 2)[:3]
        return self.emit(number, SCALED if len(terms) == 1 else SUM, (a, b, a, e), (s, u, t, constant))


def lowered(nodes: tuple[tuple, ...], results: tuple[int, ...], dim: int, scalars: int) -> Tape:
    lowering = _Lowering(nodes, results)
    rows = {number: node[1] for number, node in enumerate(nodes) if node[0] == "in"}
    for row, number in enumerate(results, dim + scalars):
        if number in rows:  # an argument, or a result that comes twice
            number = lowering.emit(None, SCALED, (number,) * 4, (1.0, 0.0, 0.0, 0.0))
        rows[number] = row
    size, codes, factors = dim + scalars + len(results), list[list[int]](), list[tuple[float, ...]]()
    level = 0
    for own in sorted(lowering.instructions.values()):
        if own.number not in rows:
            rows[own.number], size = size, size + 1
        places = [rows[number] for number in (own.number, *(own.operands or (own.number,) * 4))]
        goes_on = codes and (level, codes[-1][0], factors[-1]) == own[:3]
        if goes_on and places == [row + codes[-1][6] for row in codes[-1][1:6]]:
            codes[-1][6] += 1
        else:
            level = own.level
            codes.append([own.kind, *places, 1])
            factors.append(own.factors)
    return Tape(np.array(codes, np.uint64), np.array(factors), np.array([dim, scalars, len(results), size]))
