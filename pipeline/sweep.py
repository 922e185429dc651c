"""A sweep from start to end: plan, run what is missing, print the table, write the report."""

import time
from collections import Counter
from collections.abc import Sequence

from omegaconf import OmegaConf

from pipeline.config.groups import open_groups
from pipeline.config.overrides import parse
from pipeline.config.plan import Plan, make_plan
from pipeline.dispatch.driver import drive
from pipeline.dispatch.executors import DaskExecutor, SerialExecutor
from pipeline.exits import say
from pipeline.store.writer import Writer

_FAILURES_SHOWN = 10


def run_command(overrides: Sequence[str], config_dir: str | None, show_only: bool) -> int:
    given = parse(overrides)
    with open_groups(config_dir) as groups:
        plan = make_plan(groups, given)
    if show_only:
        print(
            "---\n".join(OmegaConf.to_yaml({**job.cell.config, "seeds": len(job.seeds)}) for job in plan.jobs)
        )
        return 0
    failures = compute_missing(plan)
    _show_results(plan)
    for (cell, reason), count in failures.most_common(_FAILURES_SHOWN):
        say(f"failed: {count} run(s) of {cell}: {reason}")
    if failures:
        say(f"{failures.total()} run(s) failed. The store's `reason` says more, and a rerun retries them.")
    return 1 if failures else 0


def compute_missing(plan: Plan) -> Counter[tuple[str, str]]:
    writer = Writer(plan.store)
    work = [(job.cell, seeds) for job in plan.jobs if len(seeds := writer.missing(job))]
    total, missing = sum(len(job.seeds) for job in plan.jobs), sum(len(seeds) for _, seeds in work)
    say(
        f"{len(plan.jobs)} cell(s), {total:,} run(s): {total - missing:,} in {plan.store}, {missing:,} to compute"
    )
    if not work:
        if not writer.is_up_to_date(plan.jobs):
            writer.register(plan.jobs)
        return Counter()
    writer.check_writable()
    memory = max(cell.memory for cell, _ in work)
    with plan.cluster.connect(missing, memory) as client:
        executor = SerialExecutor() if client is None else DaskExecutor(client, memory, plan.cluster.is_local)
        began = time.perf_counter()
        failures = drive(work, executor, writer, plan.time_limit, lambda: writer.register(plan.jobs))
        say(f"Computed {missing:,} run(s) in {time.perf_counter() - began:.1f} s")
    return failures


def _show_results(plan: Plan) -> None:
    from pipeline.report.build import print_tables, write_report
    from pipeline.store.reader import open_leaves

    leaves = open_leaves(plan.store)
    by_name = {leaf.name: leaf for leaf in leaves}
    asked = [by_name[job.cell.name].only(job.seeds) for job in plan.jobs]
    print_tables(asked, {name for job in plan.jobs for name in job.experiments})
    if plan.report:
        say(f"Report: {write_report(plan.store, leaves)}")
