"""A warm and cold pattern that drifts round an island, on a curvilinear grid with a coast. floats.py observes it."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import models

SHAPE = 36, 54


def grid():
    """A fan that opens to the south. NaN marks the land: a coast in the north, and an island."""
    down, across = np.meshgrid(*(np.linspace(0, 1, size) for size in SHAPE), indexing="ij")
    radius, angle = 14 + 9 * down, np.radians(-105 + 55 * across)
    coords = {
        "lat": (("y", "x"), 58 + radius * np.sin(angle), {"units": "degrees_north"}),
        "lon": (("y", "x"), -30 + 1.3 * radius * np.cos(angle), {"units": "degrees_east"}),
    }
    is_island = np.hypot(down - 0.6, 1.5 * (across - 0.55)) < 0.12
    is_land = is_island | (down < 0.12 + 0.08 * np.sin(9 * across))
    return xr.DataArray(np.where(is_land, np.nan, 0.0), coords, ("y", "x"), "temperature", {"units": "K"})


def pattern(count, rng):
    return 10 * gaussian_filter(rng.standard_normal((count, *SHAPE)), (0, 3, 3))


def advance(x, rng):  # x has 0 on land, and what is returned there is ignored
    upstream = np.concatenate([x[..., :1], x[..., :-1]], axis=-1)
    return 0.97 * (0.3 * x + 0.7 * upstream) + 0.2 * pattern(len(x), rng)


def build():
    settings = {"sample_prior": pattern, "obs_std": 0.2, "dt": 1.0, "steps": 15}
    return models.discrete(sample_transition=advance, layout=grid(), **settings)
