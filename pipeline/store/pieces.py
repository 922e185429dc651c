"""The finished pieces of fits, and the checkpoints of long runs. The store keeps them until their run is in it."""

import contextlib
import json
import os
import shutil
import zipfile
from pathlib import Path

import numpy as np

from models import InputError
from models.numerics.arrays import Array
from pipeline.runtime.version import fingerprint

PIECES = ".pieces"


class Pieces:
    def __init__(self, store: Path) -> None:
        self._root = store / PIECES

    def _path(self, cell: str, seed: int, name: str = "") -> Path:
        """Other code would plan other pieces under the same names."""
        return self._root / cell / str(seed) / (name and f"{name}.{fingerprint()[-12:]}.npz")

    def load(self, cell: str, seed: int, name: str) -> dict[str, Array] | None:
        try:
            with np.load(self._path(cell, seed, name), allow_pickle=False) as file:
                return dict(file)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def seeds(self, cell: str) -> list[int]:
        """Those that have any."""
        return [int(path.name) for path in (self._root / cell).glob("*") if path.name.isdigit()]

    def save(self, cell: str, seed: int, name: str, results: dict[str, Array]) -> None:
        path = self._path(cell, seed, name)
        partial = path.with_suffix(f".{os.getpid()}.partial")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                np.savez(file, **results)  # type: ignore[arg-type]
            os.replace(partial, path)
        except OSError as error:
            raise InputError(f"store={self._root.parent} cannot be written: {error.strerror}") from None

    def clear(self, cell: str, seed: int) -> None:
        shutil.rmtree(folder := self._path(cell, seed), ignore_errors=True)
        with contextlib.suppress(OSError):
            folder.parent.rmdir()
            self._root.rmdir()


# What the methods of a store's cells have learned. Each cell has one file, whose archive has checksums.

_TRAINED = ".trained"


def trained_path(store: Path, cell: str) -> Path:
    return store / _TRAINED / f"{cell}.npz"


def load_trained(store: Path, cell: str) -> dict[str, Array] | None:
    """None if it is missing or damaged."""
    with contextlib.suppress(Exception), trained_path(store, cell).open("rb") as file:
        archive = np.load(file, allow_pickle=False)
        return {name: archive[f"arr_{index}"] for index, name in enumerate(json.loads(str(archive["names"])))}
    return None


def save_trained(store: Path, cell: str, arrays: dict[str, Array]) -> None:
    path = trained_path(store, cell)
    try:
        path.parent.mkdir(exist_ok=True)
        with (partial := path.with_suffix(f".{os.getpid()}.partial")).open("wb") as file:
            np.savez(file, *arrays.values(), names=json.dumps(list(arrays)))
        os.replace(partial, path)
    except OSError as error:
        raise InputError(f"store={store} cannot be written: {error.strerror}") from None
