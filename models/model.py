"""The state-space model: dX = b(X) dt + σ(t) dW, measured at discrete times."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from models.arrays import Array
from models.draws import Stream, normals
from models.dynamics import Dynamics
from models.noise import Noise
from models.observation import Sensor
from models.parameters import InputError


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where components and channels lie, for localisation: (d, k) and (r, k), on a ring if `period`."""

    states: Array
    channels: Array
    period: float | None = None


class Simulation(NamedTuple):
    """One realization. Filter it with `model`, whose prior may be centred on this seed's first guess."""

    model: "Model"
    times: Array
    truth: Array
    observations: Array


@dataclass(frozen=True, eq=False)
class Model:
    """Build one with `models.sde`."""

    dynamics: Dynamics
    diffusion: Noise | Callable[[float], Noise]
    sensor: Sensor
    prior_mean: Array
    prior: Noise
    dt: float
    steps: int
    substeps: int
    prior_time: float | None = None
    geometry: Geometry | None = None
    name: str = "custom"
    # (true start, prior mean) of one realization; by default the truth is a draw from the prior.
    start: Callable[["Model", np.random.Generator], tuple[Array, "Model"]] | None = None

    @property
    def dim(self) -> int:
        return len(self.prior_mean)

    def times(self, count: int) -> Array:
        """Evenly spaced observation times."""
        return (self.prior_time or 0.0) + self.dt * np.arange(1, count + 1)

    def noise_at(self, time: float) -> Noise:
        return self.diffusion if isinstance(self.diffusion, Noise) else self.diffusion(time)

    @property
    def is_deterministic(self) -> bool:
        return isinstance(self.diffusion, Noise) and self.diffusion.is_zero

    def schedule(self, start: float, stop: float) -> tuple[float, int]:
        """The length and number of equal substeps from start to stop, none longer than dt / substeps."""
        if stop <= start:
            return 0.0, 0
        own_step = self.dt / self.substeps
        ratio = (stop - start) / own_step
        # Times that are a whole number of steps apart but for rounding take exactly the model's step.
        if ratio > 0.5 and abs(ratio - round(ratio)) < 1e-6:
            return own_step, round(ratio)
        return (stop - start) / math.ceil(ratio), math.ceil(ratio)

    def sample_prior(self, count: int, rng: np.random.Generator) -> Array:
        return self.prior_mean + self.prior.colour(normals(rng, count, self.prior.width))

    def disturb(self, x: Array, time: float, step: float, rng: np.random.Generator) -> Array:
        """x plus the noise of the substep that begins at `time`."""
        noise = self.noise_at(time)
        return x if noise.is_zero else noise.perturb(x, normals(rng, len(x), noise.width), math.sqrt(step))

    def advance(self, x: Array, start: float, stop: float, rng: np.random.Generator) -> Array:
        """Draws of the state at `stop`, given points (n, d) at `start`."""
        step, count = self.schedule(start, stop)
        if self.is_deterministic:
            return self.dynamics.flow(x, step, count)
        for index in range(count):
            x = self.disturb(self.dynamics.flow(x, step), start + index * step, step, rng)
        return x

    def simulate(self, seed: int) -> Simulation:
        """A truth (steps, d) and its observations (steps, r). The truth does not depend on the sensor."""
        rng = Stream.of(seed, "truth")
        with np.errstate(all="ignore"):
            origin, model = self.start(self, rng) if self.start else (self.sample_prior(1, rng)[0], self)
            times = self.times(self.steps)
            truth = np.empty((self.steps, self.dim))
            x, now = origin[None], self.prior_time or 0.0
            for index, time in enumerate(times.tolist()):
                x, now = self.advance(x, now, time, rng), time
                truth[index] = x[0]
            return Simulation(model, times, truth, self._measure(truth, Stream.of(seed, "sensor")))

    def _measure(self, truth: Array, rng: Stream) -> Array:
        sensor = self.sensor
        if sensor.sample is not None:
            return np.array(sensor.sample(truth.copy(), rng), dtype=np.float64, order="C")
        if sensor.noise is None:
            raise InputError(
                "a model with its own log_likelihood cannot be simulated: "
                "give it sample_observation=lambda x, rng: ..., or filter a file with data="
            )
        noise = sensor.noise.colour(sensor.law.draw(rng, (len(truth), sensor.noise.width)))
        return np.ascontiguousarray(sensor.observe(truth) + noise)

    def private(self) -> "Model":
        """A copy with arrays of its own, for code that might write into them."""

        def own(noise: Any) -> Any:
            return Noise(noise.root.copy()) if isinstance(noise, Noise) else noise

        return replace(
            self,
            prior_mean=self.prior_mean.copy(),
            prior=own(self.prior),
            diffusion=own(self.diffusion),
            sensor=replace(self.sensor, noise=own(self.sensor.noise)),
        )

    def guessing(self, origin: Array, guess_std: float, rng: np.random.Generator) -> "Model":
        """This model with the prior N(guess, guess_std²), where guess = origin + N(0, guess_std²)."""
        guess = origin + guess_std * rng.standard_normal(self.dim)
        return replace(self, prior_mean=guess, prior=Noise(np.full(self.dim, guess_std)), start=None)
