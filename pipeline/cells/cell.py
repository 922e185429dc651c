"""A cell: one configuration, everything but the seed."""

import hashlib
import json
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from models import Model
from models.arguments.settings import Range
from models.arguments.shapes import probe_points
from models.numerics.arrays import Array
from pipeline.cells.components import Component
from pipeline.cells.fitting import Fitting
from pipeline.cells.record import GivingUp, Storage
from pipeline.cells.revisions import revision
from pipeline.cells.userfiles import UserFile
from pipeline.data.series import Series

Smooth = bool | Annotated[int, Range(0)]
Leads = Annotated[int, Range(0, 10_000)]
# Built-in settings that came after store format 1. At these values they leave a cell's name as it was.
_UNNAMED = {
    "observe_every": 1,
    "obs_noise": "gaussian",
    "observed": None,
    "rtps": 0,
    "budget": None,
    "standardise": False,
    "averaging": 0,
    "hybrid": 0,
    "large_scale": 1,
    "vertical_radius": None,
}


def named_settings(part: dict[str, Any]) -> dict[str, Any]:
    """Those of a model or a method in a cell's config that say which one it is."""
    if "source" in part:  # a user's file
        return part
    return {key: value for key, value in part.items() if (key, value) not in _UNNAMED.items()}


def _canonical(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _canonical(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value


@dataclass(frozen=True)
class Truth:
    """What is simulated, when that is not the filter's model. `changed` is None if it is another model."""

    component: Component
    changed: tuple[str, ...] | None

    def describe(self) -> dict[str, Any]:
        """Another model is told by its `name`. Settings with that word have an underscore by now."""
        if self.changed is None:
            return self.component.describe()
        changes = self.component.with_settings({key: self.component.settings[key] for key in self.changed})
        # Other settings may make the same code open other files.
        has_data = isinstance(file := self.component.source, UserFile) and (file.data or file.later_version)
        left_out = ("name",) if has_data else ("name", "source")
        return {key: value for key, value in changes.describe().items() if key not in left_out}


@dataclass(frozen=True, eq=False)
class Cell:
    """Plain data, sent to the workers as it is. `sizes` holds state, channel and kernel counts."""

    model: Component
    method: Component
    data: Series | None
    times: Array
    sizes: dict[str, int]
    seconds: float  # a rough guess for one run
    memory: float
    direct: tuple[int, ...]  # the component that each channel observes as it is, or −1
    truth: Truth | None = None
    smooth: bool | int = False
    fitting: Fitting | None = None
    # "method" or "model", and the code, if it gives other results than a stored cell without a new revision
    edited: tuple[str, str] | None = None
    state_angles: tuple[int, ...] = ()
    storage: Storage = Storage()  # noqa: RUF009  # it is immutable
    layout: dict[str, Any] | None = None  # from `Layout.describe`
    forecast: int = 0
    weights: tuple[str, str] = ("", "")  # the digests of the model's and the truth's
    is_expensive: bool = False  # whether its members are worth sending to other workers
    trains: bool = False
    trained: dict[str, Array] | None = None
    pool: tuple[Series, ...] = ()  # all the series, if one fit serves them all
    budget: int | None = None  # the model runs for each observation that the method was sized to
    trials: int = 0  # those of the search that has chosen the method's settings
    giving_up: GivingUp | None = None  # if the cell is itself a trial
    horizon: int = 0  # the last so many of the times lie beyond the observations
    state_names: tuple[str, ...] = ()

    @property
    def dim(self) -> int:
        return self.sizes["state"]

    @property
    def user_files(self) -> dict[str, UserFile]:
        """The user's code, by the part that it plays: "model", "method" or "truth"."""
        parts = {"model": self.model, "method": self.method, "truth": self.truth and self.truth.component}
        return {key: part.source for key, part in parts.items() if part and isinstance(part.source, UserFile)}

    def with_user_files(self, files: dict[str, UserFile]) -> "Cell":
        parts: dict[str, Any] = {
            key: replace(getattr(self, key), source=file) for key, file in files.items() if key != "truth"
        }
        if self.truth and "truth" in files:
            parts["truth"] = replace(
                self.truth, component=replace(self.truth.component, source=files["truth"])
            )
        return replace(self, **parts)

    @property
    def has_truth(self) -> bool:
        return self.data is None or self.data.truth is not None

    @cached_property
    def config(self) -> dict[str, Any]:
        """All that decides the results, with every default written out."""
        model = self.model.describe()
        if model.get("dim") in (None, self.dim):
            model.pop("dim", None)
        config = {
            "dim": self.dim,
            "obs": model.pop("obs", None),
            "model": model,
            "method": self.method.describe(),
        }
        truth = {"truth": self.truth.describe()} if self.truth else {}
        for part, digest in zip((model, truth.get("truth", {})), self.weights, strict=True):
            if digest:
                part["weights_"] = digest
        if self.data and self.data.group is not None:
            group = {"group": self.data.group}
        else:
            group = {}
        asked = {
            "unknown": dict(self.model.unknown),
            "smooth": self.smooth,
            "fit": self.fitting and {**self.fitting.describe(), **({"pooled": True} if self.pool else {})},
            "forecast": self.forecast,
            "horizon": self.horizon,
            "budget": self.budget,
            "trials": self.trials,
            "trial": self.giving_up and self.giving_up._asdict(),
        }
        asked = {key: value for key, value in asked.items() if value}
        return {
            **config,
            "data": self.data.digest() if self.data else None,
            **group,
            **truth,
            **asked,
            **self.storage.describe(),
            **self._versions,
        }

    @property
    def _versions(self) -> dict[str, str]:
        """Revision 1 goes without saying, so the cells of store format 1 keep their names."""
        parts = {"method": self.method, "model": self.model, "truth": self.truth and self.truth.component}
        versions = {key: str(revision(part.group, part.name)) for key, part in parts.items() if part}
        if self.edited:
            versions[self.edited[0]] += f"+{self.edited[1].rpartition('+')[2]}"
        return {f"{key}_version": version for key, version in versions.items() if version != "1"}

    @cached_property
    def name(self) -> str:
        """The store's group: readable, and then unique."""
        config = dict(self.config)
        config.update({part: named_settings(config[part]) for part in ("model", "method")})
        # The parameters' order decides their places in the results, and the digest's keys are sorted.
        order = [*self.model.unknown, *(self.fitting.bounds if self.fitting else ())]
        identity = _canonical({**config, **({"order": order} if order else {})})
        digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
        return f"{_slug(self.model.name)}_{self.label}_{digest[:10]}"

    @property
    def label(self) -> str:
        return f"{_slug(self.method.name)}_d{self.dim}"

    @property
    def result_bytes(self) -> int:
        kernels = self.sizes["kernel"] * (self.dim + 1) ** 2
        smoothed = (4 + self.sizes.get("path", 0)) * self.dim * bool(self.smooth)
        return 8 * len(self.times) * (6 * self.dim + 5 * self.sizes["channel"] + 12 + kernels + smoothed)


def directly_observed(model: Model, channels: int) -> tuple[int, ...]:
    """So that figures can draw the data over the estimate of the same quantity."""
    is_too_many = channels > 100  # a figure shows a few, and the search is quadratic
    if model.sensor.noise is None or is_too_many or model.layout:
        return ()
    points = probe_points(model.prior_mean, 30 * (np.abs(model.prior_mean) + 1))
    try:
        with np.errstate(all="ignore"):
            same = (model.sensor.observe(points)[:, :, None] == points[:, None, :]).all(axis=0)
    except Exception:  # a sensor need not be defined this far from the prior
        return ()
    return tuple(int(row.argmax()) if row.any() else -1 for row in same)


def _slug(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40] or "own"


# What a sweep asks of one cell.

NO_BURN_IN = float("-inf")  # asked for, as opposed to not mentioned


@dataclass
class Job:
    """A cell, the seeds wanted of it, and notes for the report, which do not affect results."""

    cell: Cell
    seeds: Array
    burn_in: float | None = None
    command: str = ""
    notes: dict[str, Any] = field(default_factory=dict)  # about the code that its runs may come from
    experiments: dict[str, dict[str, Any]] = field(default_factory=dict)
