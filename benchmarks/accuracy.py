"""BSDEF with its default settings against the EnKF, the grid filter and a large particle filter."""

from pathlib import Path

import numpy as np
from commands import command, scratch
from two_modes import PROBLEMS

import pipeline

TWO_MODES = Path(__file__).resolve().with_name("two_modes.py")


def sweep(*lines):
    """Print the commands, run them into a new store, and open it."""
    store = f"{len(list(Path().glob('*.zarr')))}.zarr"
    for line in lines:
        print(f"$ filterbench {line}", flush=True)
        command(f"{line} store={store} report=false")
    scores = pipeline.scores(store)
    print(
        scores[
            [
                "model",
                "dim",
                "label",
                "samples",
                "accumulated_rmse",
                "rmse",
                "coverage",
                "cpu_seconds",
                "lost",
            ]
        ]
        .round(4)
        .to_string(index=False)
    )
    return pipeline.load(store)


def against_grid(results, along):
    exact = results.sel({"method": "grid"})
    misses = np.sqrt(
        (((results.estimate - exact.estimate) / exact.spread) ** 2).mean(["seed", "time", "state"])
    )
    print("RMS distance from the grid's mean, in its deviations:")
    print(misses.max([dim for dim in misses.dims if dim not in ("method", along)]).to_pandas().round(3))


if __name__ == "__main__":
    with scratch():
        results = sweep("dim=10,15,20 method=bsdef,enkf seeds=200")
        print(
            pipeline.compare(results)[["problem", "difference", "low", "high", "verdict"]]
            .round(3)
            .to_string(index=False)
        )
        errors = results.rmse.sum("time")
        print("Worst ratio to the EnKF on one seed:", float((errors / errors.sel({"method": "enkf"})).max()))
        sweep("dim=40 method=bsdef,enkf seeds=50", "dim=100 method=bsdef,enkf seeds=10")
        sweep(
            *(
                f"model=lennard_jones,synthetic seeds=100 method={m}"
                for m in ("bsdef", "pf method.samples=20000")
            )
        )
        for keys, along in (
            ("model=double_well dim=1,2", "dim"),
            (f"model={TWO_MODES} model.problem={','.join(PROBLEMS)}", "problem"),
        ):
            against_grid(
                sweep(*(f"{keys} seeds=20 method={m}" for m in ("grid", "bsdef,pf method.samples=1000"))),
                along,
            )
