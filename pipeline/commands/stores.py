"""`filterbench store list`, `show`, `drop` and `export`."""

import json
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import yaml

from models import InputError
from pipeline.cells.record import DIVERGED, DONE, TEXTS
from pipeline.report.formats import Table, as_text, inert
from pipeline.report.provenance import commands_of
from pipeline.runtime.exits import say
from pipeline.scoring.naming import method_names, problem_name
from pipeline.store.reader import Leaf, open_leaves
from pipeline.store.root import located, read_root
from pipeline.store.writer import Writer

_USAGE = """expected one of these, each with store=PATH if that is not outputs/results.zarr:
  filterbench store list
  filterbench store show CELL...
  filterbench store drop CELL...
  filterbench store export FILE.nc|FILE.csv [CELL...]
A CELL is a name from the list, or the start of its digest. The word `older` stands for all older cells"""
_STATES = ("pending", "done", "diverged", "failed")


def manage(words: Sequence[str]) -> int:
    action, *rest = words or [""]
    paths = [word for word in rest if word.startswith("store=") or word.rstrip("/").endswith(".zarr")]
    names = [word for word in rest if word not in paths]
    if action not in ("list", "show", "drop", "export") or len(paths) > 1 or (action != "list" and not names):
        raise InputError(_USAGE)
    store = located(paths[0].removeprefix("store=") if paths else "outputs/results.zarr")
    if action == "drop":
        _drop(store, names)
        return 0
    leaves = open_leaves(store, with_trials=action != "export" or len(names) > 1)
    file = names.pop(0) if action == "export" else ""
    if action == "export":
        _export(Path(file).expanduser(), _chosen(leaves, names), leaves)
    else:
        (_list if action == "list" else _show)(_chosen(leaves, names), leaves)
    return 0


def _chosen(leaves: list[Leaf], names: list[str]) -> list[Leaf]:
    chosen = [] if names else leaves
    for name in names:
        found = [
            leaf
            for leaf in leaves
            if leaf.name == name or (name and leaf.name.rpartition("_")[2].startswith(name))
        ]
        if name == "older":
            found = [leaf for leaf in leaves if leaf.version != "current"]
        elif len(found) != 1:
            cause = "is no cell of this store"
            if found:
                cause = f"fits {len(found)} cells"
            raise InputError(f"{name} {cause}: `filterbench store list` shows their names")
        chosen += found
    return list(dict.fromkeys(chosen))


def _list(chosen: list[Leaf], leaves: list[Leaf]) -> None:
    names = method_names(leaves, hide=["method.samples"])
    rows = [
        [
            *(leaf.name, problem_name(leaf, leaves), names[leaf], leaf.version),
            str(leaf.settings.get("method.samples", "–")),
            f"{np.isin(leaf.status, (DONE, DIVERGED)).sum()}/{len(leaf.status)}",
        ]
        for leaf in chosen
    ]
    header = ["cell", "problem", "method", "version", "samples", "finished"]
    print(as_text(Table("", f"{len(rows)} cell(s)", header, rows, 4, pd.DataFrame())), end="")


def _show(chosen: list[Leaf], _: list[Leaf]) -> None:
    documents = []
    for leaf in chosen:
        finished = leaf.positions[np.isin(leaf.status, (DONE, DIVERGED))]
        if "code" in leaf.dataset:
            codes = leaf.read("code", finished).tolist()
        else:
            codes = [""] * len(finished)
        documents.append(
            {
                **{
                    "cell": leaf.name,
                    "version": leaf.version,
                    "command": commands_of([leaf]),
                    "config": leaf.config,
                },
                "runs": dict(Counter(_STATES[status] for status in leaf.status)),
                "made_by": dict(Counter(code or leaf.dataset.attrs["filterbench_source"] for code in codes)),
                **{key: leaf.notes[key] for key in ("origins", "burn_in") if leaf.notes.get(key)},
                "sizes": dict(leaf.dataset.sizes),
                "variables": " ".join(map(str, leaf.dataset.data_vars)),
            }
        )
    print(yaml.safe_dump_all(json.loads(json.dumps(documents)), sort_keys=False, allow_unicode=True), end="")


def _drop(store: Path | str, names: list[str]) -> None:
    if isinstance(store, str):
        raise InputError(f"store={store} is a URL, which is only read")
    # A cell that is damaged, or whose folder was deleted by hand, cannot be opened. But the root lists it.
    writer, root = Writer(store), json.loads(read_root(store) or "{}")
    listed = (root.get("consolidated_metadata") or {}).get("metadata", {})
    dropped = [name for name in names if "/" not in name and name in listed]
    if rest := [name for name in names if name not in dropped]:
        dropped += [leaf.name for leaf in _chosen(open_leaves(store, with_trials=True), rest)]
    writer.check_writable()
    writer.drop(dropped)
    say(f"Dropped {len(dropped)} cell(s)" + "".join(f"\n  {name}" for name in dropped))


def _export(file: Path, chosen: list[Leaf], leaves: list[Leaf]) -> None:
    if file.suffix not in (".nc", ".csv") or file.exists():
        raise InputError(
            f"{file} {'exists: it is left as it is' if file.exists() else 'must end in .nc or .csv'}"
        )
    partial = file.with_name(f".{file.name}.partial")
    try:
        (_write_netcdf if file.suffix == ".nc" else _write_csv)(partial, chosen, leaves)
        os.replace(partial, file)
    except OSError as error:
        raise InputError(f"{file} cannot be written: {error.strerror or error}") from None
    finally:
        partial.unlink(missing_ok=True)
    say(f"Exported {len(chosen)} cell(s) to {file}")


def _write_netcdf(file: Path, chosen: list[Leaf], _: list[Leaf]) -> None:
    """A group for each cell, as in the store."""
    xr.Dataset(attrs={"created_by": "filterbench"}).to_netcdf(file, engine="h5netcdf")
    for leaf in chosen:
        runs = leaf.dataset.isel(seed=leaf.positions).drop_encoding().assign_attrs(version=leaf.version)
        runs = runs.assign(
            {name: runs[name].astype(object) for name in (*TEXTS, "parameter") if name in runs}
        )
        runs.to_netcdf(file, mode="a", group=leaf.name, engine="h5netcdf")


def _write_csv(file: Path, chosen: list[Leaf], leaves: list[Leaf]) -> None:
    """A row for each finished run, time and component. It is written run by run."""
    names, labels = method_names(leaves), ["cell", "problem", "method", "seed", "time", "state"]
    columns = dict.fromkeys(
        str(name)
        for leaf in chosen
        for name, variable in leaf.dataset.data_vars.items()
        if set(variable.dims) <= {"seed", "time", "state"} and name not in (*TEXTS, *labels)
    )
    with file.open("w", encoding="utf-8", newline="") as out:
        out.write(",".join([*labels, *columns]) + "\n")
        for leaf in chosen:
            selected = leaf.dataset[[name for name in columns if name in leaf.dataset]]
            if leaf.state_names:
                selected = selected.assign_coords(state=list(map(inert, leaf.state_names)))
            texts = {
                "cell": leaf.name,
                "problem": inert(problem_name(leaf, leaves)),
                "method": inert(names[leaf]),
            }
            for row in leaf.positions[np.isin(leaf.status, (DONE, DIVERGED))]:
                frame = (
                    selected.isel(seed=[row])
                    .to_dataframe(["seed", "time", "state"])
                    .reset_index()
                    .assign(**texts)
                )
                frame.reindex(columns=[*labels, *columns]).to_csv(
                    out, header=False, index=False, lineterminator="\n"
                )
