"""How a user's function asks for the time and the inputs, and the inputs themselves."""

import functools
import inspect
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from models.arguments.settings import InputError, ModelWarning
from models.numerics.angles import given_wrapped
from models.numerics.arrays import Array

# A user's function asks for the time or the inputs by naming an argument `t` or `u`.

_LIBRARIES = ("numpy", "scipy", "math", "builtins")
_TIME_LIKE = re.compile(
    r"_*|_?(t+\d*|t_\w*|tau|τ|now|when|zeit|\w*(time|sec|second|minute|hour|day|date|week|month|year)s?(_\w*)?)"
)


@dataclass(frozen=True, eq=False)
class Named:
    """A function, and what each of its required arguments is: "t", "u", or "" for the next leading one."""

    name: str
    function: Callable[..., Any]
    roles: tuple[str, ...]
    keywords: tuple[str, ...] = ()

    def names(self, role: str) -> bool:
        return role in self.roles or role in self.keywords

    @property
    def varies(self) -> bool:
        return self.names("t") or self.names("u")

    def on_circle(self, is_angle: Array | None) -> "Named":
        """With the angles of its first leading argument, the state, wrapped before it sees them."""
        if is_angle is None or "" not in self.roles:
            return self
        return replace(self, function=given_wrapped(self.function, self.roles.index(""), is_angle))

    def at(self, time: float, inputs: Array | None) -> Callable[..., Any]:
        """The function of its leading arguments alone."""
        if not self.varies:
            return self.function
        if inputs is None and self.names("u"):
            raise InputError(f"{self.name} needs the inputs u: use model.given(u)")

        def bound(*leading: Any) -> Any:
            rest, known = iter(leading), {"t": time, "u": None if inputs is None else inputs.copy()}
            arguments = [known[role] if role else next(rest) for role in self.roles]
            return self.function(*arguments, **{key: known[key] for key in self.keywords})

        return bound


def _required(function: Callable[..., Any]) -> tuple[list[str], list[str]]:
    """The positional and the keyword-only arguments that have no default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # as for NumPy's own functions
        return [], []
    needed = [
        p for p in parameters if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]
    return [p.name for p in needed if p.kind != p.KEYWORD_ONLY], [
        p.name for p in needed if p.kind == p.KEYWORD_ONLY
    ]


def named(name: str, function: Any, leading: str, input_dim: int) -> Named:
    """`leading` lists the arguments that it always gets, as in "x, y". They may have any names, `u` included."""
    if not callable(function):
        raise InputError(f"{name} must be a function, but is {function!r}")
    (positional, keywords) = _required(function)
    count = len(leading.split(", ")) if leading else 0
    spare = len(positional) - count
    if spare > 0:
        asked = [index for index, each in enumerate(positional) if each in ("t", "u")][-spare:]
    else:
        asked = []
    if len(asked) < spare or set(keywords) - {"t", "u"}:
        takes = ", ".join(positional + keywords)
        expected = f"({leading}), and may add" if leading else "only"
        raise InputError(
            f"{name} takes ({takes}), but it must take {expected} t for the time or u for the inputs"
        )
    roles = [positional[index] if index in asked else "" for index in range(count + len(asked))]
    result = Named(name, function, tuple(roles), tuple(keywords))
    if result.names("u") and not input_dim:
        raise InputError(f"{name} asks for the inputs u, so say how many there are with input_dim")
    return result


def named_noise(name: str, function: Callable[..., Any], input_dim: int) -> Named:
    """A noise level. It gets the state if it names `x` or `state`. One argument of another name is the time."""
    positional, keywords = _required(function)
    if isinstance(function, functools.partial):
        inner = function.func
    else:
        inner = function
    # A spline or np.exp happens to call its argument x, but it stands for a curve over time.
    is_library = str(getattr(inner, "__module__", type(inner).__module__)).partition(".")[0] in _LIBRARIES
    if not is_library and any(each.lower() in ("x", "state") for each in positional):
        return named(name, function, "x", input_dim)
    if len(positional) <= 1 and not keywords and not (positional == ["u"] and input_dim):
        if positional and not is_library and not _TIME_LIKE.fullmatch(positional[0]):
            advice = " For noise that depends on the state, name it x."
            if name.startswith("obs"):
                advice = ""
            message = f"the argument {positional[0]} of {name} is taken for the time.{advice} For the time, name it t"
            warnings.warn(message, ModelWarning, stacklevel=6)
        return Named(name, function, ("t",))
    return named(name, function, "", input_dim)


# Inputs: known numbers, such as a control or a regressor, with a row for each observation.


def as_inputs(values: Any, count: int | None, input_dim: int, gaps: bool = True) -> Array:
    """A checked array (count, input_dim). With `gaps`, NaN is let through."""
    if not input_dim:
        raise InputError(
            "inputs were given, but the model has none: give it input_dim and a function that names u"
        )
    try:
        array = np.ma.array(values, np.float64, copy=True).filled(np.nan)
    except (TypeError, ValueError):
        raise InputError(f"inputs must hold numbers, but are {repr(values)[:80]}") from None
    if array.ndim == 1 and input_dim == 1:
        array = array[:, None]
    if count is None:
        count = len(np.atleast_1d(array))
    if array.shape != (count, input_dim):
        raise InputError(
            f"inputs must have shape ({count}, {input_dim}), with a row for each time, but have {np.shape(values)}"
        )
    if (bad := np.isinf(array) if gaps else ~np.isfinite(array)).any():
        raise InputError(f"inputs must be finite, but row {bad.any(axis=1).argmax() + 1} is not")
    return np.ascontiguousarray(array)


def example_inputs(inputs: Any, input_dim: int, time: float) -> Array | None:
    """Values (input_dim,) to try functions with: the model's own first ones, or else plain fractions."""
    if inputs is None:
        if not input_dim:
            return None
        return 0.37 + 0.5 * (0.618 * np.arange(input_dim) % 1)
    return as_inputs([inputs(time) if callable(inputs) else inputs[0]], 1, input_dim, gaps=False)[0]
