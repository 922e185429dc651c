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

    def start(centred: Model, rng: np.random.Generator) -> tuple[Array, Model]:
        states = climate()
        origin, errors = states[rng.integers(len(states))].ravel(), centred.prior_sampler

        def sampler(count: int, rng: np.random.Generator) -> Array:
            assert errors is not None
            return origin + errors(count, rng)

        return origin, with_scenario(with_prior(centred, mean=origin, sampler=errors and sampler), start=None)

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


# Fields on a doubly periodic square, as coefficients of real sines and cosines along each axis.
#
# An operator that depends on the length of the wave vector alone is diagonal in this basis. On grids of this size,
# products of matrices in single precision are faster than FFTs, and they pad and truncate for nothing.

_AT_ONCE = 2**14  # numbers in the fields of one batch, so that its stages stay in the cache


def _basis(highest: int, points: int) -> tuple[Array, Array, Array]:
    """The waves' numbers (m,), and their values and slopes (points, m) on a ring of length 2π."""
    index = np.arange(2 * highest + 1)
    numbers = (index + 1) // 2
    phases = np.outer(2 * np.pi * np.arange(points) / points, numbers) - np.pi / 2 * (index % 2)
    scale = np.where(numbers > 0, np.sqrt(2), 1.0)
    return numbers, scale * np.cos(phases), -scale * numbers * np.sin(phases)


class Waves:
    """The waves up to number `highest` on a grid of `size` points. Products are taken on `padded` points."""

    def __init__(self, size: int, highest: int, padded: int, length: float) -> None:
        numbers, self._on_grid, _ = _basis(highest, size)
        _, values, slopes = _basis(highest, padded)
        self.wavenumber = 2 * np.pi / length * np.hypot(numbers[:, None], numbers)
        self._values = values.astype(np.float32)
        self._slopes = (2 * np.pi / length * slopes).astype(np.float32)
        self._projection = (values / padded).astype(np.float32)
        self._transposed = [
            np.ascontiguousarray(each.T) for each in (self._values, self._slopes, self._projection)
        ]

    def coefficients(self, fields: Array) -> Array:
        return (self._on_grid.T @ fields @ self._on_grid / len(self._on_grid) ** 2).astype(np.float32)

    def fields(self, coefficients: Array) -> Array:
        return self._on_grid @ coefficients @ self._on_grid.T

    def jacobian(self, a: Array, b: Array) -> Array:
        """J(a, b) = ∂ₓa ∂ᵧb − ∂ᵧa ∂ₓb, for coefficients (..., y, x)."""
        values, slopes, projection = self._transposed
        product = self._values @ (a @ slopes)
        product *= self._slopes @ (b @ values)
        other = self._slopes @ (a @ values)
        other *= self._values @ (b @ slopes)
        product -= other
        return projection @ product @ self._projection

    def advanced(self, fields: Array, step: Callable[[Array], Array], count: int, axes: int) -> Array:
        """Fields after `count` steps of their coefficients. One state has the last `axes` axes."""
        states = fields.reshape(-1, *fields.shape[-axes:])
        moved, batch = np.empty(states.shape), max(_AT_ONCE // int(np.prod(states.shape[1:])), 1)
        for first in range(0, len(states), batch):
            coefficients = self.coefficients(states[first : first + batch])
            for _ in range(count):
                coefficients = step(coefficients)
            moved[first : first + batch] = self.fields(coefficients)
        return moved.reshape(fields.shape)
