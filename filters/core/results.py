"""Check what a user's filter returns, before compiled code reads it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from filters.core.beliefs import Belief, Ensemble, Mixture
from filters.core.step import Step
from filters.numerics.weights import Diverged
from models import InputError, Model


def checked_belief(result: Any, model: Model) -> Belief:
    """What a user's code returned, as a belief of the right shapes. A bare array is an ensemble."""
    if isinstance(result, Mixture):
        weights, means, covs = (
            np.array(a, float, order="C") for a in (result.weights, result.means, result.covs)
        )
        count, dim = weights.size, model.dim
        if (weights.shape, means.shape, covs.shape) != ((count,), (count, dim), (count, dim, dim)):
            shapes = f"{weights.shape}, {means.shape} and {covs.shape}"
            raise InputError(
                f"a Mixture needs shapes (K,), (K, {dim}) and (K, {dim}, {dim}), but has {shapes}"
            )
        return Mixture(weights / weights.sum(), means, covs, result.carried)
    belief = result if isinstance(result, Ensemble) else Ensemble(result)
    if (
        not isinstance(belief.points, np.ndarray)
        or belief.points.shape[1:] != (model.dim,)
        or not belief.points.size
    ):
        came = (
            f"shape {belief.points.shape}"
            if isinstance(belief.points, np.ndarray)
            else repr(belief.points)[:60]
        )
        raise InputError(
            f"a filter must return points (n, {model.dim}), an Ensemble or a Mixture, but gave {came}"
        )
    if belief.weights is None:
        return belief
    weights = np.asarray(belief.weights, dtype=np.float64)
    if weights.shape != belief.points.shape[:1] or (weights < 0).any():
        raise InputError(f"an Ensemble needs {len(belief.points)} weights of at least 0, but has {weights!r}")
    return Ensemble(belief.points, weights / weights.sum(), belief.carried)


def checked_step(step: Step, model: Model) -> Step:
    diagnostics = step.diagnostics
    if not isinstance(diagnostics, Mapping) or any(np.ndim(value) for value in diagnostics.values()):
        raise InputError(f"a step's second result must be a dict of numbers, but is {repr(diagnostics)[:60]}")
    if diagnostics.get("loglik") == np.inf:
        raise Diverged("the log-likelihood is infinite")
    return step._replace(belief=checked_belief(step.belief, model))
