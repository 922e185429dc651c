"""The stochastic volatility model of returns."""

import math
from dataclasses import replace
from typing import Annotated

import numpy as np

from models.arguments.settings import Count, Positive, Range, checked
from models.building.builders import discrete
from models.model import Model


@checked
def stochastic_volatility(
    mean: float = -1.0,
    persistence: Annotated[float, Range(-0.9999, 0.9999)] = 0.97,
    noise_std: Positive = 0.18,
    steps: Count = 200,
) -> Model:
    """Stochastic volatility, in which only the size of a return tells of the state.

    The log variance follows x′ = mean + persistence·(x − mean) + noise, and the return is N(0, eˣ). The prior
    is the stationary distribution.

    Args:
        mean: Long-run mean of the log variance.
        persistence: Its autocorrelation from one step to the next.
        noise_std: Standard deviation of its noise.
        steps: Number of observations in a simulation.

    Returns:
        The model.

    Examples:
        >>> models.stochastic_volatility(steps=3).simulate(seed=0).truth.shape
        (3, 1)
    """
    model = discrete(
        lambda x: mean + persistence * (x - mean),
        noise_std,
        log_likelihood=lambda x, y: (
            -0.5 * (math.log(2 * math.pi) + x[..., 0] + y[0] ** 2 * np.exp(-x[..., 0]))
        ),
        sample_observation=lambda x, rng: np.exp(x / 2) * rng.standard_normal(x.shape),
        prior_mean=[mean],
        prior_std=noise_std / math.sqrt(1 - persistence**2),
        steps=steps,
    )
    return replace(model, name="stochastic_volatility")
