"""How many observations back the kernels stay."""

import numpy as np

from filters.bsdef.full.window import Window
from filters.bsdef.learning import kernels_supported, supports_mixture

# Effective shares of the samples. Between 0.15 and 0.5 the error of Lorenz-96 changes by under 2%.
EVEN, _UNEVEN = 0.4, 0.25
LINEAR = 1e-12  # a nonlinearity that is rounding error
_THIN = 0.3  # a nonlinearity that fills half of one direction's variance: worth the variables that noise adds
_SAMPLES_PER_VARIABLE = 8  # a covariance from fewer is too noisy to be worth a lag
_NATS_PER_COMPONENT = 0.3  # at 1.2 the error on Rössler's attractor was up to 40% larger


def next_lag(window: Window, effective_share: float, nonlinearity: float, samples: int, kernels: int) -> int:
    """One more while the weights stay even, one fewer when they do not, and none where it cannot help."""
    dim, width = window.model.dim, max(window.widths)
    if not nonlinearity > (_THIN if width else LINEAR):
        return 0
    lag = window.lag + (effective_share > EVEN) - (effective_share < _UNEVEN)
    while lag > 0 and width and not _affordable(dim, width, lag, samples, kernels):
        lag -= 1
    return max(lag, 0)


def informed_lag(information: list[float], dim: int) -> int:
    """The most observations, of those that brought this information, that the kernels should stay behind.

    Each observation squeezes the control vector's density. In the end that is as thin and curved a sheet as the
    present's, and the weights do not show it, because each step's kernels have hidden the last step's loss.
    """
    return max(int((np.cumsum(information[::-1]) <= _NATS_PER_COMPONENT * dim).sum()), 1)


def _affordable(dim: int, width: int, lag: int, samples: int, kernels: int) -> bool:
    """Each interval's noise adds variables. They must not crowd out the kernels that hold several modes."""
    if supports_mixture(samples, dim):
        return kernels_supported(samples, dim + lag * width) >= kernels
    return _SAMPLES_PER_VARIABLE * (dim + (lag + 1) * width) <= samples
