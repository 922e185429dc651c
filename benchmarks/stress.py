"""Default BSDEF on 126 chaotic problems, against the better of a large EnKF and a large particle filter."""

import argparse
from pathlib import Path

from chaotic import BURN_IN_STEPS, INTERVALS, NOISES, SYSTEMS
from commands import command

import pipeline

KEYS = {"system": SYSTEMS, "interval": INTERVALS, "observe_every": ("1", "3"), "noise": NOISES}
METHODS = ("bsdef", "enkf method.samples=2000", "pf method.samples=10000")
ALLOWED = 1.1


def mean_errors(store):
    """A row a problem and a column a method. A rival with a diverged run has no score there."""
    results = pipeline.load(store)
    errors = results.rmse.where(results.has_time.cumsum("time") > BURN_IN_STEPS).mean("time")
    errors = errors.where(results.status == 1).mean("seed", skipna=False).to_series().dropna()
    return errors.groupby([*KEYS, "method"]).first().unstack("method")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--store", default="outputs/stress.zarr", help="a second run resumes it")
    options = parser.parse_args()
    grid = " ".join(f"model.{key}={','.join(values)}" for key, values in KEYS.items())
    shared = f"model={Path(__file__).with_name('chaotic.py')} {grid} store={options.store} report=false"
    for method in METHODS:
        command(f"{shared} seeds={options.seeds} method={method}")
    table = mean_errors(options.store)
    table["ratio"] = table["bsdef"] / table[["enkf", "pf"]].min(axis=1)
    print(table.sort_values("ratio", ascending=False).round(3).to_string())
    print(table["ratio"].groupby("system").agg(["min", "median", "max"]).round(2))
    print(
        f"Median ratio {table['ratio'].median():.2f}; {(~(table['ratio'] <= ALLOWED)).sum()} over {ALLOWED}"
    )
