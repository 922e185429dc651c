"""A sweep from start to end: plan, run what is missing, print the table, write the report."""

import contextlib
import json
import time
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import yaml

from models import InputError
from models.numerics.arrays import Array
from pipeline.cells.cell import NO_BURN_IN, Cell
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

_FAILURES_SHOWN = 10
_START_SECONDS, _RUN_SECONDS = 2.0, 0.01  # to start a local cluster, and to simulate and score one run


def show_config(plan: Plan, package: str | None) -> int:
    """Print each cell's configuration as a YAML document, or one part of it."""
    documents = []
    for job in plan.jobs:
        burn_in = None if job.burn_in == NO_BURN_IN else job.burn_in
        shown: Any = {**job.cell.config, "seeds": len(job.seeds), "burn_in": burn_in, **plan.shown}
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
    for (cell, reason), count in failures.most_common(_FAILURES_SHOWN):
        say(f"failed: {count} run(s) of {cell}: {reason}")
    if failures:
        say(f"{failures.total()} run(s) failed. The store's `reason` says more, and a rerun retries them.")
    if failures:
        return 1
    return 0


def compute_missing(plan: Plan, command: str) -> Counter[tuple[str, str]]:
    writer = Writer(plan.store)
    # Stored runs that are lost or stale are computed again, also if this sweep does not ask for their seeds.
    again = reconcile(plan.jobs, writer, plan.recompute)
    jobs = [
        replace(job, seeds=np.union1d(job.seeds, again[job.cell.name])) if job.cell.name in again else job
        for job in plan.jobs
    ]
    work = [(job.cell, seeds) for job in jobs if len(seeds := writer.missing(job))]
    total, missing = sum(len(job.seeds) for job in jobs), sum(len(seeds) for _, seeds in work)
    say(
        f"{len(plan.jobs)} cell(s), {total:,} run(s): {total - missing:,} in {plan.store}, {missing:,} to compute"
    )
    if not work:
        # That a check has passed is worth noting, but not worth failing for in a read-only store.
        is_needed = not writer.is_up_to_date([replace(job, notes={}) for job in plan.jobs])
        with contextlib.nullcontext() if is_needed else contextlib.suppress(InputError):
            if not writer.is_up_to_date(plan.jobs):
                writer.register(plan.jobs)
        return Counter()
    writer.check_writable()
    computed = {cell.name for cell, _ in work}
    for job in plan.jobs:
        job.command = command if job.cell.name in computed else ""
    tasks = missing + sum(
        (piece_count(cell.fitting) - 1) * len(seeds) for cell, seeds in work if cell.fitting
    )
    # The members of an expensive model are shared among the workers.
    tasks = max([tasks, *(cell.method.settings.get("samples", 1) for cell, _ in work if cell.is_expensive)])
    memory = max(cell.memory for cell, _ in work)
    cluster = Serial() if plan.may_skip_cluster and _is_short(work) else plan.cluster
    with cluster.connect(tasks, memory) as connection:
        executor = FileSync(
            DaskExecutor(connection, memory, plan.cluster.is_local) if connection else SerialExecutor(),
            writer,
        )
        began = time.perf_counter()
        failures, register = Counter[tuple[str, str]](), partial(writer.register, plan.jobs)
        if any(cell.trains for cell, _ in work):
            register()
            work, failures = trained_work(work, executor, writer)
        plain, fitted = (
            [entry for entry in work if bool(entry[0].fitting) == kind] for kind in (False, True)
        )
        if plain:
            failures += drive(
                plain, executor, writer, plan.time_limit, register, connection and connection.show
            )
        if fitted:
            register()
            failures += drive_fits(fitted, executor, writer, plan.time_limit)
        say(f"Computed {missing:,} run(s) in {time.perf_counter() - began:.1f} s")
    return failures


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
