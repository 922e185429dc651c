"""Scores and plots of results that never were in a store, and plots on the caller's axes."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import models
import pipeline

MODEL = models.linear(2, steps=8)
PLOTS = [pipeline.plot_error, pipeline.plot_cost, pipeline.plot_scores, pipeline.plot_estimates]


def result(method="kalman", seed=0, **settings):
    model, _, truth, observations = MODEL.simulate(seed)
    return pipeline.assimilate(model, observations, method, seed, truth=truth, **settings)


def test_results_score_as_the_same_runs_do_in_a_store(cli):
    cli("model=linear dim=2 model.steps=8 method=kalman,etkf seeds=6")
    results = [result(method, seed) for method in ("kalman", "etkf") for seed in range(6)]
    for table in (pipeline.scores, pipeline.compare):
        ours, stored = (table(source).filter(regex="^(?!cpu|.*cell$)") for source in (results, "s.zarr"))
        pd.testing.assert_frame_equal(ours, stored)


def test_a_slice_of_one_result_is_scored_on_that_slice():
    part = result().isel(time=slice(3, None)).sel(state=1)
    assert pipeline.scores(part).rmse.item() == pytest.approx(abs(part.estimate - part.truth).mean())


def test_different_series_are_not_pooled():
    results = [
        pipeline.assimilate(MODEL, MODEL.simulate(seed).observations, "kalman", seed) for seed in (0, 1)
    ]
    np.testing.assert_allclose(pipeline.scores(results).loglik, [each.loglik.sum() for each in results])
    assert pipeline.compare([result("kalman", 0), result("ukf", 1)]).seeds.tolist() == [0]
    with pytest.raises(models.InputError, match="cannot be told apart"):
        pipeline.scores([result(), result()])
    with pytest.raises(models.InputError, match="needs a truth"):
        pipeline.plot_error(results)


@pytest.mark.parametrize("source", [3, [None], np.zeros(3)])
def test_anything_else_is_refused(source):
    with pytest.raises(models.InputError, match="expected a store's path"):
        pipeline.scores(source)


@pytest.mark.parametrize("plot", PLOTS)
def test_a_plot_stays_on_the_given_axes(plot):
    figure = Figure(figsize=(5, 3))
    left, right = figure.subplots(1, 2)
    assert plot([result(), result("ukf")], ax=right) is figure
    assert (len(left.lines), len(right.lines) >= 2, figure.get_figheight(), figure.legends) == (
        0,
        True,
        3,
        [],
    )
    with pytest.raises(models.InputError, match="but ax holds 3"):
        plot(result(), ax=Figure().subplots(3))


def test_a_grid_of_axes_and_the_other_plots():
    axes = Figure().subplots(2, 2)
    pipeline.plot_estimates([result(), result("ukf")], ax=axes)
    np.testing.assert_array_equal(axes[1, 0].lines[0].get_ydata(), result().estimate[:, 1])
    sweep, kernels = Figure().subplots(2)
    pipeline.plot_sweep([result("ukf", inflation=each) for each in (1, 1.5)], "method.inflation", ax=sweep)
    assert sweep.lines[0].get_xdata().tolist() == [1, 1.5]
    pipeline.plot_kernels(result("bsdef", keep_kernels=True), ax=kernels)
    assert len(kernels.collections) == 4


def test_data_are_drawn_over_their_estimate():
    observations = MODEL.simulate(0).observations
    ax = pipeline.plot_estimates(pipeline.assimilate(MODEL, observations, "kalman")).axes[1]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), observations[:, 1])


def test_names_that_sel_keeps_for_itself_have_a_second_name(cli):
    cli("model=linear dim=2 model.steps=3 method=kalman,ienks method.tolerance=0.1,0.2 seeds=2")
    sweep = pipeline.load("s.zarr")
    chosen = sweep.sel(filter="ienks", method_tolerance=0.2)
    assert chosen.rmse.equals(sweep.rmse.sel({"method": "ienks", "tolerance": 0.2}))
    assert pipeline.scores(chosen).method.tolist() == ["ienks"]
    with pytest.raises(KeyError):
        sweep.sel(filter="enkf")


def test_released_import_paths():
    from filters.beliefs import Mixture

    from filters.bsdef import BackwardSDEFilter

    assert isinstance(pipeline.Online(MODEL, BackwardSDEFilter).belief, Mixture)
