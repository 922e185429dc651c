"""The options of the groups model, method, cluster and experiment, and what each one's file holds."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Glob

from models import InputError
from pipeline.config.compose import Composed, read
from pipeline.config.folders import Folders


class Groups:
    """Each file is read once, and then kept in `files`."""

    def __init__(self, *own: str) -> None:
        for folder in own:
            if not Path(folder).expanduser().is_dir():
                raise InputError(f"--config-dir {folder} is not a folder")
        self.folders = Folders(*own)
        self.files: dict[tuple[str, str], Composed] = {}

    def expand(self, group: str, values: Sequence[Any]) -> list[Any]:
        """The values, with each glob(...) replaced by the options that it matches."""
        options = [name for name in self.folders.options(group) if name != "file"]
        names = [name for v in values for name in (v.filter(options) if isinstance(v, Glob) else [v])]
        if not names:
            raise InputError(f"the pattern for {group} matches nothing: there are {', '.join(options)}")
        return names

    def composed(self, group: str, name: Any) -> Composed:
        if not isinstance(name, str) or (group, name) not in self.files:
            if name not in (options := self.folders.options(group)):
                raise InputError(f"{group}={name} is not valid: expected one of {', '.join(options)}")
            self.files[group, name] = read(self.folders, f"{group}/{name}")
        return copy.deepcopy(self.files[group, name])

    def config(self, group: str, name: Any) -> dict[str, Any]:
        """The settings of one model, method or cluster."""
        if group in ("model", "method") and str(name).endswith(".py"):
            return {"path": name}
        chosen, values = self.composed(group, name)
        if others := [key for key in (*chosen, *values) if key != group]:
            raise InputError(
                f"{group}/{name}.yaml sets {others[0]}, but it can set only the {group}: use an experiment"
            )
        if not isinstance(config := values.get(group, {}), dict):
            raise InputError(f"{group}/{name}.yaml must hold keys and their values")
        return config
