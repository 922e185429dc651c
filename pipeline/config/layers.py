"""Config files as the values that each key takes, and how one layer of them lies on another."""

from collections.abc import Iterator, Mapping
from typing import Any

from models import InputError
from pipeline.config.compose import Composed
from pipeline.config.folders import COMPONENTS
from pipeline.config.overrides import Choices, note_no_effect, parse
from pipeline.runtime.exits import say

# Keys that say the same thing in two ways. A higher layer that gives one takes the other away.
_RIVALS = [("seed", "seeds"), ("dim", "model.dim"), ("obs", "model.obs")]


def layered(lower: Choices, higher: Choices) -> Choices:
    gone = {b for pair in _RIVALS for a, b in (pair, pair[::-1]) if list(higher.get(a, [None])[:1]) != [None]}
    return {**{key: values for key, values in lower.items() if key not in gone}, **higher}


def choices_of(composed: Composed) -> Choices:
    """A file's options, its values over them, and its `hydra.sweeper.params` over both."""
    values = dict(composed.values)
    hydra = _mapping("hydra", values.pop("hydra", None))
    sweeper = _mapping("hydra.sweeper", hydra.pop("sweeper", None))
    params = swept(_mapping("hydra.sweeper.params", sweeper.pop("params", None)))
    hydra.pop("mode", None)  # several values always make a sweep
    for key, _ in _flat({"hydra": {**hydra, "sweeper": sweeper}}, levels=3):
        note_no_effect(key)
    values = {key: value for key, value in values.items() if value is not None or key not in COMPONENTS}
    for group in COMPONENTS:
        if isinstance(values.get(group), dict) and "_target_" in values[group]:
            raise InputError(
                f"a file chooses one {group} in its defaults list, and several in hydra.sweeper.params"
            )
    fixed: Choices = {key: [value] for key, value in (*composed.chosen.items(), *_flat(values))}
    if "data" in fixed:
        fixed["data.path"] = fixed.pop("data")
    for key in params.keys() & dict(_flat(values)).keys():
        if fixed.get(key, [None])[0] is not None:
            say(f"note: {key}={fixed[key][0]} is left out, because hydra.sweeper.params sweeps that key")
    return layered(fixed, params)


def swept(params: Mapping[str, Any]) -> Choices:
    """Keys and their values, where text follows Hydra's override grammar: `dim: 10,20` is a sweep."""
    choices: Choices = {}
    for key, value in _flat(params):
        choices.update(parse([f"{key}={value}"]) if isinstance(value, str) else {key.lstrip("+"): [value]})
    return choices


def _mapping(key: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict | None):
        raise InputError(f"{key} must hold keys and their values, but is {value!r}")
    return dict(value or {})


def _flat(values: Mapping[str, Any], levels: int = 1) -> Iterator[tuple[str, Any]]:
    """{model: {dt: 1}} as model.dt. A mapping below those `levels` is the value of a setting."""
    for key, value in values.items():
        if isinstance(value, dict) and levels and "." not in str(key):
            yield from ((f"{key}.{inner}", item) for inner, item in _flat(value, levels - 1))
        else:
            yield str(key), value
