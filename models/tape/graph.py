"""Symbols that stand in for a function's arguments, and the graph of what is done with them."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

Terms = tuple[tuple[int, float], ...]
_MOST_TERMS = 3  # a longer sum becomes a node, so that it is computed once however often it is used


class TooLarge(Exception):
    """Dense algebra, which NumPy hands to BLAS anyway."""


class Untraceable(TypeError):
    """Its message completes the sentence "it runs in plain NumPy because"."""


class Graph:
    """A node is ("in", row), ("sum", terms, constant), or an operation with the numbers of its operands."""

    def __init__(self, budget: int) -> None:
        self.numbers: dict[tuple, int] = {}
        self._budget = budget
        self.refusal: Exception | None = None  # kept, since the function may catch it and go on

    def refuse(self, error: Exception) -> NoReturn:
        self.refusal = self.refusal or error
        raise error

    def spend(self) -> None:
        self._budget -= 1
        if self._budget < 0:
            self.refuse(TooLarge())

    def node(self, *node: Any) -> "Symbol":
        self.spend()
        return Symbol(self, ((self.numbers.setdefault(node, len(self.numbers)), 1.0),), 0.0)

    def number(self, value: Any) -> int:
        """That of the node which holds a symbol or a constant."""
        terms, constant = (value.terms, value.constant) if isinstance(value, Symbol) else ((), _real(value))
        if len(terms) == 1 and terms[0][1] == 1 and not constant:
            return terms[0][0]
        return self.node("sum", terms, constant).terms[0][0]


def _real(value: Any) -> float:
    if not isinstance(value, numbers.Real | np.bool_):
        raise Untraceable(f"it computes with a {type(value).__name__}")
    return float(value)


class Symbol:
    """Σ factor·node + constant."""

    __slots__ = ("constant", "graph", "terms")

    def __init__(self, graph: Graph, terms: Terms, constant: float) -> None:
        self.graph, self.terms, self.constant = graph, terms, constant

    def __bool__(self) -> bool:
        self.graph.refuse(Untraceable("it branches on a value, where np.where would do"))

    def __float__(self) -> float:
        self.graph.refuse(Untraceable("it needs plain numbers, as math.sin or an array from np.zeros does"))

    def __int__(self, *_: Any) -> int:
        self.graph.refuse(Untraceable("it rounds a value, or looks something up by it"))

    __hash__ = __index__ = __round__ = __int__

    def __getattr__(self, name: str) -> Any:
        """On a plain array of objects, np.sin(x) looks for x.sin()."""
        if name not in RULES:
            raise AttributeError(name)
        return functools.partial(RULES[name], self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return _function(function, arguments, options)


class Truth(Symbol):
    """A symbol that is 0 or 1, where NumPy would have a bool."""

    __slots__ = ()


_TRUTHS = (Truth, bool, np.bool_)


def _truth(value: Any) -> Any:
    """A result that is known to be 0 or 1."""
    return Truth(value.graph, value.terms, value.constant) if isinstance(value, Symbol) else bool(value)


def _logical(rule: Callable[..., Any]) -> Callable[..., Any]:
    """Any number but 0 counts as true."""
    return lambda *operands: _truth(
        rule(*(each if isinstance(each, _TRUTHS) else RULES["not_equal"](each, 0) for each in operands))
    )


def _comparison(rule: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b: _truth(rule(a, b))


def _closed(rule: Callable[..., Any]) -> Callable[..., Any]:
    """A rule that gives a truth value if its last two operands are such."""

    def closed(*operands: Any) -> Any:
        result = rule(*operands)
        return _truth(result) if all(isinstance(each, _TRUTHS) for each in operands[-2:]) else result

    return closed


def _add(a: Any, b: Any) -> Any:
    if isinstance(a, _TRUTHS) and isinstance(b, _TRUTHS):
        raise Untraceable("it adds truth values, which NumPy counts in some places and joins by or in others")
    if not isinstance(b, Symbol):
        return Symbol(a.graph, a.terms, a.constant + _real(b)) if isinstance(a, Symbol) else a + b
    if not isinstance(a, Symbol):
        return _add(b, a)
    a.graph.spend()
    factors = dict[int, float]()
    for own in (a, b):
        for number, factor in own.terms if len(own.terms) < _MOST_TERMS else (_whole(own),):
            factors[number] = factors.get(number, 0.0) + factor
    terms = tuple(term for term in factors.items() if term[1])
    return Symbol(a.graph, terms, a.constant + b.constant) if terms else a.constant + b.constant


def _whole(symbol: Symbol) -> tuple[int, float]:
    """Its terms as one."""
    return symbol.graph.node("sum", symbol.terms, 0.0).terms[0]


def _multiply(a: Any, b: Any) -> Any:
    if not isinstance(b, Symbol):
        if not isinstance(a, Symbol):
            return a * b
        scale = _real(b)
        return (
            Symbol(a.graph, tuple((n, f * scale) for n, f in a.terms), a.constant * scale) if scale else 0.0
        )
    if not isinstance(a, Symbol):
        return _multiply(b, a)
    (first, left), (second, right) = (
        own.terms[0] if len(own.terms) == 1 and not own.constant else (own.graph.number(own), 1.0)
        for own in (a, b)
    )
    return _multiply(a.graph.node("multiply", first, second), left * right)


def _operation(name: str, plain: Callable[..., Any]) -> Callable[..., Any]:
    def rule(*operands: Any) -> Any:
        graph = next((each.graph for each in operands if isinstance(each, Symbol)), None)
        return float(plain(*operands)) if graph is None else graph.node(name, *map(graph.number, operands))

    return rule


def _power(a: Any, b: Any) -> Any:
    if isinstance(b, Symbol) or not isinstance(a, Symbol) or b not in (-2, -1, 0.5, 1, 2, 3, 4):
        return _POWER(a, b)
    if b < 0:
        return RULES["divide"](1.0, _power(a, -b))
    return (
        RULES["sqrt"](a) if b == 0.5 else a if b == 1 else _multiply(_power(a, b // 2), _power(a, b - b // 2))
    )


def _where(condition: Any, a: Any, b: Any) -> Any:
    return _SELECT(condition, a, b) if isinstance(condition, Symbol) else a if condition else b


# The machine knows these by their places in this list.
OPERATIONS = (
    *("divide", "power", "maximum", "minimum", "less", "less_equal", "equal", "arctan2", "remainder"),
    *("absolute", "sqrt", "sign", "floor", "exp", "log", "sin", "cos", "tanh", "cbrt"),
    *("arctan", "arcsin", "arccos", "log1p", "expm1", "sinh", "cosh"),
)
RULES: dict[str, Callable[..., Any]] = {name: _operation(name, getattr(np, name)) for name in OPERATIONS}
_POWER, _DIVIDE, _SELECT = RULES["power"], RULES["divide"], _operation("where", np.where)
RULES.update(
    add=_add,
    multiply=_closed(_multiply),
    maximum=_closed(RULES["maximum"]),
    minimum=_closed(RULES["minimum"]),
    power=_power,
    float_power=_power,
    subtract=lambda a, b: _add(a, _multiply(b, -1.0)),
    divide=lambda a, b: _DIVIDE(a, b) if isinstance(b, Symbol) else _multiply(a, 1 / np.float64(b)),
    negative=lambda a: _multiply(a, -1.0),
    positive=lambda a: a,
    conjugate=lambda a: a,
    square=lambda a: _multiply(a, a),
    reciprocal=lambda a: _DIVIDE(1.0, a),
    fabs=RULES["absolute"],
    tan=lambda a: RULES["divide"](RULES["sin"](a), RULES["cos"](a)),
    hypot=lambda a, b: RULES["sqrt"](a * a + b * b),
    log10=lambda a: RULES["log"](a) / math.log(10),
    log2=lambda a: RULES["log"](a) / math.log(2),
    expit=lambda a: RULES["divide"](1.0, 1 + RULES["exp"](-a)),
    deg2rad=lambda a: a * (math.pi / 180),
    rad2deg=lambda a: a * (180 / math.pi),
    greater=lambda a, b: RULES["less"](b, a),
    greater_equal=lambda a, b: RULES["less_equal"](b, a),
    not_equal=lambda a, b: _truth(1 - RULES["equal"](a, b)),
    heaviside=lambda a, b: _where(RULES["equal"](a, 0), b, RULES["maximum"](RULES["sign"](a), 0)),
    **{name: _comparison(RULES[name]) for name in ("less", "less_equal", "equal")},
    **dict.fromkeys(("logical_and", "bitwise_and"), _logical(_multiply)),
    **dict.fromkeys(("logical_or", "bitwise_or"), _logical(RULES["maximum"])),
    **dict.fromkeys(("logical_not", "invert"), _logical(lambda a: 1 - a)),
)


def _operator(rule: Callable[..., Any], reflected: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        if any(isinstance(each, np.ndarray) for each in operands):
            return _each(rule, operands[::-1] if reflected else operands)
        return rule(*(operands[::-1] if reflected else operands))

    return method


_SYMMETRIC = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power"}
_SYMMETRIC.update({"mod": "remainder", "and": "bitwise_and", "or": "bitwise_or"})
_ONE_WAY = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal"}
_ONE_WAY.update(ne="not_equal", neg="negative", pos="positive", abs="absolute", invert="invert")
for _sign, _name in {**_SYMMETRIC, **_ONE_WAY}.items():
    setattr(Symbol, f"__{_sign}__", _operator(RULES[_name]))
for _sign, _name in _SYMMETRIC.items():
    setattr(Symbol, f"__r{_sign}__", _operator(RULES[_name], reflected=True))


class Symbols(np.ndarray):
    """An array of symbols and numbers. NumPy itself does all the indexing and joining."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return _function(function, arguments, options)

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:  # type: ignore[override]
        if np.dtype(dtype) != np.float64:
            _refuse(f"it converts to {np.dtype(dtype)}", self)
        return self * 1.0

    def clip(self, min: Any = None, max: Any = None) -> Any:  # type: ignore[override]
        return _clip(self, min, max)


def _refuse(reason: str, *values: Any) -> NoReturn:
    for value in values:
        for each in np.ravel(_plain(value)):
            if isinstance(each, Symbol):
                each.graph.refuse(Untraceable(reason))
    raise Untraceable(reason)


def _plain(value: Any) -> Any:
    if isinstance(value, Symbol):
        box = np.empty((), object)
        box[()] = value
        return box
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return value.view(np.ndarray) if isinstance(value, Symbols) else value


def _wrapped(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_wrapped(each) for each in value]
    return value.view(Symbols) if isinstance(value, np.ndarray) and value.dtype == object else value


def _each(rule: Callable[..., Any], operands: Any) -> Any:
    return _wrapped(np.frompyfunc(rule, len(operands), 1)(*map(_plain, operands)))


def _ufunc(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    (out,) = options.pop("out", (None,))
    if ufunc is np.matmul or (ufunc in (np.add, np.multiply) and method in ("reduce", "accumulate")):
        result = _wrapped(getattr(ufunc, method)(*map(_plain, inputs), **options))
    elif method == "__call__" and ufunc.__name__ in RULES and not options.keys() - {"casting", "subok"}:
        result = _each(RULES[ufunc.__name__], inputs)
    else:
        _refuse(f"it uses {ufunc.__name__}{'' if method == '__call__' else '.' + method}", *inputs)
    if out is not None:
        out[...] = result
    return result if out is None else out


def _clip(x: Any, low: Any = None, high: Any = None) -> Any:
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


def _norm(x: Any, axis: Any = None, keepdims: bool = False) -> Any:
    return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))


def _function(function: Any, arguments: Any, options: Any) -> Any:
    if function is np.where:
        return _each(_closed(_where), arguments)
    if function.__name__.startswith("nan"):  # these would see no NaN among symbols
        _refuse(f"it uses {function.__name__}", *arguments)
    if function in (np.clip, np.linalg.norm):
        return (_clip if function is np.clip else _norm)(*arguments, **options)
    return _wrapped(function(*_plain(arguments), **{name: _plain(value) for name, value in options.items()}))
