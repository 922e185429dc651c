"""A linear drift b = A x + c, discretised without error: x′ = F x + f + N(0, Q)."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from models.arguments.settings import InputError
from models.arguments.shapes import affine_parts, is_affine
from models.distributions.noise import Noise
from models.dynamics.continuous import Dynamics
from models.numerics.arrays import Array, Field
from models.numerics.tally import TALLY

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
        self, x: Array, step: float, count: int = 1, time: float = 0.0, inputs: Array | None = None
    ) -> Array:
        TALLY.steps += count * (x.size // x.shape[-1])
        matrix, offset, _ = self._transition(time, step * count, inputs)
        return (matrix @ x.T).T + offset

    def noise(self, time: float, step: float = 0.0, inputs: Array | None = None) -> Noise:
        """The noise for one unit of time that gives Q over this step."""
        return self._transition(time, step, inputs)[2]

    def _transition(self, time: float, step: float, inputs: Array | None) -> tuple[Array, Array, Noise]:
        return _solved(
            self, time if self.uses_time else 0.0, step, None if inputs is None else inputs.tobytes()
        )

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
    cov = (cov + cov.T) / (2 * step) if step else cov
    if not np.isfinite(cov).all():
        return matrix, offset, Noise(np.full(len(cov), np.nan))
    return matrix, offset, Noise.from_cov("the exact step's noise", cov, len(cov))


def _by_exponential(rates: Array, forcing: Array, noise: Array, step: float) -> tuple[Array, Array, Array]:
    """Van Loan's (1978) block matrix on a short step, which is then doubled. A long step would overflow in it."""
    from scipy.linalg import expm

    dim, size = len(rates), np.linalg.norm(rates, 1) * step
    doublings = max(math.ceil(math.log2(size)), 0) if 0 < size < math.inf else 0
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
    end = solution.y[:, -1].reshape(dim, -1) if solution.success else np.full((dim, 2 * dim + 1), np.nan)
    return end[:, :dim], end[:, dim], end[:, dim + 1 :]
