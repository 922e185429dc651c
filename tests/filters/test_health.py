"""The checks that need no truth, and priors that are vague."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from scipy.stats import kstest

import models
import pipeline
from filters.numerics.roots import triangular
from models.building.trials import step_caution
from pipeline.config.folders import Folders

METHODS = [name for name in Folders().options("method") if name != "file"]
BAYESIAN = [name for name in METHODS if name not in ("bsdef_paper", "ensf", "var3d", "climatology")]


def quietly(*arguments, **settings):
    with warnings.catch_warnings(action="ignore"):
        return pipeline.assimilate(*arguments, **settings)


def decay(obs_std=0.5, steps=150, **others):
    return models.sde(lambda x: -0.5 * x, 1.0, obs_std=obs_std, dt=0.2, steps=steps, dim=1, **others)


def free_run(model, belief, observation, rng):
    return model.advance(belief.points, observation.start, observation.time, rng)


def bootstrap(model, belief, observation, rng):
    points = free_run(model, belief, observation, rng)
    weights = np.exp(observation.log_likelihood(points))
    return rng.choice(points, len(points), p=weights / weights.sum())


@pytest.mark.parametrize("method", BAYESIAN)
def test_innovations_are_those_of_the_kalman_filter(method):
    y = decay(steps=40).simulate(0).observations
    exact, own = (pipeline.assimilate(decay(), y, name) for name in ("kalman", method))
    slack = 0.3 if method in ("letkf", "eakf") else 0.15
    assert float(abs(own.normalised_innovation - exact.normalised_innovation).mean()) < slack
    assert (own.suspect, own.reason) == (0, "")


def test_the_kalman_filters_innovations_by_hand():
    result = pipeline.assimilate(
        models.discrete(lambda x: x, 1.0, obs_std=1.0, prior_std=2**0.5), [3.0], "kalman"
    )
    assert result.normalised_innovation.item() == pytest.approx(3 / 2)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (decay(steps=600, obs_noise="student"), "pf"),
        (models.ricker(steps=600), "pf"),
        (models.stochastic_volatility(steps=300), "bsdef"),
        (decay(steps=600), bootstrap),
    ],
)
def test_a_sound_filters_innovations_are_normal(model, method):
    result = pipeline.assimilate(model, model.simulate(1).observations, method, samples=1000)
    assert kstest(result.normalised_innovation.values.ravel(), "norm").statistic < 0.08
    assert not result.suspect


@pytest.mark.parametrize("method", [*METHODS, free_run])
def test_every_method_notices_a_wild_value(method):
    y = decay(steps=12).simulate(0).observations
    y[8] = 70.0
    with pytest.warns(RuntimeWarning, match="suspect|diverged"):
        result = pipeline.assimilate(decay(), y, method, times=0.2 * np.arange(12) + 100)
    assert result.suspect == 1
    assert "time 101.6: " in str(result.reason.values)


def test_climatology_is_poor_but_not_wrong():
    assert not pipeline.assimilate(decay(), decay(0.5, 600).simulate(0).observations, "climatology").suspect


def test_noise_that_is_too_small_and_a_drift_that_is_wrong():
    noisy = decay(obs_std=2.0).simulate(0).observations
    assert "far outside" in str(quietly(decay(), noisy, "kalman").reason.values)
    shifted = np.random.default_rng(0).normal(size=150) + 1.2 * (np.arange(150) >= 60)
    shifted[:60] *= 0.5
    result = quietly(models.discrete(lambda x: x, obs_std=1.0, prior_std=0.01), shifted, "kalman")
    time, cause = str(result.reason.values).removeprefix("from time ").split(": ")
    assert 50 < float(time) < 75
    assert "keep lying" in cause


def test_a_likelihood_alone_is_checked_too():
    model = models.discrete(
        lambda x: x, 0.1, log_likelihood=lambda x, y: y[0] * x[..., 0] - np.exp(x[..., 0])
    )
    counts = np.random.default_rng(0).poisson(3.0, 80).astype(float)
    for method in ("pf", "bsdef", "grid"):
        assert not quietly(model, counts, method).suspect
        assert quietly(model, np.where(np.arange(80) == 50, 2000, counts), method).suspect


@pytest.mark.parametrize("method", ["ukf", "pf", "etkf"])
def test_an_angle_that_is_not_declared(method):
    def build(**angles):
        def bearing(x):
            return np.arctan2(x[..., 1:], x[..., :1])

        prior = {"prior_mean": [-20, 4], "prior_std": 1}
        return models.discrete(
            lambda x: x - [0, 0.4], 0.2, bearing, obs_std=0.03, steps=25, **prior, **angles
        )

    y = build(angles=[0]).simulate(0).observations
    assert not quietly(build(angles=[0]), y, method).suspect
    assert "is an angle" in str(quietly(build(), y, method).reason.values)


def test_a_jump_of_two_pi_in_a_plain_number_is_no_angle():
    assert not quietly(
        models.discrete(lambda x: -x, 0.1, obs_std=0.1, prior_std=3), [3.1, -3.1, 3.1], "kalman"
    ).suspect


def test_online_warns_once_and_remembers(tmp_path):
    y, online = decay(obs_std=2.0).simulate(0).observations, pipeline.Online(decay(), "kalman")
    with warnings.catch_warnings(record=True, action="always") as caught:
        for index, value in enumerate(y):
            if index == 5:
                online.save(tmp_path / "s.npz")
                online = pipeline.Online.load(tmp_path / "s.npz", decay())
            online.update(value)
    assert len(caught) == 1
    assert online.reason == quietly(decay(), y, "kalman").reason


def test_a_users_diagnostic_may_have_the_name_of_a_later_result():
    result = pipeline.assimilate(decay(), [0.1], lambda m, belief, o, rng: (belief, {"suspect": 7.0}))
    assert (result.suspect.item(), result.suspect_.item()) == (0, 7)


def exact_filter(transition, noise, sensor, prior, ys):
    """The Kalman filter in fractions, with unit observation noise and one channel after another."""
    f, q, h = (
        np.vectorize(Fraction, otypes=[object])(np.array(a, float)) for a in (transition, noise, sensor)
    )
    mean, cov, loglik = 0 * q, np.diag([Fraction(float(p)) ** 2 for p in prior]), 0.0
    for y in ys:
        mean, cov = f @ mean, f @ cov @ f.T + np.diag(q * q)
        for row, value in zip(h[y == y], y[y == y], strict=True):
            variance, innovation = row @ cov @ row + 1, Fraction(value) - row @ mean
            loglik -= 0.5 * (np.log(2 * np.pi * float(variance)) + float(innovation**2 / variance))
            mean, cov = (
                mean + cov @ row * innovation / variance,
                cov - np.outer(cov @ row, cov @ row) / variance,
            )
    return mean.astype(float), np.sqrt(cov.diagonal().astype(float)), loglik


VAGUE = {
    "trend": ([[1, 1], [0, 1]], [0.5, 0.125], [[1, 0]], [1, 1]),
    "only the slope": ([[1, 1], [0, 1]], [0.5, 0.125], [[1, 0]], [0, 1]),
    "seasons": ([[1, 0, 0], [0, -1, -1], [0, 1, 0]], [0.5, 0.25, 0], [[1, 1, 0]], [1, 1, 1]),
    "two sensors": ([[1]], [0.5], [[1], [0.75]], [1]),
    "turning": ([[0.625, 0.75], [-0.75, 0.625]], [0.5, 0.5], [[1, 0.25]], [1, 1]),
    "never seen": ([[1, 0], [0, 1]], [0.5, 0.5], [[1, 1]], [1, 1]),
}


def vague_case(kind, deviation):
    transition, noise, sensor, is_vague = (np.array(each, float) for each in VAGUE[kind])
    prior = np.where(is_vague, deviation, 3.0)

    def build(std):
        return models.discrete(
            lambda x: x @ transition.T, noise, lambda x: x @ sensor.T, prior_std=std, steps=12
        )

    y = build(np.minimum(prior, 30)).simulate(0).observations.round(2)
    y[0] = np.nan
    return build(prior), y, exact_filter(transition, noise, sensor, prior, y)


@pytest.mark.parametrize("kind", VAGUE)
@pytest.mark.parametrize("method", ["kalman", "ekf", "ukf", "bsdef"])
def test_vague_priors_give_the_exact_answer(kind, method):
    for deviation in (1e2, 1e3, 1e4, 1e6, 1e9, 1e12):
        slack = 0.04 if method == "bsdef" else max(1e-3, 20 * np.finfo(float).eps * deviation)
        model, y, (mean, std, loglik) = vague_case(kind, deviation)
        result = pipeline.assimilate(model, y, method)
        assert float(result.loglik.sum()) == pytest.approx(loglik, abs=slack)
        assert (result.estimate[-1] - mean).values / std == pytest.approx(0 * std, abs=slack)
        assert result.spread[-1].values == pytest.approx(std, rel=slack)
        assert not result.suspect


@pytest.mark.parametrize("kind", ["trend", "two sensors"])
@pytest.mark.parametrize("method", ["pf", "apf", "enkf", "etkf", "letkf", "eakf", "engmf", "ienks", "grid"])
def test_other_methods_cope_with_a_vague_prior_or_are_flagged(kind, method):
    for deviation in (1e5, 1e8, 1e12):
        model, y, (mean, std, loglik) = vague_case(kind, deviation)
        result = quietly(model, y, method, **({"samples": 900} if method == "grid" else {}))
        is_right = (abs(result.estimate[-1] - mean) < 0.7 * std).all()
        assert result.suspect or (is_right and not abs(result.loglik.sum(skipna=False) - loglik) > 2)


def test_bsdef_with_a_vague_prior_and_a_curved_drift_or_tiny_noise():
    def pendulum(std):
        return models.sde(lambda x: -np.sin(x), 0.5, obs_std=0.3, prior_std=std, dim=1, steps=20)

    y = pendulum(1.0).simulate(0).observations
    vague, wide = (
        pipeline.assimilate(pendulum(1e10), y, "bsdef"),
        pipeline.assimilate(pendulum(100), y, "grid"),
    )
    assert vague.estimate.values == pytest.approx(wide.estimate.values, abs=0.03)
    assert float(vague.loglik.sum() - wide.loglik.sum()) == pytest.approx(-np.log(1e8), abs=0.2)
    exact, own = (pipeline.assimilate(decay(1e-11), y, method) for method in ("kalman", "bsdef"))
    assert own.loglik.values == pytest.approx(exact.loglik.values, abs=1e-3)


@given(hnp.arrays(float, st.tuples(st.integers(1, 5), st.integers(0, 6)), elements=st.integers(-9, 9)))
def test_a_triangular_root(columns):
    root = triangular(columns)
    assert root @ root.T == pytest.approx(columns @ columns.T, abs=1e-10)
    assert (root == np.tril(root)).all()
    assert (root.diagonal() >= 0).all()


TOO_LONG = {
    "noise": lambda **more: models.sde(lambda x: -0.5 * x, 1.0, obs_std=5, dt=1, dim=1, **more),
    "unstable": lambda **more: models.sde(lambda x: -40 * x, 1.0, dim=1, **more),
    "state noise": lambda **more: models.sde(
        lambda x: 2 * (1 - x), lambda x: 0.2 * x, dt=0.5, prior_mean=[1], **more
    ),
    "swing": lambda **more: models.sde(lambda x: x[..., ::-1] * [1, -1], dt=1.5, dim=2, **more),
    "chaos": lambda **more: models.lorenz96(dt=0.2, diffusion=0, **more),
    "euler": lambda substeps=2: models.sde(lambda x: -x, 1.0, dt=1, substeps=substeps, integrator="euler"),
    "runaways": lambda substeps=2: models.lorenz96(40, dt=0.1, substeps=substeps, integrator="euler"),
    "one fast component among many": lambda **more: models.sde(
        lambda x: -np.append(20.0, np.ones(299)) * x, 1.0, dt=0.1, dim=300, **more
    ),
    "exploding euler": lambda **more: models.sde(lambda x: -50 * x, 1.0, integrator="euler", **more),
}


@pytest.mark.parametrize("kind", TOO_LONG)
def test_a_step_that_is_too_long_is_named_with_substeps_that_do(kind):
    substeps = int(step_caution(TOO_LONG[kind]()).split("substeps=")[1].split()[0])
    assert not step_caution(TOO_LONG[kind](substeps=substeps))


def test_the_advised_substeps_give_nearly_the_exact_likelihood():
    exact = TOO_LONG["noise"](integrator="exact")
    y = exact.simulate(0).observations
    with pytest.warns(UserWarning, match="substeps=8 would do"):
        pipeline.assimilate(TOO_LONG["noise"](), y, "kalman")
    spreads = [
        pipeline.assimilate(each, y, "kalman").spread[-1] for each in (exact, TOO_LONG["noise"](substeps=8))
    ]
    assert (spreads[1] / spreads[0]).item() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    "model",
    [
        models.sde(lambda x: -2 * x, 1.0, dt=1, integrator="euler"),
        models.sde(lambda x: x[..., ::-1] * [1, 0], [0, 1.0], dt=1, prior_std=1e12),
        models.sde(lambda x: -x, 1.0, dim=1),
        models.discrete(lambda x: -0.9 * x, 1.0),
        TOO_LONG["noise"](integrator="exact"),
        models.lorenz96(1000),
    ],
)
def test_a_sound_step_or_a_discrete_model_stays_quiet(model):
    assert not step_caution(model)


def test_dense_data_take_short_steps():
    assert not step_caution(TOO_LONG["noise"](), 0.1)


@pytest.mark.parametrize(
    ("diffusion", "warns"),
    [
        (lambda S: 0.3 * S, True),
        (lambda v: v, True),
        (lambda t: t, False),
        (lambda time: 1, False),
        (np.exp, False),
    ],
)
def test_a_diffusion_whose_argument_is_no_time(diffusion, warns):
    with warnings.catch_warnings(record=True, action="always") as caught:
        models.sde(lambda x: -x, diffusion)
    assert ["is taken for the time" in str(each.message) for each in caught] == [True] * warns


@pytest.mark.parametrize(("method", "own"), [("bsdef", {}), ("rhf", {"radius": 0.3, "inflation": 1.0})])
def test_a_sensor_that_saturates_raises_no_false_alarm(method, own):
    layout = xr.DataArray(np.zeros(200), dims="x")
    settings = {"layout": layout, "sensor": np.arctan, "obs_std": 0.01, "steps": 20}
    model = models.discrete(lambda x: 0.5 * x, noise_std=5.0, prior_std=5.0, **settings)
    run = model.simulate(0)
    result = pipeline.assimilate(run.model, run.observations, method, samples=20, **own)
    assert not result.suspect
    assert result.mean_square_innovation.mean() == pytest.approx(1, abs=0.2)
    too_sure = models.discrete(lambda x: 0.5 * x, noise_std=1.0, prior_std=1.0, **settings)
    with pytest.warns(Warning, match="suspect"):
        pipeline.assimilate(too_sure, run.observations, "rhf", samples=20, radius=0.3, inflation=1.0)
