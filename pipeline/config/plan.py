"""The whole sweep, checked before anything runs or is written."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from models import InputError, Model
from models.arguments.settings import Positive, check, resolve
from pipeline.cells.cell import NO_BURN_IN, Job
from pipeline.config.compose import Groups, read
from pipeline.config.experiments import choices_of, lines_of
from pipeline.config.folders import Folders
from pipeline.config.overrides import Choices, head, parse, referred_to
from pipeline.config.planner import WHOLE_SWEEP, Planner, Tuning
from pipeline.dispatch.clusters import Cluster, Local
from pipeline.store.root import located

_NOT_SWEPT = (*WHOLE_SWEEP, "seeds", "burn_in")
_MOST_CELLS = 10_000  # the store's metadata is one file, which is rewritten when a cell is added


@dataclass
class Plan:
    jobs: list[Job]
    store: Path
    cluster: Cluster
    time_limit: float | None
    report: bool
    recompute: bool | None
    shown: dict[str, Any]  # the keys of the whole sweep, as --cfg prints them
    may_skip_cluster: bool  # whether nothing was asked of the cluster
    tunings: list[tuple[Job, Tuning]]  # the jobs whose settings are still to be searched for


def make_plan(groups: Groups, given: Choices, config_name: str = "config", may_run: bool = True) -> Plan:
    """From the primary config and the choices `given` on the command line. A plan that is only shown may not run."""
    chosen, values = read(Folders(), "config")  # for the keys that a user's primary config leaves out
    defaults = {**chosen, **{key: value for key, value in values.items() if not isinstance(value, dict)}}
    primary = choices_of(read(groups.folders, config_name.removesuffix(".yaml")))
    _check_counts(primary)
    # A null is no choice: an experiment or the store may still say what the seeds or the burn-in are.
    primary = {key: v for key, v in primary.items() if "." in key or list(v[:2]) != [None]}
    defaults.update({key: primary.pop(key)[0] for key in list(primary) if head(key) in WHOLE_SWEEP})
    lines = lines_of(
        groups, {**{group: [defaults[group]] for group in ("model", "method")}, **primary}, given
    )
    for line in lines:
        _check_counts(line.choices)

    planner = Planner(groups, defaults, lines, given.keys(), may_run)
    for line in lines:
        planner.add(line)
    top, spec = planner.finish(referred_to(primary, defaults, given, groups.files))
    with spec.blamed():
        settings = resolve(spec.target(), spec.settings)
        cluster = spec.target()(**settings)
    shown = {
        "store": check("store", str, top["store"]),
        "report": check("report", bool, top["report"]),
        "time_limit": check("time_limit", Positive | None, top["time_limit"]),
        "cluster": {**settings, "name": spec.name},
    }
    store, recompute = located(shown["store"]), check("recompute", bool | None, top["recompute"])
    if isinstance(store, str):
        raise InputError(
            f"store={store} cannot be written: a sweep needs the locks and the atomic renames of a file system. "
            "Write to a folder and copy it there; pipeline.load and the report can then read it"
        )
    is_usual = (
        cluster == Local() and not shown["time_limit"] and not any(head(key) == "cluster" for key in given)
    )
    jobs = list(planner.jobs.values())
    tunings = [
        (planner.jobs[name], tuning) for name, tuning in planner.tunings.items() if name in planner.jobs
    ]
    return Plan(
        jobs, store, cluster, shown["time_limit"], shown["report"], recompute, shown, is_usual, tunings
    )


def joined(first: Plan, plans: Sequence[Plan]) -> Plan:
    """The jobs of the `plans`, with the store and the cluster of the `first`. A shared cell runs once."""
    jobs: dict[str, Job] = {}
    for plan in plans:
        for index, job in enumerate(plan.jobs):
            known = plan.jobs[index] = jobs.setdefault(job.cell.name, job)
            known.notes.update(job.notes)
            known.experiments.update(job.experiments)
    tunings = [(job, tuning) for plan in plans for job, tuning in plan.tunings if jobs[job.cell.name] is job]
    return replace(first, jobs=list(jobs.values()), tunings=tunings)


def _check_counts(choices: Choices) -> None:
    for key, values in choices.items():
        if len(values) > 1 and head(key) in _NOT_SWEPT:
            hint = ""
            if key == "seeds":
                hint = "; seed=1,2,3 names the seeds themselves"
            raise InputError(f"{key} takes one value, but got {len(values)}{hint}")
    if choices.get("seed", [None])[0] is not None and choices.get("seeds", [None])[0] is not None:
        raise InputError("give either seed (exactly these) or seeds (0 to N−1), not both")
    if math.prod(len(values) for key, values in choices.items() if key != "seed") > _MOST_CELLS:
        raise InputError(f"the sweep has more than {_MOST_CELLS:,} cells: split it")


# An experiment's model and settings, for Python callers.


class Experiment(NamedTuple):
    """What `experiment` returns.

    Args:
        model: The model to filter with.
        settings: `seeds` and `burn_in`; `methods`, a list of each method's name and settings; and `truth`, the
            model that is simulated if that is another one, or else None.

    Examples:
        >>> pipeline.experiment("sakov2008").settings["burn_in"]
        20.0
    """

    model: Model
    settings: dict[str, Any]


def experiment(name: str, *overrides: str) -> Experiment:
    """Build the model of an experiment, and list its settings.

    Args:
        name: One of those that `filterbench list` shows.
        *overrides: As on the command line, such as "model.steps=100". If the experiment has several problems, they
            must choose one.

    Returns:
        The model and the settings.

    Examples:
        >>> model, settings = pipeline.experiment("sakov2008", "method=letkf")
        >>> method, tuned = settings["methods"][0]
        >>> model.dim, method, tuned["samples"]
        (40, 'letkf', 7)
    """
    jobs = make_plan(Groups(), parse([f"experiment={name}", *overrides])).jobs
    if len(problems := {repr((job.cell.model, job.cell.truth)): job for job in jobs}) > 1:
        known = ", ".join(dict.fromkeys(f"model={job.cell.model.name} dim={job.cell.dim}" for job in jobs))
        raise InputError(
            f"experiment={name} has {len(problems)} problems, with {known}: choose one by overrides"
        )
    cell, burn_in = jobs[0].cell, jobs[0].burn_in
    settings = {
        "seeds": jobs[0].seeds.tolist(),
        "burn_in": None if burn_in in (None, NO_BURN_IN) else burn_in,
        "methods": [(job.cell.method.name, dict(job.cell.method.settings)) for job in jobs],
        "truth": cell.truth and cell.truth.component.build(),
    }
    return Experiment(cell.model.build(), settings)
