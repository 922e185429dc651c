"""Each combination of choices as a job. It keeps track of the keys that nothing used."""

import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np

from models import InputError, Model
from models.arguments.settings import Count, Range, check
from models.numerics.arrays import Array
from pipeline.cells.cell import NO_BURN_IN, Cell, Job, Leads, Smooth, Truth
from pipeline.cells.components import Component, make_method
from pipeline.cells.record import Storage
from pipeline.config.checking import (
    Asked,
    Unsuitable,
    checked_cell,
    checked_fitting,
    checked_model,
    checked_problem,
    checked_truth,
    read_data,
    require_supported,
    try_out,
    with_estimated,
    with_priors,
)
from pipeline.config.compose import Groups
from pipeline.config.experiments import Line
from pipeline.config.folders import COMPONENTS
from pipeline.config.overrides import MOST_VALUES, Choices, References, head
from pipeline.runtime.exits import say, say_once
from pipeline.tuning.budget import Problem
from pipeline.tuning.recorded import recorded_settings
from pipeline.tuning.trials import Space, space_of

WHOLE_SWEEP = ("store", "report", "time_limit", "recompute", "cluster")
_SECTIONS = (*COMPONENTS, "data", "truth", "fit", "fitting", "unknown", "search")
_TOP_KEYS = (
    *COMPONENTS,
    "truth",
    "dim",
    "obs",
    "seeds",
    "seed",
    "burn_in",
    "smooth",
    "forecast",
    "horizon",
    "budget",
    "trials",
    "tuning",
    *Storage._fields,
    "time_limit",
    "recompute",
    "store",
    "report",
)
_USUAL_SEEDS = 50  # as in Archibald and Bao's table
Values = dict[str, Any]
Trials = Annotated[int, Range(0, 1000)]


class Tuning(NamedTuple):
    """What the search for one job's settings needs. `cell_with` makes the job's cell with some of them."""

    space: Space
    problem: Problem
    most_steps: float
    cell_with: Callable[[Values], Cell]


class Planner:
    """A setting goes to the models or methods that have it. It is an error only if none does.

    A file's setting is left out with a note, and is no error, if the command line `replaced` its group.
    """

    def __init__(
        self, groups: Groups, defaults: Values, lines: list[Line], replaced: Collection[str], may_run: bool
    ) -> None:
        self.groups, self.defaults, self.replaced, self._may_run = groups, defaults, replaced, may_run
        self.jobs: dict[str, Job] = {}
        self.tunings: dict[str, Tuning] = {}  # by the name of the job's cell before its search
        self._references = References()
        self._used: set[str] = set()
        self._refusals: dict[str, str] = {}
        self._whole: Values = {}
        self._made: dict[str, Any] = {}
        self._chosen = dict.fromkeys(key for line in lines for key in line.choices)
        self._keys = list({**self._chosen, **defaults})
        self._general = {key for line in lines for key in line.general} | (defaults.keys() - set(replaced))
        self._handed_on = {  # to the truth
            key for line in lines if line.has_surrogate for key in line.general if head(key) == "model"
        }
        for line in lines:
            if "cluster" in line.choices:
                self._agree("cluster", line.choices["cluster"][0])
        values = self._values(next(_combinations(lines[0].choices)))
        self._resolve(values, ["cluster"])
        self._local = self._component("cluster", values, []).target().is_local  # type: ignore[attr-defined]

    def _once(self, function: Any, *arguments: Any) -> Any:
        key = repr((function, arguments))
        if key not in self._made:
            self._made[key] = function(*arguments)
        return self._made[key]

    def _agree(self, key: str, value: Any) -> None:
        if self._whole.setdefault(key, value) != value:
            raise InputError(f"{key} takes one value in a sweep, but got {self._whole[key]} and {value}")

    def _values(self, combination: Values) -> Values:
        """Every key of one cell, with the files of its model, method and cluster under the choices."""
        values = {**self.defaults, **combination, **{k: v for k, v in self._whole.items() if k == "cluster"}}
        values.update(self._references.resolved(COMPONENTS, values))
        for group in COMPONENTS:
            for key, value in self.groups.config(group, values[group]).items():
                values.setdefault(f"{group}.{key}", value)
        return values

    def _resolve(self, values: Values, heads: Collection[str]) -> None:
        values.update(self._references.resolved([key for key in values if head(key) in heads], values))

    def _component(self, group: str, values: Values, given: Collection[str]) -> Component:
        from_file = self.groups.config(group, values[group])
        component = self._once(
            Component.from_config, group, values[group], {key: values[f"{group}.{key}"] for key in from_file}
        )
        settings = dict(component.settings)
        for name, value in _section({key: values[key] for key in given}, group).items():
            if name == "path" and "path" in from_file and not str(values[group]).endswith(".py"):
                self._used.add(f"{group}.path")
            elif component.takes_files(name):
                self._used.add(f"{group}.files")
                component = component.with_files(value)
            elif name != "path" and component.takes(name):
                self._used.add(f"{group}.{name}")
                settings[name] = value
            else:
                valid = ", ".join(component.setting_names()) or "none"
                if name == "path":
                    hint = f"; it goes with {group}=file"
                else:
                    hint = f": valid ones are {valid}"
                message = f"{group}.{name} is not a setting of {group}={component.name}{hint}"
                self._refusals.setdefault(f"{group}.{name}", message)
        return replace(component, settings=settings)

    def add(self, line: Line) -> None:
        for combination in _combinations(line.choices):
            values = self._values(combination)
            try:
                cells = self._cells(values, combination, line)
            except Unsuitable as error:
                if not line.skip_unsuitable:
                    raise
                say_once(f"skipped: {error}")
                continue
            values.update({f"method.{key}": value for key, value in cells[0].method.settings.items()})
            self._resolve(values, [*WHOLE_SWEEP, "seeds", "burn_in"])
            for key in values:
                # A default gives way to a value that any line has chosen.
                if (
                    head(key) in WHOLE_SWEEP
                    and key != "cluster"
                    and (key in combination or key not in self._chosen)
                ):
                    self._agree(key, values[key])
            for cell in cells:
                self._add_job(line, cell, values)

    def _cells(self, values: Values, given: Values, line: Line) -> list[Cell]:
        """One for each series. The model comes first, so that the method's settings can refer to all of the model's."""
        self._resolve(values, ["dim", "obs", "model", "data", "truth", "smooth", "fit", "fitting", "unknown"])
        self._resolve(
            values, [*Storage._fields, "forecast", "horizon", "budget", "trials", "search", "tuning"]
        )
        top = {key: values[key] for key in ("dim", "obs")}
        for key in ("dim", "obs"):
            if values[key] is not None and f"model.{key}" in given and values[f"model.{key}"] != values[key]:
                of_model = values[f"model.{key}"]
                raise InputError(f"{key}={values[key]} and model.{key}={of_model} disagree: give one of them")
        spec = self._component("model", values, given)
        fitting = checked_fitting(_section(values, "fit"), _section(values, "fitting"))
        unknown = _section(values, "unknown")
        spec = with_estimated(spec, fitting, unknown, values.get("data.path") is not None)
        spec, model = self._once(checked_model, spec, values["dim"], values["obs"], self._local)
        values.update({f"model.{key}": value for key, value in spec.settings.items()}, dim=model.dim)
        layout = model.layout if model.instrument else None
        data = self._once(read_data, _section(values, "data"), layout)
        truth = self._truth(spec, values, top, line)
        if truth and line.has_surrogate:
            spec = replace(spec, benchmark=truth[0].component)
            spec, model = self._once(checked_model, spec, None, None, self._local)
        if unknown:
            spec, model = self._once(with_priors, spec, unknown, truth is not None, self._local)
        key = repr((spec, _section(values, "data"), truth and truth[0]))
        if key not in self._made:
            source = truth[1] if truth else None
            self._made[key] = [
                Problem(*each, source, self._may_run) for each in checked_problem(spec, model, data, source)
            ]
            if self._may_run:
                try_out(spec, model, self._made[key])
        self._resolve(values, ["method"])
        method = self._component("method", values, given)
        smooth = check("smooth", Smooth | None, values.get("smooth")) or False
        leads = check("forecast", Leads | None, values.get("forecast")) or 0
        horizon = check("horizon", Leads | None, values.get("horizon")) or 0
        budget = check("budget", Count | None, values.get("budget"))
        fixed = [name for name in _section(given, "method") if method.settings.get(name) is not None]
        asked = Asked(smooth, fitting, Storage.checked(values), leads, budget, fixed, horizon)
        cells = []
        for problem in self._made[key]:
            make = functools.partial(checked_cell, spec, problem, truth=truth and truth[0], local=self._local)
            cells.append(self._cell(make, method, problem, asked, values, line))
            if self._may_run:
                require_supported(cells[-1], problem.model)
        if fitting and fitting.pooled and len(cells) > 1:
            cells = [replace(cell, pool=tuple(problem.data for problem in self._made[key])) for cell in cells]
        return cells

    def _cell(
        self,
        make: Callable[..., Cell],
        method: Component,
        problem: Problem,
        asked: Asked,
        values: Values,
        line: Line,
    ) -> Cell:
        """With its `Tuning` noted, if trials are asked for and the method has anything to search."""
        trials = check("trials", Trials | Literal["recorded"] | None, values.get("trials"))
        if trials == "recorded":
            return make(_as_recorded(method, line.experiment, asked), asked=asked)
        if not trials:
            return make(method, asked=asked)
        if asked.fitting:
            raise InputError(
                "trials goes with no fit: search first, and then give the best settings to the fit"
            )
        ranges = self._ranges(method, values)
        fixed = [name for name in asked.fixed if f"method.{name}" not in line.tuned_by_hand]
        with method.blamed():
            space = space_of(make_method(method.target(), method.settings), problem, ranges, fixed)
        if asked.budget and space.keys() & {"samples", "budget"}:
            raise InputError("the budget decides the samples, so they cannot be searched beside it")
        if not space:
            say_once(f"note: method={method.name} has nothing to search, so it keeps its settings")
            return make(method, asked=asked)
        from_file = self.groups.config("method", values["method"])
        usual = {name: value for name, value in method.settings.items() if name not in space}
        usual.update({name: from_file[name] for name in space if name in from_file})

        def cell_with(settings: Values) -> Cell:
            return replace(make(replace(method, settings={**usual, **settings}), asked=asked), trials=trials)

        cell = cell_with({})
        with method.blamed():
            most_steps = problem.most_steps(make_method(method.target(), cell.method.settings), asked.budget)
        self.tunings[cell.name] = Tuning(space, problem, most_steps, cell_with)
        return cell

    def _ranges(self, method: Component, values: Values) -> Values:
        """The `search` keys that name a setting of this method."""
        ranges = {}
        for name, given in _section(values, "search").items():
            if method.takes(name):
                self._used.add(f"search.{name}")
                ranges[name] = given
            else:
                valid = ", ".join(method.setting_names()) or "none"
                message = f"search.{name} is not a setting of method={method.name}: valid ones are {valid}"
                self._refusals.setdefault(f"search.{name}", message)
        return ranges

    def _truth(self, spec: Component, values: Values, top: Values, line: Line) -> tuple[Truth, Model] | None:
        name, given, other = values.get("truth"), _section(values, "truth"), None
        if name is None and not given:
            return None
        if name is not None:
            if name == "file" and "path" not in given:
                raise InputError("truth=file needs truth.path, the Python file that defines it")
            if name not in (names := self.groups.folders.options("model")) and not str(name).endswith(".py"):
                raise InputError(f"truth={name} is not valid: expected one of {', '.join(names)}")
            if name == "file":
                from_file = {"path": given.pop("path")}
            else:
                from_file = self.groups.config("model", name)
            config = {f"truth.{key}": value for key, value in from_file.items()}
            config.update(self._references.resolved(config, {**values, **config}))
            other = self._once(Component.from_config, "model", name, _section(config, "truth"))
        if line.has_surrogate:  # the truth keeps its own settings and its sensor
            spec = other or spec
        return self._once(checked_truth, spec, other, given, top, self._local)

    def _add_job(self, line: Line, cell: Cell, values: Values) -> None:
        listed = line.choices.get("seed", [None])
        if not isinstance(listed, range):
            named = {f"seed{index}": seed for index, seed in enumerate(listed)}
            listed = list({**named, **self._references.resolved(named, {**values, **named})}.values())
        seeds = _seeds(listed, values["seeds"], cell)
        job = self.jobs.setdefault(cell.name, Job(cell, seeds))
        if job.seeds is not seeds:
            job.seeds = np.union1d(job.seeds, seeds)
        if line.experiment or "burn_in" in line.choices:
            burn_in = check("burn_in", float | None, values["burn_in"])
            job.burn_in = NO_BURN_IN if burn_in is None else burn_in
            if job.burn_in >= cell.times[-1] - 1e-9:
                raise InputError(f"burn_in={burn_in:g} is not valid: the last time is {cell.times[-1]:g}")
        if line.experiment:
            notes = {**line.notes, **self._outside_scores(line, cell), "burn_in": values["burn_in"]}
            if check("tuning", bool | None, values.get("tuning")) is not None:
                notes["tuning"] = values["tuning"]
            job.experiments[line.experiment] = notes

    def _outside_scores(self, line: Line, cell: Cell) -> Values:
        """None where a user's file has taken the place of the model or method that was published."""
        model, method = (
            not self.groups.folders.replaces_built_in(f"{part.group}/{part.name}")
            for part in (cell.model, cell.method)
        )
        of_cell = {**cell.method.settings, "method": cell.method.name, "dim": cell.dim}
        scores = [p["score"] for p in line.published if all(p.get(k, v) == v for k, v in of_cell.items())]
        record = {"record": line.record} if line.record and model else {}
        return {"published": scores[0] if scores and model and method else None, **record}

    def finish(self, variables: set[str]) -> tuple[Values, Component]:
        """The keys of the whole sweep, and its cluster. Raises for a key that had no effect.

        A key of the user's own is allowed if it is among the `variables` that something refers to.
        """
        if not self.jobs:
            raise InputError("none of these methods can run on these models")
        top = {**self.defaults, **self._whole}
        top.update(self._references.resolved(["cluster"], top))
        cluster = self._component("cluster", top, [key for key in self._keys if head(key) == "cluster"])
        for key in self._keys:
            is_variable = head(key) in variables - set(_TOP_KEYS)
            if head(key) not in (_SECTIONS if "." in key else _TOP_KEYS) and not is_variable:
                valid = ", ".join([*_TOP_KEYS, "data", "experiment", *(f"{s}.NAME" for s in _SECTIONS)])
                raise InputError(f"{key} is not a key: valid ones are {valid}")
            if head(key) == "search" and key not in self._used | self._refusals.keys():
                raise InputError(f"{key} needs a search: give trials=24")
        for key, message in self._refusals.items():
            if key in self._used or key in self._handed_on:
                continue
            if not (key in self._general and head(key) in self.replaced):
                raise InputError(message)
            say(f"note: left out, because {message}")
        return top, cluster


def _as_recorded(method: Component, experiment: str, asked: Asked) -> Component:
    """With the settings that the leaderboard's search has found for this experiment and budget."""
    found = recorded_settings(experiment, asked.budget, method.name) if method.is_shipped else None
    if found is None:
        say_once(
            f"note: method={method.name} has no recorded search for this experiment and budget. trials=24 makes one"
        )
        return method
    searched = {name: value for name, value in found.items() if name not in asked.fixed}
    return replace(method, settings={**method.settings, **searched})


def _section(values: Mapping[str, Any], group: str) -> Values:
    return {
        key.removeprefix(f"{group}."): value for key, value in values.items() if key.startswith(f"{group}.")
    }


def _combinations(choices: Choices) -> Iterator[Values]:
    swept = {key: values for key, values in choices.items() if key != "seed"}
    for combination in itertools.product(*swept.values()):
        yield dict(zip(swept, combination, strict=True))


def _seeds(listed: Sequence[Any], count: Any, cell: Cell) -> Array:
    if listed[0] is None:
        if count is None:
            count = 1
            if not cell.data:
                count = cell.model.presets.get("_seeds_", _USUAL_SEEDS)
        return np.arange(check("seeds", Annotated[int, Range(1, MOST_VALUES)], count))
    if len(listed) == 1 and isinstance(listed[0], list) and listed[0]:
        listed = listed[0]
    for seed in (listed[0], listed[-1]) if isinstance(listed, range) else listed:
        check("seed", Annotated[int, Range(0, 2**62)], seed)
    return np.unique(np.fromiter(listed, np.int64))
