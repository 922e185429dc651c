"""Fits against closed forms, statsmodels and ArviZ, in Python and on a real cluster."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from statsmodels.datasets import nile

import models
import pipeline
from pipeline.cells.fitting import Fitting
from pipeline.fitting.chains import effective_size, rhat

with warnings.catch_warnings(action="ignore"):
    import arviz

EXAMPLES = Path(__file__).parents[2] / "examples"
Y = np.random.default_rng(0).normal(2.0, 1.5, 25)
BOUNDS = {"mean": (-5, 5), "std": (0.8, 20)}


def independent(mean=0.0, std=1.0, unused=0.0):
    """Independent draws from N(mean, std²), of which a variance of 0.25 is the sensor's."""
    return models.discrete(lambda x: 0 * x + mean, np.sqrt(std**2 - 0.25), obs_std=0.5, dim=1)


def closed_form():
    count, mean, std = len(Y), Y.mean(), Y.std()
    half = std * np.sqrt(np.exp(3.8415 / count) - 1)

    def fall(s):
        return count * (np.log(s / std) + 0.5 * (std / s) ** 2 - 0.5) - 1.92075

    ends = {"mean": (mean - half, mean + half), "std": (brentq(fall, 0.1, std), brentq(fall, std, 10))}
    return {"mean": mean, "std": std}, ends, -count * (np.log(std) + 0.5 + 0.5 * np.log(2 * np.pi))


@pytest.mark.parametrize(
    ("method", "settings", "slack"), [("kalman", {}, 0.004), ("pf", {"samples": 10_000}, 0.1)]
)
def test_the_estimates_and_profile_intervals_of_a_normal_sample(method, settings, slack):
    fitted, (estimate, ends, loglik) = pipeline.fit(independent, Y, BOUNDS, method, **settings), closed_form()
    assert fitted.estimate == pytest.approx(estimate, abs=slack)
    for name in BOUNDS:
        assert fitted.interval[name] == pytest.approx(ends[name], abs=slack)
    assert (fitted.loglik, fitted.aic / 2) == pytest.approx((loglik, 2 - loglik), abs=3 * slack)
    assert (0.03 < fitted.loglik_std < 0.6) if method == "pf" else fitted.loglik_std == 0
    assert fitted.notes == []


@pytest.mark.parametrize(
    ("method", "settings", "slack"), [("kalman", {}, 0.004), ("enkf", {"samples": 1000}, 0.15)]
)
def test_bounds_may_be_far_too_wide_and_may_include_no_noise(method, settings, slack):
    def build(mean, std):
        return models.discrete(lambda x: 0 * x + mean, 0.5, obs_std=std, dim=1)

    fitted = pipeline.fit(build, Y + 1000, {"mean": (0, 1e7), "std": (0, 1e4)}, method, **settings)
    ends = closed_form()[1]
    assert np.subtract(fitted.interval["mean"], 1000) == pytest.approx(ends["mean"], abs=slack)
    assert np.hypot(fitted.interval["std"], 0.5) == pytest.approx(ends["std"], abs=slack)
    assert fitted.notes == []


def test_chains_start_at_a_peak_that_is_near_a_bound():
    fitted = pipeline.fit(independent, Y / 1.5 + 1000, {"mean": (0, 1e7)}, "kalman", starts=1, draws=300)
    draws = fitted.result.posterior
    assert (draws.mean(), draws.std()) == pytest.approx((1000 + Y.mean() / 1.5, 0.2), abs=0.04)


def test_a_narrow_ridge_with_a_noisy_likelihood():
    """A line over calendar years, whose intercept and slope have a correlation of −0.99999."""

    def line(intercept, slope):
        return models.discrete(lambda x, t: 0 * x + intercept + slope * (t + 2000), 0.5, obs_std=1.5, dim=1)

    bounds = {"intercept": (-1000, 1000), "slope": (-10, 10)}
    fitted = pipeline.fit(line, Y, bounds, "enkf", samples=1000)
    years = np.arange(len(Y))
    half = 1.96 * np.sqrt(2.5 / (len(Y) * years.var()))
    expected = np.polyfit(years, Y, 1)[0] + np.array([-half, half])
    assert fitted.interval["slope"] == pytest.approx(expected, abs=0.2 * half)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore")
def test_a_curved_ridge_with_a_noisy_likelihood(monkeypatch, seed):
    """The data fix a stationary deviation well, and its two causes badly. The maximum is 0."""
    asked = []

    def exact(mean, memory, noise):
        stationary = noise / np.sqrt(1 - memory**2)
        errors = mean * np.sqrt(1 - memory) / noise, np.log(stationary / 0.5) / 0.15, (memory - 0.9) / 0.2
        return -0.5 * np.square(errors).sum()

    def noisy(model, method, rows, seed):
        return exact(**asked[-1]) + np.random.default_rng(seed).normal(0, 0.04)

    monkeypatch.setattr("pipeline.fitting.objective.log_likelihood", noisy)
    bounds, model = {"mean": (-3, 3), "memory": (0.5, 0.999), "noise": (0.02, 1)}, independent()
    fitted = pipeline.fit(lambda **values: asked.append(values) or model, Y, bounds, "ukf", seed)
    assert (exact(**fitted.estimate), fitted.loglik) == pytest.approx((0, 0), abs=0.25)
    assert fitted.result.profile_loglik.max() < 0.25


def test_the_nile():
    def level(noise, wander):
        return models.discrete(
            lambda x: x, wander**0.5, obs_std=noise**0.5, prior_std=1e7**0.5, prior_time=1871
        )

    flows = nile.load().data.set_index("year")
    fitted = pipeline.fit(level, flows, {"noise": (1e3, 1e5), "wander": (10, 1e4)}, "kalman", starts=1)
    assert fitted.loglik == pytest.approx(-641.58558, abs=1e-5)
    assert list(fitted.estimate.values()) == pytest.approx([15099.7, 1468.5], abs=0.1)
    assert float(pipeline.assimilate(fitted.model, flows, "bsdef").loglik.sum()) == pytest.approx(
        fitted.loglik, abs=0.01
    )


@pytest.mark.parametrize(
    ("build", "bounds", "note"),
    [
        (independent, {"mean": (-5, 1)}, "mean sits on its upper bound"),
        (independent, {"mean": (1.7, 5)}, "cut off by its lower bound"),
        (independent, {"unused": (0, 1)}, "flat in unused"),
        (lambda root: independent(root**2, 1.5), {"root": (-3, 3)}, "starts disagree"),
    ],
)
def test_a_fit_says_when_not_to_trust_it(build, bounds, note):
    with pytest.warns(UserWarning, match=note):
        pipeline.fit(build, Y, bounds, "kalman", starts=6)


def test_a_peak_that_is_a_billionth_of_the_bounds():
    def level(mean):
        return models.discrete(lambda x: 0 * x + mean, 0.0, obs_std=0.01, dim=1)

    fitted = pipeline.fit(level, Y / 150 + 6.4e6, {"mean": (1e6, 1e7)}, "kalman")
    assert fitted.estimate["mean"] == pytest.approx(Y.mean() / 150 + 6.4e6, abs=1e-4)


def test_the_builder_may_refuse_the_middle_of_the_bounds_or_a_bound():
    def noisy(std):
        return models.discrete(lambda x: 0 * x + Y.mean(), 0.0, obs_std=std, dim=1)

    def fading(tau):
        return models.discrete(lambda x: np.exp(-1 / tau) * x, 1.0, dim=1)

    assert pipeline.fit(noisy, Y, {"std": (-10, 5)}, "kalman").estimate["std"] == pytest.approx(Y.std(), 1e-4)
    with pytest.warns(UserWarning, match="lower bound"):
        assert pipeline.fit(fading, [1.0, -1.0] * 6, {"tau": (0, 5)}, "kalman").interval["tau"][0] == 0


def test_values_that_the_builder_refuses_are_impossible():
    assert pipeline.fit(independent, Y - Y.mean(), {"std": (0, 4)}, "kalman").estimate[
        "std"
    ] == pytest.approx(Y.std(), 1e-4)


@pytest.mark.parametrize(
    ("build", "bounds", "method", "message"),
    [
        (independent, {"rate": (0, 1)}, "kalman", "does not fit the parameters rate"),
        (independent, {"mean": (1, 0)}, "kalman", "lower bound comes first"),
        (independent, {"mean": (0, np.inf)}, "kalman", "finite"),
        (independent, {}, "kalman", "needs parameters"),
        (independent(), BOUNDS, "kalman", "must be a function"),
        (independent, BOUNDS, "letkf", "no log-likelihood"),
        (independent, BOUNDS, lambda model, belief, observation, rng: belief, "no log-likelihood"),
        (lambda dt: models.linear(1, dt=dt), {"dt": (0.1, 0.2)}, "kalman", "changes the model's dt"),
        (lambda k: models.discrete(lambda x: k * x**2, 1.0, dim=1), {"k": (-1, 1)}, "kalman", "not linear"),
    ],
)
def test_what_cannot_be_fitted(build, bounds, method, message):
    with pytest.raises(models.InputError, match=message):
        pipeline.fit(build, Y, bounds, method)


@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e6), st.floats(0, 1))
def test_the_unit_cube_covers_the_bounds(low, width, place):
    fitting = Fitting.checked({"a": (low, low + width)}, {})
    assert fitting.values(np.array([[0.0], [1.0]])).ravel().tolist() == [low, low + width]
    assert fitting.point_of(fitting.named(np.array([place]))) == pytest.approx([place], abs=1e-8)


@pytest.mark.slow
def test_the_posterior_of_a_scale_with_a_noisy_likelihood():
    """The search is in the logarithm, so a prior that is not uniform in the scale would shift this."""
    y, stds = Y[:6] - 2, np.linspace(0.6, 6, 2000)
    weights = stds ** -len(y) * np.exp(-0.5 * (y @ y) / stds**2)
    fitted = pipeline.fit(
        independent, y, {"std": (0.6, 6)}, "pf", samples=100, jitter=0, draws=1200, starts=1
    )
    draws = fitted.posterior.posterior["std"]
    assert draws.shape == (4, 1200)
    error = float(draws.std()) / fitted.ess["std"] ** 0.5
    assert float(draws.mean()) == pytest.approx(np.average(stds, weights=weights), abs=3 * error)
    assert abs(np.average(stds, weights=weights / stds) - np.average(stds, weights=weights)) > 5 * error


@pytest.mark.parametrize("apart", [0.0, 0.5])
def test_the_diagnostics_are_those_of_arviz(apart):
    draws = np.random.default_rng(0).standard_t(3, (4, 501))
    for index in range(1, 501):
        draws[:, index] += 0.7 * draws[:, index - 1] + apart * np.arange(4) / 4
    assert rhat(draws) == pytest.approx(arviz.rhat(draws), rel=1e-3)
    assert effective_size(draws) == pytest.approx(arviz.ess(draws), rel=0.05)


def test_the_pendulum_is_fitted_smoothed_and_sampled_in_one_command(cli):
    files = f"model={EXAMPLES / 'pendulum.py'}", f"data={EXAMPLES / 'swing.csv'}"
    result = cli(
        "method=ukf fit.damping=[0,2] smooth=true fitting.draws=40 fitting.starts=1 report=true", *files
    )
    row = pipeline.fits("s.zarr").iloc[0]
    assert row.low < 0.4 < row.high
    assert "have not mixed" in result.out
    posterior = arviz.from_netcdf(next(Path("s.report").glob("posterior_*.nc")))
    assert arviz.summary(posterior, round_to=9)["mean"]["damping"] == pytest.approx(row.posterior_mean)
    estimates = pd.read_csv(next(Path("s.report").glob("estimates_*.csv")))
    assert (estimates.smoothed_spread_2[:-1] < estimates.spread_2[:-1]).all()
    for name in ("profiles.pdf", "fit.tex", "smoothed_estimates.png", "posterior.png"):
        assert Path(f"s.report/swing_{name}").exists()


@pytest.mark.slow
def test_a_killed_fit_resumes_on_a_cluster_with_the_same_results(cli, launch, h):
    line = (
        "model=linear dim=1 model.steps=30 method=kalman,pf method.samples=300 fit.obs_std=[0.05,3] seeds=3"
    )
    line += " fitting.draws=30 fitting.chains=2"
    process = launch(line)
    h.wait_until(lambda: len(list(Path("s.zarr").glob(".pieces/*/*/*.npz"))) > 4)
    process.kill()
    process.wait()
    assert h.done() < 6
    h.finish(launch(line))
    assert cli(line, "store=whole.zarr").code == 0
    h.assert_same_bits("s.zarr", "whole.zarr")
    assert not Path("s.zarr/.pieces").exists()
    sweep, table = pipeline.load("s.zarr"), pipeline.fits("s.zarr")
    errors = sweep.fit_estimate.sel(filter="kalman", parameter="obs_std").values.ravel() - 0.5
    assert (table.bias[0], table.rmse[0]) == pytest.approx((errors.mean(), np.sqrt((errors**2).mean())))
    pd.testing.assert_frame_equal(pipeline.fits(sweep), table)


def test_finished_pieces_are_not_computed_again(cli, h):
    h.write(
        "m.py",
        """
        import os, models
        def build(level=0.0):
            with open("calls", "a") as file:
                file.write(".")
            if os.path.exists("fail") and os.path.getsize("calls") > 30:
                raise KeyError("unplugged")
            return models.discrete(lambda x: 0 * x + level, 1.0, dim=1, steps=5)
        """,
    )
    line = "model=m.py method=kalman fit.level=[-3,3] seeds=1"
    assert cli(line, "store=whole.zarr").code == 0
    whole = len(Path("calls").read_text())
    Path("calls").unlink()
    Path("fail").touch()
    assert "KeyError: 'unplugged'" in cli(line).err
    Path("calls").unlink()
    Path("fail").unlink()
    assert cli(line).code == 0
    assert len(Path("calls").read_text()) < whole - 10
    h.assert_same_bits("s.zarr", "whole.zarr")


@pytest.mark.slow
def test_smoothed_and_plain_cells_share_a_store(cli):
    line = "model=linear dim=2 model.steps=20 method=kalman,etkf seeds=5 smooth=false,1,true report=true"
    assert "linear, smoothed" in cli(line).out
    sweep = pipeline.load("s.zarr")
    table = pipeline.scores(sweep).query("method == 'kalman'")
    assert table.rmse.nunique() == 1 or np.ptp(table.rmse) < 1e-12
    assert np.isnan(table.smoothed_rmse.iloc[0])
    assert table.rmse.iloc[0] > table.smoothed_rmse.iloc[1] > table.smoothed_rmse.iloc[2]
    assert len(pipeline.compare("s.zarr", "smoothed_crps")) == 6
    one = pipeline.scores(sweep.sel(filter="kalman", smooth="true", state=0))
    errors = abs(sweep.smoothed - sweep.truth).sel(filter="kalman", smooth="true", state=0)
    assert one.smoothed_rmse.item() == pytest.approx(float(errors.mean()))


def test_unknown_parameters_in_a_sweep(cli):
    result = cli(
        "model=lorenz96 obs=identity model.forcing=9 method=ukf unknown.forcing=[7,2] seeds=2 report=true"
    )
    assert "Unknown parameters" in result.out
    row = pd.read_csv("s.report/lorenz96_unknown.csv").iloc[0]
    assert (row.truth, row.estimate) == pytest.approx((9, 9), abs=0.8)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit.nope=[0,1]", "fit.nope is not a parameter"),
        ("fit.obs_std=0,1", "expected two bounds"),
        ("fit.steps=[5,9]", "whole number"),
        ("fitting.draws=100", "needs a parameter"),
        ("fit.obs_std=[1,2] fitting.walkers=3", "fitting.walkers is not a setting"),
        ("fit.obs_std=[1,2] method=letkf", "no log-likelihood"),
        ("fit.obs_std=[1,2] unknown.obs_std=[1,2]", "not both"),
        ("smooth=true method=var3d", "no smoother"),
        ("smooth=all", "smooth='all' is not valid"),
    ],
)
def test_bad_keys_are_refused_before_the_sweep(cli, line, message):
    result = cli(f"model=linear {line}")
    assert (result.code, Path("s.zarr").exists()) == (2, False)
    assert message in result.err
