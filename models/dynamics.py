"""How the state moves without its noise: in continuous time, in discrete time, or exactly."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NoReturn

import numpy as np

from models.arguments.settings import InputError, Unsupported
from models.arguments.shapes import affine_parts, is_affine
from models.arguments.signatures import Named
from models.noise import Noise
from models.numerics.angles import continued
from models.numerics.arrays import Array, Field, rows
from models.numerics.counters import UNCOUNTED, Counters
from models.numerics.differences import DOUBLE, partial_derivative, typical_size

# The deterministic part of a time step, forwards and backwards.

Integrator = Literal["rk4", "euler", "exact"]
_INVERSE_ITERATIONS = 40  # enough for five digits when each iteration leaves 3/4 of the error
_RUNAWAY = 10.0  # |step · slope| at which RK4 has long been unstable


@dataclass(frozen=True, eq=False)
class Dynamics:
    """`drift` is the user's own function. If that names the time or the inputs, `varying` knows how."""

    drift: Field
    integrator: Integrator = "rk4"
    divergence: Named | float | None = None
    # A faster or more stable form of RK4: (points as (d, n), step, count) -> (d, n).
    fast_rk4: Callable[[Array, float, int], Array] | None = None

    varying: Named | None = None
    interpreter: Any = None  # the drift as a tape, during a filter's run
    precision: float = DOUBLE

    def field(self, time: float, inputs: Array | None) -> Callable[..., Array]:
        """The drift as a function of the state alone."""
        if self.varying is None:
            return self.drift
        return self.varying.at(time, inputs)

    def flow(
        self,
        x: Array,
        step: float,
        count: int = 1,
        time: float = 0.0,
        inputs: Array | None = None,
        counters: Counters = UNCOUNTED,
    ) -> Array:
        """Points (n, d) after `count` noise-free steps, the first of which begins at `time`."""
        counters.step(x, count)
        if self.interpreter and x.ndim == 2:
            return self.interpreter.flow(x, step, count, time, inputs)
        if self.integrator == "rk4" and self.fast_rk4 is not None:
            return self.fast_rk4(rows(x), step, count).T
        early = middle = late = self.drift
        for index in range(count):
            if self.varying:
                early, middle, late = (
                    self.field(time + (index + part) * step, inputs) for part in (0, 0.5, 1)
                )
            first = early(x)
            if self.integrator == "euler":
                x = x + step * first
            else:
                second = middle(x + (step / 2) * first)
                third = middle(x + (step / 2) * second)
                fourth = late(x + step * third)
                # A tape adds the stages in this same order.
                x = x + (step / 6) * first + (step / 3) * second + (step / 3) * third + (step / 6) * fourth
        return x

    def euler(
        self,
        x: Array,
        step: float,
        time: float = 0.0,
        inputs: Array | None = None,
        counters: Counters = UNCOUNTED,
    ) -> Array:
        """Points (n, d) after one Euler step, whatever the model's own integrator is."""
        counters.step(x)
        return x + step * self.field(time, inputs)(x)

    def div(self, x: Array, time: float = 0.0, inputs: Array | None = None) -> Array | float:
        """div b at points (n, d)."""
        if isinstance(self.divergence, Named):
            return self.divergence.at(time, inputs)(x)
        if self.divergence is not None:
            return self.divergence
        return sum(
            partial_derivative(self.field(time, inputs), x, j, self.precision)[:, j]
            for j in range(x.shape[1])
        )

    def invert(
        self, x: Array, step: float, count: int, counters: Counters = UNCOUNTED
    ) -> tuple[Array, Array | float]:
        """Where `flow` took x from, and log|det| of the flow there (∫ div b dt). NaN where none is found."""
        if self.integrator == "rk4" and isinstance(self.divergence, float):
            return self.flow(x, -step, count, counters=counters), self.divergence * step * count
        growth: Array | float = 0.0
        if self.integrator == "euler":
            for _ in range(count):
                x = self._undo_euler(x, step, counters)
                growth = growth + self._euler_growth(x, step)
            return x, growth
        later = self.div(x)
        for _ in range(count):
            x = self.flow(x, -step, counters=counters)
            earlier = self.div(x)
            growth, later = growth + (step / 2) * (earlier + later), earlier
            if not isinstance(growth, float):
                growth[np.abs(earlier) * step > _RUNAWAY * x.shape[1]] = np.nan
        return x, growth

    def _undo_euler(self, x: Array, step: float, counters: Counters) -> Array:
        """Solve u + step·b(u) = x. The iteration converges just where the step does not fold."""
        offsets = x - np.roll(x, 1, axis=0)
        tolerance = [
            1e-5 * typical_size(a) + 1e-12 * typical_size(b) for a, b in zip(offsets.T, x.T, strict=True)
        ]
        origin = x
        for _ in range(_INVERSE_ITERATIONS // 2):
            counters.step(x, 2)
            previous = x - step * self.drift(origin)
            origin = x - step * self.drift(previous)
            unsettled = np.abs(origin - previous) > tolerance
            if not unsettled.any():
                return origin
        return np.where(unsettled.any(axis=1, keepdims=True), np.nan, origin)

    def _euler_growth(self, x: Array, step: float) -> Array:
        dim = x.shape[1]
        jacobian = np.stack(
            [partial_derivative(self.drift, x, j, self.precision) for j in range(dim)], axis=-1
        )
        sign, log_det = np.linalg.slogdet(np.eye(dim) + step * jacobian)
        return np.where(sign > 0, log_det, np.nan)


# The dynamics of discrete time: a map, or any simulator.

OFF_CLOCK = 0.1  # of a step: rounded stamps and the months' lengths stay within it


def whole_steps(start: float, stop: float, dt: float) -> int:
    """The transitions between two distinct times, by the clock."""
    ratio = (stop - start) / dt
    if abs(ratio - max(round(ratio), 1)) > OFF_CLOCK:
        raise InputError(
            f"from time {start:.12g} to {stop:.12g} is {ratio:.3g} steps of dt={dt:g}, but a discrete model that "
            "goes by the clock needs a whole number of them: check dt, prior_time and the unit of time"
        )
    return round(ratio)


@dataclass(frozen=True, eq=False)
class Map(Dynamics):
    """`drift` is the transition itself. It is taken once for each row, or `by_clock` once for each dt."""

    by_clock: bool = False
    angles: Array | None = None  # the numbers of the components that the transition may wrap

    def flow(
        self,
        x: Array,
        step: float,
        count: int = 1,
        time: float = 0.0,
        inputs: Array | None = None,
        counters: Counters = UNCOUNTED,
    ) -> Array:
        counters.step(x, count)
        if self.interpreter and x.ndim == 2:
            return continued(x, self.interpreter.flow(x, step, count, time, inputs), self.angles)
        moved = x
        for index in range(count):
            moved = np.array(self.field(time + index * step, inputs)(moved), dtype=np.float64, order="F")
        return continued(x, moved, self.angles)


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulator(Map):
    """`drift` draws the next state. `counts` (d,) marks the components that are whole numbers.

    It `rounds` those first, for a filter that makes states of its own. The simulator might truncate them.
    """

    counts: Array
    rounds: bool = False

    def flow(self, *_: object, **__: object) -> NoReturn:
        raise Unsupported("this model is a simulator, so it has no step without noise: use model.advance")

    def noise(self, *_: object) -> NoReturn:
        raise Unsupported("this model is a simulator, so its noise has no covariance: use model.advance")

    def sample(
        self, x: Array, rng: np.random.Generator, time: float, inputs: Array | None, counters: Counters
    ) -> Array:
        counters.step(x)
        draw, x = self.field(time, inputs), np.where(self.counts & self.rounds, np.rint(x), x)
        try:
            moved = draw(x.copy(), rng)
        except ValueError:  # what NumPy's generators raise for a negative count
            impossible = self.counts & self.rounds & (x < 0)
            if not impossible.any():
                raise
            moved = draw(np.where(impossible, 0.0, x), rng)
        return continued(x, np.array(moved, dtype=np.float64, order="F"), self.angles)


# A linear drift b = A x + c, discretised without error: x′ = F x + f + N(0, Q).

_TOLERANCE = 1e-12  # of the ODE solver, a little above the least that it accepts


@dataclass(frozen=True, eq=False, kw_only=True)
class ExactDynamics(Dynamics):
    """`diffusion` gives σ from the time and the inputs. `centre` and `scale` (d,) say where the state lies."""

    diffusion: Callable[[float, Array | None], Noise]
    uses_time: bool
    has_fixed_noise: bool
    longest: float  # step of the ODE solver
    centre: Array
    scale: Array

    def flow(
        self,
        x: Array,
        step: float,
        count: int = 1,
        time: float = 0.0,
        inputs: Array | None = None,
        counters: Counters = UNCOUNTED,
    ) -> Array:
        counters.step(x, count)
        matrix, offset, _ = self._transition(time, step * count, inputs)
        return (matrix @ x.T).T + offset

    def noise(self, time: float, step: float = 0.0, inputs: Array | None = None) -> Noise:
        """The noise for one unit of time that gives Q over this step."""
        return self._transition(time, step, inputs)[2]

    def _transition(self, time: float, step: float, inputs: Array | None) -> tuple[Array, Array, Noise]:
        if not self.uses_time:
            time = 0.0  # so that all times share one solution
        return _solved(self, time, step, None if inputs is None else inputs.tobytes())

    def parts(self, time: float, inputs: Array | None) -> tuple[Array, Array, Array]:
        """A, c and σσᵀ."""
        drift: Field = self.field(time, inputs)
        offset, matrix = affine_parts(drift, np.zeros_like(self.centre), np.abs(self.scale))
        return matrix, offset, self.diffusion(time, inputs).cov

    def check(self, time: float, inputs: Array | None) -> None:
        drift = self.field(time, inputs)
        if np.isfinite(drift(self.centre[None])).all() and not is_affine(
            drift, self.centre, np.diag(self.scale**2)
        ):
            raise InputError('integrator="exact" needs a drift that is linear in x, and this one is not')


@functools.lru_cache(maxsize=64)  # more than the intervals in any method's window
def _solved(
    dynamics: ExactDynamics, time: float, step: float, key: bytes | None
) -> tuple[Array, Array, Noise]:
    inputs = None if key is None else np.frombuffer(key)
    dynamics.check(time + step / 2, inputs)
    if dynamics.uses_time:
        matrix, offset, cov = _by_ode(lambda now: dynamics.parts(now, inputs), time, step, dynamics.longest)
    else:
        matrix, offset, cov = _by_exponential(*dynamics.parts(time, inputs), step)
    if step:
        cov = (cov + cov.T) / (2 * step)
    if not np.isfinite(cov).all():
        return matrix, offset, Noise(np.full(len(cov), np.nan))
    return matrix, offset, Noise.from_cov("the exact step's noise", cov, len(cov))


def _by_exponential(rates: Array, forcing: Array, noise: Array, step: float) -> tuple[Array, Array, Array]:
    """Van Loan's (1978) block matrix on a short step, which is then doubled. A long step would overflow in it."""
    from scipy.linalg import expm

    dim, size = len(rates), np.linalg.norm(rates, 1) * step
    doublings = 0
    if 0 < size < math.inf:
        doublings = max(math.ceil(math.log2(size)), 0)
    level = np.abs(noise).max() or 1.0
    short, zeros = step / 2**doublings, np.zeros_like(rates)
    block = expm(short * np.block([[rates, noise / level], [zeros, -rates.T]]))
    matrix = block[:dim, :dim]
    cov = level * block[:dim, dim:] @ matrix.T
    offset = expm(short * np.block([[rates, np.eye(dim)], [zeros, zeros]]))[:dim, dim:] @ forcing
    for _ in range(doublings):
        matrix, offset, cov = matrix @ matrix, matrix @ offset + offset, matrix @ cov @ matrix.T + cov
    return matrix, offset, cov


def _by_ode(
    parts: Callable[[float], Any], time: float, step: float, longest: float
) -> tuple[Array, Array, Array]:
    """F′ = A F, f′ = A f + c and Q′ = A Q + Q Aᵀ + σσᵀ, for coefficients that change with time."""
    from scipy.integrate import solve_ivp

    _, forcing, noise = parts(time + step / 2)
    dim = len(noise)

    def slopes(now: float, flat: Array) -> Array:
        rates, forcing, noise = parts(now)
        moved = rates @ flat.reshape(dim, -1)
        cov = moved[:, dim + 1 :]
        return np.column_stack([moved[:, :dim], moved[:, dim] + forcing, cov + cov.T + noise]).ravel()

    sizes = [1.0] * dim + [step * np.abs(forcing).max() or 1.0] + [step * np.abs(noise).max() or 1.0] * dim
    start = np.eye(dim, 2 * dim + 1).ravel()
    solution = solve_ivp(
        slopes,
        (time, time + step),
        start,
        "DOP853",
        max_step=longest,
        rtol=_TOLERANCE,
        atol=_TOLERANCE * np.tile(sizes, dim),
    )
    if solution.success:
        end = solution.y[:, -1].reshape(dim, -1)
    else:
        end = np.full((dim, 2 * dim + 1), np.nan)
    return end[:, :dim], end[:, dim], end[:, dim + 1 :]
