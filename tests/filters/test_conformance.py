"""Every method under conf/method goes through the same cases."""

import warnings

import numpy as np
import pytest
from scipy import linalg, stats

import models
import pipeline
from pipeline.runtime.pinning import CONF

METHODS = sorted(path.stem for path in (CONF / "method").glob("*.yaml") if path.stem != "file")
INCONSISTENT = {"bsdef_paper", "ensf", "var3d", "climatology"}  # more work does not make them exact
EXACT = {"kalman", "ekf", "ukf", "grid", "var4d"}
WITHOUT_SAMPLES = {"kalman", "ekf", "ukf", "var3d", "var4d", "climatology"}
ANY_LIKELIHOOD = {"bsdef", "bsdef_paper", "pf", "apf", "ensf", "grid", "climatology"}
WITHOUT_LOGLIK = {"letkf", "lgetkf", "lienks", "rhf", "lpf", "ensf", "bsdef_paper"}
BY_CHANNEL = {
    "rhf",
    "lpf",
}  # they refuse correlated noise, and test_fields.py compares them with the Kalman filter
PLENTY = {"bsdef": 4000, "grid": 6400, "letkf": 4000, "etkf": 10_000, "engmf": 100_000}
PLENTY.update(lgetkf=4000, lienks=600, rhf=4000, lpf=600)
DRIFT, NOISE = np.array([[-0.5, 1.0], [-1.0, -0.2]]), np.array([[0.6, 0.0], [0.3, 0.4]])
SENSOR, OBS_COV = np.array([[1.0, 0.0], [0.5, 1.0]]), np.array([[0.3, 0.1], [0.1, 0.4]])
TIMES = np.array([0.2, 0.4, 0.5, 1.1, 1.3, 1.5, 1.9, 2.0, 2.2, 2.4])
MODEL = models.sde(
    lambda x: x @ DRIFT.T,
    NOISE,
    lambda x: x @ SENSOR.T,
    obs_cov=OBS_COV,
    prior_mean=[1.0, -1.0],
    prior_std=0.8,
    dt=0.2,
    substeps=2,
    steps=len(TIMES),
)


def model_for(method):
    if method not in BY_CHANNEL:
        return MODEL
    return models.sde(lambda x: x @ DRIFT.T, NOISE, lambda x: x @ SENSOR.T, obs_std=0.6, dt=0.2, dim=2)


def exact(observations):
    """A textbook Kalman filter that shares no code with the package."""
    mean, cov, results = np.array([1.0, -1.0]), 0.64 * np.eye(2), []
    transition = linalg.expm(0.1 * DRIFT)
    for gap, y in zip(np.diff(TIMES, prepend=0.0), observations, strict=True):
        for _ in range(round(gap / 0.1)):
            mean, cov = transition @ mean, transition @ cov @ transition.T + 0.1 * NOISE @ NOISE.T
        seen, loglik = ~np.isnan(y), 0.0
        if seen.any():
            sensor = SENSOR[seen]
            spread = sensor @ cov @ sensor.T + OBS_COV[seen][:, seen]
            loglik = stats.multivariate_normal(sensor @ mean, spread).logpdf(y[seen])
            gain = cov @ sensor.T @ np.linalg.inv(spread)
            mean, cov = mean + gain @ (y[seen] - sensor @ mean), cov - gain @ sensor @ cov
        results.append((mean, np.sqrt(np.diag(cov)), loglik))
    return map(np.array, zip(*results, strict=True))


def run(method, observations, model=MODEL, samples=None, **settings):
    if samples and method not in WITHOUT_SAMPLES:
        settings["samples"] = samples
    return pipeline.assimilate(model, observations, method, times=TIMES[: len(observations)], **settings)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("method", sorted(set(METHODS) - INCONSISTENT - BY_CHANNEL - {"lienks"}))
def test_agrees_with_kalman(method, gaps):
    observations = MODEL.simulate(1).observations
    if gaps:
        observations[[0, 4, 5]] = observations[2, 0] = observations[7, 1] = np.nan
    mean, std, loglik = exact(observations)
    result = run(method, observations, samples=PLENTY.get(method, 40_000))
    miss = np.sqrt((((result.estimate - mean) / std) ** 2).mean(skipna=False))
    tolerance = 1e-4 if method in EXACT else 0.04
    assert miss < tolerance
    np.testing.assert_allclose(result.spread, std, rtol=1.5 * tolerance)
    np.testing.assert_allclose(result.upper, mean + 1.96 * std, atol=0.08)
    if method not in WITHOUT_LOGLIK:
        np.testing.assert_allclose(result.loglik, loglik, atol=2 * tolerance)


@pytest.mark.parametrize("method", sorted(INCONSISTENT - {"climatology"}))
def test_an_approximate_method_is_far_nearer_to_kalman_than_a_free_run(method):
    observations = MODEL.simulate(1).observations + np.array([2.0, 3.0])
    observations[4] = observations[2, 0] = np.nan
    (mean, _, _), (free_run, _, _) = exact(observations), exact(np.nan * observations)
    assert np.linalg.norm(run(method, observations).estimate - mean) < 0.6 * np.linalg.norm(free_run - mean)


def test_climatology_is_the_stationary_distribution():
    result = run("climatology", MODEL.simulate(1).observations)
    std = np.sqrt(linalg.solve_continuous_lyapunov(DRIFT, -NOISE @ NOISE.T).diagonal())
    np.testing.assert_allclose(result.spread[-1], std, rtol=0.1)
    assert (abs(result.estimate) < 0.2 * std).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_wild_outlier_leaves_finite_estimates(method):
    observations = MODEL.simulate(2).observations
    observations[3, 0] = 1e4
    result = run(method, observations, model_for(method), samples=400)
    assert result.status == 1
    assert np.isfinite(result.estimate).all()
    if method in WITHOUT_LOGLIK:
        assert np.isnan(result.loglik).all()
    else:
        assert -np.inf < result.loglik[3] < -1e5


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"climatology"}))
def test_one_dimension(method):
    model, _, truth, observations = models.linear(1, obs_std=0.1, prior_mean=3.0, steps=10).simulate(3)
    result = pipeline.assimilate(model, observations[:, 0], method, truth=truth)
    assert result.estimate.shape == (10, 1)
    assert result.rmse[2:].mean(skipna=False) < 0.25


@pytest.mark.parametrize("samples", [2, 5])
@pytest.mark.parametrize("method", METHODS)
def test_very_few_samples(method, samples):
    model = models.linear(2 if method == "grid" else 8, steps=6)
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", ".* is suspect")
        result = run(method, model.simulate(4).observations, model, max(samples, 3 * (method == "lgetkf")))
    assert (np.abs(result.estimate) < 20).all()


@pytest.mark.parametrize("method", METHODS)
def test_repeats_in_batch_online_and_after_saving(method, tmp_path):
    observations = MODEL.simulate(5).observations[:6]
    observations[2] = observations[4, 1] = np.nan
    settings = {} if method in WITHOUT_SAMPLES else {"samples": 200}
    model = model_for(method)
    batch, other = (run(method, observations, model, seed=seed, **settings) for seed in (0, 1))
    assert np.array_equal(batch.estimate, other.estimate) == (method in EXACT)
    online = pipeline.Online(model, method, **settings)
    for index, (time, y) in enumerate(zip(TIMES, observations, strict=False)):
        online.forecast(2)
        assert np.array_equal(online.update(y, time).summary()[0], batch.estimate[index])
        online.save(tmp_path / "state")
        online = pipeline.Online.load(tmp_path / "state", model)
    np.testing.assert_allclose(online.loglik, batch.loglik.sum(skipna=False))
    assert np.isnan(online.loglik) == (method in WITHOUT_LOGLIK)


@pytest.mark.parametrize("method", sorted(set(METHODS) - INCONSISTENT - {"grid"}))
@pytest.mark.parametrize("diffusion", [0.0, [0.0, 0.5]])
def test_no_noise_or_noise_on_one_component(method, diffusion):
    model = models.sde(lambda x: x @ DRIFT.T, diffusion, lambda x: x[..., :1], obs_std=0.5, dim=2, steps=8)
    observations = model.simulate(6).observations
    kalman = run("kalman", observations, model)
    settings = {"inflation": 1.0} if method in ("lienks", *BY_CHANNEL) else {}
    result = run(method, observations, model, PLENTY.get(method, 40_000), **settings)
    assert (abs((result.estimate - kalman.estimate) / kalman.spread) < (0.25 if settings else 0.15)).all()


@pytest.mark.parametrize("method", METHODS)
def test_an_own_likelihood_is_used_or_refused_with_a_reason(method):
    shared = {"drift": lambda x: -x, "diffusion": 0.5, "steps": 8}
    gaussian = models.sde(**shared, obs_std=0.4)
    own = models.sde(**shared, log_likelihood=lambda x, y: stats.norm.logpdf(y[0], x[..., 0], 0.4))
    observations = gaussian.simulate(7).observations
    if method not in ANY_LIKELIHOOD:
        with pytest.raises(models.InputError, match="needs Gaussian observation noise"):
            run(method, observations, own)
    else:
        np.testing.assert_allclose(
            *(run(method, observations, m).estimate for m in (own, gaussian)), atol=0.02, equal_nan=False
        )


def test_the_grid_says_when_an_observation_is_beyond_it():
    result = pipeline.assimilate(models.linear(1, obs_std=0.1), [0, 0, 0, 3], "grid")
    assert result.support[3] < 1e-10 < 0.5 < result.support[2]


def test_kalman_refuses_a_sensor_that_saturates_far_away():
    with pytest.raises(models.InputError, match="not linear"):
        run("kalman", np.zeros(2), models.sde(lambda x: -x, observe=lambda x: np.minimum(x, 600)))
