"""Floats that drift in ocean.py, in CF's form for trajectories. They report at any minute, and some values are bad."""

import numpy as np
import xarray as xr

import pipeline

FLOATS, NOISE = 60, 0.2


def floats(model):
    run, rng, shape = model.simulate(seed=0), np.random.default_rng(0), (FLOATS, 2 * (model.steps - 1))
    free_run = pipeline.assimilate(model, np.nan * run.observations, "letkf", samples=2, truth=run.truth)
    dims, days = ("float", "report"), 1 + (np.arange(shape[1]) + rng.random(shape)) / 2
    y = rng.uniform(7, 34, (FLOATS, 1)) + 0.3 * rng.standard_normal(shape).cumsum(axis=1)
    x = rng.uniform(0, 45, (FLOATS, 1)) + 0.7 * days
    seen = pipeline.fields(free_run, "truth").interp(time=(dims, days), y=(dims, y), x=(dims, x))
    is_bad = rng.random(shape) < 0.03
    values = seen.to_numpy() + NOISE * rng.standard_normal(shape) + 5 * is_bad
    flags = {"flag_values": np.int8([1, 4]), "flag_meanings": "good bad"}
    variables = {
        "temperature": (dims, values, {"units": "K", "ancillary_variables": "quality"}),
        "quality": (dims, np.int8(1 + 3 * is_bad), flags),
    }
    coords = {
        "time": (dims, days, {"units": "days since 2024-06-01", "standard_name": "time"}),
        "lat": (dims, seen.lat.to_numpy(), {"units": "degrees_north"}),
        "lon": (dims, seen.lon.to_numpy(), {"units": "degrees_east"}),
        "name": ("float", [f"F{number:02}" for number in range(FLOATS)], {"cf_role": "trajectory_id"}),
    }
    return xr.Dataset(variables, coords, {"Conventions": "CF-1.11", "featureType": "trajectory"})
