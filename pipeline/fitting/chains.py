"""Particle marginal Metropolis–Hastings (Andrieu, Doucet and Holenstein, 2010), and its diagnostics.

The chain is exact for any method whose likelihood is unbiased, as a particle filter's is. R-hat and the effective
size are the rank-normalised ones of Vehtari and others (2021).
"""

import math

import numpy as np
from scipy.special import ndtri

from models.numerics.arrays import Array
from pipeline.fitting.objective import Objective, Results, reflected

_SCALE = 2.38  # the best step of a random walk, in posterior deviations times √p (Roberts and others, 1997)


def segment(objective: Objective, point: Array, loglik: float | None, axes: Array, count: int) -> Results:
    """The next draws of one chain. A new chain has no `loglik`, and starts somewhere around the point."""
    rng, prior = objective.rng, objective.fitting.log_prior
    if loglik is None:
        point = reflected(point + 1.5 * axes @ rng.standard_normal(len(point)))
        loglik = objective(point)
    points, logliks = np.empty((count, len(point))), np.empty(count)
    for index in range(count):
        offer = point + _SCALE / math.sqrt(len(point)) * axes @ rng.standard_normal(len(point))
        if prior(offer) > -math.inf:
            offered = objective(offer)
            # The present point keeps its noisy likelihood. That is what makes the chain exact.
            if offered + prior(offer) + rng.standard_exponential() > loglik + prior(point):
                point, loglik = offer, offered
        points[index], logliks[index] = point, loglik
    return {"points": points, "logliks": logliks}


def _halves(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_ranks(draws: Array) -> Array:
    from scipy.stats import rankdata  # slow to import, and most workers never fit

    return ndtri((rankdata(draws).reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))


def _variances(chains: Array) -> tuple[float, float]:
    """Within the chains, and in all."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(axis=1).var(ddof=1)


def rhat(draws: Array) -> float:
    """Of one parameter's draws (chain, draw): the larger of that of the bulk and that of the tails."""
    pairs = (_variances(_normal_ranks(_halves(each))) for each in (draws, np.abs(draws - np.median(draws))))
    return max(math.sqrt(total / within) if within else math.inf for within, total in pairs)


def effective_size(draws: Array) -> float:
    """With the autocorrelations summed by Geyer's initial monotone sequence."""
    chains = _normal_ranks(_halves(draws))
    (within, total), length = _variances(chains), chains.shape[1]
    if not total:
        return 1.0
    spectrum = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    correlations = 1 - (within - np.fft.irfft(spectrum)[:, :length].mean(axis=0) / length) / total
    correlations[0] = 1.0
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0.0).sum() - 1
    return float(chains.size / max(time, 1 / math.log10(chains.size)))
