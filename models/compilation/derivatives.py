"""The graph of a function's value and its derivative along a direction, by the chain rule, as a tape."""

from collections.abc import Callable
from typing import Any

import numpy as np

from models.arguments.signatures import Named
from models.compilation.interpreter import traced
from models.compilation.lowering import lowered
from models.compilation.tracing import Graph, Symbols, as_symbols, refuse
from models.numerics.arrays import Array

# Each operation's partial derivatives, from its result and its operands.
_SLOPES: dict[Any, Callable[..., tuple[Any, ...]]] = {
    "add": lambda y, a, b: (None, None),  # None stands for 1
    "negative": lambda y, a: (-1.0,),
    "multiply": lambda y, a, b: (b, a),
    np.divide: lambda y, a, b: (1 / b, -y / b),
    np.power: lambda y, a, b: (b * a ** (b - 1), y * np.log(a)),
    np.sqrt: lambda y, a: (0.5 / y,),
    np.cbrt: lambda y, a: (1 / (3 * y * y),),
    np.reciprocal: lambda y, a: (-y * y,),
    np.exp: lambda y, a: (y,),
    np.expm1: lambda y, a: (y + 1,),
    np.log: lambda y, a: (1 / a,),
    np.log1p: lambda y, a: (1 / (1 + a),),
    np.sin: lambda y, a: (np.cos(a),),
    np.cos: lambda y, a: (-np.sin(a),),
    np.tan: lambda y, a: (1 + y * y,),
    np.sinh: lambda y, a: (np.cosh(a),),
    np.cosh: lambda y, a: (np.sinh(a),),
    np.tanh: lambda y, a: (1 - y * y,),
    np.arctan: lambda y, a: (1 / (1 + a * a),),
    np.arctan2: lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    np.hypot: lambda y, a, b: (a / y, b / y),
    np.absolute: lambda y, a: (np.sign(a),),
    np.maximum: lambda y, a, b: ((1 + np.sign(a - b)) / 2, (1 - np.sign(a - b)) / 2),
    np.minimum: lambda y, a, b: ((1 - np.sign(a - b)) / 2, (1 + np.sign(a - b)) / 2),
}
_FLAT = ("less", "less_equal", "equal", "not_equal", np.sign, np.floor, np.ceil, np.rint)


def tangent_tape(function: Named, dim: int, input_dim: int) -> tuple[Array, Array, Array]:
    """It maps states and directions (2d) to values and derivatives. Making it may raise Untraceable."""
    old, results = traced(function, dim, input_dim)
    graph = Graph(10 * len(old.numbers) + 100)
    inputs = [Symbols(graph, graph.node("input", row)) for row in range(2 * dim + 1 + input_dim)]
    values: list[Any] = [*inputs[:dim], *inputs[2 * dim :]]
    changes: list[Any] = [*inputs[dim : 2 * dim], *[None] * (1 + input_dim)]  # None stands for 0
    with np.errstate(all="ignore"):
        for operation, *operands in list(old.numbers)[len(values) :]:
            if operation == "constant":
                values.append(Symbols(graph, graph.node(operation, *operands)))
                changes.append(None)
                continue
            arguments = [values[number] for number in operands]
            values.append(Symbols(graph, graph.node(operation, *(int(each.nodes) for each in arguments))))
            changes.append(
                _change(operation, values[-1], arguments, [changes[number] for number in operands])
            )
    outputs = [*(values[n] for n in results), *(0.0 if changes[n] is None else changes[n] for n in results)]
    nodes = tuple(int(as_symbols(graph, each).nodes) for each in outputs)
    tape, _ = lowered(tuple(graph.numbers), nodes, 2 * dim, 1 + input_dim)
    return tape.codes, tape.factors, tape.sizes


def _change(operation: Any, value: Symbols, operands: list[Any], changes: list[Any]) -> Any:
    if operation in _FLAT or all(change is None for change in changes):
        return None
    if operation == "where":
        return np.where(operands[0] != 0, *(0.0 if change is None else change for change in changes[1:]))
    if operation not in _SLOPES:
        refuse(f"the derivative of {operation} is not known")
    pairs = zip(_SLOPES[operation](value, *operands), changes, strict=True)
    first, *others = (
        change if slope is None else slope * change for slope, change in pairs if change is not None
    )
    return sum(others, first)
