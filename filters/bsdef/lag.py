"""How many observations back the kernels stay."""

import numpy as np

from filters.bsdef.learning import kernels_supported, supports_mixture
from filters.bsdef.window import Window
from filters.numerics.gaussians import factorise, mean_and_cov, products
from models.numerics.arrays import Array

# Effective shares of the samples. Between 0.15 and 0.5 the error of Lorenz-96 changes by under 2%.
_GROW_ABOVE, _SHRINK_BELOW = 0.4, 0.25
STRAIGHT = 1e-12  # a bend that is rounding error
_THIN = 0.3  # a bend that fills half of one direction's variance: worth the variables that noise adds
_SAMPLES_PER_VARIABLE = 8  # chosen by hand: a covariance from fewer is too noisy to be worth a lag
_NATS_PER_COMPONENT = 0.3  # at 1.2 the error on Rössler's attractor was up to 40% larger


def bend(states: Array, standard: Array | None = None) -> float:
    """How far mirrored points (d, 2·pairs) are from Gaussian: 0 for a linear flow, and up to d.

    It sums the squared shares of the variance that curvature makes. Given the draws, it takes off the share
    of the noise that is not in the origin: a lagged kernel forgets what the observations said about that.
    """
    pairs = states.shape[1] // 2
    plus, minus = states[:, :pairs], states[:, pairs:]
    odd = plus - minus
    curved, straight = mean_and_cov(plus + minus)[1], products(odd, odd, True) / pairs
    rounding = np.diag((1e-10 * plus[:, 0]) ** 2 + 1e-9 * straight.diagonal())
    inverse = factorise((curved + straight + rounding)[None])[1][0]
    if standard is not None:
        slope = odd @ standard[:, :pairs].T / pairs
        curved = curved - (straight - slope @ slope.T)
    shares = inverse @ curved @ inverse.T
    return float(np.vdot(shares, shares)) if shares.trace() > 0 else 0.0


def next_lag(window: Window, effective_share: float, bent: float, samples: int, kernels: int) -> int:
    """One more while the weights stay even, one fewer when they do not, and none where it cannot help."""
    dim, width = window.model.dim, max(window.widths)
    if not bent > (_THIN if width else STRAIGHT):
        return 0
    lag = window.lag + (effective_share > _GROW_ABOVE) - (effective_share < _SHRINK_BELOW)
    while lag > 0 and width and not _affordable(dim, width, lag, samples, kernels):
        lag -= 1
    return max(lag, 0)


def informed_lag(gains: list[float], dim: int) -> int:
    """The most observations, of those with these information gains, that the kernels should stay behind.

    Each observation squeezes the origin's density. In the end that is as thin and curved a sheet as the
    present's, and the weights do not show it, because each step's kernels have hidden the last step's loss.
    """
    return max(int((np.cumsum(gains[::-1]) <= _NATS_PER_COMPONENT * dim).sum()), 1)


def _affordable(dim: int, width: int, lag: int, samples: int, kernels: int) -> bool:
    """Each interval's noise adds variables. They must not crowd out the kernels that hold several modes."""
    if supports_mixture(samples, dim):
        return kernels_supported(samples, dim + lag * width) >= kernels
    return _SAMPLES_PER_VARIABLE * (dim + (lag + 1) * width) <= samples
