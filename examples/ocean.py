"""A warm and cold pattern that drifts round an island, on a curvilinear grid with a coast.

python examples/ocean.py   # writes floats.nc, with the reports of drifting floats
filterbench model=examples/ocean.py data=floats.nc method=bsdef,letkf budget=20
"""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import models

DAYS, FLOATS, NOISE = 15, 60, 0.2


def grid(rows=36, columns=54):
    """A fan that opens to the south-east. NaN marks the land: a coast in the north, and an island."""
    down, across = np.meshgrid(np.linspace(0, 1, rows), np.linspace(0, 1, columns), indexing="ij")
    radius, angle = 14 + 9 * down, np.radians(-105 + 55 * across)
    coords = {
        "lat": (("y", "x"), 58 + radius * np.sin(angle), {"units": "degrees_north"}),
        "lon": (("y", "x"), -30 + 1.3 * radius * np.cos(angle), {"units": "degrees_east"}),
    }
    is_land = (down < 0.12 + 0.08 * np.sin(9 * across)) | (np.hypot(down - 0.6, 1.5 * (across - 0.55)) < 0.12)
    attrs = {"units": "K", "long_name": "temperature anomaly"}
    return xr.DataArray(np.where(is_land, np.nan, 0.0), coords, ("y", "x"), "temperature", attrs)


def build(rows=36, columns=54):
    def pattern(count, rng):
        return 10 * gaussian_filter(rng.standard_normal((count, rows, columns)), (0, 3, 3))

    def advance(x, rng):  # x has 0 on land, and what is returned there is ignored
        upstream = np.concatenate([x[..., :1], x[..., :-1]], axis=-1)
        return 0.97 * (0.3 * x + 0.7 * upstream) + 0.2 * pattern(len(x), rng)

    layout = grid(rows, columns)
    return models.discrete(
        sample_transition=advance, layout=layout, sample_prior=pattern, obs_std=NOISE, dt=1.0, steps=DAYS
    )


def floats():
    """Each reports about twice a day, at any minute, in CF's form for trajectories. Some values are bad."""
    import pipeline

    model, rng, shape = build(), np.random.default_rng(0), (FLOATS, 2 * (DAYS - 1))
    run = model.simulate(seed=0)
    free_run = pipeline.assimilate(model, np.nan * run.observations, "letkf", samples=2, truth=run.truth)
    truth = pipeline.fields(free_run, "truth")
    days = 1 + (np.arange(shape[1]) + rng.random(shape)) / 2
    along = {
        "time": days,
        "y": rng.uniform(7, 34, (FLOATS, 1)) + 0.3 * rng.standard_normal(shape).cumsum(axis=1),
        "x": rng.uniform(0, 45, (FLOATS, 1)) + 0.7 * days,
    }
    seen = truth.interp({name: (("float", "report"), values) for name, values in along.items()})
    is_bad = rng.random(shape) < 0.03
    values = seen.to_numpy() + NOISE * rng.standard_normal(shape) + 5 * is_bad
    flags = {"flag_values": np.int8([1, 4]), "flag_meanings": "good bad"}
    variables = {
        "temperature": (seen.dims, values, {"units": "K", "ancillary_variables": "quality"}),
        "quality": (seen.dims, np.int8(1 + 3 * is_bad), flags),
    }
    coords = {
        "time": (seen.dims, days, {"units": "days since 2024-06-01", "standard_name": "time"}),
        "lat": (seen.dims, seen.lat.to_numpy(), {"units": "degrees_north"}),
        "lon": (seen.dims, seen.lon.to_numpy(), {"units": "degrees_east"}),
        "name": ("float", [f"F{number:02}" for number in range(FLOATS)], {"cf_role": "trajectory_id"}),
    }
    return xr.Dataset(variables, coords, {"Conventions": "CF-1.11", "featureType": "trajectory"})


if __name__ == "__main__":
    floats().to_netcdf("floats.nc")
