"""The density values of BSDEF's local form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import models
import pipeline
from filters.bsdef.local.density import Weights
from models import Observation


def observed(model, values):
    return Observation(model.sensor, np.asarray(values, float), 0.0, 1.0)


def still(dim=4, obs_std=1.0):
    return models.discrete(lambda x: x, 0.0, dim=dim, obs_std=obs_std, positions=np.arange(dim))


@given(st.integers(0, 999), st.integers(3, 40))
def test_moved_members_have_the_weighted_mean_and_covariance(seed, count):
    rng = np.random.default_rng(seed)
    members, weights = rng.exponential(size=(3, count)), rng.dirichlet(np.full(count, 20.0))
    moved = Weights(np.tile(weights, (3, 1)), np.zeros(1)).moved(members)
    np.testing.assert_allclose(moved.mean(axis=1), members @ weights)
    np.testing.assert_allclose(np.cov(moved), np.cov(members, aweights=weights), atol=1e-12)
    even = Weights(np.full(members.shape, 1 / count), np.zeros(1))
    np.testing.assert_allclose(even.moved(members), members)


def test_weights_give_bayes_rule_for_two_modes_at_their_power():
    model, members = still(), np.tile([-1.0, 1.0], (4, 20))
    weights = Weights.of(members, observed(model, [0.8, np.nan, -0.3, 0.0]), model, radius=0.5, curvature=0.3)
    assert weights.powers[1] == 0
    assert (weights.powers[[0, 2, 3]] > 0.3).all()
    exact = np.tanh(weights.powers * [0.8, 0.0, -0.3, 0.0])
    np.testing.assert_allclose(weights.moved(members).mean(axis=1), exact, atol=1e-12)


def test_a_wild_value_leaves_its_channel_to_the_regression():
    model, members = still(), np.random.default_rng(0).normal(size=(4, 40))
    weights = Weights.of(members, observed(model, [0.0, 1e4, 0.0, 0.0]), model, radius=0.5, curvature=0.3)
    assert weights.powers[1] < 1e-3 < weights.powers[0]
    assert (1 / np.sum(weights.values**2, axis=1) > 20).all()


@given(st.integers(0, 999), st.floats(3, 8), st.integers(20, 200))
def test_an_outlier_that_fits_a_rare_value_is_not_thrown_far_out(seed, far, count):
    model, members = still(), 0.6 * np.random.default_rng(seed).normal(size=(4, count))
    members[1, 0] = far
    weights = Weights.of(members, observed(model, [0.0, far, 0.0, 0.0]), model, radius=0.5, curvature=0.3)
    assert far < weights.moved(members)[1, 0] < 1.75 * far


@pytest.mark.parametrize(("obs_std", "curvature"), [(1.0, 0.0), (0.1, 0.3)])
def test_a_straight_interval_or_sharp_channels_get_no_weights(obs_std, curvature):
    model, members = still(obs_std=obs_std), np.random.default_rng(0).normal(size=(4, 40))
    assert Weights.of(members, observed(model, np.zeros(4)), model, 0.5, curvature) is None


def test_they_lower_the_error_and_mend_the_spread_with_sparse_weak_channels():
    model = models.kuramoto_sivashinsky(observe_every=8, obs_std=1, prior_std=1, substeps=4, steps=200)
    runs = [model.simulate(seed) for seed in (101, 102, 103)]

    def followed(**settings):
        results = [
            pipeline.assimilate(run.model, run.observations, truth=run.truth, budget=40, **settings)
            for run in runs
        ]
        return (
            np.mean([each[name][50:] for each in results]) for name in ("rmse", "rms_spread", "fallbacks")
        )

    (error, spread, fallbacks), (plain, _, all_steps) = followed(), followed(density_values=False)
    assert error < 0.93 * plain
    assert 0.85 < spread / error < 1.2
    assert fallbacks < 0.1
    assert all_steps == 1
