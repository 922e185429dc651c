"""The budget, the stages one at a time, and the ablations that replace them."""

import functools
import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import models
import pipeline
from filters.bsdef import BackwardSDEFilter
from filters.bsdef.full.full_kernels import FullKernels

CHAOS = {"diffusion": 0, "obs_std": 1, "dt": 0.1, "start": "attractor", "steps": 25}
PROBLEMS = {
    "modes": (models.double_well(steps=8), {}),
    "own likelihood": (models.stochastic_volatility(steps=8), {}),
    "lagged mixture": (models.lorenz63(steps=12), {}),
    "lagged": (models.lorenz96(12, "identity", **CHAOS), {}),
    "noisy": (models.lorenz96(10, steps=8), {}),
    "local": (models.lorenz96(40, "identity", **CHAOS), {"localise": True}),
}


@pytest.mark.parametrize("name", PROBLEMS)
@settings(max_examples=5)
@given(budget=st.integers(50, 3000))
def test_no_observation_costs_more_than_the_budget(name, budget):
    model, more = PROBLEMS[name]
    run = model.simulate(0)
    online = pipeline.Online(run.model, budget=budget, **more)
    with warnings.catch_warnings(action="ignore"):  # a tiny budget may lose the truth
        for values in run.observations:
            before = online._now.state.model_steps
            online.update(values)
            assert online._now.state.model_steps - before <= budget * model.substeps


def test_a_small_budget_still_tracks_and_one_that_is_too_small_is_refused():
    model, _, truth, y = PROBLEMS["lagged"][0].simulate(1)
    free, bounded = (pipeline.assimilate(model, y, truth=truth, budget=each) for each in (None, 120))
    assert bounded.model_steps < free.model_steps / 3
    assert bounded.rmse[10:].mean() < 1.3 * free.rmse[10:].mean()
    with pytest.raises(models.InputError, match=r"budget=6 is too small.*needs 10 runs"):
        pipeline.assimilate(models.lorenz63(), y[:, :3], budget=6)
    with pytest.raises(models.InputError, match="needs 500 runs"):
        pipeline.assimilate(model, y, budget=300, samples=500)


def test_a_nearly_linear_window_is_not_run_again_to_be_weighed():
    model, _, truth, y = models.lorenz96(20, "identity", **{**CHAOS, "dt": 0.05, "steps": 60}).simulate(2)
    usual, weighed = (pipeline.assimilate(model, y, truth=truth, fallback=each) for each in (True, False))
    assert usual.model_steps < weighed.model_steps / 2
    assert float(usual.rmse[20:].mean()) == pytest.approx(float(weighed.rmse[20:].mean()), rel=0.05)


def test_one_pass_on_a_linear_model_proposes_kalmans_posterior_and_the_next_has_equal_weights():
    model, rng = models.discrete(lambda x: 2 * x, obs_std=1.0, prior_time=0.0), models.Stream.of(0, "filter")
    method = BackwardSDEFilter().for_model(model)
    observation = models.Observation(model.sensor, np.array([5.0]), 0.0, 1.0)
    stages = FullKernels(method, model, method.start(model, rng), observation, rng)
    learned = stages.learn(stages.weigh(stages.run(stages.propose(None, np.inf)), None), None)
    # The state is N(0, 1) and is seen as 2x + N(0, 1), so given 5 it is N(2, 1/5).
    assert (learned.kernels.mean.item(), learned.kernels.cov.item()) == pytest.approx((2.0, 0.2))
    _, pool = stages.weigh(stages.run(stages.propose(learned, np.inf)), learned)
    assert pool.effective_share == pytest.approx(1)
    assert pool.evidence == pytest.approx(-0.5 * (np.log(2 * np.pi * 5) + 5))
    assert (
        learned.pool.effective_share < 0.2
    )  # that of the prior's paths, which the second pass has not touched


ABLATIONS = [
    {"backward": "euler"},
    {"backward": "none"},
    {"guide": False},
    {"fallback": False},
    {"antithetic": False},
    {"covariance": "diagonal"},
    {"pending": False},
]


@functools.cache
def ablated_estimate(**ablations):
    """On a problem where every part is in use."""
    settings = {"dt": 0.2, "substeps": 4, "diffusion": 0, "obs_std": 1, "steps": 8}
    run = models.lorenz96(12, "identity", **settings).simulate(0)
    with warnings.catch_warnings(action="ignore"):
        return pipeline.assimilate(run.model, run.observations, samples=60, **ablations).estimate.to_numpy()


@pytest.mark.parametrize("ablation", ABLATIONS)
def test_each_ablation_changes_the_estimate(ablation):
    assert np.abs(ablated_estimate(**ablation) - ablated_estimate()).max() > 0.01


@pytest.mark.parametrize("other", [each for each in ABLATIONS if "covariance" not in each])
def test_an_ablation_stays_in_force_beside_another(other):
    both = ablated_estimate(covariance="diagonal", **other)
    assert np.abs(both - ablated_estimate(**other)).max() > 0.01


@pytest.mark.parametrize(("first", "second"), list(itertools.combinations(ABLATIONS, 2)))
def test_any_two_ablations_go_together(first, second):
    model = models.sde(lambda x: -0.3 * x, 0.5, obs_std=1.0, dim=2, steps=3)
    y = model.simulate(0).observations
    result, exact = pipeline.assimilate(model, y, **first | second), pipeline.assimilate(model, y, "kalman")
    assert float(abs((result.estimate - exact.estimate) / exact.spread).max()) < 0.15
    assert not np.array_equal(ablated_estimate(**first | second), ablated_estimate())


def test_reports_at_changing_places_are_each_used_at_their_own_place():
    layout = xr.DataArray(np.zeros(12), coords={"x": np.arange(12.0)}, name="u")
    model = models.discrete(lambda x: x + 1e-3 * x**2, layout=layout, obs_std=0.5, prior_time=0.0)
    reports = pd.DataFrame({"time": np.arange(1.0, 7.0), "x": 2.0 * np.arange(6), "value": 1.0})
    result, exact = pipeline.assimilate(model, reports), pipeline.assimilate(model, reports, "ekf")
    assert result.lag.max() > 0
    np.testing.assert_allclose(result.estimate, exact.estimate, atol=0.02)


def test_the_local_form_keeps_the_bounds():
    places = {"positions": np.arange(20), "period": 20}
    model = models.discrete(lambda x: 0.9 * x, 0.3, dim=20, prior_mean=0.5, bounds=(0, np.inf), **places)
    result = pipeline.assimilate(model, np.full((4, 20), -0.5), localise=True)
    assert result.lower.min() >= 0


def test_the_bias_of_a_run_that_is_learning_its_model_error_is_not_held_against_it():
    model, given = pipeline.experiment("wilks2005", "model.steps=120", "burn_in=1")
    runs = [model.simulate(seed, truth=given["truth"]) for seed in range(6)]
    results = [pipeline.assimilate(run.model, run.observations) for run in runs]
    assert all(result.model_error[-1] > 0.2 for result in results)
    assert not any("same side" in result.reason.item() for result in results)


def test_a_budget_pays_for_every_kernel_of_the_prior():
    prior = {
        "prior_weights": [0.25] * 4,
        "prior_mean": [[-6.0], [-2.0], [2.0], [6.0]],
        "prior_std": [[0.3]] * 4,
    }
    model = models.discrete(lambda x: 0.9 * x, noise_std=0.3, obs_std=1.0, **prior)
    with pytest.raises(models.InputError, match="needs 32 runs"):
        pipeline.assimilate(model, [0.5], budget=20)
    assert pipeline.assimilate(model, [0.5], budget=32).model_steps == 32


@pytest.mark.parametrize("budget", [5, 12, 40, 140])
def test_a_model_with_positions_runs_at_any_budget(budget):
    settings = {"obs_std": 1, "diffusion": 0.1, "dt": 0.05, "start": "attractor", "prior_std": 1, "steps": 60}
    model, _, truth, y = models.lorenz96(40, "identity", **settings).simulate(0)
    result = pipeline.assimilate(model, y, truth=truth, budget=budget)
    assert result.model_steps <= 60 * budget
    assert result.rmse[30:].mean(skipna=False) < 0.5


def test_a_refused_budget_names_the_least_that_works():
    model, _, _, y = models.lorenz96(40, steps=2).simulate(0)
    with pytest.raises(models.InputError, match="needs 164 runs"):
        pipeline.assimilate(model, y, budget=140, localise=False)
    assert pipeline.assimilate(model, y, budget=164).model_steps <= 2 * 164
