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
    """One simulated truth and its observations.

    Args:
        model: The model to filter them with. Its prior may be centred on this seed's first guess.
        times: The observation times (time,).
        truth: The true states (time, d).
        observations: The observations (time, r).

    Examples:
        >>> model, times, truth, observations = models.linear(dim=2, steps=3).simulate(seed=0)
        >>> times
        array([0.1, 0.2, 0.3])
    """

    model: "Model"
    times: Array
    truth: Array
    observations: Array


@dataclass(frozen=True, eq=False)
class Model:
    """A state-space model. Build one with `models.sde` or with a built-in builder.

    Attributes:
        dynamics: The drift and its integrator.
        diffusion: The process noise, or a function of time that gives it.
        sensor: How the state is observed.
        prior_mean: The prior's mean (d,).
        prior: The prior less its mean. Its `cov` is the covariance (d, d).
        dt: Time between observations.
        steps: Number of observations in a simulation.
        substeps: Integrator steps in one dt.
        prior_time: When the prior holds. None means one dt before the first observation.
        geometry: Where the components and channels lie, if they have places.
        name: The name of a built-in model, or "custom".
        start: Draws a true initial state, with the model that has the prior for it. None means that the truth
            is a draw from the prior.

    Examples:
        >>> model = models.lorenz96(dim=20)
        >>> model.dim, model.dt
        (20, 0.02)
    """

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
        """The number d of components of the state."""
        return len(self.prior_mean)

    def times(self, count: int) -> Array:
        """List evenly spaced observation times.

        Args:
            count: How many.

        Returns:
            Times (count,), the first of them one dt after the prior's time.

        Examples:
            >>> models.linear(dt=0.5).times(3)
            array([0.5, 1. , 1.5])
        """
        return (self.prior_time or 0.0) + self.dt * np.arange(1, count + 1)

    def noise_at(self, time: float) -> Noise:
        """Look up the process noise.

        Args:
            time: The time at which σ is taken.

        Returns:
            The noise for one unit of time. Its `cov` is σσᵀ, with shape (d, d).

        Examples:
            >>> models.linear(dim=1, diffusion=0.5).noise_at(0.0).cov
            array([[0.25]])
        """
        return self.diffusion if isinstance(self.diffusion, Noise) else self.diffusion(time)

    @property
    def is_deterministic(self) -> bool:
        """Whether there is no process noise at any time."""
        return isinstance(self.diffusion, Noise) and self.diffusion.is_zero

    def schedule(self, start: float, stop: float) -> tuple[float, int]:
        """Cut a stretch of time into equal substeps, none longer than dt / substeps.

        Args:
            start: Its beginning.
            stop: Its end.

        Returns:
            The length of a substep, and their number.

        Examples:
            >>> models.linear(dt=1.0).schedule(0.0, 1.5)
            (0.75, 2)
        """
        if stop <= start:
            return 0.0, 0
        own_step = self.dt / self.substeps
        ratio = (stop - start) / own_step
        # Times that are a whole number of steps apart but for rounding take exactly the model's step.
        if ratio > 0.5 and abs(ratio - round(ratio)) < 1e-6:
            return own_step, round(ratio)
        return (stop - start) / math.ceil(ratio), math.ceil(ratio)

    def sample_prior(self, count: int, rng: np.random.Generator) -> Array:
        """Draw from the prior.

        Args:
            count: Number of draws.
            rng: A NumPy generator.

        Returns:
            Points (count, d).

        Examples:
            >>> models.linear(dim=2).sample_prior(5, np.random.default_rng(0)).shape
            (5, 2)
        """
        return self.prior_mean + self.prior.colour(normals(rng, count, self.prior.width))

    def disturb(self, x: Array, time: float, step: float, rng: np.random.Generator) -> Array:
        """Add the process noise of one substep.

        Args:
            x: Points (n, d).
            time: When the substep begins.
            step: Its length.
            rng: A NumPy generator.

        Returns:
            Points (n, d).

        Examples:
            >>> models.linear(dim=2).disturb(np.zeros((5, 2)), 0.0, 0.1, np.random.default_rng(0)).shape
            (5, 2)
        """
        noise = self.noise_at(time)
        return x if noise.is_zero else noise.perturb(x, normals(rng, len(x), noise.width), math.sqrt(step))

    def advance(self, x: Array, start: float, stop: float, rng: np.random.Generator) -> Array:
        """Run the model, with its noise, from one time to another.

        Args:
            x: Points (n, d) at the start.
            start: Their time.
            stop: The time to reach.
            rng: A NumPy generator.

        Returns:
            One draw of the state at `stop` for each point, with shape (n, d).

        Examples:
            >>> model = models.sde(lambda x: -x)
            >>> model.advance(np.ones((1, 1)), 0.0, 1.0, np.random.default_rng(0)).round(3)
            array([[0.368]])
        """
        step, count = self.schedule(start, stop)
        if self.is_deterministic:
            return self.dynamics.flow(x, step, count)
        for index in range(count):
            x = self.disturb(self.dynamics.flow(x, step), start + index * step, step, rng)
        return x

    def simulate(self, seed: int) -> Simulation:
        """Simulate a truth and its observations. The truth does not depend on the sensor.

        Args:
            seed: A whole number of at least 0. A sweep has the same truth for the same seed.

        Returns:
            The simulation, with a truth (steps, d) and observations (steps, r).

        Examples:
            >>> models.lorenz96(dim=10, steps=4).simulate(seed=0).truth.shape
            (4, 10)
        """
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
        """Copy the model for code that might write into its arrays.

        Returns:
            A model that shares no array with this one.

        Examples:
            >>> model = models.linear(dim=1)
            >>> model.private().prior_mean[0] = 9.0
            >>> model.prior_mean
            array([0.])
        """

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
        """Centre the prior on a noisy guess of a state.

        Args:
            origin: The state (d,).
            guess_std: Standard deviation of the guess's error, and of the new prior.
            rng: A NumPy generator.

        Returns:
            This model with the new prior.

        Examples:
            >>> models.linear(dim=1).guessing(np.array([5.0]), 0.01, np.random.default_rng(0)).prior_mean.round(1)
            array([5.])
        """
        guess = origin + guess_std * rng.standard_normal(self.dim)
        return replace(self, prior_mean=guess, prior=Noise(np.full(self.dim, guess_std)), start=None)
