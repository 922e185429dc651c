"""What the flows share as models: a map of whole integrator steps, and a truth that starts in the climate."""

import contextlib
import hashlib
import logging
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from models.arguments.settings import InputError
from models.building.builders import discrete
from models.model import Model, with_prior, with_scenario
from models.numerics.arrays import Array


def steps_in(dt: float, step: float) -> int:
    if abs(dt / step - round(dt / step)) > 1e-6 or dt < step / 2:
        raise InputError(f"dt={dt:g} must be a whole number of the integrator's steps of {step:g}")
    return round(dt / step)


def flow_model(
    name: str,
    transition: Callable[[Array], Array],
    variable: str,
    coords: Any,
    units: dict[str, str] | None = None,
    **others: Any,
) -> Model:
    import xarray as xr

    zeros = np.zeros([len(values) for values in coords.values()])
    layout = xr.DataArray(zeros, coords=coords, dims=list(coords), name=variable)
    for key, unit in (units or {}).items():
        (layout if key == variable else layout[key]).attrs["units"] = unit
    return replace(discrete(transition, layout=layout, **others), name=name)


def starting_near_truth(model: Model, climate: Callable[[], Array]) -> Model:
    """The truth starts at one of the climate's states. The model's prior, whose mean is 0, is moved there."""

    def start(own: Model, rng: np.random.Generator) -> tuple[Array, Model]:
        states = climate()
        origin, errors = states[rng.integers(len(states))].ravel(), own.prior_sampler

        def sampler(count: int, rng: np.random.Generator) -> Array:
            assert errors is not None
            return origin + errors(count, rng)

        return origin, with_scenario(with_prior(own, mean=origin, sampler=errors and sampler), start=None)

    return with_scenario(model, start=start)


# States from a long run of a flow. They are kept on disk, so that only one process has to make them.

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
