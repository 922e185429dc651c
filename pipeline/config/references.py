"""References such as ${dim} and ${oc.env:HOME}, resolved for each cell by OmegaConf."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from hydra.core.utils import setup_globals
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from models import InputError
from pipeline.config.folders import GROUPS
from pipeline.config.overrides import is_text

_NAMED = (*GROUPS, "truth")


def referred_to(*configs: Any) -> set[str]:
    """The top-level keys that references anywhere in these configs name."""
    return set(re.findall(r"\$\{\s*\.*(\w+)", repr(configs)))


class References:
    """One cache serves the whole sweep, so that ${now:…} has one value."""

    def __init__(self) -> None:
        setup_globals()  # Hydra's own resolvers
        self._cache = OmegaConf.create()

    def resolved(self, keys: Iterable[str], values: Mapping[str, Any]) -> dict[str, Any]:
        """The values of those `keys` that hold a reference. It may refer to any of the `values`."""
        pending = [key for key in keys if "${" in str(values[key])]
        if not pending:
            return {}
        tree, results, key = OmegaConf.create(), {}, pending[0]
        OmegaConf.copy_cache(self._cache, tree)
        try:
            for key, value in _visible(values).items():
                OmegaConf.update(tree, _place(key), value, merge=False)
            for key in pending:
                results[key] = _plain(key, values[key], OmegaConf.select(tree, _place(key)))
        except (OmegaConfBaseException, RecursionError) as error:
            reason = "${hydra:…} is not supported" if "${hydra:" in str(values[key]) else str(error)
            raise InputError(f"{key}={values[key]}: {reason.splitlines()[0]}") from None
        OmegaConf.copy_cache(tree, self._cache)
        return results


def _place(key: str) -> str:
    """A group's node holds its settings, so the option's own name lies inside it."""
    return f"{key}.name" if key in _NAMED else key


def _visible(values: Mapping[str, Any]) -> dict[str, Any]:
    """With `dim` and `model.dim` meaning the same, and `obs` too."""
    visible = {**{group: values[group] for group in _NAMED if group in values}, **values}
    for key in ("dim", "obs"):
        if values.get(key) is None:
            visible[key] = values.get(f"model.{key}")
        elif values[key] != f"${{model.{key}}}":
            visible[f"model.{key}"] = values[key]
    return visible


def _plain(key: str, source: Any, value: Any) -> Any:
    if OmegaConf.is_config(value):
        return OmegaConf.to_container(value, resolve=True)
    if value is None and re.fullmatch(r"\$\{[\w.]+\}", str(source)):
        raise InputError(f"{key}={source}: that key has no value here")
    # The environment holds only text. A number or a flag in it is read as on the command line.
    if isinstance(value, str) and re.fullmatch(r"\$\{oc\.env:.*\}", str(source)) and not is_text(key):
        if value in ("true", "false"):
            return value == "true"
        if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", value):
            return int(value) if value.lstrip("+-").isdigit() else float(value)
    return value
