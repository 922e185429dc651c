"""Time, inputs, discrete models, the exact integrator, angles and priors, against other libraries and closed forms."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

import models
import pipeline

EXAMPLES = Path(__file__).parents[2] / "examples"


def rng():
    return np.random.default_rng(0)


def distance(result, exact):
    return np.sqrt(np.mean(((result.estimate - exact.estimate) / exact.spread).to_numpy() ** 2))


@pytest.mark.parametrize(
    ("drift", "expected"),
    [
        (lambda x, t, u: 0 * x + t + u[0], 7.5),
        (lambda t, x: 0 * x + t, 2.5),
        (lambda x, *, u: 0 * x + u[0], 5),
        (lambda u: 0 * u + 1, 1),
        (lambda u, t: 0 * u + t, 2.5),
        (lambda x, t=9, u=(1,): 0 * x + t + u[0], 10),
    ],
)
@pytest.mark.filterwarnings("ignore:the model has inputs")
def test_a_function_gets_what_it_names(drift, expected):
    model = models.sde(drift, input_dim=1).given([5])
    assert model.advance(np.zeros((1, 1)), 2.0, 3.0, rng()).item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: models.sde(lambda x, u: -x), "say how many there are with input_dim"),
        (lambda: models.sde(lambda x, rate: -x), r"takes \(x, rate\)"),
        (lambda: models.sde(lambda x: -x, lambda u: u[0]), "give input_dim"),
        (lambda: models.sde(lambda x: -x, obs_std=lambda x: x), "not on the state"),
        (lambda: models.sde(lambda x: -x, lambda x: x[..., 0], dim=2), "should return shape"),
        (lambda: models.sde(lambda x: -(x**3), integrator="exact"), "linear in x"),
        (lambda: models.sde(lambda x: -x, lambda x: x, integrator="exact"), "does not depend on the state"),
        (lambda: models.sde(lambda x: -x, angles=[1]), "from 0 to 0"),
        (lambda: models.sde(lambda x: -x, inputs=np.ones(5)), r"shape \(100, 1\)"),
        (lambda: models.sde(lambda x, u: u - x, input_dim=1).simulate(0), "cannot be simulated without them"),
        (
            lambda: models.sde(lambda x: -x, prior_weights=[1, 1], prior_mean=[0, 1, 2]),
            "each of the 2 kernels",
        ),
        (lambda: models.sde(lambda x: -x, sample_prior=lambda n, rng: np.ones(n)), r"shape \(40000, d\)"),
        (
            lambda: models.sde(lambda x: -x, sample_prior=lambda n, rng: np.ones((n, 1)), prior_std=2),
            "not both",
        ),
        (lambda: models.discrete(), "give either transition"),
        (lambda: models.discrete(np.sin, substeps=2), "substeps is not an argument"),
        (lambda: models.discrete(sample_transition=lambda x, rng: x, noise_std=1), "its own noise"),
        (lambda: models.linear(2).simulate(0, truth=models.linear(3)), "needs to_state"),
        (lambda: models.linear(2).simulate(0, truth=models.linear(2, dt=1)), "the same dt"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(models.InputError, match=message):
        make()


@given(st.integers(1, 4), st.floats(0.01, 30), st.booleans())
def test_the_exact_step_solves_the_lyapunov_equation(dim, gap, names_time):
    draws = np.random.default_rng(dim)
    rates, root, push = (
        draws.normal(size=(dim, dim)) - 3 * np.eye(dim),
        draws.normal(size=(dim, 1)),
        draws.normal(size=dim),
    )
    drift = (lambda x, t: x @ rates.T + push) if names_time else (lambda x: x @ rates.T + push)
    model = models.sde(drift, root, integrator="exact", prior_std=0, prior_mean=np.ones(dim))
    gap = min(gap, 0.5) if names_time else gap
    belief = pipeline.assimilate(model, np.full((2, dim), np.nan), "kalman", times=[0.1, 0.1 + gap]).isel(
        time=1
    )
    matrix, settled = (
        linalg.expm((0.1 + gap) * rates),
        linalg.solve_continuous_lyapunov(rates, -root @ root.T),
    )
    rest = -np.linalg.solve(rates, push)
    np.testing.assert_allclose(belief.estimate, rest + matrix @ (1 - rest), atol=1e-9)
    np.testing.assert_allclose(belief.spread**2, np.diag(settled - matrix @ settled @ matrix.T), atol=1e-9)


@pytest.mark.parametrize("method", ["kalman", "ekf", "ukf"])
def test_arma_with_a_regressor_has_the_likelihood_of_statsmodels(method):
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    y, regressor = rng().normal(size=(2, 40))
    y[7] = np.nan
    matrix, root = np.array([[0.6, 1.0], [0.0, 0.0]]), 0.8 * np.array([[1.0], [0.3]])
    model = models.discrete(
        lambda x: x @ matrix.T,
        root,
        lambda x, u: x[..., :1] + 1.5 * u,
        obs_std=0,
        input_dim=1,
        prior_cov=linalg.solve_discrete_lyapunov(matrix, root @ root.T),
    )
    expected = SARIMAX(y, regressor, order=(1, 0, 1), tolerance=0).loglike([1.5, 0.6, 0.3, 0.64])
    assert pipeline.assimilate(model, y, method, inputs=regressor).loglik.sum() == pytest.approx(
        expected, abs=1e-6
    )


def test_state_dependent_noise_is_itos():
    model = models.sde(lambda x: 0.1 * x, lambda x: 0.4 * x, substeps=10, prior_mean=[1.0])
    logs = np.log(model.advance(np.ones((100_000, 1)), 0.0, 1.0, rng()))
    assert (logs.mean(), logs.std()) == pytest.approx((0.1 - 0.08, 0.4), abs=0.005)


def test_a_matrix_that_depends_on_the_state():
    model = models.sde(lambda x: 0 * x, lambda x: x[..., None] * [1.0, 2.0, 0.0], dt=1, prior_mean=[1.0, 3.0])
    moved = model.advance(np.tile([1.0, 3.0], (100_000, 1)), 0.0, 1.0, rng())
    np.testing.assert_allclose(np.cov(moved.T), 5 * np.outer([1, 3], [1, 3]), rtol=0.02)
    np.testing.assert_allclose(
        model.noise_at(0).cov_over(np.array([[1.0, 3.0]] * 4)), 5 * np.outer([1, 3], [1, 3])
    )


@pytest.mark.parametrize(
    "model",
    [
        models.sde(
            lambda x: 2 * (1 - x),
            lambda x: 0.8 * np.sqrt(np.abs(x) + 0.05),
            obs_std=0.4,
            prior_mean=[1.0],
            prior_std=0.2,
            substeps=4,
            steps=15,
        ),
        models.stochastic_volatility(steps=25),
        models.ricker(steps=20),
    ],
    ids=["square root diffusion", "volatility", "ricker"],
)
def test_bsdef_follows_the_grid(model):
    observations = model.simulate(2).observations
    ours, exact = (pipeline.assimilate(model, observations, method) for method in ("bsdef", "grid"))
    assert distance(ours, exact) < 0.1
    assert abs(ours.loglik.sum() - exact.loglik.sum()) < 0.3


@pytest.mark.parametrize("name", ["heater", "radar", "epidemic", "bearings"])
def test_bsdef_follows_many_particles(name):
    model = (
        models.bearings() if name == "bearings" else runpy.run_path(str(EXAMPLES / f"{name}.py"))["build"]()
    )
    run = model.simulate(1)
    settings = {
        "observations": run.observations[:25],
        "inputs": None if run.inputs is None else run.inputs[:25],
    }
    exact = pipeline.assimilate(model, method="pf", samples=200_000, **settings)
    assert (
        distance(pipeline.assimilate(model, samples=4000 if name == "bearings" else None, **settings), exact)
        < 0.1
    )


def test_a_sampled_prior_keeps_its_modes():
    def sample(count, rng):
        return rng.choice([-2.0, 2.0], (count, 1), p=[0.2, 0.8]) + rng.uniform(-0.5, 0.5, (count, 1))

    model = models.discrete(lambda x: x, 0.1, np.square, obs_std=1.0, sample_prior=sample)
    for method in ("bsdef", "grid", "pf"):
        belief = pipeline.Online(model, method).update(4.0)
        assert belief.expect(lambda x: x[:, 0] < 0) == pytest.approx(0.2, abs=0.02)


def test_a_gaussian_method_takes_a_heavy_tailed_sensor_by_its_variance():
    own = {
        "log_likelihood": lambda x, y: stats.t.logpdf(y[0], 3, x[..., 0]),
        "sample_observation": lambda x, rng: x + rng.standard_t(3, x.shape),
    }
    both, heavy, normal = (
        models.sde(lambda x: -x, 1.0, steps=10, **each)
        for each in ({**own, "obs_std": 3**0.5}, own, {"obs_std": 3**0.5})
    )
    y = both.simulate(0).observations
    assert np.array_equal(y, heavy.simulate(0).observations)
    for method, same in (("kalman", normal), ("etkf", normal), ("pf", heavy), ("bsdef", heavy)):
        assert pipeline.assimilate(both, y, method).estimate.equals(
            pipeline.assimilate(same, y, method).estimate
        )


def test_no_time_stamp_splits_a_discrete_step():
    model, y = models.discrete(lambda x: 0.5 * x, 1.0), [1.0, 2.0, 0.5]
    plain = pipeline.assimilate(model, y, "kalman").loglik.to_numpy()
    assert np.array_equal(pipeline.assimilate(model, y, "kalman", times=[3.0, 34.0, 62.0]).loglik, plain)
    with pytest.warns(UserWarning, match="one step for each row"):
        assert np.array_equal(pipeline.assimilate(model, y, "kalman", times=[1, 2, 5]).loglik, plain)
    with pytest.raises(models.InputError, match="whole number"):
        pipeline.Online(model, "kalman").forecast(time=1.5)


@pytest.mark.parametrize("method", ["bsdef", "ienks"])
def test_a_lagged_method_remembers_earlier_inputs(method, tmp_path):
    """Lorenz-96 whose forcing and whose sensor's offset jump at every step, with no process noise."""

    def drift(x, u):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + u[0]

    inputs = np.column_stack([8 + 6 * rng().normal(size=40), 5 * rng().uniform(size=40)])
    model = models.sde(
        drift,
        observe=lambda x, u: x + u[1],
        prior_mean=3 * rng().normal(size=20),
        prior_std=0.5,
        dt=0.05,
        steps=40,
        inputs=inputs,
    )
    run = model.simulate(0)
    result = pipeline.assimilate(
        model, run.observations, method, truth=run.truth, inputs=run.inputs, samples=100
    )
    assert result.rmse[20:].mean() < 0.35
    assert method == "ienks" or result.lag.max() > 3
    online = pipeline.Online(model, method, samples=100)
    for y, u, expected in zip(run.observations[:6], inputs, result.estimate, strict=False):
        assert np.array_equal(online.update(y, inputs=u).summary()[0], expected)
        online.save(tmp_path / "state")
        online = pipeline.Online.load(tmp_path / "state", model)


def test_forecasts_take_inputs():
    online = pipeline.Online(models.discrete(lambda x, u: x + u, input_dim=1), "kalman")
    assert [online.forecast(3, inputs=u).mean.item() for u in ([1, 2, 4], [2], [[1], [1], [0]])] == [7, 6, 2]
    with pytest.raises(models.InputError, match="is missing, and the model needs it"):
        online.forecast(3)
    regression = pipeline.Online(models.discrete(lambda x: x, 1.0, lambda x, u: x * u, input_dim=1), "kalman")
    assert regression.forecast(3).std.item() == pytest.approx(2)


def test_a_filters_own_setting_called_inputs_wins():
    def step(model, belief, observation, rng, inputs=0.0):
        return np.full((1, 1), inputs)

    assert pipeline.assimilate(models.linear(1), [0.0], step, inputs=4.0).estimate.item() == 4


def test_kuramoto_sivashinsky_matches_a_stiff_solver():
    model = models.kuramoto_sivashinsky(32, length=22)
    k = 2 * np.pi * np.fft.rfftfreq(32, 22 / 32)

    def slope(_, u):
        return np.fft.irfft((k**2 - k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u * u))

    points = model.prior_mean * np.linspace(0.5, 1.2, 70)[:, None]
    moved = model.flow(points, 0.0, 0.02, 100)
    for index in (0, 40, 69):
        exact = integrate.solve_ivp(slope, (0, 2), points[index], "Radau", rtol=1e-8, atol=1e-9).y[:, -1]
        np.testing.assert_allclose(moved[index], exact, atol=1e-5)
    np.testing.assert_allclose(model.dynamics.drift(points)[3], slope(0, points[3]), atol=1e-9)


def test_the_two_scales_are_those_of_wilks():
    state = rng().normal(size=4 + 4 * 3)
    x, y = state[:4], state[4:]
    slow = [
        -x[k - 1] * (x[k - 2] - x[(k + 1) % 4]) - x[k] + 20 - y[3 * k : 3 * k + 3].sum() for k in range(4)
    ]
    fast = [-100 * y[(j + 1) % 12] * (y[(j + 2) % 12] - y[j - 1]) - 10 * y[j] + x[j // 3] for j in range(12)]
    np.testing.assert_allclose(models.two_scale(4, 3).dynamics.drift(state), slow + fast)
    reduced = models.two_scale_slow(4)
    expected = slow + y.reshape(4, 3).sum(axis=1) - (0.74 + 0.82 * x)
    np.testing.assert_allclose(reduced.dynamics.drift(x), expected)
    np.testing.assert_allclose((reduced.flow(x[None], 0.0, 1e-7)[0] - x) / 1e-7, expected, rtol=1e-4)


def test_inputs_that_nothing_takes_get_a_warning():
    with pytest.warns(UserWarning, match="no function names u"):
        models.sde(lambda x, u=0: u - x, inputs=np.ones(100))


@pytest.mark.parametrize("method", ["pf", "enkf", "bsdef"])
def test_a_simulator_that_only_starts_whole_is_not_rounded(method):
    inputs = [0, 0.3, 0.3, 0]
    model = models.discrete(sample_transition=lambda x, u, rng: x + u, prior_std=0, steps=4, inputs=inputs)
    np.testing.assert_allclose(model.simulate(0).truth[:, 0], np.cumsum(inputs))
    result = pipeline.assimilate(model, np.zeros(4), method, inputs=inputs, samples=50)
    np.testing.assert_allclose(result.estimate[:, 0], np.cumsum(inputs), atol=1e-4)


@pytest.mark.parametrize(("counts", "rounded"), [(None, True), ([0], True), ([], False)])
def test_counts_are_rounded_for_a_method_that_makes_states(counts, rounded):
    given = []

    def simulator(x, rng):
        given.append(x)
        return x.astype(int) + rng.poisson(3, x.shape)

    model = models.discrete(sample_transition=simulator, prior_std=0, counts=counts)
    pipeline.assimilate(model, [2.5, 6.5], "enkf", samples=20)
    assert np.array_equal(given[-1], np.rint(given[-1])) == rounded


@pytest.mark.parametrize("method", ["ukf", "enkf", "etkf", "eakf", "ienks", "bsdef"])
def test_a_wide_forecast_of_an_angle_is_not_cut_in_two(method):
    model = models.discrete(lambda x: x, 0.01, obs_std=0.1, angles=[0], prior_std=1.0)
    assert pipeline.assimilate(model, [2.0 - 4 * np.pi], method).estimate.item() == pytest.approx(
        1.98, abs=0.2
    )


def test_a_librarys_curve_is_a_function_of_time():
    from functools import partial

    from scipy.interpolate import CubicSpline

    for curve in (np.exp, CubicSpline([0, 1, 2], [1, np.e, 3]), partial(np.interp, xp=[0, 1], fp=[1, np.e])):
        assert models.sde(lambda x: -x, curve).diffusion(1.0).root.item() == pytest.approx(np.e)


def test_a_missing_input_is_refused_also_where_the_model_branches_on_it():
    model = models.discrete(lambda x, u: x + (u[0] > 20), 0.5, input_dim=1)
    with pytest.raises(models.InputError, match="observation 2 is missing"):
        pipeline.assimilate(model, [1, np.nan], "kalman", inputs=[1, np.nan])
    with pytest.raises(models.InputError, match="is missing"):
        pipeline.Online(model, "kalman").update(1.0)
    with pytest.raises(models.InputError, match="their index differs"):
        pipeline.assimilate(model, pd.Series([1, 2], [1.0, 2.0]), inputs=pd.Series([1, 2], [2.0, 1.0]))


def test_the_noise_of_a_channel_that_was_not_observed_may_be_empty():
    model = models.discrete(lambda x: x, obs_cov=lambda u: np.diag(u), input_dim=2, dim=2)
    result = pipeline.assimilate(model, [[1.0, np.nan]], "kalman", inputs=[[3.0, np.nan]])
    np.testing.assert_allclose(result.estimate, [[0.25, 0]])


def test_substeps_keep_the_exact_integrator_from_missing_a_pulse():
    model = models.sde(lambda x, t: 0 * x + 10.0 * (0.8 < t < 0.85), integrator="exact", dt=1, substeps=40)
    assert model.flow(np.zeros((1, 1)), 0.0, 1.0).item() == pytest.approx(0.5)
