"""Settings checked against their annotations, with errors that name the key and the valid values."""

import functools
import inspect
import math
import numbers
import types
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, ParamSpec, TypeVar

import numpy as np

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")


class InputError(ValueError):
    """A model, setting or file that cannot be used. The message says why.

    Examples:
        >>> models.lorenz96(dim=3)
        Traceback (most recent call last):
        models.arguments.settings.SettingError: dim=3 is not valid: expected a whole number of at least 4
    """


class ModelWarning(UserWarning):
    """A model can be built, but is probably not what was meant."""


class SettingError(InputError):
    """An InputError whose message starts with the name of the setting at fault."""


class Unsupported(InputError):
    """A method has asked a model for something that this kind of model does not have."""


@dataclass(frozen=True)
class Range:
    low: float
    high: float = math.inf
    open_low: bool = False

    def __contains__(self, value: float) -> bool:
        return (value > self.low if self.open_low else value >= self.low) and value <= self.high

    def __str__(self) -> str:
        if self.open_low:
            lower = f"above {self.low:g}"
        else:
            lower = f"of at least {self.low:g}"
        if self.high == math.inf:
            return lower
        return f"{lower} and at most {self.high:g}"


Positive = Annotated[float, Range(0, open_low=True)]
NonNegative = Annotated[float, Range(0)]
Fraction = Annotated[float, Range(0, 1)]
Count = Annotated[int, Range(1)]

_NOUNS = {
    int: "a whole number",
    float: "a finite number",
    bool: "true or false",
    str: "text",
    type(None): "null",
}


def describe_kind(kind: Any) -> str:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is Annotated:
        ranges = [str(mark) for mark in arguments[1:] if isinstance(mark, Range)]
        return " ".join([describe_kind(arguments[0]), *ranges])
    if origin is Literal:
        return "one of " * (len(arguments) > 1) + ", ".join(map(str, arguments))
    if origin in (typing.Union, types.UnionType):
        return " or ".join(map(describe_kind, arguments))
    return _NOUNS.get(kind, "a list")


def _convert(kind: Any, value: Any) -> Any:
    """The value in its canonical type, so that 8 and 8.0 name one configuration; else ValueError."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    is_flag = isinstance(value, bool | np.bool_)
    if origin is Annotated:
        value = _convert(arguments[0], value)
        valid = all(value in mark for mark in arguments[1:] if isinstance(mark, Range))
    elif origin is Literal:
        valid = not is_flag and isinstance(value, str | numbers.Integral) and value in arguments
    elif origin in (typing.Union, types.UnionType):
        for option in arguments:
            try:
                return _convert(option, value)
            except ValueError:
                continue
        valid = False
    elif kind in (int, float):
        valid = isinstance(value, numbers.Real) and not is_flag and math.isfinite(value)
        valid = valid and (kind is float or value == int(value))
        if valid:
            value = kind(value)
    elif kind is bool:
        valid, value = is_flag, is_flag and bool(value)
    else:
        valid = kind not in _NOUNS or isinstance(value, kind)
    if not valid:
        raise ValueError
    return value


def check(name: str, kind: Any, value: Any) -> Any:
    try:
        return _convert(kind, value)
    except ValueError:
        raise SettingError(f"{name}={value!r} is not valid: expected {describe_kind(kind)}") from None


def annotations(target: Any) -> dict[str, Any]:
    try:
        return typing.get_type_hints(target, include_extras=True)
    except (NameError, TypeError):  # annotations that exist only for a type checker
        return {}


def resolve(target: Callable[..., Any], given: Mapping[str, Any], skip: int = 0) -> dict[str, Any]:
    """All arguments of a function or dataclass past the first `skip`: checked values over its defaults."""
    parameters = list(inspect.signature(target).parameters.values())[skip:]
    named = {p.name: p.default for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        for name in sorted(given.keys() - named.keys()):
            raise SettingError(f"{name} is not a setting: valid ones are {', '.join(named) or 'none'}")
    kinds = annotations(target)
    values = {**named, **given}
    for name, value in values.items():
        if value is inspect.Parameter.empty:
            raise SettingError(f"{name} has no default and must be given")
        if value is not None or named.get(name, ...) is not None:  # a default of None can always be asked for
            values[name] = check(name, kinds.get(name, Any), value)
    return values


def checked(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """Check a function's arguments against its annotations on every call."""

    @functools.wraps(function)
    def wrapper(*args: _Parameters.args, **kwargs: _Parameters.kwargs) -> _Result:
        positional = dict(inspect.signature(function).bind_partial(*args).arguments)
        call: Callable[..., _Result] = function
        return call(**resolve(function, {**positional, **kwargs}))

    return wrapper
