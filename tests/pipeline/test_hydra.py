"""Config files as Hydra's users write them."""

import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
import yaml
from hydra import compose, initialize_config_dir
from hydra.utils import instantiate

import models
import pipeline
from filters.ensemble.enkf import EnsembleKalmanFilter
from pipeline import run
from pipeline.commands.built_in import candidates
from pipeline.config.compose import by_hydra, read
from pipeline.config.folders import Folders
from pipeline.config.generate import generated
from pipeline.runtime.pinning import CONF

OWN = "it's mine"
STUDY = """
    # @package _global_
    defaults:
      - override /model: linear
      - override /method: enkf
    seeds: 3
    burn_in: 0.2
    model: {dim: 3, damping: 0.7}
    method: {samples: 30, inflation: 1.0}
    hydra:
      sweeper:
        params:
          model.dt: 0.1,0.2
"""


def write(name, text):
    path = Path(OWN, f"{name}.yaml")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text).lstrip())


@pytest.fixture
def call(capsys):
    def call(line):
        Path(OWN).mkdir(exist_ok=True)
        return run.main(["--config-dir", OWN, *line.split()]), *capsys.readouterr()

    return call


@pytest.fixture
def cells(call):
    def cells(line=""):
        code, out, err = call(f"{line} --cfg job --resolve")
        assert code == 0, err
        return list(yaml.safe_load_all(out))

    return cells


def test_the_group_files_are_those_that_the_code_gives():
    files = dict(generated())
    assert [path.name for path, text in files.items() if path.read_text() != text] == [], "run `make conf`"
    assert all("\n\n\n" not in text and "\n\n#\n" not in text for text in files.values()), (
        "a setting lacks its comment"
    )


def test_plain_hydra_composes_and_instantiates_the_files():
    with initialize_config_dir(str(CONF), version_base="1.3"):
        config = compose("config", ["experiment=sparse", "method=etkf", "method.samples=9"])
    assert instantiate(config.model).sensor.channels == 3
    assert instantiate(config.method).samples == 9


@pytest.mark.parametrize(
    "name", ["config", "method/enkf", "experiment/sparse", "experiment/lorenz96_cubic", "experiment/paper"]
)
def test_reading_a_file_directly_gives_what_hydra_composes(name):
    direct, composed = read(Folders(), name), by_hydra(Folders(), name)
    assert composed == direct


def test_an_experiment_with_nested_values_and_a_sweep(cells):
    write("experiment/study", STUDY)
    found = cells("experiment=study")
    assert [(c["model"]["dt"], c["model"]["damping"], c["dim"]) for c in found] == [
        (0.1, 0.7, 3),
        (0.2, 0.7, 3),
    ]
    assert {(c["method"]["name"], c["method"]["samples"], c["seeds"], c["burn_in"]) for c in found} == {
        ("enkf", 30, 3, 0.2)
    }


def test_the_command_line_wins_and_the_files_values_follow_another_method(cells, call):
    write("experiment/study", STUDY)
    (found,) = cells("experiment=study method=eakf dim=5 model.dt=0.3 seed=7")
    assert (found["method"]["samples"], found["method"]["inflation"], found["dim"], found["seeds"]) == (
        30,
        1,
        5,
        1,
    )
    code, _, err = call("experiment=study method=kalman --cfg job")
    assert (code, "note: left out, because method.samples is not a setting" in err) == (0, True)


def test_an_experiment_extends_another(cells):
    write("experiment/study", STUDY)
    write(
        "experiment/more/wider",
        "# @package _global_\ndefaults:\n  - /experiment/study\n  - _self_\nmodel: {dim: 6}",
    )
    found = cells("experiment=more/wider")
    assert [(c["model"]["name"], c["dim"], c["method"]["samples"]) for c in found] == 2 * [("linear", 6, 30)]


def test_a_value_that_a_sweep_replaces_gets_a_note(call):
    write(
        "experiment/study",
        STUDY.replace("damping: 0.7", "dt: 0.7").replace("method: {samples: 30, inflation: 1.0}", "method:"),
    )
    code, _, err = call("experiment=study --cfg job")
    assert (code, "model.dt=0.7 is left out" in err) == (0, True)


def test_the_older_form_of_experiments_still_runs(cells):
    write(
        "experiment/old", "shared: model=linear dim=2\nsweeps: [method=enkf method.samples=9, method=kalman]"
    )
    write("experiment/both", "include: [old, lennard_jones]")
    assert [c["method"].get("samples") for c in cells("experiment=both")][:2] == [9, None]
    assert cells("experiment=old method=etkf")[0]["method"]["samples"] == 1000


@pytest.mark.parametrize("name", ["config", "other"])
def test_a_users_primary_config(cells, name):
    write(
        name,
        """
        defaults: [{model: linear}, {method: etkf}, {cluster: local}, _self_]
        seed: [4, 5]
        burn_in: 1
        store: mine.zarr
        model: {damping: 0.1}
        method: {samples: 12}
        cluster: {workers: 1}
        """,
    )
    (found,) = cells(f"--config-name {name}.yaml")
    assert (found["model"]["damping"], found["method"]["samples"], found["seeds"]) == (0.1, 12, 2)
    assert (found["burn_in"], found["store"], found["cluster"]["workers"]) == (1, "mine.zarr", 1)
    assert cells(f"-cn {name} seeds=9 cluster=serial")[0]["seeds"] == 9


def test_a_primary_config_extends_ours_and_chooses_an_experiment(cells):
    write("experiment/study", STUDY)
    write("mine", "defaults: [config, _self_, {override experiment: study}]\ntime_limit: 5\nseeds: 8")
    assert {(c["model"]["name"], c["time_limit"], c["seeds"]) for c in cells("-cn mine")} == {
        ("linear", 5, 3)
    }
    assert {(c["model"]["name"], c["seeds"]) for c in cells("-cn mine experiment=null")} == {("lorenz96", 8)}


def test_a_users_group_file_wins(cells):
    write("method/bsdef", (CONF / "method/bsdef.yaml").read_text().replace("lag: 24", "lag: 3"))
    write("cluster/slurm", (CONF / "cluster/slurm.yaml").read_text().replace("jobs: 1", "jobs: 7"))
    write("method/small", "defaults: [enkf, _self_]\nsamples: ${dim}")
    first, second = cells("cluster=slurm method=bsdef,small")
    assert (first["method"]["lag"], first["cluster"]["jobs"], second["method"]["samples"]) == (3, 7, 10)


def test_a_published_score_is_not_shown_beside_a_changed_model(call):
    line = "experiment=lorenz96_cubic method=enkf dim=10 seeds=1 cluster=serial report=false"
    assert "21.2" in call(line)[1]
    write("model/lorenz96", (CONF / "model/lorenz96.yaml").read_text().replace("steps: 50", "steps: 3"))
    assert "21.2" not in call(f"{line} store=other.zarr")[1]


def test_references(cells, monkeypatch):
    monkeypatch.setenv("MEMBERS", "17")
    write("model/scaled", "defaults: [linear, _self_]\nsteps: ${dim}\nobs_std: ${.diffusion}")
    write("config", "defaults: [{model: scaled}, {method: enkf}, _self_]\ncount: 2\nseeds: ${count}")
    found = cells("dim=4,6 method.samples=${oc.env:MEMBERS} store=${now:%f}/${method.name}${method.samples}")
    assert [(c["model"]["steps"], c["model"]["obs_std"], c["seeds"]) for c in found] == [
        (4, 0.5, 2),
        (6, 0.5, 2),
    ]
    assert found[0]["store"].endswith("/enkf17")
    assert cells("model=lorenz63 method.samples=${dim} seed=${dim},9")[0]["method"]["samples"] == 3


@pytest.mark.parametrize(
    ("name", "text", "line", "message"),
    [
        ("config", "seeeds: 3", "", "seeeds is not a key"),
        ("config", "method: {sample: 3}", "", "method.sample is not a setting"),
        ("config", "cluster: {worker: 3}", "", "cluster.worker is not a setting"),
        ("config", "seeds: [", "", "config.yaml cannot be read"),
        ("config", "defaults: [{model: nope}]", "", "model=nope is not valid"),
        ("config", "defaults: [nope]", "", "Could not load 'nope'"),
        ("config", "defaults: [{model@other: linear}]", "", "other._target_ is not a key"),
        ("config", "defaults: [{method: [enkf, etkf]}]", "", "several in hydra.sweeper.params"),
        ("config", "hydra: 3", "", "hydra must hold keys"),
        ("config", "seeds: ${nope}", "", "key 'nope' not found"),
        ("config", "seeds: ${seed}", "", "has no value here"),
        ("config", "seeds: ${seeds}", "", "seeds=${seeds}"),
        ("config", "seeds: ???", "", "seeds='???' is not valid"),
        ("config", "store: ${hydra:runtime.cwd}", "", "${hydra:…} is not supported"),
        ("config", "store: ${oc.env:NOT_SET_ANYWHERE}", "", "NOT_SET_ANYWHERE"),
        ("method/bsdef", "lag: 3", "", "needs a _target_"),
        ("method/mine", "defaults: [enkf]\nlag: 3", "method=mine", "method.lag is not a setting"),
        ("method/mine", "defaults: [enkf]\n_by_model_: [{model: a, lag: 3}]", "method=mine", "gives lag"),
        (
            "model/mine",
            "# @package _global_\ndim: 3",
            "model=mine",
            "sets dim, but it can set only the model",
        ),
        ("experiment/x", "# @package _global_\nmodel: {force: 3}", "experiment=x", "model.force is not a"),
        ("experiment/x", "# @package _global_\ntitel: A", "experiment=x", "titel is not a key"),
        ("experiment/x", "title: A", "experiment=x", "sets nothing"),
        ("experiment/x", "include: [x]", "experiment=x", "includes itself"),
        ("experiment/x", "sweeps: [3]", "experiment=x", "must hold keys"),
        ("unused", "", "--config-name nope", "there is no nope.yaml"),
        ("unused", "", "--info", "--info is not supported"),
        ("unused", "", "--hydra-help", "--hydra-help is not supported"),
        ("unused", "", "--resolve", "with --cfg job"),
        ("unused", "", "--cfg job -p nope", "--package nope"),
        ("unused", "", "~seeds", "~seeds is not supported"),
        ("unused", "", "describe bsfed", "did you mean bsdef"),
        ("unused", "", "list filters", "expected one of methods"),
    ],
)
def test_nothing_is_ignored_in_silence(call, name, text, line, message):
    write(name, text)
    code, _, err = call(line)
    assert (code, message in err, err.count("\n"), os.listdir()) == (2, True, 1, [OWN]), err


@pytest.mark.parametrize("defaults", ["", "defaults: [config, _self_]\n"])
def test_hydras_own_keys_get_a_note(call, defaults):
    write("mine", defaults + "hydra: {run: {dir: here}, mode: MULTIRUN}")
    code, out, err = call("-cn mine --cfg job --package method.name")
    assert (code, yaml.safe_load(out), err.count("\n")) == (0, "bsdef", 1)
    assert "hydra.run.dir has no effect" in err


@pytest.mark.parametrize(("encoding", "code"), [("utf-8-sig", 0), ("utf-16", 2), ("cp1252", 2)])
def test_config_files_are_utf8(call, encoding, code):
    write("experiment/study", STUDY + "    title: Tödter")
    path = Path(OWN, "experiment/study.yaml")
    path.write_bytes(path.read_text().encode(encoding))
    status, _, err = call("experiment=study --cfg job")
    assert (status, "not in UTF-8" in err) == (code, code == 2)


def test_the_papers_counts_reach_python_callers():
    class Mine(EnsembleKalmanFilter):
        pass

    for method in ("enkf", Mine, EnsembleKalmanFilter(inflation=1.1)):
        assert len(pipeline.Online(models.lorenz96(15), method).belief.points) == 5000
    assert len(pipeline.Online(models.lorenz96(15), "enkf", samples=7).belief.points) == 7
    assert len(pipeline.Online(models.lorenz96(16), "enkf").belief.points) == 10_000


def test_list_has_a_line_for_each_option(call):
    write("method/mine", "# My own.\ndefaults: [enkf]")
    lines = [line.split(None, 1) for line in call("list")[1].splitlines() if line.startswith("  ")]
    assert len(lines) == len(list(CONF.glob("*/*.yaml"))) + 1
    assert all(len(line) == 2 for line in lines)
    assert ["mine", "My own."] in lines


def test_describe_explains_each_setting(call):
    out = " ".join(call("describe letkf synthetic")[1].split())
    assert "method.radius=null Distance at which" in out
    assert "model.alpha=2.0" in out
    assert "experiment=synthetic" in out


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("filterbench meth", ["method.", "method="]),
        (
            "filterbench method=enkf,e",
            [f"method=enkf,{n}" for n in ("eakf", "ekf", "engmf", "enkf", "ensf", "etkf")],
        ),
        ("filterbench method=letkf method.r", ["method.radius=", "method.rotate=", "method.rtps="]),
        ("filterbench model.for", ["model.forcing="]),
        ("filterbench describe lorenz6", ["lorenz63"]),
        ("filterbench -cd own experiment=min", ["experiment=mine"]),
        ("filterbench data=", []),
    ],
)
def test_completion(line, expected):
    Path("own/experiment").mkdir(parents=True)
    Path("own/experiment/mine.yaml").touch()
    assert candidates(line) == expected


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
def test_completion_in_bash():
    script = """
        filterbench() { "$PYTHON" -m pipeline.run "$@"; }
        eval "$(filterbench -sc install=bash)"
        COMP_WORDBREAKS=' =' COMP_LINE='filterbench dim=4 method=le' COMP_POINT=27
        _filterbench filterbench
        echo "[${COMPREPLY[*]}]"
    """
    environment = {**os.environ, "PYTHON": sys.executable}
    assert subprocess.check_output(["bash", "-c", script], text=True, env=environment) == "[letkf ]\n"
