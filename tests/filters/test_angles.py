"""Angles in the state, against Bayes' rule on a grid around the circle."""

import warnings

import numpy as np
import pytest

import models
import pipeline
from models.numerics.angles import wrapped

NODES = np.linspace(-np.pi, np.pi, 720, endpoint=False)
METHODS = [
    "kalman",
    "ekf",
    "ukf",
    "grid",
    "pf",
    "apf",
    "enkf",
    "etkf",
    "letkf",
    "eakf",
    "ienks",
    "engmf",
    "bsdef",
]
SAMPLES = dict.fromkeys(("letkf", "eakf", "ienks"), 500)


def on_the_circle(prior, turn, values):
    """The filter's and the smoother's densities for θ′ = θ + turn + N(0, 0.1²), seen through N(0, 0.2²)."""
    moves = np.exp(-0.5 * (wrapped(NODES[:, None] - NODES - turn) / 0.1) ** 2)
    likelihoods = np.nan_to_num(np.exp(-0.5 * (wrapped(values[:, None] - NODES) / 0.2) ** 2), nan=1.0)
    filtered, later = [prior], [np.ones(len(NODES))]
    for forwards, backwards in zip(likelihoods, likelihoods[::-1], strict=True):
        filtered.append(forwards * (moves @ filtered[-1]))
        later.append(moves.T @ (backwards * later[-1]))
    return np.array(filtered[1:]), np.array(filtered[1:]) * later[-2::-1]


def assert_close(mean, spread, densities, tolerance):
    weights = densities / densities.sum(axis=1, keepdims=True)
    centre = np.angle(weights @ np.exp(1j * NODES))
    std = np.sqrt((weights * wrapped(NODES - centre[:, None]) ** 2).sum(axis=1))
    assert (abs(mean) <= np.pi).all()
    assert np.sqrt(np.mean((wrapped(mean[:, 0].values - centre) / std) ** 2)) < tolerance
    np.testing.assert_allclose(spread[:, 0], std, rtol=tolerance)


def turning(kind, turn, **prior):
    shared = {"obs_std": 0.2, "state_angles": [0], "dt": 1.0, "steps": 25, **prior}
    if kind == "drift":
        return models.sde(lambda x: 0 * x + turn, 0.1, **shared)
    if kind == "simulator":
        return models.discrete(sample_transition=lambda x, rng: wrapped(rng.normal(x + turn, 0.1)), **shared)
    return models.discrete(lambda x: (x + turn) % (2 * np.pi), 0.1, **shared)


@pytest.mark.parametrize(
    ("method", "kind", "turn"),
    [
        *((method, kind, 0.6) for method in METHODS for kind in ("map", "drift")),
        *((method, "simulator", 0.6) for method in ("pf", "etkf", "bsdef")),
        *((method, "map", 3.0) for method in ("ukf", "etkf", "bsdef")),
    ],
)
def test_filter_smoother_and_errors_on_the_circle(method, kind, turn):
    model, _, truth, y = turning(kind, turn, prior_mean=[3.0], prior_std=0.3).simulate(1)
    y[[4, 5, 11]] = np.nan
    settings = {"samples": SAMPLES[method]} if method in SAMPLES else {}
    result = pipeline.assimilate(model, y, method, truth=truth, smooth=True, **settings)
    filtered, smoothed = on_the_circle(np.exp(-0.5 * (wrapped(NODES - 3) / 0.3) ** 2), turn, y[:, 0])
    tolerance = 1e-3 if method in METHODS[:3] else 0.3
    assert_close(result.estimate, result.spread, filtered, tolerance)
    assert_close(result.smoothed, result.smoothed_spread, smoothed, tolerance)
    np.testing.assert_allclose(result.rmse, abs(wrapped(result.estimate.values - truth))[:, 0], atol=1e-12)
    assert result.crps.max() < 0.6
    assert result.coverage.mean() > 0.8
    assert not result.suspect


@pytest.mark.parametrize("method", ["pf", "apf", "grid", "bsdef", "etkf", "ukf"])
@pytest.mark.parametrize(
    "prior",
    [{"prior_std": 5.0, "dim": 1}, {"sample_prior": lambda n, rng: rng.uniform(0, 2 * np.pi, (n, 1))}],
)
def test_an_unknown_heading_is_found(method, prior):
    y = wrapped(2.5 + 0.6 * np.arange(1, 13) + 0.2 * np.random.default_rng(0).standard_normal(12))
    result = pipeline.assimilate(turning("map", 0.6, **prior), y, method).isel(time=slice(3, None))
    assert_close(result.estimate, result.spread, on_the_circle(1 + 0 * NODES, 0.6, y)[0][3:], 0.3)


@pytest.mark.parametrize("method", ["kalman", "ukf", "etkf", "bsdef", "var3d", "bsdef_paper"])
def test_a_heading_and_its_rate_online_and_in_a_slice(method):
    model = models.sde(
        lambda x: np.stack([x[..., 1], 0 * x[..., 1]], -1),
        [0.05, 0.02],
        lambda x: x[..., :1],
        obs_std=0.1,
        prior_mean=[3.0, 1.0],
        prior_std=0.1,
        dt=0.5,
        steps=30,
        state_angles=[0],
    )
    _, _, truth, y = model.simulate(0)
    with warnings.catch_warnings(action="ignore"):
        result, online = pipeline.assimilate(model, y, method, truth=truth), pipeline.Online(model, method)
        np.testing.assert_allclose([online.update(row).mean for row in y], result.estimate, atol=1e-9)
    errors = abs(wrapped(result.estimate[:, 0] - truth[:, 0]))
    assert errors.mean() < 0.15
    assert pipeline.scores(result.isel(state=[0])).rmse.item() == pytest.approx(errors.mean())


@pytest.mark.parametrize(
    ("transition", "advice"),
    [
        (lambda x: wrapped(x + 0.3), r"state_angles=\[0\]$"),
        (
            lambda x: np.stack([x[..., 0], (x[..., 1] + x[..., 0]) % 360], -1),
            r"state_angles=\[1\], and work in radians",
        ),
    ],
)
def test_a_state_that_wraps_unannounced_gets_a_warning(transition, advice):
    model = models.discrete(transition, 0.1)
    with pytest.warns(UserWarning, match=advice):
        pipeline.assimilate(model, np.zeros((1, model.dim)), "ukf")
    with pytest.warns(UserWarning, match=advice):
        pipeline.Online(model, "ukf")


@pytest.mark.parametrize(
    "transition", [np.sin, lambda x: np.pi * np.tanh(x), lambda x: np.clip(x, -np.pi, np.pi)]
)
def test_a_bounded_state_gets_none(transition):
    with warnings.catch_warnings(action="error"):
        assert pipeline.assimilate(models.discrete(transition, 0.1), [0.1, 0.2], "ukf").status == 1


def test_a_wrapped_truth_gets_a_warning():
    heading = 0.3 * np.arange(1, 41)
    with pytest.warns(UserWarning, match="the truth wraps component 0"):
        pipeline.assimilate(models.sde(lambda x: 0 * x + 3, 0.1), heading, "ukf", truth=wrapped(heading))
