"""How time and memory grow: the LETKF with dimension, and any filter with the number of observations."""

import time
import tracemalloc

import numpy as np

import models
import pipeline
from pipeline.runtime.resources import dedicate_process


def measured(*arguments, **settings):
    """Tracing slows Python down, so time and memory come from separate runs."""
    began = time.process_time()
    result = pipeline.assimilate(*arguments, **settings)
    seconds = time.process_time() - began
    tracemalloc.start()
    pipeline.assimilate(*arguments, **settings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, seconds, peak / 1e6


def letkf():
    for dim in (100, 1000, 10_000):
        model, _, truth, y = models.lorenz96(
            dim, "identity", obs_std=1, dt=0.05, diffusion=0, steps=200
        ).simulate(0)
        settings = {"samples": 10, "inflation": 1.04}
        pipeline.assimilate(model, y[:2], "letkf", **settings)
        result, _, peak = measured(model, y, "letkf", truth=truth, **settings)
        seconds, error = float(result.cpu_seconds), float(result.rmse[100:].mean())
        print(f"letkf d={dim:,}: {seconds:.2f} s, {peak:.1f} MB, RMSE {error:.3f}")


def long_series():
    model = models.linear(1)
    for method, settings in (("kalman", {}), ("bsdef", {"samples": 200})):
        pipeline.assimilate(model, np.zeros(50), method, **settings)
        for count in (10_000, 100_000):
            y = models.linear(1, steps=count).simulate(0).observations
            result, seconds, peak = measured(model, y, method, **settings)
            size = result.nbytes / 1e6
            print(f"{method}, {count:,} observations: {seconds:.1f} s, {peak:.1f} MB, results {size:.1f} MB")


if __name__ == "__main__":
    dedicate_process()
    letkf()
    long_series()
