"""A sweep from start to end: plan, run what is missing, print the table, write the report."""

import contextlib
import json
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import yaml

from models import InputError
from models.numerics.arrays import Array
from pipeline.cells.cell import NO_BURN_IN, Cell, Job
from pipeline.cells.record import Record
from pipeline.commands.searching import tune
from pipeline.commands.versions import reconcile
from pipeline.config.plan import Plan
from pipeline.dispatch.clusters import Serial
from pipeline.dispatch.driver import drive, trained_work
from pipeline.dispatch.executors import DaskExecutor, SerialExecutor
from pipeline.dispatch.file_sync import FileSync
from pipeline.dispatch.fits import drive_fits
from pipeline.fitting.plan import piece_count
from pipeline.runtime.exits import say
from pipeline.store.writer import Writer

Failures = Counter[tuple[str, str]]  # of runs, by their cell and their reason
_FAILURES_SHOWN = 10
_START_SECONDS, _RUN_SECONDS = 2.0, 0.01  # to start a local cluster, and to simulate and score one run


def show_config(plan: Plan, package: str | None) -> int:
    """Print each cell's configuration as a YAML document, or one part of it."""
    documents = []
    for job in plan.jobs:
        burn_in = None if job.burn_in == NO_BURN_IN else job.burn_in
        shown: Any = {**job.cell.config, "seeds": len(job.seeds), "burn_in": burn_in, **plan.shown}
        for tuned, tuning in plan.tunings:
            if tuned is job:
                shown["search"] = {name: [each.low, each.high] for name, each in tuning.space.items()}
        for key in package.split(".") if package and package != "_global_" else []:
            if not isinstance(shown, dict) or key not in shown:
                raise InputError(f"--package {package} is not a part of the configuration")
            shown = shown[key]
        documents.append(shown)
    print(yaml.safe_dump_all(json.loads(json.dumps(documents)), sort_keys=False, allow_unicode=True), end="")
    return 0


def run_sweep(plan: Plan, command: str = "") -> int:
    """Returns the exit status. The `command` is noted for the report."""
    failures = compute_missing(plan, command)
    _show_results(plan)
    return say_failures(failures)


def say_failures(failures: Failures) -> int:
    """Returns the exit status."""
    for (cell, reason), count in failures.most_common(_FAILURES_SHOWN):
        say(f"failed: {count} run(s) of {cell}: {reason}")
    if failures:
        say(f"{failures.total()} run(s) failed. The store's `reason` says more, and a rerun retries them.")
    if failures:
        return 1
    return 0


def compute_missing(plan: Plan, command: str) -> Failures:
    """First the searches, and then the runs that are scored."""
    with contextlib.ExitStack() as stack:
        computer = _Computer(plan, stack)
        tune(plan.tunings, computer)
        return computer.compute(plan.jobs, command)


class _Computer:
    """Computes what the store lacks of some jobs. The cluster starts when it is first needed, and stays."""

    def __init__(self, plan: Plan, stack: contextlib.ExitStack) -> None:
        self._plan, self._stack, self._writer = plan, stack, Writer(plan.store)
        self._executor: FileSync | None = None
        self._show: Callable[[int, int], None] | None = None

    def records_of(self, jobs: list[Job]) -> Callable[[Job], list[Record]]:
        """For trials. Two searches may ask for one cell."""
        merged: dict[str, Job] = {}
        for job in jobs:
            known = merged.setdefault(job.cell.name, replace(job))
            known.seeds = np.union1d(known.seeds, job.seeds)
        for (cell, reason), count in self.compute(list(merged.values()), is_quiet=True).most_common(1):
            say(f"warning: {count} run(s) of the trial {cell} failed, so it does not count: {reason}")
        names = "status", "model_steps", "rmse", "loglik", "forecast_crps"
        return lambda job: self._writer.records(replace(job, cell=merged[job.cell.name].cell), names)

    def compute(self, asked: list[Job], command: str = "", is_quiet: bool = False) -> Failures:
        plan, writer = self._plan, self._writer
        # Stored runs that are lost or stale are computed again, also if this sweep does not ask for their seeds.
        again = reconcile(asked, writer, plan.recompute)
        jobs = [
            replace(job, seeds=np.union1d(job.seeds, again.get(job.cell.name, job.seeds))) for job in asked
        ]
        work = [(job.cell, seeds) for job in jobs if len(seeds := writer.missing(job))]
        total, missing = sum(len(job.seeds) for job in jobs), sum(len(seeds) for _, seeds in work)
        if not is_quiet:
            say(
                f"{len(asked)} cell(s), {total:,} run(s): {total - missing:,} in {plan.store}, {missing:,} to compute"
            )
        if not work:
            # That a check has passed is worth noting, but not worth failing for in a read-only store.
            is_needed = not writer.is_up_to_date([replace(job, notes={}) for job in asked])
            with contextlib.nullcontext() if is_needed else contextlib.suppress(InputError):
                if not writer.is_up_to_date(asked):
                    writer.register(asked)
            return Counter()
        writer.check_writable()
        computed = {cell.name for cell, _ in work}
        for job in asked:
            job.command = command if job.cell.name in computed else ""
        executor, began = self._connected(work), time.perf_counter()
        failures, register = Failures(), partial(writer.register, asked)
        if any(cell.trains for cell, _ in work):
            register()
            work, failures = trained_work(work, executor, writer)
        if plain := [(cell, seeds) for cell, seeds in work if not cell.fitting]:
            failures += drive(plain, executor, writer, plan.time_limit, register, self._show)
        if fitted := [(cell, seeds) for cell, seeds in work if cell.fitting]:
            register()
            failures += drive_fits(fitted, executor, writer, plan.time_limit)
        if not is_quiet:
            say(f"Computed {missing:,} run(s) in {time.perf_counter() - began:.1f} s")
        return failures

    def _connected(self, work: list[tuple[Cell, Array]]) -> FileSync:
        plan = self._plan
        if self._executor is None:
            later = [(job.cell, job.seeds) for job in plan.jobs if plan.tunings]  # what follows the trials
            tasks = sum(
                len(seeds) * (piece_count(cell.fitting) if cell.fitting else 1)
                for cell, seeds in work + later
            )
            # The members of an expensive model are shared among the workers.
            tasks = max(
                [tasks, *(cell.method.settings.get("samples", 1) for cell, _ in work if cell.is_expensive)]
            )
            memory, cluster = max(cell.memory for cell, _ in work + later), plan.cluster
            if plan.may_skip_cluster and not plan.tunings and _is_short(work):
                cluster = Serial()
            connection = self._stack.enter_context(cluster.connect(tasks, memory))
            self._executor = FileSync(SerialExecutor(), self._writer)
            if connection:
                self._executor = FileSync(
                    DaskExecutor(connection, memory, plan.cluster.is_local), self._writer
                )
                self._show = connection.show
        return self._executor


def _is_short(work: list[tuple[Cell, Array]]) -> bool:
    """Whether it would end before a cluster has started. Only the cost of built-in, flat problems can be guessed."""
    parts = [
        part for cell, _ in work for part in (cell.model, cell.method, cell.truth and cell.truth.component)
    ]
    is_known = all(part.is_shipped for part in parts if part)
    is_plain = not any(cell.layout or cell.fitting or cell.model.unknown or cell.forecast for cell, _ in work)
    seconds = sum((cell.seconds + _RUN_SECONDS) * len(seeds) for cell, seeds in work)
    return is_known and is_plain and seconds < _START_SECONDS


def _show_results(plan: Plan) -> None:
    from pipeline.report.build import print_tables, write_report
    from pipeline.store.reader import open_leaves

    leaves = open_leaves(plan.store)
    by_name = {leaf.name: leaf for leaf in leaves}
    asked = [by_name[job.cell.name].only(job.seeds) for job in plan.jobs]
    print_tables(asked, {name for job in plan.jobs for name in job.experiments})
    if plan.report:
        say(f"Report: {write_report(plan.store, leaves)}")
