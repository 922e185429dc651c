"""Lorenz-96 without process noise, where a filter can lose the truth."""

import dataclasses
from dataclasses import replace

import numpy as np
import pytest

import models
import pipeline

HALF_OBSERVED = {"dt": 0.4, "substeps": 20, "observe_every": 2, "obs_std": 0.5**0.5}


def simulate(seed, dim=40, **settings):
    usual = {"diffusion": 0, "obs_std": 1, "dt": 0.05, "start": "attractor", "steps": 60}
    return models.lorenz96(dim, "identity", **{**usual, **settings}).simulate(seed)


def follow(run, method="bsdef", **settings):
    return pipeline.assimilate(run.model, run.observations, method, truth=run.truth, **settings)


@pytest.mark.parametrize("seed", range(3))
def test_a_long_interval_without_noise_is_tracked(seed):
    run = simulate(seed, 10, dt=0.2, substeps=4, steps=100, start="guess")
    ours, etkf = (follow(run, method).isel(time=slice(25, None)) for method in ("bsdef", "etkf"))
    assert ours.rmse.mean() < etkf.rmse.mean()
    assert 0.7 < ours.rms_spread.mean() / ours.rmse.mean() < 1.5


@pytest.mark.parametrize(
    ("method", "samples", "diffusion", "share", "seeds"),
    [
        ("bsdef", 400, 0, 0.7, [1]),
        ("bsdef", 400, 0.5, 0.95, [1]),
        ("ienks", 150, 0, 0.7, [1]),
        # On seed 1 alone, the processor's rounding moves this ratio between 0.92 and 0.99.
        ("ienks", 150, 0.5, 0.95, [0, 1, 2]),
    ],
)
def test_iterating_beats_a_large_enkf(method, samples, diffusion, share, seeds):
    runs = [simulate(seed, diffusion=diffusion, steps=40, **HALF_OBSERVED) for seed in seeds]
    iterated = np.mean([follow(run, method, samples=samples).rmse for run in runs])
    assert iterated < share * np.mean([follow(run, "enkf", samples=1000).rmse for run in runs])


def test_the_lag_adapts_and_keeps_to_its_limit():
    slow, fast = simulate(2), simulate(2, steps=20, **HALF_OBSERVED)
    assert follow(slow, samples=400).lag[-20:].mean() > 10 > 4 > follow(fast, samples=400).lag.max()
    assert follow(slow, samples=400, lag=3).lag.max() == 3
    assert follow(models.linear(3, steps=10).simulate(0)).lag.max() == 0


def test_a_jump_of_the_truth_is_noticed_and_followed():
    before, after = simulate(3, steps=40), simulate(4, steps=50)
    run = before._replace(
        truth=np.vstack([before.truth, after.truth]),
        observations=np.vstack([before.observations, after.observations]),
    )
    result = follow(run, samples=400)
    assert result.widened[:40].sum() == 0 < result.widened[40:45].sum()
    assert result.rmse[-10:].mean() < 0.35
    assert follow(run, samples=400, widening=0).rmse[-10:].mean() > 1


def test_a_start_from_climatology():
    run = simulate(5, steps=25, **HALF_OBSERVED)
    vague = run.model.guessing(np.zeros(40), 3.6, np.random.default_rng(0))
    result = follow(run._replace(model=replace(vague, prior_mean=np.full(40, 2.3))), samples=400)
    assert result.rmse[-10:].mean() < 0.6


def test_steps_without_density_values_are_counted():
    run = simulate(6, steps=15, obs_noise="laplace")
    assert follow(run, fallback=False).fallbacks.sum() == 0
    assert follow(run, density_values=False).fallbacks.all()


def test_a_lagged_filter_goes_on_from_a_saved_state(tmp_path):
    run = simulate(7, 20, steps=12)
    run.observations[5] = run.observations[8, ::3] = np.nan
    for method in ("bsdef", "ienks"):
        batch, online = follow(run, method, samples=100), pipeline.Online(run.model, method, samples=100)
        for y, expected in zip(run.observations, batch.estimate, strict=True):
            assert np.array_equal(online.update(y).summary()[0], expected)
            online.save(tmp_path / "state")
            online = pipeline.Online.load(tmp_path / "state", run.model)


@pytest.mark.parametrize(("method", "samples"), [("enkf", 32), ("etkf", 20), ("letkf", 6), ("eakf", 6)])
def test_adaptive_inflation_saves_a_small_ensemble(method, samples):
    run = simulate(8, steps=500)
    plain, adapted = (follow(run, method, samples=samples, inflation=each) for each in (1, "adaptive"))
    assert adapted.rmse[-200:].mean() < 0.4 < plain.rmse[-200:].mean()
    assert adapted.adapted_inflation.min() >= 1


@pytest.mark.parametrize(("method", "points"), [("enkf", 7), ("pf", 7), ("eakf", 7), ("ukf", 21)])
def test_model_steps_count_single_steps_of_single_points(method, points):
    run = simulate(9, 10, steps=4, substeps=3)
    assert follow(run, method, **({} if method == "ukf" else {"samples": 7})).model_steps == points * 4 * 3


@pytest.mark.parametrize("method", ["bsdef", "bsdef_paper", "ienks", "apf", "ekf", "var3d", "climatology"])
def test_no_call_of_the_model_goes_uncounted(method):
    calls = []

    def drift(x):
        calls.append(x.size // 2)
        return np.sin(x[..., ::-1]) - x

    model = models.sde(
        drift, 0.2, dim=2, integrator="euler", substeps=2, steps=5, divergence=-2, compile=False
    )
    run = model.simulate(0)
    follow(run, method)  # the first run also warms up, which is not counted
    calls.clear()
    assert follow(run, method).model_steps == sum(calls)
    taped = run._replace(model=dataclasses.replace(model, compile=True))
    assert follow(taped, method).model_steps == follow(run, method).model_steps


def test_model_error_is_learned_only_where_there_is_some():
    def run(forcing):
        settings = {"diffusion": 0, "obs_std": 1, "dt": 0.05, "start": "attractor", "steps": 250}
        return models.lorenz96(20, "identity", forcing, **settings).simulate(
            10, truth=models.lorenz96(20, "identity", **settings)
        )

    wrong = run(7)
    ours = follow(wrong, samples=200).isel(time=slice(130, None))
    assert ours.rmse.mean() < min(
        follow(wrong, "etkf", samples=60, inflation=f).rmse[130:].mean() for f in (1.1, 1.15, 1.2)
    )
    assert 0.8 < ours.rms_spread.mean() / ours.rmse.mean() < 1.25
    assert follow(run(8), samples=200).model_error.max() == 0


def test_a_stiff_model_does_not_squeeze_the_kernel_flat():
    run = models.kuramoto_sivashinsky(64, length=50, steps=25).simulate(0)
    assert follow(run, samples=200).rmse.max() < 0.3
