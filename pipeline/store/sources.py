"""Whatever scores and plots are given, as leaves: a store, a loaded sweep, or results of `assimilate`."""

import hashlib
import json
import os
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from models import InputError
from pipeline.cells.record import OF_TRUTH, SMOOTHED, Storage, dimensions, errors_against
from pipeline.store.reader import Leaf, open_leaves

Source = str | os.PathLike | xr.Dataset | Sequence[xr.Dataset] | list[Leaf]
_OF_A_RUN = {"status", "loglik", "cpu_seconds", "estimate", "observation"}
_OF_A_SWEEP = {"config", "has_seed", "has_time", *_OF_A_RUN} - {"observation"}
_EXPECTED = (
    "expected a store's path, a Dataset from pipeline.load or pipeline.assimilate that still has its time and "
    "variables, or a list of results from pipeline.assimilate"
)


def leaves_of(source: Source) -> list[Leaf]:
    """The cells of a source, however it has been sliced."""
    if isinstance(source, str | os.PathLike):
        return open_leaves(source)
    if isinstance(source, xr.Dataset) and "config" in source.variables:
        return _of_sweep(source)
    items: list[Any] = list(source) if isinstance(source, Sequence) else [source]
    if all(isinstance(item, Leaf) for item in items):
        return items
    return _of_runs(items)


def _with_axes(source: xr.Dataset) -> xr.Dataset:
    """With the dimensions back that selecting one component or channel has dropped."""
    source = source.drop_vars("channel_name", errors="ignore")
    for dim in {"state", "channel"} - set(source.dims):
        along = [name for name in source.data_vars if dim in dimensions(str(name))]
        source = source.drop_vars([dim, *along]).assign(source[along].expand_dims(dim, axis=-1))
    return source


def _numbered(source: xr.Dataset, names: Any) -> xr.Dataset:
    """With the components' numbers in place of their names, as a store has them."""
    if source["state"].dtype.kind in "iu":
        return source
    return source.assign_coords(
        state=[np.ravel(names).tolist().index(name) for name in source["state"].to_numpy()]
    )


def _of_sweep(source: xr.Dataset) -> list[Leaf]:
    if "time" not in source.dims or not source.variables.keys() >= _OF_A_SWEEP:
        raise InputError(_EXPECTED)
    source = _with_axes(source if "seed" in source.dims else source.expand_dims("seed"))
    leaves, grid = {}, source["config"]
    for place in np.ndindex(grid.shape):
        text = str(grid.to_numpy()[place])
        if not text or text in leaves:
            continue
        cell = source.isel(dict(zip(grid.dims, place, strict=True))).transpose("seed", "time", ...)
        config, notes = json.loads(text), json.loads(cell["notes"].item())
        cell = _numbered(cell, notes.get("state_names"))
        # Undo what was added to join the cells.
        of_cell = {
            dim: cell[f"has_{dim}"].any([d for d in cell[f"has_{dim}"].dims if d != dim]).to_numpy()
            for dim in ("seed", "time")
        }
        cell = cell.isel({**of_cell, "state": cell["state"].to_numpy() < config["dim"]})
        cell = cell.drop_vars([] if notes["has_truth"] else list(OF_TRUTH), errors="ignore")
        if "fit" in config and "parameter" in cell.dims:
            cell = cell.sel(parameter=[name for name in config["fit"]["bounds"] if name in cell["parameter"]])
        if notes["has_truth"] and cell.sizes["state"] < config["dim"]:
            cell = _rescored(cell, notes.get("state_angles", []))
        leaves[text] = Leaf(cell, config, notes)
    return sorted(leaves.values(), key=lambda leaf: leaf.notes["order"])


def _of_runs(runs: list[Any]) -> list[Leaf]:
    """Runs of one method with different seeds make one cell."""
    cells: dict[str, dict[int, xr.Dataset]] = defaultdict(dict)
    for run in runs:
        is_run = isinstance(run, xr.Dataset) and "config" in run.attrs and run.variables.keys() >= _OF_A_RUN
        if not is_run or "time" not in run.dims or "seed" in run.dims:
            raise InputError(_EXPECTED)
    for run, data in zip(runs, _data_names(runs), strict=True):
        config_of_run = json.loads(run.attrs["config"])
        model = {"name": run.attrs["model"]}
        config = {
            "dim": int(run.attrs["dim"]),
            "obs": None,
            "model": model,
            "method": config_of_run["method"],
            "data": data,
            **{
                key: config_of_run[key]
                for key in ("smooth", "fit", "forecast", "horizon", *Storage._fields)
                if key in config_of_run
            },
        }
        cell = cells[json.dumps(config)]
        if config_of_run["seed"] in cell:
            raise InputError(
                f"two results of {run.attrs['method']} have the same settings, seed and observations, "
                "and a result does not record its model's parameters. "
                "They cannot be told apart: pass them one at a time"
            )
        numbered = _numbered(_with_axes(run), run.attrs.get("state_names"))
        cell[config_of_run["seed"]] = numbered.expand_dims(seed=[config_of_run["seed"]])
    leaves = []
    for order, (text, cell) in enumerate(cells.items()):
        dataset, config = xr.concat(list(cell.values()), "seed", join="exact"), json.loads(text)
        if "truth" in dataset and dataset.sizes["state"] < config["dim"]:
            dataset = _rescored(dataset, dataset.attrs.get("state_angles", []))
        notes = {"order": order, "has_truth": "truth" in dataset, "experiments": {}, "file": "data"}
        for name, attribute in (
            ("direct", "direct"),
            ("channels", "channel_names"),
            ("state_angles", "state_angles"),
            ("state_names", "state_names"),
        ):
            notes[name] = np.ravel(dataset.attrs.get(attribute, [])).tolist()
        if "layout" in dataset.attrs:
            notes.update(layout=json.loads(dataset.attrs["layout"]), has_holdout="holdout_rmse" in dataset)
        leaves.append(Leaf(dataset, config, notes))
    return leaves


def _data_names(runs: list[xr.Dataset]) -> list[str | None]:
    """A digest of each run's series, or None where the runs are a simulation study.

    In such a study all runs have a truth and the same times, and each seed has one series of its own.
    """
    digests = [_digest(run, "time", "observation", "truth", "report_place") for run in runs]
    seeds = [json.loads(run.attrs["config"])["seed"] for run in runs]
    paired = len(set(zip(seeds, digests, strict=True))) == len(set(seeds)) == len(set(digests))
    alike = (
        len({(_digest(run, "time"), run["observation"].shape, run["estimate"].shape) for run in runs}) == 1
    )
    is_study = paired and alike and all("truth" in run for run in runs)
    return [None if is_study else digest for digest in digests]


def _digest(run: xr.Dataset, *names: str) -> str:
    return hashlib.sha256(
        b"".join(run[name].to_numpy().tobytes() for name in names if name in run)
    ).hexdigest()


def smoothed_leaves(leaves: list[Leaf]) -> list[Leaf]:
    if not (smoothed := [leaf.smoothed for leaf in leaves if leaf.is_smoothed]):
        raise InputError("none of these runs was smoothed: give smooth=true, or a lag")
    return smoothed


def _rescored(cell: xr.Dataset, state_angles: Any) -> xr.Dataset:
    """The errors of some components only. The CRPS is not stored by component, so it is unknown."""
    if "smoothed" in cell:
        of_smoother = _rescored(Leaf(cell, {}, {}).smoothed.dataset, state_angles)
        cell = cell.assign({new: of_smoother[old] for old, new in SMOOTHED.items() if old in of_smoother})
    names = ("truth", "estimate", "spread", "lower", "upper")
    runs = [
        errors_against(
            truth,
            np.array([*summaries, np.nan * truth]),
            np.flatnonzero(np.isin(cell["state"], state_angles)),
        )
        for truth, *summaries in zip(*(cell[name].to_numpy() for name in names), strict=True)
    ]
    scores = runs[0] if runs else []
    return cell.assign({name: (("seed", *dimensions(name)), [run[name] for run in runs]) for name in scores})
