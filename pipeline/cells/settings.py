"""What a model, method or cluster says about its own settings, in its signature and its docstring."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple

from models.arguments.settings import annotations, describe_kind

REQUIRED = "???"  # Hydra's mark for a value that must be given


class Setting(NamedTuple):
    name: str
    default: Any
    meaning: str
    valid: str

    @property
    def explanation(self) -> str:
        return (f"{self.meaning} Valid: {self.valid}." if self.valid else self.meaning).strip()


def introduction(target: Callable[..., Any]) -> str:
    """The docstring up to its first section."""
    return re.split(r"(?m)^(?:Args|Attributes|Returns|Examples):$", inspect.getdoc(target) or "")[0].strip()


def documented_arguments(target: Any) -> dict[str, str]:
    """The entries under `Args:` in the docstring."""
    section = re.search(r"(?m)^Args:\n((?: +.*(?:\n|$))+)", inspect.getdoc(target) or "")
    entries = re.findall(r"(?m)^\**(\w+): (.*(?:\n .*)*)", textwrap.dedent(section[1]) if section else "")
    return {name: " ".join(text.split()) for name, text in entries}


def settings_described(target: Callable[..., Any], names: list[str]) -> list[Setting]:
    parameters, kinds = inspect.signature(target).parameters, annotations(target)
    meanings, settings = documented_arguments(target), []
    for name in names:
        default = parameters[name].default if name in parameters else None
        default = REQUIRED if default is inspect.Parameter.empty else default
        valid = describe_kind(kinds[name]) if name in kinds else ""
        settings.append(Setting(name, default, meanings.get(name, ""), valid))
    return settings
