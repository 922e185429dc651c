"""One combination of choices as a checked cell."""

import contextlib
import inspect
import math
import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from filters.core.needs import require_bounds, require_own_likelihood, require_smoother
from models import InputError, Model
from models.arguments.settings import ModelWarning, SettingError, resolve
from models.building.trials import step_caution, wrapping_caution
from models.compilation import compiled_model
from models.layout import Layout
from models.model import block_rows, check_simulated, inputs_of
from models.unknown import checked_priors
from pipeline.cells.cell import Cell, Truth, directly_observed
from pipeline.cells.components import Component, make_method, settings_of, with_presets
from pipeline.cells.fitting import Fitting
from pipeline.cells.record import Storage, kernels_kept
from pipeline.cells.segments import can_pause
from pipeline.cells.training import trains
from pipeline.data.horizon import with_horizon
from pipeline.data.matching import hardest, matched, reading_for
from pipeline.data.options import ReadOptions
from pipeline.data.series import Series
from pipeline.dispatch.guard import Guard
from pipeline.dispatch.sharing import is_expensive
from pipeline.dispatch.tasks import Failed, FirstRows
from pipeline.fitting.objective import with_clock_of
from pipeline.runtime.exits import say, say_once
from pipeline.runtime.resources import require_memory
from pipeline.tuning.budget import NeedsPilot, Problem, sized

_TRIAL_SECONDS = 10.0  # a slower filter goes into the sweep untried


class Asked(NamedTuple):
    """What a sweep asks of a cell besides filtering."""

    smooth: bool | int
    fitting: Fitting | None
    storage: Storage
    forecast: int
    budget: int | None
    fixed: Collection[str]  # the method's settings that the user has given
    horizon: int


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
    least = 100 * math.prod(each for each in (size, steps) if isinstance(each, int))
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
    if data is None:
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
        clock = "the rows are one dt apart"
        if len(data.times):
            clock = f"the times are from {part.time_name}"
        for note in (*part.notes, f"{part.roles()}; {clock}"):
            say_once(f"note: {data.file}: {note}")
        for caution in part.cautions:
            if part.group is None or caution in data.cautions:
                where = ""
            else:
                where = f", group {part.group}"
            say_once(f"warning: {data.file}{where}: {caution}")
    return [(hardest(part.observed_by(model), part.values, part.times, part.inputs), part) for part in parts]


def try_out(spec: Component, model: Model, problems: list[Problem]) -> None:
    """Run the model a little, and say what that shows."""
    if model.name == "custom" and (note := compiled_model(model)[1]):
        say_once(f"note: model={spec.name}: {note}")
    gap = max(problem.data.usual_gap or 0.0 if problem.data else 0.0 for problem in problems) or None
    for caution in filter(None, (wrapping_caution(model), step_caution(model, gap))):
        say_once(f"warning: model={spec.name}: {caution}")
    if (truth := problems[0].truth) and (caution := step_caution(truth)):
        say_once(f"warning: the truth: {caution}")


def checked_cell(
    model_spec: Component,
    problem: Problem,
    method_spec: Component,
    truth: Truth | None,
    asked: Asked,
    local: bool,
) -> Cell:
    target, (smooth, fitting, storage, forecast, budget, _, horizon) = method_spec.target(), asked
    model, data = problem.model, problem.data
    cannot = f"method={method_spec.name} cannot run on model={model_spec.name}"
    if budget:
        method_spec = _within_budget(method_spec, problem, asked, cannot)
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
    if refusal:
        raise Unsuitable(f"{cannot}: {refusal}")
    if data is None:
        if horizon and model.input_dim:
            raise InputError(
                "horizon goes with no simulation that has inputs: give the model more steps instead"
            )
        times = model.times(model.steps + horizon)
    else:
        data = with_horizon(data, model, horizon)
        times = np.unique(data.times)
    if data:
        channels = data.values.shape[1]
    else:
        simulated = problem.truth or model.source or model
        channels = simulated.sensor.channels or 0
    others = {"path": getattr(method, "keep_paths", 0), **(fitting.sizes if fitting else {})}
    others.update({"axis": len(model.layout.names)} if model.layout else {}, lead=forecast)
    cell = Cell(
        model_spec,
        method_spec.with_settings(settings_of(method)).with_data(),
        data,
        times,
        {"state": model.shown_dim, "channel": channels, "kernel": kernels_kept(method), **others},
        1e-9 * method.work(model) * len(times),
        method.memory(model),
        directly_observed(model, channels),
        truth,
        smooth,
        fitting,
        state_angles=() if model.state_angles is None else tuple(model.state_angles.tolist()),
        storage=storage,
        forecast=forecast,
        weights=(model.weights, problem.truth.weights if problem.truth else ""),
        budget=budget,
        horizon=horizon,
        state_names=model.state_names,
        is_expensive=problem.may_run and is_expensive(model),
        trains=trains(method),
        layout=model.layout.describe() if model.layout else None,
    )
    held = (
        min(block_rows(model, channels) / len(times), 1)
        if can_pause(model, method, bool(smooth or forecast))
        else 1
    )
    if smooth is True:
        links = len(times)
    else:
        links = min(int(smooth), len(times))
    cell = replace(
        cell,
        memory=cell.memory + 3 * held * cell.result_bytes + links * _backward_kernel_bytes(method, model),
    )
    if fitting:
        _check_bounds(model_spec, model, fitting)
    require_memory(cell.memory, title, local=local)
    return cell


def require_supported(cell: Cell, model: Model) -> None:
    """A method that does not come with filterbench may ask for something that this model does not have."""
    if not (cell.method.is_shipped or cell.trains) and (lacking := _lacking(cell, model)):
        raise Unsuitable(f"method={cell.method.name} cannot run on model={cell.model.name}: {lacking}")


def _within_budget(spec: Component, problem: Problem, asked: Asked, cannot: str) -> Component:
    assert asked.budget is not None
    target = spec.target()
    with spec.blamed():
        make_method(target, spec.settings)  # a bad setting is an error, and no refusal
        try:
            more = sized(
                lambda more: make_method(target, {**spec.settings, **more}),
                problem,
                asked.budget,
                asked.fixed,
            )
            return replace(spec, settings={**spec.settings, **more})
        except NeedsPilot:
            say_once(
                f"note: method={spec.name} is shown without the budget's samples, which a pilot run decides"
            )
            return spec
        except InputError as error:
            refusal = error
    raise Unsuitable(f"{cannot}: {refusal}")


def _backward_kernel_bytes(method: Any, model: Model) -> float:
    """Roughly what a smoother keeps of one step."""
    if hasattr(method, "kernels") and not getattr(method, "localise", False):
        return 100.0 * model.dim**2 * (method.kernels if model.dim < 10 else 1)
    return 32.0 * model.dim * (getattr(method, "samples", 0) or 2 * model.dim)


def _check_bounds(spec: Component, model: Model, fitting: Fitting) -> None:
    """A parameter that must be whole, or that changes the clock, cannot be fitted."""
    values = fitting.named(np.full(len(fitting.bounds), math.pi / 7))
    with spec.blamed(), warnings.catch_warnings(action="ignore", category=ModelWarning):
        with_clock_of(model, lambda fitted: replace(spec, settings={**spec.settings, **fitted}).build())(
            values
        )


def _lacking(cell: Cell, model: Model) -> str:
    """What a user's filter asks for and an unusual model does not have. Only a few real steps can show that."""
    noise = model.sensor.noise
    if model.has_additive_noise and noise is not None and noise.has_density:
        return ""
    first = 0
    if cell.data:
        first = int(np.isnan(cell.data.values).all(axis=1).argmin())
    with contextlib.closing(
        Guard(_TRIAL_SECONDS)
    ) as trial:  # a child process, because the filter may hang or crash
        result = trial.attempt(cell, 0, FirstRows(first + 2)).result
    if isinstance(result, Failed) and result.is_unsupported:
        return result.message.partition("\n")[0]
    return ""


# The `fit`, `fitting` and `unknown` keys, which ask for a model's parameters to be estimated.


def checked_fitting(bounds: Mapping[str, Any], options: Mapping[str, Any]) -> Fitting | None:
    if not (bounds := {name: pair for name, pair in bounds.items() if pair is not None}):
        if options:
            raise InputError(
                f"fitting.{next(iter(options))} needs a parameter to fit, as in fit.NAME=[low,high]"
            )
        return None
    if "bounds" in options:
        raise InputError("fitting.bounds is not a key: give the bounds as fit.NAME=[low,high]")
    try:
        return Fitting.checked(bounds, options)
    except SettingError as error:
        raise InputError(
            f"{'' if str(error).startswith('fit.') else 'fitting.'}{error}".replace("bounds, ", "")
        ) from None


def with_estimated(
    spec: Component, fitting: Fitting | None, unknown: Mapping[str, Any], has_data: bool
) -> Component:
    """With some value for each estimated parameter that has none. A simulation needs the true one."""
    groups = {"fit": fitting.named(np.full(len(fitting.bounds), 0.5)) if fitting else {}, "unknown": {}}
    if unknown:
        groups["unknown"] = dict(zip(unknown, checked_priors(unknown)[0].tolist(), strict=True))
    else:
        groups["unknown"] = {}
    parameters, settings = inspect.signature(spec.target()).parameters, dict(spec.settings)
    for group, values in groups.items():
        for name, value in values.items():
            if not spec.takes(name):
                valid = ", ".join(spec.setting_names()) or "none"
                raise InputError(
                    f"{group}.{name} is not a parameter of model={spec.name}: valid ones are {valid}"
                )
            if name in groups["fit"] and name in groups["unknown"]:
                raise InputError(f"give either fit.{name} or unknown.{name}, not both")
            if has_data and (name not in parameters or parameters[name].default is inspect.Parameter.empty):
                settings.setdefault(name, value)
    return replace(spec, settings=settings)


def with_priors(
    spec: Component, unknown: Mapping[str, Any], has_truth: bool, local: bool
) -> tuple[Component, Model]:
    if has_truth:
        raise InputError(
            "the unknown keys cannot go with the truth keys: give a parameter's true value as model.NAME"
        )
    return checked_model(replace(spec, unknown=dict(unknown)), None, None, local)


# Model error: the `truth` keys choose what is simulated, and leave the filter's model as it is.

_INHERITED = ("dt", "steps")  # the two models must agree on these


def checked_truth(
    spec: Component, other: Component | None, given: Mapping[str, Any], top: Mapping[str, Any], local: bool
) -> tuple[Truth, Model]:
    """The filter's model `spec`, or some `other` one, with the `given` settings. `top` holds dim and obs."""
    base = replace(other or spec, key="truth")
    if "files" in given and base.takes_files("files"):
        base, given = base.with_files(given["files"]), {key: given[key] for key in given if key != "files"}
    for name in given:
        if not base.takes(name):
            valid = ", ".join(base.setting_names()) or "none"
            raise InputError(
                f"truth.{name} is not a setting of the truth, {base.name}: valid ones are {valid}"
            )
    if other:
        shared = {**{key: spec.settings.get(key) for key in _INHERITED}, **top}
    else:
        shared = {}
    shared = {key: value for key, value in shared.items() if value is not None and base.takes(key)}
    component = replace(base, key="truth", settings={**base.settings, **shared, **given})
    component, model = checked_model(component, None, None, local)
    if other and other is not spec and (difference := _sensor_difference(spec.build(), model)):
        say(f"note: the sensors of truth={other.name} and model={spec.name} differ in {difference}")
    return Truth(component, None if other else tuple(given)), model


def _sensor_difference(model: Model, source: Model) -> str:
    """Another model keeps its own sensor. That may be meant, or it may be an oversight."""
    points = source.sample_prior(5, np.random.default_rng(0))
    mapped = source.to_state(points) if source.to_state else points
    ours = model.sensor
    theirs = source.sensor
    if mapped.shape[1] != model.dim or ours.channels != theirs.channels or not (ours.noise and theirs.noise):
        return ""
    with np.errstate(all="ignore"):
        if not np.allclose(ours.observe(mapped), theirs.observe(points), equal_nan=True):
            return "what they observe"
    if ours.distribution is theirs.distribution and np.allclose(ours.noise.cov, theirs.noise.cov, atol=0):
        return ""
    return "their noise"
