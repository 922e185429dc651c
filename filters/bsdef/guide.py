"""Where to ask for density values first. The guide only places points: it never enters the answer's weights."""

import math

import numpy as np

from filters.beliefs import Mixture
from filters.bsdef.fallback import tame
from filters.bsdef.sampling import Draws
from filters.gaussians import condition_joint, mean_and_cov
from filters.weights import Diverged, normalise
from models import Observation
from models.arrays import Array, rows


def first_proposal(weights: Array, samples: Draws, observation: Observation | None, wild: bool) -> Mixture:
    """Each kernel's propagated moments, moved by a linear update if an observation is given."""
    dim = samples.points.shape[1]
    updates, kept = [], []
    for k, part in enumerate(samples.parts):
        points = samples.points[part]
        points = points[tame(points)] if wild else points
        if len(points) < 2:
            continue
        update = None
        if observation is not None:
            joint = np.concatenate([points.T, observation.residuals(points).T])
            update = condition_joint(*mean_and_cov(rows(joint.T)), dim)
        if update is None or not math.isfinite(update[2]):  # the sensor may be undefined at some samples
            update = (*mean_and_cov(rows(points)), 0.0)
        updates.append(update)
        kept.append(k)
    if not kept:
        raise Diverged("every propagated sample has left the finite range")
    if len(weights) == 1:
        return Mixture(weights, updates[0][0][None], updates[0][1][None])
    means, covs, evidence = map(np.array, zip(*updates, strict=True))
    return Mixture(np.maximum(normalise(np.log(weights[kept]) + evidence)[0], 1e-12), means, covs)
