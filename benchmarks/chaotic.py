"""The chaotic models of the stress grid. Noise is given as a share of each attractor's own deviation."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numba
import numpy as np

import models


def _rossler(x, y, z):
    return -y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)


def _lorenz84(x, y, z):
    return 2 - y * y - z * z - 0.25 * x, x * y - 4 * x * z - y + 1, 4 * x * y + x * z - z


def _chen(x, y, z):
    return 35 * (y - x), -7 * x - x * z + 28 * y, x * y - 3 * z


@functools.cache
def _compiled_rk4(velocity):
    """The grid would take hours in plain NumPy."""
    slope = numba.njit(velocity, inline="always")

    @numba.njit(fastmath={"contract"})
    def rk4(points, step, count):
        out, half = points.copy(), step / 2
        xs, ys, zs = out[0], out[1], out[2]
        for _ in range(count):
            for i in range(xs.size):
                x, y, z = xs[i], ys[i], zs[i]
                a = slope(x, y, z)
                b = slope(x + half * a[0], y + half * a[1], z + half * a[2])
                c = slope(x + half * b[0], y + half * b[1], z + half * b[2])
                d = slope(x + step * c[0], y + step * c[1], z + step * c[2])
                xs[i] = x + step / 6 * (a[0] + d[0] + 2 * (b[0] + c[0]))
                ys[i] = y + step / 6 * (a[1] + d[1] + 2 * (b[1] + c[1]))
                zs[i] = z + step / 6 * (a[2] + d[2] + 2 * (b[2] + c[2]))
        return out

    return rk4


def _three_variables(velocity):
    def make(observe_every, **settings):
        model = models.sde(
            lambda x: np.stack(velocity(x[..., 0], x[..., 1], x[..., 2]), axis=-1),
            observe=lambda x: x[..., ::observe_every],
            prior_mean=[1.0, 1.0, 1.0],
            **settings,
        )
        return replace(model, dynamics=replace(model.dynamics, fast_rk4=_compiled_rk4(velocity)))

    return make


def _lorenz96(dim, forcing):
    return functools.partial(models.lorenz96, dim, "identity", forcing)


class System(NamedTuple):
    make: object
    deviation: float  # of one component over the attractor
    step: float
    substeps: tuple[int, int, int]  # in a short, a medium and a long interval


SYSTEMS = {
    "lorenz63": System(models.lorenz63, 8.5, 0.02, (4, 12, 24)),
    "lorenz96_f5": System(_lorenz96(12, 5.0), 2.4, 0.05, (2, 6, 12)),
    "lorenz96_f8": System(_lorenz96(24, 8.0), 3.6, 0.05, (1, 3, 6)),
    "lorenz96_f16": System(_lorenz96(18, 16.0), 6.3, 0.02, (1, 4, 8)),
    "rossler": System(_three_variables(_rossler), 4.4, 0.1, (5, 15, 30)),
    "lorenz84": System(_three_variables(_lorenz84), 0.8, 0.08, (3, 10, 25)),
    "chen": System(_three_variables(_chen), 8.0, 0.01, (4, 12, 24)),
}
INTERVALS = ("short", "medium", "long")
# name: the sensor's deviation, and the process noise's over a medium interval
NOISES = {"low": (0.05, 0.0), "high": (0.3, 0.0), "process": (0.15, 0.02)}
STEPS, BURN_IN_STEPS = 150, 30


def build(system="lorenz63", interval="medium", observe_every=1, noise="low"):
    make, deviation, step, counts = SYSTEMS[system]
    substeps, (sensor, process) = counts[INTERVALS.index(interval)], NOISES[noise]
    prior_std = 0.2 * deviation

    def on_attractor(model, rng):
        origin = model.dynamics.flow(model.prior_mean + rng.normal(0, 0.3, (1, model.dim)), step, 2000)[0]
        return origin, model.guessing(origin, prior_std, rng)

    model = make(
        observe_every=observe_every,
        diffusion=process * deviation / (step * counts[1]) ** 0.5,
        obs_std=sensor * deviation,
        prior_std=prior_std,
        dt=step * substeps,
        substeps=substeps,
        steps=STEPS,
    )
    return replace(model, start=on_attractor)
