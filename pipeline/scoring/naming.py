"""Short names for cells and problems: just the keys that differ."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

from pipeline.store.reader import Leaf, telling_keys

_Key = TypeVar("_Key", bound=Hashable)
_OF_PROBLEM = ("model", "dim", "obs", "data", "truth", "unknown", "budget")


def grouped(leaves: Iterable[Leaf], key: Callable[[Leaf], _Key]) -> dict[_Key, list[Leaf]]:
    groups = defaultdict(list)
    for leaf in leaves:
        groups[key(leaf)].append(leaf)
    return dict(groups)


def by_problem(leaves: Iterable[Leaf]) -> list[list[Leaf]]:
    return list(grouped(leaves, lambda leaf: leaf.problem).values())


def shown(value: Any) -> str:
    if isinstance(value, bool) or value is None:
        return {True: "true", False: "false", None: "null"}[value]
    if isinstance(value, float):
        return f"{value:.10g}"
    return str(value)


def short(key: str) -> str:
    if key.startswith("truth."):
        return key
    return key.split(".", 1)[-1]


def problem_keys(leaves: Sequence[Leaf]) -> list[str]:
    # An unknown parameter changes dim too, but dim would not say why.
    always = ["unknown"] * (len({leaf.settings.get("unknown") for leaf in leaves}) > 1)
    return telling_keys(leaves, always, _OF_PROBLEM, assumed=False)


def problem_name(leaf: Leaf, leaves: Sequence[Leaf], hide: Sequence[str] = ()) -> str:
    keys = [
        key
        for key in problem_keys(leaves)
        if key not in ("model", "dim", "truth.model", *leaf.assumed, *hide) and key in leaf.settings
    ]
    extras = [f"{short(key)}={shown(leaf.settings[key])}" for key in keys]
    return ", ".join(
        [leaf.settings.get("truth.model", leaf.settings["model"]), f"d={leaf.settings['dim']}", *extras]
    )


def _role(leaf: Leaf) -> tuple[str, ...]:
    if "trials" in leaf.config:
        return ("tuned",)
    if leaf.is_trial:
        return ("trial",)
    return ()


def method_names(leaves: Sequence[Leaf], hide: Sequence[str] = ()) -> dict[Leaf, str]:
    """The method, with its settings and its model's that tell it from the others on the same problem."""
    names = {}
    assumed = {cells[0].problem: telling_keys(cells, prefix=("model",)) for cells in by_problem(leaves)}
    for siblings in grouped(
        leaves, lambda leaf: (leaf.problem, leaf.method, leaf.version, _role(leaf))
    ).values():
        keys = telling_keys(siblings, prefix=("method.", "smooth", "fit", "trials"))
        usual = {}
        for key in keys if len(keys) > 1 else []:
            value, count = Counter(leaf.settings.get(key) for leaf in siblings).most_common(1)[0]
            if count > len(siblings) / 2:  # an ablation: name only what was changed
                usual[key] = value
        for leaf in siblings:
            shown_settings = {key: leaf.settings.get(key) for key in keys if key not in hide}
            parts = [
                f"{short(k)}={shown(v)}"
                for k, v in shown_settings.items()
                if (k not in usual or usual[k] != v) and (k, v) != ("fit", None)
            ]
            wrong = [
                f"{short(k)}={shown(leaf.assumed[k])}" for k in assumed[leaf.problem] if k in leaf.assumed
            ]
            names[leaf] = " ".join(
                [
                    leaf.method,
                    *_role(leaf),
                    *parts,
                    *wrong,
                    *[f"({leaf.version})"] * (leaf.version != "current"),
                ]
            )
    return names
