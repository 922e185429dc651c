"""`filterbench scorecard`: methods over several presets, each with about the same number of model runs."""

import warnings
from dataclasses import replace

import pandas as pd

from filters.core.run import Rows, RunState, advance, prior_time
from models import InputError, Model
from models.arguments.settings import Count, check
from models.model import with_scenario
from pipeline.cells.cell import Cell, Job
from pipeline.commands.sweep import compute_missing, show_config
from pipeline.config.checking import Unsuitable
from pipeline.config.compose import Groups
from pipeline.config.overrides import Choices, parse
from pipeline.config.plan import make_plan
from pipeline.report.formats import Table, as_csv, as_latex, as_markdown, as_text
from pipeline.report.tables import number
from pipeline.runtime.exits import say
from pipeline.runtime.resources import one_thread
from pipeline.scoring.comparisons import leaders
from pipeline.scoring.totals import is_suspect, totals_of
from pipeline.store.reader import Leaf, open_leaves

_TRIAL_SEED, _TRIAL_STEPS = 2**62, 30  # a seed that is not scored, and enough steps for a lag to fill


def _steps_of_one_run(model: Model) -> int:
    """The integrator steps of one point through all the observations."""
    return model.steps * model.schedule(0.0, model.dt)[1]


def _sized(cell: Cell, budget: int) -> Choices:
    """The setting with which the method runs the model about `budget` times for each observation."""
    if "budget" in cell.method.settings and cell.layout:
        return {"method.budget": [budget]}
    if "samples" not in cell.method.settings:
        return {}
    model = cell.model.build()
    model = with_scenario(model, steps=min(model.steps, _TRIAL_STEPS))
    simulation, runs = model.simulate(_TRIAL_SEED), float(budget)
    method = replace(cell.method, settings={**cell.method.settings, "samples": budget}).build()
    if not cell.trains:
        rows = Rows(simulation.observations, simulation.times, simulation.inputs)
        first = RunState.first(method, 0, prior_time(model, rows.times[0]))
        with one_thread(), warnings.catch_warnings(action="ignore"):
            state = advance(simulation.model, method, first, rows).state
        if not state.breakdown:
            runs = state.model_steps / _steps_of_one_run(model)
    return {"method.samples": [max(round(budget * min(budget / (runs or budget), 1)), 2)]}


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
        f"The samples were chosen for {budget} model runs. A method that has none, or a least number, may differ.",
    ]
    return table


def scorecard(groups: Groups, words: list[str], command: str, is_dry: bool) -> int:
    """Each method keeps the settings that an experiment has tuned for it, apart from its size."""
    given = parse(words)
    budget = check("budget", Count, given.pop("budget", [100])[0])
    if not given.keys() >= {"experiment", "method"}:
        raise InputError(
            "a scorecard needs experiment= and method=, as in experiment=hard method=etkf,mine.py"
        )
    suite = make_plan(groups, {key: values for key, values in given.items() if key != "method"})
    jobs = {}
    for name in dict.fromkeys(name for job in suite.jobs for name in job.experiments):
        for method in groups.expand("method", given["method"]):
            choices: Choices = {**given, "experiment": [name], "method": [method]}
            try:
                first, *others = make_plan(groups, choices).jobs
            except Unsuitable as error:
                say(f"skipped: {error}")
                continue
            if any(
                (job.cell.model, job.cell.truth) != (first.cell.model, first.cell.truth) for job in others
            ):
                raise InputError(
                    f"experiment={name} has several problems, but a scorecard has one in each row"
                )
            sized = {} if is_dry else _sized(first.cell, budget)
            jobs[name, str(method)] = make_plan(groups, {**choices, **sized}).jobs[0]
    plan = replace(suite, jobs=list(jobs.values()))
    if is_dry:
        return show_config(plan, None)
    failures = compute_missing(plan, command)
    table = _table(jobs, {leaf.name: leaf for leaf in open_leaves(plan.store)}, budget)
    print(f"\n{as_text(table)}")
    stem = plan.store.with_name(plan.store.name.removesuffix(".zarr") + ".scorecard")
    data = as_csv(table.data.columns, table.data.itertuples(index=False))
    for kind, text in {"md": as_markdown(table), "tex": as_latex(table), "csv": data}.items():
        stem.with_name(f"{stem.name}.{kind}").write_text(text, encoding="utf-8")
    say(f"Scorecard: {stem}.md, .tex and .csv" + f". {failures.total()} run(s) failed" * bool(failures))
    if failures:
        return 1
    return 0
