"""Config files composed by Hydra, once for each file and not once for each job.

A file's own values are kept apart from those of the model, method and cluster that it chooses. That lets
`method: {samples: 50}` hold for every method of a sweep.
"""

import copy
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from hydra import compose, initialize
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.types import Glob
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from models import InputError
from pipeline.cells.components import Component
from pipeline.config.folders import COMPONENTS, GROUPS, Folders

_PRIMARY, _EMPTY = "_filterbench_", "_empty_"
_ERRORS = (HydraException, OmegaConfBaseException, ValueError, OSError, RecursionError, yaml.YAMLError)


class Composed(NamedTuple):
    """The options that a file chooses, by group, and its own values. References are not resolved yet."""

    chosen: dict[str, str]
    values: dict[str, Any]


def read(folders: Folders, name: str) -> Composed:
    """The file `name`, such as `config` or `experiment/paper`, with all that its defaults list brings in."""
    path = folders.find(name)
    if path is None:
        raise InputError(f"there is no {name}.yaml in {' or '.join(map(str, folders.paths))}")
    try:
        chosen, values = _directly(path, name) or by_hydra(folders, name)
    except UnicodeDecodeError:
        raise InputError(
            f"{path}, or a file that it includes, is not in UTF-8: save it in that encoding"
        ) from None
    except _ERRORS as error:
        reason = " ".join(str(error).partition("Config search path")[0].split())
        raise InputError(f"{path} cannot be read: {reason}") from None
    return Composed(chosen, values)


def _directly(path: Path, name: str) -> Composed | None:
    """What Hydra would give for a file that only chooses options. A test compares the two.

    Hydra takes 25 to 70 times as long, 0.15 to 0.35 s for each file, and the leaderboard alone reads 30 files.
    """
    values: Any = OmegaConf.to_container(OmegaConf.load(path))
    if not isinstance(values, dict):
        raise ValueError("it must hold keys and their values")
    group, entries, chosen = name.partition("/")[0], values.pop("defaults", []), {}
    packages = re.findall(r"(?m)^#\s*@package\s+(\S+)", path.read_text(encoding="utf-8"))
    if not isinstance(entries, list) or set(packages) - {"_global_"}:
        return None
    for entry in entries:
        if entry == "_self_":
            continue
        if isinstance(entry, dict) and len(entry) == 1:
            key, option = next(iter(entry.items()))
        else:
            key, option = ("", None)
        key = str(key).removeprefix("override ").removeprefix("/")
        if key not in GROUPS or key == group or key in chosen or not isinstance(option, str | None):
            return None
        chosen[key] = option
    options = {key: option.removesuffix(".yaml") for key, option in chosen.items() if option}
    return Composed(options, {group: values} if group in GROUPS and not packages else values)


def by_hydra(folders: Folders, name: str) -> Composed:
    """Compose again with the chosen options emptied, which leaves the values that the file sets itself."""
    store = ConfigStore.instance()
    for group in GROUPS:
        store.store(_EMPTY, {}, group)

    def composed(defaults: list[Any], emptied: dict[str, str]) -> Any:
        search = {"searchpath": [f"file://{path}" for path in folders.paths]}
        store.store(_PRIMARY, {"defaults": [*defaults, "_self_"], "hydra": search})
        overrides = [f"{group}={_EMPTY}" for group in emptied]
        return OmegaConf.to_container(compose(_PRIMARY, overrides, return_hydra_config=True))

    # An experiment overrides the groups of a primary config, so those groups must exist.
    defaults = [*({group: _EMPTY} for group in COMPONENTS if name.startswith("experiment/")), name]
    with initialize(version_base="1.3"):
        values, chosen = composed(defaults, {}), {}
        for groups in (["experiment"], COMPONENTS):
            choices = values["hydra"]["runtime"]["choices"]
            if found := {
                group: choices[group] for group in groups if choices.get(group) not in (None, _EMPTY)
            }:
                chosen.update(found)
                values = composed(defaults, chosen)
        usual = composed([], {})["hydra"]
    of_hydra = {key: value for key, value in values["hydra"].items() if key not in ("runtime", "overrides")}
    usual["job"]["override_dirname"] = of_hydra["job"]["override_dirname"]  # it too describes only this call
    values["hydra"] = _changed(of_hydra, usual)
    return Composed(chosen, {key: value for key, value in values.items() if value != {}})


def _changed(values: dict[str, Any], usual: dict[str, Any]) -> dict[str, Any]:
    changes = {key: value for key, value in values.items() if value != usual.get(key)}
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(usual.get(key), dict):
            changes[key] = _changed(value, usual[key])
    return changes


# The options of the groups model, method, cluster and experiment, and what each one's file holds.


class Groups:
    """Each file is read once, and then kept in `files`."""

    def __init__(self, *user_folders: str) -> None:
        for folder in user_folders:
            if not Path(folder).expanduser().is_dir():
                raise InputError(f"--config-dir {folder} is not a folder")
        self.folders = Folders(*user_folders)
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

    def component(self, group: str, name: Any, given: Mapping[str, Sequence[Any]]) -> Component:
        """One option as its file has it. `given` may hold the path that the option `file` needs."""
        config = self.config(group, name)
        if name == "file" and f"{group}.path" in given:
            config["path"] = given[f"{group}.path"][0]
        return Component.from_config(group, str(name), config)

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
