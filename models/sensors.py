"""A checked sensor from a user's functions and numbers."""

from dataclasses import replace
from typing import Any

import numpy as np

from models.arrays import Array
from models.laws import LAWS, LawName
from models.noise import Noise, gaussian_noise, index_mask
from models.observation import Sensor
from models.parameters import InputError, SettingError, check
from models.shapes import check_vectorised
from models.signatures import Named, named, named_noise


def make_sensor(
    observe: Named, given: dict[str, Any], points: Array, time: float, inputs: Array | None
) -> Sensor:
    """From the arguments `given` to `sde`. It is tried on the `points`, at this time and with these inputs."""
    input_dim, law = 0 if inputs is None else len(inputs), check("obs_noise", LawName, given["obs_noise"])
    own, sample = (
        None if given[name] is None else named(name, given[name], leading, input_dim)
        for name, leading in (("log_likelihood", "x, y"), ("sample_observation", "x, rng"))
    )
    levels = {
        name: _level(name, given[name], input_dim)
        for name in ("obs_std", "obs_cov")
        if given[name] is not None
    }
    has_noise = own is None or bool(levels)
    if own and law != "gaussian":
        raise InputError("give either log_likelihood or obs_noise, not both")
    channels: int | None = check_vectorised("observe", observe.at(time, inputs), points, None)[0]
    channels = channels if has_noise else None
    if sample:
        values = _sampled(sample.at(time, inputs), points, channels)
        channels = values.shape[1]
        if own:
            likelihood = own.at(time, inputs)
            check_vectorised("log_likelihood", lambda x: likelihood(x, values[0].copy()), points, ())
    angles = _angles(given["angles"], channels if has_noise else None)

    def noise_at(time: float, inputs: Array | None) -> Noise:
        values = {name: v.at(time, inputs)() if isinstance(v, Named) else v for name, v in levels.items()}
        assert channels is not None
        noise = gaussian_noise("obs", values.get("obs_std"), values.get("obs_cov"), channels)
        if law != "gaussian" and noise.root.ndim == 2:
            raise SettingError(f"obs_noise={law} needs uncorrelated channels: give obs_std as a vector")
        return noise

    def at(time: float, inputs: Array | None) -> Sensor:
        functions = (each and each.at(time, inputs) for each in (own, sample))
        noise = noise_at(time, inputs) if has_noise else None
        return Sensor(observe.at(time, inputs), channels, noise, *functions, LAWS[law], angles, at)  # type: ignore

    parts = [
        each for each in (observe, own, sample, *levels.values()) if isinstance(each, Named) and each.varies
    ]
    return replace(
        at(time, inputs), at=at if parts else None, takes_inputs=any(each.names("u") for each in parts)
    )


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
