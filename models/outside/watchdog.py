"""A small process that ends a model's programs if this process dies, in whatever way, while they run."""

import atexit
import contextlib
import functools
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# Its input ends when this process does. Each line gives a process group, and its folder while it is running.
_SCRIPT = """
import contextlib, json, os, shutil, signal, sys
running = {}
for line in sys.stdin:
    group, folder = json.loads(line)
    running.pop(group, None)
    running.update({group: folder} if folder else {})
for group, folder in running.items():
    with contextlib.suppress(OSError):
        os.killpg(group, signal.SIGKILL)
    shutil.rmtree(folder, ignore_errors=True)
"""


@functools.cache
def _watchdog(_: int) -> Any:
    """One for each process, so a fork gets its own."""
    streams: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(
        [sys.executable, "-ISc", _SCRIPT], bufsize=0, start_new_session=True, **streams
    )
    atexit.register(process.communicate)
    return process


def _tell(group: int, folder: str | None) -> None:
    with contextlib.suppress(BrokenPipeError):
        _watchdog(os.getpid()).stdin.write(json.dumps([group, folder]).encode() + b"\n")


@contextlib.contextmanager
def watched(group: int, folder: Path) -> Iterator[None]:
    _tell(group, str(folder))
    try:
        yield
    finally:
        _tell(group, None)
