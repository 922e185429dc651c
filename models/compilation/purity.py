"""Whether a function's result can depend on anything but its arguments and some plain numbers.

A tape is one recorded call. It is wrong for a function that draws random numbers, counts its calls, or hands its
argument to a library that treats a symbol differently from a number. So everything that the function can reach by
name is inspected first, and whatever is not known to be harmless is refused.
"""

import builtins
import contextlib
import copy
import dis
import functools
import inspect
import operator
import sys
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from models.compilation.tracing import REARRANGING, RULES, TooLarge, refuse

_MOST_VALUES = 1_000_000  # in arrays and lists; a function that reads more is no faster on a tape
_LIBRARIES = {*sys.stdlib_module_names, "numpy", "scipy", "pandas", "xarray", "numba", "torch", "jax"}
_MODULES = {"functools", "math", "numpy", "numpy.linalg", "scipy", "scipy.special"}
_BUILTINS = (
    "abs bool dict enumerate float int len list map max min pow range reversed round slice sum tuple zip"
)
# These make constants. Given a symbol, each either raises or only passes it on.
_NUMPY = (
    "array asarray arange linspace zeros ones empty full eye identity diag outer float64 errstate size astype"
)
_HARMLESS = {
    *map(id, (*RULES, *REARRANGING, np.linalg.inv, np.dtype, functools.partial)),
    *(id(getattr(builtins, name)) for name in _BUILTINS.split()),
    *(id(getattr(np, name)) for name in _NUMPY.split()),
}
_CONSTANTS = (type(None), type(...), int, float, str, bytes, slice, range, np.integer, np.bool_, np.ufunc)
_CONTAINERS = (tuple, list, dict, set, frozenset)
# The special methods that run without being named.
_IMPLICIT = "call getitem getattr iter len neg add radd sub rsub mul rmul truediv matmul rmatmul array"
_FORBIDDEN = {
    **dict.fromkeys(("STORE_GLOBAL", "STORE_ATTR", "DELETE_GLOBAL"), "it changes a variable outside itself"),
    "IMPORT_NAME": "it imports a module",
}


class _Names(NamedTuple):
    """What some code, with the functions inside it, reads and assigns."""

    globals: frozenset[str]
    attributes: frozenset[str]
    assigned_cells: frozenset[str]


@functools.lru_cache(maxsize=256)
def _names_in(code: types.CodeType) -> _Names:
    instructions = list(dis.get_instructions(code))
    operations = [instruction.opname for instruction in instructions]
    for operation in _FORBIDDEN.keys() & operations:
        refuse(_FORBIDDEN[operation])
    if operations.count("PUSH_EXC_INFO") > operations.count("WITH_EXCEPT_START"):
        refuse("it catches errors, which a symbol would raise at other times than a number")

    def named_by(*wanted: str) -> frozenset[str]:
        return frozenset(each.argval for each in instructions if each.opname in wanted)

    names = _Names(named_by("LOAD_GLOBAL"), named_by("LOAD_ATTR", "LOAD_METHOD"), named_by("STORE_DEREF"))
    for inner in filter(inspect.iscode, code.co_consts):
        names = _Names(*map(operator.or_, names, _names_in(inner)))
    return names


def _is_library(value: Any) -> bool:
    return str(getattr(value, "__module__", "")).partition(".")[0] in _LIBRARIES


class _Search:
    """Follows globals, closures, defaults, items, and those attributes whose names any of the code uses."""

    def __init__(self, function: Any) -> None:
        self.mutable: list[Any] = []
        self._attributes = {f"__{name}__" for name in _IMPLICIT.split()}
        self._seen: dict[int, Any] = {}
        self._owners: list[Any] = []
        self._values = 0
        self._visit(function)
        known = -1
        while known < len(self._seen):
            known = len(self._seen)
            for owner in list(self._owners):
                self._visit_attributes(owner)

    def _visit(self, value: Any) -> None:
        if isinstance(value, _CONSTANTS) or id(value) in _HARMLESS or id(value) in self._seen:
            return
        self._seen[id(value)] = value
        for part in self._parts(value):
            self._visit(part)

    def _count(self, values: int) -> None:
        self._values += values
        if self._values > _MOST_VALUES:
            raise TooLarge

    def _parts(self, value: Any) -> list[Any]:
        """What it refers to. It is refused if it is of no known kind."""
        if type(value) is np.ndarray and (value.dtype == np.float64 or value.dtype.kind in "iub"):
            self._count(value.size)
            self.mutable.append(value)
            return []
        if isinstance(value, np.ndarray | np.generic):
            refuse(f"it uses a {type(value).__name__} of {value.dtype}")
        if isinstance(value, _CONTAINERS):
            self._count(len(value))
            if isinstance(value, list | dict | set):
                self.mutable.append(value)
            if not _is_library(type(value)):
                self._owners.append(value)
            return list(value.values() if isinstance(value, dict) else value)
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if inspect.ismethod(value):
            return [value.__self__, value.__func__]
        if inspect.isfunction(value) and not _is_library(value):
            return self._referred_to_by(value)
        if inspect.isbuiltin(value) and value.__module__ == "math":
            return []
        if inspect.isclass(value) and issubclass(value, Exception):
            return []
        if inspect.ismodule(value):
            is_known = value.__name__ in _MODULES or value.__name__.partition(".")[0] not in _LIBRARIES
        else:
            kind = value if inspect.isclass(value) else type(value)
            is_known = kind is types.SimpleNamespace or not _is_library(kind)
        if not is_known:
            refuse(f"it uses {getattr(value, '__name__', None) or 'a ' + type(value).__name__}")
        self._owners.append(value)
        if inspect.isclass(value) and inspect.isfunction(value.__init__):
            return [value.__init__]
        return []

    def _referred_to_by(self, function: Any) -> list[Any]:
        names = _names_in(function.__code__)
        if names.assigned_cells.intersection(function.__code__.co_freevars):
            refuse(_FORBIDDEN["STORE_GLOBAL"])
        self._attributes |= names.attributes
        if vars(function):
            self._owners.append(function)
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        variables = [
            function.__globals__.get(name, vars(builtins).get(name)) for name in sorted(names.globals)
        ]
        return [*cells, *variables, function.__defaults__, function.__kwdefaults__]

    def _visit_attributes(self, owner: Any) -> None:
        if inspect.isclass(owner):
            classes = owner.__mro__
        else:
            classes = type(owner).__mro__
        spaces = [getattr(owner, "__dict__", {}), *(vars(kind) for kind in classes if not _is_library(kind))]
        for name in sorted(self._attributes):
            for found in [space[name] for space in spaces if name in space]:
                if inspect.ismodule(owner) and name.startswith("__"):
                    continue
                if isinstance(found, property):
                    found = found.fget
                elif isinstance(found, staticmethod | classmethod):
                    found = found.__func__
                elif inspect.isdatadescriptor(found):  # a slot, or a field of a named tuple
                    found = None
                    if not inspect.isclass(owner):
                        found = getattr(owner, name, None)
                self._visit(found)


def _is_same(now: Any, before: Any) -> bool:
    if isinstance(now, np.ndarray):
        return now.tobytes() == before.tobytes()
    if isinstance(now, dict):
        now, before = now.values(), before.values()
    return list(map(id, now)) == list(map(id, before))


@contextlib.contextmanager
def pure(function: Any) -> Iterator[None]:
    """Refuses a function that is not known to be pure, or that proves not to be when it is called in the block.

    The arrays, lists and dicts that it has changed are then put back as they were.
    """
    copies = [(value, copy.copy(value)) for value in _Search(function).mutable]
    try:
        yield
    finally:
        changed = [(value, before) for value, before in copies if not _is_same(value, before)]
        for value, before in changed:
            if isinstance(value, dict | set):
                value.clear()
                value.update(before)
            else:
                value[slice(None) if isinstance(value, list) else ...] = before
        if changed:
            refuse(_FORBIDDEN["STORE_GLOBAL"])
