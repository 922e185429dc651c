"""Chunks that are lost or damaged, in new stores and in released ones."""

import shutil
import tarfile
from pathlib import Path

import pytest

import models
import pipeline

LINE = "model=linear dim=2 model.steps=6 method=etkf,letkf method.samples=10"
HARMS = {
    "lost": Path.unlink,
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:20]),
    "one bit": lambda path: path.write_bytes(bytes(b ^ (i == 20) for i, b in enumerate(path.read_bytes()))),
}


@pytest.mark.parametrize(
    ("name", "harm"),
    [
        *(("rmse", harm) for harm in HARMS),
        *((name, "lost") for name in ("status", "seed", "time", "loglik", "reason")),
    ],
)
def test_damage_is_named_and_the_lost_runs_are_computed_again(cli, h, name, harm):
    cli(LINE, "seeds=4")
    shutil.copytree("s.zarr", "whole.zarr")
    chunk = next(path for path in Path("s.zarr").glob(f"*letkf*/{name}/c/**/*") if path.is_file())
    HARMS[harm](chunk)
    with pytest.raises(models.InputError, match=f"{chunk.parts[1]} .* damaged"):
        pipeline.load("s.zarr").load()
    done = cli(LINE, "seeds=4" if name == "seed" else "seeds=2")
    assert (done.code, chunk.parts[1] in done.err) == (0, True)
    assert ("4 to compute" in done.err) == (name != "time")
    h.assert_same_bits("s.zarr", "whole.zarr")
    assert pipeline.load("s.zarr").load().status.min() == 1


def test_a_damaged_cell_can_be_dropped(cli):
    cli(LINE, "seeds=2")
    (folder,) = Path("s.zarr").glob("*letkf*")
    shutil.rmtree(folder / "seed" / "c")
    assert pipeline.run.main(["store", "drop", folder.name, "store=s.zarr"]) == 0
    assert pipeline.scores("s.zarr").method.tolist() == ["etkf"]


@pytest.mark.parametrize("harm", ["lost", "cut short"])
def test_damage_in_a_store_without_checksums(harm):
    with tarfile.open(Path(__file__).with_name("format_1_enkf.tar.gz")) as archive:
        archive.extractall(filter="data")
    (store,) = Path().glob("*.zarr")
    pipeline.load(store).load()
    HARMS[harm](next(path for path in store.glob("*/estimate/c/**/*") if path.is_file()))
    with pytest.raises(models.InputError, match="damaged: its file estimate"):
        pipeline.load(store).load()
