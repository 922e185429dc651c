import errno
import json
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.storage import LocalStore

import models
import pipeline

QUICK = "model=linear dim=2 model.steps=4 method=bsdef method.samples=100"


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_plain_xarray_finds_the_contract(cli):
    cli(QUICK, "seeds=3")
    with warnings.catch_warnings(action="error"):
        tree = xr.open_datatree("s.zarr")
        (leaf,) = (node.to_dataset().load() for node in tree.leaves)
    assert tree.attrs["format_version"] == 1
    assert (leaf.attrs["model"], leaf.attrs["method"], leaf.attrs["dim"]) == ("linear", "bsdef", 2)
    assert json.loads(leaf.attrs["config"])["method"]["samples"] == 100
    assert leaf.estimate.dims == leaf.truth.dims == ("seed", "time", "state")
    assert leaf.status.attrs["flag_meanings"] == "pending done diverged failed"
    assert {"rounds", "ess", "kernels", "fallbacks"} <= set(leaf)
    np.testing.assert_allclose(leaf.rmse, np.sqrt(((leaf.estimate - leaf.truth) ** 2).mean("state")))
    np.testing.assert_allclose(
        leaf.coverage, ((leaf.lower <= leaf.truth) & (leaf.truth <= leaf.upper)).mean("state")
    )
    model, _, _, observations = models.linear(2, steps=4).simulate(2)
    assert np.array_equal(
        pipeline.assimilate(model, observations, seed=2, samples=100).estimate, leaf.estimate[2]
    )


def test_a_store_of_format_1_opens_and_takes_new_cells(cli):
    shutil.unpack_archive(Path(__file__).with_name("format_1.tar.gz"), ".", filter="data")
    assert pipeline.scores("s.zarr").runs.tolist() == [2]
    (before,) = pipeline.scores("s.zarr").rmse
    # BSDEF has changed since, so its runs go to a new cell beside the old one.
    assert "0 in s.zarr, 3 to compute" in cli(QUICK, "seeds=3", "report=true").err
    scores = pipeline.scores(pipeline.load("s.zarr"))
    assert (scores.runs.tolist(), scores.rmse[0]) == ([2, 3], before)
    assert scores.model_steps.isna().tolist() == [True, False]


def test_a_cell_of_format_1_takes_more_seeds(cli):
    shutil.unpack_archive(Path(__file__).with_name("format_1_enkf.tar.gz"), ".", filter="data")
    assert "2 in s.zarr, 1 to compute" in cli(QUICK, "method=enkf", "seeds=3").err
    np.testing.assert_array_equal(pipeline.load("s.zarr").model_steps.squeeze(), [np.nan, np.nan, 400])


def test_the_density_is_rebuilt_from_kept_kernels(cli, h):
    cli("model=double_well dim=2 model.steps=5 method.keep_kernels=true seeds=2")
    leaf = h.leaf()
    for source, choice in ((leaf, {}), (pipeline.load("s.zarr"), {"method": "bsdef"})):
        learned = pipeline.density(source, time=0.3, seed=1, **choice)
        assert len(learned.weights) == leaf.kernels[1, 2] > 1
        np.testing.assert_allclose([learned.mean, learned.std], [leaf.estimate[1, 2], leaf.spread[1, 2]])
    with pytest.raises(models.InputError, match="give a value for seed"):
        pipeline.density(leaf)


@pytest.mark.parametrize("kind", ["file", "folder", "zarr", "newer"])
def test_what_is_not_our_store_is_left_alone(cli, kind):
    if kind == "file":
        Path("s.zarr").write_text("thesis")
    elif kind == "folder":
        Path("s.zarr").mkdir()
        Path("s.zarr/thesis.tex").write_text("thesis")
    else:
        zarr.create_group("s.zarr", attributes={"format_version": 2 if kind == "newer" else 1})
    before = snapshot(".")
    result = cli(QUICK)
    assert result.code == 2
    assert ("format_version 2, newer" if kind == "newer" else "not a filterbench store") in result.err
    assert snapshot(".") == before


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
@pytest.mark.parametrize("spared", [0, 10, 24, 33])
def test_a_disk_that_fails_at_any_write_loses_nothing(cli, h, monkeypatch, code, spared):
    cli(QUICK, "seeds=2")
    writes, replace = iter(range(1000)), os.replace

    def failing(source, target, **options):
        if next(writes) >= spared:
            raise OSError(code, os.strerror(code))
        replace(source, target, **options)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing)
        result = cli(QUICK, "seeds=4")
    assert result.code == 2
    assert os.strerror(code) in result.err
    assert h.done() == 2
    cli(QUICK, "seeds=4")
    cli(QUICK, "seeds=4", "store=whole.zarr")
    h.assert_same_bits("s.zarr", "whole.zarr")


def test_a_store_under_a_file_is_refused(cli):
    Path("notes").write_text("x")
    assert "notes is not a folder" in cli(QUICK, "store=notes/s.zarr").err


def test_load_labels_whatever_varied_and_is_lazy(cli):
    cli(
        "model=linear model.steps=4 dim=1,3 model.damping=0.2,0.5 method=kalman,etkf method.samples=9,20 seeds=3"
    )
    cli("model=linear model.steps=4 dim=1 method=kalman seeds=4")
    sweep = pipeline.load("s.zarr")
    assert dict(sweep.rmse.sizes) == {"method": 2, "dim": 2, "damping": 2, "samples": 2, "seed": 4, "time": 4}
    assert sweep.estimate.chunks is not None
    run = sweep.sel({"method": "kalman", "dim": 1, "damping": 0.2, "samples": 20})
    model, _, _, observations = models.linear(1, damping=0.2, steps=4).simulate(2)
    assert np.array_equal(run.estimate[2, :, :1], pipeline.assimilate(model, observations, "kalman").estimate)
    assert run.status.values.tolist() == [1, 1, 1, 0]
    assert pipeline.scores(sweep).equals(pipeline.scores("s.zarr"))
    assert pipeline.scores(sweep.sel({"dim": 3, "method": "etkf", "seed": [0, 1]})).runs.tolist() == [2] * 4


def test_load_joins_models_with_other_times(cli):
    cli(
        "model=linear,synthetic model.steps=6 model.dt=0.1,0.05 method=ukf,enkf method.samples=30 seeds=2 burn_in=0.1"
    )
    assert pipeline.scores(pipeline.load("s.zarr")).equals(pipeline.scores("s.zarr"))
    assert "model" not in pipeline.load("s.zarr", model="linear").dims


def test_deleting_a_cell_has_it_computed_again(cli, h):
    line = "model=linear dim=1 model.steps=3 method=kalman,ukf seeds=2"
    cli(line)
    cli(line, "store=whole.zarr")
    shutil.rmtree(next(Path("s.zarr").glob("*_ukf_*")))
    assert pipeline.scores("s.zarr").method.tolist() == ["kalman"]
    assert "2 to compute" in cli(line).err
    h.assert_same_bits("s.zarr", "whole.zarr")


def test_the_root_is_not_parsed_again_for_each_array(cli, monkeypatch):
    """It grows with the store, so that made a sweep of hundreds of cells quadratic."""
    reads, get = [], LocalStore.get

    def counted(store, key, *arguments, **options):
        reads.append((store.root / key).resolve())
        return get(store, key, *arguments, **options)

    monkeypatch.setattr(LocalStore, "get", counted)
    assert cli("model=linear dim=1,2,3,4 model.steps=2 method=pf method.samples=5 seeds=1").code == 0
    assert 0 < reads.count(Path("s.zarr/zarr.json").resolve()) < 10
