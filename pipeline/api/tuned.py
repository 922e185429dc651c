"""Search for a method's settings, from Python."""

import functools
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from filters import Filter
from models import InputError, Model
from models.arguments.settings import Count, check
from pipeline.api.assimilate import own_words, read_series
from pipeline.cells.components import checked_kind, fitted_to, method_maker, settings_of
from pipeline.cells.record import GivingUp
from pipeline.cells.segments import SeedRun
from pipeline.cells.training import ready
from pipeline.data.options import ReadOptions
from pipeline.runtime.resources import one_thread
from pipeline.tuning.budget import Problem, sized
from pipeline.tuning.trials import Settings, Trial, searching, space_of, trial_errors


def search(
    model: Model,
    method: Any,
    trials: int = 24,
    *,
    budget: int | None = None,
    ranges: Mapping[str, Any] | None = None,
    observations: Any = None,
    times: Any = None,
    inputs: Any = None,
    truth: Any = None,
    burn_in: float | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Find a method's best settings, with the search that `trials=N` makes in a sweep.

    It simulates the model on seeds that no sweep scores, and ranks the trials by their mean RMSE. It warns if the
    best lies on an edge of its range.

    Args:
        model: The model to filter.
        method: As for `assimilate`. Its space is what its annotations give with `filters.Search`.
        trials: Number of settings to try. The first is the method's default.
        budget: The model runs for each observation. Each trial gets as many samples as that pays for.
        ranges: Ranges that are added or replaced, as in {"radius": (1, 8)}. None leaves a setting out.
        observations: Data to filter in place of simulations, as for `assimilate`. Without a truth, the trials are
            ranked by the CRPS of their forecasts of each next observation.
        times: As for `assimilate`.
        inputs: As for `assimilate`.
        truth: With observations, the true states. Without them, another model that makes the simulations.
        burn_in: Only the times after this one are scored.
        **settings: Settings that stay fixed, such as samples=20.

    Returns:
        The best settings, with those that were given. `assimilate(model, y, method, **best)` uses them.

    Raises:
        InputError: If the method has nothing to search, or cannot run on this model.

    Examples:
        >>> model = models.lorenz96(dim=8, obs="identity", obs_std=1.0)
        >>> best = pipeline.search(model, "etkf", trials=8, samples=10)
        >>> sorted(best)
        ['inflation', 'samples']
    """
    settings, (budget, inputs) = own_words(method, settings, budget=budget, inputs=inputs)
    budget, count = check("budget", Count | None, budget), check("trials", Count, trials)
    problem = _problem(checked_kind(model), observations, times, inputs, truth)
    first_scored = 0
    if check("burn_in", float | None, burn_in) is not None:
        first_scored = int((np.unique(problem.times) <= burn_in + 1e-9).sum())  # type: ignore[operator]
        if first_scored == len(np.unique(problem.times)):
            raise InputError(f"burn_in={burn_in:g} is not valid: the last time is {problem.times[-1]:g}")
    name, make = method_maker(method)

    def complete(searched: Settings) -> Settings:
        chosen = {**settings, **searched}
        if budget is None:
            return chosen
        return {**chosen, **sized(lambda more: make({**chosen, **more}), problem, budget, chosen)}

    def made_with(searched: Settings) -> Filter:
        return fitted_to(problem.model, name, make(complete(searched)))

    most_steps = problem.most_steps(made_with({}), budget)
    space = space_of(make(settings), problem, ranges or {}, settings)
    if not space:
        raise InputError(
            f"method={name} has nothing to search: annotate a setting with filters.Search, or give ranges="
        )
    rounds, errors = searching(space, count, problem, first_scored), None
    errors_of = functools.partial(_errors, made_with, problem, first_scored, most_steps)
    with one_thread():
        while True:
            try:
                errors = list(map(errors_of, rounds.send(errors)))  # type: ignore[arg-type]
            except StopIteration as end:
                found = end.value
                break
    for warning in found.warnings:
        warnings.warn(f"{name}: {warning.replace('search.', 'the range of ')}", stacklevel=2)
    best = complete(found.settings)
    default = made_with(found.settings)  # it stands in where the defaults have won
    return {**{key: settings_of(default)[key] for key in space}, **best}


def _problem(model: Model, observations: Any, times: Any, inputs: Any, truth: Any) -> Problem:
    if observations is not None:
        series = read_series(model, observations, times, truth, ReadOptions(), inputs)
        return Problem(series.observed_by(model), series)
    if times is not None or inputs is not None or not isinstance(truth, Model | None):
        raise InputError("times, inputs and true states go with observations")
    return Problem(model, truth=truth)


def _errors(made_with: Any, problem: Problem, first_scored: int, most_steps: float, trial: Trial) -> Any:
    """On each of the trial's seeds."""
    errors = np.full(len(trial.seeds), math.inf)
    try:
        method = ready(made_with(trial.settings), problem.model, None)
    except InputError:  # these settings do not go together, or do not fit the budget
        return errors
    has_truth = problem.data is None or problem.data.truth is not None
    for index, seed in enumerate(trial.seeds.tolist()):
        model, source = problem.source(seed)
        giving_up = GivingUp(first_scored, trial.limit)
        run = SeedRun(model, method, seed, source, forecast=int(not has_truth), giving_up=giving_up)
        errors[index] = trial_errors(run.segment(is_whole=True).record, first_scored, most_steps)
    return errors
