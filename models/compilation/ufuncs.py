"""NumPy's own inner loops, called from compiled code. A tape so gets the very digits that NumPy gives."""

import ctypes
import functools
import sys
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_CAPSULE = b"numpy_1.24_ufunc_call_info"  # NumPy changes this name whenever it changes the layout below


class _CallInfo(ctypes.Structure):
    _fields_ = (
        ("loop", ctypes.c_size_t),
        ("context", ctypes.c_size_t),
        ("data", ctypes.c_size_t),
        ("needs_python", ctypes.c_bool),
    )


class Loop(NamedTuple):
    """The addresses of a loop, its context and its data. They are valid while the `capsule` lives."""

    addresses: tuple[int, int, int]
    capsule: Any


@functools.cache
def loop_of(ufunc: np.ufunc) -> Loop | None:
    """For one or two floats. None if the ufunc is not NumPy's or SciPy's, or has no such loop."""
    homes = (np, sys.modules.get("scipy.special"))
    is_known = any(getattr(home, ufunc.__name__, None) is ufunc for home in homes)
    if not is_known or ufunc.signature or ufunc.nin > 2 or ufunc.nout != 1:
        return None
    floats = (np.dtype(np.float64),) * ufunc.nargs
    pointer = ctypes.PYFUNCTYPE(ctypes.POINTER(_CallInfo), ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    try:
        dtypes, capsule = ufunc._resolve_dtypes_and_context(floats)  # type: ignore[attr-defined]
        ufunc._get_strided_loop(capsule)  # type: ignore[attr-defined]
        info = pointer(capsule, _CAPSULE).contents
    except (AttributeError, TypeError, ValueError):
        return None
    if dtypes != floats or info.needs_python:
        return None
    return Loop((info.loop, info.context, info.data), capsule)


def _call_loop(_: Any, loop: Any, context: Any, arrays: Any, size: Any, strides: Any, data: Any) -> Any:
    """loop(context, arrays, size, strides, data), where each of the six is an address."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        function = builder.inttoptr(values[0], ir.FunctionType(ir.IntType(32), [pointer] * 5).as_pointer())
        return builder.call(function, [builder.inttoptr(value, pointer) for value in values[1:]])

    return types.int32(*[types.uint64] * 6), generate


call_loop: Any = intrinsic(_call_loop)
