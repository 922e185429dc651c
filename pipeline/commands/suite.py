"""`filterbench suite`: run some methods on a frozen suite, and place them among the recorded ones."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from models import InputError
from models.arguments.settings import check
from pipeline.cells.cell import Job
from pipeline.commands.sweep import compute_missing, say_failures, show_config
from pipeline.config.checking import Unsuitable
from pipeline.config.compose import Groups
from pipeline.config.overrides import Choices, head, parse
from pipeline.config.plan import Plan, joined, make_plan
from pipeline.config.planner import WHOLE_SWEEP, Trials
from pipeline.report.formats import Table, as_text, write_table
from pipeline.report.tables import number, with_interval
from pipeline.runtime.exits import say
from pipeline.scoring.comparisons import verdict_of
from pipeline.store.reader import open_leaves
from pipeline.suites.definitions import SUITES, Row, frozen, plan_for, rows_of
from pipeline.suites.ranking import LOST, best_of, complete_rows, entries_at, is_lost, ranking, ratios_of
from pipeline.suites.rows import as_frame, entry_of, leaderboard, names_of, refusal
from pipeline.tuning.recorded import Entry

_KEYS = ("method", "search", "trials", "problem", "budget", *WHOLE_SWEEP)
_USAGE = f"expected `filterbench suite NAME method=mine.py`, where NAME is {' or '.join(SUITES)}"


def run_suite(groups: Groups, words: list[str], command: str, is_dry: bool) -> int:
    """With no method, it shows the recorded ones alone."""
    if not words or "=" in words[0]:
        raise InputError(_USAGE)
    suite, given = words[0], parse(words[1:])
    for key in given:
        if head(key) not in _KEYS:
            raise InputError(f"a suite is frozen, so it takes no {key}. Its keys are {', '.join(_KEYS)}")
    rows = _chosen_rows(suite, given.pop("problem", None), given.pop("budget", None))
    asked, *more = given.pop("trials", [0])
    if more:
        raise InputError("a suite takes one number of trials, and runs the default track beside it")
    trials = check("trials", Trials | None, asked) or 0
    if not trials and any(head(key) == "search" for key in given):
        raise InputError(f"the search keys need a search: give trials={frozen()['trials']}")
    placing = make_plan(
        groups,
        {"method": ["climatology"], **{k: v for k, v in given.items() if head(k) in WHOLE_SWEEP}},
        may_run=False,
    )
    if "method" not in given:
        _show(suite, rows, [], ["default", "tuned"], placing)
        return 0
    plans, refusals = _planned(groups, rows, given, trials, not is_dry)
    plan = joined(placing, [plan for plan, _ in plans])
    if is_dry:
        return show_config(plan, None)
    failures = compute_missing(plan, command)
    entries = _entries(plan, [(job, track) for each, track in plans for job in each.jobs]) + refusals
    _show(suite, rows, entries, ["default", "tuned"] if trials else ["default"], placing)
    if trials and trials != frozen()["trials"]:
        say(f"note: the recorded methods had {frozen()['trials']} trials, and yours had {trials}")
    return say_failures(failures)


def _chosen_rows(suite: str, problems: Any, budgets: Any) -> list[Row]:
    rows = rows_of(suite)
    for key, wanted in (("problem", problems), ("budget", budgets)):
        known = list(dict.fromkeys(getattr(row, key) for row in rows))
        for value in wanted or ():
            if value not in known:
                raise InputError(
                    f"{key}={value} is not in this part of the suite: it has {', '.join(map(str, known))}"
                )
        rows = [row for row in rows if wanted is None or getattr(row, key) in wanted]
    return rows


def _planned(
    groups: Groups, rows: list[Row], given: Choices, trials: int, may_run: bool
) -> tuple[list[tuple[Plan, str]], list[Entry]]:
    """A plan for each row, method and track, and the entries of those that are refused."""
    plans, refusals = [], []
    methods = groups.expand("method", given["method"])
    # A setting need not suit every method, so it is checked against all of them together.
    components = {str(method): groups.component("method", method, given) for method in methods}
    for key in given:
        group, _, name = key.partition(".")
        if (
            group in ("method", "search")
            and name
            and not any(_takes(each, name) for each in components.values())
        ):
            raise InputError(f"{key} is not a setting of {' or '.join(components)}")
    for row in rows:
        for method, component in components.items():
            choices = {
                key: values
                for key, values in given.items()
                if head(key) not in ("method", "search") or _takes(component, key.partition(".")[2])
            }
            for track, count in {"default": 0, **({"tuned": trials} if trials else {})}.items():
                try:
                    plans.append(
                        (plan_for(groups, row, {**choices, "method": [method]}, count, may_run), track)
                    )
                except Unsuitable as error:
                    say(f"skipped: {row.problem}, budget={row.budget}: {error}")
                    refusals.append(refusal(row, component.name, track, str(error)))
    return plans, refusals


def _takes(component: Any, name: str) -> bool:
    return name in ("path", "files") or component.takes(name)


def _entries(plan: Plan, jobs: list[tuple[Job, str]]) -> list[Entry]:
    if not jobs:
        return []
    stored = {leaf.name: leaf for leaf in open_leaves(plan.store)}
    leaves = {job.cell.name: stored[job.cell.name].only(job.seeds) for job, _ in jobs}
    names = names_of(list(leaves.values()))
    entries = []
    for job, track in jobs:
        leaf = leaves[job.cell.name]
        entries.append({**entry_of(leaf, names[leaf]), "track": track})
    return entries


def _show(suite: str, rows: list[Row], entries: list[Entry], tracks: list[str], placing: Plan) -> None:
    recorded = leaderboard()
    taken = set(recorded.method)
    entries = [
        {**each, "method": f"{each['method']} (this run)"} if each["method"] in taken else each
        for each in entries
    ]
    every = pd.concat([recorded, as_frame(entries, is_recorded=False)]) if entries else recorded
    every = every[every.suite == suite]
    stem = placing.store.with_name(f"{placing.store.name.removesuffix('.zarr')}.suite")
    profiles = {}
    for track in tracks:
        of_track = every[every.track == track]
        complete = complete_rows(of_track[of_track.recorded], rows)
        profiles[track] = ratios_of(of_track, complete) if complete else {}
        title = f"Suite {suite}, version {frozen()['version']}, {track} track"
        tables = [_rows_table(title, of_track, rows)]
        if complete:
            tables.append(
                _ranking_table(
                    title, profiles[track], complete, rows, set(of_track[~of_track.recorded].method)
                )
            )
        for table in tables:
            print(f"\n{as_text(table)}", end="", flush=True)
            if placing.report:
                write_table(table, stem / f"{suite}_{track}_{table.name}")
    if placing.report:
        _write_profile(
            {track: each for track, each in profiles.items() if each}, every, stem / f"{suite}_profile"
        )
        say(f"Tables and the performance profile: {stem}")


def _ranking_table(
    title: str, ratios: dict[str, Any], complete: list[Row], rows: list[Row], new: set[str]
) -> Table:
    data = ranking(ratios)
    lines = [
        [
            f"{place}.",
            f"{entry.method} ←" if entry.method in new else entry.method,
            with_interval(entry.aggregate, entry.low, entry.high),
            str(entry.best),
            str(entry.lost),
        ]
        for place, entry in enumerate(data.itertuples(), 1)
    ]
    notes = [
        f"The aggregate is the geometric mean over {len(complete)} row(s) of the ratio to the row's best score.",
        f"A row counts as {LOST:g} if it is refused, a run has no score, most runs are lost, or the ratio is greater.",
    ]
    if left_out := [f"{row.problem} at {row.budget}" for row in rows if row not in complete]:
        notes.append(f"It leaves out rows that are not recorded for every competitor: {', '.join(left_out)}.")
    header = ["place", "method", "aggregate [95%]", "best on", f"counts as {LOST:g} on"]
    return Table("ranking", f"{title}: the ranking", header, lines, 2, data, notes)


def _rows_table(title: str, entries: pd.DataFrame, rows: list[Row]) -> Table:
    """Each new entry beside the best recorded one. With none, the best recorded one alone."""
    has_new, lines, sources = not entries.recorded.all(), [], []
    for row in rows:
        at_row = entries_at(entries, row)
        best = best_of(at_row[at_row.recorded])
        rival = [best.method, number(best.score)] if best else ["–", "–"]
        published = [f"{row.published[0]:g}" if row.published else "–"]
        if row.published:
            sources.append(f"{row.problem} at {row.budget}: {row.published[1]}")
        if not has_new:
            lines.append([row.problem, str(row.budget), *rival, *published])
        for entry in at_row[~at_row.recorded].itertuples():
            ours = [
                entry.method,
                with_interval(entry.score, entry.low, entry.high),
                f"{entry.lost}/{len(entry.seeds)}",
            ]
            lines.append(
                [
                    row.problem,
                    str(row.budget),
                    *ours,
                    *rival,
                    _verdict(entry, at_row[at_row.recorded]),
                    *published,
                ]
            )
    header = ["problem", "budget", "best recorded", "its RMSE", "published"]
    if has_new:
        header = [*header[:2], "method", "mean RMSE [95%]", "lost", *header[2:4], "verdict", header[4]]
    notes = [f"Published scores are over longer runs. {'; '.join(sources)}."] if sources else []
    data = pd.concat([entries_at(entries, row) for row in rows])
    return Table(
        "rows",
        f"{title}: the rows",
        header,
        lines,
        3,
        data.astype({"settings": str}).drop(columns=["errors", "seeds", "revisions"]),
        notes,
    )


def _verdict(entry: Any, recorded: pd.DataFrame) -> str:
    if (cause := entry.note.partition(":")[0]) in ("refused", "overspent"):
        return cause
    if is_lost(entry):
        return "lost"
    if recorded.empty:
        return "–"
    if (best := best_of(recorded)) is None:  # all of them have lost this row
        return "better"
    return verdict_of(np.array(entry.errors) - np.array(best.errors), best.score)


def _write_profile(profiles: dict[str, Any], entries: pd.DataFrame, stem: Path) -> None:
    import matplotlib

    from pipeline.report.figures import rendered
    from pipeline.report.race_plots import plot_profile

    if not profiles:
        return
    measured = {
        track: {method: each[0] for method, each in ratios.items()} for track, ratios in profiles.items()
    }
    with matplotlib.rc_context({"pdf.fonttype": 42, "text.usetex": False}):
        (contents,) = rendered([plot_profile(measured, set(entries[~entries.recorded].method), LOST)])
    for kind, content in zip(("png", "pdf"), contents, strict=True):
        stem.with_suffix(f".{kind}").write_bytes(content)
