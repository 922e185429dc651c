import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import models
import pipeline
from filters.core.tangents import flow_tangent
from models.model import in_use

A = np.array([[0.9, 0.4], [-0.4, 0.95]])


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_it_equals_the_kalman_smoother(noise, compile):
    model = models.discrete(lambda x: x @ A.T, noise, lambda x: x[..., :1], dim=2, steps=12, compile=compile)
    y = model.simulate(0).observations
    y[3] = np.nan
    exact, result = (pipeline.assimilate(model, y, method, smooth=True) for method in ("kalman", "var4d"))
    for name in ("estimate", "spread", "loglik", "smoothed", "smoothed_spread"):
        np.testing.assert_allclose(result[name], exact[name], atol=1e-8, err_msg=name)


@pytest.mark.parametrize(
    ("settings", "most"),
    [({"background": "static", "spin_up": 100}, 0.46), ({}, 0.36), ({"samples": 30}, 0.38)],
)
def test_it_tracks_lorenz96_at_a_long_interval(settings, most):
    """DAPPER's 4D-Var has 0.46 with lag 1, and 0.37 with lag 4."""
    problem = {"diffusion": 0, "obs_std": 1, "start": "attractor", "dt": 0.2, "substeps": 4, "steps": 80}
    model, _, truth, y = models.lorenz96(40, "identity", **problem).simulate(0)
    assert pipeline.assimilate(model, y, "var4d", truth=truth, **settings).rmse[20:].mean() < most


@given(
    st.sampled_from(
        [np.sin, np.cos, np.tan, np.tanh, np.sinh, np.cosh, np.exp, np.expm1, np.arctan, np.log1p]
    )
)
def test_a_tape_gives_the_derivative_of_a_complex_step(function):
    def drift(x, t):
        return (
            function(x * x) / (2 + x[..., ::-1])
            - np.sqrt(3 + x) ** 2.5 * t
            + np.where(x.real > 0, x, 0.1 * x)
        )

    def real_drift(x, t):
        return function(x * x) / (2 + x[..., ::-1]) - np.sqrt(3 + x) ** 2.5 * t + np.maximum(x, 0.1 * x)

    x, model = np.array([0.4, -0.7]), models.sde(real_drift, dim=2)
    _, slope = flow_tangent(in_use(model, cache={}), x, np.eye(2), 0.1, 0.05, 3)
    twin = models.model.Dynamics(drift, varying=models.arguments.signatures.named("drift", drift, "x", 0))
    np.testing.assert_allclose(
        slope, twin.flow(x + 1e-30j * np.eye(2), 0.05, 3, 0.1).imag.T / 1e-30, rtol=1e-12
    )


@pytest.mark.parametrize("method", ["ekf", "var4d"])
def test_a_chain_rule_that_is_wrong_at_zero_is_not_used(method):
    def same(x):
        return np.sign(x) * np.abs(x)

    y, plain = [1.0, 1.2, 0.8], models.discrete(lambda x: 0.9 * x, 0.3, dim=1)
    result = pipeline.assimilate(models.discrete(lambda x: 0.9 * same(x), 0.3, same, dim=1), y, method)
    np.testing.assert_allclose(result.estimate, pipeline.assimilate(plain, y, "kalman").estimate, atol=1e-6)
