"""The frozen suites, their recorded rows, and the ranking."""

import math
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pipeline
from pipeline.commands.recording import computed, is_stale
from pipeline.config.compose import Groups
from pipeline.suites.definitions import TRACKS, Row, frozen, plan_for, rows_of
from pipeline.suites.ranking import is_lost, ranking, ratios_of
from pipeline.tuning.recorded import read_entries

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples/local_enkf.py"
ONE_ROW = ["suite", "quick", "problem=paper_lorenz96"]


@pytest.fixture
def suite(capsys):
    def call(*words):
        code = pipeline.run.main([*words, "cluster=serial", "store=s.zarr"])
        return code, *capsys.readouterr()

    return call


def test_no_recorded_row_is_stale():
    """If this fails, run `python -m pipeline.commands.recording`."""
    assert [key for key, entry in read_entries().items() if is_stale(entry)] == []


def test_a_new_revision_makes_the_rows_of_that_method_stale(monkeypatch):
    monkeypatch.setitem(pipeline.cells.revisions.REVISIONS["method"], "etkf", 99)
    assert {entry["method"] for entry in read_entries().values() if is_stale(entry)} == {"etkf"}


def test_quick_is_a_part_of_core_which_is_recorded_in_full():
    assert set(rows_of("quick")) < set(rows_of("core"))
    wanted = {
        (*row, method, track) for row in rows_of("core") for method in row.competitors for track in TRACKS
    }
    assert wanted - read_entries().keys() == set()


def test_no_row_that_counts_spends_more_than_its_budget():
    table = pipeline.leaderboard().query("method not in ('var3d', 'climatology')")  # their climate is free
    assert all(map(is_lost, table[table.runs > 1.1 * table.budget].itertuples()))


@pytest.mark.parametrize(
    "problem", [name for name, each in frozen()["problems"].items() if "competitors" not in each]
)
def test_the_data_of_a_problem_are_frozen(problem):
    assert len(plan_for(Groups(), Row(problem, 40), {"method": ["pf"]}, 0).jobs) == 1


# These runs are short or not chaotic, so the rounding of another processor does not grow.
@pytest.mark.parametrize(
    ("problem", "method", "track"),
    [
        ("paper_lorenz96", "letkf", "default"),
        ("paper_lorenz96", "etkf", "tuned"),
        ("double_well", "pf", "default"),
    ],
)
def test_a_recorded_row_is_computed_again(problem, method, track):
    recorded = read_entries()[problem, 40, method, track]
    entry = computed(Row(problem, 40), method, track, Path("s.zarr"))
    assert entry["settings"] == recorded["settings"]
    np.testing.assert_allclose(entry["errors"], recorded["errors"], rtol=1e-3)


def entries(**errors):
    rows = [
        {
            "problem": problem,
            "budget": 1,
            "method": method,
            "errors": each,
            "lost": 0,
            "note": "",
            "score": each[0] or math.nan,
        }
        for method, by_problem in errors.items()
        for problem, each in zip("pq", by_problem, strict=True)
    ]
    return pd.DataFrame(rows)


def test_the_aggregate_is_the_geometric_mean_and_a_lost_row_counts_as_four():
    table = entries(
        a=[[1.0] * 5, [3.0] * 5], b=[[2.0] * 5, [2.0] * 5], c=[[1.0] * 5, [None] * 5], d=[[9.0] * 5] * 2
    )
    ranked = ranking(ratios_of(table, [Row("p", 1), Row("q", 1)]))
    assert ranked.method.tolist() == ["a", "b", "c", "d"]
    np.testing.assert_allclose(ranked["aggregate"], [1.5**0.5, 2**0.5, 2, 4])
    assert ranked.lost.tolist() == [0, 0, 1, 2]


def test_a_new_filter_is_placed_and_no_rival_runs(suite):
    code, out, _ = suite(*ONE_ROW, f"method={EXAMPLE}")
    assert code == 0
    assert "local_enkf ←" in out
    assert pipeline.scores("s.zarr").method.tolist() == ["local_enkf"]
    table = pipeline.leaderboard("s.zarr").query("suite == 'quick' and problem == 'paper_lorenz96'")
    (own,) = table[~table.recorded].itertuples()
    assert own.score == pytest.approx(pipeline.scores("s.zarr").rmse[0], rel=1e-5)
    assert own.runs == 40
    ranked = pd.read_csv("s.suite/quick_default_ranking.csv").set_index("method")["aggregate"]
    assert ranked["local_enkf"] == pytest.approx(
        own.score / table.query("track == 'default'").score.min(), rel=1e-4
    )
    assert Path("s.suite/quick_profile.png").stat().st_size > 5000


def test_a_filter_that_spends_more_than_its_pilot_showed_loses_the_row(suite):
    Path("greedy.py").write_text(
        "def step(model, belief, observation, rng):\n"
        "    for _ in range(1 if observation.time < 45 * model.dt else 20):\n"
        "        points = model.advance(belief.points, observation.start, observation.time, rng)\n"
        "    return points\n"
    )
    _, out, _ = suite(*ONE_ROW, "method=greedy.py")
    assert "overspent" in out
    assert pd.read_csv("s.suite/quick_default_ranking.csv").set_index("method")["aggregate"]["greedy"] == 4


def test_a_built_in_method_meets_its_own_record(suite):
    suite(*ONE_ROW, "method=etkf", "report=false")
    table = pipeline.leaderboard("s.zarr").query("problem == 'paper_lorenz96' and budget == 40")
    scores = table.query("suite == 'quick' and method == 'etkf' and track == 'default'").score
    assert len(scores) == 2
    assert scores.max() == pytest.approx(scores.min(), rel=1e-3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("suite", "quick or core"),
        ("suite slow", "quick or core"),
        ("suite quick method=etkf seeds=2", "frozen"),
        ("suite quick method=etkf model.dt=1", "frozen"),
        ("suite quick method=etkf problem=qg", "sakov2008"),
        ("suite quick method=etkf budget=7", "10"),
        ("suite quick method=etkf method.radius=2", "not a setting"),
        ("suite quick method=etkf search.inflation=[1,2]", "trials=24"),
    ],
)
def test_a_suite_refuses_what_would_change_it(suite, words, message):
    code, _, err = suite(*words.split())
    assert code == 2
    assert message in err


def test_an_experiment_can_take_the_recorded_settings(cli):
    line = "experiment=sakov2008 model.steps=420 seeds=1 method=letkf budget=10 trials=recorded"
    result = cli(f"--cfg job {line}")
    assert f"radius: {read_entries()['sakov2008', 10, 'letkf', 'tuned']['searched']['radius']}" in result.out


def test_the_manual_has_the_recorded_scores():
    """If this fails, run `python docs/tables.py`."""
    tables = runpy.run_path(str(ROOT / "docs/tables.py"))
    assert [page.name for page in tables["PAGES"] if tables["written"](page) != page.read_text("utf-8")] == []
