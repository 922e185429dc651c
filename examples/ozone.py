"""Daily ozone over the American Midwest, in parts per billion. docs/flows.md says where the reports are from."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import models

COORDS = {"lat": np.arange(36.5, 45, 0.25), "lon": np.arange(-94, -82.5, 0.25)}
LAYOUT = xr.DataArray(np.zeros((34, 46)), COORDS, name="ozone", attrs={"units": "ppb"})


def weather(count, rng):
    """Random fields with a deviation of 1, which are mostly regional and partly local."""
    white = rng.standard_normal((2, count, *LAYOUT.shape))
    return 18 * gaussian_filter(white[0], (0, 6, 6)) + 2 * gaussian_filter(white[1], (0, 1.5, 1.5))


def build(usual=50.0, memory=0.6):
    def next_day(x, rng):
        return usual + memory * (x - usual) + 14 * weather(len(x), rng)

    return models.discrete(
        sample_transition=next_day,
        layout=LAYOUT,
        sample_prior=lambda count, rng: usual + 18 * weather(count, rng),
        obs_std=7.0,
    )
