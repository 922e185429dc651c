"""Hydra's override grammar, as the values that each key takes."""

import dataclasses
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Override, QuotedString, RangeSweep
from hydra.core.utils import setup_globals
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from models import InputError
from pipeline.config.folders import GROUPS
from pipeline.runtime.exits import say

Choices = dict[str, Sequence[Any]]
MOST_VALUES = 10_000_000
# Paths and names hold brackets, accents, colons and backslashes that the grammar would refuse or change.
_PATH_KEYS = {"data", "data.path", "model.path", "method.path"}
_TEXT_KEYS = {*_PATH_KEYS, "store", "data.date_format", "data.sheet"}
_NAME_KEYS = {"data.time", "data.channels", "data.truth", "data.inputs", "data.group", "data.missing"}
_NAME_KEYS |= {"data.station", "data.dims"}


def head(key: str) -> str:
    return key.partition(".")[0]


def is_text(key: str) -> bool:
    """Whether digits in this key's value are a name and not a number."""
    return key in (
        *_TEXT_KEYS,
        *_NAME_KEYS,
        "cluster.account",
        "cluster.queue",
        "cluster.walltime",
        "cluster.memory",
    )


def note_no_effect(key: str) -> None:
    say(f"note: {key} has no effect: results go to store=, and cluster= says where they are computed")


def parse(overrides: Sequence[str]) -> Choices:
    choices: Choices = {}
    for text in overrides:
        key, equals, raw = text.lstrip("+").partition("=")
        if key.startswith(("hydra.", "hydra/")):
            note_no_effect(key)
        elif key.startswith("~"):
            raise InputError(f"{text} is not supported: to undo a setting, give it its default value")
        elif not equals or not raw:
            raise InputError(f"{text!r} is not an override: expected KEY=VALUE, as in dim=20 (see --help)")
        else:
            choices["data.path" if key == "data" else key] = _values(key, raw)
    return choices


def _values(key: str, raw: str) -> Sequence[Any]:
    if key in ("model", "method", "truth") and raw.endswith(".py") and raw[0] not in "'\"":
        return raw.split(",")
    if key in _TEXT_KEYS and raw[0] not in "'\"":
        if raw == "null" and key != "store":
            return [None]
        pieces = raw.split(",")
        is_list = key in _PATH_KEYS and all("." in p for p in pieces)
        if is_list:
            return pieces
        return [raw]
    try:
        override = OverridesParser.create().parse_override(f"{key}={raw}")
    except HydraException as error:
        if key in _NAME_KEYS or key.endswith(".files"):
            return [[name.strip() for name in raw[1:-1].split(",")] if raw[0] + raw[-1] == "[]" else raw]
        raise InputError(
            f"{key}={raw} cannot be read: {str(error).splitlines()[0]}; quote text as key='\"…\"'"
        ) from None
    values = _sweep(override, f"{key}={raw}")
    if key in _NAME_KEYS and len(values) > 1:
        return [list(values)]
    return values


def _sweep(override: Override, text: str) -> Sequence[Any]:
    value = override.value() if override.is_sweep_override() else None
    if isinstance(value, Glob):
        return [value]
    if not override.is_sweep_override():
        return [_plain(override.value())]
    if override.is_interval_sweep():
        raise InputError(f"{text}: an interval has no list of values; use range(start,stop,step)")
    values: Sequence[Any]
    if isinstance(value, RangeSweep):
        start, stop, step = (getattr(value, field) for field in ("start", "stop", "step"))
        if step == 0 or (stop - start) / step > MOST_VALUES:
            raise InputError(f"{text} has too many values: the most is {MOST_VALUES:,}")
        whole = all(isinstance(number, int) for number in (start, stop, step))
        values = range(start, stop, step) if whole else list(value.range())  # type: ignore[arg-type]
    else:
        values = [_plain(item) for item in override.sweep_iterator()]
    if not values:
        raise InputError(f"{text} has no values")
    return values


def _plain(value: Any) -> Any:
    if isinstance(value, QuotedString):
        return value.text
    if dataclasses.is_dataclass(value):
        raise InputError(f"{value} cannot be used as a value")
    if not isinstance(value, list):
        return value
    return [_plain(item) for item in value]


# References such as ${dim} and ${oc.env:HOME}, resolved for each cell by OmegaConf.

_NAMED = (*GROUPS, "truth")


def referred_to(*configs: Any) -> set[str]:
    """The top-level keys that references anywhere in these configs name."""
    return set(re.findall(r"\$\{\s*\.*(\w+)", repr(configs)))


class References:
    """One cache serves the whole sweep, so that ${now:…} has one value."""

    def __init__(self) -> None:
        setup_globals()  # Hydra's own resolvers
        self._cache = OmegaConf.create()

    def resolved(self, keys: Iterable[str], values: Mapping[str, Any]) -> dict[str, Any]:
        """The values of those `keys` that hold a reference. It may refer to any of the `values`."""
        pending = [key for key in keys if "${" in str(values[key])]
        if not pending:
            return {}
        tree, results, key = OmegaConf.create(), {}, pending[0]
        OmegaConf.copy_cache(self._cache, tree)
        try:
            for key, value in _visible(values).items():
                OmegaConf.update(tree, _place(key), value, merge=False)
            for key in pending:
                results[key] = _resolved_value(key, values[key], OmegaConf.select(tree, _place(key)))
        except (OmegaConfBaseException, RecursionError) as error:
            reason = "${hydra:…} is not supported"
            if "${hydra:" not in str(values[key]):
                reason = str(error)
            raise InputError(f"{key}={values[key]}: {reason.splitlines()[0]}") from None
        OmegaConf.copy_cache(tree, self._cache)
        return results


def _place(key: str) -> str:
    """A group's node holds its settings, so the option's own name lies inside it."""
    if key not in _NAMED:
        return key
    return f"{key}.name"


def _visible(values: Mapping[str, Any]) -> dict[str, Any]:
    """With `dim` and `model.dim` meaning the same, and `obs` too."""
    visible = {**{group: values[group] for group in _NAMED if group in values}, **values}
    for key in ("dim", "obs"):
        if values.get(key) is None:
            visible[key] = values.get(f"model.{key}")
        elif values[key] != f"${{model.{key}}}":
            visible[f"model.{key}"] = values[key]
    return visible


def _resolved_value(key: str, source: Any, value: Any) -> Any:
    if OmegaConf.is_config(value):
        return OmegaConf.to_container(value, resolve=True)
    if value is None and re.fullmatch(r"\$\{[\w.]+\}", str(source)):
        raise InputError(f"{key}={source}: that key has no value here")
    # The environment holds only text. A number or a flag in it is read as on the command line.
    if isinstance(value, str) and re.fullmatch(r"\$\{oc\.env:.*\}", str(source)) and not is_text(key):
        if value in ("true", "false"):
            return value == "true"
        if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", value):
            if value.lstrip("+-").isdigit():
                return int(value)
            return float(value)
    return value
