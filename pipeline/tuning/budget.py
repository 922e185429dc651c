"""Size a method to a number of model runs for each observation. One run takes one point over one interval.

Runs before the first observation, such as those for a climate, are free: they do not grow with the length of the data.
"""

import functools
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from filters import Filter
from filters.core.collectors import HealthCheck, Summaries
from filters.core.run import Analysis, Collector, Rows, Run, RunState, advance, prior_time
from models import InputError, Model
from models.model import Twin
from models.numerics.arrays import Array
from pipeline.cells.components import settings_of
from pipeline.cells.training import trains
from pipeline.data.series import Series
from pipeline.runtime.resources import one_thread

PILOT_SEED = 2**62 + 2**40  # a sweep's seeds end at 2⁶², and those of training follow them
_PILOT_ROWS, _PILOT_ROWS_OF_FIELD = 40, 10  # the later half counts, when a lag has filled
_FIRST_SAMPLES = 20  # of the first pilot, which shows what one sample costs
_OVERSPENT = 1.1  # a pilot can miss how often a method iterates; a trial that spends more does not count
_SLACK = 1.02  # a pilot's count is no more exact than this


class NeedsPilot(Exception):
    """Only a run can tell what a method costs, and the problem may not be run."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with its `data`, or else with the model that makes its `truth`, if that is another one."""

    model: Model
    data: Series | None = None
    truth: Model | None = None
    may_run: bool = True

    def source(self, seed: int) -> tuple[Model, Series | Twin]:
        """The model to filter with, and what gives its observations."""
        if self.data is not None:
            return self.data.observed_by(self.model), self.data
        twin = Twin(self.model, seed, source=self.truth)
        return twin.model, twin

    @functools.cached_property
    def times(self) -> Array:
        if self.data is not None:
            return self.data.times
        return self.model.times(self.model.steps)

    @functools.cached_property
    def steps_of_one_run(self) -> Array:
        """The integrator steps of one point up to each row."""
        starts = [prior_time(self.model, self.times[0]), *self.times[:-1].tolist()]
        pairs = zip(starts, self.times.tolist(), strict=True)
        return np.cumsum([self.model.schedule(start, stop)[1] for start, stop in pairs])

    @functools.cached_property
    def _pilot(self) -> tuple[Model, Rows]:
        model, source = self.source(PILOT_SEED)
        values = source.values if isinstance(source, Series) else source.block()[1]
        count = min(_PILOT_ROWS_OF_FIELD if model.layout else _PILOT_ROWS, len(values))
        inputs = source.inputs[:count] if model.input_dim and source.inputs is not None else None
        return model, Rows(values[:count], self.times[:count], inputs)

    def runs_of(self, method: Filter) -> float:
        """As the method declares them, or else as the first few observations show them."""
        samples = getattr(method, "samples", None)
        if samples and (each := method.runs_for_each_sample(self.model)) is not None:
            return each * samples
        if trains(method):  # it cannot run yet
            return samples or 1
        steps, one_run = self._steps_in_pilot(method), np.append(0, self.steps_of_one_run)
        last, middle = len(steps) - 1, (len(steps) - 1) // 2
        if one_run[last] == one_run[middle]:  # it broke down at once
            return samples or 1
        return (steps[last] - steps[middle]) / (one_run[last] - one_run[middle])

    def most_steps(self, method: Filter, budget: int | None) -> float:
        """The model steps that a whole run may take."""
        if budget is None or not self.may_run:
            return math.inf
        at_start = 0
        if not trains(method):
            at_start = self._steps_in_pilot(method.for_model(self.model), count=1)[0]
        return at_start + _OVERSPENT * budget * max(self.steps_of_one_run[-1], 1)

    def _steps_in_pilot(self, method: Filter, count: int | None = None) -> list[int]:
        if not self.may_run:
            raise NeedsPilot
        model, rows = self._pilot
        summaries, counts = Summaries(), _StepCounts()
        first = RunState.first(method, PILOT_SEED, prior_time(model, rows.times[0]))
        rows = rows._replace(values=rows.values[:count], times=rows.times[:count])
        with one_thread():
            advance(model.private(), method, first, rows, [summaries, HealthCheck(summaries), counts])
        return counts.steps


class _StepCounts(Collector):
    """The model steps so far: after the start, and after each row."""

    def begin(self, run: Run) -> None:
        self.steps = [run.state.model_steps]

    def add(self, run: Run, row: int, analysis: Analysis) -> None:
        self.steps.append(run.state.model_steps)


def sized(
    method_with: Callable[[dict[str, Any]], Filter], problem: Problem, budget: int, fixed: Collection[str]
) -> dict[str, Any]:
    """The settings that keep a method within the budget. It raises InputError if none do.

    `method_with` makes the method with some further settings. Those that are `fixed` were given by the user.
    """
    names = settings_of(method_with({}))
    if "budget" in names:
        if "budget" not in fixed:
            return {"budget": budget}
        runs = names["budget"] or math.inf
    elif "samples" not in names or "samples" in fixed:
        runs = problem.runs_of(method_with({}).for_model(problem.model))
    else:
        return {"samples": _most_samples(method_with, problem, budget)}
    if runs > _SLACK * budget:
        raise InputError(f"budget={budget} is too small: it takes {runs:.0f} model runs for each observation")
    return {}


def _most_samples(method_with: Callable[[dict[str, Any]], Filter], problem: Problem, budget: int) -> int:
    def runs_with(samples: int) -> float:
        return problem.runs_of(method_with({"samples": samples}).for_model(problem.model))

    most = min(budget, getattr(method_with({}), "most_samples", None) or budget)
    samples = max(min(most, _FIRST_SAMPLES), 2)
    runs = runs_with(samples)
    if samples < most and runs < budget:
        samples = min(int(samples * budget / max(runs, 1e-9)), most)
        runs = runs_with(samples)
    while runs > _SLACK * budget:
        if samples == 2:
            raise InputError(
                f"budget={budget} is too small: with 2 samples it takes {runs:.0f} model runs for each observation"
            )
        samples = max(min(int(samples * budget / runs), samples - 1), 2)
        runs = runs_with(samples)
    return samples
