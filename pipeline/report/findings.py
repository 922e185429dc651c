"""A section's finding, as a few sentences that are made from its scores."""

import math
from collections import Counter

import numpy as np

from pipeline.report.sections import Section, proper
from pipeline.report.tables import TITLES, number, with_interval
from pipeline.scoring.comparisons import compare
from pipeline.scoring.naming import by_problem, grouped, method_names, problem_keys, short, shown
from pipeline.scoring.summary import fits
from pipeline.scoring.totals import badness, headline, is_suspect, totals_of
from pipeline.store.reader import Leaf, telling_keys

_MOST_PARAMETERS = 4  # that one sentence names


def _ranked(cells: list[Leaf]) -> list[Leaf]:
    """The best cell, and the best of another method if there is one, or else the second best."""
    ranked = sorted((leaf for leaf in cells if badness(leaf)[0] < math.inf), key=badness)
    return ranked[:1] + ([leaf for leaf in ranked[1:] if leaf.method != ranked[0].method] or ranked[1:])[:1]


def _verdict(section: Section, pair: list[Leaf]) -> str:
    """ "ahead", or why not. It is that of the section's own table of pairs."""
    cells = {leaf.notes.get("cell") for leaf in pair}
    rows = [r for r in section.pairs.itertuples() if {r.first_cell, r.second_cell} == cells]
    verdict = (rows or list(compare(pair).itertuples()))[0].verdict
    if "is better" in verdict:
        if verdict.startswith(f"{method_names(section.leaves)[pair[0]]} is"):
            return "ahead"
        return "behind"
    return str(verdict)


def _of_one_problem(section: Section, pair: list[Leaf], names: dict[Leaf, str]) -> list[str]:
    best, score = pair[0], headline(pair[0])
    values = [totals_of(leaf).score(score)[0] for leaf in pair]
    texts = [number(value, 5.0 if score == "loglik" and abs(value) < 1e4 else None) for value in values]
    if len(pair) == 1:
        return [f"The {TITLES[score]} of {names[best]} is {texts[0]}."]
    if badness(best)[1] > badness(pair[1])[1]:
        return [f"{names[best]} diverges least often. Its {TITLES[score]} is {texts[0]}."]
    word = "highest" if score == "loglik" else "lowest"
    endings = {
        "ahead": "The difference is outside the noise of the seeds.",
        "too few seeds to tell": "There are too few seeds to tell whether the difference is noise.",
    }
    return [
        f"{names[best]} has the {word} {TITLES[score]}, {texts[0]}, and {names[pair[1]]} follows with {texts[1]}.",
        endings.get(_verdict(section, pair), "The difference is within the noise of the seeds."),
    ]


def _of_several(section: Section, pairs: list[list[Leaf]]) -> list[str]:
    races = [pair for pair in pairs if len(pair) == 2]
    sentences = []
    for method, count in Counter(pair[0].method for pair in races).most_common():
        verdicts = Counter(_verdict(section, pair) for pair in races if pair[0].method == method)
        if verdicts["too few seeds to tell"] == count:
            lead = "but there are too few seeds to tell that from noise"
        elif not verdicts["ahead"]:
            lead = "but its lead is within the noise"
        elif verdicts["ahead"] == count:
            lead = "and its lead is outside the noise"
        else:
            lead = f"and its lead is outside the noise on {verdicts['ahead']} of them"
        sentences.append(f"{proper(method)} is best on {count} of {len(races)} problems, {lead}.")
    return sentences


def _of_data(section: Section, names: dict[Leaf, str]) -> tuple[list[list[Leaf]], list[str]]:
    """Cells that differ in their model meet the same data, so their likelihoods compare. Those of groups add up."""
    leaves = [leaf for leaf in section.leaves if badness(leaf)[0] < math.inf]
    keys = [key for key in telling_keys(leaves) if key != "data.group"]
    entries = list(grouped(leaves, lambda leaf: tuple(map(leaf.settings.get, keys))).values())
    scored = [{(leaf.series, leaf.burn_in_steps) for leaf in cells} for cells in entries]
    rivals = [
        cells for cells, times in zip(entries, scored, strict=True) if times == max(scored, key=scored.count)
    ]
    best = min(rivals, key=lambda cells: np.sum([badness(leaf) for leaf in cells], axis=0).tolist())
    config = best[0].config
    estimated = {
        **dict.fromkeys(config.get("fit", {}).get("bounds", ()), "fitted"),
        **dict.fromkeys(config.get("unknown", ()), "unknown"),
    }
    settings_shown = [
        f"{short(key)}={shown(value)}"
        for key in problem_keys(leaves)
        if key.startswith("model")
        and short(key) not in estimated
        and (value := best[0].settings.get(key)) is not None
    ] + [f"{name} {word}" for name, word in estimated.items()]
    loglik = number(sum(totals_of(leaf).score("loglik")[0] for leaf in best), 5.0)
    summed = f" over all {len(best)} groups" * (len(best) > 1)
    subject = names[best[0]]
    if settings_shown:
        subject += f" with {', '.join(settings_shown)}"
    sentences = [f"The highest log-likelihood{summed}, {loglik}, is that of {subject}."]
    if others := len(entries) - len(rivals):
        sentences.append(
            f"This leaves out {others} setting(s) scored over other times, which do not compare."
        )
    return [[leaf] for leaf in best], sentences


def finding_of(section: Section) -> str:
    leaves = section.leaves
    if section.is_smoothed and not any(leaf.has_truth for leaf in leaves):
        return "These estimates also use the later observations."
    names = {leaf: proper(name) for leaf, name in method_names(leaves).items()}
    pairs = [pair for cells in by_problem(leaves) if (pair := _ranked(cells))]
    if not pairs:
        return "No run has a score yet."
    if len(pairs) == 1:
        sentences = _of_one_problem(section, pairs[0], names)
    elif (
        leaves[0].series
        and len({leaf.config["data"] for leaf in leaves}) == 1
        and headline(leaves[0]) == "loglik"
    ):
        pairs, sentences = _of_data(section, names)
    else:
        sentences = _of_several(section, pairs) or [
            f"There are {len(pairs)} problems, with one scored cell each."
        ]
    if (
        not section.is_smoothed
        and 0 < len(table := fits(pairs[0][:1])) <= _MOST_PARAMETERS
        and leaves[0].series
        and len(pairs) == 1
    ):
        found = ", and ".join(
            f"{r.parameter} = {with_interval(r.estimate, r.low, r.high)}" for r in table.itertuples()
        )
        sentences.append(f"The fit gives {found}.")
        if table.noted.any():
            sentences.append("It comes with cautions.")
    if suspects := sum(is_suspect(pair[0]) for pair in pairs):
        where = "" if len(pairs) == 1 else f" on {suspects} problem(s)"
        sentences.append(
            f"But the best cell{where} has suspect runs: the observations contradict its predictions."
        )
    counts = {key: sum(totals_of(leaf).counts[key] for leaf in leaves) for key in ("lost", "runs")}
    return " ".join(
        sentences + [f"{counts['lost']} of the {counts['runs']} runs were lost."] * bool(counts["lost"])
    )
