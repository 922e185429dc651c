"""Record what a function does with its arguments, as a graph of operations."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from models.compilation.ufuncs import loop_of
from models.numerics.arrays import Array

# The graph of a function's operations on single numbers. Nothing in it is simplified or reordered.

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


# Arrays of symbols, which record what a function does with them.
#
# Only the operations that are listed here are recorded, and any other is refused. NumPy itself does the indexing
# and joining, on the symbols' node numbers. It also decides the type of each result.

_FLOAT, _BOOL, _INT = np.dtype(np.float64), np.dtype(bool), np.dtype(np.int64)
_PAIRWISE_FROM = 8  # terms. From here on, the order of NumPy's sums depends on the layout in memory


class Symbols(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands in for an array. The machine holds truth values and whole numbers as floats."""

    def __init__(self, graph: Graph, nodes: Any, dtype: Any = _FLOAT) -> None:
        self.graph, self.nodes, self.dtype = graph, np.asarray(nodes), np.dtype(dtype)
        if self.dtype not in (_FLOAT, _BOOL, _INT):
            refuse(f"it computes in {self.dtype}")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nodes.shape

    @property
    def ndim(self) -> int:
        return self.nodes.ndim

    @property
    def size(self) -> int:
        return self.nodes.size

    @property
    def T(self) -> "Symbols":
        return self.moved(self.nodes.T)

    def moved(self, nodes: Any) -> "Symbols":
        return Symbols(self.graph, nodes, self.dtype)

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Any:
        return map(self.moved, self.nodes)

    def __getitem__(self, key: Any) -> "Symbols":
        return self.moved(self.nodes[_plain_key(key)])

    def __setitem__(self, key: Any, value: Any) -> None:
        self.nodes[_plain_key(key)] = as_symbols(self.graph, value).astype(self.dtype).nodes

    def astype(self, dtype: Any, copy: bool = True) -> "Symbols":
        if not np.can_cast(self.dtype, dtype):
            refuse(f"it converts to {np.dtype(dtype)}")
        return Symbols(self.graph, self.nodes.copy() if copy else self.nodes, dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("reshape", "transpose", "flatten", "copy"):
            return lambda *args, **options: self.moved(getattr(self.nodes, name)(*args, **options))
        function: Any = getattr(np, name, None)
        # On an array of objects, np.sin(x) calls x.sin().
        if function in RULES or function in REARRANGING or isinstance(function, np.ufunc):
            return functools.partial(function, self)
        refuse(f"it uses {name}")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """For np.array([x.T[1], -x.T[0]]) and the like: an array of objects, each of which is one symbol."""
        if self.dtype != _FLOAT or dtype not in (None, object):
            self.__float__()
        objects = np.empty(self.shape, object)
        for index in np.ndindex(self.shape):
            objects[index] = self[index]
        objects.flags.writeable = bool(copy)  # it is no view, so writing to it would miss this array
        return objects

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        if method != "__call__" or options:
            refuse(f"it uses {ufunc.__name__} with {', '.join(options) or method}")
        if np.geterr() != dict.fromkeys(np.geterr(), "ignore"):
            refuse("it watches for floating-point errors")
        if ufunc is np.matmul:
            result = _matmul(*operands)
        else:
            result = _elementwise(self.graph, ufunc, operands)
        if out is None or np.ndim(out) == 0:  # `t += 1` makes a new number
            return result
        out[...] = result
        return out

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        if "out" in options or (function not in RULES and function not in REARRANGING):
            refuse(f"it uses {function.__name__}")
        if function in RULES:
            return RULES[function](*args, **options)
        if _graph_in([args[1:], list(options.values())]):
            refuse(f"it gives {function.__name__} a value as a setting")
        return _rearranged(self.graph, function, *args, **options)

    def __bool__(self) -> NoReturn:
        refuse("it branches on a value, where np.where would do")

    def __float__(self) -> NoReturn:
        refuse("it needs plain numbers, as math.sin or an array from np.zeros does")

    def __index__(self, *_: Any) -> NoReturn:
        refuse("it rounds a value, or looks something up by it")

    __hash__ = __int__ = __round__ = __format__ = __str__ = __index__


def _graph_in(value: Any) -> Graph | None:
    """That of the first symbol in nested lists or in an array of objects."""
    if isinstance(value, Symbols):
        return value.graph
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.flat)
    if not isinstance(value, list | tuple):
        return None
    return next(filter(None, map(_graph_in, value)), None)


def _plain_key(key: Any) -> Any:
    if _graph_in(key):
        refuse("it picks elements by a condition, where np.where would do")
    return key


def as_symbols(graph: Graph, value: Any) -> Symbols:
    if isinstance(value, Symbols):
        return value
    array = np.asarray(value)
    if array.dtype == object:
        parts = [as_symbols(graph, each) for each in array.flat if isinstance(each, Symbols | numbers.Real)]
        dtype = np.result_type(*{part.dtype for part in parts})
        return Symbols(graph, np.reshape([part.nodes for part in parts], array.shape), dtype)
    nodes = np.array([graph.constant(each) for each in array.ravel().tolist()], np.int64)
    return Symbols(graph, nodes.reshape(array.shape), _INT if array.dtype.kind in "iu" else array.dtype)


def _lifted(*values: Any) -> list[Symbols]:
    graph = _graph_in(values)
    assert graph is not None
    return [as_symbols(graph, value) for value in values]


def _truth(graph: Graph, a: Array) -> Array:
    return graph.apply("not_equal", a, np.array(graph.constant(0.0)))


def _falsity(graph: Graph, a: Array) -> Array:
    return graph.apply("equal", a, np.array(graph.constant(0.0)))


def _is_finite(graph: Graph, a: Array) -> Array:
    return graph.apply("less", graph.apply(np.absolute, a), np.array(graph.constant(np.inf)))


# The ufuncs that the machine does by itself. Each of these forms is exact, also for NaN, infinity and −0.0.
_OWN: dict[np.ufunc, Callable[..., Array]] = {
    np.add: lambda graph, a, b: graph.apply("add", a, b),
    np.subtract: lambda graph, a, b: graph.apply("add", a, graph.apply("negative", b)),
    np.multiply: lambda graph, a, b: graph.apply("multiply", a, b),
    np.square: lambda graph, a: graph.apply("multiply", a, a),
    np.negative: lambda graph, a: graph.apply("negative", a),
    np.positive: lambda graph, a: a.copy(),
    np.conjugate: lambda graph, a: a.copy(),
}
_CONDITIONS: dict[np.ufunc, Callable[..., Array]] = {
    np.less: lambda graph, a, b: graph.apply("less", a, b),
    np.less_equal: lambda graph, a, b: graph.apply("less_equal", a, b),
    np.greater: lambda graph, a, b: graph.apply("less", b, a),
    np.greater_equal: lambda graph, a, b: graph.apply("less_equal", b, a),
    np.equal: lambda graph, a, b: graph.apply("equal", a, b),
    np.not_equal: lambda graph, a, b: graph.apply("not_equal", a, b),
    np.isnan: lambda graph, a: graph.apply("not_equal", a, a),
    np.isfinite: _is_finite,
    np.logical_not: _falsity,
    np.logical_and: lambda graph, a, b: graph.apply("multiply", _truth(graph, a), _truth(graph, b)),
    np.logical_or: lambda graph, a, b: graph.apply(np.maximum, _truth(graph, a), _truth(graph, b)),
    np.logical_xor: lambda graph, a, b: graph.apply("not_equal", _truth(graph, a), _truth(graph, b)),
}
# What these mean for arrays of truth values.
_LOGICAL: dict[Any, Any] = {
    **dict.fromkeys((np.bitwise_and, np.multiply, np.minimum), np.logical_and),
    **dict.fromkeys((np.bitwise_or, np.add, np.maximum), np.logical_or),
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}


@functools.cache
def _result_type(ufunc: np.ufunc, *dtypes: np.dtype) -> np.dtype:
    return np.result_type(ufunc(*(np.ones(1, dtype) for dtype in dtypes)))


def _elementwise(graph: Graph, ufunc: np.ufunc, operands: tuple[Any, ...]) -> Symbols:
    if ufunc is np.power and isinstance(operands[1], numbers.Real):
        return _power(as_symbols(graph, operands[0]), operands[1])
    symbols = [as_symbols(graph, operand) for operand in operands]
    dtype, nodes = _result_type(ufunc, *(each.dtype for each in symbols)), [each.nodes for each in symbols]
    if dtype == _BOOL and ufunc in (np.add, np.invert) and not symbols[0].ndim:
        refuse("it adds or inverts single truth values, which Python and NumPy treat differently")
    if dtype == _BOOL and (rule := _CONDITIONS.get(_LOGICAL.get(ufunc, ufunc))):
        return Symbols(graph, rule(graph, *nodes), dtype)
    if (
        dtype == _INT and ufunc in _OWN
    ):  # adding 0 turns −0.0 into 0.0, since whole numbers have only one zero
        zero = np.array(graph.constant(0.0))
        return Symbols(graph, graph.apply("add", _OWN[ufunc](graph, *nodes), zero), dtype)
    if dtype == _FLOAT and ufunc in _OWN:
        return Symbols(graph, _OWN[ufunc](graph, *nodes))
    if dtype != _FLOAT or not loop_of(ufunc):
        refuse(f"it uses {ufunc.__name__}" + f" with a result in {dtype}" * (dtype != _FLOAT))
    return Symbols(graph, graph.apply(ufunc, *nodes))


def _power(base: Symbols, exponent: Any) -> Any:
    """NumPy has these short cuts for a plain exponent too."""
    if base.dtype != _FLOAT:
        refuse(f"it takes a power in {base.dtype}")
    if short_cut := {2: np.square, 1: np.positive, 0.5: np.sqrt, -1: np.reciprocal}.get(exponent):
        return short_cut(base)
    return base.moved(base.graph.apply(np.power, base.nodes, np.array(base.graph.constant(exponent))))


def _rearranged(graph: Graph, function: Callable[..., Any], first: Any, *args: Any, **options: Any) -> Any:
    if function in _JOINING:
        parts = [as_symbols(graph, part) for part in first]
        nodes, dtype = [part.nodes for part in parts], np.result_type(*(part.dtype for part in parts))
    else:
        whole = as_symbols(graph, first)
        nodes, dtype = whole.nodes, whole.dtype  # type: ignore[assignment]
    if "dtype" in options:
        refuse(f"it gives {function.__name__} a dtype")
    result = function(nodes, *args, **options)
    if isinstance(result, list | tuple):
        return [Symbols(graph, part, dtype) for part in result]
    return Symbols(graph, result, dtype)


def _where(condition: Any, a: Any, b: Any) -> Symbols:
    condition, a, b = _lifted(condition, a, b)
    nodes = a.graph.apply("where", condition.nodes, a.nodes, b.nodes)
    return Symbols(a.graph, nodes, np.result_type(a.dtype, b.dtype))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low = min if a_min is None else a_min
    high = max if a_max is None else a_max
    if np.isscalar(low) and np.isscalar(high) and np.less_equal(low, high):
        return np.where(a < low, low, np.where(a > high, high, a))  # this keeps a zero's sign, as NumPy does
    a = +a if low is None else np.maximum(a, low)
    if high is None:
        return a
    return np.minimum(a, high)


def _reduce(ufunc: np.ufunc, a: Symbols, axis: Any = None, *, keepdims: bool = False) -> Any:
    axes = normalize_axis_tuple(range(a.ndim) if axis is None else axis, a.ndim)
    nodes = np.moveaxis(a.nodes, axes, range(len(axes)))
    terms = a.moved(nodes.reshape(-1, *nodes.shape[len(axes) :]))
    if ufunc in (np.add, np.multiply):
        terms = terms.astype(np.result_type(a.dtype, _INT))
        a.graph.is_exact &= len(terms) < _PAIRWISE_FROM
    total = functools.reduce(ufunc, terms)
    total = total + 0 if ufunc is np.add else total.copy()  # NumPy's sums start from +0
    if not keepdims:
        return total
    return np.expand_dims(total, axes)


def _mean(a: Symbols, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = np.sum(a, axis, keepdims=keepdims)
    return total / (a.size // total.size)


def _cumsum(a: Any, axis: int) -> Any:
    totals = list(np.moveaxis(a.astype(np.result_type(a.dtype, _INT)), axis, 0))
    for index in range(1, len(totals)):
        totals[index] = totals[index - 1] + totals[index]
    return np.stack(totals, axis)


def _diff(a: Any, *, axis: int = -1) -> Any:
    along = np.moveaxis(a, axis, 0)
    return np.moveaxis(along[1:] - along[:-1], 0, axis)


def _norm(x: Symbols, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if not isinstance(axis, int) or ord not in (None, 1, 2, np.inf):
        refuse("it takes a norm other than the usual ones along one axis")
    x = x.astype(float)
    if ord in (None, 2):
        return np.sqrt(np.sum(x * x, axis, keepdims=keepdims))
    return (np.sum if ord == 1 else np.max)(abs(x), axis, keepdims=keepdims)


def _einsum(subscripts: str, first: Any, second: Any) -> Any:
    """NumPy lays out the products' operands, and the last axis is then summed."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    summed = "".join(sorted(set(inputs) - set(output) - set(",.")))
    a, b = _lifted(first, second)
    if not arrow or _FLOAT not in (a.dtype, b.dtype):
        refuse("it uses a product of whole numbers, or einsum without an arrow")
    layout = f"{inputs}->{output}{summed}"
    left = a.moved(np.einsum(layout, a.nodes, np.ones_like(b.nodes)))
    right = b.moved(np.einsum(layout, np.ones_like(a.nodes), b.nodes))
    a.graph.is_exact = False
    return np.sum(left * right, tuple(range(-len(summed), 0)))


def _matmul(a: Any, b: Any) -> Any:
    left = "...ij" if np.ndim(a) > 1 else "j"
    right = "...jk" if np.ndim(b) > 1 else "j"
    return _einsum(f"{left},{right}->...{'i' * (np.ndim(a) > 1)}{'k' * (np.ndim(b) > 1)}", a, b)


def _dot(a: Any, b: Any) -> Any:
    if not (np.ndim(a) and 1 <= np.ndim(b) <= 2):
        refuse("it uses dot on a number or on a stack of matrices")
    return _matmul(a, b)


def _full_like(a: Symbols, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Symbols:
    result = Symbols(a.graph, np.zeros_like(a.nodes, shape=shape), dtype or a.dtype)
    result[...] = fill_value
    return result


RULES: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.clip: _clip,
    np.sum: functools.partial(_reduce, np.add),
    np.prod: functools.partial(_reduce, np.multiply),
    np.max: functools.partial(_reduce, np.maximum),
    np.min: functools.partial(_reduce, np.minimum),
    np.mean: _mean,
    np.cumsum: _cumsum,
    np.diff: _diff,
    np.linalg.norm: _norm,
    np.einsum: _einsum,
    np.dot: _dot,
    np.full_like: _full_like,
    np.zeros_like: lambda a, dtype=None, **options: _full_like(a, False, dtype, **options),
    np.empty_like: lambda a, dtype=None, **options: _full_like(a, False, dtype, **options),
    np.ones_like: lambda a, dtype=None, **options: _full_like(a, True, dtype, **options),
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
}
_JOINING = {np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack}
REARRANGING = {
    *_JOINING,
    *(np.roll, np.flip, np.take, np.repeat, np.tile, np.split, np.copy, np.broadcast_to, np.ravel),
    *(np.reshape, np.transpose, np.moveaxis, np.swapaxes, np.expand_dims, np.squeeze),
    *(np.atleast_1d, np.atleast_2d),
}
