"""Predicted observations, the horizon, named states, fast Kalman fits and surrogates."""

import math
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import models
import pipeline
from filters.core.collectors import log_likelihood
from filters.core.run import Rows
from filters.gaussian.kalman import KalmanFilter
from filters.gaussian.linear_likelihood import LinearSeries
from pipeline.config.folders import Folders

EXAMPLES = Path(__file__).parents[2] / "examples"
PREDICTED = ["predicted", "predicted_lower", "predicted_upper"]
MODEL = """
import models
def build(noise=0.5):
    return models.discrete(lambda x: x @ [[1, 0], [1, 0.9]], [noise, 0.1], lambda x: x[..., :1], obs_std=0.4,
                           steps=12, state_names=["level", "=$trend"])
"""


def trend():
    names = {}
    exec(MODEL, names)
    return names["build"]()


def command(*words):
    return pipeline.run.main([*words, "cluster=serial", "store=s.zarr"])


@pytest.mark.filterwarnings("ignore:.*(suspect|cut off)")
def test_the_co2_study_ends_at_the_answers_of_statsmodels():
    series = sm.datasets.co2.load_pandas().data.co2
    cycle = {"freq_seasonal": [{"period": 365.25 / 7, "harmonics": 2}], "stochastic_freq_seasonal": [False]}
    theirs = sm.tsa.UnobservedComponents(series, "lltrend", loglikelihood_burn=0, **cycle)
    bounds = {"obs_std": (0.01, 3), "level_std": (1e-3, 3), "slope_std": (1e-5, 0.1)}
    build = runpy.run_path(EXAMPLES / "co2/model.py")["build"]
    fitted = pipeline.fit(build, series.dropna(), bounds, "kalman", starts=1, horizon=20)
    assert fitted.loglik == pytest.approx(-1031.4935, abs=1e-3)
    at_ours = theirs.filter(np.square(list(fitted.estimate.values())))
    assert fitted.loglik == pytest.approx(at_ours.llf, abs=1e-4)
    expected = at_ours.get_prediction(len(series) - 30, len(series) + 19).summary_frame()
    ours = fitted.result[PREDICTED].isel(time=slice(-50, None), channel=0).to_pandas()[PREDICTED]
    np.testing.assert_allclose(ours, expected[["mean", "mean_ci_lower", "mean_ci_upper"]], atol=1e-5)
    assert ours.index.tolist() == expected.index.tolist()


@pytest.mark.filterwarnings("ignore:.*suspect")
@pytest.mark.parametrize("method", sorted(set(Folders().options("method")) - {"file"}))
def test_every_method_predicts_before_it_sees_and_past_the_data(method):
    model = models.sde(lambda x: -0.5 * x, 1.0, lambda x: 2 * x + 1, obs_std=0.7, dt=0.2, steps=6, dim=1)
    y = model.simulate(0).observations
    y[2] = np.nan
    exact, own = (pipeline.assimilate(model, y, each, horizon=2)[PREDICTED] for each in ("kalman", method))
    assert ((own.predicted_lower < own.predicted) & (own.predicted < own.predicted_upper)).all()
    y[-1] += 1
    other = pipeline.assimilate(model, y, method)
    np.testing.assert_allclose(other.predicted, own.predicted[:6], atol=1e-12)
    if method not in ("climatology", "var3d", "ensf", "bsdef_paper"):  # which do not approach Bayes' answer
        assert abs(own - exact).to_dataarray().max() < 0.9  # the intervals are 5 to 8 wide


def test_a_likelihood_with_a_sampler_gets_its_own_quantiles_and_one_without_gets_none():
    counts = {
        "log_likelihood": lambda x, y: stats.poisson.logpmf(y[0], np.exp(x[..., 0])),
        "prior_mean": [3.0],
    }
    model = models.discrete(
        lambda x: x, prior_std=1e-6, sample_observation=lambda x, rng: rng.poisson(np.exp(x)), **counts
    )
    found = pipeline.assimilate(model, [20.0], "pf")[PREDICTED].to_dataarray().values.ravel()
    np.testing.assert_allclose(
        found, [math.exp(3), *stats.poisson.ppf([0.025, 0.975], math.exp(3))], atol=1.1
    )
    assert pipeline.assimilate(models.discrete(lambda x: x, **counts), [20.0], "pf").predicted.isnull().all()


def test_months_go_on_as_months_and_inputs_must_be_known():
    series = pd.Series(np.arange(5.0), pd.date_range("2023-09-30", periods=5, freq="ME"))
    result = pipeline.assimilate(trend(), series, "kalman", horizon=2)
    assert result.time[-2:].dt.strftime("%F").values.tolist() == ["2024-02-29", "2024-03-31"]

    def driven(**inputs):
        return models.discrete(lambda x, u: 0 * x + u, 0.1, input_dim=1, **inputs)

    with pytest.raises(models.InputError, match="inputs past the data"):
        pipeline.assimilate(driven(), [1.0], "kalman", inputs=[[1.0]], horizon=1)
    known = pipeline.assimilate(driven(inputs=lambda t: [t]), [1.0], "kalman", inputs=[[1.0]], horizon=2)
    np.testing.assert_allclose(known.predicted[:, 0], [1, 2, 3])


@pytest.mark.parametrize("names", [["a"], "ab", ["a", "a"], ["a", 1], []])
def test_names_that_do_not_fit_are_refused(names):
    with pytest.raises(models.InputError, match="state_names"):
        models.sde(np.sin, dim=2, state_names=names)


def test_names_select_states_in_results_and_figures():
    model, _, truth, y = trend().simulate(0)
    result = pipeline.assimilate(model, y, "kalman", truth=truth, smooth=True, horizon=3)
    np.testing.assert_array_equal(result.estimate.sel(state="level"), result.estimate[:, 0])
    assert pipeline.plot_estimates(result.sel(state="level")).axes[0].get_ylabel() == "level"
    figure = pipeline.plot_estimates(result, components=["level"], smoothed=True)
    assert "smoothed" in figure.get_suptitle()
    (panel,) = pipeline.plot_predictions(result).axes
    assert max(line.get_xdata().max() for line in panel.lines) == 15


def test_no_band_overflows_its_panel():
    model = models.discrete(lambda x: x, 0.01, obs_std=3.0, prior_std=1e4, dim=1)
    result = pipeline.assimilate(model, [np.nan] * 3 + [0.0] * 40, "kalman", horizon=10)
    for panel in (*pipeline.plot_estimates(result).axes, *pipeline.plot_predictions(result).axes):
        heights = np.concatenate(
            [path.vertices[:, 1] for band in panel.collections for path in band.get_paths()]
        )
        assert -50 < panel.get_ylim()[0] <= heights.min() < heights.max() <= panel.get_ylim()[1] < 50


@pytest.mark.parametrize("data", [[], ["data=y.csv"]])
def test_a_horizon_enters_no_score(data):
    Path("trend.py").write_text(MODEL)
    pd.DataFrame({"=flow": trend().simulate(0).observations[:, 0]}).to_csv("y.csv", index=False)
    assert command("model=trend.py", "method=pf", "horizon=0,4", "seeds=2", "report=false", *data) == 0
    first, second = (row.dropna() for _, row in pipeline.scores("s.zarr").select_dtypes(float).iterrows())
    scores = [name for name in first.index if not name.startswith(("cpu", "model_steps", "horizon"))]
    pd.testing.assert_series_equal(first[scores], second[scores], check_names=False)
    ahead = pipeline.load("s.zarr", horizon=4).squeeze(["method", "dim"]).isel(time=slice(12, None))
    assert (ahead.sizes["time"], ahead.state.values.tolist()) == (4, ["level", "=$trend"])
    assert ahead.predicted.notnull().all()


def test_the_report_of_a_file_opens_with_the_data_and_names_its_columns():
    Path("trend.py").write_text(MODEL)
    pd.DataFrame({"flow": trend().simulate(0).observations[:, 0]}).to_csv("y.csv", index=False)
    assert command("model=trend.py", "data=y.csv", "method=kalman", "horizon=3", "fit.noise=[0.01,3]") == 0
    page = Path("s.report/index.html").read_text()
    assert page.index("_predictions.png") == page.index(".png") - len("_predictions")
    table = pd.read_csv(next(Path("s.report").glob("estimates_*.csv")))
    assert {"estimate_level", "upper_=$trend", "predicted_lower_flow"} <= set(table)
    assert len(table) == 15


RATES = np.array([[-0.3, 1.0], [-2.0, -0.1]])
SENSED = {
    "plain": {"obs_std": [0.3, 0.0]},
    "regressors": {"observe": lambda x, u: x * u + u[0], "obs_std": lambda u: [0.2 + u[1], 0.5]},
}


@settings(max_examples=25)
@given(
    st.integers(0, 10**6), st.sampled_from(["exact", "rk4", "euler", "map"]), st.sampled_from(list(SENSED))
)
def test_the_loop_for_fits_gives_the_plain_filters_likelihood(seed, kind, sensor):
    rng, shared = (
        np.random.default_rng(seed),
        {"input_dim": 2, "prior_std": 100.0, "prior_time": -3.0, "dim": 2},
    )
    if kind == "map":
        model = models.discrete(
            lambda x, u: x @ RATES / 2 + u, [0.4, 0.1], by_clock=seed % 2 == 0, **shared, **SENSED[sensor]
        )
        times = rng.integers(1, 4, 15).cumsum().astype(float)
    else:
        model = models.sde(
            lambda x, u: x @ RATES + u, [0.4, 0.1], integrator=kind, **shared, **SENSED[sensor]
        )
        times = rng.uniform(0.05, 2, 15).cumsum()
    rows = Rows(
        np.where(rng.random((15, 2)) < 0.3, np.nan, rng.normal(size=(15, 2))), times, rng.random((15, 2))
    )
    expected = log_likelihood(model, KalmanFilter(), rows, 0)
    assert LinearSeries(model, rows).log_likelihood(model) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    "move", [lambda x, u: x + u**2, lambda x, u: x * u, lambda x, u, t: x + u * np.sin(t)]
)
def test_the_loop_leaves_a_model_that_is_not_affine_in_its_inputs_to_the_plain_filter(move):
    model = models.discrete(move, 0.5, input_dim=1, dim=1)
    rows = Rows(np.zeros((20, 1)), model.times(20), np.random.default_rng(0).random((20, 1)))
    assert LinearSeries(model, rows).log_likelihood(model) is None


def test_an_input_that_matters_at_one_row_alone_is_not_missed_in_silence():
    def build(jump=1.0):
        return models.discrete(lambda x, u: x + jump * (u == 7), 0.1, input_dim=1, dim=1)

    with pytest.raises(models.InputError, match="affine in its inputs"):
        pipeline.fit(build, 3.0 * (np.arange(50) >= 7), {"jump": (0.5, 5)}, "kalman", inputs=np.arange(50.0))


SURROGATE = """
import models
exact = models.lorenz96(40)
def build(dt=0.15):
    def move(x):
        open("calls", "a").write(".")
        return exact.flow(x.reshape(-1, 40), 0.0, 0.03, 5).reshape(x.shape)
    return models.discrete(move, dim=40, dt=dt, compile=False)
"""


def test_a_surrogate_meets_the_experiments_truth_sensor_and_prior():
    Path("surrogate.py").write_text(SURROGATE)
    shared = "experiment=sparse", "method=letkf", "seeds=1", "report=false"
    assert command(*shared, "model=surrogate.py", "truth=lorenz96", "truth.steps=8") == 0
    assert command(*shared, "model.steps=8") == 0
    own, usual = (pipeline.load("s.zarr", model=name).squeeze() for name in ("surrogate", "lorenz96"))
    np.testing.assert_array_equal(own.observation, usual.observation)
    np.testing.assert_allclose(own.estimate, usual.estimate, atol=1e-8)


def test_showing_the_config_only_builds_the_model():
    Path("surrogate.py").write_text(SURROGATE)
    runpy.run_path("surrogate.py")["build"]()
    of_one_build = len(Path("calls").read_text())
    Path("calls").unlink()
    assert (
        pipeline.run.main(["model=surrogate.py", "method=ienks", "budget=50", "trials=4", "--cfg", "job"])
        == 0
    )
    assert len(Path("calls").read_text()) == of_one_build
