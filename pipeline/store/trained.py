"""What the methods of a store's cells have learned. Each cell has one file, whose archive has checksums."""

import contextlib
import json
import os
from pathlib import Path

import numpy as np

from models import InputError
from models.numerics.arrays import Array

FOLDER = ".trained"


def path_of(store: Path, cell: str) -> Path:
    return store / FOLDER / f"{cell}.npz"


def load_trained(store: Path, cell: str) -> dict[str, Array] | None:
    """None if it is missing or damaged."""
    with contextlib.suppress(Exception), path_of(store, cell).open("rb") as file:
        archive = np.load(file, allow_pickle=False)
        return {name: archive[f"arr_{index}"] for index, name in enumerate(json.loads(str(archive["names"])))}
    return None


def save_trained(store: Path, cell: str, arrays: dict[str, Array]) -> None:
    path = path_of(store, cell)
    try:
        path.parent.mkdir(exist_ok=True)
        with (partial := path.with_suffix(f".{os.getpid()}.partial")).open("wb") as file:
            np.savez(file, *arrays.values(), names=json.dumps(list(arrays)))
        os.replace(partial, path)
    except OSError as error:
        raise InputError(f"store={store} cannot be written: {error.strerror}") from None
