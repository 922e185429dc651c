"""Notice a void: components whose paths are curved, and that are less well known than their estimates have ranged.

A kernel is there as wide as the attractor. A line over several intervals then means nothing, and a Gaussian forgets
the forecast's shape. A filter that has not found the truth yet looks the same, so only a void that lasts counts.
"""

from models.numerics.arrays import Array

_LEAST_SHARE = 0.05  # of the components; a large state always has a few by chance
# From a start in the climate, full covariances take up to so many observations to find Lorenz-96.
LASTING = 40


def void_share(is_curved: Array, variances: Array, climate: Array) -> float:
    """That of the components. A parameter's estimate hardly ranges either, but its path is not curved."""
    count, _, squares = climate
    return float((is_curved & (count * variances > squares)).mean())


def void_steps_after(steps: int, share: float) -> int:
    """The count of the observations that have left a void. One that has left none takes two off."""
    if share >= _LEAST_SHARE:
        return min(steps + 1, 2 * LASTING)
    return max(steps - 2, 0)
