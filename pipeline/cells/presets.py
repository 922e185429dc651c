"""Settings that a published study gave a method on one model. They stand under `_by_model_` in its file."""

import functools
from dataclasses import replace
from typing import Any

import yaml

from filters import Filter
from models import InputError, Model
from pipeline.runtime.pinning import CONF


@functools.cache
def _built_in() -> dict[str, list[dict[str, Any]]]:
    """By class name, so that a class has them however it is reached, and so do its subclasses."""
    texts = (path.read_text(encoding="utf-8") for path in (CONF / "method").glob("*.yaml"))
    configs = [yaml.safe_load(text) for text in texts if "_by_model_" in text]
    return {config["_target_"].rpartition(".")[2]: config["_by_model_"] for config in configs}


def with_presets(method: Filter, model: Model, rules: Any = None) -> Filter:
    """The method, with the settings that are still None taken from the first of the `rules` that has them."""
    if rules is None:
        ours = [kind.__name__ for kind in type(method).__mro__ if kind.__module__.startswith("filters.")]
        rules = next((_built_in()[name] for name in ours if name in _built_in()), [])
    if not isinstance(rules, list) or not all(isinstance(rule, dict) and "model" in rule for rule in rules):
        raise InputError(
            "_by_model_ must be a list of entries such as {model: lorenz96, dim: 10, samples: 800}"
        )
    for rule in rules:
        settings = {key: value for key, value in rule.items() if key not in ("model", "dim")}
        for key in settings.keys() - vars(method).keys():
            raise InputError(f"_by_model_ gives {key}, which is not a setting of this method")
        if rule["model"] == model.name and rule.get("dim", model.dim) == model.dim:
            method = replace(method, **{k: v for k, v in settings.items() if getattr(method, k) is None})
    return method
