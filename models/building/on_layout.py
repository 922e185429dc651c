"""A model with a layout: its arguments are made flat, and the flat model gets its geometry and its reports."""

import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from models.arguments.settings import InputError, check
from models.arguments.signatures import named
from models.building.assembly import assemble
from models.building.specification import LEADING, SENSES, Sensing, Specification
from models.frameworks import FrameworkFunction
from models.geometry import Geometry
from models.layout import Layout
from models.model import Model
from models.noise import DISTRIBUTIONS, DistributionName, Noise
from models.numerics.arrays import Array
from models.program import Program
from models.sensors.reports import network_sites, whole_grid
from models.sensors.sensor import Instrument

_MOVES = ("drift", "transition", "sample_transition")


def on_layout(specification: Specification, layout: Layout) -> Model:
    """The model of the flat state, with the layout in its geometry."""
    _, sensing, beginning, space, _ = specification
    for name, value in (
        ("positions", space.positions),
        ("period", space.period),
        ("state_names", space.state_names),
        ("prior_weights", beginning.prior_weights),
    ):
        if value is not None:
            raise InputError(f"{name} does not go with a layout")
    if space.dim not in (None, layout.dim):
        raise InputError(f"dim={space.dim} is not valid: the layout has {layout.dim} components")
    flat = _flattened(specification, layout)
    if any(name in SENSES for name in specification.functions()):
        model = _with_own_sensor(assemble(flat), layout, sensing)
    else:
        unobserved = flat._replace(sensing=replace(flat.sensing, obs_std=None, obs_cov=None))
        model = _with_reports(assemble(unobserved), layout, sensing)
    states, channels = layout.positions(layout.places), model.sensor.places
    if channels is None:  # the sensor has only a likelihood
        channels = states[:0]
    return replace(model, geometry=Geometry(states, channels, layout.periods, layout))


def _flattened(specification: Specification, layout: Layout) -> Specification:
    """With functions of flat states, and with fields as vectors."""
    functions = {
        name: _of_flat_states(layout, name, function, LEADING[name])
        for name, function in specification.functions().items()
        if not isinstance(function, FrameworkFunction | Program)
    }
    motion, sensing, beginning, space, running = specification.with_functions(functions)
    beginning = replace(
        beginning,
        prior_mean=_flat_field(layout, "prior_mean", beginning.prior_mean),
        prior_std=_flat_field(layout, "prior_std", beginning.prior_std),
    )
    if beginning.sample_prior is not None:
        beginning = replace(beginning, sample_prior=_sampler(layout, beginning.sample_prior))
    if motion.noise_name != "noise_cov":
        motion = replace(motion, noise=_flat_field(layout, motion.noise_name, motion.noise))
    if isinstance(space.bounds, list | tuple):
        space = replace(space, bounds=[_flat_field(layout, "bounds", end) for end in space.bounds])
    return Specification(
        replace(motion, by_clock=True),  # a time with no reports has no row
        replace(sensing, channel_positions=None),
        beginning,
        replace(space, dim=layout.dim),
        replace(running, compile=False),
    )


def _flat_field(layout: Layout, name: str, value: Any) -> Array | None:
    if value is None:
        return None
    if callable(value):
        raise InputError(
            f"with a layout, {name} is a number or a field; sample_transition takes any other noise"
        )
    return layout.flat(name, value)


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

    if isinstance(source, str | os.PathLike):
        ensemble = xr.load_dataset(source)
    else:
        ensemble = source
    if not hasattr(ensemble, "dims"):
        raise InputError("sample_prior must be a function, an xarray ensemble, or the path of a NetCDF file")
    if hasattr(ensemble, "data_vars") and set(layout.variables) <= set(ensemble.data_vars):
        ensemble = ensemble[list(layout.variables)]
    others = [dim for dim in ensemble.dims if dim not in layout.all_axes]
    if len(others) > 1:  # such as the time of a restart file
        ensemble = ensemble.squeeze([dim for dim in others if ensemble.sizes[dim] == 1], drop=True)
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


def _with_reports(model: Model, layout: Layout, sensing: Sensing) -> Model:
    for name in ("obs_cov", "angles", "channel_positions"):
        if getattr(sensing, name) is not None:
            raise InputError(
                f"with a layout, {name} needs `observe`; reports have their own places and deviations"
            )
    if callable(sensing.obs_std):
        raise InputError("with a layout, obs_std is a number or a field; reports may have a column std")
    std = layout.flat("obs_std", 1.0 if sensing.obs_std is None else sensing.obs_std)
    distribution = DISTRIBUTIONS[check("obs_noise", DistributionName, sensing.obs_noise)]
    function, network = sensing.sensor, sensing.network
    if function is not None and (not callable(function) or np.shape(function(np.ones((2, 3)))) != (2, 3)):
        raise InputError("sensor must be a function that acts on each value of an array alone")
    instrument = Instrument(layout, function, Noise.from_std("obs_std", std, layout.dim).root, distribution)
    if callable(network):
        sensor = instrument.moving(
            lambda time: network_sites(layout, network(time)), float(model.times(1)[0])
        )
    else:
        sensor = instrument.fixed(whole_grid(layout) if network is None else network_sites(layout, network))
    return replace(model, sensor=sensor)


def _with_own_sensor(model: Model, layout: Layout, sensing: Sensing) -> Model:
    if sensing.sensor is not None or sensing.network is not None:
        raise InputError(
            "sensor and network describe reports, so they go with neither observe nor log_likelihood"
        )
    where, sensor = sensing.channel_positions, model.sensor
    if callable(where):
        raise InputError("with a layout, give channels that move as network=, or as reports")
    if sensor.noise is None:
        return model
    if where is None and layout.is_mesh:
        raise InputError("on a mesh, observe needs channel_positions, with the nearest node of each channel")
    if where is None:
        places = _centres(model, layout)
    else:
        places = np.asarray(where, float)
    if places.shape != (sensor.channels, len(layout.axes)):
        names = ", ".join(axis.name for axis in layout.axes)
        raise InputError(f"channel_positions must have a row for each channel, with its {names}")
    return replace(model, sensor=replace(sensor, places=layout.positions(layout.completed(places))))


def _centres(model: Model, layout: Layout) -> Array:
    """Each channel's place: the mean of the places that it sees, weighted by its response to them."""
    rng = np.random.default_rng(0)
    point, step = model.sample_prior(1, rng), 1e-5 * (model.prior.std.mean() or 1.0)
    centres = []
    for axis, column in zip(layout.axes, layout.places.T, strict=False):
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
