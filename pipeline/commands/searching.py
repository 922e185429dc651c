"""The searches of a sweep, side by side. Each round's trials are computed as ordinary cells of the store."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Protocol

import numpy as np

from models import InputError
from models.numerics.arrays import Array
from pipeline.cells.cell import Cell, Job
from pipeline.cells.record import GivingUp, Record, Storage
from pipeline.config.planner import Tuning
from pipeline.runtime.exits import say
from pipeline.tuning.trials import Found, Trial, searching, trial_errors


class Computer(Protocol):
    def records_of(self, jobs: list[Job]) -> Callable[[Job], list[Record]]:
        """Compute what is missing of the jobs. The function gives a job's record for each of its seeds."""


class _Search:
    """Of one job. `trials` are those of the present round, until it has been `found`."""

    def __init__(self, job: Job, tuning: Tuning) -> None:
        self.job, self.tuning = job, tuning
        self.found: Found | None = None
        self._first_scored = 0
        if job.burn_in is not None:
            self._first_scored = int((job.cell.times <= job.burn_in + 1e-9).sum())
        self._rounds = searching(tuning.space, job.cell.trials, tuning.problem, self._first_scored)
        self.trials = [self._job_of(trial) for trial in next(self._rounds)]

    def _job_of(self, trial: Trial) -> tuple[Trial, Job | None]:
        """None if the settings do not go together, or do not fit the budget."""
        with contextlib.suppress(InputError):
            cell = self.tuning.cell_with(trial.settings)
            return trial, Job(_as_trial(cell, GivingUp(self._first_scored, trial.limit)), trial.seeds)
        return trial, None

    def take(self, records_of: Callable[[Job], list[Record]]) -> None:
        errors = [self._errors(trial, job, records_of) for trial, job in self.trials]
        try:
            self.trials = [self._job_of(trial) for trial in self._rounds.send(errors)]
        except StopIteration as end:
            self.found, self.trials = end.value, []

    def _errors(self, trial: Trial, job: Job | None, records_of: Callable[[Job], list[Record]]) -> Array:
        if job is None:
            return np.full(len(trial.seeds), math.inf)
        scoring = self._first_scored, self.tuning.most_steps
        return np.array([trial_errors(record, *scoring) for record in records_of(job)])


def _as_trial(cell: Cell, giving_up: GivingUp) -> Cell:
    """It keeps only its scores and its last state."""
    forecast = int(not cell.has_truth)
    return replace(
        cell,
        giving_up=giving_up,
        trials=0,
        budget=None,
        smooth=False,
        storage=Storage(len(cell.times)),
        forecast=forecast,
        sizes={**cell.sizes, "lead": forecast},
    )


def tune(tunings: Sequence[tuple[Job, Tuning]], computer: Computer) -> None:
    """Point each job at the cell with its best settings, and note the search on it."""
    searches = [_Search(job, tuning) for job, tuning in tunings]
    number = 0
    while active := [search for search in searches if search.found is None]:
        number += 1
        jobs = [job for search in active for _, job in search.trials if job]
        say(f"Search, round {number}: {len(jobs)} trial(s) for {len(active)} cell(s)")
        records_of = computer.records_of(jobs)
        for search in active:
            search.take(records_of)
    for search in searches:
        job, found = search.job, search.found
        assert found is not None
        job.cell = search.tuning.cell_with(found.settings)
        job.notes["search"] = {
            "space": {name: asdict(each) for name, each in search.tuning.space.items()},
            "trials": [list(trial) for trial in found.trials],
            "best": found.settings,
            "warnings": found.warnings,
        }
        for warning in found.warnings:
            say(f"warning: method={job.cell.method.name} on model={job.cell.model.name}: {warning}")
