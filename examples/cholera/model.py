"""Cholera in Dhaka, 1891 to 1940: the SIRS model of King, Ionides, Pascual and Bouma (2008), at their estimates.

Time is in years. The tables of the population and of the seasonal splines come from the package pypomp.
"""

import importlib.util
from pathlib import Path

import numba
import numpy as np
import pandas as pd

import models

FOLDER = Path(importlib.util.find_spec("pypomp").origin).parent / "data" / "dacca"
YEARS = pd.read_csv(FOLDER / "covart.csv", index_col=0).to_numpy()[:, 0]
COVARIATES = pd.read_csv(FOLDER / "covars.csv", index_col=0).to_numpy()  # trend, growth, people, six splines

NAMES = ["susceptible", "infected", "immune_1", "immune_2", "immune_3", "deaths"]
FIRST_SHARES = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7, 0.0])
LOG_CONTACT = [0.747, 6.38, -3.44, 4.23, 3.33, 4.55]  # the splines' weights
LOG_RESERVOIR = np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])
FIRST_YEAR, MONTHS, SUBSTEPS = 1891.0, 600, 20
STEP, NATURAL_DEATH = 1 / (12 * SUBSTEPS), 0.02


# No cache: Numba's would hold the name under which this file was first loaded, and fail under another.
@numba.njit(fastmath={"contract"})
def month(x, draws, rates, recovery, waning, fatality, noise):
    """Euler steps of the states (6, n) in place. A path that goes below 0 is impossible, and gets no deaths."""
    susceptible, infected, first, second, third, deaths = x[0], x[1], x[2], x[3], x[4], x[5]
    deaths[:] = 0.0
    for step in range(SUBSTEPS):
        contact, reservoir, births, people = rates[step]
        for i in range(len(deaths)):
            s, sick, a, b, c = susceptible[i], infected[i], first[i], second[i], third[i]
            infections = (reservoir + (contact + noise * draws[step, i]) * sick * (1 / people)) * s
            susceptible[i] = s + STEP * (births - infections - NATURAL_DEATH * s + 3 * waning * c)
            infected[i] = sick + STEP * (infections - (recovery + fatality + NATURAL_DEATH) * sick)
            first[i] = a + STEP * (recovery * sick - (3 * waning + NATURAL_DEATH) * a)
            second[i] = b + STEP * (3 * waning * (a - b) - NATURAL_DEATH * b)
            third[i] = c + STEP * (3 * waning * (b - c) - NATURAL_DEATH * c)
            deaths[i] += STEP * fatality * sick if min(s, sick) >= 0 else -np.inf
    for i in range(len(deaths)):
        if not (min(susceptible[i], infected[i]) >= 0 and deaths[i] >= 0):
            susceptible[i] = infected[i] = deaths[i] = 0.0


def build(recovery=20.8, waning=19.1, fatality=0.06, trend=-0.00498, noise=3.13, error=0.23):
    times = FIRST_YEAR + STEP * np.arange(SUBSTEPS * MONTHS)
    years, growth, people, *splines = (np.interp(times, YEARS, column) for column in COVARIATES.T)
    contact, reservoir = (
        np.exp(trend * years + LOG_CONTACT @ np.array(splines)),
        np.exp(LOG_RESERVOIR @ splines),
    )
    rates = np.column_stack([contact, reservoir, growth + NATURAL_DEATH * people, people]).reshape(
        MONTHS, -1, 4
    )

    def transition(x, rng, t):
        moved, draws = np.array(x.T, order="C"), models.Stream(rng.bit_generator).normals(len(x), SUBSTEPS).T
        month(
            moved, draws, rates[round(12 * (t - FIRST_YEAR))], recovery, waning, fatality, noise / STEP**0.5
        )
        return moved.T

    def log_likelihood(x, y):
        """The reported deaths are normal, with a deviation that is a share of the true ones."""
        std = error * np.maximum(x[..., 5], 1e-9)
        return -0.5 * ((y[0] - x[..., 5]) / std) ** 2 - np.log(std * (2 * np.pi) ** 0.5)

    return models.discrete(
        sample_transition=transition,
        counts=[],
        log_likelihood=log_likelihood,
        sample_observation=lambda x, rng: x[..., 5:] * (1 + error * rng.standard_normal(x[..., 5:].shape)),
        prior_mean=people[0] * FIRST_SHARES / FIRST_SHARES.sum(),
        prior_std=0.0,
        prior_time=FIRST_YEAR,
        dt=1 / 12,
        state_names=NAMES,
    )
