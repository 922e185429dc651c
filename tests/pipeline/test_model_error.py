"""The `truth` keys, inputs from files, and what is refused before a sweep."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pipeline

QUICK = "model.steps=5 method=ukf,ekf seeds=5"
MODEL = """
    import models

    def build():
        return models.discrete(lambda x, u: 0 * x + u[0], 0.0, obs_std=lambda u: u[1], input_dim=2, prior_std=0)
"""


def test_a_sweep_of_the_model_is_paired_on_one_truth(cli, h):
    result = cli(f"{QUICK} truth.forcing=8 model.forcing=6,8")
    assert "ukf forcing=6" in result.out
    assert "the truth has forcing=8" in result.out
    cli(QUICK, "store=plain.zarr")
    plain = next(iter(h.leaves("plain.zarr").values()))
    assert all(leaf.observation.equals(plain.observation) for leaf in h.leaves().values())
    sweep = pipeline.load("s.zarr")
    assert np.array_equal(sweep.estimate.sel(filter=plain.method, forcing=8).squeeze(), plain.estimate)
    pairs = pipeline.compare(sweep.sel(filter="ukf"))
    assert pairs[["problem", "second"]].to_numpy().tolist() == [["lorenz96, d=10", "ukf forcing=8"]]
    assert pipeline.tune("s.zarr").empty


def test_a_sweep_of_the_truth_makes_a_problem_for_each_value(cli):
    assert cli(f"{QUICK} truth.forcing=7,9 report=true").code == 0
    assert pipeline.compare("s.zarr").problem.tolist() == [
        f"lorenz96, d=10, truth.forcing={f}" for f in (7, 9)
    ]


def test_the_truth_is_another_model(cli, h):
    result = cli(
        "model=two_scale_slow truth=two_scale truth.fast=4 model.steps=3 method=ukf seeds=1 report=true"
    )
    assert (result.code, "the truth is two_scale" in result.out) == (0, True)
    assert h.leaf().truth.shape == (1, 3, 8)
    assert h.leaf().rmse[0, 0] < 0.5  # so the prior was centred on the truth's start


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("truth.force=8", "truth.force is not a setting of the truth"),
        ("truth.diffusion=-1", "truth.diffusion=-1 is not valid"),
        ("truth=nope", "nope is not valid"),
        ("truth=lorenz63", "needs to_state"),
        ("truth.dt=1", "the same dt"),
        ("truth.observe_every=2", "the same number of channels"),
    ],
)
def test_a_truth_that_does_not_fit_is_refused(cli, line, message):
    result = cli(line)
    assert (result.code, message in result.err, os.listdir()) == (2, True, []), result.err


def test_inputs_come_from_a_file(cli, h):
    h.write("m.py", MODEL)
    h.write("o.csv", "t,std,y,level\n1,0.5,1.2,1\n2,,,3\n3,2,2.5,4\n")
    assert cli("model=m.py data=o.csv data.inputs=[level,std] method=kalman").code == 0
    expected = stats.norm.logpdf([1.2, 2.5], [1, 4], [0.5, 2]).sum()
    assert h.leaf().loglik.sum() == pytest.approx(expected)
    namespace = {}
    exec(Path("m.py").read_text(), namespace)
    result = pipeline.assimilate(
        namespace["build"](), pd.read_csv("o.csv"), "kalman", inputs=["level", "std"]
    )
    assert result.loglik.sum() == pytest.approx(expected)
    h.write("o.csv", "t,std,y,level\n1,0.5,1.2,2\n2,,,3\n3,2,2.5,4\n")
    assert "1 to compute" in cli("model=m.py data=o.csv data.inputs=[level,std] method=kalman").err


@pytest.mark.parametrize(
    ("row", "line", "message"),
    [
        ("1,1,1", "", "name their columns with data.inputs"),
        ("1,1,1", "data.inputs=level data.channels=y", "must have shape (2, 2)"),
        ("1,,1", "data.inputs=[level,std]", "an input of observation 2 is missing"),
        ("1,1,", "data.inputs=[level,std]", "an input of observation 2 is missing"),
        ("1,1,0", "data.inputs=[level,std] method=pf", "needs some noise on every channel"),
        ("1,1,-1", "data.inputs=[level,std]", "at observation 2: obs_std"),
        ("1,1,1", "data.inputs=[level,std] truth=m.py", "cannot go with data="),
    ],
)
def test_bad_inputs_are_refused_before_the_sweep(cli, h, row, line, message):
    h.write("m.py", MODEL)
    h.write("o.csv", f"y,level,std\n1,1,1\n{row}\n")
    result = cli(f"model=m.py data=o.csv method=kalman {line}")
    assert (result.code, message in result.err, Path("s.zarr").exists()) == (2, True, False), result.err


def test_an_own_filter_that_needs_residuals_is_refused_before_the_sweep(cli):
    result = cli(f"model=ricker method={Path(__file__).parents[2] / 'examples/half_gain.py'}")
    assert (result.code, "cannot run on model=ricker: it needs Gaussian" in result.err, os.listdir()) == (
        2,
        True,
        [],
    )


def test_a_simulated_row_without_noise_is_refused_before_the_sweep(cli, h):
    h.write("m.py", MODEL.replace("input_dim=2", "inputs=[[1, 1], [1, 0]], steps=2"))
    result = cli("model=m.py method=kalman,pf")
    assert (result.code, "needs some noise on every channel" in result.err) == (2, True)


def test_load_keeps_runs_with_and_without_model_error_apart(cli):
    for truth in ("truth.diffusion=3", ""):
        cli(f"model=linear dim=1 model.steps=5 method=kalman seeds=2 {truth}")
    sweep = pipeline.load("s.zarr")
    assert sweep.truth_diffusion.to_numpy().tolist() == [3, None]
    pd.testing.assert_frame_equal(pipeline.scores(sweep), pipeline.scores("s.zarr"))


def test_another_models_different_sensor_gets_a_note(cli, h):
    h.write(
        "t.py", "import models\n\ndef build(steps=1):\n    return models.lorenz96(obs='abs', steps=steps)"
    )
    result = cli("truth=file truth.path=t.py model.steps=2 method=ukf seeds=1")
    assert (result.code, "differ in what they observe" in result.err) == (0, True), result.err
