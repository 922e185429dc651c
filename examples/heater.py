"""A room with a heater. The inputs are the heater's power and the temperature outside.

filterbench model=examples/heater.py method=kalman,bsdef truth.leak=0.1 model.leak=0.05,0.1,0.2 seeds=5
"""

import numpy as np

import models


def build(leak=0.1, gain=2.0):
    return models.sde(
        drift=lambda x, u: leak * (u[1] - x) + gain * u[0],
        diffusion=0.2,
        obs_std=0.5,
        prior_mean=[15.0],
        prior_std=3.0,
        inputs=lambda t: [t % 12 < 6, 5 - 4 * np.cos(2 * np.pi * t / 24)],  # for simulations
        integrator="exact",
        dt=1.0,
        steps=72,
    )
