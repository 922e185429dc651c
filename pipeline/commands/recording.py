"""Record the built-in methods' rows: python -m pipeline.commands.recording [problem=…] [budget=…] [method=…] [track=…]

It computes the entries that are missing or stale, the cheapest first, and writes each as soon as it has it. Several
of these commands can run at once, and share the work. The runs of an unfinished entry stay in outputs/recording.
"""

import contextlib
import json
import os
import shutil
import sys
import time
from pathlib import Path

from filelock import FileLock, Timeout

from pipeline.cells.revisions import revision
from pipeline.commands.sweep import compute_missing
from pipeline.config.checking import Unsuitable
from pipeline.config.compose import Groups
from pipeline.config.overrides import parse
from pipeline.store.reader import open_leaves
from pipeline.suites.definitions import TRACKS, Row, frozen, plan_for, rows_of
from pipeline.suites.rows import entry_of, refusal
from pipeline.tuning.recorded import KEY, RECORDED, Entry, read_entries

_WORK = Path("outputs/recording")


def is_stale(entry: Entry) -> bool:
    """Whether the suite, the method or the model has changed since it was recorded."""
    model = Row(entry["problem"], entry["budget"]).choices["model"][0]
    present = {"method": revision("method", entry["method"]), "model": revision("model", model)}
    return entry["version"] != frozen()["version"] or entry["revisions"] != present


def computed(row: Row, method: str, track: str, store: Path) -> Entry:
    """In this process, as `filterbench suite` computes it."""
    given = {"method": [method], "store": [str(store)], "cluster": ["serial"]}
    try:
        plan = plan_for(Groups(), row, given, frozen()["trials"] if track == "tuned" else 0)  # type: ignore[arg-type]
    except Unsuitable as error:
        return refusal(row, method, track, str(error))
    compute_missing(plan, "")
    (job,) = plan.jobs
    (leaf,) = (leaf for leaf in open_leaves(store) if leaf.name == job.cell.name)
    return {**entry_of(leaf, method), "track": track}


def _write(entry: Entry) -> None:
    with FileLock(_WORK / "entries.lock"):
        entries = {**read_entries(), tuple(entry[name] for name in KEY): entry}
        lines = (json.dumps(entries[key], ensure_ascii=False) + "\n" for key in sorted(entries))
        partial = RECORDED.with_suffix(".partial")
        partial.write_text("".join(lines), encoding="utf-8")
        os.replace(partial, RECORDED)


def _record(row: Row, method: str, tracks: list[str]) -> None:
    """Both tracks share a store, so a method with nothing to search runs once."""
    store = _WORK / f"{row.problem}_{row.budget}_{method}.zarr"
    with contextlib.suppress(Timeout), FileLock(store.with_suffix(".claim"), timeout=0):
        for track in tracks:
            known, began = read_entries().get((*row, method, track)), time.monotonic()
            if known is None or is_stale(known):
                entry = computed(row, method, track, store)
                _write(entry)
                print(
                    *row,
                    method,
                    track,
                    entry.get("score"),
                    f"{time.monotonic() - began:.0f} s",
                    entry["note"],
                    flush=True,
                )
        shutil.rmtree(store, ignore_errors=True)


def main(words: list[str]) -> None:
    wanted = parse(words)
    if unknown := wanted.keys() - set(KEY):
        raise SystemExit(f"{unknown.pop()} is not a key: valid ones are {', '.join(KEY)}")
    _WORK.mkdir(parents=True, exist_ok=True)
    quick, small = rows_of("quick"), frozen()["competitors"]["small"]
    for row in sorted(
        rows_of("core"), key=lambda row: (row not in quick, row.competitors != small, row.budget)
    ):
        for method in row.competitors:
            values = {**row._asdict(), "method": method}
            if all(value in wanted.get(key, [value]) for key, value in values.items()):
                _record(row, method, list(wanted.get("track", TRACKS)))


if __name__ == "__main__":
    main(sys.argv[1:])
