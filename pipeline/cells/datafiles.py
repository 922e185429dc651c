"""The files that a user's code opens: arrays, weights, tables and programs.

An audit hook sees each file that Python opens or runs, and the stack shows whose code asked for it. A file is known
by a key. That is its path as the code gave it, except that the folder of the user's Python file is written {here}.
"""

import contextlib
import functools
import glob
import hashlib
import os
import shlex
import shutil
import site
import sys
import threading
import time
from collections.abc import Iterable
from pathlib import Path
from types import FrameType
from typing import Any

from models import InputError
from pipeline.runtime.pinning import ROOT

PACKAGE = "_filterbench_"  # users' modules are imported into packages whose names start with this
HERE = "{here}"
_SYSTEM = (
    "/bin",
    "/dev",
    "/etc",
    "/lib",
    "/lib64",
    "/proc",
    "/sbin",
    "/sys",
    "/usr/bin",
    "/usr/lib",
    "/usr/share",
)
_EVENTS = {
    "open",
    "subprocess.Popen",
    "os.system",
    "os.exec",
    "os.posix_spawn",
    "ctypes.dlopen",
    "sqlite3.connect",
}
_POOLS = ("ThreadPoolExecutor", "asyncio_", "zarr_", "Thread-")
_READERS_OF_CODE = ("tokenize", "linecache", "numba")


def digest_of(path: str | Path) -> str | None:
    """None if there is no such file."""
    try:
        status = os.stat(path)
        # Two edits within one tick of the file system's clock would look alike.
        is_settled = time.time_ns() - status.st_ctime_ns > 2e9
        read = _digest if is_settled else _digest.__wrapped__
        return read(os.path.abspath(path), status.st_ino, status.st_size, status.st_ctime_ns)
    except OSError:
        return None


@functools.lru_cache(maxsize=4096)
def _digest(path: str, *_: int) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def path_of(key: str, folder: Path, here: Path) -> Path:
    """`folder` is the working folder, and `here` that of the user's Python file."""
    return Path(os.path.normpath(f"{here}{key.removeprefix(HERE)}" if key.startswith(HERE) else folder / key))


def named_files(setting: str, patterns: Any) -> list[str]:
    """The keys of the files that a setting names. It may hold paths, folders and patterns with *."""
    keys = []
    for pattern in patterns if isinstance(patterns, list | tuple) else [patterns]:
        text = os.path.expanduser(str(pattern))
        found = [Path(text)] if os.path.exists(text) else map(Path, glob.glob(text, recursive=True))
        files = [str(file) for path in found for file in (path, *path.rglob("*")) if file.is_file()]
        if not files:
            raise InputError(f"{setting}={pattern} matches no file")
        keys += files
    return keys


@functools.cache
def _installed() -> tuple[str, ...]:
    ours = (ROOT / name for name in ("models", "filters", "pipeline", "conf"))
    libraries = (Path(os.__file__).parent, *site.getsitepackages(), site.getusersitepackages())
    return tuple(f"{folder}{os.sep}" for folder in (*_SYSTEM, *ours, *libraries, Path(sys.executable).parent))


class Opened:
    """What one imported copy of a user's code has opened. Files that it has written are its outputs, and left out."""

    def __init__(self, package: str, here: Path) -> None:
        self._here = here
        self._read: dict[str, tuple[str, str | None]] = {}
        self._written: set[str] = set()
        _install()
        _BY_PACKAGE[package] = self

    def add(self, given: str, is_written: bool = False, must_exist: bool = False) -> None:
        path = os.path.abspath(given)
        if is_written:
            self._written.add(path)
        elif not (path.startswith(_installed()) or "__pycache__" in path or os.path.isdir(path)):
            is_beside = os.path.isabs(given) and Path(path).is_relative_to(self._here)
            if is_beside:
                key = HERE + path.removeprefix(str(self._here))
            else:
                key = os.path.normpath(given)
            if key not in self._read and (os.path.isfile(path) or not (must_exist or os.path.exists(path))):
                self._read[key] = path, digest_of(path)

    def add_command(self, words: Iterable[Any], folder: Any) -> None:
        """The program, and the files among its arguments. Those that it makes or changes are outputs."""
        program, *arguments = (os.fsdecode(word) for word in words)
        if os.sep not in program:
            program = shutil.which(program) or program
        self.add(os.path.join(folder or "", program), must_exist=os.sep not in program)
        for argument in (os.path.join(folder or "", each) for each in arguments):
            self.add(argument, is_written=not os.path.exists(argument), must_exist=True)

    def digests(self) -> dict[str, str | None]:
        """By key, as each file was when it was first opened. None for one that was not there."""
        return {key: digest for key, (path, digest) in self._read.items() if path not in self._written}


_BY_PACKAGE: dict[str, Opened] = {}
_OUTSIDE_MODULES: set[str] = set()  # a user's, from other folders, that read files when they were imported


def forget(package: str) -> None:
    del _BY_PACKAGE[package]
    for name in [name for name in sys.modules if name.partition(".")[0] == package]:
        del sys.modules[name]


def forget_outside_modules() -> None:
    """So that the next import of a user's code reads their data anew."""
    while _OUTSIDE_MODULES:
        sys.modules.pop(_OUTSIDE_MODULES.pop(), None)


def _caller(frame: FrameType | None, may_be_pool: bool = False) -> tuple[Opened, list[str]] | None:
    """The user's code that is running, and the modules that it is importing. None if a library acts for itself."""
    importing: list[str] = []
    while frame:
        if frame.f_code.co_name == "_find_and_load" and not importing:  # `import` reads a module's source
            return None
        module = str(frame.f_globals.get("__name__"))
        if module == __name__ or module.partition(".")[0] in _READERS_OF_CODE:
            return None
        if opened := _BY_PACKAGE.get(module.partition(".")[0]):
            return opened, importing
        if frame.f_code.co_name == "<module>":
            if frame.f_code.co_filename.startswith(_installed()):
                return None
            importing.append(module)
        frame = frame.f_back
    if not may_be_pool:
        return None
    return _waiting_caller()


def _waiting_caller() -> tuple[Opened, list[str]] | None:
    """The user's code in another thread, if this is a pool's thread that reads for it, as Zarr's do."""
    if not threading.current_thread().name.startswith(_POOLS):
        return None
    return next(filter(None, map(_caller, sys._current_frames().values())), None)


def _words(command: Any) -> list[str]:
    lexer = shlex.shlex(os.fsdecode(command), posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    return list(lexer)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _EVENTS or not _BY_PACKAGE:
        return
    if not (found := _caller(sys._getframe().f_back, may_be_pool=True)):
        return
    opened, importing = found
    _OUTSIDE_MODULES.update(importing)
    with contextlib.suppress(TypeError, ValueError):  # a descriptor, or a command that cannot be split
        if event == "open":
            opened.add(os.fsdecode(arguments[0]), bool(arguments[2] & (os.O_WRONLY | os.O_CREAT)))
        elif event in ("ctypes.dlopen", "sqlite3.connect"):
            path = os.fsdecode(arguments[0])
            is_uri = path.startswith("file:")
            opened.add(path.removeprefix("file:").partition("?")[0] if is_uri else path, must_exist=True)
        elif event == "os.system":
            opened.add_command(_words(arguments[0]), None)
        else:
            words = list(arguments[1])
            if words[:2] == ["/bin/sh", "-c"]:
                words = _words(words[2])
            opened.add_command(words, arguments[2] if event == "subprocess.Popen" else None)


@functools.cache
def _install() -> None:
    sys.addaudithook(_on_event)
