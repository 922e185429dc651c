"""Compiling with Numba: once for all processes, and also where its cache cannot be written."""

import contextlib
import functools
import hashlib
import logging
import math
import os
import pickle
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
import numpy as np
from numba.core import serialize
from numba.core.compiler_lock import global_compiler_lock

_Function = TypeVar("_Function", bound=Callable[..., Any])
_FLAGS = {"contract", "reassoc", "nsz", "arcp"}  # NaN and infinity keep their meaning
_CHECKSUM_BYTES = 32
_EPILOGUES = [True]  # a stack, since compiling one function can compile another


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


@contextlib.contextmanager
def _same_bits_at_any_address() -> Iterator[None]:
    """Compile loops so that their results do not depend on where their arrays lie in memory.

    LLVM gives a loop a vector form and a scalar form, which round differently. It takes the scalar form if two arrays
    begin less than one pass of the vector form apart, which only arrays shorter than that pass can do. Without
    "epilogues", the narrower vector forms for short arrays, those take the scalar form wherever they lie.
    """
    _EPILOGUES.append(False)
    llvmlite.binding.set_option("", "-enable-epilogue-vectorization=False")
    try:
        yield
    finally:  # the option holds for the whole process, so users' own Numba code must get it back
        _EPILOGUES.pop()
        llvmlite.binding.set_option("", f"-enable-epilogue-vectorization={_EPILOGUES[-1]}")


class _Notice:
    """Says once that this process is compiling, when that has taken some time in all."""

    def __init__(self, seconds: float) -> None:
        self._left, self._began = seconds, 0.0
        self._timer: threading.Timer | None = None

    def _say(self) -> None:
        self._left = -math.inf
        logging.getLogger("filterbench").warning("note: compiling, which is done only once after an install…")

    def begin(self) -> None:
        if self._timer is None and self._left > -math.inf:
            self._timer, self._began = threading.Timer(self._left, self._say), time.monotonic()
            self._timer.daemon = True
            self._timer.start()

    def end(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer, self._left = None, self._left - (time.monotonic() - self._began)


_NOTICE = _Notice(2.0)


class _CacheFiles:
    """Takes the place of Numba's index and its numbered files, which a full disk can put out of step.

    Each file is named by the source and the signature that it was compiled from, and begins with its checksum.
    One that is damaged is not used, so its code is compiled and saved again.
    """

    def __init__(self, folder: str, function: Callable[..., Any], sources: bytes) -> None:
        self._folder = Path(folder)
        self._function = f"{function.__module__}.{function.__name__}.{sys.implementation.cache_tag}"
        self._version = _checksum(sources + f"{numba.__version__} {np.__version__}".encode()).hex()[:16]

    def _path(self, key: Any) -> Path:
        return (
            self._folder / f"{self._function}.{self._version}.{_checksum(repr(key).encode()).hex()[:16]}.nbc"
        )

    def load(self, key: Any) -> Any:
        with contextlib.suppress(OSError):
            content = self._path(key).read_bytes()
            if _checksum(content[_CHECKSUM_BYTES:]) == content[:_CHECKSUM_BYTES]:
                return pickle.loads(content[_CHECKSUM_BYTES:])
        _NOTICE.begin()
        return None

    def save(self, key: Any, data: Any) -> None:
        """On a full disk, the next process compiles again."""
        content = serialize.dumps(data)
        with contextlib.suppress(OSError):
            for path in self._folder.glob(f"{self._function}.*.nbc"):
                if self._version not in path.name:
                    path.unlink(missing_ok=True)
            self._path(key).write_bytes(_checksum(content) + content)


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def _jit(function: _Function, modules: Sequence[ModuleType], **options: Any) -> _Function:
    options["no_cfunc_wrapper"] = True  # nothing calls them from C, and that entry takes time to compile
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
    files = (__file__, function.__code__.co_filename, *(str(module.__file__) for module in modules))
    folder, compile_and_save = dispatcher.stats.cache_path, dispatcher.compile
    dispatcher._cache._cache_file = _CacheFiles(folder, function, b"".join(map(_source_checksum, files)))

    def compile_once(signature: Any) -> Any:
        lock = Path(folder, f"{function.__module__}.{function.__name__}.lock")
        with global_compiler_lock, _alone(lock), _same_bits_at_any_address():
            try:
                return compile_and_save(signature)
            except OSError:  # the cache's disk is full, but the code has been compiled
                return compile_and_save(signature)
            finally:
                _NOTICE.end()

    dispatcher.compile = compile_once
    return cast(_Function, dispatcher)


@functools.cache
def _source_checksum(file: str) -> bytes:
    return _checksum(Path(file).read_bytes())


def compiled(function: _Function) -> _Function:
    """Compile a function that calls only those of its own file: the cache does not see edits elsewhere.

    Those calls are inlined. Otherwise the callee's sums would be ordered in one way when freshly compiled
    and in another when loaded from the cache, and a first run would differ from later ones in its last bits.
    """
    return _jit(function, (), fastmath=_FLAGS, inline="always")


def compiled_apart(
    *modules: ModuleType, fuses: bool = False, reorders: bool = False
) -> Callable[[_Function], _Function]:
    """Compile a large function that may also use these modules' functions and constants.

    It is not inlined. It rounds each operation as NumPy does, unless it `fuses` multiplications with additions.
    If it also `reorders` its sums, no other such function may call it.
    """
    flags: set[str] | bool = False
    if reorders:
        flags = _FLAGS
    elif fuses:
        flags = {"contract"}
    return lambda function: _jit(function, modules, fastmath=flags)
