"""A series' inputs, checked against the model before anything runs."""

import contextlib
from dataclasses import replace

import numpy as np

from models import InputError, Model, Observation
from models.numerics.arrays import Array

# An empty input is tried at these multiples of a usual value, to find out whether it has any effect.
_TRIALS = (0.0, -1.0, 2.0, 1e4, -1e4)


def filled(model: Model, values: Array, times: Array, inputs: Array | None) -> Array | None:
    """The inputs with a usual value in each gap. A gap that would have an effect is refused."""
    if inputs is None or not np.isnan(inputs).any():
        return inputs
    usual, complete = np.asarray(model.example.u), inputs.copy()
    for row in np.flatnonzero(np.isnan(inputs).any(axis=1)).tolist():
        gaps, outcomes = np.isnan(inputs[row]), []
        complete[row, gaps] = usual[gaps]
        for factor in (1.0, *_TRIALS):
            with contextlib.suppress(ValueError, IndexError, ArithmeticError), np.errstate(all="ignore"):
                trial = np.where(gaps, factor * (usual + (factor != 1) * (usual == 0)), inputs[row])
                outcomes.append(_outcome(model.given(trial), values[row], float(times[row])))
        if len(outcomes) < 2 or not all(
            np.array_equal(outcomes[0], each, equal_nan=True) for each in outcomes
        ):
            raise InputError(f"an input of {_place(times, row)} is missing, and the model needs it there")
    return complete


def _outcome(model: Model, values: Array, time: float) -> Array:
    rng, observation = (
        np.random.default_rng(0),
        Observation(model.sensor, values, time - model.dt, time, model.u),
    )
    points = model.sample_prior(20, rng)
    results = [model.advance(points, observation.start, time, rng)]
    if not observation.missing:
        results += [] if model.sensor.noise is None else [observation.scaled_residuals(points)]
        results += [] if model.sensor.is_additive else [observation.log_likelihood(points)]
    return np.concatenate([result.ravel() for result in results])


def _place(times: Array, row: int) -> str:
    return f"observation {row + 1}" if len(times) > 1 else f"time {times[row]:g}"


def hardest(model: Model, values: Array, times: Array, inputs: Array | None) -> Model:
    """The model with the sensor of a row that has no noise, if there is one. Every row's noise must be valid."""
    result = model
    for row, time in enumerate(times.tolist() if model.sensor.at else []):
        try:
            observation = Observation(
                model.sensor, values[row], time, time, None if inputs is None else inputs[row]
            )
        except InputError as error:
            raise InputError(f"at {_place(times, row)}: {error}") from None
        if (
            model.sensor.noise is not None
            and not observation.missing
            and not observation.whitening.has_density
        ):
            result = replace(model, sensor=observation.sensor)
    return result
