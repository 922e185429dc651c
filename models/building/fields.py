"""A model with a layout: its arguments are made flat, and the flat model gets its geometry and its reports."""

import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from models.arguments.settings import InputError, check
from models.arguments.signatures import named
from models.building.assembly import Arguments
from models.building.bounded import LEADING, assembled
from models.distributions.errors import DISTRIBUTIONS, DistributionName
from models.distributions.noise import Noise
from models.fields.instrument import Instrument
from models.fields.layout import Layout
from models.fields.reports import network_sites, whole_grid
from models.model import Geometry, Model
from models.numerics.arrays import Array
from models.outside.frameworks import framework_of
from models.outside.functions import FrameworkFunction
from models.outside.program import Program

_MOVES = ("drift", "transition", "sample_transition")
_SENSES = ("observe", "log_likelihood", "sample_observation")
_FIELDS = ("prior_mean", "prior_std", "diffusion", "noise_std")


def built(kind: str, given: Arguments) -> Model:
    """`kind` names the argument that moves the state."""
    if given["layout"] is None:
        for name in ("periodic", "sensor", "network"):
            if given[name] is not None:
                raise InputError(f"{name} needs a layout")
    layout = None if given["layout"] is None else Layout.of(given["layout"], given["periodic"])
    outside = {
        name: FrameworkFunction(name, given[name], framework, None if name == "sensor" else layout)
        for name in ("drift", "transition", "observe", "sensor")
        if callable(given.get(name)) and (framework := framework_of(given[name]))
    }
    given = {**given, **outside}
    model = assembled(kind, given) if layout is None else _on_layout(kind, layout, given)
    return replace(model, weights="".join(each.framework.digest() for each in outside.values()))


def _on_layout(kind: str, layout: Layout, given: Arguments) -> Model:
    for name in ("positions", "period", "prior_weights"):
        if given[name] is not None:
            raise InputError(f"{name} does not go with a layout")
    if given["dim"] not in (None, layout.dim):
        raise InputError(f"dim={given['dim']} is not valid: the layout has {layout.dim} components")
    flat = {
        **given,
        **_flattened(layout, given),
        "dim": layout.dim,
        "compile": False,
        "channel_positions": None,
        **({"by_clock": True} if "by_clock" in given else {}),  # a time with no reports has no row
    }
    if any(given[name] is not None for name in _SENSES):
        model = _with_own_sensor(assembled(kind, flat), layout, given)
    else:
        model = _with_reports(assembled(kind, {**flat, "obs_std": None, "obs_cov": None}), layout, given)
    places = model.sensor.places
    geometry = (
        None if places is None else Geometry(layout.positions(layout.places), places, layout.periods, layout)
    )
    return replace(model, layout=layout, geometry=geometry)


def _flattened(layout: Layout, given: Arguments) -> Arguments:
    flat: Arguments = {}
    for name, leading in LEADING.items():
        is_flat = isinstance(given.get(name), FrameworkFunction | Program)
        if given.get(name) is not None and not is_flat:
            flat[name] = _of_flat_states(layout, name, given[name], leading)
    for name in _FIELDS:
        if callable(given.get(name)):
            raise InputError(
                f"with a layout, {name} is a number or a field; sample_transition takes any other noise"
            )
        if given.get(name) is not None:
            flat[name] = layout.flat(name, given[name])
    if isinstance(given["bounds"], list | tuple):
        flat["bounds"] = [None if end is None else layout.flat("bounds", end) for end in given["bounds"]]
    if given["sample_prior"] is not None:
        flat["sample_prior"] = _sampler(layout, given["sample_prior"])
    return flat


def _of_flat_states(
    layout: Layout, name: str, function: Callable[..., Any], leading: str
) -> Callable[..., Any]:
    place = named(name, function, leading, input_dim=1).roles.index("")

    @functools.wraps(function)  # so that it still asks for t and u by name
    def on_flat(*arguments: Any, **keywords: Any) -> Array:
        x = arguments[place]
        result = function(*arguments[:place], layout.shaped(x), *arguments[place + 1 :], **keywords)
        if name in _MOVES:
            return layout.flat(f"the result of {name}", result, x.shape[:-1])
        if name == "log_likelihood":
            return result
        parts = result.values() if isinstance(result, Mapping) else [result]
        return np.concatenate([np.reshape(part, (*x.shape[:-1], -1)) for part in parts], axis=-1)

    return on_flat


def _sampler(layout: Layout, source: Any) -> Callable[[int, np.random.Generator], Array]:
    """From a function, or from an ensemble with one more axis than the layout, which may be a NetCDF file."""
    if callable(source):
        return lambda count, rng: layout.flat("the result of sample_prior", source(count, rng), (count,))
    import xarray as xr

    ensemble = xr.load_dataset(source) if isinstance(source, str | os.PathLike) else source
    if not hasattr(ensemble, "dims"):
        raise InputError("sample_prior must be a function, an xarray ensemble, or the path of a NetCDF file")
    if hasattr(ensemble, "data_vars") and set(layout.variables) <= set(ensemble.data_vars):
        ensemble = ensemble[list(layout.variables)]
    sizes = tuple(size for dim, size in ensemble.sizes.items() if dim not in layout.all_axes)
    if len(sizes) != 1:
        raise InputError(
            f"sample_prior needs one axis of members beside the layout's, but has {dict(ensemble.sizes)}"
        )
    return functools.partial(drawn_from, layout.flat("sample_prior", ensemble, sizes))


def drawn_from(members: Array, count: int, rng: np.random.Generator) -> Array:
    """Distinct members while there are enough. The other draws are from the Gaussian with their moments."""
    mean, extra = members.mean(axis=0), max(count - len(members), 0)
    mixed = rng.standard_normal((extra, len(members))) @ (members - mean) / np.sqrt(max(len(members) - 1, 1))
    return np.concatenate([members[rng.permutation(len(members))[:count]], mean + mixed])


def _with_reports(model: Model, layout: Layout, given: Arguments) -> Model:
    for name in ("obs_cov", "angles", "channel_positions"):
        if given[name] is not None:
            raise InputError(
                f"with a layout, {name} needs `observe`; reports have their own places and deviations"
            )
    if callable(given["obs_std"]):
        raise InputError("with a layout, obs_std is a number or a field; reports may have a column std")
    std = layout.flat("obs_std", 1.0 if given["obs_std"] is None else given["obs_std"])
    distribution = DISTRIBUTIONS[check("obs_noise", DistributionName, given["obs_noise"])]
    function, network = given["sensor"], given["network"]
    if function is not None and (not callable(function) or np.shape(function(np.ones((2, 3)))) != (2, 3)):
        raise InputError("sensor must be a function that acts on each value of an array alone")
    instrument = Instrument(layout, function, Noise.from_std("obs_std", std, layout.dim).root, distribution)
    if callable(network):
        sensor = instrument.moving(
            lambda time: network_sites(layout, network(time)), float(model.times(1)[0])
        )
    else:
        sensor = instrument.fixed(whole_grid(layout) if network is None else network_sites(layout, network))
    return replace(model, sensor=sensor, instrument=instrument)


def _with_own_sensor(model: Model, layout: Layout, given: Arguments) -> Model:
    if given["sensor"] is not None or given["network"] is not None:
        raise InputError(
            "sensor and network describe reports, so they go with neither observe nor log_likelihood"
        )
    where, sensor = given["channel_positions"], model.sensor
    if callable(where):
        raise InputError("with a layout, give channels that move as network=, or as reports")
    if sensor.noise is None:
        return model
    places = _centres(model, layout) if where is None else np.asarray(where, float)
    if places.shape != (sensor.channels, len(layout.axes)):
        raise InputError(
            f"channel_positions must have a row for each channel, with its {', '.join(layout.names)}"
        )
    return replace(model, sensor=replace(sensor, places=layout.positions(places)))


def _centres(model: Model, layout: Layout) -> Array:
    """Each channel's place: the mean of the places that it sees, weighted by its response to them."""
    rng = np.random.default_rng(0)
    point, step = model.sample_prior(1, rng), 1e-5 * (model.prior.std.mean() or 1.0)
    centres = []
    for axis, column in zip(layout.axes, layout.places.T, strict=True):
        low, turn = axis.values.min(), axis.period or 1.5 * axis.extent or 1.0
        phases = 2 * np.pi * (column - low) / turn
        moves = np.array([0 * phases, 0 * phases + 1, np.cos(phases), np.sin(phases)])
        still, even, cosine, sine = model.sensor.observe(point + step * moves)
        with np.errstate(all="ignore"):
            mean = (cosine - still + 1j * (sine - still)) / (even - still)
        if not (is_local := np.abs(np.abs(mean) - 1) < 0.2).all():  # it sees a third of the axis at most
            raise InputError(
                f"channel {is_local.argmin()} of observe has no clear place along {axis.name}: give "
                f"channel_positions, with the {', '.join(layout.names)} of each channel"
            )
        centres.append(low + turn * ((np.angle(mean) / (2 * np.pi) + 0.1) % 1 - 0.1))
    return np.column_stack(centres)
