"""A radar measures the range and the bearing of an aircraft. The bearing crosses ±π on the way.

filterbench model=examples/radar.py method=ekf,ukf,bsdef seeds=5
"""

import numpy as np

import models


def build(manoeuvre=0.05, range_std=1.0, bearing_std=0.05):
    def drift(x):  # the state is east, north, and their velocities
        return np.concatenate([x[..., 2:], 0 * x[..., 2:]], axis=-1)

    def observe(x):
        east, north = x[..., 0], x[..., 1]
        return np.stack([np.hypot(east, north), np.arctan2(north, east)], axis=-1)

    return models.sde(
        drift,
        diffusion=[0, 0, manoeuvre, manoeuvre],
        observe=observe,
        obs_std=[range_std, bearing_std],
        angles=[1],
        prior_mean=[-50, 20, 0, -1],
        prior_std=[2, 2, 0.2, 0.2],
        integrator="exact",
        dt=1.0,
        steps=40,
    )
