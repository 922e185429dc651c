"""Samples that are NaN, derivatives at awkward scales, fixed components and sensors that move."""

import warnings

import numpy as np
import pytest

import models
import pipeline

Y = 0.1 * np.cumsum(np.random.default_rng(0).standard_normal(30))


def own_filter(model, belief, observation, rng):
    points = model.advance(belief.points, observation.start, observation.time, rng)
    weights = np.nan_to_num(np.exp(observation.log_likelihood(points)))
    return points[rng.choice(len(points), len(points), p=weights / weights.sum())]


@pytest.mark.parametrize("method", ["pf", "apf", "bsdef", "grid", own_filter])
@pytest.mark.parametrize(
    ("functions", "cause"),
    [
        ({"transition": lambda x: x, "observe": np.sqrt}, "likelihood was NaN. The model's sensor"),
        (
            {"transition": lambda x: x, "log_likelihood": lambda x, y: -(np.log(x[..., 0] / y[0]) ** 2)},
            "model's log_likelihood",
        ),
        ({"transition": np.sqrt}, "state was NaN after the model's transition"),
    ],
)
def test_dropped_samples_make_a_run_suspect(method, functions, cause):
    model = models.discrete(noise_std=0.3, prior_mean=[0.5], prior_std=0.5, **functions)
    with pytest.warns(RuntimeWarning, match=cause):
        result = pipeline.assimilate(model, [0.7, 0.6], method)
    assert (result.suspect, result.status) == (1, 1)


def test_a_few_dropped_samples_are_only_counted():
    model = models.discrete(lambda x: x, 0.1, np.sqrt, prior_mean=[3.0])
    result = pipeline.assimilate(model, [1.7], "pf")
    assert 0 < result.invalid.item() < 100
    assert not result.suspect


@pytest.mark.parametrize(
    "single",
    [
        lambda x: (0.9 * x + 30).astype(np.float32),
        lambda x: (0.9 * x.astype(np.float32) + 30).astype(float),
        lambda x: x + (30 - np.float32(0.1) * x.astype(np.float32)),
    ],
)
@pytest.mark.parametrize("method", ["ekf", "kalman"])
def test_a_model_in_single_precision(single, method):
    found, exact = (
        pipeline.assimilate(
            models.discrete(each, 0.1, obs_std=0.1, prior_mean=300.0, prior_std=0.1), 300 + Y, name
        )
        for each, name in ((single, method), (lambda x: 0.9 * x + 30, "kalman"))
    )
    np.testing.assert_allclose(found.spread, exact.spread, rtol=2e-3)
    np.testing.assert_allclose(found.loglik.sum(), exact.loglik.sum(), atol=0.03)


@pytest.mark.parametrize("method", ["ekf", "ensf"])
@pytest.mark.parametrize(("origin", "offset"), [(5e6, 0.0), (0.0, 2e7)])
def test_far_from_the_origin(method, origin, offset):
    def spread(origin, offset):
        def observe(x):
            return offset + np.sin(50 * (x[..., :1] - origin))

        model = models.discrete(
            lambda x: x + np.stack([x[..., 1], 0 * x[..., 1]], -1),
            [0.01, 1e-4],
            observe,
            obs_std=0.05,
            prior_mean=[origin, 0],
            prior_std=[0.01, 1e-3],
        )
        observation = models.Observation(model.sensor, np.array([offset + 0.3]), 0.0, 1.0)
        if method == "ensf":  # it uses the likelihood's gradient
            return observation.score(model.sample_prior(20, np.random.default_rng(0)))[:, 0]
        return pipeline.assimilate(model, offset + Y, method).spread

    np.testing.assert_allclose(
        spread(origin, offset), spread(0.0, 0.0), rtol=1e-3, atol=2.0 * (method == "ensf")
    )


@pytest.mark.parametrize(
    "method", ["eakf", "pf", "apf", "etkf", "letkf", "enkf", "ienks", "engmf", "ukf", "bsdef"]
)
def test_a_component_that_is_known_and_constant_stays(method):
    model = models.sde(
        lambda x: np.stack([x[..., 1] - x[..., 0], 0 * x[..., 1]], -1),
        [0.1, 0],
        lambda x: x[..., :1],
        obs_std=0.1,
        prior_mean=[0.0, 0.7],
        prior_std=[1.0, 0.0],
    )
    settings = {} if method in ("ukf", "bsdef") else {"samples": 50}
    with warnings.catch_warnings(action="ignore"):  # data that do not fit drive the inflation up
        result = pipeline.assimilate(model, np.random.default_rng(0).normal(size=400), method, **settings)
    np.testing.assert_allclose(result.estimate[:, 1], 0.7, atol=1e-5)


@pytest.mark.parametrize("method", ["letkf", "eakf"])
def test_a_moving_sensor_is_localised_where_it_is(method):
    def build(channel_positions):
        return models.discrete(
            lambda x: x,
            0.02,
            lambda x, u: x[..., u.astype(int)],
            obs_std=0.05,
            dim=30,
            steps=60,
            input_dim=1,
            inputs=lambda t: [t % 30],
            positions=np.arange(30),
            channel_positions=channel_positions,
        )

    run = build([0]).simulate(0)
    given = {"inputs": run.inputs, "truth": run.truth}
    exact = pipeline.assimilate(run.model, run.observations, "kalman", **given)
    moving = pipeline.assimilate(build(lambda u: u), run.observations, method, radius=0.2, **given)
    assert moving.rmse[-1] < 1.3 * exact.rmse[-1]
    with pytest.warns(RuntimeWarning, match="channel_positions as a function"):
        pipeline.assimilate(run.model, run.observations, method, radius=0.2, **given)


@pytest.mark.parametrize("share", [1.0, 1e-3])
def test_ekf_is_right_when_only_a_term_is_in_single_precision(share):
    def transition(x, dtype):
        return 0.5 * x + share * np.sin(x.astype(dtype)).astype(float) / 3

    mixed, double = (
        models.discrete(
            lambda x, dtype=dtype: transition(x, dtype), 1e-3, obs_std=1e-3, prior_mean=2.0, prior_std=1e-3
        )
        for dtype in (np.float32, np.float64)
    )
    assert mixed.dynamics.precision > 1e-8 > double.dynamics.precision
    y = double.simulate(0).observations[:5]
    np.testing.assert_allclose(
        *(pipeline.assimilate(each, y, "ekf").spread for each in (mixed, double)), rtol=0.01
    )
