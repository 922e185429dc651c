"""The ensemble transform of each patch, which `letkf` and `lgetkf` share. Their modules have the equations."""

import itertools
import math

import numpy as np

from filters.ensemble.ensemble_filter import Prediction
from filters.numerics.eigen import batched_eigh
from filters.numerics.gaussians import centre
from filters.numerics.patches import in_batches, patches_for
from filters.numerics.series import analysed_by_series
from filters.numerics.subspace import Information, ensemble_transform
from models import Model, Observation
from models.numerics.arrays import Array


def transformed(
    model: Model,
    members: Array,
    observation: Observation,
    prediction: Prediction,
    radius: float,
    edges: Array | None = None,
) -> Array:
    """The members (d, N) after the analysis. They are overwritten.

    With the `edges` of groups of members, each group's anomalies get the gain of the other groups.
    """
    mean, patches = centre(members), patches_for(model, radius)
    tapers = patches.tapers(model.geometry, observation.seen, radius)
    channels, innovations = prediction.anomalies, -prediction.residual
    is_one_for_each = model.geometry is not None and not model.geometry.is_large_grid
    if is_one_for_each and analysed_by_series(members, channels, innovations, tapers, edges):
        return members + mean[:, None]
    analysed = np.repeat(mean[:, None], members.shape[1], axis=1)
    for part, near, roots in in_batches(tapers, members.shape[1]):
        information = Information.of_channels(channels[near] * roots[:, :, None], innovations[near] * roots)
        anomalies = members[patches.components(part)]
        shift, moved = ensemble_transform(information, members.shape[1] - 1).applied(anomalies)
        if edges is not None:
            moved = _cross_validated(anomalies, information, edges)
        patches.add(part, moved + shift[:, :, None], analysed)
    return analysed


def _cross_validated(anomalies: Array, information: Information, edges: Array) -> Array:
    """The anomalies (b, m, N) after b analyses.

    The eigenvectors serve as channels Y whose YYᵀ is diagonal. Leaving a group out changes that by a low rank.
    """
    channels = np.sqrt(information.values)[:, :, None] * information.vectors.mT
    products, moved = anomalies @ channels.mT, anomalies.copy()
    for first, stop in itertools.pairwise(edges):
        own, others = channels[:, :, first:stop], channels.shape[2] - (stop - first)
        centring = np.eye(stop - first) + 1 / others  # the others' mean moves when the group leaves
        weights = _weights(information.values, own, centring, others - 1)
        moved[:, :, first:stop] -= products @ weights - anomalies[:, :, first:stop] @ (
            centring @ own.mT @ weights
        )
    return moved - moved.mean(axis=2, keepdims=True)


def _weights(values: Array, own: Array, centring: Array, size: int) -> Array:
    """f(C) · own, where C = diag(values) − own · centring · ownᵀ, and f(λ) = 1/(n + λ + √(n (n + λ))) with n = `size`.

    For a small group, Woodbury's formula and this integral are quicker than a decomposition:

        f(λ) = (2/π) ∫ dθ/(λ + n/cos²θ),    from θ = 0 to π/2.
    """
    batch, rank, count = own.shape
    stretch = (1 + values.max() / size) ** 0.25
    least_nodes = 8 * stretch  # the midpoint rule's error is then under e⁻³²
    if not least_nodes * count**2 < rank**2:  # also if a run has overflowed
        remaining = values[:, :, None] * np.eye(rank) - own @ centring @ own.mT
        spectrum, vectors = batched_eigh(remaining)
        totals = size + np.maximum(spectrum, 0.0)
        return vectors @ (vectors.mT @ own / (totals + np.sqrt(size * totals))[:, :, None])
    nodes = math.ceil(least_nodes)
    slopes = np.tan((np.arange(nodes) + 0.5) * np.pi / 2 / nodes)  # tan θ over the stretch
    secants = 1 + (stretch * slopes) ** 2
    inverses = 1 / (values[:, :, None] + size * secants)
    pairs = (own[:, :, :, None] * own[:, :, None, :]).reshape(batch, rank, -1)
    grams = (inverses.mT @ pairs).reshape(batch, nodes, count, count)
    factors = np.linalg.inv(np.eye(count) - centring @ grams).reshape(batch, nodes, -1)
    sums = inverses * (stretch * (1 + slopes**2) / secants / nodes) @ factors
    return np.einsum("bki,bkij->bkj", own, sums.reshape(batch, rank, count, count))
