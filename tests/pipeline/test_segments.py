"""Long runs: checkpoints, results that are streamed to the store, and fields that are thinned."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import models
import pipeline
from pipeline.cells.components import named_method
from pipeline.cells.segments import SeedRun
from pipeline.dispatch import driver
from pipeline.store.writer import Writer

FLOW = "model=kolmogorov model.size=16 model.steps=7 method=letkf method.samples=8 seeds=2"


@pytest.mark.parametrize(
    ("model", "method"),
    [
        *(("ring", name) for name in ("bsdef", "ienks", "lienks", "eakf", "apf", "ukf", "var3d", "engmf")),
        ("well", "bsdef"),
        ("well", "grid"),
        ("flow", "bsdef"),
    ],
)
def test_where_the_segments_end_changes_no_bit(model, method, tmp_path):
    model = {
        "ring": lambda: models.lorenz96(dim=6, steps=6, diffusion=0 if "ienks" in method else 0.5),
        "well": lambda: models.double_well(steps=6),
        "flow": lambda: models.kolmogorov(size=16, steps=6),
    }[model]()
    made = named_method(method, model, {})[1]

    def new_run():
        twin = models.model.Twin(model, 3)
        return SeedRun(twin.model, made, 3, twin)

    whole, parts = new_run().segment().record, [new_run().segment(deadline=0)]
    while parts[-1].checkpoint:
        np.savez(tmp_path / "checkpoint.npz", **parts[-1].checkpoint)
        parts.append(new_run().segment(dict(np.load(tmp_path / "checkpoint.npz")), deadline=0))
    assert [part.first for part in parts] == list(range(6))
    for name in ("estimate", "spread", "truth", "observation", "loglik", "mean_square_innovation"):
        np.testing.assert_array_equal(
            np.concatenate([part.record[name] for part in parts]), whole[name], name
        )
    for name in ("truth_std", "model_steps", "reason"):
        assert parts[-1].record[name] == whole[name]


def test_blocks_do_not_change_a_simulation(monkeypatch):
    model = models.lorenz96(dim=6, steps=10, obs_noise="student")
    whole = model.simulate(0)
    monkeypatch.setattr(models.model, "_BLOCK_NUMBERS", 36)
    np.testing.assert_array_equal(model.simulate(0).observations, whole.observations)
    result = pipeline.assimilate(whole.model, whole.observations, "pf", truth=whole.truth, keep_every=2)
    assert result.truth_std == pytest.approx(np.sqrt(whole.truth.var(axis=0).mean()), rel=1e-12)


def test_a_sweep_that_is_stopped_goes_on_from_its_checkpoint(cli, h, monkeypatch):
    assert cli(FLOW, "store=whole.zarr").code == 0
    monkeypatch.setattr(driver, "_SEGMENT_SECONDS", 0.0)
    write, firsts = Writer.write_segment, []

    def stopping(self, cell, seed, first, *more):
        firsts.append(first)
        if len(firsts) == 5:
            raise models.InputError("the disk is full")
        write(self, cell, seed, first, *more)

    monkeypatch.setattr(Writer, "write_segment", stopping)
    assert cli(FLOW).code != 0
    assert h.done() == 0
    assert "seed 1: time 6 of 7" in cli(FLOW).err
    assert len(firsts) == 2 * 7 + 1
    h.assert_same_bits("s.zarr", "whole.zarr")
    assert not Path("s.zarr/.pieces").exists()


@pytest.mark.parametrize("name", ["estimate", "rmse"])
def test_a_paused_run_that_has_lost_a_chunk_starts_again(cli, h, monkeypatch, name):
    assert cli(FLOW, "store=whole.zarr").code == 0
    monkeypatch.setattr(driver, "_SEGMENT_SECONDS", 0.0)
    write = Writer.write_segment

    def stopping(self, cell, seed, first, *more):
        if first == 4:
            raise models.InputError("the disk is full")
        write(self, cell, seed, first, *more)

    with monkeypatch.context() as patch:
        patch.setattr(Writer, "write_segment", stopping)
        assert cli(FLOW).code != 0
    min(path for path in Path("s.zarr").glob(f"*/{name}/c/**/*") if path.is_file()).unlink()
    assert "starts again" in cli(FLOW).err
    h.assert_same_bits("s.zarr", "whole.zarr")


def test_segments_on_dask_workers_and_with_repeated_times(cli, h, monkeypatch):
    Path("y.csv").write_text("time,y\n0.1,1\n0.2,0.5\n0.2,0.7\n0.3,0.2\n0.4,1\n0.4,0.9\n")
    line = "model=linear dim=1 data=y.csv method=etkf seeds=2"
    assert cli(line, "store=whole.zarr").code == 0
    monkeypatch.setattr(driver, "_SEGMENT_SECONDS", 0.0)
    assert cli(line, "cluster=local").code == 0
    h.assert_same_bits("s.zarr", "whole.zarr")


def test_the_time_limit_counts_all_the_segments(cli, h, monkeypatch):
    h.write(
        "slow.py",
        """
        import time, models
        def move(x):
            time.sleep(0.05)
            return 0.5 * x
        def build():
            return models.discrete(move, dim=1, noise_std=1.0, compile=False)
        """,
    )
    Path("y.csv").write_text("y\n" + "0.1\n-0.3\n0.2\n" * 100)
    monkeypatch.setattr(driver, "_SEGMENT_SECONDS", 0.3)
    assert "timed out" in cli("model=slow.py data=y.csv method=etkf time_limit=4").err


def test_thinned_fields_keep_every_score(cli, h, monkeypatch):
    assert cli(FLOW, "store=whole.zarr").code == 0
    monkeypatch.setattr(models.model, "_BLOCK_NUMBERS", 600)
    assert cli(FLOW, "keep_every=3", "single_precision=true").code == 0
    whole, thin = h.leaf("whole.zarr"), h.leaf()
    np.testing.assert_array_equal(thin.rmse, whole.rmse)
    kept = pipeline.fields("s.zarr", "estimate").squeeze()
    assert (kept.dims, kept.dtype, kept.time.values.tolist()) == (
        ("seed", "time", "y", "x"),
        "float32",
        [3, 6, 7],
    )
    np.testing.assert_array_equal(
        kept, pipeline.fields("whole.zarr", "estimate").squeeze()[:, [2, 5, 6]].astype("f")
    )


def test_memory_does_not_grow_with_the_length_of_a_thinned_run(monkeypatch):
    monkeypatch.setattr(models.model, "_BLOCK_NUMBERS", 20_000)
    layout = xr.DataArray(np.zeros((50, 100)), dims=("y", "x"))
    model, peaks = models.discrete(lambda x: x, layout=layout, network=3), []
    for count in (4, 20, 200):
        tracemalloc.start()
        result = pipeline.assimilate(model, np.zeros((count, 3)), "etkf", samples=4, keep_every=100)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]
    assert np.flatnonzero(result.estimate.notnull().all("state")).tolist() == [99, 199]
