"""Ricker's population model, observed by counts."""

import math
from dataclasses import replace

import numpy as np

from models.arguments.settings import Count, InputError, Positive, checked
from models.building.builders import discrete
from models.model import Model
from models.numerics.arrays import Array


@checked
def ricker(
    log_growth: float = 3.8,
    noise_std: Positive = 0.3,
    sampling: Positive = 10.0,
    initial: Positive = 7.0,
    steps: Count = 50,
) -> Model:
    """Ricker's chaotic population model, observed by Poisson counts.

    The population follows N′ = r·N·exp(−N + noise), and a count is Poisson(sampling·N). The state is x = ln
    N.

    Args:
        log_growth: The logarithm of the growth rate r.
        noise_std: Standard deviation of the noise in the exponent.
        sampling: Expected count for each unit of population.
        initial: The population at the start, which is known exactly.
        steps: Number of observations in a simulation.

    Returns:
        The model.

    Examples:
        >>> models.ricker(steps=3).simulate(seed=0).truth.shape
        (3, 1)
    """

    def poisson(x: Array, y: Array) -> Array:
        if y[0] < 0:
            raise InputError(f"a count cannot be negative, but one is {y[0]:g}")
        log_rate = math.log(sampling) + x[..., 0]
        return y[0] * log_rate - np.exp(log_rate) - math.lgamma(y[0] + 1)

    model = discrete(
        lambda x: log_growth + x - np.exp(x),
        noise_std,
        log_likelihood=poisson,
        sample_observation=lambda x, rng: rng.poisson(sampling * np.exp(x)),
        prior_mean=[math.log(initial)],
        prior_std=0.0,
        steps=steps,
    )
    return replace(model, name="ricker")
