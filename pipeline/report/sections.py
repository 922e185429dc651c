"""A report has a section for each experiment, and one for each model or data file swept outside any."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from pipeline.scoring.comparisons import compare
from pipeline.scoring.naming import grouped
from pipeline.store.reader import Leaf


@dataclass
class Section:
    slug: str
    title: str
    leaves: list[Leaf]
    experiment: str = ""
    notes: dict[str, Any] = field(default_factory=dict)
    is_smoothed: bool = False

    @cached_property
    def pairs(self) -> pd.DataFrame:
        return compare(self.leaves, every_pair=False)

    def published(self, leaf: Leaf) -> float | None:
        """The score that others measured for this method and setting."""
        return self._outside(leaf).get("published")

    def record(self, leaf: Leaf) -> dict[str, Any] | None:
        """The best `score` that others measured on this problem, and the method that it is `by`."""
        return self._outside(leaf).get("record")

    def _outside(self, leaf: Leaf) -> dict[str, Any]:
        """Outside scores hold only while the cell is scored over the times that they cover."""
        of_experiment = leaf.notes["experiments"].get(self.experiment, {})
        if of_experiment.get("burn_in") == leaf.notes.get("burn_in") and not self.is_smoothed:
            return of_experiment
        return {}


def sections_of(leaves: Sequence[Leaf], experiments: Collection[str] | None = None) -> list[Section]:
    """`experiments` limits which ones get a section."""
    names = dict.fromkeys(
        n for leaf in leaves for n in leaf.notes["experiments"] if experiments is None or n in experiments
    )
    sections = []
    for name in names:
        members = [leaf for leaf in leaves if name in leaf.notes["experiments"]]
        notes = members[-1].notes["experiments"][name]
        sections.append(Section(name, notes.get("title", name), members, name, notes))
    outside = [leaf for leaf in leaves if not names.keys() & leaf.notes["experiments"].keys()]
    if experiments is None:
        # A later sweep is compared with an experiment's cells wherever it meets the same problem.
        problems = {leaf.problem for leaf in outside}
        outside = [leaf for leaf in leaves if leaf.problem in problems]
    for (data, _), members in grouped(
        outside, lambda leaf: (leaf.config["data"], leaf.config["data"] or leaf.settings["model"])
    ).items():
        if data:
            title = members[0].notes.get("file", "data")
        else:
            title = members[0].settings["model"]
        sections.append(Section(title.rsplit(".", 1)[0] if data else title, title, members))
    taken: set[str] = set()
    titles = Counter(section.title for section in sections)
    for section in sections:
        if titles[section.title] > 1 and not section.experiment:
            section.title = section.leaves[0].notes.get("origins", {}).get("data", section.title)
        stem = slug = re.sub(r"[^a-z0-9]+", "_", section.slug.lower()).strip("_")[:60] or "sweep"
        while slug in taken:
            slug = f"{stem}_{len(taken)}" if slug == stem else f"{slug}_"
        section.slug = slug
        taken.add(slug)
    return [each for section in sections for each in (section, *_smoothed(section, taken))]


def _smoothed(section: Section, taken: set[str]) -> list[Section]:
    """The smoother's results get a section like the filter's, without the scores published for filters."""
    slug = f"{section.slug}_smoothed"
    while slug in taken:
        slug += "_"
    leaves = [leaf.smoothed for leaf in section.leaves if leaf.is_smoothed]
    title = f"{section.title}, smoothed"
    if not leaves:
        return []
    return [replace(section, slug=slug, title=title, leaves=leaves, is_smoothed=True)]


# What a paper calls the built-in methods and models.

_PROPER = {
    **{
        name: name.upper() for name in ("bsdef", "apf", "pf", "etkf", "letkf", "lgetkf", "eakf", "ekf", "ukf")
    },
    **{"lienks": "Local iEnKS", "rhf": "RHF", "lpf": "Local PF"},
    **{"qg": "QG ocean", "sqg": "SQG turbulence", "kolmogorov": "Kolmogorov flow"},
    **{"bsdef_paper": "BSDEF as printed", "enkf": "EnKF", "ienks": "iEnKS", "engmf": "EnGMF", "ensf": "EnSF"},
    **{
        "kalman": "Kalman filter",
        "var3d": "3D-Var",
        "var4d": "4D-Var",
        "climatology": "Climatology",
        "grid": "Grid filter",
    },
    **{
        "lorenz96": "Lorenz-96",
        "lorenz63": "Lorenz-63",
        "double_well": "Double well",
        "linear": "Linear model",
    },
    **{
        "synthetic": "Synthetic model",
        "lennard_jones": "Lennard-Jones",
        "ricker": "Ricker",
        "bearings": "Bearings",
    },
    **{"kuramoto_sivashinsky": "Kuramoto–Sivashinsky", "stochastic_volatility": "Stochastic volatility"},
    **{"two_scale": "Two-scale Lorenz-96", "two_scale_slow": "Two-scale Lorenz-96, slow part"},
}
_WORDS = {
    "dim": "dimension of the state",
    "samples": "number of samples",
    "inflation": "inflation factor",
    "radius": "localisation radius",
    "rtps": "relaxation to prior spread",
    "lag": "lag in observations",
    "budget": "model runs for each observation",
    "obs": "sensor",
    "obs_std": "deviation of the observation noise",
    "prior_std": "deviation of the prior",
    "dt": "time between observations",
    "steps": "number of observations",
    "observe_every": "spacing of the observed components",
}


def proper(label: str) -> str:
    """A label that starts with a built-in name, with that name as a paper writes it."""
    return re.sub(r"^\w+(?=$|[ ,:])", lambda found: _PROPER.get(found[0], found[0]), label)


def in_words(key: str) -> str:
    """A config key, for an axis."""
    group, _, name = key.rpartition(".")
    return _WORDS.get(name, name.replace("_", " ")) + " of the truth" * (group == "truth")
