"""Error against cost: which cells no other cell beats on both."""

import math
from collections.abc import Sequence

from pipeline.scoring.naming import grouped
from pipeline.scoring.totals import badness, totals_of
from pipeline.store.reader import Leaf


def is_race(cells: Sequence[Leaf]) -> bool:
    """Whether two or more methods were each run with several sample counts."""
    methods = grouped(cells, lambda leaf: (leaf.problem, leaf.method)).values()
    return sum(len({leaf.settings.get("method.samples") for leaf in own}) > 1 for own in methods) > 1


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
