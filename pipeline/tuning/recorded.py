"""The leaderboard's recorded entries, in recorded.jsonl beside the suites. Each line is one entry."""

import functools
import json
from pathlib import Path
from typing import Any

Entry = dict[str, Any]
RECORDED = Path(__file__).parents[1] / "suites" / "recorded.jsonl"
KEY = ("problem", "budget", "method", "track")


def read_entries() -> dict[tuple[Any, ...], Entry]:
    """By their `KEY`."""
    entries = map(json.loads, RECORDED.read_text(encoding="utf-8").splitlines())
    return {tuple(entry[name] for name in KEY): entry for entry in entries}


recorded_entries = functools.cache(read_entries)


def recorded_settings(problem: str, budget: int | None, method: str) -> dict[str, Any] | None:
    """Those that the search has found for the suite's form of a problem. None if there are none."""
    return recorded_entries().get((problem, budget, method, "tuned"), {}).get("searched")
