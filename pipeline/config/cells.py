"""One combination of choices as a checked cell."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from filters.core.needs import require_bounds, require_own_likelihood, require_smoother
from filters.core.tracker import is_foreign
from models import InputError, Model
from models.arguments.settings import ModelWarning, SettingError, Unsupported, resolve
from models.checks.stepping import step_caution
from models.checks.wrapping import wrapping_caution
from models.compilation.interpreter import taped
from models.fields.layout import Layout
from models.model import block_rows, check_simulated, inputs_of
from pipeline.cells.cell import Cell, Truth, directly_observed
from pipeline.cells.components import Component, make_method, settings_of
from pipeline.cells.fitting import Fitting
from pipeline.cells.presets import with_presets
from pipeline.cells.record import kernels_kept
from pipeline.cells.storage import Storage
from pipeline.cells.stretches import can_pause
from pipeline.cells.training import trains
from pipeline.data.matching.inputs import hardest
from pipeline.data.matching.match import matched, reading_for
from pipeline.data.options import ReadOptions
from pipeline.data.series import Series
from pipeline.dispatch.guard import Guard
from pipeline.dispatch.spreading import is_expensive
from pipeline.fitting.objective import with_clock_of
from pipeline.runtime.exits import say_once
from pipeline.runtime.memory import require_memory

_TRIAL_SECONDS = 10.0  # a slower filter goes into the sweep untried


class Asked(NamedTuple):
    """What a sweep asks of a cell besides filtering."""

    smooth: bool | int
    fitting: Fitting | None
    storage: Storage
    forecast: int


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
    with component.blamed(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        model = component.build()
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        say_once(f"warning: {component.key or 'model'}={component.name}: {message}")
    if dim is not None and (dim != model.dim or isinstance(dim, bool)):
        raise InputError(f"dim={dim} is not valid: model={component.name} has dim={model.dim} only")
    return component.with_data(), model


def read_data(settings: Mapping[str, Any], layout: Layout | None = None) -> Series | None:
    """`layout` is that of a model which takes reports."""
    options = {key: value for key, value in settings.items() if key != "path"}
    try:
        checked = ReadOptions(**resolve(ReadOptions, options))
    except SettingError as error:
        raise InputError(f"data.{error}") from None
    if settings.get("path") is None:
        if options:
            raise InputError(f"data.{next(iter(options))} needs a file: give data=FILE")
        return None
    from pipeline.data.reading import series_from  # pandas is slow to import

    series = series_from(Path(str(settings["path"])), checked, layout=layout)
    shown = tuple(f"{key}={value}" for key, value in options.items())
    return replace(series, file=str(Path(str(settings["path"])).expanduser()), options=shown)


def checked_problem(
    model_spec: Component, model: Model, data: Series | None, source: Model | None
) -> list[tuple[Model, Series | None]]:
    """Each series fitted to the model, with the model in the form that asks the most of a method."""
    if model.name == "custom" and (note := taped(model)[1]):
        say_once(f"note: model={model_spec.name}: {note}")
    if caution := wrapping_caution(model):
        say_once(f"warning: model={model_spec.name}: {caution}")
    if data is None:
        for own, title in ((model, f"model={model_spec.name}"), (source, "the truth")):
            if own and (caution := step_caution(own)):
                say_once(f"warning: {title}: {caution}")
        try:
            check_simulated(model, source or model.source or model)
            times = model.times(model.steps)
            values = np.zeros((len(times), model.sensor.channels or 1))
            return [(hardest(model, values, times, inputs_of(model, source or model, None)), None)]
        except InputError as error:
            raise InputError(f"model={model_spec.name}: {error}") from None
    if source is not None:
        raise InputError(
            "the truth keys choose what is simulated, so they cannot go with data=; see data.truth"
        )
    data = reading_for(data, model)
    for note in data.notes:  # before any error, which they may explain
        say_once(f"note: {data.file}: {note}")
    parts = [matched(part, model) for part in data.split()]
    for part in parts:
        clock = f"the times are from {part.time_name}" if len(data.times) else "the rows are one dt apart"
        for note in (*part.notes, f"{part.roles()}; {clock}"):
            say_once(f"note: {data.file}: {note}")
        for caution in part.cautions:
            where = "" if part.group is None or caution in data.cautions else f", group {part.group}"
            say_once(f"warning: {data.file}{where}: {caution}")
    if caution := step_caution(model, max(part.usual_gap or 0.0 for part in parts)):
        say_once(f"warning: model={model_spec.name}: {caution}")
    return [(hardest(part.observed_by(model), part.values, part.times, part.inputs), part) for part in parts]


def checked_cell(
    model_spec: Component,
    model: Model,
    method_spec: Component,
    data: Series | None,
    truth: tuple[Truth, Model] | None,
    asked: Asked,
    local: bool,
) -> Cell:
    target, (smooth, fitting, storage, forecast) = method_spec.target(), asked
    with method_spec.blamed():
        method = make_method(target, method_spec.settings)
        method = with_presets(method, model, method_spec.presets.get("_by_model_"))
    title = f"method={method_spec.name} on model={model_spec.name} (dim={model.dim})"
    if not hasattr(method, "samples"):  # its check may itself need d × d arrays
        require_memory(method.memory(model), title, local=local)
    with method_spec.blamed():
        try:
            require_bounds(method, model)
            method, refusal = method.for_model(model), None
            require_smoother(method, smooth)
            if fitting:
                require_own_likelihood(method)
        except InputError as error:
            refusal = error
    cannot = f"method={method_spec.name} cannot run on model={model_spec.name}"
    if refusal:
        raise Unsuitable(f"{cannot}: {refusal}")
    times = model.times(model.steps) if data is None else np.unique(data.times)
    channels = (
        data.values.shape[1] if data else (truth[1] if truth else model.source or model).sensor.channels or 0
    )
    others = {"path": getattr(method, "keep_paths", 0), **(fitting.sizes if fitting else {})}
    others.update({"axis": len(model.layout.axes)} if model.layout else {}, lead=forecast)
    cell = Cell(
        model_spec,
        method_spec.with_settings(settings_of(method)).with_data(),
        data,
        times,
        {"state": model.dim, "channel": channels, "kernel": kernels_kept(method), **others},
        1e-9 * method.work(model) * len(times),
        method.memory(model),
        directly_observed(model, channels),
        truth[0] if truth else None,
        smooth,
        fitting,
        state_angles=() if model.state_angles is None else tuple(model.state_angles.tolist()),
        storage=storage,
        forecast=forecast,
        weights=(model.weights, truth[1].weights if truth else ""),
        is_expensive=is_expensive(model),
        trains=trains(method),
        layout=model.layout.describe() if model.layout else None,
    )
    held = (
        min(block_rows(model, channels) / len(times), 1)
        if can_pause(model, method, bool(smooth or forecast))
        else 1
    )
    links = 0 if not smooth else len(times) if smooth is True else min(smooth, len(times))
    cell = replace(
        cell,
        memory=cell.memory + 3 * held * cell.result_bytes + links * _backward_kernel_bytes(method, model),
    )
    if fitting:
        _check_bounds(model_spec, model, fitting)
    require_memory(cell.memory, title, local=local)
    if is_foreign(method) and not cell.trains and (lacking := _lacking(cell, model)):
        raise Unsuitable(f"{cannot}: {lacking}")
    return cell


def _backward_kernel_bytes(method: Any, model: Model) -> float:
    """Roughly what a smoother keeps of one step."""
    if hasattr(method, "kernels") and not getattr(method, "localise", False):
        return 100.0 * model.dim**2 * (method.kernels if model.dim < 10 else 1)
    return 32.0 * model.dim * (getattr(method, "samples", 0) or 2 * model.dim)


def _check_bounds(spec: Component, model: Model, fitting: Fitting) -> None:
    """A parameter that must be whole, or that changes the clock, cannot be fitted."""
    values = fitting.named(np.full(len(fitting.bounds), math.pi / 7))
    with spec.blamed(), warnings.catch_warnings(action="ignore", category=ModelWarning):
        with_clock_of(model, lambda own: replace(spec, settings={**spec.settings, **own}).build())(values)


def _lacking(cell: Cell, model: Model) -> str:
    """What a user's filter asks for and an unusual model does not have. Only a few real steps can show that."""
    noise = model.sensor.noise
    if model.has_additive_noise and noise is not None and noise.has_density:
        return ""
    first = int(np.isnan(cell.data.values).all(axis=1).argmin()) if cell.data else 0
    trial = Guard()  # a child process, because the filter may hang or crash
    trial.time_limit = _TRIAL_SECONDS
    try:
        kind, _, reason = trial.realize(cell, 0, first + 2)["reason"].partition(": ")
    finally:
        trial.close()
    return reason.partition("\n")[0] if kind == Unsupported.__name__ else ""
