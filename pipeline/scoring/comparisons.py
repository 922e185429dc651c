"""Which method is better: paired differences, and tuning that is scored on other seeds."""

import functools
import itertools
from typing import Any

import numpy as np
import pandas as pd

from models import InputError
from models.arrays import Array
from pipeline.record import DIVERGED, DONE
from pipeline.scoring.bootstrap import interval
from pipeline.scoring.naming import by_problem, grouped, method_names, problem_name
from pipeline.scoring.totals import SCORES, badness, headline, totals_of
from pipeline.store.labelled import Source, leaves_of
from pipeline.store.reader import Leaf

_ALL_PAIRS_UP_TO = 5
_FEWEST_SEEDS = 5
_LOWER_IS_BETTER = {
    "accumulated_rmse": True,
    "rmse": True,
    "crps": True,
    "cpu_seconds": True,
    "model_steps": True,
    "loglik": False,
}


def _shared(leaves: list[Leaf], states: tuple[int, ...]) -> Array:
    return functools.reduce(np.intersect1d, (leaf.seeds[np.isin(leaf.status, states)] for leaf in leaves))


def _on(leaf: Leaf, seeds: Array) -> Leaf:
    return leaf if len(seeds) == len(leaf.seeds) else leaf.only(seeds)


def _difference(first: Leaf, second: Leaf, score: str, names: dict[Leaf, str]) -> dict[str, Any]:
    seeds, tried = _shared([first, second], (DONE,)), _shared([first, second], (DONE, DIVERGED))
    a, b = (totals_of(_on(leaf, seeds)) for leaf in (first, second))
    value, low, high = interval(
        lambda counts: a.statistic(score)(counts) - b.statistic(score)(counts), a.groups
    )
    if np.isnan(value):
        verdict = "no shared score"
    elif len(seeds) < _FEWEST_SEEDS:
        verdict = "too few seeds to tell"
    elif not (low > 0 or high < 0) or abs(value) < 1e-9 * abs(a.score(score)[0]):
        verdict = "within the noise"
    else:
        verdict = f"{names[first if (value < 0) == _LOWER_IS_BETTER[score] else second]} is better"
    return {
        **{"first": names[first], "second": names[second], "score": score, "seeds": len(seeds)},
        **{
            "difference": value,
            "low": low,
            "high": high,
            "verdict": verdict,
            "diverged": len(tried) - len(seeds),
        },
    }


def compare(source: Source, score: str | None = None, *, every_pair: bool = True) -> pd.DataFrame:
    """first − second for the methods on each problem, on the seeds that both finished.

    `diverged` counts shared seeds that are left out because either diverged. With every_pair=False, a
    problem with many cells has each compared with the best one only.
    """
    if score is not None and score not in _LOWER_IS_BETTER:
        raise InputError(
            f"score={score!r} is not valid: expected one of {', '.join(s for s in SCORES if s in _LOWER_IS_BETTER)}"
        )
    leaves = leaves_of(source)
    names, rows = method_names(leaves), []
    for cells in by_problem(leaves):
        pairs = list(itertools.combinations(cells, 2))
        if len(cells) > _ALL_PAIRS_UP_TO and not every_pair:
            best, *others = sorted(cells, key=badness)
            pairs = [(other, best) for other in others]
        problem = problem_name(cells[0], leaves)
        rows += [{"problem": problem, **_difference(a, b, score or headline(a), names)} for a, b in pairs]
    return pd.DataFrame(rows)


def tune(source: Source) -> pd.DataFrame:
    """For each method whose settings were swept: the best on every other seed, scored on the rest.

    Sample counts are not tuned, since more is always better: each count gets its own row, as does each
    version of a file.
    """
    leaves = leaves_of(source)
    names, rows = method_names(leaves), []
    held = ("method", "method.samples", "method.source")
    for rivals in grouped(leaves, lambda leaf: (leaf.problem, *map(leaf.settings.get, held))).values():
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
                "lost": totals.counts["lost"],
            }
        )
    return pd.DataFrame(rows)
