from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import models
from models.sensors.operators import cube_root


@given(st.integers(4, 45), st.integers(1, 150), st.integers(0, 3))
def test_compiled_lorenz96_is_plain_rk4(dim, count, steps):
    dynamics = models.lorenz96(dim).dynamics
    x = 4 * np.random.default_rng(dim).standard_normal((count, dim))
    plain = replace(dynamics, fast_rk4=None).flow(x, 0.02, steps)
    np.testing.assert_allclose(dynamics.flow(x, 0.02, steps), plain, atol=1e-12)


def lorenz96(_, x):
    return [(x[(i + 1) % 5] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(5)]


def lorenz63(_, x):
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


@pytest.mark.parametrize(
    ("model", "equations"), [(models.lorenz96(5), lorenz96), (models.lorenz63(), lorenz63)]
)
def test_flow_matches_scipy(model, equations):
    start = np.arange(1.0, model.dim + 1)
    exact = integrate.solve_ivp(equations, (0, 0.2), start, rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(model.dynamics.flow(start[None], 0.002, 100)[0], exact, atol=1e-6)


def test_lennard_jones_drift_is_the_potentials_slope():
    def potential(x):
        return 16 / np.hypot(*x) ** 12 - 4 / np.hypot(*x) ** 6

    x = np.array([1.1, 0.9])
    slope = [(potential(x + 1e-6 * e) - potential(x - 1e-6 * e)) / 2e-6 for e in np.eye(2)]
    np.testing.assert_allclose(models.lennard_jones().dynamics.drift(x), np.negative(slope), rtol=1e-5)


@pytest.mark.parametrize(
    "model", [models.lorenz96(6), models.lorenz63(), models.double_well(3), models.linear(4)]
)
def test_stated_divergence_matches_differences(model):
    x = np.random.default_rng(0).standard_normal((5, model.dim))
    np.testing.assert_allclose(
        replace(model.dynamics, divergence=None).div(x), model.dynamics.div(x), atol=1e-6
    )


@pytest.mark.parametrize("integrator", ["rk4", "euler"])
def test_invert_undoes_the_flow_and_gives_its_volume_change(integrator):
    dynamics = models.double_well(integrator=integrator).dynamics
    x = np.linspace(-1.4, 1.4, 9)[:, None]
    origin, growth = dynamics.invert(dynamics.flow(x, 0.02, 5), 0.02, 5)
    slope = (dynamics.flow(x + 1e-6, 0.02, 5) - dynamics.flow(x - 1e-6, 0.02, 5))[:, 0] / 2e-6
    np.testing.assert_allclose(origin, x, atol=1e-5)
    np.testing.assert_allclose(growth, np.log(slope), atol=1e-3)


@given(st.lists(st.floats(), min_size=1, max_size=40))
def test_cube_root_is_numpys(values):
    np.testing.assert_allclose(cube_root(np.array(values)), np.cbrt(values), rtol=1e-14)


def test_time_dependent_correlated_noise_has_its_covariance():
    root = np.array([[1.0, 0.0], [0.6, 0.3]])
    model = models.sde(lambda x: 0 * x, lambda t: (1 + t) * root, dt=1.0, substeps=2)
    moved = model.advance(np.zeros((200_000, 2)), 0.0, 1.0, models.Stream.of(0, "x"))
    np.testing.assert_allclose(np.cov(moved.T), 0.5 * (1 + 1.5**2) * root @ root.T, rtol=0.02)


@given(st.floats(1e-3, 50))
def test_no_substep_is_longer_than_the_models(gap):
    step, count = models.linear(1, substeps=3).schedule(2.0, 2.0 + gap)
    assert step <= 0.1 / 3 * 1.005
    assert step * count == pytest.approx(gap, abs=1e-6)


def test_truth_does_not_depend_on_the_sensor():
    linear, cubic = (models.lorenz96(obs=obs).simulate(3) for obs in ("identity", "cbrt"))
    assert np.array_equal(linear.truth, cubic.truth)
    assert (cubic.observations - np.cbrt(cubic.truth)).std() == pytest.approx(0.1, rel=0.1)


@given(st.lists(st.booleans(), min_size=3, max_size=3).filter(any))
def test_likelihood_of_a_partial_correlated_observation(seen):
    cov = np.array([[1.0, 0.5, 0.2], [0.5, 2.0, -0.3], [0.2, -0.3, 0.7]])
    model = models.sde(lambda x: -x, obs_cov=cov, dim=3)
    y, x = np.array([0.3, -1.0, 2.0]), np.random.default_rng(0).standard_normal((4, 3))
    observation = models.Observation(model.sensor, np.where(seen, y, np.nan), 0.0, 1.0)
    exact = stats.multivariate_normal(y[seen], cov[seen][:, seen]).logpdf(x[:, seen])
    np.testing.assert_allclose(observation.log_likelihood(x), exact)


@pytest.mark.parametrize("integrator", ["rk4", "euler"])
def test_a_runaway_point_does_not_disturb_the_others(integrator):
    dynamics = models.sde(lambda x: x - x**3, integrator=integrator).dynamics
    x = np.linspace(-1, 1, 9)[:, None]
    with np.errstate(all="ignore"):
        origin, growth = dynamics.invert(np.vstack([x, [[3.0], [1e60]]]), 0.05, 4)
    np.testing.assert_allclose(
        [origin[:9, 0], growth[:9]], np.column_stack(dynamics.invert(x, 0.05, 4)).T, atol=1e-4
    )
    assert np.isnan(growth[9:]).all()
