"""States from a long run of a flow. They are kept on disk, so that only one process has to make them."""

import contextlib
import hashlib
import logging
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
from filelock import FileLock

from models.numerics.arrays import Array

_IN_MEMORY: dict[str, Array] = {}


def climate(name: str, settings: tuple[float, ...], spin_up: Callable[[], Array]) -> Array:
    """The result of `spin_up`, which must depend on these settings and this package's code alone."""
    code = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    key = f"{name}-{hashlib.sha256(code + repr(tuple(map(float, settings))).encode()).hexdigest()[:16]}"
    if key not in _IN_MEMORY:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "filterbench" / "climates"
        try:
            _IN_MEMORY[key] = _kept(folder / f"{key}.npz", spin_up)
        except OSError:  # there is nowhere to keep it
            _IN_MEMORY[key] = spin_up()
    return _IN_MEMORY[key]


def _kept(path: Path, spin_up: Callable[[], Array]) -> Array:
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        # The archive has a checksum, so a file that is damaged in any way is made again.
        with contextlib.suppress(Exception), path.open("rb") as file:
            return np.load(file)["states"]
        logging.getLogger("filterbench").warning(
            "note: spinning up %s, which is done only once", path.stem[:-17]
        )
        states = spin_up()
        np.savez(path, states=states)
        return states


def sampled_run(
    advance: Callable[[Array, int], Array], state: Array, first: int, gap: int, count: int
) -> Array:
    """`count` states, `gap` steps apart, after `first` steps."""
    states = [advance(state[None], first)]
    for _ in range(count - 1):
        states.append(advance(states[-1], gap))
    return np.concatenate(states)
