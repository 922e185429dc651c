"""The Kalman filter's log-likelihood of a whole series in one compiled loop, which is all that a fit needs.

The gaps, the seen channels and the inputs may change from row to row. The model's functions are read at a few rows,
and taken to be affine in the inputs. Further rows check that, and a fit checks its maximum against the plain filter.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from filters.core.run import Rows, prior_time
from filters.numerics.gaussians import factorise
from filters.numerics.roots import triangular
from filters.numerics.strides import linear_series
from models import Model
from models.arguments.shapes import affine_parts
from models.dynamics import ExactDynamics, Map
from models.numerics.arrays import Array

_ORDERS = {"euler": 1, "rk4": 4, "exact": 18}  # of the series in the step that each integrator sums
_CHECKED_ROWS = 6  # besides those of each input's extremes
_MOST_NUMBERS = 2**24  # in the tables of all the rows
_ROUNDING = 1e-9


class LinearSeries:
    """One series, for models that have the same clock as the `first`."""

    def __init__(self, first: Model, rows: Rows) -> None:
        self._rows, times = rows, rows.times.tolist()
        self._starts = np.array([prior_time(first, times[0]), *times[:-1]])
        steps, counts = np.array(
            [first.schedule(*pair) for pair in zip(self._starts.tolist(), times, strict=True)]
        ).T
        if isinstance(first.dynamics, Map) and counts[0]:  # from the prior, it always goes by the clock
            counts[0] = max(round((times[0] - self._starts[0]) / first.dt), 1)
        self._steps, self._kinds = np.unique(steps, return_inverse=True)
        self._counts, self._values = counts.astype(np.int64), np.array(rows.values, float, order="C")

    def log_likelihood(self, model: Model) -> float | None:
        """Of a model that `kalman` takes. None if it varies in a way that the loop cannot follow."""
        sensor, dim = model.sensor, model.dim
        assert sensor.noise is not None
        is_plain = sensor.angles is None and model.state_angles is None and sensor.noise.root.ndim == 1
        if (
            not is_plain
            or model.layout
            or self._values.size * dim + len(self._steps) * dim**2 > _MOST_NUMBERS
        ):
            return None
        scale = 2.0**20 * (model.prior.std + 1)  # from so far out, the matrices show to the last digit

        def of_motion(row: int, inputs: Array | None) -> Array:
            start, dynamics = float(self._starts[row]), model.dynamics
            value, matrix = affine_parts(dynamics.field(start, inputs), np.zeros(dim), scale)
            if isinstance(dynamics, ExactDynamics):
                return np.column_stack([value, matrix, dynamics.diffusion(start, inputs).cov])
            return np.column_stack([value, matrix, model.given(inputs).noise_at(start).cov])

        def of_sensor(row: int, inputs: Array | None) -> Array:
            now = sensor.at_time(float(self._rows.times[row]), inputs)
            assert now.noise is not None
            return np.column_stack([now.noise.std, *affine_parts(now.observe, np.zeros(dim), scale)])

        is_varying = model.dynamics.varying is not None or model.varies_noise
        motions, sensors = (
            self._at_rows(of_motion, is_varying),
            self._at_rows(of_sensor, sensor.at is not None),
        )
        if motions is None or sensors is None or not _is_close(motions[..., 1:], motions[:1, :, 1:]):
            return None
        flows = _flows(model, motions[0, :, 1 : 1 + dim], motions[0, :, 1 + dim :], self._steps)
        matrices, sums, noises, forcings, sensors = map(
            np.ascontiguousarray, (*flows, motions[..., 0], sensors)
        )
        mean, root = model.prior_mean.copy(), triangular(model.prior.columns)
        total = linear_series(
            mean, root, matrices, sums, noises, forcings, sensors, self._kinds, self._counts, self._values
        )
        return total if math.isfinite(total) else -math.inf

    @cached_property
    def _checked(self) -> list[int]:
        rows = np.linspace(0, len(self._values) - 1, _CHECKED_ROWS).astype(int).tolist()
        if (inputs := self._rows.inputs) is not None:
            rows += [*inputs.argmin(axis=0).tolist(), *inputs.argmax(axis=0).tolist()]
        return sorted(set(rows))

    def _at_rows(self, table: Callable[[int, Array | None], Array], is_varying: bool) -> Array | None:
        """A table for each row, or one for them all. None if it is not affine in the inputs alone."""
        inputs = self._rows.inputs
        first = table(0, self._rows.inputs_at(0))
        if not is_varying:
            return first[None]
        if inputs is None or len(inputs) * first.size > _MOST_NUMBERS:
            return None
        tables = np.repeat(first[None], len(inputs), axis=0)
        for column, changes in enumerate((inputs - inputs[0]).T):
            if changes[far := abs(changes).argmax()]:
                moved = inputs[0].copy()
                moved[column] = inputs[far, column]
                tables += (changes / changes[far])[:, None, None] * (table(0, moved) - first)
        if all(_is_close(tables[row], table(row, inputs[row].copy())) for row in self._checked):
            return tables
        return None


def _is_close(values: Array, others: Array) -> bool:
    return bool((abs(values - others) <= _ROUNDING * (abs(others) + 1e-6 * abs(others).max())).all())


def _flows(model: Model, rates: Array, noise: Array, steps: Array) -> tuple[Array, Array, Array]:
    """For each length of a step, F, S and a root of Q (steps, d, d) in x′ = F x + S c + N(0, Q).

    The drift is `rates` · x + c, and `noise` is σσᵀ. For a map, `rates` is its matrix.
    """
    identity, lengths = np.eye(len(rates)), steps[:, None, None]
    if model.is_discrete:
        return np.tile(rates, lengths.shape), np.tile(identity, lengths.shape), _roots(lengths * noise)
    is_exact, doublings = model.dynamics.integrator == "exact", 0
    if is_exact:  # the series converges fast on a short step, which is then doubled
        doublings = max(math.ceil(math.log2(2 * np.linalg.norm(rates, 1) * steps.max() + 1e-300)), 0)
    orders = np.arange(1, _ORDERS[model.dynamics.integrator] + 1)
    powers, spreads = [identity], [noise]
    for _ in orders[1:]:
        moved = rates @ spreads[-1]
        powers.append(rates @ powers[-1])
        spreads.append(moved + moved.T)
    weights = np.cumprod(steps[:, None] / 2**doublings / orders, axis=1)
    sums = np.tensordot(weights, powers, 1)
    matrices, covs = (
        identity + sums @ rates,
        np.tensordot(weights, spreads, 1) if is_exact else lengths * noise,
    )
    for _ in range(doublings):
        matrices, sums, covs = (
            matrices @ matrices,
            matrices @ sums + sums,
            matrices @ covs @ matrices.mT + covs,
        )
    return matrices, sums, _roots(covs)


def _roots(covs: Array) -> Array:
    """Without the columns of the components that have no noise."""
    has_noise = covs.diagonal(axis1=1, axis2=2) > 0
    return (factorise(np.ascontiguousarray(covs))[0] * has_noise[:, None])[:, :, has_noise.any(axis=0)]
