"""A store's leaves, with the settings that tell them apart."""

import json
import numbers
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from zarr.storage import FsspecStore, LocalStore

from models import InputError
from models.layout import Layout
from models.numerics.arrays import Array
from pipeline.cells.fitting import Fitting
from pipeline.cells.record import DIVERGED, DONE, SMOOTHED, Storage
from pipeline.store.leaf import assumed_only, problem_of, version_labels
from pipeline.store.root import CheckedStore, located, nodes_of, read_root


def _ranges(numbers: dict[str, list[float]]) -> str:
    return ",".join(f"{name}[{','.join(f'{x:.10g}' for x in ends)}]" for name, ends in numbers.items())


def _fit_text(fit: dict[str, Any]) -> str:
    changed = [
        f"{key}={value}" for key, value in fit.items() if key != "bounds" and value != getattr(Fitting, key)
    ]
    return ",".join([_ranges(fit["bounds"]), *changed, *["pooled"] * ("pooled" in fit)])


@dataclass(frozen=True, eq=False)
class Leaf:
    """One cell's runs, read lazily. `rows` picks some of them."""

    dataset: xr.Dataset
    config: dict[str, Any]
    notes: dict[str, Any]
    name: str = ""
    rows: Array | None = None
    shows_smoother: bool = False

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The config under its command-line keys, with lists as text so that values can be compared."""
        config = self.config
        data = config["data"] and f"{self.notes.get('file', '')} #{config['data'][:6]}"
        flat = {"model": config["model"]["name"], "dim": config["dim"], "obs": config["obs"], "data": data}
        if "group" in config:
            flat["data.group"] = config["group"]
        flat["version"] = self.version
        flat.update({key: config[key] for key in ("budget", "trials", "horizon") if key in config})
        if "unknown" in config:
            flat["unknown"] = _ranges(config["unknown"])
        if "fit" in config:
            flat["fit"] = _fit_text(config["fit"])
        # As text, because True would count as the lag 1.
        if "smooth" in config:
            flat["smooth"] = str(config["smooth"]).lower()
        flat.update({key: config.get(key, usual) for key, usual in Storage()._asdict().items()})
        flat["forecast"] = config.get("forecast", 0)
        for group in ("model", "method"):
            flat[group] = config[group]["name"]
            flat.update({f"{group}.{key}": value for key, value in config[group].items() if key != "name"})
        # With data, no run is made at the value that an estimated parameter has in the config.
        estimated = {
            "fitted from": config.get("fit", {}).get("bounds", ()),
            "estimated, not": config.get("unknown", ()),
        }
        for words, names in estimated.items() if data else ():
            flat.update({key: f"{words} {flat[key]}" for name in names if (key := f"model.{name}") in flat})
        flat.update({f"truth.{'model' if k == 'name' else k}": v for k, v in config.get("truth", {}).items()})
        return {
            key: json.dumps(value) if isinstance(value, list | dict) else value for key, value in flat.items()
        }

    @cached_property
    def assumed(self) -> dict[str, Any]:
        """The settings of the filter's model that the truth does not share."""
        keys = ["model" if key == "name" else f"model.{key}" for key in assumed_only(self.config)]
        return {key: self.settings[key] for key in keys}

    @property
    def version(self) -> str:
        """Either "current", or "older" and its revision."""
        return str(self.notes.get("version", "current"))

    @property
    def series(self) -> tuple[str, str | None] | None:
        """Equal for cells that filter the same data. None if they simulate."""
        return self.config["data"] and (self.config["data"], self.config.get("group"))

    @property
    def method(self) -> str:
        return str(self.config["method"]["name"])

    @cached_property
    def task(self) -> str:
        """Equal for cells that meet the same truths and observations, and score the same times."""
        return f"{problem_of(self.config)} {self.burn_in_steps}"

    @property
    def problem(self) -> str:
        """Equal for cells that have the same `task` and the same budget, and so are compared."""
        return f"{self.task} {self.config.get('budget')}"

    @property
    def state_names(self) -> list[str]:
        """The model's own, or else nothing. The `dataset` always has the components' numbers."""
        return list(self.notes.get("state_names", ()))

    @property
    def is_trial(self) -> bool:
        return "trial" in self.config

    @property
    def has_truth(self) -> bool:
        return "rmse" in self.dataset

    @property
    def has_holdout(self) -> bool:
        return bool(self.notes.get("has_holdout"))

    @cached_property
    def layout(self) -> Layout | None:
        """None for a flat state, and for a selection of components."""
        layout = None
        if "layout" in self.notes:
            layout = Layout.described(self.notes["layout"])
        if layout and layout.dim <= self.dataset.sizes["state"]:
            return layout
        return None

    @property
    def burn_in_steps(self) -> int:
        times = self.dataset["time"].to_numpy()
        first = self.notes.get("scored_from")
        if first is None:
            return 0
        return int((times < np.array(first, dtype=times.dtype)).sum())

    @cached_property
    def _all_status(self) -> Array:
        return self.dataset["status"].to_numpy()

    @cached_property
    def positions(self) -> Array:
        """Rows in the order of their seeds, so that no score depends on the order they were run in."""
        if self.rows is None:
            rows = np.arange(self.dataset.sizes["seed"])
        else:
            rows = self.rows
        return rows[np.argsort(self.dataset["seed"].to_numpy()[rows])]

    @property
    def seeds(self) -> Array:
        return self.dataset["seed"].to_numpy()[self.positions]

    @property
    def status(self) -> Array:
        """Read once, and before any data: a run that it calls done is whole."""
        return self._all_status[self.positions]

    @property
    def finished_seeds(self) -> Array:
        return self.seeds[np.isin(self.status, (DONE, DIVERGED))]

    def only(self, seeds: Array) -> "Leaf":
        leaf = replace(self, rows=self.positions[np.isin(self.seeds, seeds)])
        vars(leaf)["_all_status"] = self._all_status
        return leaf

    @cached_property
    def smoothed(self) -> "Leaf":
        """The same runs, with the smoother's results under the filter's names."""
        names = {old: self.dataset[new] for old, new in SMOOTHED.items() if new in self.dataset}
        dataset = self.dataset.assign(names).drop_vars(SMOOTHED.values(), errors="ignore")
        return replace(self, dataset=dataset, shows_smoother=True)

    @property
    def is_smoothed(self) -> bool:
        return "smooth" in self.config and "smoothed" in self.dataset

    def scored_after(self, burn_in: Any) -> "Leaf":
        """With another burn-in, which is a date if the times are dates."""
        times = self.dataset["time"].to_numpy()
        is_date = times.dtype.kind == "M"
        try:
            if is_date and isinstance(burn_in, numbers.Real):
                raise ValueError
            skipped = int((times <= (np.datetime64(burn_in) if is_date else float(burn_in) + 1e-9)).sum())
        except (TypeError, ValueError):
            raise InputError(
                f"burn_in={burn_in!r} is not valid: expected a {'date' if is_date else 'number'}"
            ) from None
        if skipped == len(times):
            raise InputError(f"burn_in={burn_in} is not valid: the last time is {times[-1]}")
        return replace(
            self, notes={**self.notes, "burn_in": burn_in, "scored_from": times[skipped] if skipped else None}
        )

    def read(self, name: str, rows: Array) -> Array:
        whole = len(rows) and (np.diff(rows) == 1).all()
        return self.dataset[name].variable[slice(rows[0], rows[-1] + 1) if whole else rows].to_numpy()


def open_leaves(
    store: str | os.PathLike, options: dict[str, Any] | None = None, with_trials: bool = False
) -> list[Leaf]:
    """`options` are fsspec's, for a store that is a URL. The trials of searches are no results, and are left out."""
    path = located(store)
    if (text := read_root(path, options)) is None:
        raise InputError(f"there is no store at {path}")
    nodes = nodes_of(path, text)
    files = (
        LocalStore(path, read_only=True)
        if isinstance(path, Path)
        else FsspecStore.from_url(path, options, True)
    )
    dates = xr.coders.CFDatetimeCoder(time_unit="us")  # nanoseconds reach only from 1678 to 2262
    checked: Any = CheckedStore(files, nodes, str(path))
    configs = {
        name: node.get("attributes", {}).get("config") for name, node in nodes.items() if "/" not in name
    }
    names = [
        name
        for name, config in configs.items()
        if config and (with_trials or "trial" not in json.loads(config))
    ]
    try:
        if len(names) == len(configs):
            groups = xr.open_groups(checked, engine="zarr", cache=False, decode_times=dates)
        else:  # there may be many more trials than results
            groups = {
                name: xr.open_dataset(checked, engine="zarr", group=name, cache=False, decode_times=dates)
                for name in names
            }
    except ValueError as error:  # xarray gives its own words to an error that it meets in the dates
        raise error.__cause__ if isinstance(error.__cause__, InputError) else error from None
    leaves = [
        Leaf(
            dataset, json.loads(dataset.attrs["config"]), json.loads(dataset.attrs["notes"]), name.strip("/")
        )
        for name, dataset in groups.items()
        if "config" in dataset.attrs and name.strip("/") in nodes
    ]
    leaves.sort(key=lambda leaf: leaf.notes["order"])
    for leaf, label in zip(leaves, version_labels([leaf.config for leaf in leaves]), strict=True):
        leaf.notes.update(version=label, cell=leaf.name)
    return leaves


def telling_keys(
    leaves: Sequence[Leaf], always: Sequence[str] = (), prefix: tuple[str, ...] = ("",), assumed: bool = True
) -> list[str]:
    """Few keys that tell the leaves apart. A default that merely follows the method or dim is not one.

    Without `assumed`, what only the filter assumes does not tell them apart.
    """
    every = dict.fromkeys(
        [
            "model",
            "dim",
            "obs",
            "data",
            "method",
            "version",
            "budget",
            "trials",
            *(key for leaf in leaves for key in leaf.settings),
        ]
    )
    chosen = list(always)

    def kinds(keys: list[str]) -> int:
        return len(
            {
                tuple(
                    repr(leaf.settings.get(key)) if assumed or key not in leaf.assumed else "" for key in keys
                )
                for leaf in leaves
            }
        )

    order = list(every)
    if "method.samples" in order:  # its default follows these settings, so they are tried first
        place = order.index("method.samples")
        order[place:place] = [
            key for key in ("method.budget", "method.guide", "method.backward") if key in every
        ]
    for key in order:
        if key.startswith(prefix) and key not in chosen and kinds([*chosen, key]) > kinds(chosen):
            chosen.append(key)
    return [*always, *(key for key in every if key in chosen[len(always) :])]
