"""What the command says before any heavy import: the built-in options, and tab completion."""

import os
import re
import shutil
import textwrap
from collections.abc import Callable, Sequence

from pipeline.config.folders import COMPONENTS, GROUPS, Folders

# `list` and `describe` for the built-in options, straight from their files. It imports nothing heavy.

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
    if lines and lines[0].startswith("#"):
        return lines[0].lstrip("# ")
    return ""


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
    if title:
        return title[1].strip("'\"")
    return opening_comment(text)


def _described(group: str, text: str) -> str:
    """From a file that `make conf` wrote. Any other is shown as it is."""
    if "\n_target_:" not in text:
        return text
    blocks = re.findall(r"(?m)((?:^#.*\n)*)^(\w+): (.*)", text)
    opening, *comments = (re.sub(r"(?m)^# ?", "", comment).strip() for comment, _, _ in blocks)
    settings = {
        f"{group}.{name}={value}": its_comment
        for (_, name, value), its_comment in zip(blocks[1:], comments, strict=True)
    }
    settings = {
        setting: its_comment
        for setting, its_comment in settings.items()
        if not setting.startswith(f"{group}._")
    }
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


# Tab completion, with Hydra's own flags: `eval "$(filterbench -sc install=bash)"`.
#
# It reads the config files as text, because importing NumPy would make each key press slow.

# Bash cuts words at "=", so the part up to there is taken off each candidate.
_BASH = """\
_filterbench() {
    local line=${COMP_LINE:0:$COMP_POINT} IFS=$'\\n'
    COMPREPLY=($(COMP_LINE=$line "$1" -sc query=bash 2>/dev/null))
    if [[ ${line##* } == *=* && $COMP_WORDBREAKS == *=* ]]; then COMPREPLY=("${COMPREPLY[@]#*=}"); fi
    if [[ ${#COMPREPLY[@]} == 1 && $COMPREPLY != *[=.] ]]; then COMPREPLY=("$COMPREPLY "); fi
}
complete -o nospace -o default -F _filterbench filterbench"""
_ZSH = """\
_filterbench() {
    local -a found=(${(f)"$(COMP_LINE=$LBUFFER $words[1] -sc query=zsh 2>/dev/null)"})
    if (( $#found )); then compadd -Q -S '' -- $found; else compset -P '*='; _files; fi
}
compdef _filterbench filterbench"""
_FISH = (
    "complete -c filterbench -a '(env COMP_LINE=(commandline -cp) filterbench -sc query=fish 2>/dev/null)'"
)
_SCRIPTS = {
    "install": {"bash": _BASH, "zsh": _ZSH, "fish": _FISH},
    "uninstall": {
        "bash": "complete -r filterbench",
        "zsh": "compdef -d filterbench",
        "fish": "complete -e -c filterbench",
    },
}


def complete(request: list[str]) -> str | None:
    """The answer to install=SHELL, uninstall=SHELL or query=SHELL; None for anything else."""
    action, _, shell = " ".join(request).partition("=")
    if action == "query" and shell in _SCRIPTS["install"]:
        return "\n".join(candidates(os.environ.get("COMP_LINE", "")))
    return _SCRIPTS.get(action, {}).get(shell)


def candidates(line: str) -> list[str]:
    """The words that the last word of a command line can become."""
    *before, word = re.split(r"\s+", line)
    user_folders = re.findall(r"(?:--config-dir|--config-path|-cd|-cp)[ =](\S+)\s", line)
    folders = Folders(*(folder.strip("'\"") for folder in reversed(user_folders)))
    key, equals, value = word.partition("=")
    if before[1:] == ["store"]:
        options = ["list", "show", "drop", "export"]
    elif "describe" in before:
        options = [name for group in GROUPS for name in folders.options(group)]
    elif "list" in before:
        options = [f"{group}s" for group in GROUPS]
    elif equals:
        stem = word.removesuffix(value.rpartition(",")[2])
        group = "model" if key == "truth" else key
        if group in GROUPS:
            options = [stem + name for name in folders.options(group)]
        else:
            options = []
    else:
        options = [f"{name}=" for name in (*GROUPS, "data", *_entries(folders, "config"))]
        if len(before) == 1:
            options += ["list", "describe", "store"]
        for group in COMPONENTS:
            chosen = re.findall(rf"\b{group}=(\S+)", line) or re.findall(
                rf"- {group}: (\S+)", folders.text("config")
            )
            names = {
                name
                for option in ",".join(chosen).split(",")
                for name in _entries(folders, f"{group}/{option}")
            }
            options += [f"{group}.{name}=" for name in names] if "." in word else [f"{group}."]
    return sorted({option for option in options if option.startswith(word)})


def _entries(folders: Folders, name: str) -> list[str]:
    return [key for key in re.findall(r"(?m)^([A-Za-z]\w*):", folders.text(name)) if key != "defaults"]
