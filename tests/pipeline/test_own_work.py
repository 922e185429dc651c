"""People's own models, filters and data, and the examples that show them how."""

import tracemalloc
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from nbclient import NotebookClient

import filters
import models
import pipeline

EXAMPLES = Path(__file__).parents[2] / "examples"
LEVEL = """
import models

def build(level_var=1469.1):
    return models.sde(lambda x: 0 * x, level_var**0.5, obs_std=15099**0.5, prior_std=1e7**0.5, dt=1.0)
"""


@pytest.mark.parametrize("gaps", [False, True])
def test_the_nile_matches_statsmodels(cli, h, gaps):
    nile = sm.datasets.nile.load_pandas().data.astype({"year": int})
    if gaps:
        nile.loc[20:39, "volume"] = nile.loc[60:79, "volume"] = np.nan
    reference = sm.tsa.UnobservedComponents(nile.volume.to_numpy(), "llevel")
    reference.ssm.initialize_known([0.0], [[1e7 + 1469.1]])
    exact = reference.filter([15099, 1469.1])
    nile.drop(range(60, 80) if gaps else []).to_csv("nile.csv", index=False)
    h.write("level.py", LEVEL)
    assert cli("model=file model.path=level.py data=nile.csv method=kalman,bsdef,apf,enkf").code == 0
    kalman, *others = pipeline.scores("s.zarr").loglik
    assert kalman == pytest.approx(exact.llf_obs.sum(), abs=1e-3)
    assert others == pytest.approx([kalman] * 3, abs=0.5)
    last = pipeline.load("s.zarr").sel({"method": "kalman", "time": 1970}).squeeze()
    assert float(last.estimate) == pytest.approx(exact.filtered_state[0, -1])


def test_the_example_model_and_data_give_a_likelihood_profile(cli):
    files = (f"model.path={EXAMPLES / 'pendulum.py'}", f"data={EXAMPLES / 'swing.csv'}")
    result = cli("model=file method=bsdef model.damping=0.05,0.4,2 report=true", *files)
    assert [line.split()[1] for line in result.out.splitlines() if " bsdef  " in line] == ["0.4", "0.05", "2"]
    assert Path("s.report/swing_by_model_damping.pdf").exists()
    estimates = pd.read_csv(next(Path("s.report").glob("estimates_*.csv")))
    assert estimates.time.equals(pd.read_csv(EXAMPLES / "swing.csv").time)


def test_the_example_filter_joins_a_sweep(cli):
    assert (
        cli("model=linear dim=3 method=file,kalman seeds=5", f"method.path={EXAMPLES / 'half_gain.py'}").code
        == 0
    )
    own, kalman = pipeline.scores("s.zarr").itertuples()
    assert own.method == "half_gain"
    assert (own.crps, own.loglik) == pytest.approx((kalman.crps, kalman.loglik), rel=0.03)


def test_examples_are_short():
    assert max(len(path.read_text().splitlines()) for path in EXAMPLES.glob("*.[pc][ys]*")) < 40


@pytest.mark.slow
def test_the_example_notebook_runs(tmp_path):
    notebook = NotebookClient(nbformat.read(EXAMPLES / "tour.ipynb", 4), timeout=280).execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2


@pytest.mark.slow
def test_dates_come_back_in_the_store_the_csv_and_the_figures(cli, h):
    h.write("obs.csv", "Date;=y;x\n30.01.2024;1,5;1\n31.01.2024;;1\n03.02.2024;0,5;\n")
    line = "model=linear dim=1 model.dt=1 method=kalman data=obs.csv report=true"
    assert cli(line, "data.channels='=y'").code == cli(line, "data.truth=x", "burn_in=0").code == 0
    for path in Path("s.report").glob("estimates_*.csv"):
        assert pd.read_csv(path).Date.tolist() == ["2024-01-30", "2024-01-31", "2024-02-03"]
    (scored,) = (leaf for leaf in h.leaves().values() if "rmse" in leaf)
    assert pipeline.scores("s.zarr").rmse[1] == scored.rmse[0, 1]


def test_editing_a_file_or_what_it_imports_makes_a_new_cell(cli, h):
    model = "import models\nfrom rates import RATE\nbuild = lambda: models.sde(lambda x: RATE * x, steps=3)\n"
    for rate, ending in ((-1, ""), (-1, ""), (-2, ""), (-2, "# edited\n")):
        h.write("rates.py", f"RATE = {rate}")
        h.write("mine.py", model + ending)
        assert cli("model=mine.py method=kalman seeds=1").code == 0
    assert len(h.leaves()) == 3
    assert len({leaf.truth[0, -1].item() for leaf in h.leaves().values()}) == 2


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def build(:\n", "mine.py, line 1: invalid syntax"),
        ("\nimport absent_module\n", "mine.py, line 2: ModuleNotFoundError"),
        ("", "must define build"),
        ("def build():\n    return 3\n", "but returned int"),
        ("def build(rate):\n    return 3\n", "model.rate has no default"),
        (
            "import models\ndef build():\n    return models.sde(lambda x: x[0], dim=2)\n",
            "line 3: drift was given",
        ),
        (
            "import models\ndef build():\n    return models.sde(abs, log_likelihood=max)\n",
            "cannot be simulated",
        ),
    ],
)
def test_a_faulty_model_file_is_named_before_the_sweep(cli, h, source, message):
    h.write("mine.py", source)
    result = cli("model=file model.path=mine.py")
    assert (result.code, message in result.err, Path("s.zarr").exists()) == (2, True, False), result.err


def test_a_filter_class_in_a_file(cli, h):
    h.write(
        "prior.py",
        """
        from dataclasses import dataclass
        import numpy as np
        import filters

        @dataclass(frozen=True)
        class Stubborn(filters.Filter):
            width: float = 1.0

            def start(self, model, rng):
                return filters.Mixture.gaussian(model.prior_mean, self.width**2 * np.eye(model.dim))

            def step(self, model, belief, observation, rng):
                return belief, {"steps": 1}
        """,
    )
    assert cli("model=linear dim=2 method=prior.py method.width=3 seeds=1").code == 0
    assert (h.leaf().spread == 3).all()
    assert (h.leaf().steps == 1).all()


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (np.zeros((2, 7)), r"points \(n, 2\).* shape \(2, 7\)"),
        (None, "but gave None"),
        (filters.Ensemble(np.zeros((3, 2)), np.ones(4)), "needs 3 weights"),
        ((np.zeros((3, 2)), {"rmse": 0}), "cannot be called 'rmse'"),
    ],
)
def test_a_faulty_step_is_named(result, message):
    with pytest.raises(models.InputError, match=message):
        pipeline.assimilate(
            models.linear(2), np.zeros((2, 2)), lambda model, belief, observation, rng: result
        )


def test_a_likelihood_that_cannot_skip_a_channel_is_refused():
    model = models.sde(lambda x: -x, 1.0, log_likelihood=lambda x, y: -abs(x - y).sum(axis=-1), dim=2)
    with pytest.raises(models.InputError, match=r"observation 2.*nansum"):
        pipeline.assimilate(model, [[0, 1], [np.nan, 1]], "pf")


def test_online_default_times_forecasts_and_errors():
    model, _, _, observations = models.linear(2, steps=30).simulate(0)
    online = pipeline.Online(model, "kalman")
    for y in observations[:27]:
        online.update(y)
    for bad, time in (([1.0], None), ([1.0, np.inf], None), ([1.0, 1.0], 0.5)):
        with pytest.raises(models.InputError):
            online.update(bad, time)
    observations[27:] = np.nan
    batch = pipeline.assimilate(model, observations, "kalman")
    assert online.time == batch.time[26]
    np.testing.assert_allclose(online.forecast(3).std, batch.spread[-1])


def test_online_takes_a_mask_as_not_observed():
    masked, plain = (pipeline.Online(models.linear(2), "kalman") for _ in range(2))
    assert (masked.update(np.ma.masked_equal([1, -999], -999)).mean == plain.update([1, np.nan]).mean).all()


def test_no_density_is_given_outside_the_run():
    result = pipeline.assimilate(models.linear(1), np.zeros(4), keep_kernels=True, samples=50)
    with pytest.raises(models.InputError, match="not in the run"):
        pipeline.density(result, time=99)


def test_memory_is_that_of_the_results():
    model, observations = models.linear(1), np.zeros(4000)
    pipeline.assimilate(model, observations[:2], "enkf", samples=500)
    tracemalloc.start()
    result = pipeline.assimilate(model, observations, "enkf", samples=500)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * result.nbytes


@pytest.mark.parametrize(
    ("method", "saved", "last", "slack"),
    [
        ("etkf", [-0.544074, 0.031652], [-0.240997, 0.070180], 1e-6),
        ("bsdef", [-0.066297, -0.032999], [-0.076378, -0.054325], 0.04),
    ],
)
def test_an_online_state_of_format_1_goes_on(method, saved, last, slack):
    """The means are those of the release that saved the state. BSDEF has changed since."""
    run = models.double_well(2, steps=8).simulate(0)
    online = pipeline.Online.load(Path(__file__).with_name(f"online_1_{method}.npz"), run.model)
    np.testing.assert_allclose(online.belief.mean, saved, atol=1e-6)
    for y in run.observations[4:]:
        online.update(y)
    np.testing.assert_allclose(online.belief.mean, last, atol=slack)
