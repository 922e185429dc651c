import os
from pathlib import Path

import pytest
import yaml

from pipeline.runtime.pinning import CONF

QUICK = "model=linear dim=2 model.steps=4 method=enkf method.samples=20"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("method=bsfed", "method=bsfed is not valid: expected one of apf, bsdef"),
        ("model=nope", "expected one of bearings, double_well"),
        ("experiment=nope", "expected one of ablation"),
        ("cluster=nope", "expected one of local"),
        ("dims=10", "dims is not a key: valid ones are"),
        ("method.sample=5", "method.sample is not a setting of method=bsdef: valid ones are samples"),
        ("model.force=5", "valid ones are dim, obs, forcing"),
        ("dim=3", "dim=3 is not valid: expected a whole number of at least 4"),
        ("-m dim=10,3", "dim=3"),
        ("dim=ten", "dim='ten'"),
        ("dim=10.5", "dim=10.5"),
        ("method.samples=0", "method.samples=0 is not valid: expected a whole number of at least 2"),
        ("model.diffusion=-1", "model.diffusion=-1 is not valid"),
        ("model.obs_std=nan", "model.obs_std=nan"),
        ("model=synthetic dim=5", "model=synthetic has dim=2 only"),
        ("dim=10 model.dim=12", "disagree"),
        ("dim=10,12 store=d${dim}.zarr", "store takes one value"),
        ("obs=cube", "one of cbrt, identity"),
        ("seeds=0", "seeds=0 is not valid"),
        ("seed=-1", "seed=-1 is not valid"),
        ("seed=1 seeds=2", "either seed"),
        ("seed=range(5,5)", "no values"),
        ("seed=range(1e12)", "too many"),
        ("burn_in=5", "the last time is 1"),
        ("method=kalman", "this drift is not linear"),
        ("method=grid", "1 or 2 dimensions"),
        ("model=file", "needs model.path"),
        ("model=file model.path=absent.py", "No such file"),
        ("data=absent.csv", "no such file"),
        ("data.time=t", "needs a file"),
        ("cluster=local cluster.workers=0", "cluster.workers=0"),
        ("cluster=remote", "cluster.address has no default"),
        ("method.samples=10000000000", "GB of memory"),
        ("dim=10000000000", "GB of memory"),
        ("dim", "expected KEY=VALUE"),
        ("dim=[1", "cannot be read"),
    ],
)
def test_bad_config_is_one_line_and_touches_nothing(cli, line, message):
    result = cli(line)
    assert result.code == 2
    assert message in result.err
    assert result.err.count("\n") == 1
    assert os.listdir() == []


def test_a_rerun_computes_only_what_is_missing(cli, h):
    assert "3 to compute" in cli(QUICK, "seeds=3").err
    first = h.leaf()
    assert "Dashboard" not in cli(QUICK, "seeds=3", "cluster=local").err
    assert "0/2" in cli(QUICK, "seeds=2").out
    assert "3 to compute" in cli(QUICK, "-m", "seed=9,1,4,3").err
    assert h.leaf().seed.values.tolist() == [0, 1, 2, 3, 4, 9]
    assert h.leaf().sel(seed=[0, 1, 2]).equals(first)


def test_only_settings_that_change_results_make_a_new_cell(cli, h):
    for same in (
        "",
        "method.inflation=1",
        "model.damping=0.5",
        "obs=identity",
        "burn_in=0.1",
        "time_limit=null",
    ):
        assert cli(f"{QUICK} seeds=1 {same}").code == 0
    assert len(h.leaves()) == 1
    cli(QUICK, "seeds=1", "model.damping=0.6")
    cli(QUICK, "seeds=1", "method.inflation=1.01")
    assert len(h.leaves()) == 3


def configs(cli, line):
    result = cli(line, "--cfg", "job")
    assert result.code == 0, result.err
    return list(yaml.safe_load_all(result.out))


def test_default_counts_follow_the_paper(cli):
    found = configs(cli, "-m dim=10,15,20 method=bsdef_paper,apf,enkf")
    assert [c["method"]["samples"] for c in found] == [800, 2000, 3000, 1000, 3000, 5000, 1500, 6000, 10000]
    assert [c["method"]["kernels"] for c in found[::3]] == [10, 15, 20]
    assert {c["seeds"] for c in found} == {50}


def test_a_setting_goes_to_the_methods_that_have_it(cli):
    found = configs(cli, "method=bsdef,enkf method.inflation=1,1.02 method.samples=${dim} dim=12")
    assert [(c["method"].get("inflation"), c["method"]["samples"]) for c in found] == [
        (None, 12),
        (1, 12),
        (1.02, 12),
    ]


@pytest.mark.parametrize("name", sorted(path.stem for path in (CONF / "experiment").glob("*.yaml")))
def test_every_experiment_takes_overrides(cli, name):
    small = " model.size=17 model.reports=20" * (name == "qg")  # it spins up when it is built
    assert {config["seeds"] for config in configs(cli, f"experiment={name} seeds=5{small}")} == {5}


def test_choosing_a_method_keeps_the_experiments_settings_for_it(cli):
    found = {c["method"]["name"]: c for c in configs(cli, "experiment=sakov2008 method=etkf,ukf")}
    assert found["etkf"]["method"]["inflation"] == 1.013
    assert (found["ukf"]["method"]["inflation"], found["ukf"]["dim"], len(found)) == (1, 40, 2)


def test_own_config_files(cli, h):
    Path("mine/experiment").mkdir(parents=True)
    h.write("mine/experiment/study.yaml", "sweeps: ['model=linear dim=1,3 method=kalman']")
    assert [config["dim"] for config in configs(cli, "--config-dir mine experiment=study")] == [1, 3]


def test_help_imports_nothing_heavy(spawn, h):
    output = h.finish(spawn("-X", "importtime", "-m", "pipeline.run", "--help"))
    assert "bsdef_paper" in output
    assert not {"numpy", "hydra", "dask"} & {line.split("|")[-1].strip() for line in output.splitlines()}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("title: 2024\nsweeps: [dim=4]", "title=2024 is not valid"),
        ("kick: x\nsweeps: [dim=4]", "kick='x' is not valid"),
        ("sweeps: dim=4", "sweeps must be a list"),
        ("sweeps: [dim='4]", "No closing quotation"),
        ("sweeps: [dim=4]\npublished: [3]", "published entry"),
        ("sweeps: [time_limit=1, time_limit=2]", "time_limit takes one value"),
        ("sweeps: [dim=4]\nrecord: {score: 1}", "record must give a score and its method"),
        ("[dim=4]", "mine.yaml"),
    ],
)
def test_a_faulty_experiment_file_is_refused(cli, text, message):
    Path("own/experiment").mkdir(parents=True)
    Path("own/experiment/mine.yaml").write_text(text)
    result = cli("experiment=mine", "--config-dir", "own")
    assert (result.code, message in result.err, os.listdir()) == (2, True, ["own"]), result.err


def test_the_store_may_be_named_after_a_key(cli):
    assert cli(QUICK, "seeds=1", "store=d${dim}.zarr").code == 0
    assert Path("d2.zarr").exists()


def test_dim_replaces_the_one_in_a_models_own_config_file(cli, h):
    Path("own/model").mkdir(parents=True)
    Path("own/model/wide.yaml").write_text("_target_: models.linear\ndim: 30\n")
    assert cli("model=wide dim=2 method=kalman seeds=1", "--config-dir", "own").code == 0
    assert h.leaf().sizes["state"] == 2
