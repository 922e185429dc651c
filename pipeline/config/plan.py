"""The whole sweep, checked before anything runs or is written."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from models import InputError
from models.arguments.settings import Positive, check, resolve
from pipeline.cells.job import Job
from pipeline.config.compose import read
from pipeline.config.experiments import lines_of
from pipeline.config.folders import Folders
from pipeline.config.groups import Groups
from pipeline.config.layers import choices_of
from pipeline.config.overrides import Choices, head
from pipeline.config.planner import WHOLE_SWEEP, Planner
from pipeline.config.references import referred_to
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


def make_plan(groups: Groups, given: Choices, config_name: str = "config") -> Plan:
    """From the primary config and the choices `given` on the command line."""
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

    planner = Planner(groups, defaults, lines, replaced=given.keys())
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
    return Plan(jobs, store, cluster, shown["time_limit"], shown["report"], recompute, shown, is_usual)


def _check_counts(choices: Choices) -> None:
    for key, values in choices.items():
        if len(values) > 1 and head(key) in _NOT_SWEPT:
            hint = "; seed=1,2,3 names the seeds themselves" if key == "seeds" else ""
            raise InputError(f"{key} takes one value, but got {len(values)}{hint}")
    if choices.get("seed", [None])[0] is not None and choices.get("seeds", [None])[0] is not None:
        raise InputError("give either seed (exactly these) or seeds (0 to N−1), not both")
    if math.prod(len(values) for key, values in choices.items() if key != "seed") > _MOST_CELLS:
        raise InputError(f"the sweep has more than {_MOST_CELLS:,} cells: split it")
