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
def test_a_local_linear_model_gives_the_kalman_filter_and_smoother(model):
    y = model.simulate(0).observations
    y[3], y[5, ::2] = np.nan, np.nan
    y[7, :4] += 3  # a surprise must not widen an exact answer
    exact = pipeline.assimilate(model, y, "kalman", smooth=True)
    own = pipeline.assimilate(model, y, "bsdef", localise=True, smooth=True)
    assert float(abs((own.estimate - exact.estimate) / exact.spread).mean()) < 0.03
    assert float(abs(own.spread / exact.spread - 1).mean()) < 0.02
    assert float(own.loglik.sum()) == pytest.approx(float(exact.loglik.sum()), abs=1)
    assert float(abs((own.smoothed - exact.smoothed) / exact.smoothed_spread).mean()) < 0.25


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
    with pytest.raises(models.InputError, match="at least 136 samples"):
        pipeline.assimilate(ring(0.5), np.zeros((2, 30)), localise=True, samples=50)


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
