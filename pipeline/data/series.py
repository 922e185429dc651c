"""A series of observations, as it was read and as a model takes it."""

import hashlib
from dataclasses import dataclass, field, replace

import numpy as np

from models import InputError, Model
from models.arrays import Array, last_rows
from models.inputs import as_inputs
from pipeline.data.columns import check_likelihood, misfit
from pipeline.data.inputs import filled
from pipeline.data.repeats import joined_rows, means_by_time
from pipeline.data.spacing import check_spacing, even_times, in_model_units


@dataclass(frozen=True, eq=False)
class Series:
    """values (row, channel) at model `times`; `labels` are the user's own times, which may be dates.

    `times` and `labels` are empty until `fitted_to` when the source has none. Rows may share a time.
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

    def digest(self) -> str:
        """Of the numbers alone, so that one table saved in two ways is one data set."""
        if self.whole:
            return self.whole
        digest = hashlib.sha256(repr(self.values.shape).encode())
        dates = self.labels.astype(np.int64) if self.labels.dtype.kind == "M" else None
        for array in (self.values, self.times, self.truth, dates, self.groups):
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
        return float(np.quantile(gaps, 0.9)) if len(gaps) else None

    def _rows(self, mask: Array) -> "Series":
        arrays = {name: getattr(self, name) for name in ("values", "times", "labels", "truth", "inputs")}
        return replace(self, **{k: v[mask] for k, v in arrays.items() if v is not None and len(v)})

    def split(self) -> list["Series"]:
        """A series for each group. Dates are counted from the first of their own group."""
        if self.groups is None:
            return [self]
        parts, whole = [], self.digest()
        for index, label in enumerate(self.group_labels):
            part = self._rows(self.groups == index)
            times = part.times - part.times[:1] if part.labels.dtype.kind == "M" else part.times
            source = f"{self.source}, group {label}"
            parts.append(replace(part, source=source, times=times, groups=None, group=label, whole=whole))
        return parts

    def _with(self, note: str = "", caution: str = "") -> "Series":
        return replace(
            self, notes=self.notes + (note,) * bool(note), cautions=self.cautions + (caution,) * bool(caution)
        )

    def fitted_to(self, model: Model) -> "Series":
        """Checked against the model: with its channels alone, with times, and with no gaps in its inputs."""
        self._check_sizes(model)
        series = self._joined() if self.channels_named or not self.doubts else self
        series = series._channels_of(model)._joined()._timed(model)
        check_likelihood(model, series.values)
        if self.is_file and np.isnan(series.values).all():
            series = series._with(
                caution="no value is observed, so the results are a forecast from the prior"
            )
        return replace(series, inputs=filled(model, series.values, series.times, series.inputs))

    def _check_sizes(self, model: Model) -> None:
        count = len(self.values)
        if model.input_dim and self.inputs is None:
            raise InputError(
                f"{self.source}: the model has {model.input_dim} input(s), but none were given: name their "
                "columns with data.inputs=[a,b], or pass inputs= in Python. A model's own serve only to simulate"
            )
        if self.inputs is not None:
            as_inputs(self.inputs, count, model.input_dim)
        if self.truth is not None and self.truth.shape != (count, model.dim):
            shapes = f"shape {(count, model.dim)}, one column a component, but has {self.truth.shape}"
            raise InputError(f"{self.source}: the truth must have {shapes}")
        if self.truth is not None and np.isnan(self.truth).all():
            raise InputError(f"{self.source}: the truth holds no numbers")

    def _channels_of(self, model: Model) -> "Series":
        """Without the doubtful columns, if that is what makes a file fit the model."""
        names, series = list(self.names), self
        if self.channels_named and model.sensor.channels is None:
            return self
        reason = misfit(model, self.values, names)
        # A counter that skips may be the only record of the times.
        spare = [i for i, (_, is_idle) in self.doubts.items() if is_idle or len(self.times)] * self.is_file
        kept = [i for i in range(len(names)) if i not in spare]
        if reason and spare and kept and not misfit(model, self.values[:, kept], [names[i] for i in kept]):
            series = replace(self, values=self.values[:, kept], names=tuple(names[i] for i in kept))
            for index in spare:
                series = series._with(note=f"{names[index]} {self.doubts[index][0]}, and is left out")
                step = np.diff(self.values[:2, index]).sum()
                if not len(self.times) and not np.isclose(step, [0, 1, model.dt]).any():
                    series = series._with(
                        caution=f"{names[index]} goes up by {step:.6g}, but the rows are taken as dt={model.dt:g} "
                        "apart. If it is the time, name it as data.time"
                    )
        elif reason:
            hints = "".join(f"; {names[i]} {doubt}" for i, (doubt, _) in list(self.doubts.items())[:5])
            raise InputError(
                f"{self.source}: {reason}{hints}. Observations are (time, channel); for a file, choose columns "
                "with data.channels=[a,b], data.time, data.group and data.truth"
            )
        doubtful = [
            f"{names[i]} {doubt}" for i, (doubt, _) in self.doubts.items() if names[i] in series.names
        ]
        caution = (
            f"{'' if self.is_file else 'column '}{'; '.join(doubtful[:5])}, but is filtered as data. If that is "
            "not meant, choose the columns with data.channels and data.time"
        )
        return series._with(caution=caution if doubtful else "")

    def _joined(self) -> "Series":
        if not (np.diff(self.times) == 0).any():
            return self
        kept, values = joined_rows(self.times, self.values, self.inputs)
        truth = self.truth
        if truth is not None:
            truth = means_by_time(self.times, truth)[np.unique(self.times, return_inverse=True)[1]]
        series = replace(self, values=values, truth=truth)._rows(kept)
        return series._with(
            note="" if kept.all() else "rows with the same time fill each other's empty cells"
        )

    def _timed(self, model: Model) -> "Series":
        count = len(self.values)
        if not len(self.times):
            return replace(self, times=model.times(count), labels=model.times(count))
        times, unit = in_model_units(self.times, self.months, model, self.source)
        times, rounding = even_times(times, self.labels, model)
        ends = last_rows(times)
        caution = check_spacing(times[ends], self.labels[ends], self.unit_assumed, model, self.source)
        series = replace(self, times=times)._with(unit, caution)._with(rounding)
        if len(ends) == count:
            return series
        again = np.diff(times) == 0
        copies = int((again & (np.nan_to_num(np.diff(self.values, axis=0)) == 0).all(axis=1)).sum())
        return series._with(
            caution=f"{count - len(ends)} row(s) observe a channel again at the same time, first at "
            f"{self.labels[again.argmax()]}{f', and {copies} of them are copies' if copies else ''}. Each is "
            "used as an independent measurement. If the rows belong to several series, give data.group"
        )

    def roles(self) -> str:
        """Which column went where."""
        channels = [f"{name} is channel {index}" for index, name in enumerate(self.names)]
        shown = channels if len(channels) <= 12 else [*channels[:10], "…", channels[-1]]
        return ", ".join(shown)
