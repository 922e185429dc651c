import numpy as np
import pytest

import models


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"drift": lambda x: np.array([x[1], -x[0]])},
            r"should return shape \(5, 2\), but returned shape \(2, 2\)",
        ),
        ({"drift": lambda x: x[..., :1]}, r"but returned shape \(5, 1\)"),
        ({"drift": lambda x: np.roll(x, 1)}, "not vectorised"),
        ({"drift": lambda x: x.__imul__(2)}, "in place"),
        ({"drift": lambda x: float(x)}, "raised TypeError"),
        ({"observe": lambda x: x[..., 0]}, r"observe .* but returned shape \(5,\)"),
        ({"obs_std": -1}, "obs_std"),
        ({"obs_cov": [[1, 2], [2, 1]]}, "positive semi-definite"),
        ({"diffusion": [1, 2, 3]}, "a vector of 2"),
        ({"diffusion": lambda s: s[..., 0]}, "name its argument x"),
        ({"sample_observation": lambda x, rng: x[..., :1]}, r"should return shape \(5, 2\)"),
        ({"dt": 0}, "dt=0 is not valid"),
        ({"integrator": "heun"}, "one of rk4, euler"),
        ({"obs_noise": "laplace", "log_likelihood": lambda x, y: x[..., 0]}, "not both"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(models.InputError, match=message):
        models.sde(**{"drift": lambda x: -x, "prior_mean": [0.0, 0.0], **settings})


def test_a_drift_and_a_sensor_are_enough():
    model = models.sde(lambda x: np.stack([x[..., 1], -x[..., 0]], axis=-1), observe=lambda x: x[..., :1])
    assert model.simulate(0).truth.shape == (100, 2)
