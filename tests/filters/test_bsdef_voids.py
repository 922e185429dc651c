"""A void that lasts: how it is noticed, and the full form's hand-over to the local one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import filters
import models
import pipeline
from filters.bsdef.local.calibration import Evidence, Saturation, stretch_of
from filters.bsdef.voids import LASTING, void_share, void_steps_after

pytestmark = pytest.mark.filterwarnings("ignore:bsdef is suspect")


def ring(seed=0, dim=24, observed=8, steps=80, **settings):
    usual = {"obs_std": 0.3, "diffusion": 0, "dt": 0.1, "substeps": 2, "start": "attractor", "prior_std": 1}
    model = models.lorenz96(dim, "identity", observed=observed, steps=steps, **{**usual, **settings})
    return model.simulate(seed=10_000 + seed)


def filtered(twin, **settings):
    return pipeline.assimilate(twin.model, twin.observations, "bsdef", truth=twin.truth, **settings)


def test_only_what_is_curved_and_wider_than_its_range_is_a_void():
    climate = np.array([np.full(4, 10.0), np.zeros(4), np.full(4, 10.0)])
    assert void_share(np.array([True, True, False, False]), np.array([2, 0.5, 2, 0.5]), climate) == 0.25


@given(st.lists(st.booleans(), max_size=300))
def test_a_void_lasts_only_if_most_observations_leave_it(has_void):
    steps = 0
    for each in has_void:
        steps = void_steps_after(steps, float(each))
    if steps >= LASTING:
        assert sum(has_void) >= LASTING
        assert any(has_void[-LASTING // 2 - 1 :])
    for _ in range(LASTING):
        steps = void_steps_after(steps, 1.0)
    assert steps >= LASTING


def test_tapers_are_stretched_only_for_small_errors_weak_channels_and_few_members():
    small, large = Saturation(np.full(3, 1e-3), 50), Saturation(np.full(3, 0.3), 50)
    weak, sharp = (Evidence(np.zeros(3), np.full(3, removed**2 / 2)) for removed in (0.05, 0.5))
    assert stretch_of(small, weak, 10) > 1.4
    assert stretch_of(small, weak, 200) < 1.05
    assert stretch_of(large, weak, 10) == stretch_of(small, sharp, 10) == 1


def test_a_large_budget_gains_from_the_hand_over_and_is_no_worse_than_a_small_one():
    twins = [ring(seed, 40, 20, 200, obs_std=0.2, dt=0.05, substeps=1) for seed in range(4)]
    large, kept_full, small = (
        np.mean([filtered(twin, **settings).rmse[70:].mean(skipna=False) for twin in twins])
        for settings in ({"budget": 400}, {"budget": 400, "hand_over": False}, {"budget": 40})
    )
    assert large < 0.97 * kept_full
    assert large < 1.05 * small


@pytest.mark.parametrize("settings", [{}, {"diffusion": 0.3}])
def test_it_keeps_the_budget_and_has_no_lag_and_two_passes_at_most(settings):
    run = filtered(ring(**settings), budget=600)
    assert run.members[:LASTING].isnull().all()
    later = run.isel(time=slice(-10, None))
    assert (later.lag == 0).all()
    assert (later.members * later.iterations < 600).all()
    assert (later.iterations <= 2).all()


@pytest.mark.parametrize("settings", [{"localise": False}, {"hand_over": False}, {"keep_kernels": True}])
def test_a_form_that_was_asked_for_is_kept(settings):
    assert "members" not in filtered(ring(steps=60), **settings)


def test_neither_a_gap_in_time_nor_a_linear_model_is_handed_over():
    twin = ring(observed=24, steps=120)
    twin.observations[30:90] = np.nan
    assert "members" not in filtered(twin)
    places = {"positions": np.arange(12.0), "channel_positions": np.arange(3.0)}
    walk = models.discrete(lambda x: x, 0.3, dim=12, observe=lambda x: x[..., :3], **places)
    y = np.random.default_rng(0).normal(size=(60, 3))
    exact, run = (pipeline.assimilate(walk, y, method) for method in ("kalman", "bsdef"))
    np.testing.assert_allclose(run.spread, exact.spread, rtol=1e-6)


def test_it_needs_the_local_form():
    with pytest.raises(models.InputError, match="hand_over=true is not possible"):
        filtered(ring(steps=2), hand_over=True, keep_kernels=True)


@pytest.mark.parametrize("saved_at", [20, 70])
def test_the_belief_stays_a_mixture_and_a_saved_state_goes_on_alike(saved_at, tmp_path):
    twin = ring()
    batch, online = filtered(twin), pipeline.Online(twin.model, "bsdef")
    for index, y in enumerate(twin.observations):
        if index == saved_at:
            online.save(tmp_path / "state.npz")
            online = pipeline.Online.load(tmp_path / "state.npz", twin.model)
        online.update(y)
    assert batch.members[69].notnull()
    assert isinstance(online.belief, filters.Mixture)
    assert isinstance(online.forecast(3), filters.Mixture)
    np.testing.assert_array_equal(online.belief.mean, batch.estimate[-1])


@pytest.mark.parametrize("budget", [300, 900])
def test_the_smoother_goes_back_through_the_hand_over(budget):
    run = filtered(ring(), smooth=True, budget=budget)
    assert run.members[-1].notnull()
    for part in (slice(5, LASTING), slice(-20, -5)):
        assert run.smoothed_rmse[part].mean(skipna=False) < run.rmse[part].mean()
