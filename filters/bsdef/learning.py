"""Kernel learning: weighted EM on density values, with kernels that split and merge."""

import functools
import math

import numpy as np

from filters.core.beliefs import Mixture
from filters.numerics.gaussians import factorise, moments
from filters.numerics.weights import Diverged, shares
from models.numerics.arrays import Array, rows
from models.numerics.jit import compiled

_SAMPLES_PER_PARAMETER = 6  # a rule of thumb for fitting a kernel's weight, mean and covariance
_KERNELS_FOR_MODES = 4  # two modes, with two kernels for the shape of each
_LEAST_WEIGHT = 1e-12  # of the heaviest kernel; near the rounding error of the sums
_SAME = 0.03  # Bhattacharyya distance at which kernels merge: their means are half a deviation apart
_NEAR = 0.5  # and at which they give way to a kernel that must split: two deviations, still one mode
_SIGNIFICANT = 2.0  # misfit, as a multiple of what sampling noise would give


def parameters_of(dim: int) -> int:
    """Those of one kernel."""
    return (dim + 1) * (dim + 2) // 2


def kernels_supported(samples: float, dim: int) -> float:
    return samples / (_SAMPLES_PER_PARAMETER * parameters_of(dim))


def supports_mixture(samples: float, dim: int) -> bool:
    """Whether the samples support enough kernels to follow several modes."""
    return kernels_supported(samples, dim) >= _KERNELS_FOR_MODES


def _alive(masses: Array) -> Array:
    if not (kept := masses > _LEAST_WEIGHT * masses.max()).any():
        raise Diverged("no kernel has a finite, positive weight")
    return kept


def learn_from_shares(x: Array, owned: Array, most: int) -> Mixture:
    """At most `most` kernels for points (d, n), starting from the weight (K, n) that each kernel owns."""
    if not math.isfinite(x.sum()):  # a runaway point has no weight, but 0·∞ is NaN
        x = np.where(np.isfinite(x), x, 0.0)
    masses, means, covs, sizes = moments(x, owned)
    if len(masses) == most == 1:
        return Mixture(masses / masses, means, covs)
    kept = _alive(masses)
    start = Mixture(masses[kept] / masses[kept].sum(), means[kept], covs[kept])
    # A kernel that owns hardly any points has no shape of its own yet.
    covs = start.covs + start.cov * np.exp(-sizes[kept] / (len(x) + 1))[:, None, None]
    return learn(Mixture(start.weights, start.means, covs), x.T, owned.sum(axis=0), most)


def floored(kernels: Mixture, floor: float) -> Mixture:
    """With no eigenvalue of a correlation matrix below `floor`."""
    stds = np.sqrt(kernels.covs.diagonal(axis1=1, axis2=2))[..., None]
    values, vectors = np.linalg.eigh(kernels.covs / stds / stds.mT)
    lift = stds * vectors * np.sqrt(np.maximum(floor - values, 0.0))[:, None]
    return Mixture(kernels.weights, kernels.means, kernels.covs + lift @ lift.mT)


def learn(start: Mixture, points: Array, weights: Array, most: int) -> Mixture:
    """At most `most` kernels for points (n, d) weighted by density value over sampling density."""
    x = rows(points)
    if most == 1 and len(start.weights) == 1:
        return _maximise(start, x, weights[None])[0]
    kernels, sizes = _iterate(start, x, weights, 2)
    merged = _merge(kernels, most, _SAME)
    if merged is not kernels:
        kernels, sizes = _iterate(merged, x, weights, 1)
    if most == 1:
        return kernels
    for _ in range(2):
        split = _split(kernels, x, _assign(kernels, x, weights), sizes, most)
        if split is kernels:
            break
        grew = len(split.weights) > len(kernels.weights)
        kernels, sizes = _iterate(split, x, weights, 4)
        if not grew:
            break
    return kernels


def _assign(kernels: Mixture, x: Array, weights: Array) -> Array:
    owned = shares(kernels.log_terms(x.T))
    owned *= weights
    return owned


def _iterate(kernels: Mixture, x: Array, weights: Array, count: int) -> tuple[Mixture, Array]:
    for _ in range(count):
        kernels, sizes = _maximise(kernels, x, _assign(kernels, x, weights))
    return kernels, sizes


def _maximise(before: Mixture, x: Array, owned: Array) -> tuple[Mixture, Array]:
    """A kernel with few effective samples stays near its former shape, so that it cannot collapse."""
    masses, means, covs, sizes = moments(x, owned)
    former = before.covs
    if len(masses) > 1:
        kept = _alive(masses)
        masses, means, covs, sizes, former = masses[kept], means[kept], covs[kept], sizes[kept], former[kept]
    _steady(masses, covs, former, sizes)
    return Mixture(masses, means, covs), sizes


@compiled
def _steady(masses: Array, covs: Array, former: Array, sizes: Array) -> None:
    """In place: the masses sum to 1, and each former covariance counts as d + 1 samples."""
    total, dim = masses.sum(), covs.shape[1]
    for k in range(len(masses)):
        masses[k] /= total
        held = (dim + 1) / (dim + 1 + sizes[k])
        for i in range(dim):
            for j in range(dim):
                covs[k, i, j] += held * (former[k, i, j] - covs[k, i, j])


@functools.cache
def _pairs(count: int) -> tuple[Array, ...]:
    return np.tril_indices(count, -1)


def _distances(kernels: Mixture) -> tuple[Array, Array, Array]:
    """Bhattacharyya distances of all pairs (first, second)."""
    first, second = _pairs(len(kernels.weights))
    _, inverses, constants = factorise((kernels.covs[first] + kernels.covs[second]) / 2)
    apart = np.einsum("pij,pj->pi", inverses, kernels.means[first] - kernels.means[second])
    own = kernels.factors[2]
    return np.square(apart).sum(axis=1) / 8 + (own[first] + own[second]) / 2 - constants, first, second


def _joined(kernels: Mixture, a: int, b: int) -> Mixture:
    pair, rest = [a, b], [k for k in range(len(kernels.weights)) if k not in (a, b)]
    mass = kernels.weights[pair].sum()
    both = Mixture(kernels.weights[pair] / mass, kernels.means[pair], kernels.covs[pair])
    return _extended(kernels, rest, np.array([mass]), both.mean[None], both.cov[None])


def _extended(kernels: Mixture, kept: list[int], *new: Array) -> Mixture:
    old = (kernels.weights, kernels.means, kernels.covs)
    weights, means, covs = (np.concatenate([a[kept], b]) for a, b in zip(old, new, strict=True))
    return Mixture(weights, means, covs)


def _merge(kernels: Mixture, most: int, within: float) -> Mixture:
    while len(kernels.weights) > 1:
        distances, first, second = _distances(kernels)
        closest = distances.argmin()
        if len(kernels.weights) <= most and not distances[closest] < within:
            break
        kernels = _joined(kernels, first[closest], second[closest])
    return kernels


@compiled
def _misfit(x: Array, mean: Array, inverse: Array, owned: Array, size: float) -> tuple[float, Array, Array]:
    """Squared skewness and excess kurtosis of a kernel's points, less their noise.

    Also returns them as a matrix over directions, and the whitened points.
    """
    (dim, count), mass = x.shape, owned.sum()
    whitened, squares, pair = np.zeros((dim, count)), np.zeros(count), np.empty(count)
    for j in range(dim):
        for m in range(j + 1):
            for i in range(count):
                whitened[j, i] += inverse[j, m] * (x[m, i] - mean[m])
        for i in range(count):
            squares[i] += whitened[j, i] ** 2
    skew, kurtosis = np.empty((dim, dim, dim)), np.empty((dim, dim))
    for j in range(dim):
        for m in range(j + 1):
            total = 0.0
            for i in range(count):
                pair[i] = owned[i] * whitened[j, i] * whitened[m, i]
                total += pair[i] * squares[i]
            kurtosis[j, m] = kurtosis[m, j] = total / mass - (dim + 2) * (j == m)
            for n in range(m + 1):
                total = 0.0
                for i in range(count):
                    total += pair[i] * whitened[n, i]
                skew[j, m, n] = skew[j, n, m] = skew[m, j, n] = total / mass
                skew[m, n, j] = skew[n, j, m] = skew[n, m, j] = total / mass
    flat = skew.reshape(dim, dim * dim)
    evidence = np.dot(flat, flat.T) / 6 + np.dot(kurtosis, kurtosis) / (4 * (dim + 5))
    noise = (dim * (dim + 1) * (dim + 2) / 6 + dim * (dim + 1) / 2) / size
    return np.trace(evidence) - _SIGNIFICANT * noise, evidence, whitened


def _split(kernels: Mixture, x: Array, owned: Array, sizes: Array, most: int) -> Mixture:
    """Cut in two the kernels that are least Gaussian. If none may be added, a close pair makes room."""
    count, wanted = len(kernels.weights), []
    for k in range(count):
        if kernels_supported(sizes[k], len(x)) >= 1 and kernels.weights[k] > 0:
            misfit, evidence, whitened = _misfit(
                x, kernels.means[k], kernels.factors[1][k], owned[k], sizes[k]
            )
            if misfit > 0:
                wanted.append((misfit * math.sqrt(kernels.weights[k]), k, evidence, whitened))
    wanted.sort(key=lambda entry: -entry[0])
    cut, halves = [], []
    for _, k, evidence, whitened in wanted[: max(most - count, 1)]:
        side = np.linalg.eigh(evidence)[1][:, -1] @ whitened > 0
        masses, means, covs, _ = moments(x, np.array([owned[k] * side, owned[k] * ~side]))
        if masses.all():
            cut.append(k)
            halves.append((masses, means, 0.98 * covs + 0.02 * kernels.covs[k]))
    if not cut:
        return kernels
    rest = [k for k in range(count) if k not in cut]
    split = _extended(kernels, rest, *map(np.concatenate, zip(*halves, strict=True)))
    if count < most:
        return split
    distances, first, second = _distances(split)
    distances[second >= len(rest)] = np.inf
    closest = distances.argmin()
    if distances[closest] < _NEAR:
        return _joined(split, first[closest], second[closest])
    return kernels
