"""The `fit`, `fitting` and `unknown` keys, which ask for a model's parameters to be estimated."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from models import InputError, Model
from models.arguments.settings import SettingError
from models.unknown.augmented import checked_priors
from pipeline.cells.components import Component
from pipeline.cells.fitting import Fitting
from pipeline.config.cells import checked_model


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
    groups["unknown"] = (
        dict(zip(unknown, checked_priors(unknown)[0].tolist(), strict=True)) if unknown else {}
    )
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
