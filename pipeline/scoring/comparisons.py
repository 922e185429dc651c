"""Which method is better: paired differences, and tuning that is scored on other seeds."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from models import InputError
from models.numerics.arrays import Array
from pipeline.cells.record import DIVERGED, DONE
from pipeline.scoring.naming import by_problem, grouped, method_names, problem_name
from pipeline.scoring.totals import (
    FEWEST_SEEDS,
    SCORES,
    badness,
    headline,
    holm,
    interval,
    is_suspect,
    p_value,
    supported_interval,
    totals_of,
    why_no_interval,
)
from pipeline.store.reader import Leaf
from pipeline.store.sources import Source, leaves_of, smoothed_leaves

_ALL_PAIRS_UP_TO = 5  # cells, which make ten rows
_LEVEL = 0.05  # the chance that any verdict of one table is false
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


def _difference(first: Leaf, second: Leaf, score: str, names: dict[Leaf, str]) -> dict[str, Any]:
    seeds, tried = _shared([first, second], (DONE,)), _shared([first, second], (DONE, DIVERGED))
    a, b = (totals_of(_on(leaf, seeds)) for leaf in (first, second))

    def difference(counts: Array) -> Array:
        return a.statistic(score)(counts) - b.statistic(score)(counts)

    value, low, high = supported_interval(difference, a.groups, is_mean=score != "accumulated_rmse")
    if (value < 0) == _LOWER_IS_BETTER[score]:
        winner = first
    else:
        winner = second
    is_rounding = abs(value) < 1e-9 * abs(a.score(score)[0])
    if np.isnan(value):
        verdict = "no shared score"
    elif len(seeds) < FEWEST_SEEDS:
        verdict = "too few seeds to tell"
    else:  # `compare` takes this back if it may be chance
        verdict = f"{names[winner]} is better"
        if is_suspect(_on(winner, seeds)):
            verdict += ", but suspect"
    return {
        **{"first": names[first], "second": names[second], "score": score, "seeds": len(seeds)},
        **{
            "difference": value,
            "low": low,
            "high": high,
            "verdict": verdict,
            "diverged": len(tried) - len(seeds),
        },
        "p_value": 1.0
        if is_rounding and len(seeds) >= FEWEST_SEEDS
        else p_value(*interval(difference, a.groups), len(seeds)),
        **{"first_cell": first.notes.get("cell", ""), "second_cell": second.notes.get("cell", "")},
    }


def compare(source: Source, score: str | None = None, *, every_pair: bool = True) -> pd.DataFrame:
    """Compare the methods on each problem in pairs, on the seeds that both finished.

    Args:
        source: A store's path, a sweep from `load` or any slice of it, or one result of `assimilate` or a
            list of them.
        score: A column of `scores`, such as "crps" or "smoothed_rmse". By default the headline score.
        every_pair: If false, a problem with more than five cells has each compared with the best one only.

    Returns:
        A table with a row for each pair. It has the `difference` first − second, its 95% interval from `low`
        to `high`, and a `verdict`. That rests on the `p_value`, which is corrected for the number of pairs.
        `diverged` counts the shared seeds that are left out because either
        diverged.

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
            pairs = [(other, best) for other in others]
        problem = problem_name(cells[0], leaves)
        rows += [{"problem": problem, **_difference(a, b, score or headline(a), names)} for a, b in pairs]
    if not (table := pd.DataFrame(rows)).empty:
        # Choosing the best cell to compare with is itself a look at every pair.
        count = sum(math.comb(len(cells), 2) for cells in by_problem(leaves)) - int(
            table.p_value.isna().sum()
        )
        table["p_value"] = holm(table.p_value.to_numpy(), count)
        table.loc[table.p_value > _LEVEL, "verdict"] = "within the noise"
    return table


def leaders(cells: list[Leaf], score: str | None = None) -> list[Leaf]:
    """Of one problem: the best cell, and those that a paired test cannot tell from it. None without enough seeds."""
    best, *others = sorted(cells, key=lambda leaf: badness(leaf, score))
    if not others or totals_of(best).groups < FEWEST_SEEDS or badness(best)[0] == math.inf:
        return []
    others, names = [leaf for leaf in others if badness(leaf)[0] == badness(best)[0]], method_names(cells)
    values = np.array(
        [_difference(leaf, best, score or headline(best), names)["p_value"] for leaf in others], float
    )
    corrected = holm(values, math.comb(len(cells), 2))
    tied = [leaf for leaf, value in zip(others, corrected, strict=True) if value > _LEVEL]
    # A few very bad runs blunt the test, so that a far worse cell would pass for a tie.
    return [best, *(leaf for leaf in tied if not _lie_apart(leaf, best, score or headline(best)))]


def _lie_apart(first: Leaf, second: Leaf, score: str) -> bool:
    (_, low, high), (_, other_low, other_high) = (totals_of(leaf).score(score) for leaf in (first, second))
    return low > other_high or other_low > high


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
    held = ("method", "method.samples", "method.source", "smooth", "fit", "version")
    for rivals in grouped(
        leaves, lambda leaf: (leaf.problem, *map(leaf.settings.get, held), *leaf.assumed.values())
    ).values():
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
