"""A series with further rows, in which nothing is observed, so that a filter forecasts past the data."""

from dataclasses import replace

import numpy as np

from models import InputError, Model
from models.numerics.arrays import Array, last_rows
from models.sensors.reports import Sites
from pipeline.data.series import Series

_RECENT = 13  # times, from which a calendar's rule such as "each month's first day" is read


def with_horizon(series: Series, model: Model, count: int) -> Series:
    """The new rows keep the spacing of the last ones. The series must have been matched to the model."""
    if not count:
        return series
    ends = last_rows(series.times)
    times, labels = _continued(series.times[ends], series.labels[ends], model.dt, count)

    def padded(array: Array | None) -> Array | None:
        return array if array is None else np.pad(array, ((0, count), (0, 0)), constant_values=np.nan)

    inputs, sites = series.inputs, series.sites
    if inputs is not None:
        inputs = np.vstack([inputs, future_inputs(model, times)])
    if sites is not None:
        sites = Sites(*(np.concatenate([each, each[-1:].repeat(count, axis=0)]) for each in sites))
    unobserved = {name: padded(getattr(series, name)) for name in ("values", "truth", "held_out", "stations")}
    return replace(
        series,
        times=np.append(series.times, times),
        labels=np.append(series.labels, labels),
        inputs=inputs,
        sites=sites,
        whole=series.digest(),
        horizon=count,
        **unobserved,  # type: ignore[arg-type]
    )


def future_inputs(model: Model, times: Array) -> Array:
    if not callable(model.inputs):
        raise InputError(
            "horizon needs the inputs past the data. Give the model inputs= as a function of the time, or add rows "
            "to the data that have the inputs and no observation"
        )
    return np.array([np.ravel(model.inputs(time)) for time in times.tolist()], float)


def _usual_gap(values: Array) -> Array:
    gaps = np.sort(np.diff(values))
    return gaps[(len(gaps) - 1) // 2]


def _continued(times: Array, labels: Array, dt: float, count: int) -> tuple[Array, Array]:
    """The next times of the model, and the user's own."""
    steps = np.arange(1, count + 1)
    if len(times) == 1:
        if labels.dtype.kind == "M":
            raise InputError("horizon needs at least two dates, to tell how far apart its rows are")
        return times[-1] + dt * steps, labels[-1] + dt * steps
    later = times[-1] + _usual_gap(times) * steps
    if labels.dtype.kind != "M":
        return later, labels[-1] + (later - times[-1]) * (labels[-1] - labels[0]) / (times[-1] - times[0])
    import pandas as pd

    dates = labels[-1] + _usual_gap(labels) * steps
    if rule := pd.DatetimeIndex(labels[-_RECENT:], freq="infer").freq:
        dates = pd.date_range(labels[-1], periods=count + 1, freq=rule)[1:].to_numpy().astype(labels.dtype)
    span = labels[-1] - labels[0]
    if np.allclose(
        (labels - labels[0]) / span, (times - times[0]) / (times[-1] - times[0]), rtol=0, atol=1e-9
    ):
        later = times[-1] + (times[-1] - times[0]) * (
            (dates - labels[-1]) / span
        )  # months keep their lengths
    return later, dates
