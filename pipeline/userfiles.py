"""Users' Python files, carried as text so that workers need no shared file system."""

import ast
import builtins
import hashlib
import linecache
import sys
import tokenize
import traceback
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from models import InputError

_OURS = ("models", "filters", "pipeline")


@dataclass(frozen=True)
class UserFile:
    """A file, and the modules beside it that it imports: (module name, path, source), the file first."""

    sources: tuple[tuple[str, str, str], ...]

    @classmethod
    def read(cls, path: str | Path) -> "UserFile":
        found: dict[str, tuple[str, str, str]] = {}
        waiting = [Path(path).expanduser().absolute()]
        while waiting:
            file = waiting.pop()
            if file.stem not in found:
                source, imported = _parse(file)
                found[file.stem] = (file.stem, str(file), source)
                beside = (file.with_name(f"{name}.py") for name in imported if name not in _OURS)
                waiting += [other for other in beside if other.is_file()]
        return cls(tuple(found.values()))

    @property
    def name(self) -> str:
        return self.sources[0][0]

    @property
    def digest(self) -> str:
        return hashlib.sha256(repr([source for _, _, source in self.sources]).encode()).hexdigest()[:12]

    def load(self, name: str | None = None) -> ModuleType:
        """Run the file once a process, under a name that no other version of it shares."""
        name, path, source = next(entry for entry in self.sources if name in (None, entry[0]))
        unique = f"_filterbench_{self.digest}_{name}".replace(".", "_")
        if unique not in sys.modules:
            module = sys.modules[unique] = ModuleType(unique)
            vars(module).update(__file__=path, __builtins__={**vars(builtins), "__import__": self._import})
            linecache.cache[path] = (len(source), None, source.splitlines(keepends=True), path)
            try:
                exec(compile(source, path, "exec"), vars(module))
            except (Exception, SystemExit) as error:
                del sys.modules[unique]
                raise self.blame(error) from error
        return sys.modules[unique]

    def _import(self, name: str, *args: Any, **kwargs: Any) -> ModuleType:
        if name not in _OURS and any(name == entry[0] for entry in self.sources[1:]):
            return self.load(name)
        return builtins.__import__(name, *args, **kwargs)

    def blame(self, error: BaseException) -> InputError:
        """The error as one line that points into the user's file."""
        paths = {path for _, path, _ in self.sources}
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in paths]
        place = f"{frames[-1].filename}, line {frames[-1].lineno}" if frames else self.sources[0][1]
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        return InputError(f"{place}: {kind}{error}")


def _parse(path: Path) -> tuple[str, list[str]]:
    try:
        with tokenize.open(path) as file:
            source = file.read()
        tree = ast.parse(source)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (SyntaxError, ValueError) as error:
        if isinstance(error, SyntaxError) and error.lineno:
            raise InputError(f"{path}, line {error.lineno}: {error.msg}") from None
        raise InputError(f"{path} is not Python source in UTF-8: {error}") from None
    names = [alias.name for node in ast.walk(tree) if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.module]
    return source, sorted(set(names))
