"""The whole sweep, checked before anything runs or is written."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from models import InputError
from models.arrays import Array
from models.parameters import Positive, Range, check, resolve
from pipeline.cell import Cell
from pipeline.components import Component
from pipeline.config.cells import Unsuitable, checked_cell, checked_model, read_data
from pipeline.config.experiments import Line, lines_of
from pipeline.config.groups import Groups
from pipeline.config.overrides import MOST_VALUES, Choices
from pipeline.dispatch.clusters import Cluster
from pipeline.exits import say
from pipeline.store.notes import NO_BURN_IN

_SECTIONS = ("model", "method", "cluster", "data")
_WHOLE_SWEEP = ("store", "report", "time_limit", "cluster")
_NOT_SWEPT = (*_WHOLE_SWEEP, "seeds", "burn_in")
_MOST_CELLS = 10_000


@dataclass
class Job:
    """A cell, the seeds wanted of it, and notes for the report, which do not affect results."""

    cell: Cell
    seeds: Array
    burn_in: float | None = None
    experiments: dict[str, dict[str, Any]] = field(default_factory=dict)


@dataclass
class Plan:
    jobs: list[Job]
    store: Path
    cluster: Cluster
    time_limit: float | None
    report: bool


def make_plan(groups: Groups, given: Choices) -> Plan:
    lines = lines_of(groups, given)
    for line in lines:
        _check_keys(groups, line.choices)
    top = _whole_sweep(groups, lines)
    spec = Component.from_config("cluster", top["cluster"], groups.config("cluster", top["cluster"]))
    with spec.blamed():
        cluster = spec.target()(**resolve(spec.target(), {**spec.settings, **_section(top, "cluster")}))
    planner = _Planner(groups, cluster.is_local)
    for line in lines:
        planner.add(line)
    for key, refusal in planner.refusals.items():
        if key not in planner.used:
            raise refusal
    if not planner.jobs:
        raise InputError("none of these methods can run on these models")
    return Plan(
        list(planner.jobs.values()),
        Path(check("store", str, top["store"])).expanduser(),
        cluster,
        check("time_limit", Positive | None, top["time_limit"]),
        check("report", bool, top["report"]),
    )


def _whole_sweep(groups: Groups, lines: list[Line]) -> dict[str, Any]:
    """The keys that hold for every line: where and how it all runs."""
    given: dict[str, Any] = {}
    for line in lines:
        for key, values in line.choices.items():
            if key.partition(".")[0] not in _WHOLE_SWEEP:
                continue
            options = (
                [_interpolated({**groups.defaults, **c})[key] for c in _combinations(line.choices)]
                if "${" in str(values[0])
                else values
            )
            for value in options:
                if given.setdefault(key, value) != value:
                    raise InputError(f"{key} takes one value in a sweep, but got {given[key]} and {value}")
    return {**groups.defaults, **given}


def _section(values: Mapping[str, Any], group: str) -> dict[str, Any]:
    return {
        key.removeprefix(f"{group}."): value for key, value in values.items() if key.startswith(f"{group}.")
    }


def _check_keys(groups: Groups, choices: Choices) -> None:
    for key, values in choices.items():
        head, dot, _ = key.partition(".")
        if head not in (_SECTIONS if dot else groups.defaults):
            valid = ", ".join([*groups.defaults, "data", "experiment", *(f"{s}.NAME" for s in _SECTIONS)])
            raise InputError(f"{key} is not a key: valid ones are {valid}")
        if len(values) > 1 and head in _NOT_SWEPT:
            hint = "; seed=1,2,3 names the seeds themselves" if key == "seeds" else ""
            raise InputError(f"{key} takes one value, but got {len(values)}{hint}")
    if choices.get("seed", [None])[0] is not None and choices.get("seeds", [None])[0] is not None:
        raise InputError("give either seed (exactly these) or seeds (0 to N−1), not both")
    if math.prod(len(values) for key, values in choices.items() if key != "seed") > _MOST_CELLS:
        raise InputError(f"the sweep has more than {_MOST_CELLS:,} cells: split it")


def _check_agreement(values: Mapping[str, Any]) -> None:
    for key in ("dim", "obs"):
        if values[key] is not None and (own := values.get(f"model.{key}", values[key])) != values[key]:
            raise InputError(f"{key}={values[key]} and model.{key}={own} disagree: give one of them")


def _seeds(choices: Choices, cell: Cell) -> Array:
    listed: Sequence[Any] = choices.get("seed", [None])
    if listed[0] is None:
        usual = 1 if cell.data else 100 if cell.model.name == "synthetic" else 50
        count = choices.get("seeds", [None])[0]
        return np.arange(
            usual if count is None else check("seeds", Annotated[int, Range(1, MOST_VALUES)], count)
        )
    listed = listed[0] if len(listed) == 1 and isinstance(listed[0], list) and listed[0] else listed
    for seed in (listed[0], listed[-1]) if isinstance(listed, range) else listed:
        check("seed", Annotated[int, Range(0, 2**62)], seed)
    return np.unique(np.fromiter(listed, np.int64))


def _combinations(choices: Choices) -> Iterator[dict[str, Any]]:
    swept = {key: values for key, values in choices.items() if key != "seed"}
    for combination in itertools.product(*swept.values()):
        yield dict(zip(swept, combination, strict=True))


def _interpolated(values: dict[str, Any]) -> dict[str, Any]:
    """Resolve references such as method.samples=${model.steps}, among the keys that were given."""
    pending = [key for key, value in values.items() if isinstance(value, str) and "${" in value]
    if not pending:
        return values
    config = OmegaConf.create()
    for key in sorted(values.keys() - set(_SECTIONS)):
        OmegaConf.update(config, key, values[key])
    try:
        return {**values, **{key: OmegaConf.select(config, key) for key in pending}}
    except OmegaConfBaseException as error:
        raise InputError(f"{pending[0]}={values[pending[0]]}: {str(error).splitlines()[0]}") from None


class _Planner:
    """A setting goes to the models or methods that have it. It is an error only if none does."""

    def __init__(self, groups: Groups, local: bool) -> None:
        self.groups, self.local = groups, local
        self.jobs: dict[str, Job] = {}
        self.used: set[str] = set()
        self.refusals: dict[str, InputError] = {}
        self._made: dict[str, Any] = {}

    def _once(self, function: Any, *arguments: Any) -> Any:
        key = repr((function, arguments))
        if key not in self._made:
            self._made[key] = function(*arguments)
        return self._made[key]

    def _component(self, group: str, values: Mapping[str, Any]) -> Component:
        config, settings = self.groups.config(group, values[group]), _section(values, group)
        if config.get("path") == "???" and "path" in settings:
            config["path"] = settings.pop("path")
            self.used.add(f"{group}.path")
        component = self._once(Component.from_config, group, values[group], config)
        for name in list(settings):
            if name != "path" and component.takes(name):
                self.used.add(f"{group}.{name}")
                continue
            valid = ", ".join(component.setting_names()) or "none"
            hint = f"; it goes with {group}=file" if name == "path" else f": valid ones are {valid}"
            message = f"{group}.{name} is not a setting of {group}={component.name}{hint}"
            self.refusals.setdefault(f"{group}.{name}", InputError(message))
            del settings[name]
        return Component(group, component.name, component.source, {**component.settings, **settings})

    def add(self, line: Line) -> None:
        for combination in _combinations(line.choices):
            values = _interpolated({**self.groups.defaults, **combination})
            _check_agreement(values)
            model_spec = self._component("model", values)
            model_spec, model = self._once(
                checked_model, model_spec, values["dim"], values["obs"], self.local
            )
            data = self._once(read_data, _section(values, "data"))
            try:
                cell = checked_cell(model_spec, model, self._component("method", values), data, self.local)
            except Unsuitable as error:
                if not line.skip_unsuitable:
                    raise
                self._once(say, f"skipped: {error}")
                continue
            seeds = _seeds(line.choices, cell)
            job = self.jobs.setdefault(cell.name, Job(cell, seeds))
            job.seeds = seeds if job.seeds is seeds else np.union1d(job.seeds, seeds)
            if line.experiment or "burn_in" in line.choices:
                burn_in = check("burn_in", float | None, values["burn_in"])
                job.burn_in = NO_BURN_IN if burn_in is None else burn_in
                if job.burn_in >= cell.times[-1] - 1e-9:
                    raise InputError(f"burn_in={burn_in:g} is not valid: the last time is {cell.times[-1]:g}")
            if line.experiment:
                own = {**cell.method.settings, "method": cell.method.name, "dim": cell.dim}
                scores = [p["score"] for p in line.published if all(p.get(k, v) == v for k, v in own.items())]
                published = {"published": scores[0] if scores else None, "burn_in": values["burn_in"]}
                record = {"record": line.record} if line.record else {}
                job.experiments[line.experiment] = {**line.notes, **published, **record}
