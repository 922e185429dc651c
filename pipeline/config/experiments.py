"""The lines of a sweep: the primary config, an experiment on top of it, and the command line."""

import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from models import InputError
from models.arguments.settings import Positive, check
from pipeline.config.compose import Composed, Groups
from pipeline.config.folders import COMPONENTS
from pipeline.config.overrides import Choices, note_no_effect, parse
from pipeline.runtime.exits import say

# Config files as the values that each key takes, and how one layer of them lies on another.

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


# The lines of a sweep: the primary config, an experiment on top of it, and the command line on top of both.

_NOTES = ("title", "source", "kick", "kernel_times", "tuning")
# The keys that only an experiment has. key: its kind, and whether it holds a list of them
_KEYS: dict[str, tuple[Any, bool]] = {
    **dict.fromkeys(("title", "source", "shared"), (str, False)),
    **dict.fromkeys(("tuning", "skip_unsuitable"), (bool, False)),
    "include": (str, True),
    "sweeps": (Any, True),
    "record": (dict, False),
    "kick": (Positive, False),
    "kernel_times": (float, True),
    "published": (dict, True),
}


@dataclass
class Line:
    """One product of choices. A plain sweep is one line with no experiment.

    `general` holds the keys that a file sets for all its models and methods. `tuned_by_hand` holds a file's settings
    of the method, which give way to a search that the command line asks for. A line that `has_surrogate` has
    its own model as the truth, and another one in its place.
    """

    choices: Choices
    general: set[str]
    experiment: str = ""
    notes: dict[str, Any] = field(default_factory=dict)
    published: list[dict[str, Any]] = field(default_factory=list)
    skip_unsuitable: bool = False
    record: dict[str, Any] | None = None
    tuned_by_hand: set[str] = field(default_factory=set)
    has_surrogate: bool = False


def lines_of(groups: Groups, primary: Choices, given: Choices) -> list[Line]:
    """From the primary config's choices and those `given` on the command line."""
    primary, given = _expanded(groups, primary), _expanded(groups, given)
    names = given.pop("experiment", primary.pop("experiment", []))
    lines = [line for name in names if name is not None for line in _read(groups, name, ())]
    if not lines:
        # The order of the keys on the command line is the order of the table's rows.
        return [Line({**given, **layered(primary, given)}, primary.keys() - given.keys())]
    for line in lines:
        added = {key: values for key, values in primary.items() if key not in line.choices}
        _lay_over(line, {key: added[key] for key in layered(added, line.choices) if key in added})
        line.general |= added.keys()
    for line in lines:
        own = list(line.choices["model"])
        if own == list(given.get("truth", ())) and own[0] not in given.get("model", own):
            _make_truth(line)
    for group in ("model", "method"):
        lines = _narrowed(lines, group, list(given.pop(group, [])))
    for line in lines:
        _make_way(line, given)
    has_dim = ["dim" in line.choices for line in lines]
    for line, own_dim in zip(lines, has_dim, strict=True):
        # Of several studies, those whose model has a fixed size keep it.
        _lay_over(line, {k: v for k, v in given.items() if k != "dim" or own_dim or not any(has_dim)})
    return lines


def _make_truth(line: Line) -> None:
    """Hand the settings of the line's model to the truth. The surrogate still gets those that it has too."""
    for key in [key for key in ("dim", "obs") if key in line.choices]:
        line.choices[f"model.{key}"] = line.choices.pop(key)
    of_model = {key: values for key, values in line.choices.items() if key.startswith("model.")}
    if swept_keys := [key for key, values in of_model.items() if len(values) > 1]:
        raise InputError(
            f"experiment={line.experiment} sweeps {swept_keys[0]}, so it has no one truth for a surrogate"
        )
    of_truth = {key.replace("model.", "truth.", 1): values for key, values in of_model.items()}
    line.choices, line.general = {**of_truth, **line.choices}, line.general | of_model.keys()
    line.has_surrogate = True


def _make_way(line: Line, given: Choices) -> None:
    """An experiment's settings suit one size of the method. They go if the user gives a budget, or wants a search."""
    of_method = {
        key for key in line.choices if key.startswith("method.") and key != "method.path"
    } - given.keys()
    if any(given.get("budget", ())):
        sizes = {"method.samples", "method.budget"}
        dropped = {key for key in of_method if key not in line.general or key in sizes}
        line.choices = {key: values for key, values in line.choices.items() if key not in dropped}
    if any(isinstance(trials, int) and trials for trials in given.get("trials", ())):
        line.tuned_by_hand = of_method
    if any(given.get("budget", ())) or line.tuned_by_hand:
        line.published = []


def _lay_over(line: Line, changes: Choices) -> None:
    """A published score stands only beside the set-up that it was published for."""
    other_problem = any(
        key.startswith(("model.", "data.", "truth")) or key in ("obs", "burn_in") for key in changes
    )
    if other_problem or set(changes.get("dim", [])) - set(line.choices.get("dim", [])):
        line.record, line.published = None, []
    if any(key.startswith("method.") for key in changes):
        line.published = []
    line.choices, line.general = layered(line.choices, changes), line.general - changes.keys()


def _expanded(groups: Groups, choices: Choices) -> Choices:
    return {
        k: groups.expand(k, v) if k in ("model", "method", "experiment") else v for k, v in choices.items()
    }


def _check(entries: dict[str, Any]) -> None:
    for key, value in entries.items():
        kind, is_list = _KEYS[key]
        if is_list and not isinstance(value, list):
            raise InputError(f"{key} must be a list, as in {key}: [{value}]")
        for item in value if is_list else [value]:
            check(key, kind, item)
    for entry in entries.get("published", []):
        check("a published entry's score", float, entry.get("score") if isinstance(entry, dict) else None)
    if "record" in entries:
        if not isinstance(entries["record"], dict) or entries["record"].keys() != {"score", "by"}:
            raise InputError(
                "record must give a score and its method, as in record: {score: 0.4, by: an EnKF}"
            )
        check("the record's score", float, entries["record"]["score"])


def _entry(sweep: Any) -> Choices:
    """Like `hydra.sweeper.params`, or in the older form of a command line."""
    if not isinstance(sweep, str | dict):
        raise InputError(f"each of the sweeps must hold keys and their values, but one is {sweep!r}")
    if isinstance(sweep, str):
        return parse(shlex.split(sweep))
    return swept(sweep)


def _read(groups: Groups, name: str, within: tuple[str, ...]) -> Iterator[Line]:
    chosen, values = groups.composed("experiment", name)
    if isinstance(values.get("experiment"), dict):  # a file without `# @package _global_`
        values.update(values.pop("experiment"))
    of_experiment = {key: value for key in _KEYS if (value := values.pop(key, None)) is not None}
    try:
        _check(of_experiment)
        general = _expanded(groups, choices_of(Composed(chosen, values)))
        shared = _entry(of_experiment.get("shared", ""))
        entries = [_entry(sweep) for sweep in of_experiment.get("sweeps", [])]
    except ValueError as error:
        raise InputError(f"experiment={name}: {error}") from None
    included = [*of_experiment.get("include", []), *general.pop("experiment", [])]
    if name in within:
        raise InputError(f"experiment={name} includes itself")
    if not (general or shared or entries or included):
        raise InputError(
            f"experiment={name} sets nothing: give it settings, sweeps, or experiments to include"
        )
    for other in included:
        for line in _read(groups, other, (*within, name)):
            _lay_over(line, general)
            yield line
    for entry in entries or ([] if included else [{}]):
        specific = _expanded(groups, layered(shared, entry))
        yield Line(
            layered(general, specific),
            general.keys() - specific.keys(),
            name,
            {key: of_experiment[key] for key in _NOTES if key in of_experiment},
            of_experiment.get("published", []),
            of_experiment.get("skip_unsuitable", False),
            of_experiment.get("record"),
        )


def _narrowed(lines: list[Line], group: str, wanted: list[Any]) -> list[Line]:
    """Keep the study's own settings for the wanted names. A name that it lacks gets the general ones only."""
    if not wanted:
        return lines
    known = [name for line in lines for name in line.choices[group]]
    new = [name for name in wanted if name not in known]
    narrowed = []
    for line in lines:
        if kept := [name for name in line.choices[group] if name in wanted]:
            narrowed.append(replace(line, choices={**line.choices, group: kept}))
        if new:
            rest = {
                k: v for k, v in line.choices.items() if not k.startswith(f"{group}.") or k in line.general
            }
            record = line.record if group == "method" else None
            narrowed.append(replace(line, choices={**rest, group: new}, published=[], record=record))
    return narrowed
