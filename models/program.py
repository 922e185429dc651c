"""A transition that runs a program, once for each member, in a folder of its own."""

import logging
import os
import shutil
import signal
import subprocess
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from models.arguments.settings import InputError
from models.layout import Layout
from models.numerics.arrays import Array
from models.numerics.counters import MOST_FAILED
from models.watchdog import end_group, watched

FLOAT_FILL = 9.969209968386869e36  # what NetCDF holds in a cell that was never written
_MESSAGE_BYTES = 1500  # about the last twenty lines


class ProgramError(RuntimeError):
    """A model's program has failed for one member, also when it was tried again."""


def _resolved(command: Any) -> list[str]:
    """With whole paths, because the program runs in another folder."""
    if isinstance(command, str | os.PathLike) or not isinstance(command, Sequence) or not command:
        raise InputError(
            'command must be a list of words, as in ["./model", "{input}", "{output}"]: no shell is used'
        )
    words = [os.fspath(word) if isinstance(word, os.PathLike) else str(word) for word in command]
    if not (program := shutil.which(words[0]) or shutil.which(os.path.join(os.curdir, words[0]))):
        raise InputError(f"the program {words[0]} does not exist, or may not be executed")
    for word in filter(os.path.isfile, [program, *words[1:]]):
        open(word, "rb").close()  # a file that is opened here becomes part of the cell's identity
    return [os.path.abspath(program), *(os.path.abspath(w) if os.path.isfile(w) else w for w in words[1:])]


class Program:
    """A function of flat states and of `t`. A few members that fail become NaN.

    It is too costly to be tried when the model is built.
    """

    is_program = True

    def __init__(
        self, command: Any, dt: float, layout: Layout | None, time_limit: float, retries: int
    ) -> None:
        self._words, self._dt, self._layout = _resolved(command), dt, layout
        self._time_limit, self._retries = time_limit, retries

    def __call__(self, x: Array, t: float) -> Array:
        members = x.reshape(-1, x.shape[-1])
        moved, failures = np.full(members.shape, np.nan), 0
        for index in np.flatnonzero(np.isfinite(members).all(axis=1)).tolist():
            try:
                moved[index] = self._advanced(members[index], index, t)
            except ProgramError as error:
                if (failures := failures + 1) > MOST_FAILED * len(members):
                    raise
                logging.getLogger("filterbench").warning("note: a member is left out, because %s", error)
        return np.reshape(moved, x.shape)

    def _advanced(self, state: Array, member: int, start: float) -> Array:
        for _ in range(1 + self._retries):
            with tempfile.TemporaryDirectory(prefix="filterbench-member-") as name:
                folder = Path(name)
                suffix = ".nc" if self._layout else ".npy"
                files = {key: str(folder / (key + suffix)) for key in ("input", "output")}
                self._write(files["input"], state)
                try:
                    self._run(
                        {**files, "start": repr(float(start)), "stop": repr(float(start + self._dt))}, folder
                    )
                    return self._read(files["output"], len(state))
                except ProgramError as error:
                    failure = f"{error}. {_last_messages(folder / 'messages.txt')}"
        tries = f", {1 + self._retries} times" if self._retries else ""
        raise ProgramError(
            f"{Path(self._words[0]).name} failed for member {member} at time {start:g}{tries}: {failure}"
        )

    def _run(self, fillings: dict[str, str], folder: Path) -> None:
        words = self._words
        for key, text in fillings.items():
            words = [word.replace(f"{{{key}}}", text) for word in words]
        is_late = threading.Event()

        def give_up() -> None:
            is_late.set()
            end_group(process.pid)

        timer = threading.Timer(self._time_limit, give_up)
        with (
            (folder / "messages.txt").open("wb") as log,
            watched(words, folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log) as process,
        ):
            try:
                timer.start()
                process.wait()
            finally:
                timer.cancel()
        if is_late.is_set():
            raise ProgramError(f"it took longer than time_limit={self._time_limit:g} s")
        if (code := process.returncode) < 0:
            raise ProgramError(f"it was ended by the signal {signal.Signals(-code).name}")
        if code:
            raise ProgramError(f"it ended with exit status {code}")

    def _write(self, path: str, state: Array) -> None:
        if self._layout is None:
            np.save(path, np.ascontiguousarray(state, np.float64))
            return
        import xarray as xr

        fields = {
            name: (self._layout.variables[name], each) for name, each in self._layout.split(state).items()
        }
        coords: dict[str, Any] = {axis.name: axis.coordinates for axis in self._layout.all_axes.values()}
        if surface := self._layout.surface:
            along = [axis.name for axis in surface.axes]
            coords.update(zip(surface.names, ((along, surface.lat), (along, surface.lon)), strict=True))
        xr.Dataset(fields, coords).to_netcdf(
            path, engine="scipy"
        )  # the format that every NetCDF library reads

    def _read(self, path: str, dim: int) -> Array:
        if not os.path.exists(path):
            raise ProgramError(f"it wrote no {Path(path).name}")
        try:
            if self._layout is None:
                state = np.load(path, allow_pickle=False).astype(np.float64, casting="same_kind")
            else:
                import xarray as xr

                written = xr.load_dataset(path, decode_times=False)
                state = self._layout.flat("it", {name: written[name] for name in self._layout.variables})
        except Exception as error:  # each library has its own errors for a damaged file
            raise ProgramError(f"its output cannot be read ({type(error).__name__}: {error})") from None
        if state.size != dim or dim not in (*state.shape, 1):
            raise ProgramError(f"its output has shape {state.shape}, but the state has {dim} component(s)")
        if unwritten := np.count_nonzero(np.isclose(state, FLOAT_FILL, rtol=1e-6)):
            raise ProgramError(
                f"it left {unwritten} cell(s) of its output unwritten, with NetCDF's fill value"
            )
        if not np.isfinite(state).all():
            raise ProgramError("its output is not finite, or has cells that were not written")
        return state.ravel()


def _last_messages(path: Path) -> str:
    if not path.exists():
        return "It has deleted the file with its messages"
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _MESSAGE_BYTES, 0))
        text = file.read().decode(errors="replace").strip()
    if text:
        return f"Its last messages:\n{text}"
    return "It gave no messages"
