"""`filterbench list` and `filterbench describe`."""

import difflib
import shutil
import textwrap
from collections.abc import Sequence

from models import InputError
from pipeline.cells.components import Component
from pipeline.cells.settings import introduction, settings_described
from pipeline.config.generate import as_yaml
from pipeline.config.groups import Groups

_ORDER = ("method", "model", "experiment", "cluster")


def list_options(groups: Groups, wanted: Sequence[str]) -> None:
    """A line for each option of the wanted groups, or of all."""
    names = [name.removesuffix("s") for name in wanted] or _ORDER
    for name in set(names) - set(_ORDER):
        raise InputError(f"list {name} is not valid: expected one of {', '.join(f'{g}s' for g in _ORDER)}")
    for group in names:
        options = groups.folders.options(group)
        print(f"{group}=")
        for option in options:
            print(f"  {option:{max(map(len, options))}}  {_summary(groups, group, option)}".rstrip())
        print()
    print("`filterbench describe NAME` explains the settings of each.")


def _summary(groups: Groups, group: str, name: str) -> str:
    """An experiment's title, or else the comment that opens the file."""
    try:
        values = groups.composed(group, name).values
    except InputError as error:
        return f"({error})"
    own = values.get("experiment")
    title = (own if isinstance(own, dict) else values).get("title")
    lines = [line for line in groups.folders.text(f"{group}/{name}").splitlines() if "@package" not in line]
    return str(title or (lines[0].lstrip("# ") if lines and lines[0].startswith("#") else ""))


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
        options = {group: groups.folders.options(group) for group in _ORDER if only in ("", group)}
        found = [group for group in options if name in options[group] or name.endswith(".py")]
        if not found:
            close = difflib.get_close_matches(name, {each for names in options.values() for each in names})
            hint = f"did you mean {' or '.join(close)}?" if close else "`filterbench list` shows the names"
            raise InputError(f"there is nothing called {word}: {hint}")
        for group in found:
            is_plain = group == "experiment" or name == "file"
            body = groups.folders.text(f"{group}/{name}") if is_plain else _explained(groups, group, name)
            print(f"{group}={name}\n\n{body.strip()}\n")


def _explained(groups: Groups, group: str, name: str) -> str:
    component = Component.from_config(group, name, groups.config(group, name))
    target, width = component.target(), min(shutil.get_terminal_size().columns, 110)
    lines = [introduction(target), ""]
    for setting in settings_described(target, component.setting_names()):
        value = component.settings.get(setting.name, setting.default)
        plain = isinstance(value, str | int | float | list | None)
        lines.append(f"{group}.{setting.name}={as_yaml(value) if plain else value}")
        text = f"{setting.meaning} Valid: {setting.valid}." if setting.valid else setting.meaning
        lines += textwrap.wrap(text.strip(), width, initial_indent="    ", subsequent_indent="    ")
    if rules := component.presets.get("_by_model_"):
        lines += [
            "",
            "On these models, the settings that are null become:",
            *(f"    {as_yaml(r)}" for r in rules),
        ]
    return "\n".join(lines)
