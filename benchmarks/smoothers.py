"""Smoothers on the double well, against the exact one. The distances are in its standard deviations."""

import warnings

import numpy as np

import models
import pipeline

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    distances = {"bsdef": [], "pf": []}
    for seed in range(20):
        model, _, _, y = models.double_well().simulate(seed)
        exact = pipeline.assimilate(model, y, "grid", samples=400, smooth=True)
        for method, own in distances.items():
            result = pipeline.assimilate(model, y, method, seed, smooth=True)
            own.append(np.ravel(abs(result.smoothed - exact.smoothed) / exact.smoothed_spread))
    for method, own in distances.items():
        print(f"{method}: mean {np.mean(own):.3f}, largest {np.max(own):.3f}")
