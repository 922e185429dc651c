"""The manual's scores beyond the leaderboard.

    python benchmarks/scores.py [paper hard flows published full_parts local_parts]

The runs stay in outputs/scores, so a second call resumes them.
"""

import re
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from commands import command, save

import models
import pipeline
from filters.bsdef.local import analysis
from pipeline.report.tables import number

HARD = {
    "spantini2019": ("half observed, every 0.4", 0.43),
    "sparse": ("a quarter observed, every 0.15", 1.15),
    "bocquet2010_m40": ("half observed, with much noise", 0.45),
    "bocquet2010": ("the same with d=10", 0.28),
    "long_interval": ("observed every 0.6", 0.46),
    "todter2015": ("d=80, half observed, with Laplace noise", 0.43),
    "sakov2008": ("the field's standard test", 0.17),
}
SHORTENED = "model.steps=50 burn_in=300"
FLOWS = {
    "kolmogorov_short": "budget=40",
    "kolmogorov_long": "budget=105",
    "sqg_noisy": "budget=20",
    "sqg_sparse": "budget=20",
    "sqg_saturating": "budget=20",
    "sqg_multimodal": "budget=20",
    "sqg_linear": f"budget=20 {SHORTENED}",
    "sqg_arctan": f"budget=20 {SHORTENED}",
    "qg": "budget=51",
}
REPORTED = {
    "bsdef": (3.92, 4.77, 5.40),
    "bsdef_paper": (3.92, 4.77, 5.40),
    "apf": (7.79, 15.17, 23.51),
    "enkf": (21.21, 23.13, 25.20),
}
PUBLISHED = {
    "sakov2008": {"enkf": 0.22, "etkf": 0.18, "letkf": 0.22, "ekf": 0.24, "var3d": 0.41},
    "sakov2012": {"enkf": 0.56, "etkf": 0.60, "ienks": 0.31, "pf": 0.28},
    "spantini2019": {"etkf": 0.97, "letkf": 0.84},
    "bocquet2010": {"pf": 0.29},
    "todter2015": {"letkf": 0.44},
    "bocquet2019": {"etkf": 0.115},
    "ensf2023": {"ensf": 0.193},
}
FULL_PARTS = {
    "": "The default.",
    "density_values=false": "Only the linear update is left.",
    "kernels=1": "One kernel cannot hold two modes.",
    "lag=0": "The kernels are learned at the present.",
    "guide=false": "The proposal is learned from the weights alone.",
    "covariance=diagonal": "The widths are diagonal, as printed.",
    "backward=none": "The forecast is weighed by the likelihood alone.",
}
FULL_PROBLEMS = {
    "`double_well`": lambda: models.double_well(),
    "Lorenz-96, d=10": lambda: ring(10, observe_every=2, obs_std=1.2, dt=0.05, steps=150),
    "The paper's, d=20": lambda: models.lorenz96(20),
}
LOCAL_PARTS = {
    "Nothing": ({}, {}),
    "The copies": ({"_MOST_COPIED": 0}, {}),
    "Density values": ({}, {"density_values": False}),
    "Further passes": ({}, {"rounds": 1}),
    "The lag": ({}, {"lag": 0}),
}
SLOW = {"dt": 0.4, "substeps": 20, "observe_every": 2, "obs_std": 0.5**0.5, "steps": 100}
SPARSE = {"dt": 0.15, "substeps": 5, "observe_every": 4, "steps": 300}
LOCAL_PROBLEMS = {
    "All observed, 5 runs": (5, lambda: ring(40, dt=0.05, steps=300)),
    "The same, 200 runs": (200, lambda: ring(40, dt=0.05, steps=300)),
    "Half observed every 0.4, 100 runs": (100, lambda: ring(40, **SLOW)),
    "A quarter observed every 0.15, 40 runs": (40, lambda: ring(40, **SPARSE)),
    "Kolmogorov flow, 10 runs": (10, lambda: models.kolmogorov(dt=1.0, steps=30)),
}


def swept(line):
    store = Path("outputs/scores", re.sub(r"\W", "_", line) + ".zarr")
    command(f"{line} store={store} report=false cluster=serial")
    return store


def paper():
    table = pipeline.scores(swept(f"dim=10,15,20 method={','.join(REPORTED)}")).set_index(["dim", "method"])
    lines = [
        [
            dim,
            f"`{method}`",
            str(values[place]),
            *table.loc[dim, method][["samples", "accumulated_rmse", "lost"]],
        ]
        for place, dim in enumerate((10, 15, 20))
        for method, values in REPORTED.items()
    ]
    return pd.DataFrame(lines, columns=["d", "Method", "Reported", "Samples", "Measured", "Lost"])


def hard():
    lines = []
    for name, (trait, published) in HARD.items():
        table = pipeline.scores(swept(f"experiment={name} method=bsdef seeds=5")).iloc[0]
        lines.append([f"`{name}`", trait, str(published), table.rmse, table.lost])
    return pd.DataFrame(
        lines, columns=["Experiment", "What makes it hard", "Best published", "`bsdef`", "Lost"]
    )


def flows():
    lines = []
    for name, settings in FLOWS.items():
        table = pipeline.scores(swept(f"experiment={name} method=bsdef {settings}")).iloc[0]
        lines.append([f"`{name}`", f"`{settings}`", table.rmse, f"{table.spread_over_error:.2f}", table.lost])
    return pd.DataFrame(lines, columns=["Experiment", "Settings", "`bsdef`", "Spread / error", "Lost"])


def published():
    lines = []
    for name, scores in PUBLISHED.items():
        table = pipeline.scores(swept(f"experiment={name} method={','.join(scores)} seeds=5"))
        lines += [
            [f"`{name}`", f"`{row.label}`", str(scores[row.method]), row.rmse, row.lost]
            for row in table.itertuples()
        ]
    return pd.DataFrame(lines, columns=["Experiment", "Method", "Published", "Ours", "Lost"])


def ring(dim, obs_std=1.0, **more):
    return models.lorenz96(
        dim, "identity", obs_std=obs_std, diffusion=0, start="attractor", prior_std=1, **more
    )


def later_error(model, seeds, **settings):
    """The mean RMSE of the last two thirds, as text."""
    errors = []
    for seed in range(seeds):
        run = model.simulate(seed)
        result = pipeline.assimilate(run.model, run.observations, seed=seed, truth=run.truth, **settings)
        errors.append(result.rmse[model.steps // 3 :].mean(skipna=False))
    return number(np.mean(errors)) if np.isfinite(errors).all() else "diverges"


def full_parts():
    lines = []
    for setting, meaning in FULL_PARTS.items():
        name, _, text = setting.partition("=")
        settings = {name: {"false": False, "0": 0, "1": 1}.get(text, text)} if setting else {}
        errors = [later_error(build(), 8, **settings) for build in FULL_PROBLEMS.values()]
        lines.append([f"`{setting}`" if setting else "", meaning, *errors])
    return pd.DataFrame(lines, columns=["Setting", "What it changes", *FULL_PROBLEMS])


def local_parts():
    lines = []
    for name, (constants, settings) in LOCAL_PARTS.items():
        with mock.patch.dict(vars(analysis), constants):
            errors = [
                later_error(build(), 4, budget=budget, **settings)
                for budget, build in LOCAL_PROBLEMS.values()
            ]
        lines.append([name, *errors])
    return pd.DataFrame(lines, columns=["Left out", *LOCAL_PROBLEMS])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (paper, hard, flows, published, full_parts, local_parts)}
    for name in sys.argv[1:] or parts:
        save(name, parts[name]())
