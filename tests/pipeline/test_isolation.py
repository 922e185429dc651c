"""Users' files get cells of their own, and cannot disturb other runs."""

from pathlib import Path

import numpy as np
import pytest

import models
import pipeline

VANDAL = """
def step(model, belief, observation, rng):
    points = model.advance(belief.points, observation.start, observation.time, rng)
    for array in (observation.values, model.prior_mean, model.prior.root, model.noise_at(0).cov):
        array[:] = 7
    return points
"""


@pytest.mark.parametrize("name", ["source", "name", "source_", "dim"])
def test_a_parameter_is_part_of_the_cell_whatever_its_name(cli, h, name):
    h.write("m.py", f"import models\nbuild = lambda {name}=0: models.sde(lambda x: {name} - x, steps=3)")
    assert cli(f"model=m.py method=kalman seeds=1 model.{name}=1,2,5").code == 0
    assert len({leaf.truth[0, -1].item() for leaf in h.leaves().values()}) == 3


@pytest.mark.parametrize("marked", [False, True])
@pytest.mark.parametrize(
    "statement",
    [
        "from lib.rates import RATE",
        "from lib import rates; RATE = rates.RATE",
        "import lib.rates; RATE = lib.rates.RATE",
        "import lib.rates as r; RATE = r.RATE",
        "from lib.deep.relay import *",
    ],
)
def test_editing_a_package_beside_the_file_makes_a_new_cell(cli, h, statement, marked):
    Path("lib/deep").mkdir(parents=True)
    h.write("lib/deep/relay.py", "from ..rates import RATE")
    if marked:
        h.write("lib/__init__.py", "")
    h.write(
        "mó del.py", f"import models\n{statement}\nbuild = lambda: models.sde(lambda x: RATE * x, steps=3)"
    )
    for rate in (-1, -1, -2):
        h.write("lib/rates.py", f"RATE = {rate}")
        result = cli("method=kalman seeds=1", "model=mó del.py")
        assert result.code == 0, result.err
    assert len({leaf.truth[0, -1].item() for leaf in h.leaves().values()}) == len(h.leaves()) == 2


@pytest.mark.parametrize("data", ["seeds=3", "data=obs.csv"])
def test_a_filter_that_writes_into_its_inputs_harms_no_other_run(cli, h, data):
    h.write("vandal.py", VANDAL)
    h.write("obs.csv", "t,y\n0.1,1\n0.2,\n0.3,2\n")
    line = f"model=linear dim=1 model.steps=3 {data}"
    assert cli(line, "method=vandal.py,kalman", "method.samples=50000").code == 0
    cli(line, "method=kalman", "store=alone.zarr")
    ((name, alone),) = h.leaves("alone.zarr").items()
    assert h.leaves()[name].estimate.equals(alone.estimate)
    assert all(leaf.observation.equals(alone.observation) for leaf in h.leaves().values())


def test_a_likelihood_may_write_into_its_observation():
    def log_likelihood(x, y):
        y -= 1
        return -0.5 * (x[..., 0] - y[0]) ** 2

    own = models.sde(lambda x: -x, 1.0, log_likelihood=log_likelihood)
    result = pipeline.assimilate(own, [2.0, 3.0])
    exact = pipeline.assimilate(models.sde(lambda x: -x, 1.0), [1.0, 2.0], "kalman")
    assert result.observation[:, 0].values.tolist() == [2, 3]
    np.testing.assert_allclose(result.estimate, exact.estimate, atol=0.05)


def test_versions_of_a_file_are_named_and_not_tuned_over(cli, h):
    for folder, ending in (("old", ""), ("new", "# edited")):
        Path(folder).mkdir()
        h.write(f"{folder}/mine.py", VANDAL + ending)
        h.write(f"{folder}/obs.csv", f"t,y\n0.1,1\n0.2,{len(ending)}\n")
    line = "model=linear dim=1 model.steps=3 seeds=4"
    out = cli(line, "method=old/mine.py,new/mine.py").out
    assert ("is old/mine.py as saved" in out, "Fair tuning" in out) == (True, False)
    assert "new/obs.csv as saved" in cli(line, "method=kalman", "data=old/obs.csv,new/obs.csv").out


def test_an_infinite_likelihood_is_divergence():
    with pytest.warns(RuntimeWarning, match="infinite"):
        pipeline.assimilate(models.linear(1), [0.0], lambda m, belief, o, r: (belief, {"loglik": np.inf}))
