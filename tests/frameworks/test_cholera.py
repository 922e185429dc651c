"""The study of cholera in Dhaka, as its page runs it. pypomp is installed for its data alone."""

import runpy
from pathlib import Path

import pytest

import pipeline

STUDY = Path(__file__).parents[2] / "examples" / "cholera"


def test_the_command_finds_the_published_log_likelihood(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(STUDY / "data.py"))
    assert cli("data=cholera.csv method=pf seeds=4", f"model={STUDY / 'model.py'}").code == 0
    # One run has a deviation of 0.7, and its logarithm is biased low.
    assert float(pipeline.load("s.zarr").loglik.sum("time").mean()) == pytest.approx(-3747.7, abs=1.5)
