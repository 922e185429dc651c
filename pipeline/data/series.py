"""A series of observations, and its check against a model."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np

from models import InputError, Model
from models.arrays import Array
from models.inputs import as_inputs
from models.shapes import check_vectorised, probe_points
from pipeline.data.inputs import filled

_MOST_SUBSTEPS = 100_000  # in one gap; more is almost surely a mistake of units
_SKIPPED = 1.5  # ratio of gaps that is nearer to two steps than to one


@dataclass(frozen=True, eq=False)
class Series:
    """values (time, channel) at model `times`; `labels` are the user's own times, which may be dates.

    `times` and `labels` are empty until `fitted_to` when the source has none.
    """

    source: str
    values: Array
    names: tuple[str, ...]
    times: Array
    labels: Array
    truth: Array | None = None
    time_name: str = "time"
    unit_assumed: bool = False
    notes: tuple[str, ...] = ()
    file: str = ""
    options: tuple[str, ...] = ()
    inputs: Array | None = None
    cautions: tuple[str, ...] = ()  # about how it fits the model

    def digest(self) -> str:
        """Of the numbers alone, so that one table saved in two ways is one data set."""
        digest = hashlib.sha256(repr(self.values.shape).encode())
        dates = self.labels.astype(np.int64) if self.labels.dtype.kind == "M" else None
        for array in (self.values, self.times, self.truth, dates):
            if array is not None:
                digest.update(np.where(np.isnan(array), np.inf, array + 0.0).tobytes())
        if self.inputs is not None:
            digest.update(b"inputs" + np.where(np.isnan(self.inputs), np.inf, self.inputs + 0.0).tobytes())
        return digest.hexdigest()[:12]

    def fitted_to(self, model: Model) -> "Series":
        """Checked against the model, with times if it had none, and with no gaps in its inputs."""
        series = self._timed(model)
        return replace(series, inputs=filled(model, series.values, series.times, series.inputs))

    def _timed(self, model: Model) -> "Series":
        count, channels = self.values.shape
        if model.input_dim and self.inputs is None:
            raise InputError(
                f"{self.source}: the model has {model.input_dim} input(s), but none were given: name their "
                "columns with data.inputs=[a,b], or pass inputs= in Python. A model's own serve only to simulate"
            )
        if self.inputs is not None:
            as_inputs(self.inputs, count, model.input_dim)
        if model.sensor.channels not in (None, channels):
            raise InputError(
                f"{self.source}: the model observes {model.sensor.channels} channel(s), but the data have "
                f"{channels}: {', '.join(self.names[:12])}. Observations are (time, channel); for a file, "
                "choose columns with data.channels=[a,b], data.time and data.truth"
            )
        if self.truth is not None and self.truth.shape != (count, model.dim):
            shapes = f"shape {(count, model.dim)}, one column a component, but has {self.truth.shape}"
            raise InputError(f"{self.source}: the truth must have {shapes}")
        if self.truth is not None and np.isnan(self.truth).all():
            raise InputError(f"{self.source}: the truth holds no numbers")
        check_likelihood(model, self.values)
        if not len(self.times):
            return replace(self, times=model.times(count), labels=model.times(count))
        if model.prior_time is not None and self.times[0] < model.prior_time:
            raise InputError(
                f"{self.source}: the first time, {self.times[0]:g}, is before the model's prior_time"
            )
        gaps = np.diff(
            self.times, prepend=self.times[0] - model.dt if model.prior_time is None else model.prior_time
        )
        usual = float(np.median(gaps[1:])) if count > 1 else model.dt
        if model.is_discrete:
            if count > 1 and gaps[1:].max() > _SKIPPED * gaps[1:].min():
                later = self.labels[1:][gaps[1:].argmax()]
                note = (
                    f"the times are uneven, as before {later}, but a discrete model takes one step for each row: "
                    "add a row with empty cells for each step that was not observed"
                )
                return replace(self, cautions=(note,))
            return self
        if self.unit_assumed and not 0.1 <= usual / model.dt <= 20:
            raise InputError(
                f"{self.source}: the dates are usually {usual:g} days apart and the model's dt is {model.dt:g}, "
                "so its unit of time is unclear: give data.time_unit (time_unit= in Python), such as hour or year"
            )
        if model.dynamics.integrator != "exact" and gaps.max() / model.dt * model.substeps > _MOST_SUBSTEPS:
            raise InputError(
                f"{self.source}: the gap of {gaps.max():g} before time {self.labels[gaps.argmax()]} takes over "
                f"{_MOST_SUBSTEPS:,} steps of the model (dt={model.dt:g}): are both in the same unit?"
            )
        return self


def check_likelihood(model: Model, values: Array) -> None:
    """A user's own likelihood must fit the data's width, and cope with NaN if some rows are partial."""
    function = model.sensor.log_likelihood
    seen = ~np.isnan(values)
    if function is None or not seen.any():
        return
    points = probe_points(model.prior_mean, np.sqrt(model.prior.cov.diagonal()))
    if model.prior_sampler is not None:
        points = model.sample_prior(len(points), np.random.default_rng(0))
    fullest = values[seen.sum(axis=1).argmax()]
    check_vectorised("log_likelihood", lambda x: function(x, fullest.copy()), points, ())
    partial = seen.any(axis=1) & ~seen.all(axis=1)
    with np.errstate(all="ignore"):
        if partial.any() and np.isnan(function(points, values[partial.argmax()].copy())).all():
            raise InputError(
                f"log_likelihood gives NaN for observation {partial.argmax() + 1}, where only some channels "
                "were observed: make it skip the NaN channels of y, for example with np.nansum(..., axis=-1)"
            )
