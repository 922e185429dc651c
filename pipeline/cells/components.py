"""From names and settings to models and methods."""

import dataclasses
import functools
import inspect
import json
import pkgutil
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from filters import Filter
from filters.core.needs import require_bounds
from filters.core.protocol import FunctionFilter
from models import InputError, Model, with_unknown
from models.arguments.settings import SettingError, annotations, describe_kind, resolve
from models.model import in_place_of
from pipeline.cells.datafiles import named_files
from pipeline.cells.userfiles import UserFile
from pipeline.runtime.pinning import CONF

_STEP_ARGUMENTS = 4  # model, belief, observation, rng
_PRESETS = {"model": ["_seeds_"], "method": ["_by_model_"], "cluster": []}


@dataclass(frozen=True)
class Component:
    """A model or method as plain data, which any process can build.

    `source` is an import path or a file. `presets` holds the entries of its config file that are no settings.
    """

    group: str
    name: str
    source: str | UserFile
    settings: Mapping[str, Any]
    presets: Mapping[str, Any] = field(default_factory=dict)
    unknown: Mapping[str, Any] = field(default_factory=dict)  # priors of a model's parameters
    key: str = ""  # what messages call it, if not by its group
    files: tuple[str, ...] = ()  # those that the setting `files` names
    benchmark: "Component | None" = None  # the model for which this one is a surrogate

    @classmethod
    def from_config(cls, group: str, name: str, config: Mapping[str, Any]) -> "Component":
        settings = {key: value for key, value in config.items() if value != "???"}
        presets = {key: settings.pop(key) for key in _PRESETS[group] if key in settings}
        if "_target_" in settings:
            return cls(group, name, str(settings.pop("_target_")), settings, presets)
        if "path" not in config:
            raise InputError(
                f"{group}/{name}.yaml needs a _target_ or a path, or a defaults list that gives one"
            )
        if (path := settings.pop("path", None)) is None:
            raise InputError(f"{group}={name} needs {group}.path, the Python file that defines it")
        file = UserFile.read(str(path))
        taken = (CONF / group / f"{file.path.stem}.yaml").exists()
        component = cls(group, file.path.name if taken else file.path.stem, file, settings, presets)
        if "files" in settings and component.takes_files("files"):
            return component.with_files(settings.pop("files"))
        return component

    @property
    def is_shipped(self) -> bool:
        """Whether it comes with filterbench, and so is known to end and to say what it needs."""
        return isinstance(self.source, str) and self.source in _shipped_targets(self.group)

    def target(self) -> Callable[..., Any]:
        if isinstance(self.source, str):
            try:
                return pkgutil.resolve_name(self.source)
            except (ImportError, AttributeError, ValueError) as error:
                raise InputError(f"{self.group}={self.name}: cannot import {self.source}: {error}") from None
        module, path = self.source.load(), self.source.path
        if self.group == "model":
            if not callable(getattr(module, "build", None)):
                raise InputError(f"{path} must define build(**params), which returns models.sde(...)")
            return module.build
        classes = [v for v in vars(module).values() if _is_filter(v) and v.__module__ == module.__name__]
        if classes:
            return classes[-1]
        if not callable(getattr(module, "step", None)):
            raise InputError(f"{path} must define step(model, belief, observation, rng) or a filters.Filter")
        return module.step

    def setting_names(self) -> list[str]:
        target = self.target()
        names = list(inspect.signature(target).parameters)
        if self.group == "method" and not _is_filter(target):
            return list(dict.fromkeys(["samples", *names[_STEP_ARGUMENTS:]]))
        return names

    def takes(self, setting: str) -> bool:
        parameters = inspect.signature(self.target()).parameters.values()
        return setting in self.setting_names() or any(p.kind is p.VAR_KEYWORD for p in parameters)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Errors name the config key, or the line of the user's file."""
        try:
            yield
        except SettingError as error:
            name = str(error).split("=")[0].split()[0]
            if isinstance(self.source, UserFile) and name not in self.setting_names():
                raise self.source.blame(error) from None
            key = self.key or self.group
            if name in ("dim", "obs") and key == "model":
                prefix = ""
            else:
                prefix = f"{key}."
            raise InputError(f"{prefix}{error} ({key}={self.name})") from None
        except (Exception, SystemExit) as error:
            if isinstance(self.source, UserFile):
                raise self.source.blame(error) from None
            raise

    def build(self) -> Any:
        target = self.target()
        if self.group == "method":
            if _is_filter(target):
                return target(**self.settings)
            return FunctionFilter.of(target, self.settings)
        if self.unknown:
            model = with_unknown(target, self.unknown, **self.settings)
        else:
            model = target(**self.settings)
        if not isinstance(model, Model):
            raise InputError(
                f"build must return models.sde(...) or models.discrete(...), but returned {type(model).__name__}"
            )
        if self.benchmark:
            return in_place_of(self.benchmark.build(), model)
        return model

    def with_files(self, patterns: Any) -> "Component":
        return dataclasses.replace(
            self, files=tuple(named_files(f"{self.key or self.group}.files", patterns))
        )

    def takes_files(self, setting: str) -> bool:
        """Whether the setting is the list of files that a user's code opens, and no parameter of that code."""
        return setting == "files" and isinstance(self.source, UserFile) and not self.takes(setting)

    def with_data(self) -> "Component":
        """After it has been built: with the files that it has opened as a part of what it is."""
        if isinstance(self.source, str):
            return self
        return dataclasses.replace(self, source=self.source.with_data(self.files))

    def with_settings(self, settings: Mapping[str, Any]) -> "Component":
        """Defaults that JSON cannot hold are left to the code, which a file's digest covers."""
        return dataclasses.replace(self, settings={k: v for k, v in settings.items() if _is_plain(v)})

    def describe(self) -> dict[str, Any]:
        """A setting called name or source gains an underscore, to stay apart from these two."""
        if isinstance(self.source, UserFile):
            digest = {"source": self.source.digest}
        else:
            digest = {}
        renamed = {
            re.sub(r"^(name|source)(_*)$", r"\1\2_", key): value for key, value in self.settings.items()
        }
        if self.benchmark:
            renamed["surrogate_"] = True
        return {**renamed, "name": self.name, **digest}


@functools.cache
def _shipped_targets(group: str) -> set[str]:
    texts = (path.read_text(encoding="utf-8") for path in (CONF / group).glob("*.yaml"))
    return {target for text in texts for target in re.findall(r"(?m)^_target_: (\S+)", text)}


def _is_filter(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, Filter)


def _is_plain(value: Any) -> bool:
    try:
        json.dumps(value)
    except (TypeError, ValueError):
        return False
    return True


def make_method(target: Callable[..., Any], given: Mapping[str, Any]) -> Filter:
    """A Filter subclass or a step function, with checked settings."""
    if _is_filter(target):
        resolve(target, given)
        return target(**given)
    names = list(inspect.signature(target).parameters)
    if len(names) < _STEP_ARGUMENTS:
        raise InputError(f"step must take (model, belief, observation, rng), but takes ({', '.join(names)})")
    keywords = {name: value for name, value in given.items() if name != "samples"}
    if "samples" in names:
        raise InputError("step cannot take samples: method.samples sets len(belief.points) at the start")
    return FunctionFilter.of(target, {**given, **resolve(target, keywords, skip=_STEP_ARGUMENTS)})


def settings_of(method: Filter) -> dict[str, Any]:
    if isinstance(method, FunctionFilter):
        return {**method.settings, "samples": method.samples}
    return {f.name: getattr(method, f.name) for f in dataclasses.fields(method) if f.init}


def _target_of(method: Any) -> tuple[str, Any, Mapping[str, Any]]:
    """A Python caller's method as its name, its class or function or instance, and its file's settings."""
    if isinstance(method, Filter):
        return type(method).__name__, method, {}
    if callable(method):
        return getattr(method, "__name__", "step"), method, {}
    from omegaconf import OmegaConf

    names = sorted(path.stem for path in (CONF / "method").glob("*.yaml") if path.stem != "file")
    if str(method).endswith(".py"):
        config: Any = {"path": method}
    elif method in names:
        config = OmegaConf.to_container(OmegaConf.load(CONF / "method" / f"{method}.yaml"))
    else:
        raise InputError(f"method={method!r} is not valid: expected one of {', '.join(names)}")
    component = Component.from_config("method", str(method), config)
    return component.name, component.target(), component.settings


def has_setting(method: Any, name: str) -> bool:
    target = _target_of(method)[1]
    return name in inspect.signature(type(target) if isinstance(target, Filter) else target).parameters


def checked_kind(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            f"model must come from models.sde, models.discrete or a built-in builder, but is {type(model).__name__}"
        )
    return model


def method_maker(method: Any) -> tuple[str, Callable[[Mapping[str, Any]], Filter]]:
    """For Python callers: the name of a method in any of its forms, and a function that makes it with some settings."""
    name, target, usual = _target_of(method)
    if isinstance(target, Filter):
        return name, lambda settings: dataclasses.replace(target, **settings)
    return name, lambda settings: make_method(target, {**usual, **settings})


def fitted_to(model: Model, name: str, method: Filter) -> Filter:
    """With no setting left open."""
    checked_kind(model)
    try:
        require_bounds(method, model)
        return with_presets(method, model).for_model(model)
    except InputError as error:
        raise InputError(f"method={name} cannot run on this model: {error}") from None


def named_method(method: Any, model: Model, settings: Mapping[str, Any]) -> tuple[str, Filter]:
    """From a built-in name, a .py file, a step function, or a Filter class or instance."""
    name, make = method_maker(method)
    return name, fitted_to(model, name, make(settings))


def with_presets(method: Filter, model: Model, rules: Any = None) -> Filter:
    """With the settings that are still None taken from the first rule for this model that has them.

    The `rules` of a config file take the place of the method's own `by_model`.
    """
    if rules is None:
        rules = list(method.by_model)
    if not isinstance(rules, list) or not all(isinstance(rule, dict) and "model" in rule for rule in rules):
        raise InputError(
            "_by_model_ must be a list of entries such as {model: lorenz96, dim: 10, samples: 800}"
        )
    for rule in rules:
        settings = {key: value for key, value in rule.items() if key not in ("model", "dim")}
        for key in settings.keys() - vars(method).keys():
            raise InputError(f"_by_model_ gives {key}, which is not a setting of this method")
        if rule["model"] == model.name and rule.get("dim", model.dim) == model.dim:
            method = replace(method, **{k: v for k, v in settings.items() if getattr(method, k) is None})
    return method


# What a model, method or cluster says about its own settings, in its signature and its docstring.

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
        if default is inspect.Parameter.empty:
            default = REQUIRED
        valid = describe_kind(kinds[name]) if name in kinds else ""
        settings.append(Setting(name, default, meanings.get(name, ""), valid))
    return settings
