"""Named studies: several sweeps, and what their report should say."""

import shlex
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from models import InputError
from models.parameters import Positive, check
from pipeline.config.groups import Groups
from pipeline.config.overrides import Choices, parse

_NOTES = ("title", "source", "kick", "kernel_times", "tuning")
# key: its kind, and whether it holds a list of them
_KEYS: dict[str, tuple[Any, bool]] = {
    **dict.fromkeys(("title", "source", "shared"), (str, False)),
    **dict.fromkeys(("tuning", "skip_unsuitable"), (bool, False)),
    **dict.fromkeys(("include", "sweeps"), (str, True)),
    "record": (dict, False),
    "kick": (Positive, False),
    "kernel_times": (float, True),
    "published": (dict, True),
}


@dataclass
class Line:
    """One product of choices. A plain sweep is one line with no experiment."""

    choices: Choices
    experiment: str = ""
    notes: dict[str, Any] = field(default_factory=dict)
    published: list[dict[str, Any]] = field(default_factory=list)
    skip_unsuitable: bool = False
    record: dict[str, Any] | None = None


def lines_of(groups: Groups, given: Choices) -> list[Line]:
    given = _expanded(groups, given)
    names = [
        name for name in groups.expand("experiment", given.pop("experiment", [None])) if name is not None
    ]
    if not names:
        return [Line(given)]
    lines = [line for name in names for line in _read(groups, name, ())]
    for group in ("model", "method"):
        lines = _narrowed(lines, group, list(given.pop(group, [])), groups.defaults[group])
    # A published score stands only beside the set-up that it was published for.
    other_problem = any(key.startswith(("model.", "data.")) or key in ("obs", "burn_in") for key in given)
    other_method = any(key.startswith("method.") for key in given)
    for line in lines:
        own = dict(given)
        if "dim" in own and "dim" not in line.choices and any("dim" in other.choices for other in lines):
            del own["dim"]
        if "seed" in own or "seeds" in own:
            line.choices = {
                key: values for key, values in line.choices.items() if key not in ("seed", "seeds")
            }
        resized = set(own.get("dim", [])) - set(line.choices.get("dim", []))
        line.record = None if other_problem or resized else line.record
        line.published = [] if other_problem or other_method or resized else line.published
        line.choices = {**line.choices, **own}
    return lines


def _expanded(groups: Groups, choices: Choices) -> Choices:
    return {k: groups.expand(k, v) if k in ("model", "method") else v for k, v in choices.items()}


def _check(config: dict[str, Any]) -> None:
    for key, value in config.items():
        if key not in _KEYS:
            raise InputError(f"{key} is not a key: valid ones are {', '.join(sorted(_KEYS))}")
        kind, is_list = _KEYS[key]
        if is_list and not isinstance(value, list):
            raise InputError(f"{key} must be a list, as in {key}: [{value}]")
        for item in value if is_list else [value]:
            check(key, kind, item)
    for entry in config.get("published", []):
        check("a published entry's score", float, entry.get("score") if isinstance(entry, dict) else None)
    if "record" in config:
        if not isinstance(config["record"], dict) or config["record"].keys() != {"score", "by"}:
            raise InputError(
                "record must give a score and its method, as in record: {score: 0.4, by: an EnKF}"
            )
        check("the record's score", float, config["record"]["score"])


def _read(groups: Groups, name: str, within: tuple[str, ...]) -> Iterator[Line]:
    config = groups.config("experiment", name)
    try:
        _check(config)
        sweeps = [shlex.split(f"{config.get('shared', '')} {sweep}") for sweep in config.get("sweeps", [])]
    except ValueError as error:
        raise InputError(f"experiment={name}: {error}") from None
    if name in within or not (config.get("sweeps") or config.get("include")):
        raise InputError(f"experiment={name} must list sweeps, or include experiments other than itself")
    for included in config.get("include", []):
        yield from _read(groups, included, (*within, name))
    for sweep in sweeps:
        yield Line(
            _expanded(groups, parse(sweep)),
            name,
            {key: config[key] for key in _NOTES if key in config},
            config.get("published", []),
            config.get("skip_unsuitable", False),
            config.get("record"),
        )


def _narrowed(lines: list[Line], group: str, wanted: list[Any], default: str) -> list[Line]:
    """Keep the study's own settings for the wanted names; a name that it lacks runs with its defaults."""
    if not wanted:
        return lines
    known = [name for line in lines for name in line.choices.get(group, [default])]
    new = [name for name in wanted if name not in known]
    narrowed = []
    for line in lines:
        if kept := [name for name in line.choices.get(group, [default]) if name in wanted]:
            narrowed.append(replace(line, choices={**line.choices, group: kept}))
        if new:
            rest = {key: values for key, values in line.choices.items() if not key.startswith(f"{group}.")}
            record = line.record if group == "method" else None
            narrowed.append(replace(line, choices={**rest, group: new}, published=[], record=record))
    return narrowed
