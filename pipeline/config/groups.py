"""The files under conf/, composed by Hydra: once for each choice, not once for each job."""

import contextlib
import copy
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.override_parser.types import Glob
from hydra.errors import HydraException
from omegaconf import OmegaConf

from models import InputError
from pipeline.pinning import CONF


class Groups:
    def __init__(self, folders: list[Path]) -> None:
        self._folders = folders
        self._search = [f"hydra.searchpath=['file://{folder}']" for folder in folders[1:]]
        self._composed: dict[tuple[str, str], dict[str, Any]] = {}
        root = compose("config", self._search, return_hydra_config=True)
        self.defaults: dict[str, Any] = {key: root[key] for key in map(str, root) if key != "hydra"}
        self.defaults.update(
            {group: root.hydra.runtime.choices[group] for group in ("model", "method", "cluster")}
        )

    def options(self, group: str) -> list[str]:
        return sorted({path.stem for folder in self._folders for path in (folder / group).glob("*.yaml")})

    def expand(self, group: str, values: Sequence[Any]) -> list[Any]:
        options = [name for name in self.options(group) if name != "file"]
        names = [name for v in values for name in (v.filter(options) if isinstance(v, Glob) else [v])]
        if not names:
            raise InputError(f"the pattern for {group} matches nothing: there are {', '.join(options)}")
        return names

    def _compose(self, group: str, name: str) -> Any:
        if (own := CONF / group / f"{name}.yaml").exists() and "defaults" not in (
            config := OmegaConf.load(own)
        ):
            return config  # nothing to compose, which would take a tenth of a second
        return compose("config", [*self._search, f"{'+' * (group not in self.defaults)}{group}={name}"])

    def config(self, group: str, name: Any) -> dict[str, Any]:
        if group in ("model", "method") and str(name).endswith(".py"):
            return {"path": name}
        if not isinstance(name, str) or (group, name) not in self._composed:
            if name not in self.options(group):
                raise InputError(
                    f"{group}={name} is not valid: expected one of {', '.join(self.options(group))}"
                )
            try:
                config: Any = OmegaConf.to_container(self._compose(group, name))
            except (HydraException, ValueError, yaml.YAMLError) as error:
                raise InputError(
                    f"{group}/{name}.yaml cannot be read: {' '.join(str(error).split())}"
                ) from None
            if not isinstance(config, dict) or not isinstance(config.get(group, config), dict):
                raise InputError(f"{group}/{name}.yaml must hold keys and their values")
            self._composed[group, name] = config.get(group, config)
        return copy.deepcopy(self._composed[group, name])


@contextlib.contextmanager
def open_groups(extra: str | None) -> Iterator[Groups]:
    if extra is not None and not Path(extra).is_dir():
        raise InputError(f"--config-dir {extra} is not a folder")
    with initialize_config_dir(str(CONF), version_base="1.3"):
        yield Groups([CONF] if extra is None else [CONF, Path(extra).resolve()])
