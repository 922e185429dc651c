"""The double-gyre ocean of Sakov and Oke (2008), on the unit square with zero boundaries.

    q = ∇²ψ − Fψ,    qₜ = −ψₓ − ε J(ψ, q) − A ∇⁶ψ − 2π sin 2πy.

J is Arakawa's Jacobian. ψ is found from q by a sine transform along x and a tridiagonal solve along y.
"""

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np

from models.arguments.settings import Count, NonNegative, Positive, Range, checked
from models.building.on_layout import drawn_from
from models.model import Model, with_scenario
from models.numerics.arrays import Array
from models.numerics.draws import Stream
from models.numerics.jit import compiled
from models.problems.flows.flow_model import climate, flow_model, sampled_run, steps_in

FROUDE, ROSSBY, STEP = 1600.0, 1e-5, 1.25


@compiled
def _laplacian(field: Array, out: Array) -> None:
    scale = float(len(field) - 1) ** 2
    for j in range(1, len(field) - 1):
        south, here, north, row = field[j - 1], field[j], field[j + 1], out[j]
        for i in range(len(here) - 2):
            row[i + 1] = scale * (south[i + 1] + north[i + 1] + here[i] + here[i + 2] - 4 * here[i + 1])


@compiled
def _tendency(psi: Array, q: Array, wind: Array, friction: float, work: Array, out: Array) -> None:
    """`work` (3, y, x) and `out` have zero boundaries, and keep them."""
    cells = float(len(psi) - 1)
    _laplacian(psi, work[0])
    _laplacian(work[0], work[1])
    _laplacian(work[1], work[2])
    for j in range(1, len(psi) - 1):
        ps, p, pn, qs, qc, qn = psi[j - 1], psi[j], psi[j + 1], q[j - 1], q[j], q[j + 1]
        row, sixth = out[j], work[2, j]
        for w in range(len(p) - 2):
            i, e = w + 1, w + 2
            centred = (p[e] - p[w]) * (qn[i] - qs[i]) - (pn[i] - ps[i]) * (qc[e] - qc[w])
            of_psi = (
                p[e] * (qn[e] - qs[e])
                - p[w] * (qn[w] - qs[w])
                - pn[i] * (qn[e] - qn[w])
                + ps[i] * (qs[e] - qs[w])
            )
            of_q = (
                qn[i] * (pn[e] - pn[w])
                - qs[i] * (ps[e] - ps[w])
                - qc[e] * (pn[e] - ps[e])
                + qc[w] * (pn[w] - ps[w])
            )
            jacobian = (centred + of_psi + of_q) * (cells * cells / 12)
            row[i] = wind[j] - (p[e] - p[w]) * (cells / 2) - ROSSBY * jacobian - friction * sixth[i]


@compiled
def _solve_along_y(modes: Array, pivots: Array) -> None:
    """Thomas's algorithm, in place, for all the sine modes at once. The entries beside the diagonal are 1."""
    for j in range(1, len(modes) - 1):
        row, before, pivot = modes[j], modes[j - 1], pivots[j]
        for i in range(len(row)):
            row[i] = (row[i] - before[i]) * pivot[i]
    for j in range(len(modes) - 2, 0, -1):
        row, after, pivot = modes[j], modes[j + 1], pivots[j]
        for i in range(len(row)):
            row[i] -= pivot[i] * after[i]


def integrator(size: int, friction: float, forcing: float = 1.0) -> Callable[[Array, int], Array]:
    """RK4, as a function of stream functions (..., y, x) and a number of steps."""
    cells, index = size - 1, np.arange(size)
    sines = np.sin(np.pi * np.outer(index, index[1:-1]) / cells)
    sines[-1] = 0.0
    to_modes, from_modes = sines * 2 / cells**3, np.ascontiguousarray(sines.T)
    diagonal = 2 * np.cos(np.pi * index[1:-1] / cells) - 4 - FROUDE / cells**2
    pivots = np.zeros((size, size - 2))
    for j in range(1, cells):
        pivots[j] = 1 / (diagonal - pivots[j - 1])
    wind = -forcing * 2 * np.pi * np.sin(2 * np.pi * index / cells)

    def stream_function(q: Array) -> Array:
        modes = q @ to_modes
        _solve_along_y(modes, pivots)
        return modes @ from_modes

    def advance_one(given: Array, count: int) -> Array:
        psi = np.pad(given[1:-1, 1:-1], 1)
        q, work, slopes = np.zeros((size, size)), np.zeros((3, size, size)), np.zeros((4, size, size))
        _laplacian(psi, q)
        q -= FROUDE * psi
        for _ in range(count):
            _tendency(psi, q, wind, friction, work, slopes[0])
            for stage, share in enumerate((0.5, 0.5, 1.0)):
                trial = q + share * STEP * slopes[stage]
                _tendency(stream_function(trial), trial, wind, friction, work, slopes[stage + 1])
            q += np.tensordot(STEP / 6 * np.array([1, 2, 2, 1]), slopes, 1)
            psi = stream_function(q)
        return psi

    def advance(psi: Array, count: int) -> Array:
        return np.reshape([advance_one(each, count) for each in psi.reshape(-1, size, size)], psi.shape)

    return advance


@checked
def qg(
    size: Annotated[int, Range(9)] = 129,
    friction: NonNegative = 2e-12,
    obs_std: Positive = 2.0,
    reports: Count = 300,
    dt: Positive = 5.0,
    steps: Count = 300,
) -> Model:
    """The quasi-geostrophic ocean of Sakov and Oke (2008), with the stream function as the state.

    Distances are in grid points. The truth and the members start from 400 states of a long run. The reports lie
    on tracks like a satellite's, which are shifted at random at each time, in the same way for all seeds.

    Args:
        size: Grid points along each side of the basin, with both coasts.
        friction: The factor on the third power of the Laplacian, at size 129. On a coarser grid it grows as the
            fourth power of the spacing.
        obs_std: Standard deviation of the observation noise.
        reports: Number of values that are observed at each time.
        dt: Time between observations. It is a multiple of the integrator's step, which is 1.25.
        steps: Number of observations in a simulation.

    Returns:
        The model.

    Examples:
        >>> models.qg(size=17, reports=20, steps=3).simulate(seed=0).observations.shape
        (3, 20)
    """
    advance, count = integrator(size, friction * max(128 / (size - 1), 1) ** 4), steps_in(dt, STEP)
    states = climate(
        "qg", (size, friction), lambda: sampled_run(advance, np.zeros((size, size)), 2800, 40, 400)
    )

    def tracks(time: float) -> dict[str, Array]:
        shift = Stream.of(abs(round(time / STEP)), "tracks").integers(max(size**2 // reports, 1))
        y, x = np.divmod(np.arange(reports) * size**2 // reports + shift, size)
        return {"y": y, "x": x}

    def draw(members: int, rng: np.random.Generator) -> Array:
        return drawn_from(states.reshape(len(states), -1), members, rng).reshape(members, size, size)

    def start(model: Model, rng: np.random.Generator) -> tuple[Array, Model]:
        """Halfway between two of the states, so that no member can be the truth itself."""
        return advance(states[rng.integers(len(states))], 20).ravel(), model

    axes = {"y": np.arange(size), "x": np.arange(size)}
    settings: dict[str, Any] = {
        "sample_prior": draw,
        "network": tracks,
        "obs_std": obs_std,
        "dt": dt,
        "steps": steps,
    }
    return with_scenario(
        flow_model("qg", lambda psi: advance(psi, count), "psi", axes, **settings), start=start
    )
