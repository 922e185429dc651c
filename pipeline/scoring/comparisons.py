"""Which method is better: paired differences, and tuning that is scored on other seeds."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from models import InputError
from models.numerics.arrays import Array
from pipeline.cells.record import DIVERGED, DONE
from pipeline.scoring.naming import by_problem, grouped, method_names, problem_name
from pipeline.scoring.totals import (
    FEWEST_SEEDS,
    SCORES,
    Statistic,
    badness,
    headline,
    interval,
    is_suspect,
    p_value,
    supported_interval,
    totals_of,
    why_no_interval,
)
from pipeline.store.reader import Leaf, telling_keys
from pipeline.store.sources import Source, leaves_of, smoothed_leaves

_ALL_PAIRS_UP_TO = 5  # cells, which make ten rows
_LEVEL = 0.05  # the chance that one verdict is false, or any among the settings of one method
_NOISE, _TOO_FEW = "within the noise", "too few seeds to tell"
_LOWER_IS_BETTER = {
    "accumulated_rmse": True,
    "rmse": True,
    "holdout_rmse": True,
    "crps": True,
    "cpu_seconds": True,
    "model_steps": True,
    "loglik": False,
}


def _shared(leaves: list[Leaf], states: tuple[int, ...]) -> Array:
    return functools.reduce(np.intersect1d, (leaf.seeds[np.isin(leaf.status, states)] for leaf in leaves))


def _on(leaf: Leaf, seeds: Array) -> Leaf:
    if len(seeds) == len(leaf.seeds):
        return leaf
    return leaf.only(seeds)


def _p_value(difference: Statistic, groups: int, size: float) -> float:
    """That two cells are equally good, from the `difference` of their scores, which have about this `size`.

    One very bad run blunts Student's test. So a cell that is behind on every seed gets the sign test's value, if that
    is less.
    """
    value, low, high = interval(difference, groups)
    if groups >= FEWEST_SEEDS and abs(value) < 1e-9 * abs(size):  # rounding
        return 1.0
    found = p_value(value, low, high, groups)
    with np.errstate(all="ignore"):
        signs = np.sign(difference(np.eye(groups)))
    if groups >= FEWEST_SEEDS and (signs == np.sign(value)).all():
        return min(found, 2.0 ** (1 - groups))
    return found


def verdict_of(differences: Array, size: float) -> str:
    """ "better", "worse" or why neither, from one cell's error less another's on each seed. It is `compare`'s test."""
    if len(differences) < FEWEST_SEEDS:
        return _TOO_FEW
    if _p_value(lambda counts: counts @ differences / counts.sum(axis=1), len(differences), size) > _LEVEL:
        return _NOISE
    if differences.mean() < 0:
        return "better"
    return "worse"


def _difference(
    first: Leaf, second: Leaf, score: str, cells: list[Leaf], names: dict[Leaf, str]
) -> dict[str, Any]:
    """The one verdict on a pair among the `cells` of its problem. Tables, bold type and findings all use it."""
    seeds, tried = _shared([first, second], (DONE,)), _shared([first, second], (DONE, DIVERGED))
    a, b = (totals_of(_on(leaf, seeds)) for leaf in (first, second))

    def difference(counts: Array) -> Array:
        return a.statistic(score)(counts) - b.statistic(score)(counts)

    value, low, high = supported_interval(difference, a.groups, is_mean=score != "accumulated_rmse")
    chance = _p_value(difference, a.groups, a.score(score)[0])
    if first.method == second.method:  # among many settings of one method, some differ by chance
        chance = min(chance * math.comb(sum(leaf.method == first.method for leaf in cells), 2), 1.0)
    winner = first if (value < 0) == _LOWER_IS_BETTER[score] else second
    if np.isnan(value):
        verdict = "no shared score"
    elif len(seeds) < FEWEST_SEEDS:
        verdict = _TOO_FEW
    elif chance > _LEVEL:
        verdict = _NOISE
    elif is_suspect(_on(winner, seeds)):
        verdict = f"{names[winner]} is better, but suspect"
    else:
        verdict = f"{names[winner]} is better"
    return {
        "first": names[first],
        "second": names[second],
        "score": score,
        "seeds": len(seeds),
        "difference": value,
        "low": low,
        "high": high,
        "verdict": verdict,
        "diverged": len(tried) - len(seeds),
        "p_value": chance,
        "first_cell": first.notes.get("cell", ""),
        "second_cell": second.notes.get("cell", ""),
    }


def compare(source: Source, score: str | None = None, *, every_pair: bool = True) -> pd.DataFrame:
    """Compare the methods on each problem and budget in pairs, on the seeds that both finished.

    Args:
        source: A store's path, a sweep from `load` or any slice of it, or one result of `assimilate` or a
            list of them.
        score: A column of `scores`, such as "crps" or "smoothed_rmse". By default the headline score.
        every_pair: If false, a problem with more than five cells has each compared with the best one. If it has at
            most five methods, their best cells are also compared with each other.

    Returns:
        A table with a row for each pair. It has the `difference` first − second, its 95% interval from `low`
        to `high`, and a `verdict`. That rests on the `p_value`, which other methods and problems do not change.
        Among the settings of one method it is corrected for their number. `diverged` counts the shared seeds that are
        left out because either diverged.

    Examples:
        >>> pipeline.compare("outputs/results.zarr").loc[0, ["first", "second"]].tolist()
        ['kalman', 'enkf inflation=1']
    """
    leaves = leaves_of(source)
    if score and score.startswith("smoothed_"):
        return compare(smoothed_leaves(leaves), score.removeprefix("smoothed_"), every_pair=every_pair)
    if score is not None and score not in _LOWER_IS_BETTER:
        raise InputError(
            f"score={score!r} is not valid: expected one of {', '.join(s for s in SCORES if s in _LOWER_IS_BETTER)}"
        )
    names, rows = method_names(leaves), []
    for cells in by_problem(leaves):
        pairs = list(itertools.combinations(cells, 2))
        if len(cells) > _ALL_PAIRS_UP_TO and not every_pair:
            best, *others = sorted(cells, key=badness)
            # Each method's winner also meets every other's.
            pairs = [(other, best) for other in others]
            firsts = [leaf for leaf in winners(cells) if leaf is not best]
            pairs += itertools.combinations(firsts, 2) if len(firsts) < _ALL_PAIRS_UP_TO else ()
        problem = problem_name(cells[0], leaves)
        rows += [
            {"problem": problem, **_difference(a, b, score or headline(a), cells, names)} for a, b in pairs
        ]
    return pd.DataFrame(rows)


def leaders(cells: list[Leaf], score: str | None = None) -> list[Leaf]:
    """Of one problem: the best cell, and those whose verdict against it is noise. None without enough seeds."""
    best, *others = sorted(cells, key=lambda leaf: badness(leaf, score))
    if not others or totals_of(best).groups < FEWEST_SEEDS or badness(best)[0] == math.inf:
        return []
    names, tied = method_names(cells), []
    for leaf in others:
        is_as_safe = badness(leaf)[0] == badness(best)[0]
        if is_as_safe and _difference(leaf, best, score or headline(best), cells, names)["verdict"] == _NOISE:
            tied.append(leaf)
    return [best, *tied]


def size_of(leaf: Leaf) -> int:
    """Its budget, or else its number of samples, or else 0."""
    return leaf.config.get("budget") or leaf.settings.get("method.samples") or 0


def _rivals(leaves: Sequence[Leaf]) -> list[list[Leaf]]:
    """The cells of one method, at one size on one problem."""
    held = ("method", "method.source", "smooth", "fit", "version")

    def key(leaf: Leaf) -> tuple[Any, ...]:
        return leaf.problem, size_of(leaf), *map(leaf.settings.get, held), *leaf.assumed.values()

    return list(grouped(leaves, key).values())


def winners(leaves: Sequence[Leaf]) -> list[Leaf]:
    """For each method, size and problem: the cell that a search has tuned, or else the best one."""
    return [
        min(cells, key=lambda leaf: ("trials" not in leaf.config, badness(leaf))) for cells in _rivals(leaves)
    ]


class Map(NamedTuple):
    """A search or a swept grid: the `names` of its settings, and each trial's settings with its `score` or None."""

    leaf: Leaf
    names: list[str]
    trials: list[tuple[dict[str, Any], float | None]]
    best: dict[str, Any]
    score: str


def maps_of(leaves: Sequence[Leaf], fewest: int) -> list[Map]:
    """Of the searches, and of the grids of numbers that have at least so many cells."""
    maps = []
    for leaf in leaves:
        if search := leaf.notes.get("search"):
            space = search["space"]
            names = sorted(space, key=lambda name: space[name]["off"] is not None)
            score = "mean RMSE" if leaf.has_truth else "error of the forecasts"
            trials, best = search["trials"], search["best"]
            if not best:  # the defaults have won
                best = {name: leaf.settings.get(f"method.{name}") for name in names}
                trials = [(settings or best, error) for settings, error in trials]
            maps.append(Map(leaf, names, trials, best, score))
    for cells in _rivals([leaf for leaf in leaves if "trials" not in leaf.config]):
        names = [key.removeprefix("method.") for key in telling_keys(cells, prefix=("method.",))]
        settings = {leaf: {name: leaf.settings.get(f"method.{name}") for name in names} for leaf in cells}
        are_numbers = all(
            type(value) in (int, float) for each in settings.values() for value in each.values()
        )
        if names and len(cells) >= fewest and are_numbers:
            score, winner = headline(cells[0]), min(cells, key=badness)
            trials = [(settings[leaf], None if badness(leaf)[0] else badness(leaf)[1]) for leaf in cells]
            title = (
                "minus the log-likelihood"
                if score == "loglik"
                else score.replace("_", " ").replace("rmse", "RMSE")
            )
            maps.append(Map(winner, names, trials, settings[winner], title))
    return maps


def tune(source: Source) -> pd.DataFrame:
    """Choose each method's best setting on every other seed, and score it on the remaining seeds.

    The number of samples is not tuned, because more is always better. Each number gets its own row, and so
    does each version of a user's file.

    Args:
        source: A store's path, a sweep from `load` or any slice of it, or one result of `assimilate` or a
            list of them.

    Returns:
        A table with a row for each method and problem whose settings were swept. It names the `best` setting,
        and gives its `value` with a 95% interval. That needs ten seeds, and `note` says if there are fewer.

    Examples:
        >>> pipeline.tune("outputs/results.zarr").best.tolist()
        ['enkf inflation=1']
    """
    leaves = leaves_of(source)
    names, rows = method_names(leaves), []
    for rivals in _rivals([leaf for leaf in leaves if "trials" not in leaf.config]):
        seeds = _shared(rivals, (DONE, DIVERGED))
        if len(rivals) < 2 or len(seeds) < 2:
            continue
        choosing, held_out = seeds[::2], seeds[1::2]
        best = min(rivals, key=lambda leaf: badness(leaf.only(choosing)))
        totals = totals_of(best.only(held_out))
        rows.append(
            {
                **{"problem": problem_name(best, leaves), "best": names[best], "settings_tried": len(rivals)},
                **{"tuning_seeds": len(choosing), "scoring_seeds": len(held_out), "score": headline(best)},
                **dict(zip(("value", "low", "high"), totals.score(headline(best)), strict=True)),
                **{name: totals.counts[name] for name in ("lost", "suspect")},
                "note": why_no_interval(totals.groups),
            }
        )
    return pd.DataFrame(rows)


# Error against cost: which cells no other cell beats on both.


def is_race(cells: Sequence[Leaf]) -> bool:
    """Whether two or more methods were each run with several sample counts."""
    methods = grouped(cells, lambda leaf: (leaf.problem, leaf.method)).values()
    return (
        sum(len({leaf.settings.get("method.samples") for leaf in of_method}) > 1 for of_method in methods) > 1
    )


def frontier(cells: Sequence[Leaf], cost: str) -> list[Leaf]:
    """From cheap to dear, each cell of one problem that is more accurate than all cheaper ones.

    A cell with a diverged run is left out, because its score leaves out that run.
    """
    spent = {leaf: totals_of(leaf).score(cost)[0] for leaf in cells}
    scored = [leaf for leaf in cells if math.isfinite(spent[leaf]) and badness(leaf)[0] == 0]
    unbeaten: list[Leaf] = []
    for leaf in sorted(scored, key=lambda leaf: (spent[leaf], badness(leaf))):
        if not unbeaten or badness(leaf) < badness(unbeaten[-1]):
            unbeaten.append(leaf)
    return unbeaten
