"""What a leaf remembers for the report, apart from its results."""

import datetime
import json
from pathlib import Path
from typing import Any

from pipeline.cells.cell import Cell
from pipeline.cells.revisions import revision
from pipeline.cells.storage import Storage
from pipeline.cells.userfiles import UserFile
from pipeline.runtime.version import code

Notes = dict[str, Any]


def first_notes(cell: Cell, order: int) -> Notes:
    notes: Notes = {"order": order, "has_truth": cell.has_truth, "direct": cell.direct, "experiments": {}}
    notes["codes"] = [code()]
    if cell.state_angles:
        notes["state_angles"] = list(cell.state_angles)
    if cell.layout:
        notes.update(layout=cell.layout, has_holdout=bool(cell.data and cell.data.held_out is not None))
    notes["origins"] = {
        part.group: _origin(
            [*(Path(path) for _, path, _ in file.sources), *(file.path_of(key) for key, _ in file.data)]
        )
        for part in (cell.model, cell.method)
        if isinstance(file := part.source, UserFile)
    }
    if cell.data:
        path = Path(cell.data.file)
        notes.update(
            file=path.name, channels=() if cell.data.sites else cell.data.names, time_name=cell.data.time_name
        )
        notes["origins"]["data"] = ", ".join([_origin([path]), *cell.data.options])
    return notes


def _origin(paths: list[Path]) -> str:
    """Enough to tell two versions of one file apart."""
    name = "/".join(paths[0].absolute().parts[-2:])
    if not (changes := [path.stat().st_mtime for path in paths if path.exists()]):
        return name
    return f"{name} as saved at {datetime.datetime.fromtimestamp(max(changes)):%Y-%m-%d %H:%M:%S}"


def problem_of(config: dict[str, Any]) -> str:
    """Equal for cells that meet the same truths and observations. They share one burn-in, so that they compare."""
    model = {key: value for key, value in config["model"].items() if key not in assumed_only(config)}
    config = {key: value for key, value in config.items() if key not in (*Storage._fields, "forecast")}
    return json.dumps(
        {**config, "model": model, "method": None, "method_version": None, "smooth": None, "fit": None},
        sort_keys=True,
    )


def versionless(config: dict[str, Any]) -> str:
    return json.dumps(
        {key: value for key, value in config.items() if not key.endswith("_version")}, sort_keys=True
    )


def version_labels(configs: list[dict[str, Any]]) -> list[str]:
    """For cells in the order of their making: "current", or "older" with what tells such cells apart."""
    newest, labels = {versionless(config): config for config in configs}, []
    for config in configs:
        versions = {group: config.get(f"{group}_version", "1") for group in ("method", "model")}
        is_behind = any(
            int(v.partition("+")[0]) < revision(g, config[g]["name"]) for g, v in versions.items()
        )
        own = (
            "/".join([*versions.values(), config.get("truth_version", "1")])
            .removesuffix("/1")
            .removesuffix("/1")
        )
        labels.append(
            f"older v{own}" if is_behind or newest[versionless(config)] is not config else "current"
        )
    return labels


def assumed_only(config: dict[str, Any]) -> list[str]:
    """The entries of the filter's model that the truth does not share."""
    truth = config.get("truth", {})
    return [key for key in config["model"] if key in truth or "name" in truth]


def burn_in_notes(cell: Cell, burn_in: float) -> Notes:
    skipped = int((cell.times <= burn_in + 1e-9).sum())
    if not skipped:
        return {"burn_in": None, "scored_from": None}
    # Between the last skipped time and the first scored one, in the leaf's own kind of time.
    labels = cell.data.distinct_labels if cell.data else cell.times
    edge = labels[skipped - 1] + (labels[skipped] - labels[skipped - 1]) / 2
    return {"burn_in": burn_in, "scored_from": str(edge) if labels.dtype.kind == "M" else float(edge)}
