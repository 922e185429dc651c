"""A graph as a tape: instructions on the rows of one workspace, each of which holds a block of points.

The rows are the state, the time, the inputs, the results and then temporaries. Instructions that do the same to
neighbouring rows become one long loop, so a ring of any size needs only a few.

Most instructions are a chain, ((s·a + u·b)·c)·r + t·e + k, where a, b, c and e are rows. Its stages are rounded one
by one, and it takes in only operations that come in this very order. So it changes no digit.
"""

import functools
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from models.compilation.tracing import Node
from models.compilation.ufuncs import loop_of
from models.numerics.arrays import Array

# A chain's kind is the sum of these flags.
HAS_B, HAS_C, HAS_E = 1, 2, 4
CONSTANT, WHERE, LESS, LESS_EQUAL, EQUAL, NOT_EQUAL, SIN, COS, CBRT, UNARY, BINARY = range(8, 19)
_KINDS = {"where": WHERE, "less": LESS, "less_equal": LESS_EQUAL, "equal": EQUAL, "not_equal": NOT_EQUAL}
# NumPy's loops for these take 8 to 50 times as long as ours, which may differ in the last digit.
_FASTER = {np.sin: SIN, np.cos: COS, np.cbrt: CBRT}
_MULTIPLIED_POWERS = (3.0, 4.0)
# A last digit could decide a comparison or a root. So the faster forms serve only where all else is one of these.
_SMOOTH = {
    *("input", "constant", "add", "multiply", "negative"),
    *(np.divide, np.exp, np.tanh, np.arctan, np.absolute, np.maximum, np.minimum, *_FASTER),
}
_BARE, _S, _B, _C, _R, _E, _K = range(7)  # the last stage that a chain has


class Tape(NamedTuple):
    """`codes` (n, 10) hold the kind, the rows out, a, b, c and e, the run's length, and a NumPy loop's addresses.

    `factors` (n, 5) are s, u, r, t and k. `sizes` are those of the state, the scalars, the results and the
    whole workspace.
    """

    codes: Array
    factors: Array
    sizes: Array


class _Instruction(NamedTuple):
    """Its operands are numbers of values. The default factors change nothing: x + (−0.0) is x, even for a zero."""

    kind: int = 0
    a: int = -1
    b: int = -1
    c: int = -1
    e: int = -1
    s: float = 1.0
    u: float = 1.0
    r: float = 1.0
    t: float = 1.0
    k: float = -0.0
    loop: tuple[int, int, int] = (0, 0, 0)
    stage: int = _K

    @property
    def operands(self) -> list[int]:
        return [number for number in (self.a, self.b, self.c, self.e) if number >= 0]

    @property
    def factors(self) -> tuple[float, ...]:
        return self.s, self.u, self.r, self.t, self.k

    @property
    def action(self) -> tuple[Any, ...]:
        """Equal for instructions that differ in their rows alone."""
        return self.kind, repr(self.factors), self.loop


class _Lowering:
    """Values are numbered as the nodes are, and temporaries follow them."""

    def __init__(self, nodes: tuple[Node, ...], results: tuple[int, ...]) -> None:
        self.instructions: dict[int, _Instruction] = {}
        self._count, self._uses, self._constants = len(nodes), Counter(results * 2), dict[int, float]()
        for number, (operation, *operands) in reversed(list(enumerate(nodes))):
            if self._uses[number] and operation not in ("input", "constant"):
                self._uses.update(operands)
            elif operation == "constant":
                self._constants[number] = float.fromhex(operands[0])
        used = {number: node for number, node in enumerate(nodes) if self._uses[number]}
        self._is_smooth = all(node[0] in _SMOOTH or self._is_small_power(node) for node in used.values())
        self.is_exact = True
        for number, node in used.items():
            if node[0] == "negative" and node[1] in self._constants:
                self._constants[number] = -self._constants[node[1]]
            elif node[0] not in ("input", "constant"):
                self.instructions[number] = self._lowered(node)

    def _is_small_power(self, node: Node) -> bool:
        return node[0] is np.power and self._constants.get(node[2]) in _MULTIPLIED_POWERS

    def temporary(self, instruction: _Instruction) -> int:
        self.instructions[self._count] = instruction
        self._count += 1
        return self._count - 1

    def row(self, number: int) -> int:
        """A constant gets a new row for each use, so that neighbouring instructions read neighbouring rows."""
        if number in self._constants:
            return self.temporary(_Instruction(CONSTANT, k=self._constants[number]))
        return number

    def _lowered(self, node: Node) -> _Instruction:
        operation, *operands = node
        if operation == "negative":
            chain = self._chain(operands[0], before=_E)
            if chain.stage <= _S:
                return chain._replace(s=-chain.s, stage=_S)
            return chain._replace(r=-chain.r, stage=_R)
        if operation in ("add", "multiply"):
            # Both commute exactly, so the longer chain may come first.
            limit = _E if operation == "add" else _C
            second, first = sorted(operands, key=lambda number: self._length(number, limit))
            if operation == "add":
                return self._sum(first, second)
            return self._product(first, second)
        if self._is_smooth and self._is_small_power(node):
            self.is_exact, base = False, self.row(operands[0])
            square = self.temporary(_Instruction(HAS_C, a=base, c=base))
            return _Instruction(
                HAS_C, a=square, c=base if self._constants[operands[1]] == 3 else square, stage=_C
            )
        rows: Any = [self.row(number) for number in operands]
        if operation in _KINDS:
            return _Instruction(_KINDS[operation], *rows)
        loop = loop_of(operation)
        kind = UNARY if len(rows) == 1 else BINARY
        assert loop is not None
        if self._is_smooth and operation in _FASTER:
            self.is_exact, kind = False, _FASTER[operation]
        return _Instruction(kind, *rows, loop=loop.addresses)  # type: ignore[misc]

    def _length(self, number: int, before: int) -> int:
        if number in self._constants:
            return -1
        return self._chain(number, before).stage

    def _chain(self, number: int, before: int) -> _Instruction:
        """The value's own chain, if that ends before this stage and nothing else needs it. Or else a new one."""
        chain = self.instructions.get(number)
        if chain and chain.stage < before and (self._uses[number] == 1 or chain.stage == _S):
            return chain
        return _Instruction(a=self.row(number), stage=_BARE)

    def _sum(self, first: int, second: int) -> _Instruction:
        if second in self._constants:
            return self._chain(first, before=_K)._replace(k=self._constants[second], stage=_K)
        chain, term = self._chain(first, before=_E), self._chain(second, before=_B)
        if chain.stage < _B:
            return chain._replace(kind=chain.kind | HAS_B, b=term.a, u=term.s, stage=_B)
        return chain._replace(kind=chain.kind | HAS_E, e=term.a, t=term.s, stage=_E)

    def _product(self, first: int, second: int) -> _Instruction:
        if second not in self._constants:
            chain = self._chain(first, before=_C)
            return chain._replace(kind=chain.kind | HAS_C, c=second, stage=_C)
        chain = self._chain(first, before=_R)
        if chain.stage == _BARE:
            return chain._replace(s=self._constants[second], stage=_S)
        return chain._replace(r=self._constants[second], stage=_R)


def _levels(instructions: dict[int, _Instruction], results: list[int]) -> dict[int, int]:
    """For each instruction that the results need, the length of the longest path to it from the inputs."""
    levels: dict[int, int] = {}
    waiting = list(results)
    while waiting:
        operands = [number for number in instructions[waiting[-1]].operands if number in instructions]
        if unknown := [number for number in operands if number not in levels]:
            waiting += unknown
        else:
            levels[waiting.pop()] = 1 + max((levels[number] for number in operands), default=0)
    return levels


@functools.lru_cache(maxsize=8)
def lowered(nodes: tuple[Node, ...], results: tuple[int, ...], dim: int, scalars: int) -> tuple[Tape, bool]:
    """The tape, and whether it rounds just as the graph's operations do."""
    lowering = _Lowering(nodes, results)
    instructions = lowering.instructions
    rows = {n: node[1] for n, node in enumerate(nodes) if node[0] == "input"}
    outputs = []
    for row, number in enumerate(map(lowering.row, results), dim + scalars):
        if number in rows:  # an argument, or a result that comes twice
            number = lowering.temporary(_Instruction(a=number))
        rows[number] = row
        outputs.append(number)
    levels, size = _levels(instructions, outputs), dim + scalars + len(results)
    codes, factors, last = list[list[int]](), list[tuple[float, ...]](), None
    for level, action, number in sorted((levels[n], instructions[n].action, n) for n in levels):
        if number not in rows:
            rows[number], size = size, size + 1
        instruction = instructions[number]
        operands = (instruction.a, instruction.b, instruction.c, instruction.e)
        # An operand that is not used follows the first, so that it does not end a run.
        places = [rows[number], *(rows.get(each, rows.get(instruction.a, rows[number])) for each in operands)]
        if (level, action) == last and places == [row + codes[-1][6] for row in codes[-1][1:6]]:
            codes[-1][6] += 1
        else:
            codes.append([instruction.kind, *places, 1, *instruction.loop])
            factors.append(instruction.factors)
        last = level, action
    sizes = np.array([dim, scalars, len(results), size])
    return Tape(np.array(codes, np.uint64), np.array(factors), sizes), lowering.is_exact
