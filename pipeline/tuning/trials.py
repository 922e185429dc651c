"""The search for a method's settings, as rounds of trials. The trials of one round are independent.

The first trial has the method's defaults. The others follow one Sobol' sequence: first over the whole space,
then over ever smaller boxes round the best so far. The best three then get more seeds, since the best of many on one
seed is often a setting that was lucky. Each round depends only on the errors of the earlier ones.
"""

import math
import numbers
import warnings
from collections.abc import Collection, Generator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from filters import Filter, Search
from filters.core.protocol import FunctionFilter
from filters.core.search import is_whole
from models import InputError
from models.arguments.settings import annotations
from models.numerics.arrays import Array
from pipeline.cells.components import settings_of
from pipeline.cells.record import DONE, Record
from pipeline.tuning.budget import PILOT_SEED, Problem

Settings = dict[str, Any]
Space = dict[str, Search]
_FIRST_SEED = PILOT_SEED + 1
# The share of the trials that has been made after each round, and the width of that round's box in each setting.
_ROUNDS = ((1 / 6, None), (5 / 12, None), (7 / 12, 0.45), (19 / 24, 0.3), (1.0, 0.2))
_FINALISTS, _FINAL_SEEDS = 3, 2  # the second is a multiple of a trial's seeds
_SCORED_NUMBERS, _MOST_SEEDS = 5000, 8  # a short or small problem gets several seeds for each trial
_HOPELESS = 1.25  # a run stops once its summed error is sure to end above so many times the best trial's
_MOST_OFF = 0.75  # of the trials that try devices, for any one of them
_EDGE = 0.05  # of the range
_MOST_DRAWS = 1024  # in a round; a small space of whole numbers runs out of new points


class _GivenRange(Search):
    """One that the user gives. The default may lie outside it, so the first trial takes its middle instead."""


class Trial(NamedTuple):
    """Runs with some `settings`. One is stopped when its mean error can no longer end under the `limit`."""

    settings: Settings
    seeds: Array
    limit: float | None = None


class Found(NamedTuple):
    """The best `settings`, each trial's settings with its error (None if it had none), and any `warnings`."""

    settings: Settings
    trials: list[tuple[Settings, float | None]]
    warnings: list[str]


Rounds = Generator[list[Trial], list[Array], Found]  # it is sent each trial's error on each of its seeds


def space_of(method: Filter, problem: Problem, ranges: Mapping[str, Any], fixed: Collection[str]) -> Space:
    """The method's own space, with the `ranges` that the user gives, and without the settings that are `fixed`."""
    space = dict(method.search_space(problem.model))
    kinds = annotations(method.function if isinstance(method, FunctionFilter) else type(method))
    for name, given in ranges.items():
        if name not in (settings := settings_of(method)):
            raise InputError(f"search.{name} is not a setting of this method: it has {', '.join(settings)}")
        if given is None:
            space.pop(name, None)
        elif name in fixed:
            raise InputError(f"{name} is both given and searched: leave out one of the two")
        else:
            whole = is_whole(kinds[name]) if name in kinds else type(settings[name]) is int
            space[name] = _GivenRange(**vars(_given_range(name, given, space.get(name), whole)))
    return {name: search for name, search in space.items() if name not in fixed}


def _given_range(name: str, given: Any, declared: Search | None, whole: bool) -> Search:
    if isinstance(given, Search):
        return replace(given, whole=given.whole or whole)
    is_pair = isinstance(given, list | tuple) and len(given) == 2
    if not (is_pair and all(isinstance(end, numbers.Real) and not isinstance(end, bool) for end in given)):
        raise InputError(f"search.{name}={given!r} is not valid: expected two numbers, as in [1,8], or null")
    low, high = map(float, given)
    if not low < high:
        raise InputError(f"search.{name}=[{low:g},{high:g}] is not valid: the lower end comes first")
    if declared is None:
        return Search(low, high, log=low > 0 and high >= 10 * low, whole=whole)
    return Search(low, high, declared.log and low > declared.origin, declared.origin, whole=whole)


def trial_errors(record: Record, first_scored: int, most_steps: float) -> float:
    """The mean error of one run, or infinity if it does not count. Without a truth it is that of the forecasts."""
    if record["status"] != DONE or record["model_steps"] > most_steps:
        return math.inf
    if "rmse" in record:
        candidates = [record["rmse"]]
    else:  # a sensor that has only a likelihood gives no forecast of its values
        candidates = [record["forecast_crps"][:, 0], -record["loglik"]]
    for errors in candidates:
        if not np.isnan(errors[first_scored:]).all():
            return float(np.nanmean(errors[first_scored:]))
    return math.inf


def searching(space: Space, count: int, problem: Problem, first_scored: int) -> Rounds:
    """So many trials, of which the times from number `first_scored` on are scored."""
    seeds = _FIRST_SEED + np.arange(_seeds_for_each(problem, first_scored))
    design, tried, errors = _Design(space), list[Settings](), list[Array]()
    first = {name: search.at(0.5) for name, search in space.items() if isinstance(search, _GivenRange)}
    for share, width in _ROUNDS:
        new = [] if tried else [first]
        means = [each.mean() for each in errors]
        new += design.draw(math.ceil(share * count - 1e-9) - len(tried) - len(new), width, means[1:])
        if new:
            limit = _limit(errors)
            errors += yield [Trial(settings, seeds, limit) for settings in new]
            tried += new
    means = [float(each.mean()) for each in errors]
    finalists = [index for index in np.argsort(means, kind="stable")[:_FINALISTS] if means[index] < math.inf]
    trials = [
        (settings, mean if mean < math.inf else None) for settings, mean in zip(tried, means, strict=True)
    ]
    if not finalists:
        return Found({}, trials, [f"none of the {len(tried)} trials finished, so the defaults stay"])
    best = finalists[0]
    if len(finalists) > 1:
        others = seeds[-1] + 1 + np.arange(_FINAL_SEEDS * len(seeds))
        more = yield [Trial(tried[index], others) for index in finalists]
        overall = [np.append(errors[index], each) for index, each in zip(finalists, more, strict=True)]
        ranks = [(np.isinf(each).sum(), each[np.isfinite(each)].mean()) for each in overall]
        best = finalists[ranks.index(min(ranks))]
    return Found(tried[best], trials, _edge_warnings(space, tried[best]))


def _seeds_for_each(problem: Problem, first_scored: int) -> int:
    if problem.data is not None:  # a seed then changes only the filter's own draws
        return 1
    scored = (len(problem.times) - first_scored) * problem.model.dim
    return min(math.ceil(_SCORED_NUMBERS / scored), _MOST_SEEDS)


def _limit(errors: list[Array]) -> float | None:
    """To two digits, because it is a part of a trial's name in the store."""
    best = min(errors, key=np.mean, default=np.array([math.inf]))
    if not 0 < best.min() <= best.max() < math.inf:
        return None
    return float(f"{_HOPELESS * best.max():.2g}")


class _Design:
    """Points of the unit cube, as settings. A device that can be off is so in the lower part of its side."""

    def __init__(self, space: Space) -> None:
        from scipy.stats import qmc

        # A Sobol' sequence is most even in its first coordinates, so those go to the settings that are always on.
        self._space = dict(sorted(space.items(), key=lambda item: item[1].off is not None))
        self._can_be_off = np.array([search.off is not None for search in self._space.values()])
        # The more devices there are, the more seldom each is on, so that most trials try one at a time.
        self._off_shares = self._can_be_off * min(1 - 1 / (1 + self._can_be_off.sum()), _MOST_OFF)
        self._sequence = qmc.Sobol(len(space), scramble=False).fast_forward(1)  # the first point is a corner
        self._points: list[Array] = []

    def draw(self, count: int, width: float | None, errors: list[float]) -> list[Settings]:
        """New settings, within a box of this `width` round the point whose error is least. None is everywhere."""
        taken, centre = [self._settings(point) for point in self._points], None
        if width and min(errors, default=math.inf) < math.inf:
            centre = self._points[int(np.argmin(errors))]
        new: list[Settings] = []
        for _ in range(_MOST_DRAWS):
            if len(new) >= count:
                break
            with warnings.catch_warnings(action="ignore"):  # that the count is no power of 2
                (point,) = self._sequence.random(1)
            if centre is not None and width:
                near = centre + width * (1 - self._off_shares) * (point - 0.5)
                point = np.where(centre < self._off_shares, point, np.clip(near, self._off_shares, 1.0))
            elif width is None and not self._can_be_off.all():
                point = np.where(self._can_be_off, 0.0, point)
            if (settings := self._settings(point)) not in taken + new:
                self._points.append(point)
                new.append(settings)
        return new

    def _settings(self, point: Array) -> Settings:
        settings = {}
        for (name, search), share, off in zip(self._space.items(), point, self._off_shares, strict=True):
            if share < off:
                settings[name] = search.off
            else:
                settings[name] = search.at(float((share - off) / (1 - off)))
        return settings


def _edge_warnings(space: Space, best: Settings) -> list[str]:
    found = []
    for name, value in best.items():
        search = space[name]
        if value == search.off:
            continue
        # Nothing lies below a share of 0 or a count of 1, and a device's low end leads to its being off.
        has_floor = search.low == 0 or (search.whole and search.low == 1) or search.off is not None
        if value >= search.at(1 - _EDGE) or (value <= search.at(_EDGE) and not has_floor):
            found.append(
                f"the best {name}, {value:g}, lies on the edge of its range [{search.low:g}, {search.high:g}]. "
                f"A better one may lie beyond it: widen search.{name}"
            )
    return found
