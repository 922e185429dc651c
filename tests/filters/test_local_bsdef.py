"""The localised BSDEF against the Kalman filter, and on chaos."""

import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import models
import pipeline

HARD = {"obs": "identity", "dt": 0.4, "substeps": 8, "obs_std": 0.5**0.5, "observe_every": 2, "diffusion": 0}


def ring(noise):
    def drift(x):
        return 0.3 * (np.roll(x, 1, -1) - np.roll(x, -1, -1)) - 0.1 * x + 0.2 * np.roll(x, 1, -1)

    places = {"positions": np.arange(90), "channel_positions": np.arange(0, 90, 3), "period": 90}
    return models.sde(drift, noise, lambda x: x[..., ::3], obs_std=0.5, dim=90, dt=0.3, steps=12, **places)


def plane():
    def move(x):
        grid = x.reshape(*x.shape[:-1], 9, 9)
        return (0.6 * grid + 0.2 * np.roll(grid, 1, -1) + 0.15 * np.roll(grid, 1, -2)).reshape(x.shape)

    return models.discrete(move, 0.5, dim=81, steps=12, positions=np.argwhere(np.ones((9, 9))), period=9)


@pytest.mark.parametrize("model", [ring(0.0), ring(0.5), plane()])
def test_a_local_linear_model_nears_the_kalman_filter_and_smoother_as_the_members_grow(model):
    y = model.simulate(0).observations
    y[3], y[5, ::2] = np.nan, np.nan
    exact = pipeline.assimilate(model, y, "kalman", smooth=True)
    usual = pipeline.assimilate(model, y, localise=True, smooth=True)
    # A false alarm costs as much with any number of members.
    few, many = (pipeline.assimilate(model, y, localise=True, widening=0, samples=n) for n in (100, 800))

    def distance(own):
        return float(np.sqrt((((own.estimate - exact.estimate) / exact.spread) ** 2).mean()))

    assert np.hypot(1, distance(usual)) < 1.03  # its expected error, as a multiple of the least
    assert distance(many) < 0.6 * distance(few)
    assert float(abs(usual.spread / exact.spread - 1).mean()) < 0.04
    assert float(usual.loglik.sum()) == pytest.approx(float(exact.loglik.sum()), rel=0.015)
    assert float(abs((usual.smoothed - exact.smoothed) / exact.smoothed_spread).mean()) < 0.25


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_a_surprise_is_scored_by_the_forecast_that_it_has_not_widened_yet(noise):
    model = ring(noise)
    y = model.simulate(0).observations[:8]
    y[7, :4] += 4
    exact, own = pipeline.assimilate(model, y, "kalman"), pipeline.assimilate(model, y, localise=True)
    assert own.widened[7] > 0
    assert float(own.loglik[7]) == pytest.approx(float(exact.loglik[7]), rel=0.06)


@pytest.mark.parametrize("scales", [{"obs_std": 1e-6}, {"obs_std": 0.5, "prior_std": 1e5}])
def test_passes_do_not_spoil_the_likelihood_of_sharp_channels(scales):
    places = {"dim": 60, "positions": np.arange(60), "steps": 4}
    model = models.discrete(lambda x: 0.6 * x + 0.3 * np.roll(x, 1, -1), 0.5, **places, **scales)
    y = model.simulate(0).observations
    exact, own = pipeline.assimilate(model, y, "kalman"), pipeline.assimilate(model, y, localise=True)
    assert own.iterations[0] > 1
    assert float(own.loglik.sum()) == pytest.approx(float(exact.loglik.sum()), abs=0.05 * y.size)


def test_both_forms_give_the_released_diagnostics():
    model = ring(0.5)
    for localise in (True, False):
        result = pipeline.assimilate(model, np.zeros((2, 30)), localise=localise)
        assert (result.rounds == result.iterations).all()
        assert (result.kernels == 1).all()
        assert {"fallbacks", "lag", "widened"} <= set(result)


def test_it_is_the_default_in_many_dimensions_and_beats_letkf():
    model, _, truth, y = models.lorenz96(260, start="attractor", steps=30, **HARD).simulate(0)
    own = pipeline.assimilate(model, y, truth=truth).isel(time=slice(10, None))
    rival = pipeline.assimilate(model, y, "letkf", truth=truth, inflation=1.05).isel(time=slice(10, None))
    assert own.rmse.mean() < min(0.55, 0.7 * rival.rmse.mean())
    assert float(own.rms_spread.mean() / own.rmse.mean()) == pytest.approx(1, abs=0.2)


def test_it_finds_a_stretch_that_it_has_lost_and_keeps_a_lag():
    settings = {**HARD, "dt": 0.05, "substeps": 1, "observe_every": 1}
    model, _, truth, y = models.lorenz96(
        100, start="attractor", steps=120, prior_std=0.1, **settings
    ).simulate(0)
    astray = replace(model, prior_mean=model.prior_mean + 5 * (np.arange(100) < 15))
    with warnings.catch_warnings(action="ignore"):
        result = pipeline.assimilate(astray, y, truth=truth, localise=True)
    assert result.rmse[0] > 1 > 0.2 > result.rmse[-20:].mean()
    assert result.widened[:5].max() > 0
    assert result.lag[-1] > 3


def test_online_goes_on_after_saving(tmp_path):
    model, _, _, y = models.lorenz96(60, "identity", dt=0.05, diffusion=0, steps=8).simulate(0)
    online = pipeline.Online(model, localise=True)
    for row in y:
        online.save(tmp_path / "s.npz")
        online = pipeline.Online.load(tmp_path / "s.npz", model)
        online.update(row)
    np.testing.assert_array_equal(
        online.belief.mean, pipeline.assimilate(model, y, localise=True).estimate[-1]
    )


def test_memory_is_linear_in_the_dimension():
    def peak(dim):
        model, _, _, y = models.lorenz96(dim, start="attractor", steps=2, **HARD).simulate(0)
        tracemalloc.start()
        pipeline.assimilate(model, y)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(300)
    assert peak(3000) < 11 * peak(300)


def test_what_cannot_be_localised_says_why():
    with pytest.raises(models.InputError, match="needs a place"):
        pipeline.assimilate(models.sde(np.sin, dim=3), np.zeros((2, 3)), localise=True)


def test_a_first_forecast_that_is_too_good_does_not_collapse_the_members():
    """The prior's mean is the truth, so the first innovations ask for less caution."""
    layout, rng = xr.DataArray(np.zeros((48, 48)), dims=("y", "x")), np.random.default_rng(0)
    y, x = np.divmod(np.sort(rng.choice(48**2, 1000, replace=False)), 48)
    model = models.discrete(
        lambda field: np.roll(field, 1, -1),
        layout=layout,
        network={"y": y, "x": x},
        obs_std=0.05,
        prior_std=3.0,
    )
    result = pipeline.assimilate(model, 0.05 * rng.standard_normal((3, 1000)), "bsdef", budget=20)
    ratios = np.sqrt((result.spread**2).mean("state") / (result.estimate**2).mean("state"))
    assert ratios.min() > 0.8


def test_a_member_that_has_all_but_overflowed_is_drawn_anew():
    def transition(x):
        moved = 0.9 * x
        if x.ndim > 1 and len(x) == 20:
            moved[3] = 1e297
        return moved

    model = models.discrete(transition, layout=xr.DataArray(np.zeros(12), dims="x"), compile=False)
    result = pipeline.assimilate(model, np.zeros((4, 12)), "bsdef", budget=20)
    assert np.isfinite(result.spread).all()
    assert (result.replaced == 1).all()
