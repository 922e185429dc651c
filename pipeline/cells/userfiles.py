"""Users' Python files, carried as text so that workers need no shared file system."""

import ast
import builtins
import hashlib
import importlib
import linecache
import os
import sys
import tokenize
import traceback
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from models import InputError
from pipeline.cells.datafiles import PACKAGE, Opened, digest_of, forget, forget_outside_modules, path_of

_OURS = ("models", "filters", "pipeline")
_MAIN = "_own_file"


_loaded: dict[str, tuple["_Importer", Opened]] = {}
_MOST_LOADED = 16  # copies of users' code, with their data, that a process keeps


@dataclass(frozen=True)
class UserFile:
    """A file, and the modules and packages beside it that it imports: (module, path, source), the file first.

    They are imported inside a package that is named after the `copy`, so that no two versions of the code or of
    its data can meet, and no worker keeps anything from an earlier sweep.

    Attributes:
        data: The key and the digest of each file that it opens while it is imported and built, or that was named.
        later: The same for files that it is known to open during runs.
        later_version: Tells apart the states of those, where the store has runs with other ones.
        folder: The working folder of the sweep.
    """

    sources: tuple[tuple[str, str, str], ...]
    data: tuple[tuple[str, str], ...] = ()
    later: tuple[tuple[str, str], ...] = ()
    later_version: str = ""
    folder: Path = field(default_factory=Path.cwd)
    copy: str = field(default_factory=lambda: uuid.uuid4().hex[:12])

    @classmethod
    def read(cls, path: str | Path) -> "UserFile":
        main = Path(path).expanduser().absolute()
        found: dict[str, tuple[str, str, str]] = {}
        waiting = [(_MAIN, main)]
        while waiting:
            name, file = waiting.pop()
            if name in found or (found and file == main):
                continue
            if name == _MAIN or file.is_file():
                source, tree = _parse(file)
            else:
                source, tree = ("", ast.parse(""))
            found[name] = (name, str(file), source)
            if file.name == "__init__.py" and name != _MAIN:
                package = name
            else:
                package = name.rpartition(".")[0]
            waiting += [entry for wanted in _imports(tree, package) for entry in _beside(main.parent, wanted)]
        return cls(tuple(found.values()))

    @property
    def path(self) -> Path:
        return Path(self.sources[0][1])

    @property
    def digest(self) -> str:
        """Of the code and its data."""
        content = [*(source for _, _, source in self.sources), *self.data]
        return "+".join(filter(None, (short_digest(content), self.later_version)))

    def path_of(self, key: str) -> Path:
        return path_of(key, self.folder, self.path.parent)

    @property
    def package(self) -> str:
        return PACKAGE + self.copy

    def load(self) -> ModuleType:
        """Run the file, once for each copy and process."""
        if self.package not in _loaded:
            if len(_loaded) >= _MOST_LOADED:
                _unload(next(iter(_loaded)))
            sys.modules[self.package] = ModuleType(self.package)
            sys.modules[self.package].__path__ = []
            sys.meta_path.insert(0, importer := _Importer(self.package, self))
            _loaded[self.package] = importer, Opened(self.package, self.path.parent)
            forget_outside_modules()
        _loaded[self.package] = _loaded.pop(self.package)  # the least recently used comes first
        try:
            return importlib.import_module(f"{self.package}.{_MAIN}")
        except (Exception, SystemExit) as error:
            raise self.blame(error) from error

    def unload(self) -> None:
        if self.package in _loaded:
            _unload(self.package)

    def opened(self) -> dict[str, str | None]:
        """The digest of each file that this copy has tried to read in this process, by its key."""
        if self.package not in _loaded:
            return {}
        return _loaded[self.package][1].digests()

    def with_data(self, named: Iterable[str]) -> "UserFile":
        """With the files that it has read so far, and the `named` ones, as a part of what it is."""
        digests = {**self.opened(), **{key: digest_of(self.path_of(key)) for key in named}}
        data = tuple(sorted((key, digest) for key, digest in digests.items() if digest))
        # A module may keep what it has read. Then its next build would not open the file again.
        if any(self.opened().values()):
            self.unload()
        return replace(self, data=data, copy=short_digest([self.copy, data]) if data else self.copy)

    def blame(self, error: BaseException) -> InputError:
        """The error as one line that points into the user's file."""
        paths = {path for _, path, _ in self.sources}
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in paths]
        place = f"{frames[-1].filename}, line {frames[-1].lineno}" if frames else self.path
        kind = ""
        if not isinstance(error, InputError):
            kind = f"{type(error).__name__}: "
        return InputError(f"{place}: {kind}{error}")


def short_digest(content: Any) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:12]


def _unload(package: str) -> None:
    sys.meta_path.remove(_loaded.pop(package)[0])  # type: ignore[arg-type]
    forget(package)


class _Importer:
    """Finds and loads the carried modules under `root`, and points their absolute imports at each other."""

    def __init__(self, root: str, file: UserFile) -> None:
        self._root = root
        self._modules = {f"{root}.{name}": (path, source) for name, path, source in file.sources}

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name not in self._modules:
            return None
        spec = ModuleSpec(name, self)  # type: ignore[arg-type]
        folder, file = os.path.split(self._modules[name][0])
        if file == "__init__.py":
            spec.submodule_search_locations = [folder]
        else:
            spec.submodule_search_locations = None
        return spec

    def create_module(self, _: ModuleSpec) -> None:
        """The usual empty module will do."""

    def exec_module(self, module: ModuleType) -> None:
        path, source = self._modules[module.__name__]
        vars(module).update(__file__=path, __builtins__={**vars(builtins), "__import__": self._import})
        linecache.cache[path] = (len(source), None, source.splitlines(keepends=True), path)
        exec(compile(source, path, "exec"), vars(module))

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> Any:
        top = f"{self._root}.{name.partition('.')[0]}"
        if level or top not in self._modules:
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{self._root}.{name}", globals, locals, fromlist)
        if fromlist:
            return module
        return sys.modules[top]


def _parse(path: Path) -> tuple[str, ast.Module]:
    try:
        with tokenize.open(path) as file:
            source = file.read()
        return source, ast.parse(source)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (SyntaxError, ValueError) as error:
        if isinstance(error, SyntaxError) and error.lineno:
            raise InputError(f"{path}, line {error.lineno}: {error.msg}") from None
        raise InputError(f"{path} is not Python source in UTF-8: {error}") from None


def _imports(tree: ast.Module, package: str) -> Iterator[list[str]]:
    """Every dotted name that may be a module, in parts. `from a import b` may mean a.b."""
    parents = package.split(".") if package else []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            if node.level:
                base = parents[: len(parents) + 1 - node.level]
            else:
                base = []
            yield from ([*base, *filter(None, (node.module or "").split(".")), a.name] for a in node.names)


def _beside(folder: Path, parts: list[str]) -> list[tuple[str, Path]]:
    """The modules in `folder` along a dotted name. A folder without __init__.py counts if it leads to one."""
    chain = []
    for depth in range(1, len(parts) + 1) if parts[0] not in _OURS else []:
        name, place = ".".join(parts[:depth]), folder.joinpath(*parts[:depth])
        if not (place / "__init__.py").is_file() and place.with_suffix(".py").is_file():
            chain.append((name, place.with_suffix(".py")))
            break
        chain.append((name, place / "__init__.py"))
    while chain and not chain[-1][1].is_file():
        chain.pop()
    return chain
