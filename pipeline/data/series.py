"""A series of observations, as it was read and as a model takes it."""

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from models import Model
from models.between_steps import with_earlier_fields
from models.layout import Layout
from models.numerics.arrays import Array, last_rows
from models.sensors.reports import Sites


@dataclass(frozen=True, eq=False)
class Series:
    """values (row, channel) at model `times`; `labels` are the user's own times, which may be dates.

    `times` and `labels` are empty until it is `matched` to a model, when the source has none. Rows may share a time.
    """

    source: str
    values: Array
    names: tuple[str, ...]
    times: Array
    labels: Array
    truth: Array | None = None
    time_name: str = "time"
    unit_assumed: bool = False
    months: int = 0  # in one step, if the times are months for which no unit was given
    notes: tuple[str, ...] = ()  # how it was read
    cautions: tuple[str, ...] = ()  # what may make the answer wrong
    file: str = ""
    options: tuple[str, ...] = ()
    inputs: Array | None = None
    doubts: dict[int, tuple[str, bool]] = field(default_factory=dict)  # by channel, from `doubt_about`
    channels_named: bool = False
    is_file: bool = False
    groups: Array | None = None  # each row's place in group_labels, until `split`
    group_labels: tuple[str, ...] = ()
    group: str | None = None
    whole: str = ""  # the digest of all the groups
    wide: "Series | None" = None  # the other reading, if a column may name stations
    unless_wide: str = ""  # why it cannot be read in any other way than with a column for each station
    sites: Sites | None = None  # those of each row, if the values are reports
    held_out: Array | None = None  # like `values`, which has NaN in their places
    reject: float | None = None
    layout: Layout | None = None  # to which the reports were matched
    stations: Array | None = (
        None  # like `values`: each report's number among the `station_names`, or else its place's
    )
    station_names: tuple[str, ...] = ()
    counts: dict[str, int] = field(
        default_factory=dict
    )  # of the reports that were read, and of those left out
    calendar: tuple[str, str] | None = None  # the CF units and calendar of labels that are no real dates
    horizon: int = 0  # the last so many rows lie beyond the data

    def digest(self) -> str:
        """Of the numbers alone, so that one table saved in two ways is one data set."""
        if self.whole:
            return self.whole
        digest = hashlib.sha256(repr(self.values.shape).encode())
        dates = None
        if self.labels.dtype.kind == "M":
            dates = self.labels.astype(np.int64)
        of_reports = *(self.sites or ())[:3], self.held_out, self.reject
        if self.sites and self.is_between_steps:
            of_reports = *of_reports, self.sites.earlier
        for array in (self.values, self.times, self.truth, dates, self.groups, *of_reports):
            if array is not None:
                digest.update(np.where(np.isnan(array), np.inf, array + 0.0).tobytes())
        if self.inputs is not None:
            digest.update(b"inputs" + np.where(np.isnan(self.inputs), np.inf, self.inputs + 0.0).tobytes())
        return digest.hexdigest()[:12]

    @property
    def distinct_labels(self) -> Array:
        """One for each time, as the results have them."""
        return self.labels[last_rows(self.times)]

    @property
    def usual_gap(self) -> float | None:
        """Between distinct times. It is on the long side, since the long gaps take the long steps."""
        gaps = np.diff(np.unique(self.times))
        if not len(gaps):
            return None
        return float(np.quantile(gaps, 0.9))

    @property
    def is_between_steps(self) -> bool:
        return self.sites is not None and bool(self.sites.earlier.any())

    def described(self) -> dict[str, Any]:
        """What results need to know of it, as plain data."""
        plain = {"report_counts": self.counts, "stations": self.station_names, "calendar": self.calendar}
        return {key: value for key, value in plain.items() if value}

    def sites_at(self, time: float) -> Sites:
        assert self.sites is not None
        row = min(int(np.searchsorted(self.times, time)), len(self.times) - 1)
        return self.sites.only(row)

    def observed_by(self, model: Model) -> Model:
        """The model with a sensor that makes these reports, if they are reports."""
        if self.sites is None or model.instrument is None:
            return model
        if self.is_between_steps:
            model = with_earlier_fields(model)
        return replace(model, sensor=model.instrument.moving(self.sites_at, self.times[0], self.reject))

    def report_names(self, time: float) -> tuple[str, ...]:
        assert self.layout is not None
        (places, variables, *_), names = self.sites_at(time), list(self.layout.variables)
        return tuple(
            f"{names[v]} at {self.layout.in_words(p)}" for p, v in zip(places, variables, strict=True)
        )

    def rows(self, mask: Array) -> "Series":
        arrays = {name: getattr(self, name) for name in ("values", "times", "labels", "truth", "inputs")}
        return replace(self, **{k: v[mask] for k, v in arrays.items() if v is not None and len(v)})

    def split(self) -> list["Series"]:
        """A series for each group. Dates are counted from the first of their own group."""
        if self.groups is None:
            return [self]
        parts, whole = [], self.digest()
        for index, label in enumerate(self.group_labels):
            part = self.rows(self.groups == index)
            if part.labels.dtype.kind == "M":
                times = part.times - part.times[:1]
            else:
                times = part.times
            source = f"{self.source}, group {label}"
            parts.append(replace(part, source=source, times=times, groups=None, group=label, whole=whole))
        return parts

    def noting(self, note: str = "", caution: str = "") -> "Series":
        notes, cautions = (*self.notes, *filter(None, [note])), (*self.cautions, *filter(None, [caution]))
        return replace(self, notes=notes, cautions=cautions)

    def roles(self) -> str:
        """Which column went where."""
        if self.sites is not None:
            return f"there are {np.isfinite(self.values).sum():,} reports at {len(self.values):,} times"
        channels = [f"{name} is channel {index}" for index, name in enumerate(self.names)]
        if len(channels) <= 12:
            shown = channels
        else:
            shown = [*channels[:10], "…", channels[-1]]
        return ", ".join(shown)
