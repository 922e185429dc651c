"""Short runs of every method and model, pinned to their recorded values.

This does not show that a result is right: the other tests do that. It shows that nothing changes a result
unnoticed, be it a default or a threshold. After a change that is meant, run `python tests/test_pinned.py`.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import models
import pipeline
from pipeline.config.folders import Folders

PINNED = Path(__file__).with_name("pinned.json")
# No run is long or spun up, because chaos would magnify the rounding of another processor.
NOISELESS = {"diffusion": 0, "obs_std": 1}
PROBLEMS = {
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
    "noisy": models.lorenz96(12, "arctan", dt=0.3, substeps=6, diffusion=0.2, steps=6, obs_noise="laplace"),
}
METHODS = [name for name in Folders().options("method") if name != "file"]
CASES = [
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
]


def outcome(method, problem):
    model, _, truth, observations = PROBLEMS[problem].simulate(0)
    observations[1, 0] = np.nan
    result = pipeline.assimilate(model, observations, method, truth=truth)
    return {
        name: float(result[name].sum()) for name in result.data_vars if name not in ("reason", "cpu_seconds")
    }


@pytest.mark.parametrize(("method", "problem"), CASES)
def test_results_have_not_changed(method, problem):
    expected = json.loads(PINNED.read_text())[f"{method} on {problem}"]
    assert outcome(method, problem) == pytest.approx(expected, rel=1e-5, abs=1e-7)


if __name__ == "__main__":
    rounded = {" on ".join(case): {k: float(f"{v:.8g}") for k, v in outcome(*case).items()} for case in CASES}
    lines = [f"{json.dumps(name)}: {json.dumps(values)}" for name, values in rounded.items()]
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
