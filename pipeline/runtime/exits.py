"""How a command ends: signals, clear errors and exit statuses."""

import contextlib
import io
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_deferred: list[list[int]] = []
_said: set[str] = set()


class Stopped(KeyboardInterrupt):
    """Ctrl-C, SIGTERM or SIGHUP. The argument is the signal's number."""


class ClusterLost(RuntimeError):
    """The scheduler or its workers went away in the middle of a sweep."""


def say(message: str) -> None:
    with contextlib.suppress(OSError):  # the terminal may have hung up
        print(message, file=sys.stderr, flush=True)


def say_once(message: str) -> None:
    """Once in a command, however many cells it applies to."""
    if message not in _said:
        _said.add(message)
        say(message)


def _on_signal(number: int, _: Any) -> None:
    if not _deferred:
        raise Stopped(number)
    _deferred[-1].append(number)


@contextlib.contextmanager
def shielded() -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM until the block has ended."""
    _deferred.append([])
    try:
        yield
    finally:
        received = _deferred.pop()
    if received:
        _on_signal(received[0], None)


def end_with(parent: int) -> None:
    """For a child process, which would otherwise outlive a parent that was killed.

    The parent gives its own number, because it may be gone before the child can ask for that.
    """

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def exit_status(command: Callable[[], int]) -> int:
    _said.clear()
    numbers = [signal.SIGINT, signal.SIGTERM]
    if (
        hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN
    ):  # nohup must keep working
        numbers.append(signal.SIGHUP)
    previous = {number: signal.signal(number, _on_signal) for number in numbers}
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        return _guarded(command)
    except Stopped as stop:
        say("\nStopped. Finished runs are saved: run the same command again to resume.")
        return 128 + int(stop.args[0])
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _guarded(command: Callable[[], int]) -> int:
    try:
        return command()
    except ValueError as error:
        from models import InputError  # it is slow to import, and a quick command has no other use for it

        if not isinstance(error, InputError):
            raise
        say(f"error: {error}")
        return 2
    except ClusterLost as error:
        say(f"error: {error}. Finished runs are saved: run the same command again to resume.")
        return 1
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
