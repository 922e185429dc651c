"""Built-in and outside methods are the same kind of thing, and so are the ways to run, save and place them."""

import dataclasses
import importlib
import inspect
import shutil
import threading
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import filters
import models
import pipeline
from filters.core.collectors import Summaries
from filters.core.run import Rows, RunState, advance
from filters.gaussian.ukf import UnscentedKalmanFilter
from filters.numerics.subspace import Information, ensemble_transform
from pipeline.cells.components import named_method
from pipeline.config.folders import Folders

pytestmark = pytest.mark.filterwarnings("ignore:.* is suspect", "ignore:the step of")
METHODS = [name for name in Folders().options("method") if name != "file"]
LINE = xr.DataArray(np.zeros(24), {"x": np.arange(24.0)}, name="u")
WITH_COMPILED_LOOPS = ("enkf", "eakf", "rhf", "ensf", "bsdef_paper")


@pytest.mark.parametrize("name", [name for name in METHODS if name not in WITH_COMPILED_LOOPS[1:]])
def test_a_copy_of_a_methods_file_gives_the_same_results_for_the_same_model_steps(name, tmp_path):
    run = models.linear(dim=2, steps=4).simulate(0)
    original = named_method(name, run.model, {})[1]
    copy = shutil.copy(inspect.getfile(type(original)), tmp_path / "copy.py")
    ours, theirs = (pipeline.assimilate(run.model, run.observations, each) for each in (name, str(copy)))
    xr.testing.assert_equal(ours.drop_vars("cpu_seconds"), theirs.drop_vars("cpu_seconds"))


def test_an_empty_subclass_takes_many_steps_at_once_but_one_with_its_own_step_does_not(monkeypatch):
    calls, plain = [], UnscentedKalmanFilter._compiled_steps
    monkeypatch.setattr(
        UnscentedKalmanFilter, "_compiled_steps", lambda *given: calls.append(1) or plain(*given)
    )

    class Empty(UnscentedKalmanFilter):
        pass

    class Changed(UnscentedKalmanFilter):
        def step(self, model, belief, observation, rng):
            belief, diagnostics = super().step(model, belief, observation, rng)
            return belief, {**diagnostics, "mine": 1.0}

    run = models.sde(lambda x: x - x**3, 0.5, obs_std=0.3, dim=2, steps=50).simulate(0)
    pipeline.assimilate(run.model, run.observations, Empty)
    assert len(calls) == 1
    assert pipeline.assimilate(run.model, run.observations, Changed).mine.sum() == 50
    smoothed = [
        pipeline.assimilate(run.model, run.observations, each, smooth=True) for each in ("ukf", Changed)
    ]
    np.testing.assert_array_equal(smoothed[0].smoothed, smoothed[1].smoothed)


def test_a_built_in_step_is_checked_like_any_other(monkeypatch):
    from filters.particle.pf import ParticleFilter

    monkeypatch.setattr(ParticleFilter, "step", lambda *_: filters.Step(np.zeros((5, 3))))
    with pytest.raises(models.InputError, match=r"must return points \(n, 1\)"):
        pipeline.assimilate(models.linear(dim=1), [0.0], "pf")


@pytest.mark.parametrize("name", [name for name in METHODS if not name.startswith("bsdef")])
def test_released_import_paths_give_the_same_classes(name):
    model = models.linear(dim=2)
    kind = type(named_method(name, model, {})[1])
    if name != "lgetkf":
        assert getattr(importlib.import_module(f"filters.{name}"), kind.__name__) is kind


def test_a_model_takes_its_released_fields_and_holds_nothing_of_a_run():
    model = models.lorenz96(dim=6, steps=5)
    changed = dataclasses.replace(model, prior_mean=np.ones(6), steps=3, start=None, prior_time=2.0)
    assert (changed.prior_mean.sum(), changed.prior, changed.start) == (6, model.prior, None)
    assert changed.simulate(0).times == pytest.approx([2.02, 2.04, 2.06])
    parts = model.dynamics, model.diffusion, model.sensor, np.ones(6), model.prior, model.dt, 3, 1, 2.0
    np.testing.assert_array_equal(models.Model(*parts).simulate(0).truth, changed.simulate(0).truth)
    assert (model.u, model.scratch, model.spread, model.layout, model.instrument) == (None,) * 5
    assert not {"u", "scratch", "spread", "cache", "counters"} & {
        each.name for each in dataclasses.fields(model)
    }


def test_a_run_counts_the_steps_of_its_own_threads_and_not_those_of_a_run_inside_it():
    def step(model, belief, observation, rng):
        pipeline.assimilate(models.linear(dim=1), [0.0], "pf", samples=7)
        helper = threading.Thread(target=model.flow, args=(np.zeros((3, 1)), 0.0, 0.1))
        helper.start()
        helper.join()
        return filters.Step(belief, innovations=np.zeros(1))

    assert pipeline.assimilate(models.linear(dim=1), [0.0, 0.0], step).model_steps == 6


@settings(max_examples=15, deadline=None)
@given(st.sampled_from(["pf", "letkf", "bsdef", "ukf", "ienks"]), st.integers(0, 5))
def test_a_state_that_is_saved_anywhere_goes_on_with_the_same_bits(name, cut):
    model, times, _, values = models.lorenz96(dim=6, steps=6).simulate(0)
    method = named_method(name, model, {} if name == "ukf" else {"samples": 50})[1]
    first, whole, rest = RunState.first(method, 0, 0.0), Summaries(), Summaries()
    advance(model, method, first, Rows(values, times), [whole])
    middle = advance(model, method, first, Rows(values[:cut], times[:cut])).state
    advance(model, method, RunState.loaded(*middle.saved()), Rows(values[cut:], times[cut:]), [rest])
    np.testing.assert_array_equal(rest.values, whole.values[:, cut:])


def reports(count):
    rng = np.random.default_rng(0)
    return [
        pd.DataFrame({"time": float(t + 1), "x": LINE.x, "value": rng.standard_normal(24)})
        for t in range(count)
    ]


def test_an_online_filter_that_rejects_reports_goes_on_unchanged_after_loading(tmp_path):
    model = models.discrete(lambda x: 0.9 * x, 0.5, layout=LINE, obs_std=0.3)
    whole, broken = (pipeline.Online(model, "letkf", samples=10, reject=2) for _ in range(2))
    for table in reports(6):
        broken.save(tmp_path / "state.npz")
        broken = pipeline.Online.load(tmp_path / "state.npz", model)
        np.testing.assert_array_equal(whole.update(table).points, broken.update(table).points)


def test_a_state_of_format_3_loads_with_its_earlier_readings():
    """The file holds a filter that had taken 0.5 at time 0.1 and 0.7 at time 0.3."""
    model = models.linear(dim=1)
    online = pipeline.Online.load(Path(__file__).parents[1] / "pipeline/online_3_pf.npz", model)
    late = online.update(0.6, time=0.2)
    expected = pipeline.assimilate(model, [0.5, 0.6, 0.7], "pf", samples=50)
    assert late.mean == pytest.approx(expected.estimate[-1].to_numpy())


@pytest.mark.parametrize("radius", [3.0, "auto"])
@pytest.mark.parametrize("name", ["letkf", "lgetkf", "eakf", "rhf", "lpf", "lienks"])
def test_a_ring_gives_the_same_results_as_positions_and_as_a_layout(name, radius):
    run = models.lorenz96(24, "identity", diffusion=0, obs_std=1, dt=0.05, steps=6).simulate(0)

    def moved(x):
        return run.model.flow(x.reshape(-1, 24), 0.0, 0.05).reshape(x.shape)

    shared = {"prior_mean": run.model.prior_mean, "prior_std": 0.5, "obs_std": 1.0}
    field = models.discrete(moved, layout=LINE, periodic={"x": 24.0}, **shared)
    ring = models.discrete(moved, positions=np.arange(24), period=24, **shared)
    chosen = {"samples": 12, "radius": radius, "inflation": 1.02, "smooth": name != "lienks"}
    first, second = (pipeline.assimilate(model, run.observations, name, **chosen) for model in (field, ring))
    for variable in ("estimate", "spread", "smoothed")[: 2 + chosen["smooth"]]:
        np.testing.assert_allclose(first[variable], second[variable], atol=1e-8)


def test_an_inflation_that_is_given_turns_the_default_relaxation_off():
    plane = models.discrete(lambda x: x, layout=xr.DataArray(np.zeros((4, 4)), dims=("y", "x")))
    found = [
        named_method("lienks", plane, given)[1].rtps
        for given in ({}, {"inflation": 1.02}, {"inflation": 1.02, "rtps": 0.3})
    ]
    assert found == [0.5, 0.0, 0.3]


def test_bsdef_does_not_ignore_a_fields_own_likelihood():
    """The likelihood says that the state is the observation plus 3."""
    line = xr.DataArray(np.zeros(70), {"x": np.arange(70.0)}, name="u")
    sensing = {"observe": lambda x: x, "log_likelihood": lambda x, y: -2.0 * ((x - y - 3) ** 2).sum(-1)}
    model = models.discrete(lambda x: x, layout=line, obs_std=0.5, prior_std=3.0, **sensing)
    assert not named_method("bsdef", model, {})[1].localise
    with pytest.raises(models.InputError, match="own log_likelihood"):
        pipeline.assimilate(model, np.zeros((1, 70)), localise=True)


@given(st.integers(1, 9), st.integers(2, 7), st.integers(0, 99))
def test_the_ensemble_transform_is_kalmans_update_with_few_channels_and_with_many(channels, count, seed):
    rng = np.random.default_rng(seed)
    members, sensor, innovation = (
        rng.normal(size=(3, count)),
        rng.normal(size=(channels, 3)),
        rng.normal(size=channels),
    )
    members -= members.mean(axis=1, keepdims=True)
    information = Information.of_channels((sensor @ members)[None], innovation[None])
    (shift,), (after,) = ensemble_transform(information, count - 1).applied(members[None])
    cov = np.cov(members)
    gain = cov @ sensor.T @ np.linalg.inv(sensor @ cov @ sensor.T + np.eye(channels))
    np.testing.assert_allclose(shift, gain @ innovation, atol=1e-9)
    np.testing.assert_allclose(np.cov(after), cov - gain @ sensor @ cov, atol=1e-9)


def test_one_netcdf_file_has_one_clock_as_channels_and_as_reports():
    """Each of its two times has one of CF's signs."""
    times = {
        "valid": ("n", [1.0, 2.0, 3.0], {"standard_name": "time"}),
        "step": ("n", [5.0, 6.0, 7.0], {"axis": "T"}),
    }
    data = xr.Dataset({"u": (("n", "x"), np.zeros((3, 24)))}, {**times, "x": LINE.x})
    flat, field = models.discrete(lambda x: x, 0.1, dim=24), models.discrete(lambda x: x, 0.1, layout=LINE)
    with warnings.catch_warnings(action="ignore"):
        for model in (flat, field):
            assert pipeline.assimilate(model, data, "etkf", samples=5).time.to_numpy().tolist() == [1, 2, 3]
