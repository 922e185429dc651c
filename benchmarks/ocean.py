"""The time of a step on a curvilinear grid with land, beside a plain grid that has as many points.

Each has about 100,000 wet points, 10,000 reports and 20 members. The model costs nothing, so that hides nothing.
"""

import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import models
import pipeline

REPORTS, MEMBERS, STEPS, SPACING = 10_000, 20, 4, 0.1


def plain():
    coords = {"lat": SPACING * np.arange(-158, 158), "lon": SPACING * np.arange(317)}
    return xr.DataArray(np.zeros((316, 317)), coords)


def curved():
    down, across = np.mgrid[-180:180, 0:360]
    lat, lon = (
        SPACING * (0.94 * down + 0.34 * across),
        SPACING * (0.94 * across - 0.34 * down + 2e-4 * down**2),
    )
    heights = gaussian_filter(np.random.default_rng(0).standard_normal(lat.shape), 20)
    sea = np.where(heights < np.quantile(heights, 100_172 / heights.size), 0.0, np.nan)
    return xr.DataArray(sea, {"lat": (("y", "x"), lat - 6), "lon": (("y", "x"), lon)}, ("y", "x"))


def reports_on(layout, rng):
    """Inside wet cells."""
    rows, columns = np.nonzero(layout.notnull().to_numpy()[:-1, :-1])
    chosen, share = rng.choice(len(rows), STEPS * REPORTS), rng.uniform(0.05, 0.95, STEPS * REPORTS)
    j, i, table = rows[chosen], columns[chosen], {"time": np.repeat(np.arange(1, STEPS + 1), REPORTS)}
    for name in ("lat", "lon"):
        values = layout[name].broadcast_like(layout).transpose(*layout.dims).to_numpy()
        table[name] = (1 - share) * values[j, i] + share * values[j + 1, i + 1]
    return pd.DataFrame({**table, "value": 0.5 * rng.standard_normal(len(j))})


def seconds(layout, method):
    """For a step: of the filter alone, and of the whole call with its reading."""

    def prior(count, rng):
        return 20 * gaussian_filter(rng.standard_normal((count, *layout.shape)), (0, 6, 6))

    model = models.discrete(lambda x: x, layout=layout, sample_prior=prior, obs_std=0.5, dt=1.0)
    reports, began = reports_on(layout, np.random.default_rng(1)), time.process_time()
    result = pipeline.assimilate(model, reports, method, samples=MEMBERS)
    return np.array([result.cpu_seconds, time.process_time() - began]) / STEPS


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for method in ("letkf", "bsdef"):
        seconds(plain()[:40, :40], method)  # it may compile
        on_plain, on_curved = seconds(plain(), method), seconds(curved(), method)
        for index, what in enumerate(("the filter", "the whole call")):
            ratio = on_curved[index] / on_plain[index]
            print(
                f"{method}, {what}: {on_plain[index]:.2f} s plain, {on_curved[index]:.2f} s curved, ratio {ratio:.2f}"
            )
