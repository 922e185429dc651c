"""A checked sensor from a user's functions and numbers."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from models.arguments.settings import InputError, SettingError, check
from models.arguments.shapes import check_vectorised
from models.arguments.signatures import Named, named, named_noise
from models.building.specification import Sensing
from models.noise import DISTRIBUTIONS, DistributionName, Noise, gaussian_noise, index_mask, numbers
from models.numerics.angles import TURN
from models.numerics.arrays import Array
from models.numerics.differences import SINGLE, precision_of
from models.sensors.sensor import Sensor, Turns


def make_sensor(
    observe: Named,
    sensing: Sensing,
    positions: Any,
    points: Array,
    time: float,
    inputs: Array | None,
    is_angle: Array | None,
) -> Sensor:
    """It is tried on the `points`, at this time and with these inputs. Its default places are the `positions`."""
    input_dim = 0 if inputs is None else len(inputs)
    distribution = check("obs_noise", DistributionName, sensing.obs_noise)
    log_likelihood = sample = None
    if sensing.log_likelihood is not None:
        log_likelihood = named("log_likelihood", sensing.log_likelihood, "x, y", input_dim).on_circle(
            is_angle
        )
    if sensing.sample_observation is not None:
        sample = named("sample_observation", sensing.sample_observation, "x, rng", input_dim).on_circle(
            is_angle
        )
    given = {"obs_std": sensing.obs_std, "obs_cov": sensing.obs_cov}
    levels = {name: _level(name, value, input_dim) for name, value in given.items() if value is not None}
    has_noise = log_likelihood is None or bool(levels)
    if log_likelihood and distribution != "gaussian":
        raise InputError("give either log_likelihood or obs_noise, not both")
    channels: int | None = check_vectorised("observe", observe.at(time, inputs), points, None)[0]
    if not has_noise:
        channels = None
    if sample:
        values = _sampled(sample.at(time, inputs), points, channels)
        channels = values.shape[1]
        if log_likelihood:
            likelihood = log_likelihood.at(time, inputs)
            check_vectorised("log_likelihood", lambda x: likelihood(x, values[0].copy()), points, ())
    angles = _angles(sensing.angles, channels if has_noise else None)
    turns = None
    if is_angle is not None and has_noise:
        turns = _turns(observe.at(time, inputs), points[0], is_angle)
    if turns:  # a channel that follows an angle is an angle too
        angles = np.logical_or(turns.counts.any(axis=1), False if angles is None else angles)
    is_single = getattr(observe.function, "is_single", False)
    if is_single:
        precision = SINGLE
    else:
        precision = precision_of(observe.at(time, inputs), points)
    observe, where = observe.on_circle(is_angle), sensing.channel_positions
    places = None
    if callable(where):
        places = named("channel_positions", where, "", input_dim)
    if where is None:
        where = positions
    if places or where is None:
        fixed = None
    else:
        fixed = np.atleast_2d(numbers("channel_positions", where).T).T

    def places_at(time: float, inputs: Array | None) -> Array | None:
        if places is None:
            return fixed
        found = numbers(f"channel_positions({time:g})", places.at(time, inputs)())
        if found.shape[:1] != (channels,):
            raise SettingError(
                f"channel_positions must give {channels} places, but gives shape {found.shape}"
            )
        return found.reshape(len(found), -1)

    def noise_at(time: float, inputs: Array | None) -> Noise:
        values = {name: v.at(time, inputs)() if isinstance(v, Named) else v for name, v in levels.items()}
        assert channels is not None
        noise = gaussian_noise("obs", values.get("obs_std"), values.get("obs_cov"), channels)
        if distribution != "gaussian" and noise.root.ndim == 2:
            raise SettingError(
                f"obs_noise={distribution} needs uncorrelated channels: give obs_std as a vector"
            )
        return noise

    def at(time: float, inputs: Array | None) -> Sensor:
        log_density = None
        if log_likelihood is not None:
            log_density = log_likelihood.at(time, inputs)
        draw = None if sample is None else sample.at(time, inputs)
        noise = noise_at(time, inputs) if has_noise else None
        sensor = Sensor(
            observe.at(time, inputs),
            channels,
            noise,
            log_density,
            draw,
            DISTRIBUTIONS[distribution],
            angles,
            at,
        )
        return replace(
            sensor, places=places_at(time, inputs), moves=places is not None, precision=precision, turns=turns
        )

    parts = [
        each
        for each in (observe, log_likelihood, sample, places, *levels.values())
        if isinstance(each, Named) and each.varies
    ]
    return replace(
        at(time, inputs), at=at if parts else None, takes_inputs=any(each.names("u") for each in parts)
    )


def _turns(observe: Any, point: Array, is_angle: Array) -> Turns | None:
    """None unless some channel goes once round when an angle of the state does."""
    components = np.flatnonzero(is_angle)
    turned = np.tile(point, (1 + len(components), 1))
    turned[1 + np.arange(len(components)), components] += TURN
    with np.errstate(all="ignore"), contextlib.suppress(Exception):  # it may take wrapped angles only
        values = observe(turned)
        counts = (values[1:] - values[0]).T / TURN
        if (is_once := np.isclose(np.abs(counts), 1)).any():
            return Turns(np.where(is_once, np.sign(counts), 0.0), components)
    return None


def _level(name: str, value: Any, input_dim: int) -> Any:
    if not callable(value):
        return value
    level = named_noise(name, value, input_dim)
    if "" in level.roles:
        raise InputError(
            f"{name} can depend on t and u, but not on the state: give a log_likelihood for that"
        )
    return level


def _sampled(sample: Any, points: Array, width: int | None) -> Array:
    values = np.asarray(sample(points.copy(), np.random.default_rng(0)), dtype=np.float64)
    if values.ndim != 2 or values.shape != (len(points), width or values.shape[1]):
        raise InputError(
            f"sample_observation was given points of shape {points.shape} and should return "
            f"shape ({len(points)}, {width or 'r'}), but returned shape {values.shape}"
        )
    return values


def _angles(angles: Any, channels: int | None) -> Array | None:
    """As a mask over the channels."""
    if angles is None or not np.size(angles):
        return None
    if channels is None:
        raise InputError(
            "angles needs added noise (obs_std or obs_cov): a log_likelihood must wrap by itself"
        )
    return index_mask("angles", angles, channels)
