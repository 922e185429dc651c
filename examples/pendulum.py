"""A damped pendulum, pushed at random. A camera sees its horizontal position only.

filterbench model=file model.path=examples/pendulum.py method=bsdef,ukf model.damping=0.1,0.3
"""

import numpy as np

import models


def build(damping=0.3, push_std=0.5, camera_std=0.05):
    def drift(x):
        angle, speed = x[..., 0], x[..., 1]
        return np.stack([speed, -9.81 * np.sin(angle) - damping * speed], axis=-1)

    return models.sde(
        drift=drift,
        diffusion=[0.0, push_std],  # noise on the speed alone
        observe=lambda x: np.sin(x[..., :1]),
        obs_std=camera_std,
        prior_mean=[1.0, 0.0],
        prior_std=[0.2, 0.5],
        dt=0.1,
        substeps=2,
        steps=80,
    )
