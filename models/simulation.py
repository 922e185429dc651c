"""A simulated truth and its observations, from the filter's own model or from another."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from models.angles import nearest, wrapped
from models.arrays import Array
from models.draws import Stream
from models.inputs import as_inputs
from models.observation import Sensor
from models.parameters import InputError

if TYPE_CHECKING:
    from models.model import Model


class Simulation(NamedTuple):
    """One simulated truth and its observations.

    Args:
        model: The model to filter them with. Its prior may be centred on this seed's first guess.
        times: The observation times (time,).
        truth: The true states (time, d).
        observations: The observations (time, r).

    Examples:
        >>> model, times, truth, observations = models.linear(dim=2, steps=3).simulate(seed=0)
        >>> times
        array([0.1, 0.2, 0.3])
    """

    model: "Model"
    times: Array
    truth: Array
    observations: Array

    @property
    def inputs(self) -> Array | None:
        """The inputs (time, input_dim) that drove it, or None for a model that has none."""
        return self.model.inputs if isinstance(self.model.inputs, np.ndarray) else None


def simulate(model: "Model", seed: int, inputs: Any, source: "Model | None") -> Simulation:
    """`source` makes the truth, if that is not the model itself."""
    source = source or model.source or model
    check_simulated(model, source, inputs is not None)
    rng, times = Stream.of(seed, "truth"), model.times(model.steps)
    inputs = inputs_of(model, source, inputs)
    with np.errstate(all="ignore"):
        origin, guessed = (
            source.start(source, rng) if source.start else (source.sample_prior(1, rng)[0], source)
        )
        truth = np.empty((len(times), source.dim))
        x, now = origin[None], source.prior_time or 0.0
        for index, time in enumerate(times.tolist()):
            x, now = (
                (source if inputs is None else source.given(inputs[index])).advance(x, now, time, rng),
                time,
            )
            truth[index] = x[0]
        observations = _measure(source.sensor, truth, times, inputs, Stream.of(seed, "sensor"))
        if source is not model:
            truth, guessed = _mapped(source, truth), _with_guess(model, source, guessed, origin, seed)
        truth = nearest(truth, 0.0, model.state_angles)
    return Simulation(
        replace(guessed, inputs=inputs) if model.input_dim else guessed, times, truth, observations
    )


def inputs_of(model: "Model", source: "Model", given: Any) -> Array | None:
    """Those of a simulation: the given ones, or else the truth's own, or else the model's."""
    if not (model.input_dim or source.input_dim) and given is None:
        return None
    inputs = next(each for each in (given, source.inputs, model.inputs) if each is not None)
    values = [inputs(time) for time in model.times(model.steps).tolist()] if callable(inputs) else inputs
    return as_inputs(values, model.steps, max(model.input_dim, source.input_dim), gaps=False)


def _mapped(source: "Model", points: Array) -> Array:
    return np.array(source.to_state(points) if source.to_state else points, dtype=np.float64, order="C")


def _with_guess(model: "Model", source: "Model", guessed: "Model", origin: Array, seed: int) -> "Model":
    """A prior that is centred on a guess of the model's own start must be moved to the truth's start."""
    own_origin, own = model.start(model, Stream.of(seed, "truth")) if model.start else (origin, model)
    if own is model or source is model.source:
        return own
    if guessed is not source:
        return replace(own, prior_mean=_mapped(source, guessed.prior_mean[None])[0])
    return replace(own, prior_mean=own.prior_mean - own_origin + _mapped(source, origin[None])[0])


def check_simulated(model: "Model", source: "Model", has_inputs: bool = False) -> None:
    """Refuse what cannot be simulated, and a truth that does not fit the model."""
    if source.sensor.log_likelihood is not None and source.sensor.sample is None:
        raise InputError(
            "a model with its own log_likelihood cannot be simulated: "
            "give it sample_observation=lambda x, rng: ..., or filter a file with data="
        )
    if (model.input_dim or source.input_dim) and not has_inputs and model.inputs is None is source.inputs:
        raise InputError(
            "a model with inputs cannot be simulated without them: give it inputs=, as an array or a function "
            "of the time, or filter a file with data= and data.inputs="
        )
    if source is model:
        return
    mapped = _mapped(source, np.tile(source.prior_mean, (3, 1)))
    if mapped.shape != (3, model.dim):
        raise InputError(
            f"the truth gives states of shape {mapped.shape[1:]}, but the model has dim={model.dim}: "
            "the truth needs to_state=lambda x: ..., which maps its state to the model's"
        )
    pairs = {name: (getattr(source, name), getattr(model, name)) for name in ("dt", "steps")}
    pairs["prior_time"] = (source.prior_time or 0.0, model.prior_time or 0.0)
    pairs["number of channels"] = (source.sensor.channels, model.sensor.channels or source.sensor.channels)
    pairs["input_dim"] = (source.input_dim or model.input_dim, model.input_dim or source.input_dim)
    for name, (theirs, ours) in pairs.items():
        if theirs != ours:
            raise InputError(
                f"the truth and the model must have the same {name}, but have {theirs} and {ours}"
            )


def _measure(sensor: Sensor, truth: Array, times: Array, inputs: Array | None, rng: Stream) -> Array:
    if sensor.at is None:
        return _draw(sensor, truth, rng)
    sensors = (
        sensor.at(time, None if inputs is None else inputs[i]) for i, time in enumerate(times.tolist())
    )
    return np.concatenate([_draw(each, state[None], rng) for each, state in zip(sensors, truth, strict=True)])


def _draw(sensor: Sensor, truth: Array, rng: Stream) -> Array:
    if sensor.sample is not None:
        finite = np.isfinite(truth).all(axis=1)  # a sampler may refuse a truth that has run away
        values = np.full((len(truth), sensor.channels or 0), np.nan)
        values[finite] = sensor.sample(truth[finite], rng) if finite.any() else np.nan
        return values
    assert sensor.noise is not None
    values = sensor.observe(truth) + sensor.noise.colour(
        sensor.law.draw(rng, (len(truth), sensor.noise.width))
    )
    return np.ascontiguousarray(
        values if sensor.angles is None else np.where(sensor.angles, wrapped(values), values)
    )
