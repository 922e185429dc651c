"""A series' inputs, checked against the model before anything runs."""

from dataclasses import replace
from typing import Any

import numpy as np

from models import InputError, Model, Observation
from models.arrays import Array


def check_rows(model: Model, values: Array, times: Array, inputs: Array | None) -> Model:
    """Every row must give the sensor a valid noise, and an input may be empty only where it has no effect.

    Returns the model at its most demanding, with the sensor of a row that has no noise if there is one.
    """
    hardest, rng = model, np.random.default_rng(0)
    gaps: Any = np.zeros(len(times), bool) if inputs is None else np.isnan(inputs).any(axis=1)
    for row in range(len(times)) if model.sensor.at else np.flatnonzero(gaps):
        u, time = None if inputs is None else inputs[row], float(times[row])
        place = f"observation {row + 1}" if len(times) > 1 else f"time {time:g}"
        try:
            with np.errstate(all="ignore"):
                observation = Observation(model.sensor, values[row], time - model.dt, time, u)
                usable = not gaps[row] or _is_finite(model.given(u), observation, rng)
        except (InputError, ValueError) as error:
            if not gaps[row]:
                raise InputError(f"at {place}: {error}") from None
            usable = False
        if not usable:
            raise InputError(f"an input of {place} is missing, and the model needs it there")
        noise = observation.sensor.noise
        if noise is not None and not observation.missing and not observation.whitening.has_density:
            hardest = replace(model, sensor=observation.sensor)
    return hardest


def _is_finite(model: Model, observation: Observation, rng: np.random.Generator) -> bool:
    points = model.sample_prior(20, rng)
    results = [model.advance(points, observation.start, observation.time, rng)]
    if not observation.missing:
        has_noise, is_additive = observation.sensor.noise is not None, observation.sensor.is_additive
        results += [observation.scaled_residuals(points)] if has_noise else []
        results += [] if is_additive else [observation.log_likelihood(points)]
    return not any(np.isnan(result).all(axis=0).any() for result in results)
