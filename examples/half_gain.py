"""The deterministic EnKF of Sakov and Oke (2008): the anomalies get half of the Kalman gain.

filterbench method=file,enkf method.path=examples/half_gain.py method.samples=100
"""

import numpy as np


def step(model, belief, observation, rng, inflation=1.0):
    members = model.advance(belief.points, observation.start, observation.time, rng)  # (samples, d)
    if observation.missing:
        return members, {"loglik": 0.0}

    residuals = observation.residuals(members)  # R^(-1/2)(h(x) - y), on the observed channels
    mean, innovation = members.mean(axis=0), -residuals.mean(axis=0)
    anomalies, obs_anomalies = members - mean, residuals + innovation
    innovation_cov = obs_anomalies.T @ obs_anomalies / (len(members) - 1) + np.eye(len(innovation))
    gain = np.linalg.solve(innovation_cov, obs_anomalies.T @ anomalies / (len(members) - 1))

    misfit = np.linalg.slogdet(innovation_cov)[1] + innovation @ np.linalg.solve(innovation_cov, innovation)
    members = mean + innovation @ gain + inflation * (anomalies - 0.5 * obs_anomalies @ gain)
    return members, {"loglik": observation.log_constant - 0.5 * misfit}
