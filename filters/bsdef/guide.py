"""Where to ask for density values first. The guide only places points: it never enters the answer's weights."""

import numpy as np

from filters.beliefs import Mixture
from filters.bsdef.fallback import tame
from filters.bsdef.sampling import Draws
from filters.gaussians import condition, mean_and_cov
from filters.weights import Diverged, normalise
from models import Observation
from models.arrays import Array, rows


def first_proposal(weights: Array, samples: Draws, observation: Observation | None, wild: bool) -> Mixture:
    """Each kernel's propagated moments, moved by a linear update if an observation is given."""
    dim = samples.points.shape[1]
    means, covs, evidence = [], [], []
    for weight, part in zip(weights.tolist(), samples.parts, strict=True):
        points = samples.points[part]
        points = points[tame(points)] if wild else points
        if len(points) < 2:
            continue
        if observation is None:
            update = (*mean_and_cov(rows(points)), 0.0)
        else:
            mean, cov = mean_and_cov(rows(np.concatenate([points.T, observation.residuals(points).T]).T))
            update = condition(mean[:dim], cov[:dim, :dim], mean[dim:], cov[dim:, :dim], cov[dim:, dim:])
            if not np.isfinite(update[2]):  # the sensor is undefined at some samples
                update = (mean[:dim], cov[:dim, :dim], 0.0)
        means.append(update[0])
        covs.append(update[1])
        evidence.append(np.log(weight) + update[2])
    if not means:
        raise Diverged("every propagated sample has left the finite range")
    shares = np.maximum(normalise(np.array(evidence))[0], 1e-12) if len(means) > 1 else np.ones(1)
    return Mixture(shares, np.array(means), np.array(covs))
