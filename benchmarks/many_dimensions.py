"""The localised BSDEF on half-observed Lorenz-96 with intervals of 0.4, beside a tuned LETKF with 100 members."""

import argparse
import itertools
import tracemalloc
import warnings

import numpy as np

import models
import pipeline

HARD = {"obs": "identity", "dt": 0.4, "substeps": 20, "obs_std": 0.5**0.5, "observe_every": 2, "diffusion": 0}
BURN_IN = 15
TUNING = {"radius": (1.5, 2.5, 4), "inflation": (1.02, 1.1, 1.2)}


def run(dim, steps, seed, method, **settings):
    """The mean RMSE and spread after the burn-in, and the CPU seconds for one observation."""
    model, _, truth, y = models.lorenz96(dim, start="attractor", steps=steps, **HARD).simulate(seed)
    result = pipeline.assimilate(model, y, method, seed, truth=truth, **settings)
    scored = result.isel(time=slice(min(BURN_IN, steps - 1), None))
    return np.array([scored.rmse.mean(), scored.rms_spread.mean(), result.cpu_seconds / steps])


def peak_megabytes(dim):
    tracemalloc.start()
    run(dim, 2, 0, "bsdef")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="at d=1,000; d=10,000 has one")
    parser.add_argument("--steps", type=int, default=60)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    grid = [dict(zip(TUNING, values, strict=True)) for values in itertools.product(*TUNING.values())]
    best = min(
        grid, key=lambda settings: run(200, options.steps, 10_000, "letkf", samples=100, **settings)[0]
    )
    print("RMSE, spread and CPU seconds for one observation. The LETKF's best setting is", best)
    for dim, method, settings in (
        (1000, "letkf", {"samples": 100, **best}),
        (1000, "bsdef", {}),
        (10_000, "bsdef", {}),
    ):
        runs = [
            run(dim, options.steps, seed, method, **settings)
            for seed in range(options.seeds if dim == 1000 else 1)
        ]
        memory = f"{peak_megabytes(dim):.0f} MB" if method == "bsdef" else ""
        print(dim, method, np.mean(runs, axis=0).round(3), memory, flush=True)
