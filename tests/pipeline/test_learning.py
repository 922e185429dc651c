"""Training, forecasts, fits of several series, and members that are shared among workers."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import filters
import models
import pipeline
from filters.particle.pf import ParticleFilter

LEARNER = """
    import numpy as np, filters

    class Learner(filters.Filter):
        def train(self, model, simulations, rng):
            with open("trainings.txt", "a") as log:
                log.write("once\\n")
            return {"file": next(simulations).truth}

        def start(self, model, rng):
            return self.trained["file"]

        def step(self, model, belief, observation, rng):
            return belief
"""


def test_a_cell_is_trained_once_on_seeds_of_its_own(cli, h):
    h.write("learner.py", LEARNER)
    line = "model=linear dim=1 model.steps=5 method=learner.py"
    done = cli(line, "seeds=3", "cluster=local")
    assert "training CPU s" in done.out, done.err
    assert cli(line, "seeds=5").code == 0
    assert Path("trainings.txt").read_text() == "once\n"
    leaf, unseen = h.leaf(), models.linear(dim=1, steps=5).simulate(2**62 + 1).truth
    np.testing.assert_allclose(leaf.estimate, unseen.mean())
    assert pipeline.scores("s.zarr").training_model_steps[0] == 5
    assert cli(line, "seeds=5", "recompute=true").code == 0
    assert Path("trainings.txt").read_text() == "once\n" * 2


def test_a_training_that_fails_fails_its_runs_alone(cli, h):
    h.write("learner.py", LEARNER.replace("return {", "return 1 / 0, {"))
    done = cli("model=linear dim=1 method=learner.py,kalman seeds=2")
    assert (done.code, h.done()) == (1, 2)
    assert "in training: ZeroDivisionError" in done.err


def test_a_trained_method_is_reused_from_python(h):
    h.write("learner.py", LEARNER)
    method = pipeline.train(model := models.linear(dim=1), "learner.py")
    assert (
        pipeline.assimilate(model, [0.1], method).estimate[0]
        == pipeline.Online(model, method).update(0.1).mean
    )
    assert Path("trainings.txt").read_text() == "once\n"


def walk(noise=0.5, steps=60):
    return models.discrete(lambda x: 0.8 * x, noise, obs_std=0.5, dim=1, steps=steps)


def test_a_fit_trains_once_and_its_results_use_that_training():
    trainings = []

    class Learner(ParticleFilter):
        def train(self, model, simulations, rng):
            trainings.append(model)
            return {"count": len(trainings)}

    series = [walk(steps=10).simulate(seed).observations[:, 0] for seed in (1, 2)]
    fitted = pipeline.fit(walk, series, {"noise": (0.1, 2)}, Learner(samples=200))
    assert (len(fitted.results), len(trainings)) == (2, 1)


@pytest.mark.parametrize("has_truth", [True, False])
def test_forecasts_agree_with_the_closed_form(has_truth):
    _, _, truth, y = walk().simulate(0)
    result = pipeline.assimilate(walk(), y, "kalman", truth=truth if has_truth else None, forecast=3)
    for lead in (1, 3):
        mean, decay = 0.8**lead * result.estimate.values[:-lead, 0], 0.64**lead
        std = np.sqrt(
            decay * result.spread.values[:-lead, 0] ** 2 + 0.25 * (1 - decay) / 0.36 + 0.25 * (not has_truth)
        )
        z = ((truth if has_truth else y)[lead:, 0] - mean) / std
        crps = std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
        own = result.sel(lead=lead)
        np.testing.assert_allclose(own.forecast_rmse[:-lead], np.abs(z) * std, atol=0.08)
        assert own.forecast_crps.mean() == pytest.approx(crps.mean(), rel=0.02)
        assert own.forecast_rmse[-lead:].isnull().all()
    plain = pipeline.assimilate(walk(), y, "kalman")
    assert result.model_steps == plain.model_steps


def test_a_sweep_draws_its_forecasts_and_they_change_no_estimate(cli, h):
    line = "model=linear dim=2 model.steps=8 method=etkf seeds=2"
    assert cli(line, "forecast=2", "report=true").code == cli(line, "store=plain.zarr").code == 0
    assert Path("s.report/linear_forecasts.pdf").exists()
    np.testing.assert_array_equal(h.leaf().estimate, h.leaf("plain.zarr").estimate)
    assert pipeline.load("s.zarr").lead.values.tolist() == [1, 2]


def test_one_parameter_is_fitted_across_several_series(cli, h):
    series = [walk(steps=count).simulate(count).observations[:, 0] for count in (15, 25, 20)]

    def loglik(noise):
        total = 0.0
        for y in series:
            powers = 0.8 ** np.arange(1, len(y) + 1)
            response = np.tril(powers[:, None] / powers)
            cov = np.outer(powers, powers) + noise**2 * response @ response.T + 0.25 * np.eye(len(y))
            total += stats.multivariate_normal(cov=cov).logpdf(y)
        return total

    best = optimize.minimize_scalar(lambda noise: -loglik(noise), bounds=(0.1, 2))
    fitted = pipeline.fit(walk, series, {"noise": (0.1, 2)}, "kalman")
    assert (fitted.estimate["noise"], fitted.loglik) == pytest.approx((best.x, -best.fun), abs=2e-3)
    assert [len(each.time) for each in fitted.results] == [15, 25, 20]
    h.write(
        "own.py",
        "import models\ndef build(noise=1.0): return models.discrete(lambda x: 0.8*x, noise, obs_std=0.5)",
    )
    pd.concat(pd.DataFrame({"ship": name, "y": y}) for name, y in zip("abc", series, strict=True)).to_csv(
        "y.csv", index=False
    )
    line = "model=own.py data=y.csv data.group=ship method=kalman fit.noise=[0.1,2]"
    assert cli(line, "report=true").code == cli(line, "fitting.pooled=false", "store=apart.zarr").code == 0
    np.testing.assert_allclose(pipeline.fits("s.zarr").estimate, [best.x] * 3, atol=2e-3)
    assert pipeline.fits("apart.zarr").estimate.nunique() == 3


SLOW = """
    import os, time, numpy as np, models

    def move(x):
        time.sleep(0.004 * len(x))
        with open(f"{os.getpid()}.sizes", "a") as log:
            log.write(f"{len(x)}\\n")
        return np.sin(x) + x[..., ::-1] / 3

    def build():
        return models.discrete(move, 0.2, dim=2, steps=6, compile=False)
"""


def test_the_members_of_an_expensive_model_are_shared_without_changing_a_bit(cli, h):
    h.write("slow.py", SLOW)
    line = "model=slow.py method=etkf method.samples=22 seeds=1"
    assert cli(line, "store=alone.zarr").code == cli(line, "cluster=local", "cluster.workers=2").code == 0
    h.assert_same_bits("s.zarr", "alone.zarr")
    workers = [path for path in Path().glob("*.sizes") if path.stem != str(os.getpid())]
    assert sorted(path.read_text().split().count("11") for path in workers) == [5, 6]


def test_the_health_check_makes_no_model_run_that_the_cost_leaves_out():
    runs = []
    model = models.discrete(lambda x: runs.append(len(x)) or 0.8 * x, 0.5, dim=1, compile=False)

    def forecasting(model, belief, observation, rng):
        return model.advance(belief.points.copy(), observation.start, observation.time, rng)

    pipeline.assimilate(model, [0.1], forecasting)
    for step, most in ((forecasting, 30), (lambda model, belief, observation, rng: belief, 384)):
        runs.clear()
        result = pipeline.assimilate(model, [0.1, 0.3, -0.2], step, samples=10)
        assert result.model_steps == sum(runs) == most


def test_a_helper_that_is_called_train_is_left_alone():
    class Own(filters.SamplingFilter):
        def train(self, points):
            return points + 1

        def step(self, model, belief, observation, rng):
            return self.train(0 * belief.points)

    assert pipeline.assimilate(walk(), [1.0], Own).estimate == pytest.approx(1)
