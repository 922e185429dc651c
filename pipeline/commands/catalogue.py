"""`filterbench list` and `filterbench describe`, with the user's own files."""

import difflib
import functools
from collections.abc import Sequence

from models import InputError
from pipeline.cells.components import Component, introduction, settings_described
from pipeline.commands.built_in import ORDER, explained, opening_comment, print_options
from pipeline.config.compose import Groups
from pipeline.config.generate import as_yaml


def list_options(groups: Groups, wanted: Sequence[str]) -> None:
    """A line for each option of the wanted groups, or of all."""
    names = [name.removesuffix("s") for name in wanted] or ORDER
    for name in set(names) - set(ORDER):
        raise InputError(f"list {name} is not valid: expected one of {', '.join(f'{g}s' for g in ORDER)}")
    print_options(groups.folders, names, functools.partial(_summary, groups))


def _summary(groups: Groups, group: str, name: str) -> str:
    """An experiment's title, or else the comment that opens the file."""
    try:
        values = groups.composed(group, name).values
    except InputError as error:
        return f"({error})"
    experiment = values.get("experiment")
    title = (experiment if isinstance(experiment, dict) else values).get("title")
    return str(title or opening_comment(groups.folders.text(f"{group}/{name}")))


def describe(groups: Groups, wanted: Sequence[str]) -> None:
    """Each name may be bare, as in `bsdef`, or have its group, as in `method=bsdef` or `model=mine.py`."""
    if not wanted:
        raise InputError(
            "describe needs a name, as in `filterbench describe bsdef`; `filterbench list` shows them"
        )
    for word in wanted:
        only, _, name = word.rpartition("=")
        if name.endswith(".py") and only not in ("model", "method"):
            raise InputError(f"say what the file is: describe model={name}, or describe method={name}")
        options = {group: groups.folders.options(group) for group in ORDER if only in ("", group)}
        found = [group for group in options if name in options[group] or name.endswith(".py")]
        if not found:
            close = difflib.get_close_matches(name, {each for names in options.values() for each in names})
            hint = "`filterbench list` shows the names"
            if close:
                hint = f"did you mean {' or '.join(close)}?"
            raise InputError(f"there is nothing called {word}: {hint}")
        for group in found:
            is_plain = group == "experiment" or name == "file"
            if is_plain:
                body = groups.folders.text(f"{group}/{name}")
            else:
                body = _explained(groups, group, name)
            print(f"{group}={name}\n\n{body.strip()}\n")


def _explained(groups: Groups, group: str, name: str) -> str:
    component = Component.from_config(group, name, groups.config(group, name))
    target, settings = component.target(), {}
    for setting in settings_described(target, component.setting_names()):
        value = component.settings.get(setting.name, setting.default)
        plain = isinstance(value, str | int | float | list | None)
        settings[f"{group}.{setting.name}={as_yaml(value) if plain else value}"] = setting.explanation
    return explained(
        introduction(target), settings, list(map(as_yaml, component.presets.get("_by_model_", ())))
    )
