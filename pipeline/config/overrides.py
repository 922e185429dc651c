"""Hydra's override grammar, as the values that each key takes."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Override, QuotedString, RangeSweep
from hydra.errors import HydraException

from models import InputError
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
        return pieces if is_list else [raw]
    try:
        override = OverridesParser.create().parse_override(f"{key}={raw}")
    except HydraException as error:
        if key in _NAME_KEYS or key.endswith(".files"):
            return [[name.strip() for name in raw[1:-1].split(",")] if raw[0] + raw[-1] == "[]" else raw]
        raise InputError(
            f"{key}={raw} cannot be read: {str(error).splitlines()[0]}; quote text as key='\"…\"'"
        ) from None
    values = _sweep(override, f"{key}={raw}")
    return [list(values)] if key in _NAME_KEYS and len(values) > 1 else values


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
    return [_plain(item) for item in value] if isinstance(value, list) else value
