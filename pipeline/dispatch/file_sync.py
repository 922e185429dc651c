"""On the driver: accept a result only if the user's code read the driver's own version of each file."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from models import InputError
from pipeline.cells.cell import Cell
from pipeline.cells.datafiles import HERE, digest_of
from pipeline.cells.userfiles import short_digest
from pipeline.dispatch.executors import DaskExecutor, SerialExecutor
from pipeline.dispatch.staging import needed_files
from pipeline.dispatch.tasks import Done, Lost, Outcome, Task
from pipeline.runtime.exits import say_once
from pipeline.store.writer import Writer


class FileSync:
    """An executor that sends files to the workers that lack them, and runs their tasks again."""

    def __init__(self, executor: DaskExecutor | SerialExecutor, writer: Writer) -> None:
        self._executor, self._writer = executor, writer
        self._cells: dict[str, Cell] = {}  # with all the files that are known so far
        self._originals: dict[Task, Task] = {}
        self._noted: dict[str, dict[str, dict[str, str]]] = {}

    @property
    def running(self) -> Collection[Task]:
        return self._executor.running

    @property
    def window(self) -> int:
        return self._executor.window

    @property
    def slots(self) -> int:
        return self._executor.slots

    def submit(self, task: Task, with_contents: bool = False) -> None:
        cell = self._cells.setdefault(task.cell.name, task.cell)
        if cell.trained is not task.cell.trained:
            cell = replace(cell, trained=task.cell.trained)
        needed = needed_files(cell) if with_contents else {}
        sent = replace(
            task, cell=cell, contents={path: _content(path, digest) for path, digest in needed.items()}
        )
        self._originals[sent] = task
        self._executor.submit(sent)

    def collect(self, timeout: float) -> list[Outcome]:
        accepted: list[Outcome] = []
        for sent, result in self._executor.collect(timeout):
            task = self._originals.pop(sent)
            if isinstance(result, Lost) or self._is_sound(sent, result):
                accepted.append((task, result))
            else:
                self.submit(task, with_contents=True)
        return accepted

    def _is_sound(self, sent: Task, done: Done) -> bool:
        cell, is_sound = self._cells[sent.cell.name], not done.lacks_files
        files = cell.user_files
        for part, opened in done.opened.items():
            file = files[part]
            was_sent = dict(sent.cell.user_files[part].data + sent.cell.user_files[part].later)
            known = dict(file.data + file.later)
            for key, digest in opened.items():
                if not (expected := known.get(key) or digest_of(file.path_of(key))):
                    continue  # only the worker has it, or nobody
                if key not in known:
                    file = replace(file, later=(*file.later, (key, expected)))
                if digest != expected and key in was_sent and sent.contents:
                    raise InputError(_cannot_send(key, file.path_of(key), cell))
                is_sound &= digest == expected
            # A new copy, because a module may have kept what it read from the wrong file.
            if is_sound:
                files[part] = file
            else:
                files[part] = replace(file, copy=short_digest([file.copy, file.later]))
        if files != cell.user_files:
            self._cells[cell.name] = cell.with_user_files(files)
        else:
            self._cells[cell.name] = cell
        later = {part: dict(file.later) for part, file in files.items() if file.later}
        if later != self._noted.get(cell.name, {}):
            self._writer.note_files(cell, later)
            self._noted[cell.name] = later
        if is_sound and done.mismatch:
            say_once(f"note: model={cell.model.name}: {done.mismatch}")
        return is_sound


def _content(path: Path, digest: str) -> tuple[bytes, int]:
    if digest_of(path) != digest:
        raise InputError(
            f"{path} has changed during the sweep: run the same command again, which makes new cells"
        )
    return path.read_bytes(), path.stat().st_mode


def _cannot_send(key: str, path: Path, cell: Cell) -> str:
    if key.startswith(HERE) or not Path(key).is_absolute():
        return f"the code of {cell.name} changes {path} while it runs, so its results cannot be repeated"
    return (
        f"a worker has no {path}, or another version of it. A file can be sent to the workers only if the code "
        "opens it by a relative path, or by a path that it makes from __file__"
    )
