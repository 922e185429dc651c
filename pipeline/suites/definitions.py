"""The suites of suites.yaml, and the plan that runs one method on one of their rows."""

import functools
import hashlib
import json
import math
import shlex
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from models import InputError
from pipeline.cells.cell import Job
from pipeline.cells.components import make_method
from pipeline.config.compose import Groups
from pipeline.config.overrides import Choices, parse
from pipeline.config.plan import Plan, make_plan
from pipeline.store.leaf import problem_of
from pipeline.tuning.budget import Problem

SUITES, TRACKS = ("quick", "core"), ("default", "tuned")


class Row(NamedTuple):
    """One problem at one budget."""

    problem: str
    budget: int

    @property
    def competitors(self) -> list[str]:
        return frozen()["competitors"][self._definition.get("competitors", "small")]

    @property
    def published(self) -> tuple[float, str] | None:
        """A score that others have measured at about this budget, and whose it is."""
        return self._definition.get("published", {}).get(self.budget)

    @property
    def choices(self) -> Choices:
        return {**parse(shlex.split(self._definition["choices"])), "budget": [self.budget]}

    @property
    def _definition(self) -> dict[str, Any]:
        return frozen()["problems"][self.problem]


@functools.cache
def frozen() -> dict[str, Any]:
    return yaml.safe_load(Path(__file__).with_name("suites.yaml").read_text(encoding="utf-8"))


def rows_of(suite: str) -> list[Row]:
    if suite not in SUITES:
        raise InputError(f"there is no suite {suite!r}: expected {' or '.join(SUITES)}")
    if suite == "quick":
        return [Row(*row) for row in frozen()["quick"]]
    return [
        Row(name, budget) for name, problem in frozen()["problems"].items() for budget in problem["budgets"]
    ]


def data_digest(job: Job) -> str:
    """Of all that decides the truths, the observations and the scored times."""
    identity = [problem_of(job.cell.config), job.seeds.tolist(), job.burn_in]
    return hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:12]


def plan_for(groups: Groups, row: Row, given: Choices, trials: int, may_run: bool = True) -> Plan:
    """`given` chooses the method. Its cells are noted as entries of the leaderboard. It raises Unsuitable."""
    choices = {**row.choices, **given, "trials": [trials]}
    if not trials:
        choices = {key: values for key, values in choices.items() if not key.startswith("search.")}
    plan = make_plan(groups, choices, may_run=may_run)
    for job in plan.jobs:
        if data_digest(job) != frozen()["problems"][row.problem].get("digest"):
            raise InputError(
                f"{row.problem} would not have the suite's data here, so its scores could not be compared. "
                f"Is a built-in config file replaced by your own? The digest is {data_digest(job)}"
            )
        model = job.cell.model.build()
        steps = model.steps * model.schedule(0.0, model.dt)[1]
        job.notes["suite"] = {"version": frozen()["version"], **row._asdict(), "steps_of_one_run": steps}
        method = make_method(job.cell.method.target(), job.cell.method.settings)
        if (most := Problem(model, may_run=may_run).most_steps(method, row.budget)) < math.inf:
            job.notes["suite"]["most_steps"] = float(most)
        if trials and not job.cell.trials:  # it has nothing to search
            job.notes["is_also_tuned"] = True
    return plan
