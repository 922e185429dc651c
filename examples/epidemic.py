"""An epidemic in whole people. Each day, a share of those who are ill is reported.

filterbench model=examples/epidemic.py method=pf,bsdef seeds=5
"""

import numpy as np
from scipy import stats

import models


def build(contact=0.5, recovery=0.2, reported=0.3, people=2000):
    def one_day(x, rng):
        healthy, ill = x[..., 0].astype(int), x[..., 1].astype(int)
        infected = rng.binomial(healthy, 1 - np.exp(-contact * ill / people))
        recovered = rng.binomial(ill, 1 - np.exp(-recovery))
        return np.stack([healthy - infected, ill + infected - recovered], axis=-1)

    def first_day(count, rng):
        ill = 10 + rng.poisson(10, count)
        return np.stack([people - ill, ill], axis=-1)

    return models.discrete(
        sample_transition=one_day,
        sample_prior=first_day,
        log_likelihood=lambda x, y: stats.poisson.logpmf(y[0], reported * x[..., 1]),
        sample_observation=lambda x, rng: rng.poisson(reported * x[..., 1:]),
        steps=40,
    )
