"""`filterbench scorecard`: methods over several presets, each with about the same number of model runs."""

import pandas as pd

from models import InputError, Model
from pipeline.cells.cell import Job
from pipeline.commands.sweep import compute_missing, say_failures, show_config
from pipeline.config.checking import Unsuitable
from pipeline.config.compose import Groups
from pipeline.config.experiments import lines_of
from pipeline.config.overrides import parse
from pipeline.config.plan import joined, make_plan
from pipeline.report.formats import Table, as_text, write_table
from pipeline.report.tables import number
from pipeline.runtime.exits import say
from pipeline.scoring.comparisons import leaders
from pipeline.scoring.totals import is_suspect, totals_of
from pipeline.store.reader import Leaf, open_leaves

_USUAL_BUDGET = 100


def _steps_of_one_run(model: Model) -> int:
    """The integrator steps of one point through all the observations."""
    return model.steps * model.schedule(0.0, model.dt)[1]


def _table(jobs: dict[tuple[str, str], Job], leaves: dict[str, Leaf], budget: int) -> Table:
    names, methods = (list(dict.fromkeys(key[place] for key in jobs)) for place in (0, 1))
    caption, records = "Mean RMSE (model runs for each observation)", []
    table = Table("scorecard", caption, ["experiment", *methods], [], 1, pd.DataFrame())
    for row, name in enumerate(names):
        row_jobs = {method: jobs[name, method] for method in methods if (name, method) in jobs}
        cells = {method: leaves[job.cell.name].only(job.seeds) for method, job in row_jobs.items()}
        best, texts = leaders(list(cells.values()), "rmse"), dict.fromkeys(methods, "–")
        for method, leaf in cells.items():
            totals, is_best = totals_of(leaf), leaf in best
            runs = totals.score("model_steps")[0] / _steps_of_one_run(row_jobs[method].cell.model.build())
            marks = "*" * is_best + "†" * bool(totals.counts["diverged"]) + "‡" * is_suspect(leaf)
            texts[method] = f"{number(totals.score('rmse')[0])}{marks} ({runs:.0f})"
            if is_best:
                table.best |= {(row, 1 + methods.index(method))}
            records.append((name, method, *totals.score("rmse"), runs, is_best, leaf.name))
        table.rows.append([name, *texts.values()])
    table.data = pd.DataFrame(
        records, columns=["experiment", "method", "rmse", "low", "high", "runs", "best", "cell"]
    )
    table.notes = [
        "* The best, or one that a paired test cannot tell from it. † Has runs that diverged. ‡ Has suspect runs.",
        f"Each method was sized to at most {budget} model runs. A dash marks one that cannot run within them.",
    ]
    return table


def scorecard(groups: Groups, words: list[str], command: str, is_dry: bool) -> int:
    """Each method has its defaults, or with `trials` the settings that the search finds at this budget."""
    given = parse(words)
    if not given.keys() >= {"experiment", "method"}:
        raise InputError(
            "a scorecard needs experiment= and method=, as in experiment=hard method=etkf,mine.py"
        )
    budget, *others = given.setdefault("budget", [_USUAL_BUDGET])
    if others or len(given.get("trials", ())) > 1:
        raise InputError("a scorecard has one budget and one number of trials. A plain sweep takes several")
    given.setdefault("trials", [0])  # so that no experiment tunes some of the methods alone
    plans = {}
    for name in dict.fromkeys(
        line.experiment for line in lines_of(groups, {}, {"experiment": given["experiment"]})
    ):
        for method in groups.expand("method", given["method"]):
            try:
                plan = make_plan(
                    groups, {**given, "experiment": [name], "method": [method]}, may_run=not is_dry
                )
            except Unsuitable as error:
                say(f"skipped: {error}")
                continue
            if len(plan.jobs) > 1:
                raise InputError(
                    f"experiment={name} has several problems or settings, but a scorecard has one in each row"
                )
            plans[name, str(method)] = plan
    if not plans:
        raise InputError("none of these methods can run on these experiments within the budget")
    plan = joined(next(iter(plans.values())), list(plans.values()))
    if is_dry:
        return show_config(plan, None)
    failures = compute_missing(plan, command)
    jobs = {key: each.jobs[0] for key, each in plans.items()}
    table = _table(jobs, {leaf.name: leaf for leaf in open_leaves(plan.store)}, budget)
    print(f"\n{as_text(table)}")
    stem = plan.store.with_name(plan.store.name.removesuffix(".zarr") + ".scorecard")
    write_table(table, stem)
    say(f"Scorecard: {stem}.md, .tex and .csv")
    return say_failures(failures)
