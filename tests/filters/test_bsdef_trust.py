"""The bounds on a regression's update, and the runs beside voids that blew up without them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import models
import pipeline
from filters.bsdef.local.calibration import Saturation
from filters.bsdef.trust import trusted_kernel, trusted_members
from filters.core.beliefs import Mixture
from filters.numerics.subspace import Subspace


def kalman(members, noise, surprise):
    """The exact update after component 0 is seen so many deviations from its forecast."""
    cov = np.cov(members)
    gain = cov[0] / (cov[0, 0] + noise**2)
    mean = members.mean(axis=1) + gain * surprise * np.sqrt(cov[0, 0] + noise**2)
    return Mixture.gaussian(mean, cov - np.outer(gain, cov[0]))


@given(st.integers(0, 999), st.floats(0.01, 10), st.floats(-3.8, 3.8))
def test_kalmans_update_is_kept_unless_it_is_a_surprise(seed, noise, surprise):
    rng = np.random.default_rng(seed)
    members = 10.0 ** rng.uniform(-3, 3, (5, 1)) * (rng.normal(size=(5, 5)) @ rng.normal(size=(5, 30)))
    exact = kalman(members, noise * members[0].std(), surprise)
    kept = trusted_kernel(members, exact)
    assert np.array_equal(kept.mean, exact.mean)
    assert np.allclose(kept.cov, exact.cov, atol=0)


def test_a_surprise_moves_what_is_seen_but_does_not_throw_what_is_not():
    members = np.array([[1.0, 0.0], [0.5, 0.9]]) @ np.random.default_rng(0).normal(size=(2, 2000))
    exact = kalman(members, 0.05, 12.0)
    kept = trusted_kernel(members, exact)
    assert kept.mean[0] == exact.mean[0]
    assert exact.mean[1] > 5
    assert 1 < kept.mean[1] < 2.5


def test_a_member_is_not_thrown_out_and_no_variance_grows():
    forecast = np.random.default_rng(0).normal(size=(3, 100))
    forecast[2, 0] = 7.0
    update = forecast.copy()
    update[0, 0], update[1] = 20.0, 2 * forecast[1]
    kept = trusted_members(forecast, Subspace.of(update)).members
    assert kept[0].max() < 3.5
    assert (kept.var(axis=1) <= forecast.var(axis=1) * (1 + 1e-12)).all()
    assert np.allclose(kept[2], forecast[2])


def test_a_forecast_as_wide_as_the_climate_may_shrink_but_not_widen():
    saturation = Saturation(np.array([0.0, 1.0, 1.0]), steps=10)
    assert saturation.with_room(np.array([5.0, 5.0, 0.5])).tolist() == [5.0, 1.0, 0.5]


@pytest.mark.filterwarnings("ignore:bsdef is suspect")
@pytest.mark.parametrize(
    ("seed", "budget", "settings"),
    [
        (257, 400, {"dim": 60, "observed": 23, "prior_std": 3.6}),
        (294, 400, {"dim": 60, "observed": 18, "prior_std": 1.0}),
        (2394, 400, {"dim": 60, "observed": 25, "prior_std": 0.1, "dt": 0.2, "substeps": 4}),
        (170, 1000, {"dim": 48, "observed": 25, "prior_std": 0.1}),
    ],
)
def test_sharp_channels_beside_a_void_do_not_blow_the_model_up(seed, budget, settings):
    ring = {
        "obs": "identity",
        "obs_std": 0.05,
        "diffusion": 0,
        "dt": 0.1,
        "substeps": 2,
        "start": "attractor",
    }
    twin = models.lorenz96(**{**ring, **settings}, steps=60).simulate(seed=10_000 + seed)
    run = pipeline.assimilate(
        twin.model, twin.observations, "bsdef", truth=twin.truth, seed=seed, budget=budget
    )
    assert run.status == 1
    assert run.rmse[-10:].mean() < 3.6
