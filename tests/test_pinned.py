"""Short runs of every method and model, pinned to their recorded values, array by array.

This does not show that a result is right: the other tests do that. It shows that nothing changes a result
unnoticed, be it a default or a threshold. A change that is meant needs a new revision in
pipeline/cells/revisions.py. After that, `python tests/test_pinned.py` records the new values.
"""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import models
import pipeline
from pipeline.cells.revisions import revision
from pipeline.config.folders import Folders

PINNED = Path(__file__).with_name("pinned.npz")
# No run is long or spun up, because chaos would magnify the rounding of another processor.
NOISELESS = {"diffusion": 0, "obs_std": 1}
LAYOUT = xr.DataArray(np.zeros((8, 12)), dims=("y", "x"))
PROBLEMS = {
    "field": models.discrete(
        lambda x: np.sin(x) + np.roll(x, 1, -1) / 2, layout=LAYOUT, periodic={"x": 12}, network=30, steps=4
    ),
    "paper": models.lorenz96(10, steps=3),
    "double_well": models.double_well(steps=6, prior_std=0.6),
    "linear": models.linear(2, steps=3),
    "synthetic": models.synthetic(steps=3),
    "lennard_jones": models.lennard_jones(steps=3),
    "wide_well": models.double_well(steps=2),
    "volatility": models.stochastic_volatility(steps=3),
    "ricker": models.ricker(steps=3),
    "bearings": models.bearings(steps=3),
    "lorenz63": models.lorenz63(steps=8),
    "chaos": models.lorenz96(24, "identity", dt=0.2, substeps=4, observe_every=2, steps=10, **NOISELESS),
    "log_abs": models.lorenz96(24, "log_abs", dt=0.05, steps=8, obs_noise="student", **NOISELESS),
    "ring": models.lorenz96(260, "identity", dt=0.1, substeps=2, steps=3, **NOISELESS),
    "noisy": models.lorenz96(12, "arctan", dt=0.3, substeps=6, diffusion=0.2, steps=6, obs_noise="laplace"),
    "passes": models.lorenz96(40, "identity", dt=0.4, substeps=8, observe_every=2, steps=4, **NOISELESS),
}
BUDGETS = {"passes": 120}  # it pays for the local form alone, with several passes
METHODS = [name for name in Folders().options("method") if name != "file"]
# The flows start in a chaotic climate. tests/models/test_flows.py holds them against closed forms instead.
MODELS = [name for name in Folders().options("model") if name not in ("file", "qg", "sqg", "kolmogorov")]
CASES = [
    *(("simulated", name) for name in MODELS),
    *(
        (method, "paper")
        for method in METHODS
        if method not in ("kalman", "grid", "engmf", "var3d", "climatology")
    ),
    *((method, "double_well") for method in METHODS if method != "kalman"),
    *(("bsdef", problem) for problem in PROBLEMS if problem not in ("paper", "double_well")),
    ("kalman", "linear"),
    ("grid", "synthetic"),
    ("bsdef_paper", "synthetic"),
    ("ienks", "lorenz63"),
    ("ensf", "noisy"),
    *((method, "field") for method in ("letkf", "lgetkf", "eakf", "lienks", "rhf", "lpf", "ensf")),
]


def simulated(name):
    """A spin-up would magnify rounding, so the model runs from its prior."""
    model = replace(getattr(models, name)(steps=2), start=None)
    _, _, truth, observations = model.simulate(0)
    return {"revisions": [revision("model", name)], "truth": truth, "observation": observations}


def outcome(method, problem):
    if method == "simulated":
        return simulated(problem)
    model, _, truth, observations = PROBLEMS[problem].simulate(0)
    observations[1, 0] = np.nan
    smooth = method not in ("bsdef_paper", "var3d", "climatology", "lienks")
    with warnings.catch_warnings(action="ignore"):
        result = pipeline.assimilate(
            model, observations, method, truth=truth, smooth=smooth, forecast=1, budget=BUDGETS.get(problem)
        )
    arrays = {name: array.to_numpy() for name, array in result.drop_vars(["reason", "cpu_seconds"]).items()}
    return {"revisions": [revision("method", method), revision("model", model.name)], **arrays}


def pinned_cases():
    cases = {}
    with np.load(PINNED) as file:
        for key, array in file.items():
            case, name = key.split(": ")
            cases.setdefault(case, {})[name] = array
    return cases


def is_same(now, pinned):
    """Each entry on its own, to a share of the array's usual size. NaN must stay where it is."""
    if np.shape(now) != np.shape(pinned):
        return False
    size = np.abs(np.nan_to_num(pinned, posinf=0, neginf=0)).mean()
    return np.allclose(now, pinned, rtol=1e-5, atol=1e-5 * size + 1e-7, equal_nan=True)


def changed(now, pinned):
    """The results that differ. One that is new is no change."""
    return [name for name in pinned if name not in now or not is_same(now[name], pinned[name])]


def recorded(outcomes, pinned):
    """The arrays of the file. It refuses other results under the same revisions."""
    arrays = {}
    for case, now in outcomes.items():
        is_same_revision = case in pinned and np.array_equal(now["revisions"], pinned[case]["revisions"])
        if is_same_revision and (names := changed(now, pinned[case])):
            raise SystemExit(
                f"{case}: {', '.join(names)} changed. Raise its revision in pipeline/cells/revisions.py"
            )
        arrays.update({f"{case}: {name}": np.float32(array) for name, array in now.items()})
    return arrays


@pytest.fixture(scope="module")
def pinned():
    return pinned_cases()


@pytest.mark.parametrize(("method", "problem"), CASES)
def test_results_have_not_changed(method, problem, pinned):
    assert changed(outcome(method, problem), pinned[f"{method} on {problem}"]) == []


@pytest.mark.parametrize("other", [[2.0, 1.0], [1.1, 1.9], [1.0, np.nan], [1.0, 2.0, 0.0]])
def test_errors_that_cancel_in_a_sum_are_noticed(other):
    assert changed({"rmse": other}, {"rmse": [1.0, 2.0]}) == ["rmse"]


def test_a_change_cannot_be_recorded_without_a_new_revision():
    pinned = {"enkf on paper": {"revisions": [1, 1], "rmse": 2.0}}
    with pytest.raises(SystemExit, match="rmse changed"):
        recorded({"enkf on paper": {"revisions": [1, 1], "rmse": 2.5}}, pinned)
    assert (
        recorded({"enkf on paper": {"revisions": [2, 1], "rmse": 2.5}}, pinned)["enkf on paper: rmse"] == 2.5
    )


if __name__ == "__main__":
    outcomes = {" on ".join(case): outcome(*case) for case in CASES}
    np.savez_compressed(PINNED, **recorded(outcomes, pinned_cases()))
