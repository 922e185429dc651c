"""A random walk between reflecting walls, against a transition matrix that is written out here."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import models
import pipeline
from models.numerics.bounds import Bounds

MODEL = models.discrete(
    lambda x: 0.8 * x, 0.3, obs_std=0.4, prior_mean=0.3, prior_std=0.3, bounds=(0, None), dim=1
)
Y = np.array([0.2, -0.3, 0.1, -0.5, 0.6, 0.0, 0.9, 0.1, -0.2, 0.3])


def exact():
    x = (np.arange(1500) + 0.5) / 300
    step = stats.norm.pdf(x[:, None], 0.8 * x, 0.3) + stats.norm.pdf(-x[:, None], 0.8 * x, 0.3)
    density, moments = stats.norm.pdf(x, 0.3, 0.3) + stats.norm.pdf(-x, 0.3, 0.3), []
    for y in Y:
        density = step @ density * stats.norm.pdf(y, x, 0.4)
        density /= density.sum()
        moments.append([density @ x, np.sqrt(density @ x**2 - (density @ x) ** 2)])
    return np.array(moments).T


@pytest.mark.parametrize(
    ("method", "samples", "tolerance"),
    [
        ("grid", None, 0.02),
        ("pf", 20_000, 0.05),
        ("apf", 20_000, 0.05),
        ("bsdef", None, 0.1),
        ("engmf", 2000, 0.4),
        ("rhf", 400, 0.3),
        ("etkf", 400, 0.4),
        ("enkf", 400, 0.4),
    ],
)
def test_near_a_bound(method, samples, tolerance):
    (mean, std), result = (
        exact(),
        pipeline.assimilate(MODEL, Y, method, **({"samples": samples} if samples else {})),
    )
    assert result.lower.min() >= 0
    assert np.sqrt(np.mean(((result.estimate[:, 0] - mean) / std) ** 2)) < tolerance
    assert np.abs(np.log(result.spread[:, 0] / std)).mean() < tolerance


def test_samples_stay_inside_and_do_not_pile_up():
    online = pipeline.Online(MODEL, "etkf", samples=200)
    points = online.update(-1.5).points
    assert points.min() > 0
    assert len(np.unique(points)) == 200


def test_a_drift_meets_both_walls_and_never_leaves_them():
    def drift(x):
        assert ((x >= 0) & (x <= 1)).all()
        return 0 * x - 1

    model = models.sde(drift, 1.0, prior_mean=0.5, bounds=(0, 1), dim=1, dt=2.0, substeps=400)
    points = model.advance(np.full((4000, 1), 0.5), 0.0, 2.0, np.random.default_rng(0))
    assert points.mean() == pytest.approx(stats.truncexpon(2, scale=0.5).mean(), abs=0.015)


@pytest.mark.parametrize("method", ["kalman", "ukf", "ienks", "var4d", "ensf"])
def test_a_method_that_cannot_says_so(method):
    with pytest.raises(models.InputError, match="cannot keep the state within its bounds"):
        pipeline.assimilate(MODEL, Y, method)


def test_a_users_filter_that_leaves_them_is_suspect():
    with pytest.warns(RuntimeWarning, match="outside the model's bounds"):
        pipeline.assimilate(MODEL, Y, lambda model, belief, observation, rng: belief.points - 0.1)


@given(st.floats(-50, 50))
def test_folding_is_repeated_reflection(z):
    image = z
    while not 1 <= image <= 3.5:
        image = 2 - image if image < 1 else 7 - image
    assert Bounds(np.array(1.0), np.array(3.5)).folded(np.array([z])) == pytest.approx(image)
