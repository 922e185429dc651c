import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import models
import pipeline
from pipeline.scoring.comparisons import leaders, verdict_of
from pipeline.scoring.totals import Totals, interval
from pipeline.store.reader import open_leaves

LINEAR = "model=linear dim=2 model.steps=12"
FLAKY = """
import numpy as np
import pandas as pd

def step(model, belief, observation, rng, fate="fine"):
    points = model.advance(belief.points, observation.start, observation.time, rng)
    if fate == "blow_up" and observation.values[0] > 1:
        return points * np.nan
    return 50 + 1e-3 * points if fate == "wander" else points
"""


@pytest.mark.parametrize(("seeds", "least"), [(5, 0.86), (20, 0.92), (100, 0.925)])
def test_intervals_cover_the_true_accumulated_rmse(seeds, least):
    rng, hits = np.random.default_rng(seeds), 0
    for _ in range(600):
        # Skewed, and correlated within a run. The mean square is 1 at each of the 8 times.
        squares = rng.gamma(4, 1 / 4, (seeds, 1)) * rng.chisquare(3, (seeds, 8)) / 3
        sums = {"runs": np.ones(seeds), "squared_error": squares, "known": np.ones_like(squares)}
        _, low, high = Totals(sums, {}, 0, np.nan).score("accumulated_rmse")
        hits += low <= 8 <= high
    assert least < hits / 600 < 0.975


def test_the_interval_of_a_mean_is_students():
    from scipy import stats

    values = np.random.default_rng(0).normal(size=30)
    _, low, high = interval(lambda counts: counts @ values / 30, 30)
    np.testing.assert_allclose([low, high], stats.ttest_1samp(values, 0).confidence_interval(), atol=0.03)


def test_scores_follow_their_definitions_and_kalman_is_calibrated(cli, h):
    cli(LINEAR, "method=kalman", "seeds=900", "burn_in=0.2")
    row, leaf = pipeline.scores("s.zarr").iloc[0], h.leaf().isel(time=slice(2, None))
    errors = (leaf.estimate - leaf.truth) ** 2
    assert row.accumulated_rmse == pytest.approx(float(np.sqrt(errors.mean(["seed", "state"])).sum()))
    assert row.rmse == pytest.approx(float(leaf.rmse.mean()))
    assert row.median_rmse == pytest.approx(float(leaf.rmse.mean("time").median()))
    assert row.loglik == pytest.approx(float(leaf.loglik.sum("time").mean()))
    assert row.coverage == pytest.approx(0.95, abs=0.008)
    assert row.spread_over_error == pytest.approx(1, abs=0.03)
    assert row.crps == pytest.approx(float(leaf.spread.mean()) / np.sqrt(np.pi), rel=0.03)
    assert row.lost == 0


def test_pairs_use_shared_seeds_and_say_when_it_is_noise(cli, h):
    cli(LINEAR, "method=kalman", "seeds=40")
    cli(LINEAR, "method=enkf", "method.samples=4,20000", "seed=range(20,60)")
    cli(LINEAR, "method=ukf", "seed=0,1,2")
    pairs = pipeline.compare("s.zarr").set_index(["first", "second"])
    assert pairs.verdict["kalman", "enkf samples=4"] == "kalman is better"
    assert pairs.verdict["kalman", "enkf samples=20000"] == "within the noise"
    assert pairs.verdict["kalman", "ukf"] == "too few seeds to tell"
    assert pairs.verdict["enkf samples=4", "ukf"] == "no shared score"
    shared = (
        pipeline.scores(pipeline.load("s.zarr").sel(seed=range(20, 40))).set_index("label").accumulated_rmse
    )
    row = pairs.loc["kalman", "enkf samples=4"]
    assert (row.seeds, row.difference) == (20, pytest.approx(shared["kalman"] - shared["enkf samples=4"]))


def test_tuning_is_scored_on_other_seeds(cli):
    assert "Fair tuning" in cli(LINEAR, "method=ukf", "method.inflation=0.5,1,2", "seeds=20").out
    (row,) = pipeline.tune("s.zarr").itertuples()
    held_out = pipeline.scores(pipeline.load("s.zarr").sel(inflation=1, seed=range(1, 20, 2)))
    assert (row.best, row.value) == ("ukf inflation=1", pytest.approx(held_out.accumulated_rmse[0]))


def test_lost_runs_are_counted_and_shown(cli, h):
    h.write("flaky.py", FLAKY)
    result = cli(LINEAR, "method=flaky.py", "method.fate=fine,blow_up,wander", "seeds=12")
    fine, blown, wandering = pipeline.scores("s.zarr").itertuples()
    assert result.code == 0
    assert (fine.lost, wandering.lost, wandering.diverged) == (0, 12, 0)
    assert wandering.accumulated_rmse > 500
    assert 0 < blown.diverged == blown.lost < 12
    assert re.search(rf"†‡ +{blown.suspect}/12 +{blown.lost}/12", result.out)
    assert fine.suspect < blown.lost <= blown.suspect < wandering.suspect == 12
    assert pipeline.compare("s.zarr").diverged[0] == blown.diverged


@pytest.mark.parametrize(
    ("experiment", "shorter", "published", "slack"),
    [
        ("sakov2008", "model.steps=600 seeds=3 method=enkf,etkf,letkf", [0.22, 0.18, 0.22], 0.15),
        ("sakov2008", "model.steps=600 seeds=3 method=var3d,climatology,ekf", [0.41, 3.6, 0.24], 0.1),
        ("sakov2012", "model.steps=400 seeds=5 method=ienks", [0.31], 0.15),
        ("sakov2012", "model.steps=600 seeds=7 method=enkf,etkf,pf", [0.56, 0.60, 0.28], 0.15),
        ("ensf2023", "seeds=3", [0.193], 0.2),
    ],
)
def test_published_scores_are_reproduced(cli, experiment, shorter, published, slack):
    result = cli(f"experiment={experiment} {shorter}")
    np.testing.assert_allclose(pipeline.scores("s.zarr").median_rmse, published, rtol=slack)
    assert ("published" in result.out) == ("model.steps" not in shorter)


def test_intervals_of_long_runs_hold_both_the_score_and_its_limit():
    squares = np.random.default_rng(0).chisquare(3, (10, 1000)) / 3
    sums = {"runs": np.ones(10), "squared_error": squares, "known": np.ones_like(squares)}
    value, low, high = Totals(sums, {}, 0, np.nan).score("accumulated_rmse")
    assert low < value < 1000 < high < 1020


def test_methods_on_one_problem_share_the_last_burn_in(cli):
    for line, burn_in in [
        ("method=kalman burn_in=0.5", True),
        ("method=ukf", True),
        ("method=ukf burn_in=null", False),
        ("method=kalman burn_in=0.5", True),
    ]:
        assert ("burn-in" in cli(LINEAR, "seeds=5", *line.split()).out) == burn_in
        scores = pipeline.scores("s.zarr").rmse
        assert scores.max() == pytest.approx(scores.min())
    assert len(pipeline.compare("s.zarr")) == 1


def test_a_published_score_needs_its_own_burn_in(cli):
    line = "dim=10 method=enkf seeds=1 report=true"
    for more, shown in [
        ("experiment=lorenz96_cubic burn_in=0.5", False),
        ("experiment=lorenz96_cubic", True),
        ("burn_in=0.5", False),
    ]:
        cli(f"{line} {more}")
        assert ("21.21" in Path("s.report/lorenz96_cubic_table.md").read_text()) == shown


def test_a_partly_known_truth_is_scored_where_it_is_known(cli, h):
    h.write("obs.csv", "t,a,b,x,z\n0.1,1,1,1,\n0.2,2,0,2,\n0.3,1,0,,\n")
    cli("model=linear dim=2 method=kalman data=obs.csv data.truth=[x,z]")
    row, errors = pipeline.scores("s.zarr").iloc[0], abs(h.leaf().estimate[0, :2, 0] - [1, 2])
    assert row.accumulated_rmse == pytest.approx(float(errors.sum()))
    assert np.isfinite([row.crps, row.coverage, row.spread_over_error]).all()


def test_scores_of_a_slice_are_those_of_the_slice(cli):
    cli(LINEAR, "method=kalman", "seeds=4", "burn_in=0.5")
    sweep = pipeline.load("s.zarr")
    errors = abs(sweep.estimate - sweep.truth).sel(state=1, time=slice(0.55, None))
    for state in (1, [1]):
        assert pipeline.scores(sweep.sel(state=state)).rmse[0] == pytest.approx(float(errors.mean()))
    assert pipeline.scores(sweep.sel(channel=0, seed=2)).runs[0] == 1
    unscored = pipeline.scores(sweep.sel(time=slice(0, 0.3)))
    assert unscored[["accumulated_rmse", "loglik"]].isna().all(axis=None)
    for call in (lambda: pipeline.scores(sweep[["rmse"]]), lambda: pipeline.plot_estimates(sweep, 0, [7])):
        with pytest.raises(models.InputError):
            call()


def test_a_record_stands_only_beside_its_own_problem(cli):
    line = "experiment=bocquet2010 seeds=1 method=etkf method.samples=20"
    assert "record" in cli(line).out
    assert "record" not in cli(line, "model.obs_std=1").out
    assert "record" not in cli(line, "dim=12").out


@pytest.mark.slow
def test_the_frontier_holds_the_cells_that_nothing_beats(cli):
    result = cli("model=linear dim=4 method=enkf,pf,kalman method.samples=5,20,200 seeds=5 report=true")
    assert "frontier" in result.out
    assert Path("s.report/linear_steps.png").exists()
    scores, listed = pipeline.scores("s.zarr"), pd.read_csv("s.report/linear_frontier.csv")
    for cost in ("cpu_seconds", "model_steps"):
        errors, costs = scores.accumulated_rmse, scores[cost]
        unbeaten = [e for e, c in zip(errors, costs, strict=True) if not ((errors < e) & (costs <= c)).any()]
        assert sorted(listed.accumulated_rmse[listed[f"on_{cost}_frontier"]]) == pytest.approx(
            sorted(unbeaten)
        )


def test_a_suspect_cell_is_never_best_without_a_mark(cli, h):
    model = models.linear(1, obs_std=2.0, steps=200)
    np.save("y.npy", model.simulate(0).observations)
    result = cli(
        "model=linear dim=1 model.obs_std=0.5 data=y.npy method=kalman,etkf method.inflation=1,0.5 seeds=6 report=true"
    )
    tables = {name: Path(f"s.report/y_{name}.md").read_text() for name in ("table", "paired", "tuning")}
    assert all("‡" in line for line in tables["table"].splitlines() if "6/6" in line)
    assert tables["table"].count("6/6") == 3
    assert tables["paired"].count("is better") == tables["paired"].count("is better, but suspect") > 0
    assert "‡" in tables["tuning"]
    assert "from time " in result.out


def test_no_interval_from_under_five_seeds(cli):
    result = cli("model=linear dim=1 model.steps=5 method=kalman,etkf method.samples=10 seeds=4")
    assert pipeline.scores("s.zarr").rmse_low.isna().all()
    assert not re.search(r"\[\d.*, ", result.out)


def test_many_equal_methods_are_not_told_apart(cli, h):
    h.write(
        "noisy.py",
        """
        import numpy as np
        def step(model, belief, observation, rng, salt=0):
            return belief.points + np.random.default_rng([salt, rng.integers(2**32)]).normal()
        """,
    )
    cli("model=linear dim=1 model.steps=2 method=noisy.py method.samples=2 method.salt=range(16) seeds=20")
    table = pipeline.compare("s.zarr", "rmse")
    assert ((table.low > 0) | (table.high < 0)).any()
    assert set(table.verdict) == {"within the noise"}


def test_other_cells_do_not_change_a_verdict_and_bold_type_follows_it(cli):
    common = "model=linear dim=2 model.steps=30 seeds=6"
    cli(f"{common} method=kalman,enkf method.samples=4")
    (alone,) = pipeline.compare("s.zarr").itertuples()
    assert alone.verdict == "kalman is better"
    cli(f"{common} model.obs_std=0.3,0.4,0.6,0.7 method=kalman,ukf,ekf")
    among = pipeline.compare("s.zarr").query(
        "first_cell == @alone.first_cell and second_cell == @alone.second_cell"
    )
    assert among.p_value.tolist() == [alone.p_value]
    cells = [leaf for leaf in open_leaves("s.zarr") if leaf.method in ("kalman", "enkf")]
    assert [leaf.method for leaf in leaders(cells)] == ["kalman"]


def test_a_loss_on_every_seed_is_a_loss_however_uneven():
    differences = np.array([0.01, 0.02, 0.01, 0.03, 0.01, 2.0])
    assert verdict_of(differences, 0.2) == "worse"
    assert verdict_of(-differences, 0.2) == "better"
    assert verdict_of(differences * [1, -1, 1, -1, 1, 1], 0.2) == "within the noise"
    assert verdict_of(differences[:4], 0.2) == "too few seeds to tell"


@given(st.lists(st.floats(0.01, 100), min_size=5, max_size=12))
def test_the_interval_of_a_mean_stays_among_its_runs(errors):
    totals = Totals({"runs": np.ones(len(errors)), "rmse": np.array(errors)}, {}, 0, np.nan)
    value, low, high = totals.score("rmse")
    assert min(errors) * (1 - 1e-12) <= low <= value <= high <= max(errors) * (1 + 1e-12)


def test_a_missing_interval_has_its_reason(cli):
    shown = cli(LINEAR, "method=etkf", "method.inflation=1,1.1", "seeds=4").out
    assert "no interval if fewer than 5" in shown
    for table, seeds in ((pipeline.scores("s.zarr"), 4), (pipeline.tune("s.zarr"), 2)):
        assert set(table.note) == {f"an interval needs 5 finished seeds, and there are {seeds}"}
