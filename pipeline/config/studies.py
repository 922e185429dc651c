"""An experiment's model and settings, for Python callers."""

from typing import Any, NamedTuple

from models import InputError, Model
from pipeline.cells.job import NO_BURN_IN
from pipeline.config.groups import Groups
from pipeline.config.overrides import parse
from pipeline.config.plan import make_plan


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
