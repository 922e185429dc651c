"""A small process that ends a model's programs if the run dies, in whatever way, while they are running.

It is this file, run as a script. Its input ends when the run does. It hears of a program's folder before the program
starts, because the run may die before it can name the process.
"""

import atexit
import contextlib
import functools
import json
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def end_group(leader: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)


@contextlib.contextmanager
def watched(words: list[str], folder: Path, **streams: Any) -> Iterator[subprocess.Popen[bytes]]:
    """A program that is started in `folder`. It and its children end with this block."""
    with contextlib.ExitStack() as afterwards:
        _tell("starting", folder)
        afterwards.callback(_tell, "ended", folder)
        try:
            process = subprocess.Popen(words, cwd=folder, start_new_session=True, **streams)
        except BaseException:  # Ctrl-C can come when the program already runs
            _end_those_in(folder)
            raise
        afterwards.callback(process.wait)
        afterwards.callback(end_group, process.pid)
        _tell("started", folder, process.pid)
        yield process


@functools.cache
def _watchdog(_: int) -> Any:
    """One for each process, so a fork gets its own."""
    streams: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([sys.executable, "-P", __file__], bufsize=0, start_new_session=True, **streams)
    atexit.register(process.communicate)
    return process


def _tell(event: str, folder: Path, leader: int | None = None) -> None:
    line = json.dumps([event, str(folder), leader])
    with contextlib.suppress(BrokenPipeError):
        _watchdog(os.getpid()).stdin.write(line.encode() + b"\n")


def _end_those_in(folder: str | Path) -> None:
    import psutil

    for process in psutil.process_iter(["cwd"]):
        if process.info["cwd"] == os.path.realpath(folder):
            end_group(process.pid)


def _watch() -> None:
    leaders: dict[str, int | None] = {}
    for line in sys.stdin:
        event, folder, leader = json.loads(line)
        leaders[folder] = leader
        if event == "ended":
            del leaders[folder]
    for folder, leader in leaders.items():
        if leader:
            end_group(leader)
        else:
            _end_those_in(folder)
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _watch()
