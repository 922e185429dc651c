"""Tab completion, with Hydra's own flags: `eval "$(filterbench -sc install=bash)"`.

It reads the config files as text, because importing NumPy would make each key press slow.
"""

import os
import re

from pipeline.config.folders import COMPONENTS, GROUPS, Folders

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
    own = re.findall(r"(?:--config-dir|--config-path|-cd|-cp)[ =](\S+)\s", line)
    folders = Folders(*(folder.strip("'\"") for folder in reversed(own)))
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
        options = [stem + name for name in folders.options(group)] if group in GROUPS else []
    else:
        options = [f"{name}=" for name in (*GROUPS, "data", *_entries(folders, "config"))]
        options += ["list", "describe", "store"] if len(before) == 1 else []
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
