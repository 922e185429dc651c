"""A discrete model that keeps its fields of one step before, so that reports can be interpolated in time.

The earlier fields are further components of the state. So every method takes such reports in, and none knows of it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from models.arguments.settings import InputError
from models.arguments.signatures import Named
from models.dynamics import Map, Simulator
from models.model import Model
from models.noise import Noise
from models.numerics.arrays import Array
from models.numerics.counters import UNCOUNTED, Counters
from models.priors import augmented


@dataclass(frozen=True, eq=False, kw_only=True)
class _Remembering(Map):
    """The `plain` map moves all but the last `size` components. Those take the former values of the first."""

    plain: Map
    size: int

    def flow(
        self,
        x: Array,
        step: float,
        count: int = 1,
        time: float = 0.0,
        inputs: Array | None = None,
        counters: Counters = UNCOUNTED,
    ) -> Array:
        x, size = np.array(x, order="F"), self.size
        for index in range(count):
            x[..., -size:] = x[..., :size]
            x[..., :-size] = self.plain.flow(x[..., :-size], step, 1, time + index * step, inputs, counters)
        return x

    def field(self, time: float, inputs: Array | None) -> Callable[..., Array]:
        return lambda x: self.flow(x, 0.0, 1, time, inputs)


def with_earlier_fields(model: Model) -> Model:
    """For a discrete model that takes reports."""
    geometry, plain = model.geometry, model.dynamics
    assert geometry is not None
    assert geometry.layout is not None
    assert isinstance(plain, Map)
    if geometry.has_earlier:
        return model
    size, diffusion, bounds = geometry.layout.dim, model.diffusion, model.bounds
    if isinstance(plain, Simulator):
        dynamics: Map = _remembering_simulator(plain, size, bool(model.input_dim))
    elif isinstance(diffusion, Noise):
        dynamics = _Remembering(
            plain.drift,
            varying=plain.varying,
            precision=plain.precision,
            by_clock=True,
            plain=plain,
            size=size,
        )
        dynamics = replace(dynamics, drift=dynamics.field(float(model.times(1)[0]), model.example.u))
        diffusion = Noise(np.concatenate([diffusion.root, np.zeros_like(diffusion.root[:size])]))
    else:
        raise InputError("reports between the steps do not go with an unknown parameter in the process noise")
    if bounds:
        bounds = bounds.followed_by(model.dim, *(np.broadcast_to(end, model.dim)[:size] for end in bounds))
    return replace(
        model,
        dynamics=dynamics,
        diffusion=diffusion,
        bounds=bounds,
        sensor=replace(model.sensor, instrument=replace(model.instrument, has_earlier=True)),
        initial=augmented(model.initial, model.prior_mean[:size], model.prior.std[:size]),
        geometry=replace(
            geometry, states=np.vstack([geometry.states, geometry.states[:size]]), has_earlier=True, cache={}
        ),
    )


def _remembering_simulator(plain: Simulator, size: int, has_inputs: bool) -> Simulator:
    def draw(x: Array, rng: np.random.Generator, t: float, u: Array | None = None) -> Array:
        earlier = x[:, :size].copy()
        return np.hstack([plain.field(t, u)(x[:, :-size], rng), earlier])

    varying = Named("sample_transition", draw, ("", "", "t", "u")[: 3 + has_inputs])
    return replace(
        plain, drift=varying.function, varying=varying, counts=np.append(plain.counts, plain.counts[:size])
    )
