"""The Kalman filters' steps over many rows in one compiled loop, for rows with the same gap and channels.

A `sensor` is the whitening (seen, r), the noise variances (seen,) after it, and the density's log constant.
Each loop fills the means and deviations (row, d), the log-likelihoods, the innovations (row, seen), and the
forecast's mean and variance of all the channels (row, 2, r).
"""

import math

import numpy as np

from filters.numerics import roots
from filters.numerics.roots import log_volume, mapped, shift, sigma_linearisation, sigma_points, with_channels
from models.compilation import lowering, machine, ufuncs
from models.compilation.machine import APPLY, play
from models.numerics.arrays import Array
from models.numerics.jit import compiled, compiled_apart
from models.sensors import operators

Sensor = tuple[Array, Array, float]
Results = tuple[Array, Array, Array, Array, Array]
_SETTLED = 1e-13  # change of the root, as a share of its diagonal, that is rounding error


@compiled
def _times(matrix: Array, vector: Array, out: Array) -> None:
    for i in range(len(matrix)):
        total = 0.0
        for j in range(len(vector)):
            total += matrix[i, j] * vector[j]
        out[i] = total


@compiled
def _product(a: Array, b: Array) -> Array:
    height, width = len(a), b.shape[1]
    out = np.zeros((height, width))
    for i in range(len(a)):
        for k in range(len(b)):
            factor = a[i, k]
            if factor != 0:
                for j in range(width):
                    out[i, j] += factor * b[k, j]
    return out


@compiled
def _deviations(root: Array, out: Array) -> None:
    for i in range(len(root)):
        total = 0.0
        for j in range(i + 1):
            total += root[i, j] ** 2
        out[i] = math.sqrt(total)


@compiled
def _sums_of_squares(matrix: Array, out: Array) -> None:
    for i in range(len(matrix)):
        out[i] = 0.0
        for j in range(matrix.shape[1]):
            out[i] += matrix[i, j] ** 2


@compiled
def _has_settled(root: Array, former: Array) -> bool:
    moved = 0
    for i in range(len(root)):
        for j in range(i + 1):
            moved += not abs(root[i, j] - former[i, j]) <= _SETTLED * former[i, i]
    return moved == 0


@compiled_apart(roots, reorders=True)
def linear_rows(
    start: Array, root: Array, lines: tuple[Array, ...], sensor: Sensor, values: Array, results: Results
) -> Array:
    """`lines` are a centre, the flow's and the sensor's value and matrix there, and the noise's root.

    A root that no longer changes is kept as it is, and so is its gain. Returns the last root.
    """
    (centre, moved, transition, seen, observing, noise), (whitening, variances, constant) = lines, sensor
    means, stds, logliks, innovations, predicted = results
    channels, dim, is_steady = len(whitening), len(start), False
    slopes = _product(whitening, observing)
    none = np.zeros((channels, 0))
    joint = root
    deviations = start
    level = 0.0
    offset, errors, residual, mean = np.empty(dim), np.empty(len(seen)), np.empty(channels), start.copy()
    spread, seen_variances = np.empty(dim), np.empty(len(seen))
    for row in range(len(values)):
        if not is_steady:
            ahead = mapped(root, _product(transition, root), noise)
            _sums_of_squares(_product(observing, ahead), seen_variances)
            joint, deviations = with_channels(ahead, _product(slopes, ahead), none, variances)
            ahead, level = joint[channels:, channels:].copy(), constant - log_volume(joint, channels)
            is_steady = _has_settled(ahead, root)
            if not is_steady:
                root = ahead
            _deviations(root, spread)
        for i in range(dim):
            offset[i], stds[row, i] = mean[i] - centre[i], spread[i]
        _times(transition, offset, mean)
        for i in range(dim):
            mean[i] += moved[i]
            offset[i] = mean[i] - centre[i]
        _times(observing, offset, errors)
        for i in range(len(errors)):
            predicted[row, 0, i], predicted[row, 1, i] = errors[i] + seen[i], seen_variances[i]
            if values[row, i] == values[row, i]:
                errors[i] = errors[i] + (seen[i] - values[row, i])
            else:
                errors[i] = 0.0
        _times(whitening, errors, residual)
        for i in range(channels):
            innovations[row, i] = -residual[i] / deviations[i]
        logliks[row] = level - 0.5 * shift(mean, joint, residual)
        for i in range(dim):
            means[row, i] = mean[i]
    return root


@compiled_apart(roots, reorders=True)
def linear_series(
    mean: Array,
    root: Array,
    matrices: Array,
    sums: Array,
    noises: Array,
    forcings: Array,
    sensors: Array,
    kinds: Array,
    counts: Array,
    values: Array,
) -> float:
    """Only the log-likelihood, of any rows. The `mean` is overwritten.

    A row takes `counts` steps of its kind. Each is x′ = matrix · x + sum · forcing + noise · N(0, I). A line of its
    sensor holds a channel's deviation, its value at 0 and its slopes. One forcing or one sensor may serve all rows.
    """
    dim, total = len(mean), 0.0
    moved, pushed = np.empty(dim), np.empty(dim)
    slope, none, variance, residual = np.empty((1, dim)), np.zeros((1, 0)), np.empty(1), np.empty(1)
    for row in range(len(values)):
        kind, sensor = kinds[row], sensors[min(row, len(sensors) - 1)]
        _times(sums[kind], forcings[min(row, len(forcings) - 1)], pushed)
        for _ in range(counts[row]):
            _times(matrices[kind], mean, moved)
            for i in range(dim):
                mean[i] = moved[i] + pushed[i]
            root = mapped(root, _product(matrices[kind], root), noises[kind])
        for channel in range(len(sensor)):
            if values[row, channel] == values[row, channel]:
                variance[0], residual[0] = sensor[channel, 0] ** 2, sensor[channel, 1] - values[row, channel]
                for i in range(dim):
                    residual[0] += sensor[channel, 2 + i] * mean[i]
                    slope[0, i] = sensor[channel, 2 + i]
                joint, _ = with_channels(root, _product(slope, root), none, variance)
                total -= 0.5 * (math.log(2 * math.pi) + shift(mean, joint, residual)) + log_volume(joint, 1)
                root = joint[1:, 1:].copy()
    return total


@compiled_apart(roots, machine, lowering, operators, ufuncs, fuses=True)
def unscented_rows(
    mean: Array,
    root: Array,
    tapes: tuple[tuple[Array, Array, Array], ...],
    intervals: tuple[int, float, int, int],
    noise: Array,
    settings: tuple[float, float, float],
    sensor: Sensor,
    values: Array,
    results: Results,
) -> Array:
    """`tapes` are the drift's and the sensor's. `intervals` are the scheme, the step, their number and their steps.

    `settings` are c, the centre's extra weight, and the inflation. Returns the last root.
    """
    (scheme, step, count, length) = intervals
    (reach, extra, inflation) = settings
    (whitening, variances, constant) = sensor
    means, stds, logliks, innovations, predicted = results
    channels, scalars, none = len(whitening), np.zeros(0), np.zeros((len(whitening), 0))
    for row in range(len(values)):
        for _ in range(count):
            points = play(tapes[0], sigma_points(mean, root, reach), scalars, scheme, step, length)
            mean, slope, rest = sigma_linearisation(points, reach, extra, noise)
            root = mapped(root, slope, rest)
        logliks[row] = 0.0
        errors = play(tapes[1], sigma_points(mean, root, reach), scalars, APPLY, 0.0, 1)
        seen, slope, rest = sigma_linearisation(errors, reach, extra, np.zeros((len(errors), 0)))
        predicted[row, 0] = seen
        _sums_of_squares(np.hstack((slope, rest)), predicted[row, 1])
        if channels:
            for i in range(len(errors)):
                for j in range(errors.shape[1]):
                    errors[i, j] -= values[row, i]
            whitened = _product(whitening, errors)
            residual, slope, rest = sigma_linearisation(whitened, reach, extra, none)
            joint, deviations = with_channels(root, slope, rest, variances)
            for i in range(channels):
                innovations[row, i] = -residual[i] / deviations[i]
            if not count:
                mean = mean.copy()
            logliks[row] = constant - log_volume(joint, channels) - 0.5 * shift(mean, joint, residual)
            root = inflation * joint[channels:, channels:]
        _deviations(root, stds[row])
        for i in range(len(mean)):
            means[row, i] = mean[i]
    return root
