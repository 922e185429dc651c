"""BSDEF's averaging of the covariance over neighbouring points, against brute force and the exact posterior."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import models
import pipeline
from filters.bsdef import ensemble_kernel
from filters.numerics.subspace import Subspace
from models.layout import Layout


@given(st.integers(0, 10**6), st.integers(1, 2), st.sampled_from([1.0, 4.0]))
def test_the_left_out_error_is_that_of_leaving_each_column_out(seed, copies, ridge):
    rng, size = np.random.default_rng(seed), 5
    factors = np.sqrt(np.repeat([0.75, *[0.25 / copies] * copies], size))
    state, channels = (rng.normal(size=(rows, len(factors))) for rows in (3, 8))
    x, y = state * factors, channels * factors

    def gain(kept):
        return x[:, kept] @ y[:, kept].T @ np.linalg.inv(y[:, kept] @ y[:, kept].T + ridge * size * np.eye(8))

    columns = np.arange(len(factors))
    missed = [state[:, i] - gain(columns % size != i) @ channels[:, i] for i in range(size)]
    expected = np.square(missed).sum() + size * np.square(gain(columns)).sum()
    found = ensemble_kernel._left_out_errors(
        (channels.T @ channels)[None], state[None], factors, size, (ridge,)
    )
    assert found == pytest.approx([expected])


def test_neighbours_wrap_only_on_a_periodic_axis_and_stay_in_their_variable():
    grid = (("y", "x"), np.zeros((4, 5)))
    model = models.discrete(
        lambda x: x, layout=xr.Dataset({"u": grid, "v": grid}), periodic={"x": 5}, obs_std=1.0
    )
    assert isinstance(model.layout, Layout)
    north, south, east, west = model.geometry.neighbours
    assert (north[19], south[0], east[4], west[20], north[20]) == (19, 0, 0, 24, 25)


def renewed(signs):
    """A smooth field, times the `signs`, that is drawn afresh at each step. So the exact posterior is known."""
    points = np.eye(256).reshape(256, 16, 16)
    root = signs.reshape(256, 1) * gaussian_filter(points, (0, 1.5, 1.5), mode="wrap").reshape(256, 256)
    return models.discrete(
        lambda x: 0 * x,
        layout=xr.DataArray(np.zeros((16, 16)), dims=("y", "x")),
        periodic={"y": 16, "x": 16},
        noise_cov=30 * root @ root.T + 1e-4 * np.eye(256),
        obs_std=0.2,
        network=80,
        steps=12,
        dt=1.0,
    )


def test_averaging_brings_few_members_nearer_to_the_exact_mean(monkeypatch):
    model = renewed(np.ones(256))
    y = model.simulate(0).observations
    exact, averaged = pipeline.assimilate(model, y, "ekf"), pipeline.assimilate(model, y, budget=10)
    monkeypatch.setattr(ensemble_kernel, "_MOST_COLUMNS", 0)
    plain = pipeline.assimilate(model, y, budget=10)
    assert averaged.averaged_share.min() > 0 == plain.averaged_share.max()
    assert (averaged.estimate - exact.estimate).std() < 0.95 * (plain.estimate - exact.estimate).std()


def test_a_field_whose_neighbours_are_not_alike_is_not_averaged():
    model = renewed(np.random.default_rng(0).choice([-1.0, 1.0], 256))
    result = pipeline.assimilate(model, model.simulate(0).observations, budget=25)
    assert result.averaged_share.max() == 0


def test_a_point_among_constant_ones_gets_no_copy_in_any_units():
    forecast = Subspace(np.zeros(3), np.array([[0.0, 0.0], [1e9, -1e9], [0.0, 0.0]]))
    assert not ensemble_kernel.moved_copy(forecast, [np.array([1, 2, 2]), np.array([0, 0, 1])], 0).any()
