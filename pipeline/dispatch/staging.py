"""On a worker: let a user's code find the very files that the sweep was planned with.

Where the worker sees them at the driver's own paths, they are used there. Otherwise the driver sends them, and they
are laid out in a temporary folder that mirrors those paths.
"""

import atexit
import contextlib
import functools
import os
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from pipeline.cells.cell import Cell
from pipeline.cells.datafiles import digest_of
from pipeline.cells.userfiles import UserFile, short_digest
from pipeline.dispatch.tasks import Contents


class Lacking(Exception):
    """This worker needs the files' contents."""


def needed_files(cell: Cell) -> dict[Path, str]:
    """Their digests, by their paths on the driver."""
    files = cell.user_files.values()
    return {file.path_of(key): digest for file in files for key, digest in (*file.data, *file.later)}


@functools.cache
def _mirrors() -> Path:
    folder = tempfile.mkdtemp(prefix="filterbench-files-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _under(root: Path, path: Path | str) -> Path:
    return root.joinpath(*Path(path).parts[1:])


def _mirrored(file: UserFile, root: Path) -> UserFile:
    sources = tuple((module, str(_under(root, path)), text) for module, path, text in file.sources)
    return replace(
        file, sources=sources, folder=_under(root, file.folder), copy=short_digest([file.copy, root])
    )


@contextlib.contextmanager
def staged(cell: Cell, contents: Contents) -> Iterator[Cell]:
    """The cell as it is to be run here, in its working folder."""
    needed, files = needed_files(cell), cell.user_files
    folder = next((file.folder for file in files.values()), Path())
    if not (needed or folder.is_dir()):
        yield cell
        return
    if not folder.is_dir() or any(digest_of(path) != digest for path, digest in needed.items()):
        root = _mirrors() / short_digest(sorted(needed.items()))
        for path, (content, mode) in contents.items():
            if digest_of(copy := _under(root, path)) != needed[path]:
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.unlink(missing_ok=True)
                copy.write_bytes(content)
                copy.chmod(mode)
        if any(digest_of(_under(root, path)) != digest for path, digest in needed.items()):
            raise Lacking
        cell = cell.with_user_files({part: _mirrored(file, root) for part, file in files.items()})
        (folder := _under(root, folder)).mkdir(parents=True, exist_ok=True)
    with contextlib.nullcontext() if os.path.samefile(folder, ".") else contextlib.chdir(folder):
        yield cell
