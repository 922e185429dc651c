"""A localised deterministic EnKF (Sakov and Oke, 2008), for a model with any geometry.

filterbench suite quick method=examples/local_enkf.py
"""

from typing import Annotated

import numpy as np

from filters import Search, Step

Radius = Annotated[float, Search(1, 20, log=True)]
Inflation = Annotated[float, Search(1.005, 1.5, log=True, origin=1)]


def step(model, belief, observation, rng, radius: Radius = 4.0, inflation: Inflation = 1.04):
    forecast = model.advance(belief.points, observation.start, observation.time, rng)  # (N, d)
    members, tapers = forecast.copy(), observation.tapers(radius)  # sparse (d, seen channels)
    for channel, taper in enumerate(tapers.T.toarray()):  # one at a time, so that no matrix is inverted
        residuals = observation.residuals(members)[:, channel]  # (h(x) - y) / noise
        anomalies = residuals - residuals.mean()
        gain = taper * (anomalies @ members) / (anomalies @ anomalies + len(members) - 1)
        members -= np.outer(residuals - anomalies / 2, gain)
    mean = members.mean(axis=0)
    return Step(mean + inflation * (members - mean), forecast=(forecast, None))
