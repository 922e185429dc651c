"""The search for settings, and budgets of model runs."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import models
import pipeline
from filters import Search
from models.model import Twin
from pipeline.cells.record import GivingUp
from pipeline.cells.segments import SeedRun
from pipeline.tuning.budget import Problem
from pipeline.tuning.trials import searching

# A random walk whose steps and observations have the deviations 1 and 2. Its Kalman gain settles at this.
GAIN = (np.sqrt(17) - 1) / 8
WALK = """
import models

def build():
    return models.discrete(lambda x: x, 1.0, dim=1, obs_std=2.0, prior_std=1.0, steps=300)
"""
NUDGE = """
from typing import Annotated
import numpy as np
import filters

def step(model, belief, observation, rng, gain: Annotated[float, filters.Search(0.01, 1, log=True)] = 0.95):
    mean = belief.mean + gain * (observation.values - belief.mean)
    return filters.Step(filters.Mixture(np.ones(1), mean[None], [[[1.56]]]), innovations=np.zeros(1))
"""
SEARCH = "model=walk.py method=nudge.py trials=12 seeds=3"


@pytest.fixture
def files():
    Path("walk.py").write_text(WALK)
    Path("nudge.py").write_text(NUDGE)


def walk(steps=300):
    return models.discrete(lambda x: x, 1.0, dim=1, obs_std=2.0, prior_std=1.0, steps=steps)


def found_on(space, error_of, count=24):
    rounds, errors, trials = searching(space, count, Problem(models.linear(dim=40, steps=500)), 0), None, []
    while True:
        try:
            trials += (new := rounds.send(errors))
        except StopIteration as end:
            return end.value, trials
        errors = [np.full(len(trial.seeds), error_of(**trial.settings)) for trial in new]


@given(st.floats(1.5, 15), st.floats(0.1, 0.9), st.integers(1, 30))
def test_a_search_has_its_number_of_trials_within_the_space(radius_star, share_star, count):
    space = {"radius": Search(1, 20, log=True), "share": Search(0, 1), "lag": Search(1, 3, whole=True)}

    def error(radius=4.0, share=0.5, lag=1):
        return 1 + np.log(radius / radius_star) ** 2 + (share - share_star) ** 2

    found, trials = found_on(space, error, count)
    assert len(found.trials) == count
    assert found.trials[0][0] == {}
    assert error(**found.settings) == min(error for _, error in found.trials)
    for settings, _ in found.trials[1:]:
        assert 1 <= settings["radius"] <= 20
        assert 0 <= settings["share"] <= 1
        assert settings["lag"] in (1, 2, 3)
    assert min(trial.seeds.min() for trial in trials) > 2**62  # a sweep refuses such seeds
    if count >= 24:
        assert error(**found.settings) < 1.06


def test_a_best_value_on_an_edge_is_warned_of_and_one_inside_is_not():
    space = {"radius": Search(1, 20, log=True)}
    assert "radius" in found_on(space, lambda radius=4.0: 1 / radius)[0].warnings[0]
    assert found_on(space, lambda radius=2.0: 1 + (radius - 5) ** 2)[0].warnings == []


def test_the_search_finds_the_kalman_gain(files):
    assert pipeline.search(walk(), "nudge.py", 12)["gain"] == pytest.approx(GAIN, abs=0.05)


def test_without_a_truth_the_forecasts_decide(files):
    """The error at the same time would be least with a gain of 1."""
    y = walk(600).simulate(0).observations
    assert pipeline.search(walk(), "nudge.py", 12, observations=y)["gain"] == pytest.approx(GAIN, abs=0.1)


def test_given_settings_stay_fixed_and_ranges_can_be_replaced():
    model = models.lorenz96(8, "identity", obs_std=1.0, steps=30)
    with pytest.warns(UserWarning, match="edge"):
        best = pipeline.search(model, "etkf", 16, samples=10, ranges={"inflation": (0.5, 0.9)})
    assert best == {"samples": 10, "inflation": pytest.approx(0.9, abs=0.02)}
    assert "radius" not in pipeline.search(model, "etkf", 2, samples=10)
    assert pipeline.search(model, "letkf", 3, samples=10, radius=2.5)["radius"] == 2.5


@pytest.mark.slow
def test_a_sweep_searches_as_python_does_and_shows_only_the_winner(cli, files):
    result = cli(SEARCH)
    assert result.code == 0
    assert "nudge tuned" in result.out
    scores = pipeline.scores("s.zarr")
    assert len(scores) == 1
    assert scores.runs[0] == 3
    assert pipeline.load("s.zarr").seed.values.tolist() == [0, 1, 2]
    gain = pipeline.search(walk(), "nudge.py", 12)["gain"]
    assert cli(f"model=walk.py method=nudge.py method.gain={gain} seeds=3 store=plain.zarr").code == 0
    assert pipeline.scores("plain.zarr").rmse[0] == scores.rmse[0]


def test_a_trial_stops_once_it_cannot_win():
    model = walk()
    run = SeedRun(model, pipeline.train(model, "kalman"), 0, Twin(model, 0), giving_up=GivingUp(0, 0.5))
    errors = run.segment().record["rmse"]
    finished = np.count_nonzero(errors == errors)
    assert errors[: finished - 1].sum() <= 0.5 * 300 < errors[:finished].sum()


@pytest.mark.slow
def test_a_search_resumes(cli, files, h):
    cli(SEARCH)
    stored = h.leaves()
    assert "Computed" not in cli(SEARCH).err
    for name, leaf in h.leaves().items():
        assert leaf.identical(stored[name])


@pytest.mark.slow
def test_the_workers_change_no_trial(cli, files, launch, h):
    cli(SEARCH, "store=serial.zarr")
    h.finish(launch(f"{SEARCH} cluster.workers=2"))
    h.assert_same_bits("serial.zarr", "s.zarr")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("method=etkf trials=4 search.radius=[1,8]", "radius"),
        ("method=etkf trials=4 search.inflation=[2,1]", "lower end"),
        ("method=etkf trials=4 search.inflation=3", "two numbers"),
        ("method=etkf trials=4 search.inflation=[1,2] method.inflation=1.1", "both given and searched"),
        ("method=etkf search.inflation=[1,2]", "trials"),
        ("method=etkf trials=-1", "trials"),
        ("method=etkf budget=0", "budget"),
        ("method=ukf budget=10", "21 model runs"),
    ],
)
def test_a_bad_search_or_budget_names_its_cause(cli, line, message):
    result = cli(f"model=lorenz96 dim=10 seeds=1 {line}")
    assert result.code == 2
    assert message in result.err


@pytest.mark.filterwarnings("ignore:.*suspect")
@pytest.mark.parametrize("method", ["etkf", "letkf", "pf", "apf", "ienks", "lienks", "bsdef"])
def test_a_budget_is_nearly_used_up_and_not_exceeded(method):
    model = models.lorenz63(steps=80)
    result = pipeline.assimilate(model, model.simulate(0).observations, method, budget=120)
    assert 0.75 * 120 < result.model_steps / (80 * 25) < 1.1 * 120


def test_a_climate_is_not_charged_to_the_budget():
    model = models.lorenz63(steps=10)
    assert "scale" in pipeline.search(model, "var3d", 2, budget=5)


@pytest.mark.slow
def test_the_report_has_one_line_for_each_method_and_a_map_of_each_search(cli):
    cli(
        "model=lorenz96 dim=8 obs=identity model.obs_std=1 model.steps=20 method=etkf,enkf budget=6,12 trials=4 seeds=2"
    )
    figure = pipeline.plot_budget("s.zarr")
    assert sorted(text.get_text() for text in figure.legends[0].get_texts()) == ["ETKF", "EnKF"]
    scores = pipeline.scores("s.zarr")
    drawn = [line.get_ydata() for line in figure.axes[0].lines if len(line.get_xdata()) == 2]
    np.testing.assert_allclose(np.sort(np.concatenate(drawn).astype(float)), np.sort(scores.accumulated_rmse))
    assert sum(bool(panel.get_title()) for panel in pipeline.plot_search("s.zarr").axes) == 4
