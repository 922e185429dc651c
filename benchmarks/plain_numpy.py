"""The paper's Lorenz-96 filters as one would write them in plain, vectorised NumPy."""

import numpy as np

DT, NOISE, OBS_STD = 0.02, 0.1 * np.sqrt(0.02), 0.1


def drift(x):
    return (np.roll(x, -1, axis=-1) - np.roll(x, 2, axis=-1)) * np.roll(x, 1, axis=-1) - x + 8


def rk4(x):
    a = drift(x)
    b = drift(x + DT / 2 * a)
    c = drift(x + DT / 2 * b)
    return x + DT / 6 * (a + 2 * b + 2 * c + drift(x + DT * c))


def log_likelihood(x, y):
    return -0.5 * np.square((np.cbrt(x) - y) / OBS_STD).sum(axis=-1)


def enkf(guess, observations, count, rng):
    x, estimates = guess + 0.5 * rng.standard_normal((count, len(guess))), []
    for y in observations:
        x = rk4(x) + NOISE * rng.standard_normal(x.shape)
        h = np.cbrt(x)
        dx, dh = x - x.mean(axis=0), h - h.mean(axis=0)
        gain = np.linalg.solve(dh.T @ dh + (count - 1) * OBS_STD**2 * np.eye(len(y)), dh.T @ dx)
        x = x + (y + OBS_STD * rng.standard_normal(h.shape) - h) @ gain
        estimates.append(x.mean(axis=0))
    return np.array(estimates)


def apf(guess, observations, count, rng):
    x, estimates = guess + 0.5 * rng.standard_normal((count, len(guess))), []
    log_weights = np.zeros(count)
    for y in observations:
        drifted = rk4(x)
        trials = [log_likelihood(drifted + NOISE * rng.standard_normal(x.shape), y) for _ in range(10)]
        promise = np.logaddexp.reduce(trials, axis=0)
        first = np.exp(log_weights + promise - (log_weights + promise).max()).cumsum()
        parents = np.searchsorted(first / first[-1], (rng.random() + np.arange(count)) / count)
        x = drifted[parents] + NOISE * rng.standard_normal(x.shape)
        log_weights = log_likelihood(x, y) - promise[parents]
        estimates.append(np.average(x, axis=0, weights=np.exp(log_weights - log_weights.max())))
    return np.array(estimates)
