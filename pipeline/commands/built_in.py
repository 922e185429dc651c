"""`list` and `describe` for the built-in options, straight from their files. It imports nothing heavy."""

import re
import shutil
import textwrap
from collections.abc import Callable, Sequence

from pipeline.config.folders import Folders

ORDER = ("method", "model", "experiment", "cluster")


def print_options(folders: Folders, groups: Sequence[str], summary: Callable[[str, str], str]) -> None:
    for group in groups:
        options = folders.options(group)
        print(f"{group}=")
        for option in options:
            print(f"  {option:{max(map(len, options))}}  {summary(group, option)}".rstrip())
        print()
    print("`filterbench describe NAME` explains the settings of each.")


def opening_comment(text: str) -> str:
    lines = [line for line in text.splitlines() if "@package" not in line]
    return lines[0].lstrip("# ") if lines and lines[0].startswith("#") else ""


def explained(introduction: str, settings: dict[str, str], rules: Sequence[str]) -> str:
    """`settings` maps each KEY=VALUE to its explanation."""
    lines, width = [introduction, ""], min(shutil.get_terminal_size().columns, 110)
    for setting, text in settings.items():
        lines += [setting, *textwrap.wrap(text, width, initial_indent="    ", subsequent_indent="    ")]
    if rules:
        lines += [
            "",
            "On these models, the settings that are null become:",
            *(f"    {rule}" for rule in rules),
        ]
    return "\n".join(lines)


def _summary(text: str) -> str:
    title = re.search(r"(?m)^title: (.*)", text)
    return title[1].strip("'\"") if title else opening_comment(text)


def _described(group: str, text: str) -> str:
    """From a file that `make conf` wrote. Any other is shown as it is."""
    if "\n_target_:" not in text:
        return text
    blocks = re.findall(r"(?m)((?:^#.*\n)*)^(\w+): (.*)", text)
    opening, *comments = (re.sub(r"(?m)^# ?", "", comment).strip() for comment, _, _ in blocks)
    settings = {
        f"{group}.{name}={value}": own for (_, name, value), own in zip(blocks[1:], comments, strict=True)
    }
    settings = {setting: own for setting, own in settings.items() if not setting.startswith(f"{group}._")}
    return explained(opening, settings, re.findall(r"(?m)^  - (\{.*\})", text))


def answered(words: Sequence[str]) -> bool:
    """Whether the command was one of these two, about built-in names alone, and has been carried out."""
    folders, (command, *wanted) = Folders(), words or [""]
    if command == "list" and set(groups := [name.removesuffix("s") for name in wanted] or ORDER) <= set(
        ORDER
    ):
        print_options(folders, groups, lambda group, name: _summary(folders.text(f"{group}/{name}")))
        return True
    found = [
        [(group, name) for group in ORDER if only in ("", group) and name in folders.options(group)]
        for only, _, name in (word.rpartition("=") for word in wanted)
    ]
    if command != "describe" or not (found and all(found)):
        return False
    for group, name in (pair for pairs in found for pair in pairs):
        print(f"{group}={name}\n\n{_described(group, folders.text(f'{group}/{name}')).strip()}\n")
    return True
