"""Compiling with Numba: once for all processes, and also where its cache cannot be written."""

import contextlib
import functools
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock

_Function = TypeVar("_Function", bound=Callable[..., Any])
_FLAGS = {"contract", "reassoc", "nsz", "arcp"}  # NaN and infinity keep their meaning


@functools.cache
def _private_folder() -> str:
    """For a read-only install with a read-only home. Cached code is run, so nobody else may write there."""
    folder = Path(tempfile.gettempdir(), f"filterbench-{os.getuid()}")
    folder.mkdir(0o700, exist_ok=True)
    if (status := folder.lstat()).st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(f"{folder} is not private")
    return str(folder)


@contextlib.contextmanager
def _alone(path: Path) -> Iterator[None]:
    """A process that has waited here finds the code in the cache. Without locks, each compiles for itself."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, ImportError):
            import fcntl

            fcntl.flock(stack.enter_context(path.open("a")), fcntl.LOCK_EX)
        yield


def _jit(function: _Function, **options: Any) -> _Function:
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if not hasattr(dispatcher, "enable_caching"):  # NUMBA_DISABLE_JIT
        return function
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        try:
            numba.config.CACHE_DIR = _private_folder()  # type: ignore[attr-defined]
            dispatcher.enable_caching()
        except (OSError, RuntimeError, AttributeError):
            return cast(_Function, dispatcher)
    compile_and_save = dispatcher.compile
    lock = Path(dispatcher.stats.cache_path, f"{function.__module__}.{function.__name__}.lock")

    def compile_once(signature: Any) -> Any:
        with global_compiler_lock, _alone(lock):
            try:
                return compile_and_save(signature)
            except OSError:  # the cache's disk is full, but the code has been compiled
                return compile_and_save(signature)

    dispatcher.compile = compile_once
    return cast(_Function, dispatcher)


def compiled(function: _Function) -> _Function:
    """Compile a function that calls only those of its own file: the cache does not see edits elsewhere.

    Those calls are inlined. Otherwise the callee's sums would be ordered in one way when freshly compiled
    and in another when loaded from the cache, and a first run would differ from later ones in its last bits.
    """
    return _jit(function, fastmath=_FLAGS, inline="always")


def compiled_apart(*modules: ModuleType, reorders: bool = False) -> Callable[[_Function], _Function]:
    """Compile a large function that may also use these modules' functions and constants.

    Their text is part of its name in the cache. It is not inlined. Unless it `reorders` its sums, other such
    functions may call it.
    """
    digest = hashlib.sha256(b"".join(Path(str(module.__file__)).read_bytes() for module in modules))

    def decorate(function: _Function) -> _Function:
        function.__qualname__ += f"_{digest.hexdigest()[:8]}"
        return _jit(function, fastmath=_FLAGS if reorders else {"contract"})

    return decorate
