"""One combination of choices as a checked cell."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from models import InputError, Model
from models.parameters import SettingError, resolve
from pipeline.cells.cell import Cell, directly_observed
from pipeline.cells.components import Component, make_method, settings_of
from pipeline.cells.presets import with_presets
from pipeline.cells.record import kernels_kept
from pipeline.data.options import ReadOptions
from pipeline.data.series import Series
from pipeline.runtime.exits import say
from pipeline.runtime.memory import require_memory


class Unsuitable(InputError):
    """The method cannot run on this model."""


def checked_model(component: Component, dim: Any, obs: Any, local: bool) -> tuple[Component, Model]:
    settings = dict(component.settings)
    if obs is not None:
        if not component.takes("obs"):
            raise InputError(f"obs={obs} is not valid: model={component.name} sets its own observation")
        settings["obs"] = obs
    if dim is not None and component.takes("dim"):
        settings["dim"] = dim
    target = component.target()
    with component.blamed():
        component = component.with_settings(resolve(target, settings))
    size, steps = (component.settings.get(key) for key in ("dim", "steps"))
    least = 100 * (size if isinstance(size, int) else 1) * (steps if isinstance(steps, int) else 1)
    require_memory(least, f"model={component.name} (dim={size}, steps={steps})", local=local or least > 2**42)
    with component.blamed():
        model = component.build()
    if dim is not None and (dim != model.dim or isinstance(dim, bool)):
        raise InputError(f"dim={dim} is not valid: model={component.name} has dim={model.dim} only")
    return component, model


def read_data(settings: Mapping[str, Any]) -> Series | None:
    options = {key: value for key, value in settings.items() if key != "path"}
    try:
        checked = ReadOptions(**resolve(ReadOptions, options))
    except SettingError as error:
        raise InputError(f"data.{error}") from None
    if settings.get("path") is None:
        if options:
            raise InputError(f"data.{next(iter(options))} needs a file: give data=FILE")
        return None
    from pipeline.data.objects import series_from  # pandas is slow to import

    series = series_from(Path(str(settings["path"])), checked)
    for note in series.notes:
        say(f"note: {settings['path']}: {note}")
    shown = tuple(f"{key}={value}" for key, value in options.items())
    return replace(series, file=str(Path(str(settings["path"])).expanduser()), options=shown)


def checked_cell(
    model_spec: Component, model: Model, method_spec: Component, data: Series | None, local: bool
) -> Cell:
    if data is not None:
        data = data.fitted_to(model)
    elif model.sensor.noise is None and model.sensor.sample is None:
        raise InputError(
            f"model={model_spec.name} has its own log_likelihood, so it cannot be simulated: "
            "give it sample_observation=lambda x, rng: ..., or filter a file with data="
        )
    target = method_spec.target()
    with method_spec.blamed():
        method = make_method(target, method_spec.settings)
        method = with_presets(method, model, method_spec.presets.get("_by_model_"))
    title = f"method={method_spec.name} on model={model_spec.name} (dim={model.dim})"
    if not hasattr(method, "samples"):  # its check may itself need d × d arrays
        require_memory(method.memory(model), title, local=local)
    with method_spec.blamed():
        try:
            method, refusal = method.for_model(model), None
        except InputError as error:
            refusal = error
    if refusal:
        raise Unsuitable(f"method={method_spec.name} cannot run on model={model_spec.name}: {refusal}")
    times = model.times(model.steps) if data is None else data.times
    channels = data.values.shape[1] if data else model.sensor.channels or 0
    cell = Cell(
        model_spec,
        method_spec.with_settings(settings_of(method)),
        data,
        times,
        {"state": model.dim, "channel": channels, "kernel": kernels_kept(method)},
        1e-9 * method.work(model) * len(times),
        method.memory(model),
        directly_observed(model, channels),
    )
    cell = replace(cell, memory=cell.memory + 3 * cell.result_bytes)
    require_memory(cell.memory, title, local=local)
    return cell
